"""The smallest and largest p_n that the data allow (after Fiurášek, arXiv:2503.17480).

The unknowns are p_n below a cutoff, and for each click number the chance that brighter pulses
produce it. They sum to one, and must reproduce every click frequency within its confidence band.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.special import betaincinv

from reconstruction.base.arrays import Floats, Integers
from reconstruction.fitting.known_response import KnownResponse


def exact_interval(events: Integers, trials: Integers | int, tail: float) -> tuple[Floats, Floats]:
    """The Clopper-Pearson interval, each end of which errs with a chance of at most `tail`."""
    misses = trials - events
    low = betaincinv(np.maximum(events, 1), misses + 1, tail) * (events > 0)
    high = 1 - betaincinv(np.maximum(misses, 1), events + 1, tail) * (misses > 0)
    return low, high


def _bright_limits(response: KnownResponse, cutoff: int) -> Floats:
    """For each click number, a bound on its chance from any `cutoff` or more photons."""
    matrix = np.column_stack([response.matrix[:, :-1], np.cumsum(response.matrix[:, -1])])
    from_here_on = np.maximum.accumulate(matrix[:, ::-1], axis=1)[:, ::-1]
    survivors = response.survivors(np.array([cutoff]))[:, 0]
    beyond = max(1 - survivors.sum(), 0)
    return from_here_on[:, : len(survivors)] @ survivors + matrix[:, -1] * beyond


def _constraints(
    clicks: Integers, response: KnownResponse, cutoff: int, confidence: float, slack: Floats
) -> tuple[Floats, Floats]:
    """Rows A and limits b of A·x ≤ b. The click numbers above those seen share one row."""
    rows = min(int(np.flatnonzero(clicks).max()) + 2, len(clicks))

    def merged(values: Floats) -> Floats:
        return np.add.reduceat(values, np.arange(rows))

    low, high = exact_interval(clicks[:rows], clicks.sum(), (1 - confidence) / (2 * len(clicks)))
    low, high = low - merged(slack), high + merged(slack)
    produced = np.column_stack([merged(response.to_photons(cutoff)), np.eye(rows)]) / high[:, None]
    limits = np.minimum(merged(_bright_limits(response, cutoff)), 1)
    bright = np.column_stack([np.zeros((rows, cutoff)), np.eye(rows) - limits[:, None]])
    return (
        np.vstack([produced, -produced[low > 0], bright[limits < 1]]),
        np.concatenate([np.ones(rows), -(low / high)[low > 0], 0 * limits[limits < 1]]),
    )


def photon_bounds(
    clicks: Integers, response: KnownResponse, size: int, confidence: float, slack: Floats
) -> tuple[Floats, Floats] | None:
    """Bounds on p_0 to p_(size−1) that hold together; None if no light explains the counts.

    `slack` widens each band. Each bound is taken from the program's dual solution, so the solver's
    tolerances can only loosen it.
    """
    rows, limits = _constraints(clicks, response, size + size // 2 + 5, confidence, slack)
    units = 1 / np.maximum(np.abs(rows).max(axis=0), 1)  # so that every unknown is of order one
    scaled, total = rows * units, units[None]
    found = np.zeros((2, size))
    can_vanish = np.zeros(size, bool)
    for side, sign in ((1, -1), (0, 1)):
        for n in range(size):
            if sign > 0 and can_vanish[n]:
                continue
            cost = sign * np.eye(1, len(units), n)[0]
            solution = linprog(cost, scaled, limits, total, [1], options={"presolve": False})
            if solution.status == 2 and not found.any():
                return None
            if solution.status:
                found[side, n] = side
                continue
            prices = np.maximum(-solution.ineqlin.marginals, 0) * units[n]
            found[side, n] = sign * (np.min(cost + prices @ rows) - prices @ limits)
            can_vanish |= solution.x[:size] <= 0
    return np.clip(found[0], 0, 1), np.clip(found[1], 0, 1)
