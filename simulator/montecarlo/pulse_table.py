"""Each pulse's true photon number beside its pattern, for people who train their own estimators."""

from typing import TYPE_CHECKING

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.records.tags import RegularSync, TimeTags
from simulator.montecarlo.engine import TagEngine, check_run
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

if TYPE_CHECKING:
    import pandas

MAX_TABLE_CELLS = 10**8  # pulses times bins
MAX_TABLE_EVENTS, MAX_INPUT_PHOTONS = 2 * 10**7, 10**9


@explains_arguments
def simulate_pulses(
    setup: Setup | PathLike, pulses: float, *, seed: Seed = None
) -> "pandas.DataFrame":
    """Simulate a run as time tags, and give a row for each pulse, with the truth beside the clicks.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        pulses: The length of the run. Behind a pulse picker, it counts those that pass.
        seed: An integer or a `numpy.random.Generator`. Without one, each run differs.

    Returns:
        A pandas table. `photons` is the number at the detector's input, before any loss, `clicks`
        the number of bins that clicked, and `bin_0`, `bin_1` and so on are 1 or 0. With a herald, all
        pulses are listed, and `herald_clicks` follows.

    Example:
        >>> from tmdbench import Setup, Source
        >>> table = simulate_pulses(Setup(source=Source.fock(1)), 100, seed=1)
        >>> table[["photons", "clicks"]].sum().tolist()
        [100, 100]
    """
    import pandas

    setup = load_setup(setup)
    apparatus, layout = setup.apparatus, setup.layout
    count, windows = check_run(apparatus, pulses), layout.bins + layout.heralds
    most = min(
        MAX_TABLE_CELLS / len(windows),
        MAX_TABLE_EVENTS / max(apparatus.events_per_pulse, 1),
        MAX_INPUT_PHOTONS / max(setup.source.mean_per_cycle, 1),
    )
    if count > most:
        raise InputError(
            f"a table of this setup holds at most {int(most):,} pulses, which is the limit; take "
            "several runs with different seeds"
        )
    photons = np.zeros(count, np.int64)
    engine = TagEngine(apparatus, seed_number(seed), photons_at_input=photons)
    tags = TimeTags.joined(list(engine.read(count)()))
    syncs = RegularSync(apparatus.period_ps, count, apparatus.resolution_ps).times_ps(0, count)
    times = {window.channel: tags.times_ps[tags.channels == window.channel] for window in windows}
    bits = np.zeros((len(windows), count), np.int8)
    for row, window in zip(bits, windows, strict=True):
        own = times[window.channel]
        row[:] = own.searchsorted(syncs + window.start_ps) < own.searchsorted(
            syncs + window.stop_ps
        )
    signal, herald = np.split(bits, [setup.bins])
    columns = {"photons": photons, "clicks": signal.sum(axis=0)}
    columns |= {f"bin_{j}": row for j, row in enumerate(signal)}
    return pandas.DataFrame(
        columns | ({"herald_clicks": herald.sum(axis=0)} if len(herald) else {})
    )
