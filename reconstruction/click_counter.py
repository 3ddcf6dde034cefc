"""From time tags to click counts: make a plan unless there is one, count by it, and review the result."""

import copy
import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, check_kind, whole_number
from reconstruction.base.findings import Finding, findings_of, note, of_severity, warning
from reconstruction.base.turns import Step, Steps, at_once, in_turns
from reconstruction.clocks.timebase import HEAD_TAGS
from reconstruction.counting.counter import PlannedCounter
from reconstruction.counting.plan import CountingPlan
from reconstruction.counting.run import Run
from reconstruction.discovery import recorded_span, review
from reconstruction.discovery.given import Given, SyncChannel
from reconstruction.discovery.planner import Planner, tags_needed
from reconstruction.files.swabian_copies import without_copies
from reconstruction.records.bins import BinLayout, Heralds
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.doubts import Doubt
from reconstruction.records.ordering import Reorderer, in_order
from reconstruction.records.tags import TagStream, TimeTags

MOST_HELD_TAGS = 2**22  # where tags can be read only once, the plan is made from so many first ones


@dataclass(frozen=True, eq=False)
class Counted:
    """Click counts, and how they were obtained.

    Attributes:
        counts: The `ClickCounts`.
        layout: The bins, as given or as found.
        period_ns: The time between the counted pulses.
        outside_share: Of the tags on the bins' channels, the share that lies in no window.
        notes: How the sync and the bins were chosen, each as a `Finding`.
        warnings: What may be wrong with them, likewise.
        has_sync: Whether there was a sync. Without one, the windows' place in the period is arbitrary.
        plan: The `CountingPlan`, which repeats these counts.
    """

    counts: ClickCounts
    layout: BinLayout
    period_ns: float
    outside_share: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    has_sync: bool = True
    plan: CountingPlan | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        return findings_of(self.warnings, self.notes)


