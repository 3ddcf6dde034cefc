"""Coincidences of different detectors against the pulse lag."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import LAGS

SIDE_LAGS = 10  # on each side of lag 0
_FAINT = 0.02  # a side's click chance; brighter light saturates it far sooner than its bins


@dataclass(frozen=True, eq=False)
class G2ByLag:
    """At a positive lag, the detector with the higher number clicks later."""

    lags: Integers
    coincidences: Floats
    by_chance: Floats
    error: Floats  # from counting alone

    @property
    def value(self) -> Floats:
        return self.coincidences / self.by_chance

    def pooled(self, nearest: int, farthest: int) -> tuple[float, float]:
        """The coincidences at these distances from lag 0, and how many chance would give."""
        within = (nearest <= np.abs(self.lags)) & (np.abs(self.lags) <= farthest)
        return float(self.coincidences[within].sum()), float(self.by_chance[within].sum())

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("lags", "value", "error")}


def g2_by_lag(counts: ClickCounts) -> G2ByLag | None:
    """It takes time tags of two detectors. Above 16 bins, the verdict's two sides stand in."""
    timed = counts.click_pairs
    if not timed or not (table := timed.bins or timed.sides):
        return None
    if not timed.bins and table.click_chances.max() > _FAINT:
        return None
    detectors = timed.layout.detectors if timed.bins else (0, 1)
    is_ordered, silent = np.less.outer(detectors, detectors), 1 - table.click_chances

    def summed(pairs: Any) -> Floats:
        later, earlier = (
            np.einsum("lij,ij->l", 1.0 * pairs, m) for m in (is_ordered, is_ordered.T)
        )
        return np.concatenate([earlier[:0:-1], later])

    by_chance = summed(table.by_chance)
    variance = np.maximum(summed(table.pairs * np.outer(silent, silent)), 1)
    if not (known := by_chance > 0)[LAGS == 0].all():
        return None
    seen, by_chance = summed(table.pairs)[known], by_chance[known]
    return G2ByLag(LAGS[known], seen, by_chance, np.sqrt(variance[known]) / by_chance)
