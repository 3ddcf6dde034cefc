"""What Klyshko's method needs to know of dead time: each channel's shortest gap between two tags."""

from typing import Any

import numpy as np

from reconstruction.base.compiling import loop
from reconstruction.clocks.regular import PlacedTags
from reconstruction.records.heralds import ChannelTags

_SO_FAR = np.dtype(
    [("pulse", np.int64), ("offset_ps", np.int64), ("tags", np.int64), ("gap_ps", float)]
)


@loop
def _add_tags(tags: PlacedTags, period_ps: float, lowest: int, rows: Any) -> None:
    channels, pulses, offsets = tags
    for i in range(len(channels)):
        row = rows[min(np.uint64(channels[i] - lowest), np.uint64(len(rows) - 1))]
        gap = (pulses[i] - row.pulse) * period_ps + (offsets[i] - row.offset_ps)
        row.pulse, row.offset_ps, row.tags = pulses[i], offsets[i], row.tags + 1
        if gap < row.gap_ps:
            row.gap_ps = gap


class ChannelCounter:
    """Fills `ChannelTags` for these channels, which are in rising order."""

    def __init__(self, channels: tuple[int, ...], period_ps: float) -> None:
        self._channels, self._period_ps = channels, float(period_ps)
        rows = channels[-1] - channels[0] + 2  # the last is for all others
        self._rows = np.array([(-(2**61), 0, 0, np.inf)] * rows, _SO_FAR)

    def add(self, tags: PlacedTags) -> None:
        _add_tags(tags, self._period_ps, self._channels[0], self._rows)

    def finish(self) -> ChannelTags:
        own = self._rows[np.subtract(self._channels, self._channels[0])]
        return ChannelTags(
            own["tags"].copy(), np.where(own["tags"] > 1, own["gap_ps"].round(), np.inf)
        )
