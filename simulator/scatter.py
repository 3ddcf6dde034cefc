"""How the times of photons and tags scatter: a Gaussian, plus up to two exponential delays."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

_NARROWEST_PS = 1e-9  # stands for no width at all


class Scatter(NamedTuple):
    """A centred Gaussian plus exponential delays of these means, in picoseconds.

    The fields may be arrays that broadcast with the times. Small chances keep their digits.
    """

    sigma: Any
    tail: Any = 0.0
    second_tail: Any = 0.0

    @property
    def has_tail(self) -> bool:
        return bool(np.count_nonzero(self.tail) or np.count_nonzero(self.second_tail))

    def earlier(self, time: Any) -> Any:
        """The chance to come before this time."""
        return np.maximum(ndtr(self._in_sigmas(time)) - self._carried_past(time), 0)

    def later(self, time: Any) -> Any:
        """The chance to come after this time."""
        return ndtr(-self._in_sigmas(time)) + self._carried_past(time)

    def outside(self, early: Any, late: Any) -> Any:
        """The chance to miss [early, late)."""
        return np.minimum(self.earlier(early) + self.later(late), 1)

    def density(self, time: Any) -> Any:
        """Per picosecond, for a Gaussian with at most the first tail."""
        if self.tail:
            return self._carried_by(self.tail, time) / self.tail
        sigma = max(self.sigma, _NARROWEST_PS)
        return np.exp(-((time / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))

    def landmarks(self) -> Any:
        """Breakpoints for quadrature, so close that the density is smooth between each two.

        They crowd at the start of a tail, where the first of many photons comes.
        """
        core = max(self.sigma, _NARROWEST_PS) * np.linspace(-9, 9, 25)
        lengths = np.append(2.0 ** np.arange(-16, 2), np.arange(4, 44, 4))
        return np.unique(np.append(core, self.tail * lengths))

    def _in_sigmas(self, time: Any) -> Any:
        return time / np.maximum(self.sigma, _NARROWEST_PS)

    def _carried_by(self, tail: Any, time: Any) -> Any:
        """exp(σ²/2τ² − t/τ)·Φ(t/σ − σ/τ), written so that nothing overflows."""
        x = self._in_sigmas(time)
        ratio = np.maximum(self.sigma, _NARROWEST_PS) / np.maximum(tail, 1e-30)
        rising = np.exp(-(x**2) / 2) * erfcx(np.abs(ratio - x) / math.sqrt(2)) / 2
        falling = np.exp(np.minimum(ratio * (ratio / 2 - x), 0)) - rising
        return np.where(x < ratio, rising, falling)

    def _carried_past(self, time: Any) -> Any:
        """The chance that the Gaussian comes before this time, and the tails carry it beyond."""
        if not self.has_tail:
            return 0.0
        total = self.tail + self.second_tail
        if not np.count_nonzero(self.tail * self.second_tail):
            return self._carried_by(total, time)
        # Equal tails would give 0/0. Parting them a little is good to 1e-10.
        apart = np.maximum(np.abs(self.tail - self.second_tail), 1e-5 * total + 1e-30)
        long, short = (total + apart) / 2, (total - apart) / 2
        return (long * self._carried_by(long, time) - short * self._carried_by(short, time)) / apart