class ClickCounter:
    """Counts tags as they come: call `add` for each chunk, and `result` whenever you like.

    Without a layout, the bins are found from the arrival-time peaks. The sync is found too, unless
    `sync_channel` names it or is "none". Without a sync, the light's own beat is followed, and the
    windows count from time zero. `period_ns` is the laser's period, also behind a pulse picker that
    passes one pulse in `pick_every`.

    `heralds` names a second arm, by channels or by windows such as "3:9.5:10.5". The counts are
    then those of the pulses in which it clicked, or clicked exactly `herald_clicks` times.

    A `CountingPlan` settles all of these, and then nothing is looked for.

    The counts carry a histogram of the first tags' arrival times, if the counter `keeps_arrivals`.
    If not, it also spares itself the checks that give only warnings.
    """

    def __init__(
        self,
        layout: BinLayout | CountingPlan | None = None,
        *,
        sync_channel: SyncChannel = None,
        period_ns: float | None = None,
        guard_ns: float | None = None,
        heralds: Heralds = (),
        herald_clicks: int | None = None,
        pick_every: int | None = None,
        keeps_arrivals: bool = True,
        plan: CountingPlan | None = None,
    ) -> None:
        if isinstance(layout, CountingPlan):
            plan, layout = layout, None
        check_kind(plan, CountingPlan | None, "pass a CountingPlan, from find_plan or load_plan")
        self._given = Given(
            layout, sync_channel, period_ns, guard_ns, heralds, herald_clicks, pick_every
        )
        if plan and self._given != Given():
            raise InputError(
                "a plan settles the sync, the period, the bins, the heralds and the guard; leave "
                "out those options, or edit the plan"
            )
        self._plan, self._keeps_arrivals = plan, keeps_arrivals
        self._reviews = keeps_arrivals
        self._stream = TagStream(lambda: iter(()))
        self._reorderer: Reorderer | None = None
        self._held: list[TimeTags] = []
        self._waiting = 0
        self._counter: PlannedCounter | None = None
        self._is_lean = False

    def add(self, channels: ArrayLike, times_ps: ArrayLike) -> None:
        """Take in the next tags. They are copied, so the caller may reuse its buffers."""
        tags = TimeTags.joined([TimeTags(np.asarray(channels), np.asarray(times_ps))])
        self._reorderer = self._reorderer or Reorderer()
        at_once(self._add_sorted(self._reorderer.push(tags)))

    def result(self) -> Counted:
        """The counts so far. Counting can go on afterwards."""
        return copy.deepcopy(self)._finish()

    def count(
        self,
        stream: TagStream,
        *,
        needs_sync: bool = False,
        jobs: int = 1,
        is_control: bool = False,
        lean: bool = False,
    ) -> Counted:
        """Count a whole stream, in place of `add` and `result`.

        The run's pieces are shared among so many `jobs`, and the result is the same for any number.
        In a run that `is_control`, the herald may stay silent. `lean` counts leave out the evidence
        that the verdict needs only after an alarm.
        """
        self._given = replace(self._given, needs_sync=True) if needs_sync else self._given
        self._stream = stream = without_copies(stream, (self._plan or self._given).channels)
        cores, self._is_lean = whole_number(jobs, "--jobs", low=1), lean
        if stream.is_stored and not self._plan:
            self._plan = Planner(stream, self._given, reviews=self._reviews).plan()
        in_turns(map(self._add_piece, stream.pieces()), cores)
        counted = self._finish()
        if self._counter and not is_control:
            review.check_is_heralded(
                self._counter.plan, counted.counts, [*self._counter.channel_tags]
            )
        return counted

    @property
    def _tags_to_hold(self) -> int:
        needed = 0 if self._plan else tags_needed(self._given, reviews=self._reviews)
        if self._plan or (self._stream.sync and needed is not None):
            return needed or 0
        return MOST_HELD_TAGS if self._given.needs_peaks or self._given.needs_guard else HEAD_TAGS

    def _add_piece(self, piece: Steps[TimeTags]) -> Steps[None]:
        yield from self._add_sorted((yield from piece))

    def _add_sorted(self, tags: TimeTags) -> Steps[None]:
        yield Step.IN_TURN
        if self._counter:
            yield from self._counter.add(tags)
            return
        self._held.append(tags)
        self._waiting += len(tags)
        if self._waiting >= self._tags_to_hold:
            self._start()

    def _first_held(self) -> Iterator[TimeTags]:
        room = self._tags_to_hold
        for tags in self._held:
            yield tags[: max(room, 0)]
            room -= len(tags)

    def _start(self) -> PlannedCounter:
        first = replace(self._stream, read=self._first_held)
        plan = self._plan or Planner(first, self._given, reviews=self._reviews).plan()
        recorded_span.check_recorded(plan.layout, self._stream)
        counter = PlannedCounter(
            plan,
            self._stream,
            keeps_arrivals=self._keeps_arrivals,
            counts_channels=self._reviews or (plan.clock == "steady" and self._keeps_arrivals),
            lean=self._is_lean,
        )
        while self._held:
            at_once(counter.add(self._held.pop(0)))
        self._counter = counter
        return counter

    def _finish(self) -> Counted:
        if self._reorderer:
            at_once(self._add_sorted(self._reorderer.flush()))
        counter = self._counter or self._start()
        return _reviewed(counter, self._stream, self._reviews, self._is_lean)


def _lost_data(run: Run, counts: ClickCounts) -> list[Finding]:
    all_pulses = counts.heralds and counts.heralds.all_pulses
    counted = int(all_pulses.sides.sum()) if all_pulses else counts.pulses
    text = (
        f"the tagger lost data in {run.losses:,} stretches; their "
        f"{run.clock.stop_pulse - run.clock.first_pulse - counted:,} pulses are unknown and were "
        "left out"
    )
    return [warning("lost-data", text, "lower the count rate")] * bool(run.losses)


