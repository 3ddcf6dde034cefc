"""What a stream of tags holds: its channels, and the plan by which it would be counted."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, findings_of, note, of_severity, warning
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.base.wording import number
from reconstruction.click_counter import MOST_HELD_TAGS, as_stream
from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.timebase import HEAD_TAGS
from reconstruction.counting.counter import open_clock
from reconstruction.counting.plan import CountingPlan
from reconstruction.discovery import recorded_span
from reconstruction.discovery.given import Given, SyncChannel
from reconstruction.discovery.guard import GUARD_TAGS
from reconstruction.discovery.lags import LagHistogram, lag_histograms
from reconstruction.discovery.planner import Planner
from reconstruction.discovery.review import late_cables
from reconstruction.discovery.sample import first_tags, sample_of
from reconstruction.files.atomic import PathLike
from reconstruction.files.formats import read_tags
from reconstruction.files.swabian_copies import without_copies
from reconstruction.records.bins import BinLayout, Heralds
from reconstruction.records.click_pairs import LAGS
from reconstruction.records.tags import LOSS_BEGINS, MAX_CHANNEL, TagStream, TimeTags, channels_of

MAX_CHANNELS = 256


@dataclass(frozen=True)
class ChannelSummary:
    tags: int
    first_ps: int
    last_ps: int


@dataclass(frozen=True, eq=False, repr=False)
class Inspection(Displayed):
    """What a tag file holds.

    Attributes:
        channels: For each channel, its number of tags and their times.
        period_ns: The laser's period, or None if none was found.
        layout: The bins, as given or as found.
        arrivals: The first tags, each with its pulse and its delay after the sync.
        lags: The coincidences between channels, against the lag in pulses.
        plan: The `CountingPlan`, or None if none was found.
    """

    format: str
    channels: dict[int, ChannelSummary]
    period_ns: float | None
    layout: BinLayout | None
    arrivals: PlacedTags | None
    lags: list[LagHistogram]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()  # how the pulses were counted
    plan: CountingPlan | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        return findings_of(self.warnings, self.notes)

    @property
    def duration_s(self) -> float:
        summaries = self.channels.values()
        last = max((summary.last_ps for summary in summaries), default=0)
        return (last - min((summary.first_ps for summary in summaries), default=0)) / 1e12

    def rate_hz(self, channel: int) -> float | None:
        return self.channels[channel].tags / self.duration_s if self.duration_s else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": self.format,
            "channels": {
                str(channel): {**vars(summary), "rate_hz": self.rate_hz(channel)}
                for channel, summary in self.channels.items()
            },
            "duration_s": self.duration_s,
            "period_ns": self.period_ns,
            "windows": [str(window) for window in self.layout.bins] if self.layout else [],
            "coincidences": [
                {**vars(histogram), "lags": LAGS.tolist(), "counts": histogram.counts.tolist()}
                for histogram in self.lags
            ],
            "plan": self.plan and self.plan.to_dict(),
            "findings": [finding.to_dict() for finding in self.findings],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def to_columns(self) -> Columns:
        """One row for each channel: its tags, their rate, and the times of the first and the last."""
        return columns_of(
            {"channel": channel, **vars(summary), "rate_hz": self.rate_hz(channel)}
            for channel, summary in self.channels.items()
        )

    def _blocks(self) -> list[Block]:
        lines = [f"Format {self.format}, {number(self.duration_s, 6)} s of tags"]
        if self.period_ns:
            lines.append(f"Period: {number(self.period_ns, 9)} ns")
        if self.layout:
            options = self.plan.options() if self.plan else self.layout
            lines.append(f"Windows ({len(self.layout.bins)}): {options}")
        rows = [
            (channel, f"{c.tags:,}", f"{self.rate_hz(channel) or 0:,.0f}", c.first_ps, c.last_ps)
            for channel, c in self.channels.items()
        ]
        return [
            lines,
            warning_lines(self.warnings),
            Table([("channel", "tags", "rate / Hz", "first / ps", "last / ps"), *rows]),
            *([Table(self.plan.table())] if self.plan else []),
            [f"Note: {text}" for text in self.notes],
        ]


def _summaries(stream: TagStream) -> tuple[dict[int, ChannelSummary], int, TagStream]:
    """Every channel's summary, the number of lost stretches, and the tags to make a plan from."""
    channels: dict[int, ChannelSummary] = {}
    head, room, losses = [], 0 if stream.is_stored else MOST_HELD_TAGS, 0
    for tags in stream:
        if room > 0:
            head.append(tags[:room])
            room -= len(tags)
        losses += int(np.count_nonzero(tags.channels == LOSS_BEGINS))
        for channel in channels_of(tags.channels):
            if channel <= MAX_CHANNEL:
                times = tags.times_ps[tags.channels == channel]
                old = channels.get(channel, ChannelSummary(0, int(times[0]), 0))
                channels[channel] = ChannelSummary(
                    old.tags + len(times), old.first_ps, int(times[-1])
                )
            if len(channels) > MAX_CHANNELS:
                raise InputError(
                    f"more than {MAX_CHANNELS} channels have tags, which is the limit; check the "
                    "format and the order of the columns"
                )
    again = stream if stream.is_stored else replace(stream, read=head.__iter__)
    return dict(sorted(channels.items())), losses, again


