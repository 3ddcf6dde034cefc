"""The smallest and largest p_n that the data allow (after Fiurášek, arXiv:2503.17480).

The unknowns are p_n below a cutoff, and for each click number the chance that brighter pulses
produce it. They sum to one, and must reproduce every click frequency within its confidence band.
"""

from typing import NamedTuple

import numpy as np
import scipy  # it loads scipy.optimize, which is slow, at the first use

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.quantiles import beta_quantile
from reconstruction.fitting.known_response import KnownResponse

# Methods, and factors on the rows. The solver drops entries under 1e-9, and narrow bands need them.
_ATTEMPTS = (("highs-ds", 1.0), ("highs-ds", 1e4), ("highs-ds", 1e7), ("highs-ipm", 1e4))
_INFEASIBLE = 2  # a status of linprog


class Bounds(NamedTuple):
    """They always hold, but for the photon numbers in `loose` the solver left them too wide."""

    low: Floats
    high: Floats
    loose: tuple[int, ...]


class _Least(NamedTuple):
    """What is known of a program's minimum."""

    proved: float  # it is no lower than this
    is_tight: bool  # and hardly higher
    at: Floats | None = None


def exact_interval(
    events: Floats | Integers, trials: Floats | Integers | float, tail: float
) -> tuple[Floats, Floats]:
    """The Clopper-Pearson interval, each end of which errs with a chance of at most `tail`."""
    misses = trials - events
    low = beta_quantile(np.maximum(events, 1), misses + 1, tail) * (events >= 1)
    high = np.where(misses >= 1, beta_quantile(events + 1, np.maximum(misses, 1), 1 - tail), 1)
    return low, high


def _bright_limits(response: KnownResponse, cutoff: int) -> Floats:
    """For each click number, a bound on its chance from any `cutoff` or more photons."""
    matrix = np.column_stack([response.matrix[:, :-1], np.cumsum(response.matrix[:, -1])])
    from_here_on = np.maximum.accumulate(matrix[:, ::-1], axis=1)[:, ::-1]
    survivors = response.survivors(np.array([cutoff]))[:, 0]
    beyond = max(1 - survivors.sum(), 0)
    return from_here_on[:, : len(survivors)] @ survivors + matrix[:, -1] * beyond


def _constraints(
    clicks: Floats, response: KnownResponse, cutoff: int, confidence: float, slack: Floats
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


def _least(cost: Floats, rows: Floats, limits: Floats, total: Floats) -> _Least | None:
    """min cost·x, for rows·x ≤ limits, total·x = 1 and 0 ≤ x ≤ 1; None if there is no such x.

    The bound is worked out from the solver's duals y ≥ 0 and μ, so that its tolerances can only
    loosen it: cost·x ≥ μ − y·limits + Σ_j min(0, cost + y·rows − μ·total)_j, whatever y and μ are.
    """
    best, statuses = _Least(float(np.minimum(cost, 0).sum()), False), set()
    options = {"presolve": False, "maxiter": 100 * len(cost)}
    for method, factor in _ATTEMPTS:
        program = cost, factor * rows, factor * limits, factor * total[None], [factor]
        solution = scipy.optimize.linprog(*program, method=method, options=options)
        statuses.add(solution.status)
        if solution.status:
            continue
        y = factor * np.maximum(-solution.ineqlin.marginals, 0)
        mu = factor * solution.eqlin.marginals[0]
        proved = mu - y @ limits + np.minimum(cost + y @ rows - mu * total, 0).sum()
        proved = max(proved, best.proved)
        best = _Least(proved, solution.fun - proved < 1e-5 + 1e-3 * abs(proved), solution.x)
        if best.is_tight:
            break
    return None if _INFEASIBLE in statuses and best.at is None else best


def photon_bounds(
    clicks: Floats, response: KnownResponse, size: int, confidence: float, slack: Floats
) -> Bounds | None:
    """Bounds on p_0 to p_(size−1) that hold together; None if no light explains the counts.

    `slack` widens each band.
    """
    rows, limits = _constraints(clicks, response, size + size // 2 + 5, confidence, slack)
    units = 1 / np.maximum(rows.max(axis=0), 1)  # the most that each unknown can be by itself
    scaled, found, loose = rows * units, np.zeros((2, size)), set()
    can_vanish, is_explained = np.zeros(size, bool), False
    for side, sign in ((1, -1), (0, 1)):
        for n in range(size):
            if sign > 0 and can_vanish[n]:
                continue
            least = _least(sign * np.eye(1, len(units), n)[0], scaled, limits, units)
            if least is None and not is_explained:
                return None
            least = least or _Least(min(sign, 0), False)
            found[side, n] = sign * least.proved * units[n]
            if not least.is_tight:
                loose.add(n)
            if least.at is not None:
                is_explained = True
                can_vanish |= least.at[:size] <= 0
    return Bounds(np.clip(found[0], 0, 1), np.clip(found[1], 0, 1), tuple(sorted(loose)))
