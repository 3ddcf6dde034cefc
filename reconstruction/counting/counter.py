"""From time tags to click counts, in one pass and in constant memory."""

import copy
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.base.errors import InputError, check_kind
from reconstruction.counting.clocks import (
    Clock,
    PlacedTags,
    behind_picker,
)
from reconstruction.counting.guard import guard_from_tags
from reconstruction.counting.lags import delay_warnings, whole_run_histograms
from reconstruction.counting.marks import MAX_PULSE_NUMBER
from reconstruction.counting.peaks import find_bins
from reconstruction.counting.sync_search import HEAD_TAGS, SAMPLED_SYNCS, Timing, open_clock
from reconstruction.counting.tally import Tally
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.fingerprints import counted_on
from reconstruction.records.ordering import Reorderer
from reconstruction.records.tags import (
    LOSS_BEGINS,
    LOSS_ENDS,
    TagStream,
    TimeTags,
)

SURVEYED_TAGS = 2**20  # the bins and the guard are read from this many first detector tags
_DIVIDER_TAGS = 2**15  # enough to show that every pulse of a divided sync has light
_MANY_OUTSIDE = 0.1


@dataclass(frozen=True, eq=False)
class Counted:
    """Click counts, and how they were obtained."""

    counts: ClickCounts
    layout: BinLayout
    period_ns: float
    outside_share: float  # of the tags on the bins' channels
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Run:
    """Counts sorted tags, leaving out the pulses that touch a lost stretch."""

    def __init__(self, clock: Clock, layout: BinLayout) -> None:
        self.clock, self.layout = clock, layout
        self.tally: Tally | None = Tally(layout, clock.period_ps, clock.first_pulse)
        self._earliest, self._latest = self.tally.table.earliest, self.tally.table.latest
        self.counts: ClickCounts | None = None
        self.losses = 0

    def add(self, tags: PlacedTags) -> None:
        if not len(tags.pulses):
            return
        if max(-tags.pulses[0], tags.pulses[-1], self.clock.stop_pulse) > MAX_PULSE_NUMBER:
            raise InputError(
                f"the tags span more than {MAX_PULSE_NUMBER:.2g} pulses, which is the limit; check "
                "the period and the time unit"
            )
        start = 0
        if tags.channels.max() >= LOSS_BEGINS:
            for i in np.flatnonzero(tags.channels >= LOSS_BEGINS).tolist():
                self._add_unbroken(tags.between(start, i))
                self._break(tags.channels[i], int(tags.pulses[i]))
                start = i + 1
        self._add_unbroken(tags.between(start, None))

    def _add_unbroken(self, tags: PlacedTags) -> None:
        if self.tally:
            self.tally.add(tags, self.clock.stop_pulse)

    def _break(self, channel: int, pulse: int) -> None:
        if channel == LOSS_BEGINS and self.tally:
            self.losses += 1
            self._close(min(pulse + self._earliest, self.clock.stop_pulse))
        elif channel == LOSS_ENDS and not self.tally:
            first = max(pulse + self._latest + 1, self.clock.first_pulse)
            self.tally = Tally(self.layout, self.clock.period_ps, first, self.clock.first_pulse)

    def _close(self, stop_pulse: int) -> None:
        if self.tally:
            counts = self.tally.finish(stop_pulse)
            self.counts = counts if self.counts is None else self.counts + counts
        self.tally = None

    def finish(self) -> ClickCounts:
        self._close(self.clock.stop_pulse)
        assert self.counts is not None
        return self.counts


def _check_every_pulse_has_light(head: PlacedTags, clock: Clock) -> None:
    """A period that is too short by a whole factor would pass for a divided sync."""
    if clock.divider == 1 or (usual := len(head.pulses) / clock.divider) < 50:
        return
    tags = np.bincount(head.pulses % clock.divider, minlength=clock.divider)
    if np.abs(tags - usual).max() > max(usual / 4, 8 * usual**0.5):
        raise InputError(
            f"the sync seems divided by {clock.divider}, but the pulses between its tags are not "
            f"equally bright; the period of {clock.period_ps / 1000:.9g} ns is too short"
        )