def planned_tags(stream: TagStream, plan: CountingPlan, most: int) -> tuple[PlacedTags, float]:
    """A stream's first detector tags with their pulses, and the time between those in ps."""
    clock = open_clock(plan, first_tags(stream, HEAD_TAGS), stream)
    return sample_of(stream, clock, most), clock.period_ps


@explains_arguments
def find_plan(
    tags: TagStream | TimeTags | Iterable[Any] | PathLike,
    layout: BinLayout | None = None,
    *,
    sync_channel: SyncChannel = None,
    period_ns: float | None = None,
    guard_ns: float | None = None,
    heralds: Heralds = (),
    herald_clicks: int | None = None,
    pick_every: int | None = None,
) -> CountingPlan:
    """Work out from the tags what the experiment is: the sync, the period, the bins and their lags.

    Args:
        tags: A tag file's path, or tags in any form that `count_clicks` takes.
        layout: The `BinLayout`. None finds the bins from the peaks in the arrival times.
        sync_channel: The channel of the laser's sync, or "none". None looks for it.
        period_ns: The laser's period, where the tags do not show it.
        guard_ns: How long a detector needs to be fully alive again. None finds it from the tags.
        heralds: The herald's channels, or windows such as "3:9.5:10.5".
        herald_clicks: Count only the pulses with exactly this many herald clicks.
        pick_every: Behind a pulse picker, the number of laser pulses for each that passes.

    Returns:
        A `CountingPlan`. Its `findings` say what was a close call.

    Raises:
        InputError: The tags show no pulses, or contradict what was given.

    Example:
        >>> tags = simulate("paper-8", 1e4, seed=1)
        >>> count_clicks(tags, plan=find_plan(tags)).bins
        8
    """
    given = Given(layout, sync_channel, period_ns, guard_ns, heralds, herald_clicks, pick_every)
    stream = read_tags(tags) if isinstance(tags, str | os.PathLike) else as_stream(tags)
    if not stream.is_stored:
        stream = replace(stream, read=[first_tags(stream, MOST_HELD_TAGS)].__iter__)
    return Planner(without_copies(stream, given.channels), given).plan()


@explains_arguments
def inspect_tags(
    stream: TagStream,
    layout: BinLayout | None = None,
    *,
    sync_channel: SyncChannel = None,
    period_ns: float | None = None,
    pick_every: int | None = None,
    guard_ns: float | None = None,
    heralds: Heralds = (),
    herald_clicks: int | None = None,
) -> Inspection:
    """Say what a stream holds: its channels, and the plan by which it would be counted.

    A missing sync or missing peaks are findings here, not errors.

    Args:
        stream: A `TagStream`, from `read_tags` or `simulate`.
        layout: The `BinLayout`. None finds the bins from the peaks in the arrival times.
        sync_channel: The channel of the laser's sync, or "none". None looks for it.
        period_ns: The laser's period, where the tags do not show it.
        pick_every: Behind a pulse picker, the number of laser pulses for each that passes.
        guard_ns: How long a detector needs to be fully alive again. None finds it from the tags.
        heralds: The herald's channels, or windows such as "3:9.5:10.5".
        herald_clicks: Count only the pulses with exactly this many herald clicks.

    Returns:
        An `Inspection`.
    """
    given = Given(layout, sync_channel, period_ns, guard_ns, heralds, herald_clicks, pick_every)
    channels, losses, stream = _summaries(stream)
    stream = without_copies(stream, given.channels)
    planner, plan, lags = Planner(stream, given), None, []
    lost = warning(
        "lost-data", f"the tagger lost data in {losses:,} stretches", "lower the count rate"
    )
    findings = [lost] * bool(losses)
    try:
        plan = planner.plan()
        clock = open_clock(plan, first_tags(stream, HEAD_TAGS), stream)
        arrivals: PlacedTags | None = sample_of(stream, clock, GUARD_TAGS)
        layout, period_ps, (how, doubts) = plan.layout, clock.period_ps, clock.account()
        findings += [note("clock", f"Pulses {how}")] * stream.has_pulse_times + doubts
        findings += [*plan.findings, *recorded_span.review(plan, stream)]
        if plan.clock == "steady":
            arrivals, period_ps = None, 0
        if arrivals:
            lags = lag_histograms(arrivals, layout, period_ps)
            findings += late_cables(plan, lags, period_ps) if stream.has_pulse_times else []
    except InputError as error:
        is_pulsed = planner.timebase and planner.timebase.period_ns
        arrivals, period_ps = (planner.sample, planner.period_ps) if is_pulsed else (None, 0)
        findings += [*([] if plan else planner.findings), warning("no-plan", str(error), None)]
    findings = [*findings_of(stream.warnings, stream.notes), *findings]
    told = of_severity("warning", findings), of_severity("note", findings)
    period = period_ps / 1000 or None
    return Inspection(stream.format, channels, period, layout, arrivals, lags, *told, plan)
