"""Minimise KL(c ‖ Tp) + λ·KL(p ‖ r) for ever smaller λ, by Newton's method on the dual.

At the minimum p ∝ r·exp(Tᵀu) with 1 + λu = c / Tp, so the unknowns are just the N+1 numbers u.
Click numbers that were not seen have u = −1/λ. `c` and the rows of T are for those that were.
"""

import math

import numpy as np
from scipy.special import chdtri

from reconstruction.base.arrays import Floats
from reconstruction.base.mixtures import TINY, divergence
from reconstruction.fitting.reference import normalised

_NEWTON_STEPS = 200
_HALVINGS = 200


def _log_mean_exp(log_p: Floats, x: Floats) -> float:
    """ln⟨exp x⟩ for x of mean zero, without cancellation where x is small."""
    if (rough := normalised(log_p + x)[1]) > 1:
        return rough
    p, small = np.exp(log_p), np.minimum(x, 1)
    terms = np.where(x > 1, np.exp(log_p + x) - p * (1 + x), p * (np.expm1(small) - small))
    return math.log1p(terms.sum())


def _tilted(
    c: Floats, matrix: Floats, log_start: Floats, strength: float, u: Floats, pulses: int
) -> tuple[Floats, Floats, bool]:
    """The minimum p for one λ, its u, and whether the search settled.

    u grows as 1/λ where no light fits exactly. So ln p and the dual are followed by their changes,
    whose rounding does not grow with it.
    """
    log_p = log_start + u @ matrix
    for _ in range(_NEWTON_STEPS):
        p, log_sum = normalised(log_p := log_p - log_p.max())
        log_p, q, ratios = log_p - log_sum, matrix @ p, 1 + strength * u
        centred = matrix - q[:, None]
        hessian = (centred * p) @ centred.T + np.diag(strength * c / ratios**2)
        scale, pull = np.sqrt(hessian.diagonal()), c / ratios - q
        scaled = hessian / np.outer(scale, scale) + 1e-14 * np.eye(len(c))
        step = np.linalg.solve(scaled, pull / scale) / scale
        if pull @ step < 1e-3 / pulses:
            return p, u, True
        step *= min(1, 0.9 / max(np.max(-strength * step / ratios), TINY))
        for _ in range(_HALVINGS):
            tilt, growth = step @ centred, strength * step / ratios
            curvature = _log_mean_exp(log_p, tilt) + c @ (growth - np.log1p(growth)) / strength
            if curvature < (1 - 1e-4) * (pull @ step):
                break
            step /= 2
        log_p, u = log_p + tilt, u + step
    return p, u, False


def _least_divergence(c: Floats, matrix: Floats, unseen: Floats, excess: Floats) -> float:
    """A lower bound on KL(c ‖ Tp) for all p: Σ c ln w − ln max(Tᵀw), for any w = 1 + `excess` > 0.

    With the dual's own w = 1 + λu it closes in as λ falls. With w = c / Tp it would not, since it
    would then follow the error of the search to first order.
    """
    return float(c @ np.log1p(excess)) - math.log1p(np.max(excess @ matrix - unseen))


def regularised(
    c: Floats, matrix: Floats, log_r: Floats, pulses: int
) -> tuple[Floats, float, bool]:
    """The distribution, its λ, and whether the least deviance is proved to have been reached."""
    p, u, converged = normalised(log_r)[0], np.zeros(len(c)), False
    path = [(2 * pulses * divergence(c, matrix @ p), p, math.inf)]
    chance = chdtri(max(len(c) - 1, 1), 0.01)
    if path[0][0] <= chance:
        return p, math.inf, True
    unseen = 1 - matrix.sum(axis=0)
    unseen[unseen < 1e-14] = 0  # rounding
    least, floor = path[0][0], 0.0
    for strength in 3.0 ** -np.arange(38):
        p, u, has_settled = _tilted(c, matrix, log_r - unseen / strength, strength, u, pulses)
        if not has_settled:
            break
        deviance = 2 * pulses * divergence(c, matrix @ p)
        path.append((deviance, p, float(strength)))
        least = min(least, deviance)
        floor = max(floor, 2 * pulses * _least_divergence(c, matrix, unseen, strength * u))
        if converged := bool(least - floor < 0.5 + 1e-3 * least):
            break
    # Keep the reference if it fits within chance, or else the largest λ within 2 of the least.
    least *= 1 + 1e-3
    _, p, strength = next(s for s in path if s[0] <= least + (chance if s is path[0] else 2))
    return p, strength, converged
