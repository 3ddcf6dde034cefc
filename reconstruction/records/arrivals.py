"""The histogram of the tags' arrival times after their sync."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import loop
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.layout import Block
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.equality import Record
from reconstruction.records.tags import inputs_of

SHOWN_TAGS, _MOST_CHANNELS = 2**18, 8
_FEWEST_CELLS, _MOST_CELLS = 50, 800


@loop
def _add_channel(
    channels: Channels, offsets: Integers, channel: int, cell_ps: int, counts: Integers
) -> None:
    for i in range(len(offsets)):
        cell = min(max(int((offsets[i] + 0.5) * (1 / cell_ps)), 0), len(counts) - 1)
        counts[np.uint64(cell)] += channels[i] == channel


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalTimes(Displayed, Record):
    """A histogram over one period. `counts[i, j]` is of `channels[i]`, from j·`cell_ps` on.

    A window may lie whole periods before or after the one that is shown. `to_frame()` gives a table
    for your own fits. Its last row may be cut short by the end of the period.
    """

    channels: tuple[int, ...]
    counts: Integers
    cell_ps: int
    period_ps: float
    windows: tuple[Bin, ...]

    @classmethod
    def empty(
        cls,
        tags: Any,
        channels: Sequence[int],
        layout: BinLayout | None,
        period_ps: float,
        cell_ps: float | None = None,
    ) -> "ArrivalTimes":
        """With cells that suit tags like these, which have `channels` and `offsets_ps`."""
        tick_ps = max(int(np.gcd.reduce(tags.offsets_ps[:1000])), 1)  # whole ticks show no moiré
        ticks = (
            round(cell_ps / tick_ps) if cell_ps else math.ceil(period_ps / _MOST_CELLS / tick_ps)
        )
        width = tick_ps * max(ticks, 1)
        width = min(width, math.ceil(cell_ps or 0) + math.ceil(period_ps / _FEWEST_CELLS))
        counts = np.zeros((len(channels), math.ceil(period_ps / width)), np.int64)
        windows = layout.bins + layout.heralds if layout else ()
        return cls(tuple(channels), counts, width, period_ps, windows)

    @classmethod
    def of(cls, tags: Any, layout: BinLayout | None, period_ps: float) -> "ArrivalTimes":
        """Of the first tags and the first channels, which are enough for a figure."""
        first = tags.between(0, SHOWN_TAGS)
        empty = cls.empty(first, inputs_of(first.channels)[:_MOST_CHANNELS], layout, period_ps)
        return replace(empty, counts=empty.counts_of(first))

    def counts_of(self, tags: Any) -> Integers:
        counts = np.zeros_like(self.counts)
        for channel, histogram in zip(self.channels, counts, strict=True):
            _add_channel(tags.channels, tags.offsets_ps, channel, self.cell_ps, histogram)
        return counts

    def to_columns(self) -> Columns:
        """One row for each cell: its middle as `time_ns`, and its tags as `channel_1` and so on."""
        times = (np.arange(self.counts.shape[1]) + 0.5) * self.cell_ps / 1000
        rows = zip(self.channels, self.counts.tolist(), strict=True)
        return {"time_ns": times.tolist()} | {f"channel_{channel}": row for channel, row in rows}

    def _blocks(self) -> list[Block]:
        size = f"{self.counts.shape[1]:,} bins of {self.cell_ps / 1000:g} ns"
        tags = f"{self.counts.sum():,} tags on {len(self.channels)} channels"
        return [[f"Arrival times of {tags}, in {size}"]]
