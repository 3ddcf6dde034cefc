"""Count two arms: the signal in all pulses, the signal in the heralded ones, and the arms together."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import loop
from reconstruction.base.turns import Step, Steps, at_once
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.channel_tags import ChannelCounter
from reconstruction.counting.frames import Framer
from reconstruction.counting.marks import WordMaker
from reconstruction.counting.one_arm import Extent, OneArm, timed_tally
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.heralds import AllPulses, HeraldCounts
from reconstruction.records.sides import on_side_b
from reconstruction.tallies.two_arms import TwoArmCounter
from reconstruction.tallies.words import Words

_MOST_CELLS = 64  # unless the herald has more bins than that
_MOST_PULSES = 2**18  # at once, where those without a herald are selected
_WIDE_WINDOWS = 0.8  # of the period; the rest is then too short to show the dark counts


def _cells(layout: BinLayout) -> tuple[tuple[Bin, ...], Integers]:
    """The herald's windows in pieces, each with its bin.

    A piece is shorter than half the way from one signal bin to the next, so that it shows whether
    the herald's time is correlated with the signal's bin.
    """
    apart = np.diff(np.sort([window.start_ps for window in layout.bins]))
    widest = max(window.stop_ps - window.start_ps for window in layout.bins)
    spacing_ps = min(apart[apart > widest].tolist(), default=math.inf)
    cells, owners = [], []
    for j, window in enumerate(layout.heralds):
        length_ps = window.stop_ps - window.start_ps
        pieces = min(math.ceil(2 * length_ps / spacing_ps), _MOST_CELLS // len(layout.heralds))
        edges = np.unique(np.linspace(window.start_ps, window.stop_ps, max(pieces, 1) + 1).round())
        cells += [Bin(window.channel, *piece) for piece in pairwise((edges / 1000).tolist())]
        owners += [j] * (len(edges) - 1)
    return tuple(cells), np.array(owners)


def _guarded_herald(layout: BinLayout, cells: tuple[Bin, ...], period_ps: float) -> BinLayout:
    """The herald's cells behind the signal's guard. Its spans end with its windows."""
    arm = layout.herald_arm
    arm.check_apart(period_ps)
    spans = arm.spans_for(period_ps)
    spans = spans and tuple(Bin(s.channel, s.start_ns, arm.hull(s.channel).stop_ns) for s in spans)
    return BinLayout(cells, spans, layout.guard_ns)


def _dark_clicks(stray_tags: int, layout: BinLayout, period_ps: float) -> float:
    """The dark counts in the windows, from the rate of the tags outside them."""
    share = sum(b.stop_ps - b.start_ps for b in layout.bins) / (len(layout.channels) * period_ps)
    return stray_tags * share / (1 - share) if share < _WIDE_WINDOWS else 0.0


def _all_pulses(
    layout: BinLayout, every: ClickCounts, herald: ChannelCounter, **fields: Any
) -> AllPulses:
    pairs, channels = every.click_pairs, herald.finish()
    assert pairs and pairs.side_lags and every.pairs is not None
    return AllPulses(
        layout,
        bin_clicks=every.pairs.diagonal(),
        sides=pairs.side_lags.pulses,
        seconds=every.pulses * pairs.period_ps / 1e12,
        herald_tags=int(channels.tags.sum()),
        click_pairs=pairs,
        herald_channels=channels,
        live_clicks=(every.live or every).clicks,
        **fields,
    )


def _for_every_pulse(words: Words, first_pulse: int, stop_pulse: int) -> Words:
    """With an empty word for each pulse that has none."""
    pulses = np.union1d(words.pulses, np.arange(first_pulse, stop_pulse))
    flags = np.zeros_like(pulses)
    flags[pulses.searchsorted(words.pulses)] = words.flags
    return Words(pulses, flags, flags.astype(np.uint16), words.bins)


class PulsedHeralds:
    """The signal's words are made once. Those of the heralded pulses are also a run of their own."""

    def __init__(self, layout: BinLayout, extent: Extent) -> None:
        self._layout, self._period_ps = layout, extent.period_ps
        self._next_pulse = extent.first_pulse
        self._all, (self._cells, owners) = OneArm(layout.signal_arm, extent), _cells(layout)
        guarded = _guarded_herald(layout, self._cells, extent.period_ps)
        self._herald = WordMaker(guarded, extent.period_ps, has_firsts=False)
        self._joint = TwoArmCounter(layout, owners, extent.first_pulse, self._herald.veto_pulses)
        self._heralded = timed_tally(
            layout.signal_arm, Extent(extent.period_ps), 1, self._joint.has_strata
        )
        self._herald_tags = ChannelCounter(layout.herald_arm.channels, extent.period_ps)
        self.earliest = min(self._all.earliest, self._herald.earliest)
        self.latest = max(self._all.latest, self._herald.latest)

    def add(self, tags: PlacedTags, known_pulses: int) -> Steps[None]:
        yield Step.IN_TURN
        self._all.words.add(tags)
        self._herald.add(tags)
        self._herald_tags.add(tags)
        yield from self._count_before(min(known_pulses, int(tags.pulses[-1]) + self.earliest))

    def _count_before(self, stop_pulse: int) -> Steps[None]:
        first, self._next_pulse = self._next_pulse, max(stop_pulse, self._next_pulse)
        if self._layout.herald_clicks != 0:
            yield from self._count(self._herald.take(stop_pulse), stop_pulse)
            return
        for start in range(first, stop_pulse, _MOST_PULSES):  # all within one step
            stop = min(start + _MOST_PULSES, stop_pulse)
            at_once(self._count(_for_every_pulse(self._herald.take(stop), start, stop), stop))

    def _count(self, herald: Words, stop_pulse: int) -> Steps[None]:
        signal = self._all.words.take(stop_pulse)
        yield Step.IN_TURN
        heralded, selected = self._joint.selected(signal, herald), self._joint.pulses
        yield from self._all.tally.add(signal, stop_pulse)
        yield from self._heralded.add(heralded, selected)

    def finish(self, stop_pulse: int) -> ClickCounts:
        at_once(self._count_before(stop_pulse))
        every, tables = self._all.finish(stop_pulse), self._joint.finish(stop_pulse)
        layout, period_ps = self._layout, self._period_ps
        darks = (
            _dark_clicks(self._all.words.stray_tags, layout, period_ps),
            _dark_clicks(self._herald.stray_tags, layout.herald_arm, period_ps),
        )
        all_pulses = _all_pulses(
            layout,
            every,
            self._herald_tags,
            cells=self._cells,
            cell_clicks=tables.cell_clicks,
            steps=tables.steps,
            dark_clicks=darks,
        )
        joint, sides = tables.clicks.sum(axis=0), tables.sides.sum(axis=0)
        heralds = HeraldCounts(
            joint, sides, True, layout.herald_clicks, all_pulses, tables.clicks[0], tables.sides[0]
        )
        return replace(self._heralded.finish(None, self._joint.strays), heralds=heralds)


