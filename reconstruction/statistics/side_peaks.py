"""Coincidences of different detectors against the pulse lag."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.estimate import with_error
from reconstruction.base.layout import Block, Table
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import (
    GROUP_PULSES,
    GROUPS_APART,
    LAGS,
    MAX_LAG,
    ClickPairs,
    LagTable,
    SideLags,
)
from reconstruction.statistics.runs import distinct_runs
from reconstruction.statistics.significance import CLEAR_SIGMAS

SIDE_LAGS = 10  # on each side of lag 0
_FLAT = 0.002  # g2 counts as 1 within this much, however small its error
_LONGEST_LAG = 0.05  # of the run
_Columns = tuple[Any, Any, Any, Any]  # lags, coincidences, by chance, variance


@dataclass(frozen=True, eq=False, repr=False)
class G2ByLag(Displayed):
    """At a positive lag, the detector with the higher number clicks later.

    Under a herald, the lag counts heralded pulses.
    """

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

    def to_columns(self) -> Columns:
        """One row for each lag: g2 as `value`, its error, and the coincidences behind it."""
        names = ("value", "error", "coincidences", "by_chance")
        return {"lag": self.lags.tolist()} | {name: getattr(self, name).tolist() for name in names}

    def _blocks(self) -> list[Block]:
        rows = zip(self.lags, map(with_error, self.value, self.error), strict=True)
        return [
            [f"g2 at {len(self.lags)} lags, from {self.lags[0]:,} to {self.lags[-1]:,} pulses"],
            Table([("lag", "g2"), *(row for row in rows if abs(row[0]) <= SIDE_LAGS)]),
        ]


def _mirrored(later: Any, earlier: Any) -> Floats:
    """Values at the lags 0, 1, ... and at 0, −1, ..., as one row from the most negative lag on."""
    return np.concatenate([earlier[:0:-1], later])


def _of_bins(table: LagTable, detectors: tuple[int, ...]) -> _Columns:
    is_ordered, silent = np.less.outer(detectors, detectors), 1 - table.click_chances

    def summed(pairs: Any) -> Floats:
        return _mirrored(
            *(np.einsum("lij,ij->l", 1.0 * pairs, m) for m in (is_ordered, is_ordered.T))
        )

    variance = summed(table.pairs * np.outer(silent, silent))
    return LAGS, summed(table.pairs), summed(table.by_chance), variance


def _of_sides(found: SideLags, bins: int) -> _Columns:
    rates = found.clicks / found.pulses.sum()
    seen, by_chance = _mirrored(*found.near.T) * 1.0, found.near_chances * rates.prod()
    return LAGS, seen, _mirrored(by_chance, by_chance), seen * (1 - rates.sum() / bins) ** 2


def _far(found: SideLags, runs: list[SideLags], bins: int, is_flat_nearby: bool) -> _Columns:
    """Each is a mean over a range of lags. They end a factor of four beyond the last that is not 1."""
    pulses, lags = found.pulses.sum(), np.outer(GROUP_PULSES, GROUPS_APART)
    rates = found.clicks / pulses
    by_chance = np.sum(
        [run.far_chances * (run.clicks / run.pulses.sum()).prod() for run in runs], axis=0
    )
    # The run's two ends lack partners, and their clicks add noise of their own.
    ends = by_chance**2 * lags / pulses * np.sum(1 / np.maximum(found.clicks, 1))
    variance = found.far * (1 - rates.sum() / bins) ** 2 + ends[..., None]
    is_usable = (lags <= _LONGEST_LAG * max(run.pulses.sum() for run in runs)) & (by_chance > 0)
    excess, mean, noise = (
        (table * is_usable).sum(axis=1)
        for table in (found.far.sum(axis=2) - 2 * by_chance, 2 * by_chance, variance.sum(axis=2))
    )
    least = np.maximum(CLEAR_SIGMAS * np.sqrt(np.maximum(noise, mean)), _FLAT * mean)
    levels = (
        np.flatnonzero(np.append(not is_flat_nearby, np.abs(excess) > least)).max(initial=-1) + 1
    )
    is_usable[levels:] = False
    later, earlier = (
        np.array([sign * lags, found.far[..., order], by_chance, variance[..., order]])[
            :, is_usable
        ]
        for order, sign in enumerate((1, -1))
    )
    far_lags, seen, by_chance, variance = np.hstack([earlier, later])
    return far_lags.astype(np.int64), seen, by_chance, variance


def _near(timed: ClickPairs) -> _Columns:
    if timed.bins:
        return _of_bins(timed.bins, timed.layout.detectors)
    assert timed.side_lags
    return _of_sides(timed.side_lags, len(timed.layout.bins))


def g2_by_lag(counts: ClickCounts) -> G2ByLag | None:
    """It takes time tags of two detectors, and runs out to where it is flat.

    Beyond lag 32, and above 16 bins, it pairs the clicks of the verdict's two sides.
    """
    timed = counts.click_pairs
    if not timed or not (sides := timed.side_lags) or len(timed.layout.channels) < 2:
        return None
    runs = [run.click_pairs for run in distinct_runs(counts) if run.click_pairs]
    far = [run.side_lags for run in runs if run.side_lags]
    near: list[Any] = [LAGS, *np.sum([_near(run)[1:] for run in runs], axis=0)]
    _, seen, by_chance, _ = near
    if not by_chance[MAX_LAG] > 0:
        return None
    last_seen, last_chance = (row[np.abs(LAGS) > MAX_LAG - 8].sum() for row in (seen, by_chance))
    is_flat = abs(last_seen - last_chance) <= max(
        CLEAR_SIGMAS * last_chance**0.5, _FLAT * last_chance
    )
    columns = zip(near, _far(sides, far, counts.bins, is_flat), strict=True)
    lags, seen, by_chance, variance = map(np.concatenate, columns)
    order = np.argsort(lags)
    order = order[by_chance[order] > 0]
    error = np.sqrt(np.maximum(variance[order], 1)) / by_chance[order]
    return G2ByLag(lags[order], seen[order], by_chance[order], error)
