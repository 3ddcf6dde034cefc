"""The tags engine: light, detectors and tagger in a row.

A run is cut into pieces at times that depend on the apparatus alone, and each piece seeds its own
light and jitter. The detectors' memory is handed from piece to piece. So the tags are the same for any
chunk size and any number of cores.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError, whole_number
from reconstruction.base.turns import Step, Steps
from reconstruction.files.atomic import PathLike
from reconstruction.records.tags import (
    END_OF_TIME,
    MAX_TIME_PS,
    InPieces,
    TagSorter,
    TagStream,
    TimeTags,
    pulse_time,
)
from simulator.apparatus import Apparatus
from simulator.montecarlo.detection import Detectors
from simulator.montecarlo.electronics import Cables, Recorder
from simulator.montecarlo.light import RANK_BITS, Light
from simulator.montecarlo.samplers import key_of
from simulator.quantities import GAUSSIAN_REACH
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

MAX_TAG_PULSES = 10**12
MAX_EVENTS = 10**11
MAX_EVENTS_IN_FLIGHT = 5 * 10**6
CHUNK_TAGS = 2**17  # about so many make a piece, whose arrays stay in the processor's cache


def check_run(apparatus: Apparatus, pulses: float) -> int:
    """Refuse a run past the engine's limits."""
    pulses = whole_number(pulses, "pulses", low=1, high=MAX_TAG_PULSES)
    if pulses * apparatus.period_ps > MAX_TIME_PS - 1e13:
        raise InputError(f"{pulses:g} pulses last longer than the limit of 46 days; take fewer")
    if (events := pulses * apparatus.events_per_pulse) > MAX_EVENTS:
        raise InputError(
            f"{pulses:g} pulses mean about {events:.2g} photons and dark counts, past the limit of "
            f"{MAX_EVENTS:g} for time tags; take fewer pulses, or use the exact engine (predict)"
        )
    bank = apparatus.whole_bank
    delay = (
        np.ptp(np.concatenate([arm.light_ps for arm in apparatus.arms], axis=None))
        + np.ptp(bank.cable_ps)
        + np.max(bank.afterpulse * bank.afterpulse_ps)
        + np.max(bank.crosstalk * bank.crosstalk_ps)
        + np.sum(apparatus.late_weights * (apparatus.late_light_ps - apparatus.light_ps.max()))
        + apparatus.source.lifetime_ps
        + bank.jitter_tail_ps.max()
    )
    if min(delay / apparatus.period_ps, pulses) * apparatus.events_per_pulse > MAX_EVENTS_IN_FLIGHT:
        raise InputError(
            f"the delays hold more than {MAX_EVENTS_IN_FLIGHT:g} photons at once, which is the "
            "limit; shorten them or lower source.mean_photons"
        )
    return pulses


class _Piece(NamedTuple):
    first: int  # of its laser pulses
    stop: int
    until_ps: int  # no later pulse has a photon before this time
    is_last: bool


class _Run:
    """One experiment, which starts with live detectors."""

    def __init__(
        self, apparatus: Apparatus, cables: Cables, key: int, at_input: Integers | None
    ) -> None:
        self._light, self._photons = Light(apparatus, key, at_input), TagSorter()
        self._detectors = Detectors(apparatus.whole_bank, key_of(key, "detectors"))
        self._cables, self._signals, self._recorder = cables, TagSorter(), Recorder(apparatus)
        self._key = key

    def tags(self, piece: _Piece) -> Steps[TimeTags]:
        photons = yield from self._light.emit(piece.first, piece.stop)
        yield Step.IN_TURN
        photons = self._photons.release(photons, piece.until_ps, is_scratch=True)
        clicks = self._detectors.clicks(photons, piece.until_ps)
        yield Step.ANY_TIME
        self._cables.transmit(
            clicks,
            key_of(self._key, "jitter", piece.first, piece.until_ps * (piece.first == piece.stop)),
        )
        yield Step.IN_TURN
        until = END_OF_TIME if piece.is_last else piece.until_ps + self._cables.shortest_delay_ps
        return self._recorder.record(self._signals.release(clicks, until, is_scratch=True))


