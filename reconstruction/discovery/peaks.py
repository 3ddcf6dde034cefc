"""Third stage, first half: the peaks in one channel's arrival times, and a window that fits each.

The histogram has cells of any width, as in Bayesian blocks (Scargle et al., arXiv:1207.5578). It
starts with one cell for each tag, and joins neighbours until all that are left differ clearly. So a
peak of 30 ps in a period of 1 ms and a decay that fills the period are found alike.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.evidence import price
from reconstruction.base.sorting import distinct
from reconstruction.clocks.regular import RegularClock
from reconstruction.clocks.sharpness import FINEST_PS
from reconstruction.records.tags import RegularSync, TimeTags

WEAKEST_PEAK = 0.02  # of a channel's strongest; weaker ones are no bins
ECHO = 0.1  # nor is one that lies this far below the next stronger peak
FOOT = 3e-3  # of a peak's height: where its window ends
_DEEPEST_RIPPLE = 0.3  # of the rate, which a tagger's uneven steps may take away
_MARGIN, _LEAST_MARGIN_PS = 0.8, 50  # on each side of a window; the first is in core widths
_ROUNDING_PS, _LONGEST_TICK_PS = 2, 5000
_FEWEST_TICKS = 4000  # in a T3 file's period
_MOST_TAGS = 2**16


class Peak(NamedTuple):
    centre_ps: float
    start_ps: float
    stop_ps: float
    tags: float  # above the background, and within the strongest peak's width

    def later(self, by_ps: float) -> "Peak":
        return Peak(self.centre_ps + by_ps, self.start_ps + by_ps, self.stop_ps + by_ps, self.tags)


def tick_of(values_ps: Integers, period_ps: float = 0) -> int:
    """The step of the grid on which these times lie, though each was rounded to a picosecond.

    A T3 file must cover its period with a few thousand steps, so they are long if that is.
    """
    sample = values_ps[: 2 * _MOST_TAGS]
    gaps = np.diff(distinct(sample)).astype(float)
    steps = np.sort(gaps[gaps > _ROUNDING_PS])
    is_sparse = len(steps) < 100 and 2 * len(gaps) > len(sample)  # any grid would fit
    if is_sparse or 4 * len(steps) <= len(gaps):
        return FINEST_PS
    tick_ps = int(steps[len(steps) // 100])
    if not FINEST_PS < tick_ps <= max(_LONGEST_TICK_PS, period_ps / _FEWEST_TICKS):
        return FINEST_PS
    ticks = steps[steps < 4.5 * tick_ps] / tick_ps
    fits = np.abs(ticks - np.rint(ticks)) * tick_ps <= 2 * _ROUNDING_PS * ticks
    return tick_ps if fits.mean() > 0.9 else FINEST_PS


def tagger_tick(tags: TimeTags, sync: RegularSync | None) -> int:
    """The step of these tags' times. Where the sync is implied, the steps count from each pulse."""
    values = RegularClock(sync).place(tags).offsets_ps if sync else np.diff(tags.times_ps)
    if (tick_ps := tick_of(values, sync.period_ps if sync else 0)) > FINEST_PS:
        return tick_ps
    return min(max(int(np.gcd.reduce(values[:_MOST_TAGS])), 1), FINEST_PS)


def _dithered(offsets_ps: Integers, tick_ps: int, period_ps: float) -> Floats:
    """Spread each tag over the ticks beside it, so that no step of the grid looks like a peak."""
    draws = np.random.default_rng(0).random((2, len(offsets_ps)))
    return np.sort((offsets_ps + tick_ps * (draws[0] - draws[1])) % period_ps)


