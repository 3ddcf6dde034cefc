"""What a stream of tags holds: channels, rates, the period and the peaks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.counting.clocks import PickedClock, PlacedTags, behind_picker
from reconstruction.counting.counter import HEAD_TAGS
from reconstruction.counting.lags import LAGS, LagHistogram, delay_warnings, lag_histograms
from reconstruction.counting.peaks import find_bins
from reconstruction.counting.sync_search import Timing, find_period, open_clock
from reconstruction.records.bins import BinLayout
from reconstruction.records.tags import LOSS_BEGINS, MAX_CHANNEL, TagStream, TimeTags

MAX_CHANNELS = 256


@dataclass(frozen=True)
class ChannelSummary:
    tags: int
    first_ps: int
    last_ps: int


@dataclass(frozen=True, eq=False)
class Inspection:
    """The channels describe the whole stream; the period, bins and lags its first tags."""

    format: str
    channels: dict[int, ChannelSummary]
    period_ns: float | None
    layout: BinLayout | None
    arrivals: PlacedTags | None
    lags: list[LagHistogram]
    warnings: tuple[str, ...]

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
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        lines = [f"Format {self.format}, {self.duration_s:.6g} s of tags"]
        lines.append(
            f"{'channel':>8}{'tags':>16}{'rate / Hz':>14}{'first / ps':>22}{'last / ps':>22}"
        )
        for channel, summary in self.channels.items():
            rate, times = self.rate_hz(channel) or 0, f"{summary.first_ps:>22}{summary.last_ps:>22}"
            lines.append(f"{channel:>8}{summary.tags:>16,}{rate:>14,.0f}{times}")
        if self.period_ns:
            lines.append(f"Period: {self.period_ns:.9g} ns")
        if self.layout:
            lines.append(f"Windows ({len(self.layout.bins)}): {self.layout}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def _survey(stream: TagStream) -> tuple[dict[int, ChannelSummary], TimeTags, int]:
    """Every channel's summary, the first tags, and the number of lost stretches."""
    channels: dict[int, ChannelSummary] = {}
    head, room, losses = [], HEAD_TAGS, 0
    for tags in stream:
        if room > 0:
            head.append(tags[:room])
            room -= len(tags)
        losses += int(np.count_nonzero(tags.channels == LOSS_BEGINS))
        for channel in np.unique(tags.channels).tolist():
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
    return dict(sorted(channels.items())), TimeTags.joined(head), losses


def _sync_hint(head: TimeTags, channels: list[int]) -> str:
    """Name the channel whose tags keep the strictest beat."""
    misses = {}
    for channel in channels[:8]:
        times = head.times_ps[head.channels == channel][:2000]
        if len(times) > 20 and (period := find_period(times)):
            misses[channel] = np.std((np.diff(times) + period / 2) % period) / period
    return f" (channel {min(misses, key=misses.__getitem__)} looks like one)" if misses else ""


def inspect_tags(
    stream: TagStream,
    layout: BinLayout | None = None,
    *,
    sync_channel: int | None = None,
    period_ns: float | None = None,
) -> Inspection:
    """Read the stream once. A missing sync or missing peaks are findings here, not errors."""
    timing = Timing(sync_channel, period_ns)
    channels, head, losses = _survey(stream)
    warnings = list(stream.warnings)
    if losses:
        warnings.append(f"the tagger lost data in {losses:,} stretches")
    period_ps, arrivals, lags = None, None, []
    try:
        clock = behind_picker(open_clock(head, stream, timing), layout)
        period_ps, arrivals = clock.period_ps, clock.place(head)
        if isinstance(clock, PickedClock):
            arrivals = PlacedTags.joined([arrivals, clock.release()])
        warnings += clock.account()[1]
        if layout is None:
            layout, doubts = find_bins(arrivals, period_ps)
            warnings += doubts
        lags = lag_histograms(arrivals, layout, period_ps)
        warnings += delay_warnings(lags, layout, period_ps)
    except InputError as error:
        warnings.append(f"{error}{'' if period_ps else _sync_hint(head, list(channels))}")
    period = period_ps / 1000 if period_ps else None
    return Inspection(stream.format, channels, period, layout, arrivals, lags, tuple(warnings))
