"""From clicks to photons: the matrices C, C⁺ and H(η) of arXiv:2403.11673, and their use."""

import math

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.base.errors import InputError, check_efficiency, whole_number
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.scatter import Scatter
from reconstruction.statistics.significance import CLEAR_SIGMAS

NOISY_ERROR, MEANINGLESS_ERROR = 0.1, 100  # on a probability
_LARGEST_ENTRY = 1e140  # its square still fits in a float

NO_PULSES = "there are no pulses"
NO_EFFICIENCY = "the efficiency is not known"
SATURATED = "every bin clicked in every pulse, so the light may be arbitrarily bright; attenuate it"
NOISE_AMPLIFIED = (
    f"the inversion amplifies the counting noise to more than {MEANINGLESS_ERROR} on a "
    "probability; use weaker light or more pulses"
)


def is_noisy(distribution: Estimate) -> bool:
    return bool(distribution.error.max() > NOISY_ERROR)


def negative_entry(distribution: Estimate) -> int | None:
    """The photon number whose chance is most clearly below zero, if any is."""
    excess = distribution.value + CLEAR_SIGMAS * distribution.error
    return int(excess.argmin()) if excess.min() < -1e-12 else None


def are_unequal(weights: Floats) -> bool:
    """Whether two photons meet in one bin over 1% more often than they would on equal bins."""
    return bool(weights.size * np.sum(weights**2) > 1.01 * weights.sum() ** 2)


@explains_arguments
def click_matrix(bins: int, max_photons: int) -> Floats:
    """C[k, n] = binom(N, k) k! S(n, k) / Nⁿ: n photons on N equal bins give k clicks.

    Shape (N+1, max_photons+1). Built photon by photon, from non-negative terms alone.

    Args:
        bins: The number of bins, N.
        max_photons: The largest photon number, n.

    Example:
        >>> click_matrix(2, 2)[:, 2].tolist()  # two photons share a bin half of the time
        [0.0, 0.5, 0.5]
    """
    occupied = np.arange(whole_number(bins, "bins", low=1) + 1) / bins
    matrix = np.zeros((len(occupied), whole_number(max_photons, "max_photons") + 1))
    matrix[0, 0] = 1
    for n in range(1, matrix.shape[1]):
        matrix[:, n] = matrix[:, n - 1] * occupied
        matrix[1:, n] += matrix[:-1, n - 1] * (1 - occupied[:-1])
    return matrix


@explains_arguments
def pseudo_inverse(bins: int, max_clicks: int | None = None) -> Floats:
    """C⁺[m, k] = N^m s(k, m) / (k! binom(N, k)), the inverse of C's block n ≤ N.

    s are the signed Stirling numbers of the first kind; the paper prints this matrix transposed.
    Column k holds the coefficients of Π_{i<k} (Nz − i) / (N − i). They alternate in sign, so the
    recursion cancels nothing. `max_clicks` keeps only the leading block.

    Args:
        bins: The number of bins, N.
        max_clicks: The largest click number, k. None means N.

    Returns:
        A square matrix of size max_clicks + 1.
    """
    bins = whole_number(bins, "bins", low=1)
    size = bins + 1 if max_clicks is None else whole_number(max_clicks, "max_clicks", high=bins) + 1
    matrix = np.zeros((size, size))
    matrix[0, 0] = 1
    for i in range(size - 1):
        matrix[:, i + 1] = matrix[:, i] * (-i / (bins - i))
        matrix[1:, i + 1] += matrix[:-1, i] * (bins / (bins - i))
        if np.abs(matrix[:, i + 1]).max() > _LARGEST_ENTRY:
            raise InputError(
                f"the pseudo-inverse for {i + 1} or more clicks on {bins} bins has entries past "
                f"the limit of {_LARGEST_ENTRY:g}"
            )
    return matrix


@explains_arguments
def loss_matrix(size: int, efficiency: float) -> Floats:
    """H[n, m] = binom(m, n) ηⁿ (1 − η)^(m−n). H(a)·H(b) = H(ab), so η > 1 undoes a loss.

    Args:
        size: The number of rows and columns, for 0 to size − 1 photons.
        efficiency: η, the chance that a photon survives.

    Example:
        >>> loss_matrix(3, 0.5)[:, 2].tolist()
        [0.25, 0.5, 0.25]
    """
    if not 0 <= efficiency < math.inf:
        raise InputError(f"efficiency must be finite and not negative, got {efficiency}")
    matrix = np.zeros((whole_number(size, "size", low=1),) * 2)
    matrix[0, 0] = 1
    for m in range(1, len(matrix)):
        matrix[:, m] = matrix[:, m - 1] * (1 - efficiency)
        matrix[1:, m] += matrix[:-1, m - 1] * efficiency
    return matrix


def _excess(counts: ClickCounts) -> Floats:
    """E, where E·Eᵀ is what unsteady light adds to the covariance of the click distribution."""
    scatter = Scatter.of(counts)
    return scatter.excess_of_clicks() if scatter else np.zeros((counts.bins + 1, 0))


