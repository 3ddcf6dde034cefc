"""When a run's first tags came after their sync, for a figure that shows them with the windows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import loop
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


@dataclass(frozen=True, eq=False)
class ArrivalTimes(Record):
    """A histogram over one period. `counts[i, j]` is of `channels[i]`, from j·`cell_ps` on.

    A window may lie whole periods before or after the one that is shown.
    """

    channels: tuple[int, ...]
    counts: Integers
    cell_ps: int
    period_ps: float
    windows: tuple[Bin, ...]

    @classmethod
    def of(cls, tags: Any, layout: BinLayout | None, period_ps: float) -> "ArrivalTimes":
        """From tags with `channels` and `offsets_ps`."""
        channels, offsets = tags.channels[:SHOWN_TAGS], tags.offsets_ps[:SHOWN_TAGS]
        shown = inputs_of(channels)[:_MOST_CHANNELS]
        tick_ps = max(int(np.gcd.reduce(offsets[:1000])), 1)  # cells of whole ticks show no moiré
        cell_ps = tick_ps * math.ceil(period_ps / _MOST_CELLS / tick_ps)
        cell_ps = min(cell_ps, math.ceil(period_ps / _FEWEST_CELLS))
        size = math.ceil(period_ps / cell_ps)
        counts = np.zeros((len(shown), size), np.int64)
        for channel, histogram in zip(shown, counts, strict=True):
            _add_channel(channels, offsets, channel, cell_ps, histogram)
        windows = layout.bins + layout.heralds if layout else ()
        return cls(tuple(shown), counts, cell_ps, period_ps, windows)
