"""Coincidences by their lag in pulses, and the lag at which they stand out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.compiling import loop
from reconstruction.base.evidence import contrast, price
from reconstruction.clocks.regular import PlacedTags
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_pairs import LAGS, MAX_LAG

LAG_PRICE = price(len(LAGS))  # a longer lag is less likely, and costs more
NEIGHBOURS = 3  # a lag is compared with so many on each side
_PAIRS_PER_LAG, _MOST_PAIRS = 2**18, 2**26  # no more are counted
_UNBROKEN_TAGS = 2**13  # tags are thinned out in runs of so many


@dataclass(frozen=True, eq=False)
class LagHistogram:
    """How often `channel` clicked `LAGS` pulses after `reference` did."""

    reference: int
    channel: int
    counts: Integers


class Standing(NamedTuple):
    """How each lag of a histogram differs from its neighbours, on the side where it differs less.

    A source that blinks or drifts changes the level slowly. Only the pairs within one pulse make a
    single lag higher, or lower, than both sides.
    """

    scores: Floats  # the log-likelihood ratio for a rate that differs from the neighbours'
    excess: Floats  # in coincidences

    @classmethod
    def of(cls, counts: Integers) -> "Standing":
        k, sums = NEIGHBOURS, np.convolve(counts, np.ones(NEIGHBOURS), "valid")
        own, sides = counts[k:-k], np.array([sums[: -k - 1], sums[k + 1 :]])
        gains, excess = contrast(own, 1, sides, k), own - sides / k
        is_same_way = excess[0] * excess[1] > 0
        less = np.where(gains[0] < gains[1], excess[0], excess[1])
        scores, excesses = np.zeros((2, len(counts)))
        scores[k:-k], excesses[k:-k] = gains.min(axis=0) * is_same_way, less * is_same_way
        distances = np.abs(np.arange(len(counts)) - len(counts) // 2)
        return cls(np.maximum(scores - np.log(np.maximum(distances / MAX_LAG, 1)), 0), excesses)

    @property
    def at_zero(self) -> float:
        return float(self.scores[len(self.scores) // 2])

    @property
    def best(self) -> tuple[int, float]:
        """The lag that stands out most, in either direction, and its score.

        A delay makes one lag stand out. If a second does half as much, such as its mirror image,
        the cause is another one, and the score is 0.
        """
        second, first = np.partition(self.scores, -2)[-2:]
        lag = int(self.scores.argmax()) - len(self.scores) // 2
        return lag, float(first * (first > 2 * second))


@loop
def _add_pairs(pulses: Integers, cells: Integers, table: Integers) -> None:
    for i in range(len(pulses)):
        own, first, j = table[cells[i]], pulses[i], np.uint64(i + 1)
        while j < len(pulses) and pulses[j] - first <= own.shape[1] - 1:
            own[np.uint64(cells[j]), np.uint64(pulses[j] - first)] += 1
            j += np.uint64(1)


def both_ways(later: Integers) -> Integers:
    """From [i, j, lag ≥ 0], the pairs whose cell j clicked `lag` after cell i, to lags of both signs."""
    return np.concatenate([later.transpose(1, 0, 2)[:, :, :0:-1], later], axis=2)


def _thinned(tags: PlacedTags, reach: int) -> PlacedTags:
    """Runs of tags from all over the sample, with enough pairs to show any lag that matters."""
    steps = np.diff(tags.pulses[::_UNBROKEN_TAGS])
    pairs_per_lag = np.sum(_UNBROKEN_TAGS**2 / np.maximum(steps, 1))
    stride = int(pairs_per_lag / min(_PAIRS_PER_LAG, _MOST_PAIRS / reach)) + 1
    if stride == 1:
        return tags
    is_kept = np.arange(len(tags.pulses)) // _UNBROKEN_TAGS % stride == 0
    return PlacedTags(tags.channels[is_kept], tags.pulses[is_kept], tags.offsets_ps[is_kept])


def pair_table(
    tags: PlacedTags,
    windows: Sequence[Bin],
    cells: Sequence[int],
    may_pair: Booleans,
    period_ps: float,
    reach: int,
) -> Integers:
    """[i, j, reach + lag]: how often cell j clicked `lag` pulses after cell i.

    Each window belongs to one of the `cells`, and may lie any number of periods from the sync.
    """
    tags, pulses, clicked = _thinned(tags, reach), [], []
    edges = np.array([(b.channel, b.start_ps, b.stop_ps) for b in windows])
    for channel in np.unique(edges[:, 0]).tolist():
        own, rows = tags.on([channel]), np.flatnonzero(edges[:, 0] == channel)
        rows = rows[np.argsort(phases := edges[rows, 1] % period_ps)]
        row = rows[np.sort(phases).searchsorted(own.offsets_ps, "right") - 1]
        lags, delays = np.divmod(own.offsets_ps - edges[row, 1], period_ps)
        is_inside = delays < edges[row, 2] - edges[row, 1]
        pulses.append((own.pulses + lags.astype(np.int64))[is_inside])
        clicked.append(np.take(cells, row[is_inside]))
    order = np.argsort(all_pulses := np.concatenate(pulses), kind="stable")
    table = np.zeros((*may_pair.shape, reach + 1), np.int64)
    _add_pairs(all_pulses[order], np.concatenate(clicked)[order], table)
    table[..., 0] += table[..., 0].T.copy()
    return both_ways(table * may_pair[..., None])


def lag_histograms(tags: PlacedTags, layout: BinLayout, period_ps: float) -> list[LagHistogram]:
    """Each channel against the first."""
    first, *others = channels = layout.channels
    cells = np.searchsorted(channels, layout.detectors)
    everything = np.ones((len(channels),) * 2, bool)
    table = pair_table(tags, layout.bins, cells.tolist(), everything, period_ps, MAX_LAG)
    return [LagHistogram(first, *row) for row in zip(others, table[0, 1:], strict=True)]