@explains_arguments
def click_distribution(counts: ClickCounts) -> Estimate | Undefined:
    """The frequencies c_k, with the multinomial covariance (diag c − c cᵀ) / M for steady light.

    Args:
        counts: The `ClickCounts` of one measurement.

    Returns:
        An `Estimate` of length N + 1, from zero clicks up. It is `Undefined`, with a reason, if the
        counts cannot give it.

    Example:
        >>> click_distribution(ClickCounts.from_histogram([50, 40, 10])).value.tolist()
        [0.5, 0.4, 0.1]
    """
    if not counts.pulses:
        return Undefined(NO_PULSES)
    c, excess = counts.clicks / counts.pulses, _excess(counts)
    return Estimate(c, (np.diag(c) - np.outer(c, c)) / counts.pulses + excess @ excess.T)


def _exact_pseudo_inverse(clicks: list[int], bins: int) -> list[float]:
    """C⁺c by Horner's rule in integers: its terms cancel to far below a float's precision."""
    coefficients, denominator = [clicks[-1]], 1
    for i in reversed(range(len(clicks) - 1)):
        denominator *= bins - i
        pairs = zip([0, *coefficients], [*coefficients, 0], strict=True)
        coefficients = [bins * lower - i * same for lower, same in pairs]
        coefficients[0] += clicks[i] * denominator
    denominator *= sum(clicks)
    return [coefficient / denominator for coefficient in coefficients]


def _unless_meaningless(value: Floats, covariance: Floats, size: int) -> Estimate | Undefined:
    """Pad with the zeros that lie beyond the largest click number."""
    largest = math.sqrt(np.abs(covariance.diagonal()).max())
    if not largest <= MEANINGLESS_ERROR:
        return Undefined(NOISE_AMPLIFIED)
    missing = size - len(value)
    return Estimate(np.pad(value, (0, missing)), np.pad(covariance, (0, missing)))


@explains_arguments
def pseudo_invert(counts: ClickCounts) -> Estimate | Undefined:
    """The photon distribution p′ = C⁺c for 0 to N photons, with the loss still in it.

    It is exact for equal bins and at most N photons. Negative entries are kept.

    Args:
        counts: The `ClickCounts` of one measurement.

    Returns:
        An `Estimate` of length N + 1. It is `Undefined`, with a reason, if the counts cannot give
        it.

    Example:
        >>> pseudo_invert(ClickCounts.from_histogram([0, 500, 500])).value.tolist()
        [0.0, 0.0, 1.0]
    """
    if not counts.pulses:
        return Undefined(NO_PULSES)
    if counts.clicks[-1] == counts.pulses:
        return Undefined(SATURATED)
    clicks = np.trim_zeros(counts.clicks, "b")
    try:
        matrix = pseudo_inverse(counts.bins, len(clicks) - 1)
    except InputError as error:
        return Undefined(str(error))
    value = np.array(_exact_pseudo_inverse(clicks.tolist(), counts.bins))
    deviations = (matrix - value[:, None]) * (np.sqrt(clicks) / counts.pulses)
    deviations = np.hstack([deviations, matrix @ _excess(counts)[: len(clicks)]])
    return _unless_meaningless(value, deviations @ deviations.T, counts.bins + 1)


def as_efficiency(efficiency: float | Estimate) -> Estimate:
    known = efficiency if isinstance(efficiency, Estimate) else Estimate(efficiency, 0)
    check_efficiency(known.value)
    if not 0 <= known.covariance <= 1:
        raise InputError(f"the efficiency's error must lie in [0, 1], got {known.error:g}")
    return known


def loss_slope(p: Floats, efficiency: float) -> Floats:
    """Along the first axis, dp_n/dη = ((n+1) p_(n+1) − n p_n) / η."""
    return np.diff((np.arange(len(p)) * p.T).T, axis=0, append=0) / efficiency


@explains_arguments
def remove_loss(
    lossy: Estimate | Undefined, *, efficiency: float | Estimate, target: float = 1.0
) -> Estimate | Undefined:
    """Undo binomial loss up to a target efficiency: p(target) = H(target/η) p(η).

    Noise in entry n grows roughly as η⁻ⁿ, and entries may come out negative. The error of η
    enters through dp_n/dη = ((n+1) p_(n+1) − n p_n) / η.

    Args:
        lossy: An `Estimate` of the photon distribution after the loss.
        efficiency: η, the chance that a photon survived, with or without an error.
        target: The efficiency to go back to. 1 removes all loss.

    Returns:
        An `Estimate` of the same length.

    Example:
        >>> lossy = pseudo_invert(ClickCounts.from_histogram([500, 500, 0]))
        >>> remove_loss(lossy, efficiency=0.5).value.round(9).tolist()
        [0.0, 1.0, 0.0]
    """
    eta = as_efficiency(efficiency)
    check_efficiency(target)
    if isinstance(lossy, Undefined):
        return lossy
    size = int(np.flatnonzero((lossy.value != 0) | (lossy.error > 0)).max(initial=0)) + 1
    used = Estimate(lossy.value[:size], lossy.covariance[:size, :size])
    with np.errstate(over="ignore", invalid="ignore"):
        lossless = used.mapped_by(loss_matrix(size, target / eta.value))
        slope = loss_slope(lossless.value, eta.value)
        covariance = lossless.covariance + np.outer(slope, slope) * eta.covariance
    return _unless_meaningless(lossless.value, covariance, len(lossy.value))
