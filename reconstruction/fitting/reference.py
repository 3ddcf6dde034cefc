"""The fit's reference: a Conway-Maxwell-Poisson distribution, r_n ∝ θⁿ / (n!)^ν.

The family runs from thermal light (ν = 0) through laser light (1) to Fock states (∞). Its members
up to ν = 1 are classical. Loss makes all members look alike, so weak data would pick a Fock state
as readily as laser light. So a nonclassical member is chosen only by a likelihood-ratio test.
"""

import math

import numpy as np
import scipy  # it loads scipy.optimize, which is slow, at the first use
from scipy.special import chdtri, gammaln

from reconstruction.base.arrays import Floats
from reconstruction.base.mixtures import TINY, divergence

_LASER, _SHARPEST = 1.0, 300.0  # ν
_REJECTS_CLASSICAL = 9.0  # a gain in deviance: 3σ, which laser light reaches in 0.135% of runs
_REJECTS_FOCK = float(chdtri(2, 1e-3))  # a Fock state has two free parameters fewer


def normalised(logs: Floats) -> tuple[Floats, float]:
    """The distribution with these logarithms, up to a constant; and that constant."""
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), float(logs.max() + math.log(weights.sum()))


def _best_member(c: Floats, matrix: Floats, mean: float, sharpest: float) -> tuple[Floats, float]:
    """The most likely member with ν up to `sharpest`, and its ν."""
    n = np.arange(matrix.shape[1])
    bend = gammaln(n + 1) - n * math.log(mean + 0.5)

    def member(parameters: Floats) -> Floats:
        return normalised(parameters[0] * n / math.sqrt(mean + 1) - parameters[1] * bend)[0]

    def residuals(parameters: Floats) -> Floats:
        """Their squares add up to the divergence."""
        q = matrix @ member(parameters)
        logs = np.log(np.maximum(q, TINY) / c)
        seen = np.sign(logs) * np.sqrt(c * np.maximum(np.expm1(logs) - logs, 0))
        return 1e3 * np.append(seen, math.sqrt(max(1 - q.sum(), 0)))

    start = [math.log(mean / (mean + 0.5)) * math.sqrt(mean + 1), _LASER]
    limits = [-np.inf, 0], [np.inf, sharpest]
    best = scipy.optimize.least_squares(
        residuals, start, bounds=limits, x_scale="jac", gtol=1e-12, max_nfev=60
    ).x
    return member(best), float(best[1])


def _chosen_member(c: Floats, matrix: Floats, mean: float, pulses: int) -> Floats:
    """Classical light unless the data reject it; then a Fock state, if that fits as well as any."""
    best, sharpness = _best_member(c, matrix, mean, _SHARPEST)
    if sharpness <= _LASER:
        return best
    classical, _ = _best_member(c, matrix, mean, _LASER)
    fock = 1.0 * (np.arange(len(best)) == best.argmax())  # the search only approaches ν = ∞
    of_best, of_classical, of_fock = (
        2 * pulses * divergence(c, matrix @ p) for p in (best, classical, fock)
    )
    if of_fock < min(of_classical - _REJECTS_CLASSICAL, of_best + _REJECTS_FOCK):
        return fock
    return best if of_best < of_classical - _REJECTS_CLASSICAL else classical


def log_reference(c: Floats, matrix: Floats, mean: float, pulses: int) -> Floats:
    """ln r, with a faint broad floor so that the data can still move weight anywhere.

    `c` and the rows of `matrix` are for the click numbers seen. `mean` is a first guess.
    """
    broad = normalised(-np.arange(matrix.shape[1]) / (2 * mean + 1))[0]
    floor = min(1e-10, 1e-3 / pulses) * broad + TINY
    return np.log(_chosen_member(c, matrix, mean, pulses) + floor)
