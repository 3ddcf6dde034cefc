"""Pairs of clicks, by where they fell and by how many pulses apart: the evidence for the checks.

True antibunching is the same in all pairs of bins, and shows only within one pulse. Each known
artefact breaks one of these two rules.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Floats, Integers
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.equality import Record, sum_if_known
from reconstruction.records.first_clicks import FirstClicks

MAX_LAG = 32
LAGS = np.arange(-MAX_LAG, MAX_LAG + 1)
# Longer lags are counted between groups of pulses, which are four times as long at each level.
GROUP_PULSES = 16 * 4 ** np.arange(13)
GROUPS_APART = np.arange(3, 10)


@dataclass(frozen=True, eq=False)
class LagTable(Record):
    """`pairs[lag, i, j]` is how often cell i clicked, and cell j clicked `lag` pulses later.

    At lag 0, the diagonal holds each cell's own clicks. The cells are bins, or the verdict's two
    sides. A run holds `chances[lag]` such pairs of pulses; cell i clicked in `earlier[lag, i]` of
    their earlier pulses, and in `later[lag, i]` of their later ones.
    """

    pairs: Integers
    chances: Integers
    earlier: Integers
    later: Integers

    @property
    def click_chances(self) -> Floats:
        return self.pairs[0].diagonal() / max(self.chances[0], 1)

    @property
    def by_chance(self) -> Floats:
        """The accidental coincidences: the mean of `pairs` if all these clicks were independent."""
        earlier_chances = self.earlier / np.maximum(self.chances, 1)[:, None]
        return earlier_chances[..., None] * self.later[:, None]

    def __add__(self, other: "LagTable") -> "LagTable":
        return LagTable(*map(np.add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class SideLags(Record):
    """Pairs of clicks in the windows, one on each side of the verdict's table, at lags of any size.

    The last axis of `near` and `far` is 0 where side B clicked later, and 1 where side A did.
    """

    clicks: Integers  # of side A and side B
    pulses: Integers  # those with a click on neither side, only A, only B, both
    near: Integers  # [lag, order]; filled only above 16 bins, which have no `LagTable`
    near_chances: Integers  # how many pairs of pulses lie that far apart
    far: Floats  # [index of GROUP_PULSES, index of GROUPS_APART, order]
    far_chances: Floats

    def __add__(self, other: "SideLags") -> "SideLags":
        return SideLags(*map(np.add, vars(self).values(), vars(other).values()))


def by_lag(pairs: NDArray[Any], first: Any, second: Any) -> NDArray[Any]:
    """For each of `LAGS`, the pairs whose `second` cell clicked that long after the `first`."""
    later = pairs[:, first][:, :, second].sum(axis=(1, 2))
    earlier = pairs[:0:-1, second][:, :, first].sum(axis=(1, 2))
    return np.concatenate([earlier, later])


@dataclass(frozen=True, eq=False)
class ClickPairs(Record):
    """What only time tags can tell. It covers all pulses of the run, whether guarded or not."""

    layout: BinLayout  # with which the tags were counted
    period_ps: float
    bins: LagTable | None  # None: there are more than 16
    sides: LagTable | None  # None: there is no verdict's table either
    first_clicks: FirstClicks | None  # likewise
    tags: int  # on the bins' channels
    stray_tags: int  # those of them in no window
    side_lags: SideLags | None = None

    @property
    def spans(self) -> tuple[Bin, ...]:
        return self.layout.spans_for(self.period_ps) or ()

    def __add__(self, other: "ClickPairs") -> "ClickPairs":
        """Runs whose windows were found one by one differ slightly; the shorter guard counts."""
        return replace(
            min(self, other, key=lambda run: (run.layout.guard_ns or 0, run.layout.bins)),
            bins=sum_if_known(self.bins, other.bins),
            sides=sum_if_known(self.sides, other.sides),
            first_clicks=sum_if_known(self.first_clicks, other.first_clicks),
            side_lags=sum_if_known(self.side_lags, other.side_lags),
            tags=self.tags + other.tags,
            stray_tags=self.stray_tags + other.stray_tags,
        )
