"""The mixture of given click distributions that is most likely to have produced the counts."""

import numpy as np
import scipy  # it loads scipy.optimize, which is slow, at the first use

from reconstruction.base.arrays import Floats

TINY = 1e-300


def divergence(frequencies: Floats, chances: Floats) -> float:
    """KL(c ‖ q) = Σ c ln(c/q) over the click numbers seen. The deviance is 2 · pulses · KL."""
    return float(frequencies @ np.log(frequencies / np.maximum(chances, TINY)))


def _smallest_mixture(columns: Floats) -> Floats | None:
    """The weights on the simplex that minimise |columns · weights|, by non-negative least squares."""
    system = np.vstack([columns, np.ones(columns.shape[1])])
    scale = np.linalg.norm(system, axis=0)
    try:
        weights = (
            scipy.optimize.nnls(system / scale, np.eye(len(system))[-1], maxiter=30 * len(scale))[0]
            / scale
        )
    except RuntimeError:
        return None
    return weights / weights.sum()


def first_guess(frequencies: Floats, columns: Floats) -> Floats:
    """The least-χ² mixture, with a trace of every column so that no chance is zero."""
    misses = (columns - frequencies[:, None]) / np.sqrt(frequencies)[:, None]
    unseen = np.maximum(1 - columns.sum(axis=0), 0) / np.sqrt(frequencies.min())
    weights = _smallest_mixture(np.vstack([misses, unseen]))
    weights = np.ones(columns.shape[1]) if weights is None else weights + 1e-20
    return weights / weights.sum()


def improved(frequencies: Floats, columns: Floats, weights: Floats) -> Floats:
    """One Newton step on the simplex, with a line search. The rows are the click numbers seen."""
    chances = np.maximum(columns @ weights, TINY)
    ratios = np.minimum(columns / chances[:, None], 1e100)
    proposal = _smallest_mixture(np.sqrt(frequencies)[:, None] * (ratios - 2))
    if proposal is not None:
        before = divergence(frequencies, chances)
        for share in 0.5 ** np.arange(25):
            tried = weights + share * (proposal - weights)
            if divergence(frequencies, columns @ tried) < before:
                return tried
    return weights


def shortfall(frequencies: Floats, chances: Floats, columns: Floats) -> Floats:
    """For each column, ln Σ c·column/q. No mixture lowers the divergence by more than the largest."""
    return np.log(np.maximum(frequencies / np.maximum(chances, TINY) @ columns, TINY))


def chance_of_deviance(deviance: float, cells: int) -> float:
    """A bound on P(a multinomial's deviance from its true chances is this large), for any pulses.

    It is exp(−t) (e t / f)^f with t = deviance/2 and f = cells − 1 (Agrawal, arXiv:1904.02291).
    """
    half, freedom = deviance / 2, cells - 1
    if half <= freedom:
        return 1.0
    return float(max(np.exp(freedom * (1 + np.log(half / freedom)) - half), TINY))