class ClickCounter:
    """Counts tags as they come: call `add` for each chunk, and `result` whenever you like.

    Without a layout, the bins are found from the arrival-time peaks. Without sync tags,
    `period_ns` must be given, and the windows count from time zero. It is the laser's period, also
    behind a pulse picker.
    """

    def __init__(
        self,
        layout: BinLayout | None = None,
        *,
        sync_channel: int | None = None,
        period_ns: float | None = None,
        guard_ns: float | None = None,
    ) -> None:
        check_kind(layout, BinLayout | None, "pass a BinLayout, such as a setup's .layout")
        self._layout, self._guard_ns = layout, guard_ns
        self._timing = Timing(sync_channel, period_ns)
        self._stream = TagStream(lambda: iter(()))
        self._reorderer: Reorderer | None = None
        self._unplaced: list[TimeTags] = []
        self._uncounted: list[PlacedTags] = []
        self._waiting = self._syncs = 0
        self._clock: Clock | None = None
        self._run: _Run | None = None
        self._notes: list[str] = []
        self._warnings: list[str] = []

    def add(self, channels: ArrayLike, times_ps: ArrayLike) -> None:
        """Take in the next tags. They are copied, so the caller may reuse its buffers."""
        tags = TimeTags.joined([TimeTags(np.asarray(channels), np.asarray(times_ps))])
        self._reorderer = self._reorderer or Reorderer()
        self._add_sorted(self._reorderer.push(tags))

    def result(self) -> Counted:
        """The counts so far. Counting can go on afterwards."""
        return copy.deepcopy(self)._finish()

    def count(self, stream: TagStream, *, needs_sync: bool = False) -> Counted:
        """Count a whole stream, in place of `add` and `result`."""
        self._stream, self._timing = stream, replace(self._timing, needs_sync=needs_sync)
        for tags in stream:
            self._add_sorted(tags)
        return self._finish()

    def _add_sorted(self, tags: TimeTags) -> None:
        """Tags wait twice: until they show the clock, and then until they show the bins."""
        if self._clock:
            self._add_placed(self._clock, self._clock.place(tags))
            return
        self._unplaced.append(tags)
        self._waiting += len(tags)
        self._syncs += int(np.count_nonzero(tags.channels == self._timing.channel))
        if self._stream.sync or self._syncs >= SAMPLED_SYNCS or self._waiting >= HEAD_TAGS:
            self._open_clock()

    def _open_clock(self) -> Clock:
        tags = self._unplaced[0] if len(self._unplaced) == 1 else TimeTags.joined(self._unplaced)
        laser = open_clock(tags[:HEAD_TAGS], self._stream, self._timing)
        first_lit = 0 if self._stream.format == "simulation" else None
        self._clock = clock = behind_picker(laser, self._layout, first_lit)
        self._unplaced, self._waiting = [], 0
        self._add_placed(clock, clock.place(tags))
        return clock

    def _surveyed_tags(self, clock: Clock) -> int:
        if self._layout is None or (self._guard_ns is None and self._layout.guard_ns is None):
            return SURVEYED_TAGS
        return _DIVIDER_TAGS * (clock.divider > 1)

    def _add_placed(self, clock: Clock, tags: PlacedTags) -> None:
        if self._run:
            self._run.add(tags)
            return
        self._uncounted.append(tags)
        self._waiting += len(tags.pulses)
        if self._waiting >= self._surveyed_tags(clock):
            self._start(clock)

    def _start(self, clock: Clock) -> _Run:
        parts, self._uncounted = self._uncounted, []
        tags = parts[0] if len(parts) == 1 else PlacedTags.joined(parts)
        head = tags.between(0, self._surveyed_tags(clock))
        _check_every_pulse_has_light(head, clock)
        self._run = _Run(clock, self._complete_layout(head, clock.period_ps))
        self._run.add(tags)
        return self._run

    def _complete_layout(self, head: PlacedTags, period_ps: float) -> BinLayout:
        layout = self._layout
        if layout is None:
            layout, self._warnings = find_bins(head, period_ps)
            self._notes.append(f"Bins found from the peaks: {layout}")
        if self._stream.sync is None and self._timing.channel in layout.channels:
            raise InputError(f"channel {self._timing.channel} is the sync and cannot have a bin")
        if self._guard_ns is not None:
            return replace(layout, guard_ns=self._guard_ns, guard_is_estimated=False)
        if layout.guard_ns is None:
            guard_ns = guard_from_tags(head, layout, period_ps)
            layout = replace(layout, guard_ns=guard_ns, guard_is_estimated=True)
            self._notes.append(f"Guard read from the tags: {layout.guard_ns:g} ns")
        return layout

    def _finish(self) -> Counted:
        if self._reorderer:
            self._add_sorted(self._reorderer.flush())
        clock = self._clock or self._open_clock()
        self._add_placed(clock, clock.flush())
        run = self._run or self._start(clock)
        counts = run.finish().doubted(self._stream.doubts)
        counts = replace(counts, fingerprint=counted_on(self._stream.bench, run.layout))
        pairs = counts.click_pairs
        assert pairs
        delays = delay_warnings(whole_run_histograms(pairs), run.layout, clock.period_ps)
        if delays and counts.coincidences:
            counts = replace(counts, coincidences=replace(counts.coincidences, is_misaligned=True))
        how, doubts = run.clock.account()
        outside = pairs.stray_tags / max(pairs.tags, 1)
        notes = [f"Pulses {how}", *self._notes, f"Tags outside all windows: {outside:.3%}"]
        warnings = [*self._stream.warnings, *doubts, *self._warnings, *delays]
        if run.losses:
            left_out = run.clock.stop_pulse - run.clock.first_pulse - counts.pulses
            warnings.append(
                f"the tagger lost data in {run.losses:,} stretches; their {left_out:,} pulses are "
                "unknown and were left out"
            )
        if outside > _MANY_OUTSIDE:
            warnings.append(
                f"{outside:.0%} of the tags lie outside all windows; unless they are dark counts, "
                "check the bins and the period, and block any steady light, which can interfere in "
                "the loops or paralyse a detector"
            )
        if counts.pairs is not None:
            silent = set(run.layout.channels) - set(
                compress(run.layout.detectors, counts.pairs.diagonal())
            )
            warnings += [
                f"no window of channel {c} holds a tag" for c in sorted(silent) if pairs.tags
            ]
        period_ns = run.clock.period_ps / 1000
        return Counted(counts, run.layout, period_ns, outside, tuple(notes), tuple(warnings))


def count_clicks(
    tags: TagStream | TimeTags | Iterable[Any],
    layout: BinLayout | None = None,
    *,
    sync_channel: int | None = None,
    period_ns: float | None = None,
    guard_ns: float | None = None,
) -> ClickCounts:
    """Count a stream, one chunk, or any iterable of chunks or of (channels, times_ps) pairs.

    `ClickCounter` also tells how the counts were obtained, and what it doubts.
    """
    counter = ClickCounter(
        layout, sync_channel=sync_channel, period_ns=period_ns, guard_ns=guard_ns
    )
    if isinstance(tags, TagStream):
        return counter.count(tags).counts
    if isinstance(tags, str | os.PathLike):
        raise InputError(f"open the file first, with read_tags({str(tags)!r})")
    for chunk in [tags] if isinstance(tags, TimeTags) else tags:
        counter.add(*((chunk.channels, chunk.times_ps) if isinstance(chunk, TimeTags) else chunk))
    return counter.result().counts
