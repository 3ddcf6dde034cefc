"""Where a plan's windows lie on a clock whose phase is new in every run."""

from collections.abc import Sequence

import numpy as np

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.evidence import contrast, price
from reconstruction.records.bins import Bin

_MOST_PAIRS = 2**18  # of a tag and a window


class WindowPhase:
    """Each tag lies in each window of its channel for one interval of delays of the clock."""

    def __init__(
        self, channels: Channels, offsets_ps: Floats, windows: Sequence[Bin], period_ps: float
    ) -> None:
        size = _MOST_PAIRS // len(windows)
        own = [offsets_ps[:size][channels[:size] == window.channel] for window in windows]
        pairs = list(zip(own, windows, strict=True))
        firsts = np.concatenate([(t - b.stop_ps + 0.5) % period_ps for t, b in pairs])
        lasts = np.concatenate([(t - b.start_ps + 0.5) % period_ps for t, b in pairs])
        self._wrapping = np.count_nonzero(lasts <= firsts)
        self.firsts, self._lasts = np.sort(firsts), np.sort(lasts)

    def tags_inside(self, delays_ps: Floats) -> Integers:
        """How many tags lie in a window if the clock is later by each of these delays."""
        begun, ended = (
            edge.searchsorted(delays_ps, "right") for edge in (self.firsts, self._lasts)
        )
        return begun - ended + self._wrapping

    def best_delay_ps(self) -> float:
        """The middle of the delays that put most tags inside; 0 unless those are clearly better."""
        if not len(self.firsts):
            return 0.0
        inside, as_it_is = self.tags_inside(self.firsts), self.tags_inside(np.zeros(1))[0]
        if not is_clearly_more(inside.max(), as_it_is):
            return 0.0
        first = self.firsts[inside.argmax()]
        following = self._lasts[self._lasts > first]
        return float((first + following[0]) / 2 if len(following) else first)


def is_clearly_more(count: int, other: int) -> bool:
    """A likelihood-ratio test of two Poisson counts, at the chance `FALSE_ALARM`."""
    return bool(count > other and contrast(count, 1, other, 1) > price(1))
