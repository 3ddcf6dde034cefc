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


def gain_variance(apparatus: Apparatus) -> float:
    """Of the detector with the largest contrast."""
    if not apparatus.sees_polarisation:
        return 0.0
    s, weights = _stokes_nodes(apparatus.source.polarisation_noise, 2)
    return float(weights @ s**2 * np.max(apparatus.bank.contrast**2))


def least_gain(apparatus: Apparatus) -> float:
    """Of any detector, at any polarisation that occurs."""
    widest = min(1, GAUSSIAN_REACH * apparatus.source.polarisation_noise)
    return max(1 - widest * float(np.abs(apparatus.bank.contrast).max()), 1e-12)


def mean_over_polarisation(
    apparatus: Apparatus, chances_at: Callable[[Floats], Floats], degree: int
) -> Floats | None:
    """The mean of `chances_at(gains)`, which in weak light are polynomials of this degree.

    Values of s are added until two rules agree; None if `MAX_NODES` are too few for that.
    """
    if not apparatus.sees_polarisation:
        return chances_at(np.ones(apparatus.detectors))
    count, coarser = degree // 2 + 2, None
    while count <= MAX_NODES:
        mean = np.zeros(())
        nodes = _stokes_nodes(apparatus.source.polarisation_noise, count)
        for s, weight in zip(*nodes, strict=True):
            mean = mean + weight * chances_at(1 + apparatus.bank.contrast * s)
        if coarser is not None and np.allclose(coarser, mean, rtol=1e-8, atol=1e-14):
            return mean
        count, coarser = count * 3 // 2, mean
    return None
