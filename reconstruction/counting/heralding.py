"""Count two arms: the signal in all pulses, the signal in the heralded ones, and the arms together."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import trailing_zeros
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.frames import Framer, Frames
from reconstruction.counting.live_arms import ChannelCounter, LiveArms
from reconstruction.counting.pulse_flags import BIN_BITS, PULSE_SHIFT, leave_marks, mark_table
from reconstruction.counting.tally import Tally
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_counts import MAX_PATTERN_BINS, ClickCounts
from reconstruction.records.heralds import AllPulses, HeraldCounts
from reconstruction.records.sides import on_side_b

_MOST_CELLS = 64  # unless the herald has more bins than that
_MOST_TRIGGERS = 2**18  # at once, where the pulses without a herald are selected
_WIDE_WINDOWS = 0.8  # of the period; the rest is then too short to show the dark counts


class _Triggers(NamedTuple):
    """One entry for each herald. Its clicks are `cells[ends[i − 1]:ends[i]]`."""

    pulses: Integers
    offsets_ps: Integers
    ends: Integers
    cells: Integers


class _Tables(NamedTuple):
    joint: Integers
    sides: Integers
    cell_clicks: Integers
    steps: Integers


def _cells(layout: BinLayout) -> tuple[tuple[Bin, ...], Integers]:
    """The herald's windows in pieces, each with its bin.

    A piece is shorter than half the way from one signal bin to the next, so that it shows whether
    the herald keeps step with them.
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


@kernel
def _triggers_of_marks(marks: Integers, cells: int) -> _Triggers:
    pulses, ends, clicked = np.empty_like(marks), np.empty_like(marks), np.empty_like(marks)
    last_clicked, size, clicks = np.full(cells, -(2**62)), 0, 0
    for mark in marks:
        bits = mark & BIN_BITS
        if bits:
            pulse = mark >> PULSE_SHIFT
            cell = bits - 1 if cells > MAX_PATTERN_BINS else trailing_zeros(bits)
            if last_clicked[cell] != pulse:
                size += size == 0 or pulses[size - 1] != pulse
                pulses[size - 1] = last_clicked[cell] = pulse
                clicked[clicks], clicks = cell, clicks + 1
                ends[size - 1] = clicks
    return _Triggers(pulses[:size], np.zeros(size, np.int64), ends[:size], clicked[:clicks])


class _PulsedHeralds:
    """A pulse with a tag in one of the herald's windows is a trigger."""

    def __init__(self, layout: BinLayout, period_ps: float) -> None:
        layout.herald_arm.check_apart(period_ps)
        self.cells, self.owners = _cells(layout)
        self._table = mark_table(BinLayout(self.cells), period_ps)
        self.earliest, self.latest = self._table.earliest, self._table.latest
        self._held = np.empty(0, np.int64)
        self.tags = self.stray_tags = 0

    def add(self, tags: PlacedTags) -> None:
        self._held, on_channels, in_windows = leave_marks(*tags, self._table, self._held)
        self.tags += on_channels
        self.stray_tags += on_channels - in_windows

    def take(self, first_pulse: int, stop_pulse: int) -> _Triggers:
        start, stop = self._held.searchsorted(
            [first_pulse << PULSE_SHIFT, stop_pulse << PULSE_SHIFT]
        )
        marks, self._held = self._held[start:stop], self._held[stop:]
        return _triggers_of_marks(marks, len(self.cells))


@kernel
def _well_apart(times: Integers, ready_ps: int, period_ps: int) -> tuple[Booleans, int]:
    is_kept = np.zeros(len(times), np.bool_)
    for i, time in enumerate(times):
        if time >= ready_ps:
            is_kept[i], ready_ps = True, time + period_ps
    return is_kept, ready_ps