@kernel
def _blocks(times: Floats, period_ps: float, least: float) -> tuple[Floats, Floats]:
    """The starts and the counts of stretches of even rate, around the circle of one period.

    Each round joins the neighbours that differ least, unless their `contrast` is at least `least`.
    """
    starts, counts, size = times.copy(), np.ones(len(times)), len(times)
    costs = np.empty(size)  # of joining each block to the one before it
    while size > 1:
        before = max(starts[0] + period_ps - starts[size - 1], 1e-9)
        for i in range(size):
            width = max(
                (starts[i + 1] if i + 1 < size else starts[0] + period_ps) - starts[i], 1e-9
            )
            own, other = counts[i], counts[i - 1 if i else size - 1]
            rate = (own + other) / (width + before)
            costs[i] = own * math.log(own / width / rate) + other * math.log(other / before / rate)
            before = width
        if costs[:size].min() > least:
            break
        some = np.sort(costs[: size : size // 64 + 1])  # their median is near enough to that of all
        limit, kept, wrapping = min(least, some[len(some) // 2]), 0, 0.0
        for i in range(size):
            is_lowest = costs[i] <= min(costs[i - 1 if i else size - 1], costs[(i + 1) % size])
            if not (is_lowest and costs[i] <= limit) or (i == size - 1 and not kept):
                starts[kept], counts[kept], kept = starts[i], counts[i], kept + 1
            elif kept:
                counts[kept - 1] += counts[i]
            else:
                wrapping += counts[i]
        counts[kept - 1] += wrapping
        size = kept
    return starts[:size], counts[:size]


class _Hill:
    """The blocks from one valley over a peak to the next valley, both included."""

    def __init__(self, edges_ps: Floats, rates: Floats) -> None:
        self._edges_ps, self._widths, self._rates = edges_ps, np.diff(edges_ps), rates
        excess = np.maximum(rates - max(rates[0], rates[-1]), 0) * self._widths
        self._passed, by_rate = np.append(0, excess.cumsum()), np.argsort(-rates)
        self.tags = float(self._passed[-1])  # above the higher valley
        gathered, covered = (np.append(0, x[by_rate].cumsum()) for x in (excess, self._widths))
        self.core_ps = float(np.interp(self.tags / 2, gathered, covered))  # it holds half of them

    def _foot_ps(self, downhill: Integers) -> float:
        """How far the peak reaches over these blocks, of which the last is the valley."""
        excess, widths = self._rates[downhill] - self._rates[downhill[-1]], self._widths[downhill]
        is_faint = excess < FOOT * self.tags / 2 / self.core_ps
        is_background = (widths > 10 * self.core_ps) & (excess * widths < ECHO * self.tags)
        return float(widths[: np.argmax(is_faint | is_background)].sum())

    def peak(self, width_ps: float) -> Peak:
        edges, passed, top = self._edges_ps, self._passed, 1 + int(self._rates[1:-1].argmax())
        start = edges[top] - self._foot_ps(np.arange(top - 1, -1, -1))
        stop = edges[top + 1] + self._foot_ps(np.arange(top + 1, len(self._rates)))
        # The fewer the tags, the more of a peak's flanks is still hidden in the valleys.
        margin = _MARGIN * self.core_ps + 4 * (stop - start) / math.sqrt(self.tags)
        margin = max(margin, _LEAST_MARGIN_PS)
        before, after = edges[:2].mean(), edges[-2:].mean()  # windows that come close meet there
        return Peak(
            float(np.interp(self.tags / 2, passed, edges)),
            before if start - 2 * margin < before else start - margin,
            after if stop + 2 * margin > after else stop + margin,
            float(np.max(np.interp(edges + width_ps, edges, passed) - passed)),
        )


def find_peaks(offsets_ps: Integers, period_ps: float, tick_ps: int) -> list[Peak]:
    """All peaks, echoes included, in the order of their centres. A window may cross the sync."""
    from scipy.signal import find_peaks as local_maxima

    if len(offsets_ps) < 2:
        return []
    times = _dithered(offsets_ps[:: -(-len(offsets_ps) // _MOST_TAGS)], tick_ps, period_ps)
    starts, counts = _blocks(times, float(period_ps), price(len(times)))
    widths = np.diff(starts, append=starts[0] + period_ps)
    order = np.arange(len(counts) + 1) + np.argmin(counts / widths)  # from the lowest round to it
    edges = starts[order[0]] + np.append(0, widths.take(order, mode="wrap").cumsum())
    rates = (counts / widths).take(order, mode="wrap")
    if rates.max() < (1 + _DEEPEST_RIPPLE / 3) * rates[0]:
        return []
    tops, found = local_maxima(rates, prominence=0)
    rises = found["prominences"]
    tops = tops[(rises >= _DEEPEST_RIPPLE * rates[tops]) | (rises >= rises.max() / 3)]
    valleys = [0, *(a + int(rates[a:b].argmin()) for a, b in pairwise(tops)), len(counts)]
    hills = [_Hill(edges[a : b + 2], rates[a : b + 1]) for a, b in pairwise(valleys)]
    # Afterpulses make a broad hump, which may hold as many tags as a bin, but not in its width.
    width_ps = 4 * max(hills, key=lambda hill: hill.tags).core_ps
    peaks = (hill.peak(width_ps) for hill in hills)
    return sorted(peak.later(-(peak.centre_ps // period_ps) * period_ps) for peak in peaks)


def bins_among(peaks: list[Peak]) -> list[Peak]:
    """The peaks that are no echoes.

    Those of a storage loop fall geometrically. Their trend then decides where the bins end, so that
    the noise of one peak does not give each run another number of bins.
    """
    ranked = sorted(peaks, key=lambda peak: -peak.tags)
    tags, ranks = np.array([peak.tags for peak in ranked]), np.arange(len(peaks))
    if len(peaks) > 2:
        trend = np.exp(np.polyval(np.polyfit(ranks, np.log(tags), 1, w=np.sqrt(tags)), ranks))
        tags = np.where((tags - trend) ** 2 < price(1) * trend, trend, tags)
    is_echo = (tags[1:] < ECHO * tags[:-1]) | (tags - np.sqrt(tags) < WEAKEST_PEAK * tags[0])[1:]
    return sorted(ranked[: 1 + np.argmax(np.append(is_echo, True))])
