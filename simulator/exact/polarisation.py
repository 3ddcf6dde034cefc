"""The mean over the Stokes parameter s, which is drawn anew for each pulse.

At a given s each detector's efficiency is multiplied by a *gain* 1 + contrast·s, and the pulse is
like any other. Its chances are smooth in s, so a few well-chosen values of s give their mean.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr, roots_legendre

from reconstruction.base.arrays import Floats
from simulator.apparatus import Apparatus
from simulator.quantities import GAUSSIAN_REACH

MAX_NODES = 400


@lru_cache(maxsize=64)
def _stokes_nodes(sigma: float, count: int) -> tuple[Floats, Floats]:
    """Values of s and their weights: Gauss's rule for a Gaussian that is clipped to ±1.

    Means of polynomials below the degree 2·count are exact. The rule follows from the recurrence
    of the distribution's orthogonal polynomials, which are built on a fine grid.
    """
    widest = min(1, GAUSSIAN_REACH * sigma)
    x, chances = roots_legendre(count + 60)
    chances = chances * np.exp(-((x * widest / sigma) ** 2) / 2)
    clipped = ndtr(-widest / sigma)
    chances = np.append(chances / chances.sum() * (1 - 2 * clipped), [clipped, clipped])
    x = np.append(x, [-1, 1])
    polynomials, norms = np.sqrt(chances)[None], []
    for _ in range(count - 1):
        following = x * polynomials[-1]
        following -= polynomials @ following @ polynomials
        norms.append(np.linalg.norm(following))
        polynomials = np.vstack([polynomials, following / norms[-1]])
    nodes, vectors = eigh_tridiagonal(np.zeros(count), np.array(norms))
    return widest * nodes.clip(-1 + 1e-15, 1 - 1e-15), vectors[0] ** 2


class Polarisation:
    """What polarisation noise does to an apparatus. Without noise or contrast, all gains are 1."""

    def __init__(self, apparatus: Apparatus) -> None:
        self._sigma, self._contrast = apparatus.source.polarisation_noise, apparatus.bank.contrast
        self.matters = bool(self._sigma and self._contrast.any())
        widest = min(1, GAUSSIAN_REACH * self._sigma)
        self.least_gain = 1 - widest * float(np.abs(self._contrast).max())
        swing = widest * abs(float(self._contrast @ apparatus.weights.sum(axis=1)))
        # The chance that a live detector absorbs a photon, at the s that makes it largest.
        self.best_efficiency = float(apparatus.weights.sum()) + swing

    @property
    def gain_variance(self) -> float:
        """Of the detector with the largest contrast."""
        if not self.matters:
            return 0.0
        s, weights = _stokes_nodes(self._sigma, 2)
        return float(weights @ s**2 * np.max(self._contrast**2))

    def mean(self, chances_at: Callable[[Floats], Floats], degree: int) -> Floats | None:
        """The mean of `chances_at(gains)`, which in weak light are polynomials of this degree.

        Values of s are added until two rules agree; None if `MAX_NODES` are too few for that.
        """
        if not self.matters:
            return chances_at(np.ones(len(self._contrast)))
        count, coarser = degree // 2 + 2, None
        while count <= MAX_NODES:
            mean = np.zeros(())
            for s, weight in zip(*_stokes_nodes(self._sigma, count), strict=True):
                mean = mean + weight * chances_at(1 + self._contrast * s)
            if coarser is not None and np.allclose(coarser, mean, rtol=1e-8, atol=1e-14):
                return mean
            count, coarser = count * 3 // 2, mean
        return None