class _SteadyHeralds:
    """Each tag is a trigger, unless its frame would share signal clicks with that of the last."""

    earliest = latest = stray_tags = 0

    def __init__(self, layout: BinLayout, period_ps: float) -> None:
        self.cells, self.owners = layout.heralds, np.zeros(1, np.int64)
        self._period_ps, self._ready_ps = round(period_ps), -(2**62)
        self._held, self.tags = np.empty(0, np.int64), 0

    def add(self, tags: PlacedTags) -> None:
        own = np.flatnonzero(tags.channels == self.cells[0].channel)
        times = tags.pulses[own] * self._period_ps + tags.offsets_ps[own]
        is_kept, self._ready_ps = _well_apart(times, self._ready_ps, self._period_ps)
        self._held, self.tags = np.append(self._held, times[is_kept]), self.tags + len(own)

    def take(self, first_pulse: int, stop_pulse: int) -> _Triggers:
        start, stop = self._held.searchsorted(np.array([first_pulse, stop_pulse]) * self._period_ps)
        times, self._held = self._held[start:stop], self._held[stop:]
        pulses, offsets = np.divmod(times, self._period_ps)
        return _Triggers(pulses, offsets, np.arange(len(times)) + 1, np.zeros_like(times))


@kernel
def _add_jointly(
    triggers: _Triggers,
    frames: Frames,
    owners: Integers,
    signal_sides: Integers,
    herald_sides: Integers,
    wanted_clicks: int,
    first_number: int,
    tables: _Tables,
) -> tuple[Integers, int]:
    """Fill the tables, and number the triggers with the wanted clicks (any, if that is −1)."""
    joint, sides, cell_clicks, steps = tables
    numbers, lit = np.empty_like(triggers.ends), np.empty(len(signal_sides), np.int64)
    signal_seen, herald_seen = np.full(len(signal_sides), -1), np.full(len(herald_sides), -1)
    (frame_of_tag, _, _, bin_of_tag), cells, tag, start = frames, triggers.cells, 0, 0
    for i, end in enumerate(triggers.ends):
        signal_clicks = herald_clicks = signal_side = herald_side = 0
        while tag < len(bin_of_tag) and frame_of_tag[tag] == i:
            j = bin_of_tag[tag]
            if j >= 0 and signal_seen[j] != i:
                signal_seen[j], lit[signal_clicks] = i, j
                signal_clicks, signal_side = signal_clicks + 1, signal_side | signal_sides[j]
            tag += 1
        for click in range(start, end):
            j = owners[cells[click]]
            herald_clicks += herald_seen[j] != i
            herald_seen[j], herald_side = i, herald_side | herald_sides[j]
        joint[signal_clicks, herald_clicks] += 1
        sides[signal_side, herald_side] += 1
        numbers[i] = -1
        if wanted_clicks in (-1, herald_clicks):
            numbers[i], first_number = first_number, first_number + 1
            for click in range(start, end):
                cell_clicks[cells[click]] += 1
                for n in range(signal_clicks):
                    steps[cells[click], lit[n]] += 1
        start = end
    return numbers, first_number


def _dark_clicks(stray_tags: int, layout: BinLayout, period_ps: float) -> float:
    """In the windows, if the tags outside them are steady."""
    share = sum(b.stop_ps - b.start_ps for b in layout.bins) / (len(layout.channels) * period_ps)
    return stray_tags * share / (1 - share) if share < _WIDE_WINDOWS else 0.0