@loop
def _keep_well_apart(times: Integers, ready_ps: int, period_ps: int) -> tuple[int, int]:
    """Apply a dead time of one period, in place. Returns how many are kept, and when it ends."""
    size = 0
    for time in times:
        if time >= ready_ps:
            times[size], size, ready_ps = time, size + 1, time + period_ps
    return size, ready_ps


class SteadyHeralds:
    """Each herald opens a frame, unless that would share signal clicks with the last.

    The period is that of the intervals which stand in for all pulses.
    """

    def __init__(self, layout: BinLayout, extent: Extent) -> None:
        self._layout, self._period_ps = layout, round(extent.period_ps)
        self._all = OneArm(layout.signal_arm, extent)
        self._framer = Framer(layout.signal_arm, extent.period_ps)
        self._heralded = OneArm(self._framer.layout, Extent(self._framer.period_ps))
        self._herald_tags, self._signal_tags = (
            ChannelCounter(arm.channels, extent.period_ps) for arm in (layout.herald_arm, layout)
        )
        self._next_pulse, self._frames = extent.first_pulse, 0
        self._held, self._ready_ps = np.empty(0, np.int64), -(2**62)
        self.earliest, self.latest = min(self._all.earliest, 0), max(self._all.latest, 0)

    def add(self, tags: PlacedTags, known_pulses: int) -> Steps[None]:
        yield from self._all.add(tags, known_pulses)
        yield Step.IN_TURN
        self._herald_tags.add(tags)
        self._signal_tags.add(tags)
        self._framer.add(tags.on(self._layout.channels))
        heralds = tags.on(self._layout.herald_arm.channels)
        times = heralds.pulses * self._period_ps + heralds.offsets_ps
        size, self._ready_ps = _keep_well_apart(times, self._ready_ps, self._period_ps)
        size *= self._layout.herald_clicks in (None, 1)  # a herald is always one tag
        self._held, last = np.append(self._held, times[:size]), int(tags.pulses[-1])
        yield from self._count_before(min(known_pulses, last, self._framer.first_incomplete(last)))

    def _count_before(self, stop_pulse: int) -> Steps[None]:
        if stop_pulse <= self._next_pulse:
            return
        start, stop = self._held.searchsorted(
            np.array([self._next_pulse, stop_pulse]) * self._period_ps
        )
        times, self._held, self._next_pulse = self._held[start:stop], self._held[stop:], stop_pulse
        run = self._framer.as_run(
            self._framer.cut(*np.divmod(times, self._period_ps)), self._frames
        )
        self._frames += len(times)
        self._framer.forget_before(stop_pulse)
        if len(run.pulses):
            yield from self._heralded.add(run, self._frames)

    def finish(self, stop_pulse: int) -> ClickCounts:
        at_once(self._count_before(stop_pulse))
        every, heralded = self._all.finish(stop_pulse), self._heralded.finish(self._frames)
        assert (
            heralded.pairs is not None and heralded.click_pairs and heralded.click_pairs.side_lags
        )
        all_pulses = _all_pulses(
            self._layout,
            every,
            self._herald_tags,
            cells=self._layout.heralds,
            cell_clicks=np.array([heralded.pulses]),
            steps=heralded.pairs.diagonal()[None],
            dark_clicks=(0.0, 0.0),
            signal_channels=self._signal_tags.finish(),
        )
        herald_side = 1 + on_side_b(self._layout.herald_arm.detectors)[0]
        sides = np.outer(heralded.click_pairs.side_lags.pulses, np.arange(4) == herald_side)
        joint, live = (
            np.outer(one.clicks, [0, 1]) for one in (heralded, heralded.live or heralded)
        )
        heralds = HeraldCounts(joint, sides, False, self._layout.herald_clicks, all_pulses, live)
        # Frames never overlap, but where the intervals do there is no verdict.
        tables = heralded.coincidences if every.coincidences else None
        return replace(heralded, coincidences=tables, heralds=heralds)
