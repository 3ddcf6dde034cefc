"""The tags engine: light, detectors and tagger in a row, each with its own random stream.

Each stage draws in the order of its events, so no tag depends on where the chunks are cut.
"""

import math
from collections.abc import Iterator

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.errors import InputError, whole_number
from reconstruction.files.atomic import PathLike
from reconstruction.records.tags import (
    END_OF_TIME,
    MAX_TIME_PS,
    TagSorter,
    TagStream,
    TimeTags,
    pulse_time,
)
from simulator.apparatus import Apparatus
from simulator.montecarlo.detection import detect, first_noise
from simulator.montecarlo.electronics import Cables, Recorder
from simulator.montecarlo.light import Light
from simulator.montecarlo.samplers import generator
from simulator.quantities import GAUSSIAN_REACH
from simulator.seeds import Seed, seed_number
from simulator.setups import Setup, load_setup

MAX_TAG_PULSES = 10**12
MAX_EVENTS = 10**11
MAX_EVENTS_IN_FLIGHT = 5 * 10**6
CHUNK_TAGS = 2**17  # keeps a chunk's arrays in the processor's cache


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


class TagEngine:
    """Runs independent experiments on one apparatus, each starting with live detectors."""

    def __init__(self, apparatus: Apparatus, seed: int) -> None:
        self.apparatus, root = apparatus, np.random.SeedSequence(seed)
        self._light, self._rng = Light(apparatus, root), generator(root)
        self._cables = Cables(apparatus, root)
        self._bank, arms = apparatus.whole_bank, apparatus.arms
        pulse_reach = math.ceil(GAUSSIAN_REACH * apparatus.pulse_sigma_ps)
        self._first_light = min(int(arm.light_ps.min()) for arm in arms) - pulse_reach
        self._last_light = max(int(arm.light_ps.max()) + arm.afterglow_ps for arm in arms)
        self._last_light += pulse_reach + apparatus.window_ps

    def _photons(self, pulses: int, chunk_tags: int) -> Iterator[tuple[TimeTags, int]]:
        """Sorted photons, each lot with the time up to which it is complete."""
        source, period = self.apparatus.source, self.apparatus.laser_period_ps
        sorter, last, stop = TagSorter(), -1, pulses * source.pick_every
        last_lit = stop - (1 if source.leaks else source.pick_every)
        end = max(pulse_time(stop, period), pulse_time(last_lit, period) + self._last_light)
        self._light.restart()
        while last < stop:
            photons, last = self._light.emit(pulses, max(chunk_tags, len(sorter.held)))
            until = (
                end
                if last >= stop
                else min(pulse_time(last + 1, period) + self._first_light, end - 1)
            )
            yield sorter.release(photons, until, is_scratch=True), until

    def _clicks(self, pulses: int, chunk_tags: int) -> Iterator[tuple[Channels, Integers, int]]:
        bank, rng = self._bank, self._rng
        alive_from = np.full(len(bank.dead_ps), -MAX_TIME_PS)
        latest_click = np.array([-MAX_TIME_PS])
        noise = first_noise(rng, bank.dark_per_ps)
        for photons, until in self._photons(pulses, chunk_tags):
            reached = None
            while reached != until:
                detectors, times, noise, used, reached = detect(
                    rng,
                    bank,
                    alive_from,
                    latest_click,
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
        cables, sorter, recorder = self._cables, TagSorter(), Recorder(self.apparatus)
        lots = self._clicks(pulses, chunk_tags)
        lot = next(lots, None)
        while lot:
            (detectors, times, reached), lot = lot, next(lots, None)
            until = reached + cables.shortest_delay_ps if lot else END_OF_TIME
            signals = sorter.release(cables.transmit(detectors, times), until, is_scratch=True)
            if len(tags := recorder.record(signals)):
                yield tags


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
        chunk_tags: About how many tags are made at a time. The tags do not depend on it.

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
        lambda: TagEngine(apparatus, number).chunks(count, size),
        apparatus.sync(count),
        format="simulation",
        setup=setup.to_toml(),
        seed=number,
        warnings=[*setup.warnings],
        bench=setup.bench,
    )
