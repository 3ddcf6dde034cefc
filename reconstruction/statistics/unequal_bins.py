"""The pseudo-inverse for bins of any shares, which are measured from the counts themselves."""

import numpy as np
from scipy.special import comb, exprel

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import (
    MEANINGLESS_ERROR,
    NOISE_AMPLIFIED,
    click_distribution,
    pseudo_invert,
)
from reconstruction.statistics.significance import chances_differ

_MOST_CLICKS = 64  # in one pulse; the inverse of a larger matrix has no correct digit
_ROUNDS = 3  # of fitting the shares to the photons' bunching, which gains about a digit each


def has_unequal_shares(counts: ClickCounts) -> bool:
    return counts.pairs is not None and chances_differ(
        counts.pairs.diagonal()[:, None], np.full(counts.bins, float(counts.pulses))
    )


def _click_matrix(shares: Floats, size: int) -> Floats:
    """C[k, n]: the chance that n photons light k bins, for k and n below `size`.

    Bin by bin, the new bin takes m of the n photons, and those before it the rest.
    """
    n = np.arange(size)
    ways, taken = comb(n, n[:, None]), np.maximum(n - n[:, None], 0)  # [rest, n]
    matrix = np.zeros((size, size))
    matrix[0, 0] = 1
    for share in shares:
        matrix[1:] += matrix[:-1] @ np.triu(ways * share**taken, 1)
    return matrix


def _bunching(p: Floats) -> float:
    n = np.arange(len(p))
    return float(np.clip(p @ (n * (n - 1)) / (p @ n) ** 2 - 1, -1, 1))


def photons_by_shares(counts: ClickCounts) -> Estimate | Undefined:
    """p′ = C⁻¹c, for up to as many photons as there are bins that ever clicked.

    A bin of share w stays silent with the chance (1 + b·w·⟨n⟩)^(−1/b), where b = g2 − 1. That is
    exact for Fock, laser and thermal light, and gives the shares. Where they do not differ, or
    are not known, this is the pseudo-inverse for equal bins.
    """
    from scipy.linalg import solve_triangular

    if not has_unequal_shares(counts):
        return pseudo_invert(counts)
    assert counts.pairs is not None
    q = counts.pairs.diagonal() / counts.pulses
    if q.max() == 1:
        return Undefined("a bin clicked in every pulse, so its share is not known")
    exposure, clicks = -np.log1p(-q[q > 0]), click_distribution(counts)
    assert isinstance(clicks, Estimate)
    most = int(np.flatnonzero(counts.clicks)[-1])
    if most > _MOST_CLICKS:
        return Undefined(NOISE_AMPLIFIED)
    size, bunching = min(most + 1, len(exposure)) + 1, 0.0
    for _ in range(_ROUNDS):
        absorbed = exposure * exprel(bunching * exposure)
        matrix = _click_matrix(absorbed / absorbed.sum(), size)
        if not matrix[-1, -1] > 0:
            return Undefined(NOISE_AMPLIFIED)
        inverse = solve_triangular(matrix, np.eye(size))
        bunching = _bunching(p := inverse @ clicks.value[:size])
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = inverse @ clicks.covariance[:size, :size] @ inverse.T
        if size > most + 1:  # rare click numbers weigh heavily, so allow for one not seen yet
            covariance += np.outer(unseen := (inverse[:, -1] - p) / counts.pulses, unseen)
    if not np.abs(covariance.diagonal()).max() <= MEANINGLESS_ERROR**2:
        return Undefined(NOISE_AMPLIFIED)
    missing = len(exposure) + 1 - size
    return Estimate(np.pad(p, (0, missing)), np.pad(covariance, (0, missing)))