def _reviewed(
    counter: PlannedCounter, stream: TagStream, is_thorough: bool, is_lean: bool
) -> Counted:
    (counts, run), plan = counter.finish(), counter.plan
    pairs = counts.pairs_of_all_pulses
    assert pairs
    how, clock_findings = run.clock.account()
    if not stream.has_pulse_times:
        how = "are the file's starts"
        counts = counts.doubted(frozenset([Doubt("unknown pulse times", "the file")]))
    if (cut_off := recorded_span.review(plan, stream)) and plan.is_found("bins"):
        counts = counts.doubted(frozenset([Doubt("short span", "the file's header")]))
    late = review.misalignment(plan, pairs) if stream.has_pulse_times and not is_lean else []
    if counts.coincidences and (late or plan.layout.lag_trials > 1):
        marks: dict[str, Any] = {"is_misaligned": bool(late), "lag_trials": plan.layout.lag_trials}
        counts = replace(counts, coincidences=replace(counts.coincidences, **marks))
    outside = pairs.stray_tags / max(pairs.tags, 1)
    findings = [
        *findings_of(stream.warnings, stream.notes),
        note("clock", f"Pulses {how}"),
        *clock_findings,
        *plan.findings,
        *cut_off,
        *late,
        *_lost_data(run, counts),
        *(review.stray_tags(plan, outside) if plan.clock != "steady" else []),
        *(review.silent_channels(plan, counts) if pairs.tags and is_thorough else []),
        *review.unplanned_channels(plan, counter.channel_tags),
    ]
    told = of_severity("note", findings), of_severity("warning", findings)
    period_ns, has_sync = run.clock.period_ps / 1000, plan.clock == "sync"
    return Counted(counts, plan.layout, period_ns, outside, *told, has_sync, plan)


def _is_pair_of_arrays(tags: Any) -> bool:
    def is_flat(values: Any) -> bool:
        is_array = isinstance(values, Collection) and not isinstance(values, str)
        return is_array and np.ndim(next(iter(values), 0)) == 0

    return isinstance(tags, Collection) and len(tags) == 2 and all(map(is_flat, tags))


def _as_chunk(chunk: Any) -> TimeTags:
    if isinstance(chunk, TimeTags):
        return TimeTags.joined([chunk])
    if _is_pair_of_arrays(chunk):
        return TimeTags.joined([TimeTags(*map(np.asarray, chunk))])
    raise InputError(
        f"a chunk of tags must be TimeTags or a pair of arrays (channels, times_ps), got "
        f"{type(chunk).__name__}"
    )


def as_stream(tags: TagStream | TimeTags | Iterable[Any]) -> TagStream:
    if isinstance(tags, TagStream):
        return tags
    if isinstance(tags, str | os.PathLike):
        raise InputError(f"open the file first, with read_tags({str(tags)!r})")
    chunks: Iterable[Any] = (
        [tags] if isinstance(tags, TimeTags) or _is_pair_of_arrays(tags) else tags
    )
    is_stored = isinstance(chunks, Collection)
    return TagStream(lambda: in_order(map(_as_chunk, chunks)), is_stored=is_stored)


@explains_arguments
def count_clicks(
    tags: TagStream | TimeTags | Iterable[Any],
    layout: BinLayout | CountingPlan | None = None,
    *,
    sync_channel: SyncChannel = None,
    period_ns: float | None = None,
    guard_ns: float | None = None,
    heralds: Heralds = (),
    herald_clicks: int | None = None,
    pick_every: int | None = None,
    jobs: int = 1,
    plan: CountingPlan | None = None,
) -> ClickCounts:
    """Sort time tags into pulses and bins, and count the click patterns.

    `ClickCounter` also tells how the counts were obtained, and what it doubts.

    Args:
        tags: A `TagStream`, a `TimeTags`, a pair of arrays (channels, times_ps), or any iterable of
            such chunks.
        layout: The `BinLayout`. None finds the bins from the peaks in the arrival times.
        sync_channel: The channel of the laser's sync, or "none". None looks for it.
        period_ns: The laser's period, where the tags do not show it.
        guard_ns: How long a detector needs to be fully alive again. None finds it from the tags.
        heralds: The herald's channels, or windows such as "3:9.5:10.5". Only heralded pulses are
            counted.
        herald_clicks: Count only the pulses with exactly this many herald clicks.
        pick_every: Behind a pulse picker, the number of laser pulses for each that passes.
        jobs: The number of cores that share the work. The counts are the same for any.
        plan: A `CountingPlan`, in place of the layout and all that follows it.

    Returns:
        `ClickCounts`.

    Example:
        >>> setup = load_setup("paper-8")
        >>> counts = count_clicks(simulate(setup, 1e4, seed=1), setup.layout)
        >>> counts.pulses, counts.bins
        (10000, 8)
    """
    counter = ClickCounter(
        layout,
        sync_channel=sync_channel,
        period_ns=period_ns,
        guard_ns=guard_ns,
        heralds=heralds,
        herald_clicks=herald_clicks,
        pick_every=pick_every,
        plan=plan,
    )
    counter._reviews = False  # nobody would see the findings
    return counter.count(as_stream(tags), jobs=jobs).counts
