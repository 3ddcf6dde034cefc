"""The tags engine: light, detectors and tagger in a row, each with its own random stream.

Each stage draws in the order of its events, so no tag depends on where the chunks are cut.
"""

import math
from collections.abc import Iterator

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.errors import InputError, whole_number
from reconstruction.files.atomic import PathLike
from reconstruction.records.tags import (
    END_OF_TIME,
    MAX_TIME_PS,
    TagSorter,
    TagStream,
    TimeTags,
    on_grid,
    pulse_time,
)
from simulator.apparatus import Apparatus
from simulator.montecarlo.detection import detect, first_noise
from simulator.montecarlo.dice import Rolls, gaussian_dice, generator
from simulator.montecarlo.light import Light
from simulator.quantities import GAUSSIAN_REACH
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

MAX_TAG_PULSES = 10**12
MAX_EVENTS = 10**11
MAX_EVENTS_IN_FLIGHT = 5 * 10**6
CHUNK_TAGS = 2**17  # keeps a chunk's arrays in the processor's cache


@kernel
def _shift(times: Integers, offsets: Rolls) -> None:
    """NumPy would first widen the offsets in a buffer."""
    for i in range(len(times)):
        times[i] += offsets[i]


@kernel
def _record(
    channels: Channels, times: Integers, dead_ps: int, resolution_ps: int, ready: int
) -> tuple[int, int]:
    """In place: the tagger's dead time and resolution. Returns the tags kept, and when it is ready."""
    kept = 0
    for i, time in enumerate(times):
        if time >= ready:
            ready = time + dead_ps
            channels[kept], times[kept] = channels[i], on_grid(time, resolution_ps)
            kept += 1
    return kept, ready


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
    bank = apparatus.bank
    delay = (
        np.ptp(apparatus.light_ps)
        + np.ptp(bank.cable_ps)
        + np.max(bank.afterpulse * bank.afterpulse_ps)
    )
    if min(delay / apparatus.period_ps, pulses) * apparatus.events_per_pulse > MAX_EVENTS_IN_FLIGHT:
        raise InputError(
            f"the delays hold more than {MAX_EVENTS_IN_FLIGHT:g} photons at once, which is the "
            "limit; shorten them or lower source.mean_photons"
        )
    return pulses


class TagEngine:
    """Runs independent experiments on one apparatus, each starting with live detectors."""

    def __init__(self, apparatus: Apparatus, seed: int) -> None:
        self.apparatus, root = apparatus, np.random.SeedSequence(seed)
        self._light, self._rng = Light(apparatus, root), generator(root)
        sigmas = np.unique(apparatus.bank.jitter_sigma_ps).tolist()
        self._jitters = {sigma: gaussian_dice(sigma, root) for sigma in sigmas}
        self._has_cables = bool(apparatus.bank.cable_ps.any())
        pulse_reach = math.ceil(GAUSSIAN_REACH * apparatus.pulse_sigma_ps)
        jitter_reach = math.ceil(GAUSSIAN_REACH * apparatus.bank.jitter_sigma_ps.max())
        self._first_light = int(apparatus.light_ps.min()) - pulse_reach
        self._last_light = int(apparatus.light_ps.max()) + pulse_reach + apparatus.window_ps
        self._first_signal = int(apparatus.bank.cable_ps.min()) - jitter_reach

    def _photons(self, pulses: int, chunk_tags: int) -> Iterator[tuple[TimeTags, int]]:
        """Sorted photons, each lot with the time up to which it is complete."""
        sorter, last, period = TagSorter(), -1, self.apparatus.period_ps
        end = max(pulse_time(pulses, period), pulse_time(pulses - 1, period) + self._last_light)
        while last < pulses:
            photons, last = self._light.emit(last, pulses, max(chunk_tags, len(sorter.held)))
            until = (
                end
                if last >= pulses
                else min(pulse_time(last + 1, period) + self._first_light, end - 1)
            )
            yield sorter.release(photons, until, is_scratch=True), until

    def _transmit(self, detectors: Channels, times: Integers) -> TimeTags:
        """In place: clicks become signals on their channels, after jitter and cables."""
        bank = self.apparatus.bank
        for sigma, dice in self._jitters.items():
            if len(self._jitters) == 1:
                _shift(times, dice.take(len(times)))
            else:
                own = np.flatnonzero(bank.jitter_sigma_ps[detectors] == sigma)
                times[own] += dice.take(len(own))
        if self._has_cables:
            times += bank.cable_ps[detectors]
        detectors += 1
        return TimeTags(detectors, times)

    def _clicks(self, pulses: int, chunk_tags: int) -> Iterator[tuple[Channels, Integers, int]]:
        bank, rng = self.apparatus.bank, self._rng
        alive_from = np.full(self.apparatus.detectors, -MAX_TIME_PS)
        noise = first_noise(rng, bank.dark_per_ps)
        for photons, until in self._photons(pulses, chunk_tags):
            reached = None
            while reached != until:
                detectors, times, noise, used, reached = detect(
                    rng,
                    bank,
                    alive_from,
                    noise,
                    photons.channels,
                    photons.times_ps,
                    until,
                    2 * chunk_tags,
                )
                photons = photons[used:]
                yield detectors, times, reached

    def chunks(self, pulses: int, chunk_tags: int = CHUNK_TAGS) -> Iterator[TimeTags]:
        """The sorted tags of the next experiment."""
        apparatus, sorter, ready = self.apparatus, TagSorter(), -END_OF_TIME
        lots = self._clicks(pulses, chunk_tags)
        lot = next(lots, None)
        while lot:
            (detectors, times, reached), lot = lot, next(lots, None)
            until = reached + self._first_signal if lot else END_OF_TIME
            tags = sorter.release(self._transmit(detectors, times), until, is_scratch=True)
            if apparatus.shared_dead_ps or apparatus.resolution_ps > 1:
                kept, ready = _record(
                    tags.channels,
                    tags.times_ps,
                    apparatus.shared_dead_ps,
                    apparatus.resolution_ps,
                    ready,
                )
                tags = tags[:kept]
            if len(tags):
                yield tags


def simulate(
    setup: Setup | PathLike, pulses: float, *, seed: Seed = None, chunk_tags: int = CHUNK_TAGS
) -> TagStream:
    """Time tags of a setup, made as they are read and the same at every reading.

    Without a seed a fresh one is drawn; the stream's `seed` repeats the run.
    """
    setup, number = load_setup(setup), seed_number(seed)
    apparatus = setup.apparatus
    count = check_run(apparatus, pulses)
    size = whole_number(chunk_tags, "chunk_tags", low=1, high=2**24)
    return TagStream(
        lambda: TagEngine(apparatus, number).chunks(count, size),
        apparatus.sync(count),
        format="simulation",
        setup=setup.to_toml(),
        seed=number,
        warnings=setup.warnings,
    )