class TagEngine:
    """Runs independent experiments on one apparatus. Each has a number, which repeats it."""

    def __init__(
        self, apparatus: Apparatus, seed: int, *, photons_at_input: Integers | None = None
    ) -> None:
        self._at_input = photons_at_input
        self._apparatus, self._seed, self._cables = apparatus, seed, Cables(apparatus.whole_bank)
        arms, source = apparatus.arms, apparatus.source
        pulse_reach = math.ceil(GAUSSIAN_REACH * apparatus.pulse_sigma_ps)
        self._first_light = min(int(arm.light_ps.min()) for arm in arms) - pulse_reach
        self._last_light = max(int(arm.light_ps.max()) + arm.afterglow_ps for arm in arms)
        self._last_light += pulse_reach + apparatus.window_ps
        drawn = max(
            apparatus.events_per_pulse, source.mean_per_cycle * (photons_at_input is not None)
        )
        # Slow noise may hold a high energy for a whole piece.
        events = drawn * (source.highest_energy**0.5 if source.has_slow_noise else 1)
        self._pulses = (
            int(min(CHUNK_TAGS / max(events, 1e-30) * source.pick_every, 2 ** (62 - RANK_BITS)))
            or 1
        )
        darks = apparatus.whole_bank.dark_per_ps.sum() / (1 - apparatus.followers)
        self._longest_ps = math.ceil(2 * CHUNK_TAGS / max(darks, 1e-30))

    def _cuts(self, pulses: int) -> Iterator[_Piece]:
        """Where dark counts alone would overfill a piece, pieces without a pulse follow it."""
        source, period = self._apparatus.source, self._apparatus.laser_period_ps
        total, reached = pulses * source.pick_every, 0
        last_lit = total - (1 if source.leaks else source.pick_every)
        end = max(pulse_time(total, period), pulse_time(last_lit, period) + self._last_light)
        for first in range(0, total, self._pulses):
            stop = min(first + self._pulses, total)
            until = end if stop == total else min(pulse_time(stop, period) + self._first_light, end)
            for time in range(reached + self._longest_ps, until, self._longest_ps):
                yield _Piece(first, stop, time, is_last=False)
                first = stop
            yield _Piece(first, stop, until, is_last=stop == total)
            reached = max(until, 0)

    def read(self, pulses: int, number: int = 0, chunk_tags: int = END_OF_TIME) -> InPieces:
        """The sorted tags of one experiment, as a `TagStream` reads them."""

        def pieces() -> Iterator[Steps[TimeTags]]:
            run = _Run(self._apparatus, self._cables, key_of(self._seed, number), self._at_input)
            return map(run.tags, self._cuts(pulses))

        return InPieces(pieces, chunk_tags)


@explains_arguments
def simulate(
    setup: Setup | PathLike, pulses: float, *, seed: Seed = None, chunk_tags: int = CHUNK_TAGS
) -> TagStream:
    """Simulate a run photon by photon, and give the time tags that the tagger would record.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        pulses: The length of the run, such as 1e6. Behind a pulse picker, it counts those that pass.
        seed: An integer or a `numpy.random.Generator`. Without one, a fresh seed is drawn, and the
            stream's `seed` repeats the run.
        chunk_tags: The most tags that are handed out at a time. The tags do not depend on it.

    Returns:
        A `TagStream` for `count_clicks` or `write_tags`, with times in picoseconds and detectors on
        channels from 1. Its tags are made as they are read, and are the same at every reading.

    Example:
        On an ideal detector, a single photon always gives exactly one click.

        >>> from tmdbench import Setup, Source, count_clicks, simulate
        >>> setup = Setup(source=Source.fock(1))
        >>> counts = count_clicks(simulate(setup, 1000, seed=1), setup.layout)
        >>> counts.clicks[:3].tolist()
        [0, 1000, 0]
    """
    setup, number = load_setup(setup), seed_number(seed)
    apparatus = setup.apparatus
    count = check_run(apparatus, pulses)
    size = whole_number(chunk_tags, "chunk_tags", low=1, high=2**24)
    return TagStream(
        TagEngine(apparatus, number).read(count, chunk_tags=size),
        apparatus.sync(count),
        format="simulation",
        setup=setup.to_toml(),
        seed=number,
        warnings=[*setup.warnings],
        bench=setup.bench,
    )
