"""What a second arm counted beside the signal. The signal's own counts are of the heralded pulses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.equality import Record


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

    def __add__(self, other: "AllPulses") -> "AllPulses":
        if self.steps.shape != other.steps.shape:
            raise InputError("cannot add counts whose heralds have different windows")
        sums: dict[str, Any] = {
            name: getattr(self, name) + getattr(other, name)
            for name in ("bin_clicks", "sides", "cell_clicks", "steps", "seconds", "herald_tags")
        }
        signal, herald = np.add(self.dark_clicks, other.dark_clicks).tolist()
        pairs = self.click_pairs and other.click_pairs and self.click_pairs + other.click_pairs
        return replace(self, **sums, dark_clicks=(signal, herald), click_pairs=pairs)


@dataclass(frozen=True, eq=False)
class HeraldCounts(Record):
    """`joint[k, l]` counts the pulses with k clicks on the signal arm and l on the herald's.

    `sides[a, b]` counts them by which sides of each arm clicked: 0 neither, 1 only A, 2 only B and
    3 both. An arm of one detector has only side B. Unless the light `is_pulsed`, nothing can count
    the pulses without a herald, and column 0 of both tables is empty.
    """

    joint: Integers
    sides: Integers
    is_pulsed: bool = True
    herald_clicks: int | None = None  # by which the pulses were selected; None: by any
    all_pulses: AllPulses | None = None  # None: a table of counters does not tell

    def __add__(self, other: "HeraldCounts") -> "HeraldCounts":
        if self._kind != other._kind:
            raise InputError("cannot add counts that were heralded in different ways")
        return replace(
            self,
            joint=self.joint + other.joint,
            sides=self.sides + other.sides,
            all_pulses=self.all_pulses and other.all_pulses and self.all_pulses + other.all_pulses,
        )

    @property
    def _kind(self) -> tuple[Any, ...]:
        return self.joint.shape, self.is_pulsed, self.herald_clicks
