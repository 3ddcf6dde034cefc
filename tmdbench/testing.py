"""A hunt for fakes, as one line of your own test suite."""

from collections.abc import Mapping
from typing import Any

from experiments.hunting.run import hunt
from experiments.sweeps.grid import Sweep
from experiments.sweeps.outcomes import Witness
from reconstruction import DEFAULT_ALPHA
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.files.atomic import PathLike
from simulator import Setup

__all__ = ["ORDINARY_RANGES", "assert_no_fakes"]

# Light and detectors that any lab may have, on eight bins that lie 100 ns apart.
ORDINARY_RANGES: Mapping[str, Any] = {
    "source.mean_photons": {"low": 0.01, "high": 10, "log": True},
    "source.intensity_noise": {"low": 1e-4, "high": 1, "log": True},
    "network.splitters": {"low": [0.4] * 3, "high": [0.6] * 3},
    "detectors.efficiency": {"low": [0.3, 0.3], "high": [0.95, 0.95]},
    "detectors.dead_time_ns": {"low": 1, "high": 190},
    "detectors.dark_rate_hz": {"low": 1, "high": 1e4, "log": True},
}


@explains_arguments
def assert_no_fakes(
    witness: Witness | str,
    setup: Setup | PathLike | None = None,
    *,
    ranges: Mapping[str, Any] = ORDINARY_RANGES,
    pulses: float | None = None,
    alpha: float = DEFAULT_ALPHA,
    seed: int = 1,
) -> None:
    """Search for classical light that a witness calls nonclassical more often than alpha allows.

    Args:
        witness: A function of `ClickCounts` as for `run_sweep`, or the name of one of our tests.
        setup: The bench whose keys are varied. None is an ideal one with 8 bins.
        ranges: As in a sweep's `sample`. The default suits two detectors and three splitters.
        pulses: The length of a run. None tries from 100 to 1e10.
        alpha: The rate of false alarms that the witness is allowed.
        seed: The same seed gives the same search.

    Raises:
        AssertionError: The witness fakes. The message holds the cause and a small setup.

    Example:
        >>> ranges = {"points": 8, "source.mean_photons": {"low": 0.1, "high": 2}}
        >>> assert_no_fakes("click_mandel_q", ranges=ranges, pulses=1e5)
        Traceback (most recent call last):
        AssertionError: click_mandel_q alarms in 100.0% of the runs of 1e5 pulses, through ...
    """
    __tracebackhide__ = True  # pytest then points at the caller's line
    is_ours = isinstance(witness, str)
    name = str(witness) if is_ours else f"{getattr(witness, '__name__', 'the witness')}()"
    grid = {} if pulses is None else {"pulses": pulses}
    sweep = Sweep(
        setup=setup, tests=[name] * is_ours, grid=grid, sample=dict(ranges), alpha=alpha, seed=seed
    )
    result = hunt(sweep, witnesses=None if isinstance(witness, str) else {name: witness}, jobs=1)
    for catch in result.tests.values():
        if catch.fakes:
            raise AssertionError(f"{catch.in_words(name)}\n\n{catch.setup!r}")
