"""The histogram of the delays between two detectors' tags, of all pairs and not only neighbours."""

import math
from collections.abc import Mapping

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import loop
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS, MAX_CHANNEL, NO_TAGS, TimeTags

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, fill the unit interval most evenly


@loop
def _add_pairs(
    times: Integers,
    ranks: Integers,
    zeros: Integers,
    first: int,
    reach_ps: int,
    bin_ps: float,
    tick_ps: int,
    phase: float,
    counts: Integers,
) -> float:
    """Pair each tag from `first` on with the earlier ones. Returns the next `phase` of the dither."""
    for i in range(first, len(times)):
        j = i - 1
        while j >= 0 and times[i] - times[j] <= reach_ps:
            if ranks[i] != ranks[j]:
                delay = times[i] - zeros[i] - (times[j] - zeros[j])
                delay = delay if ranks[i] > ranks[j] else -delay
                phase += _GOLDEN - (phase + _GOLDEN >= 1)
                place = (delay + (phase - 0.5) * tick_ps) / bin_ps + len(counts) / 2
                if 0 <= place < len(counts):
                    counts[int(place)] += 1
            j -= 1
    return phase


class DelayTally:
    """Counts the pairs of tags whose channels differ in rank, against the higher one's delay.

    Each channel's `zeros_ps` is first taken off its times. There are `bins` on each side of the one
    around zero. A pair is dithered over one tick of the tagger, since bins that hold unequal numbers
    of ticks would show a false ripple.
    """

    def __init__(
        self,
        ranks: Mapping[int, int],
        zeros_ps: Mapping[int, int],
        bin_ps: float,
        bins: int,
        tick_ps: int,
    ) -> None:
        self._channels, self._bin_ps, self._tick_ps = list(ranks), float(bin_ps), tick_ps
        self._ranks = np.array(list(ranks.values()), np.int64)
        self._zeros = np.array([zeros_ps[channel] for channel in ranks], np.int64)
        self._rows = np.full(MAX_CHANNEL + LOSS_ENDS + 1, -1)  # by channel, also a negative one
        self._rows[self._channels] = range(len(ranks))
        self._reach_ps = math.ceil((bins + 0.5) * bin_ps) + int(np.ptp(self._zeros)) + tick_ps
        self.counts, self._singles = np.zeros(2 * bins + 1, np.int64), np.zeros(len(ranks))
        self._held, self._phase = NO_TAGS, 0.5
        self.duration_ps = 0  # from the first tag to the last, less what the tagger lost
        self._last_ps: int | None = None
        self._is_losing = False

    def add(self, tags: TimeTags) -> None:
        is_loss = tags.channels >= LOSS_BEGINS
        if not len(tags := tags[np.flatnonzero(is_loss | (self._rows[tags.channels] >= 0))]):
            return
        is_loss = tags.channels >= LOSS_BEGINS
        for i in [0, *np.flatnonzero(is_loss), -1]:
            self._advance(int(tags.channels[i]), int(tags.times_ps[i]))
        first = len(self._held)
        tags = TimeTags.joined([self._held, tags[~is_loss] if is_loss.any() else tags])
        times, rows = tags.times_ps, self._rows[tags.channels]
        self._singles += np.bincount(rows[first:], minlength=len(self._singles))
        sizes = self._reach_ps, self._bin_ps, self._tick_ps
        self._phase = _add_pairs(
            times, self._ranks[rows], self._zeros[rows], first, *sizes, self._phase, self.counts
        )
        self._held = tags[times.searchsorted((self._last_ps or 0) - self._reach_ps) :]

    def _advance(self, channel: int, time_ps: int) -> None:
        if self._last_ps is not None and not self._is_losing:
            self.duration_ps += time_ps - self._last_ps
        self._last_ps = time_ps
        self._is_losing = channel == LOSS_BEGINS or (self._is_losing and channel != LOSS_ENDS)

    @property
    def delays_ps(self) -> Floats:
        return self._bin_ps * (np.arange(len(self.counts), dtype=float) - len(self.counts) // 2)

    @property
    def by_chance(self) -> Floats:
        """N₁·N₂·Δτ·(T − |τ|)/T², summed over the pairs of channels, for bins of Δτ in a run of T."""
        pairs = self._singles @ np.less.outer(self._ranks, self._ranks) @ self._singles
        duration = float(max(self.duration_ps, 1))
        return pairs * self._bin_ps * np.maximum(duration - np.abs(self.delays_ps), 0) / duration**2
