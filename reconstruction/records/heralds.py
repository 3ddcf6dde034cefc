"""What a second arm counted beside the signal. The signal's own counts are of the heralded pulses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.errors import InputError
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.equality import Record, sum_if_known


@dataclass(frozen=True, eq=False)
class ChannelTags(Record):
    """For each channel of an arm: its tags, and the shortest gap between two of them.

    That gap is the detector's dead time, once there are enough tags for the dead time to matter.
    """

    tags: Integers
    shortest_gaps_ps: Floats  # infinite without two tags

    def dead_shares(self, seconds: float, beyond_ps: float = 0.0) -> Floats:
        """The share of the time in which each detector was dead, later than `beyond_ps` after a tag."""
        gaps = np.where(np.isfinite(self.shortest_gaps_ps), self.shortest_gaps_ps, 0)
        return np.maximum(self.tags - 1, 0) * np.maximum(gaps - beyond_ps, 0) / (seconds * 1e12)

    def __add__(self, other: "ChannelTags") -> "ChannelTags":
        gaps = np.minimum(self.shortest_gaps_ps, other.shortest_gaps_ps)
        return ChannelTags(self.tags + other.tags, gaps)


@dataclass(frozen=True, eq=False)
class AllPulses(Record):
    """The signal arm in all pulses, heralded or not, and how its bins go with the herald's clicks.

    A steady pump has no pulses. Its run is cut into equal intervals, which stand in for them.
    """

    layout: BinLayout
    bin_clicks: Integers  # of each of the signal's bins
    sides: Integers  # the pulses with a click in a window on neither side, only A, only B, both
    cells: tuple[Bin, ...]  # the herald's windows, cut into pieces where they are wide
    cell_clicks: Integers  # of each cell, in the heralded pulses
    steps: Integers  # [cell, signal bin]: how often both clicked in a heralded pulse
    dark_clicks: tuple[float, float]  # about how many fell into the signal's and herald's windows
    seconds: float
    herald_tags: int
    click_pairs: ClickPairs | None = None
    signal_channels: ChannelTags | None = None  # only under a steady pump
    herald_channels: ChannelTags | None = None
    live_clicks: Integers | None = None  # the histogram of the pulses that found the signal alive

    def __add__(self, other: "AllPulses") -> "AllPulses":
        if self.steps.shape != other.steps.shape:
            raise InputError("cannot add counts whose heralds have different windows")
        sums: dict[str, Any] = {
            name: getattr(self, name) + getattr(other, name)
            for name in ("bin_clicks", "sides", "cell_clicks", "steps", "seconds", "herald_tags")
        }
        for name in ("click_pairs", "signal_channels", "herald_channels", "live_clicks"):
            sums[name] = sum_if_known(getattr(self, name), getattr(other, name))
        signal, herald = np.add(self.dark_clicks, other.dark_clicks).tolist()
        return replace(self, **sums, dark_clicks=(signal, herald))


@dataclass(frozen=True, eq=False)
class HeraldCounts(Record):
    """`joint[k, l]` counts the pulses with k clicks on the signal arm and l on the herald's.

    `sides[a, b]` counts them by which sides of each arm clicked: 0 neither, 1 only A, 2 only B and
    3 both. An arm of one detector has only side B. Unless the light `is_pulsed`, nothing can count
    the pulses without a herald, and column 0 of both tables is empty.

    `live_joint` and `live_sides` count only the pulses that found the detectors of both arms alive.
    """

    joint: Integers
    sides: Integers
    is_pulsed: bool = True
    herald_clicks: int | None = None  # by which the pulses were selected; None: by any
    all_pulses: AllPulses | None = None  # None: a table of counters does not tell
    live_joint: Integers | None = None
    live_sides: Integers | None = None  # None also under a steady pump

    def __add__(self, other: "HeraldCounts") -> "HeraldCounts":
        if self._kind != other._kind:
            raise InputError("cannot add counts that were heralded in different ways")
        return replace(
            self,
            joint=self.joint + other.joint,
            sides=self.sides + other.sides,
            all_pulses=sum_if_known(self.all_pulses, other.all_pulses),
            live_joint=sum_if_known(self.live_joint, other.live_joint),
            live_sides=sum_if_known(self.live_sides, other.live_sides),
        )

    @property
    def _kind(self) -> tuple[Any, ...]:
        return self.joint.shape, self.is_pulsed, self.herald_clicks
