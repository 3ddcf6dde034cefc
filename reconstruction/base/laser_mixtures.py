"""The mixture of coherent states that comes closest to given frequencies, by column generation."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats
from reconstruction.base.mixtures import TINY, divergence, first_guess, improved, shortfall

_ROUNDING = 1e-13  # of the divergence
_ZOOM = np.linspace(-1, 1, 9)
_PEAKS = 12


class Lasers(NamedTuple):
    """The chances of each outcome under laser light: `at` any means, and as `columns` on a grid.

    The outcomes may then pass through any one of the `channels`, each a matrix with a row for each
    outcome that was seen.
    """

    amplitudes: Floats
    columns: Floats
    at: Callable[[Floats], Floats]
    channels: Floats | None = None

    @classmethod
    def of(cls, at: Callable[[Floats], Floats], highest: float, lowest: float = 0) -> "Lasers":
        """For a range of mean photon numbers. The grid is finer than any feature of the chances."""
        steps = np.arange(0.55, math.sqrt(highest) + 5, 0.06)
        amplitudes = np.concatenate([[0], np.geomspace(1e-6, 0.5, 100), steps])
        amplitudes = amplitudes[amplitudes >= math.sqrt(lowest) - 5]
        return cls(amplitudes, at(amplitudes**2), at)

    def _best(self, columns: Floats, seen: Booleans, c: Floats, q: Floats) -> Floats:
        """The rows seen of each column, after the channel that gives it the largest shortfall."""
        if self.channels is None:
            return columns[seen]
        best = (c / np.maximum(q, TINY) @ self.channels @ columns).argmax(axis=0)
        passed = np.empty((len(c), len(best)))
        for i in np.unique(best):
            passed[:, best == i] = self.channels[i] @ columns[:, best == i]
        return passed

    def peaks(self, seen: Booleans, c: Floats, q: Floats) -> tuple[Floats, float]:
        """The columns at which the shortfall peaks, and its true maximum between grid points."""
        gains = shortfall(c, q, self._best(self.columns, seen, c, q))
        padded = np.pad(gains, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:]))
        peaks = peaks[np.argsort(-gains[peaks])[:_PEAKS]]
        centres, widths = self.amplitudes[peaks], 1.2 * np.gradient(self.amplitudes)[peaks]
        for _ in range(11):
            tried = np.abs(centres[:, None] + widths[:, None] * _ZOOM)
            columns = self._best(self.at(tried.ravel() ** 2), seen, c, q)
            gains = shortfall(c, q, columns).reshape(tried.shape)
            best = gains.argmax(axis=1) + len(_ZOOM) * np.arange(len(tried))
            centres, widths = tried.ravel()[best], widths / 4
            if np.ptp(gains, axis=1).max() < max(1e-3 * gains.max(), _ROUNDING):
                break
        return columns[:, best], float(np.max(gains.max(axis=1) + np.ptp(gains, axis=1) / 32))


def least_divergences(
    frequencies: Floats, families: Sequence[Lasers], resolution: float
) -> Iterator[tuple[float, float]]:
    """Converging bounds on the least KL(frequencies ‖ mixture), over mixtures of all `families`.

    The lower one comes from the dual problem, and holds however far the search got. They end once
    they agree to `resolution` plus 0.1%.
    """
    seen = frequencies > 0
    c = frequencies[seen]
    columns = np.hstack([lasers.columns[seen] for lasers in families if lasers.channels is None])
    weights = first_guess(c, columns)
    lowest, grid_size = 0.0, len(weights)
    for _ in range(200):
        previous, weights = weights, improved(c, columns, weights)
        q = columns @ weights
        highest = divergence(c, q)
        yield lowest, highest
        new, gains = zip(*(lasers.peaks(seen, c, q) for lasers in families), strict=True)
        lowest = max(lowest, highest - max(gains) - _ROUNDING)
        yield lowest, highest
        if highest - lowest < resolution + 1e-3 * highest or (
            weights is previous and len(weights) > grid_size
        ):
            return
        kept = (weights > 0) | (np.arange(len(weights)) < grid_size)
        columns = np.hstack([columns[:, kept], *new])
        weights = np.pad(weights[kept], (0, columns.shape[1] - kept.sum()))