class HeraldedTally:
    """A `Tally` for a layout with heralds. Without pulses, the period is a frame's length."""

    def __init__(
        self, layout: BinLayout, period_ps: float, first_pulse: int, origin: int, is_pulsed: bool
    ) -> None:
        self._layout, self._period_ps, self._is_pulsed = layout, period_ps, is_pulsed
        self._all = Tally(layout.signal_arm, period_ps, first_pulse, origin)
        self._heralds = (_PulsedHeralds if is_pulsed else _SteadyHeralds)(layout, period_ps)
        self._framer = Framer(layout.signal_arm, period_ps)
        self._heralded = Tally(self._framer.layout, self._framer.period_ps)
        self._next_pulse, self._selected = first_pulse, 0
        self._arms = layout, layout.herald_arm
        self._sides = [1 + on_side_b(arm.detectors) for arm in self._arms]
        bins, cells = len(layout.bins), len(self._heralds.cells)
        shapes = (bins + 1, len(layout.heralds) + 1), (4, 4), (cells,), (cells, bins)
        self._tables = _Tables(*(np.zeros(shape, np.int64) for shape in shapes))
        self._live = LiveArms(layout, period_ps, first_pulse) if is_pulsed else None
        self._herald_tags = ChannelCounter(layout.herald_arm.channels, period_ps)
        self._signal_tags = None if is_pulsed else ChannelCounter(layout.channels, period_ps)
        self.earliest = min(self._all.earliest, self._heralds.earliest)
        self.latest = max(self._all.latest, self._heralds.latest)

    def add(self, tags: PlacedTags, known_pulses: int) -> None:
        if len(tags.pulses):
            signal, herald = (tags.on(arm.channels) for arm in self._arms)
            self._all.add(signal, known_pulses)
            self._framer.add(signal)
            self._heralds.add(herald)
            self._herald_tags.add(herald)
            if self._signal_tags:
                self._signal_tags.add(signal)
            if self._live:
                self._live.add(signal, herald)
            last = int(tags.pulses[-1])
            complete = min(self._framer.first_incomplete(last), last + self._heralds.earliest)
            self._count_before(min(known_pulses, complete))

    def _count_before(self, stop_pulse: int) -> None:
        if stop_pulse <= self._next_pulse:
            return
        triggers, wanted = (
            self._heralds.take(self._next_pulse, stop_pulse),
            self._layout.herald_clicks,
        )
        frames = self._framer.cut(triggers.pulses, triggers.offsets_ps)
        numbers, self._selected = _add_jointly(
            triggers,
            frames,
            self._heralds.owners,
            *self._sides,
            -1 if wanted is None else wanted,
            self._selected,
            self._tables,
        )
        if wanted == 0:
            self._count_unheralded(triggers.pulses, stop_pulse)
        else:
            self._heralded.add(self._framer.as_run(frames, numbers), self._selected)
        if self._live:
            self._live.count_before(stop_pulse)
        self._next_pulse = stop_pulse
        self._framer.forget_before(stop_pulse)

    def _count_unheralded(self, heralded: Integers, stop_pulse: int) -> None:
        for start in range(self._next_pulse, stop_pulse, _MOST_TRIGGERS):
            pulses = np.arange(start, min(start + _MOST_TRIGGERS, stop_pulse))
            pulses = pulses[~np.isin(pulses, heralded)]
            frames = self._framer.cut(pulses, np.zeros_like(pulses))
            numbers = self._selected + np.arange(len(pulses))
            self._selected += len(pulses)
            self._heralded.add(self._framer.as_run(frames, numbers), self._selected)

    def finish(self, stop_pulse: int) -> ClickCounts:
        self._count_before(stop_pulse)
        every, heralded = self._all.finish(stop_pulse), self._heralded.finish(self._selected)
        all_pulses, (joint, sides, *_) = self._all_pulses(every), self._tables
        if self._is_pulsed:
            joint[:, 0] = np.maximum(every.clicks - joint.sum(axis=1), 0)
            sides[:, 0] = np.maximum(all_pulses.sides - sides.sum(axis=1), 0)
        live = self._live.finish(stop_pulse) if self._live else (self._live_joint(heralded), None)
        heralds = HeraldCounts(
            joint, sides, self._is_pulsed, self._layout.herald_clicks, all_pulses, *live
        )
        # Frames never overlap, but where the true pulses do there is no verdict.
        tables = heralded.coincidences if every.coincidences else None
        return replace(heralded, coincidences=tables, heralds=heralds)

    def _live_joint(self, heralded: ClickCounts) -> Integers:
        """Under a steady pump, where a herald is one tag."""
        clicks = (heralded.live or heralded).clicks
        return np.column_stack([0 * clicks, clicks])

    def _all_pulses(self, every: ClickCounts) -> AllPulses:
        pairs, layout, period_ps = every.click_pairs, self._layout, self._period_ps
        assert pairs and pairs.side_lags and every.pairs is not None
        lit_sides, darks = pairs.side_lags.pulses, (0.0, 0.0)
        if self._is_pulsed:
            darks = (
                _dark_clicks(pairs.stray_tags, layout, period_ps),
                _dark_clicks(self._heralds.stray_tags, layout.herald_arm, period_ps),
            )
        return AllPulses(
            layout,
            bin_clicks=every.pairs.diagonal(),
            sides=lit_sides,
            cells=self._heralds.cells,
            cell_clicks=self._tables.cell_clicks,
            steps=self._tables.steps,
            dark_clicks=darks,
            seconds=every.pulses * period_ps / 1e12,
            herald_tags=self._heralds.tags,
            click_pairs=pairs,
            signal_channels=self._signal_tags.finish() if self._signal_tags else None,
            herald_channels=self._herald_tags.finish(),
            live_clicks=(every.live or every).clicks,
        )
