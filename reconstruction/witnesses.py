"""Witnesses: numbers that are negative for nonclassical light, on a detector that is good enough.

Each is a smooth function of means over pulses, so its variance is that of its *influence*, the
first-order effect of one pulse, over M. This carries the whole multinomial covariance. All work on
many experiments at once, and on expected tallies as well as on counted ones.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from reconstruction.arrays import Floats, Integers
from reconstruction.bin_statistics import NO_PATTERNS
from reconstruction.counts import ClickCounts, Tallies
from reconstruction.errors import InputError, suggest
from reconstruction.estimate import Estimate, Undefined
from reconstruction.inversion import NO_PULSES, SATURATED, as_efficiency

MAX_MOMENT_ORDER = 8  # the matrix of moments is at most 9 × 9
WITNESSES = (
    "click_mandel_q",
    "click_binomial_q",
    "photon_mandel_q",
    "photon_binomial_q",
    "lossless_mandel_q",
    "poisson_binomial_q",
    "moment_matrix",
)
ValueAndVariance = tuple[Floats, Floats]  # NaN where undefined


def _total(x: Floats) -> Floats:
    return np.einsum("...k->...", x)[..., None]


def _mean(c: Floats, x: Any) -> Floats:
    return np.einsum("...k,...k->...", c, x)[..., None]


def _mandel(mean: Any, headroom: Any, bins: int) -> tuple[Any, Any]:
    """Q_M = Var / mean − 1. Returns the denominator and its slope in the mean."""
    return mean, 1


def _binomial(mean: Any, headroom: Any, bins: int) -> tuple[Any, Any]:
    """Q_B = N Var / (mean (N − mean)) − 1."""
    return mean * headroom / bins, (headroom - mean) / bins


@cache
def _photon_moments(bins: int) -> tuple[Floats, Floats]:
    """Mean and variance of the photon number that C⁺ assigns to k clicks.

    They follow from its generating function Π_{i<k} (Nz − i) / (N − i), and are stable for any N.
    """
    steps = bins / (bins - np.arange(bins))
    return np.append(0, np.cumsum(steps)), np.append(0, np.cumsum(steps * (1 - steps)))


def _q_parameter(
    tallies: Tallies, form: Callable[..., tuple[Any, Any]], *, photons: bool
) -> ValueAndVariance:
    bins, pulses = tallies.clicks.shape[-1] - 1, _total(tallies.clicks)
    c = tallies.clicks / pulses
    numbers, spreads = _photon_moments(bins) if photons else (np.arange(bins + 1.0), 0)
    # Deviations from the commonest number keep their digits near vacuum and near saturation.
    deviation = numbers - numbers[c.argmax(axis=-1, keepdims=True)]
    deviation -= _mean(c, deviation)
    square = deviation**2 + spreads
    variance = _mean(c, square)
    denominator, slope = form(_mean(c, numbers), _mean(c, bins - numbers), bins)
    ratio = variance / denominator
    influence = (square - variance - ratio * slope * deviation) / denominator
    return ratio[..., 0] - 1, (_mean(c, influence**2) / pulses)[..., 0]


def _poisson_binomial_q(tallies: Tallies) -> ValueAndVariance:
    """Q_PB = Var(k) / Σ_j q_j (1 − q_j) − 1 (Lee et al., arXiv:1606.04826)."""
    pulses = _total(tallies.clicks)
    if tallies.pairs is None or tallies.squares is None:
        return pulses[..., 0] * np.nan, pulses[..., 0] * np.nan
    c, joint = tallies.clicks / pulses, tallies.pairs / pulses[..., None]
    q, k = np.diagonal(joint, axis1=-2, axis2=-1), np.arange(c.shape[-1])
    mean = _mean(c, k)
    variance, independent = _mean(c, (k - mean) ** 2), _mean(q, 1 - q)
    ratio = variance / independent
    weights = ratio * (1 - 2 * q)  # the influence is ((k − mean)² − Σ_j weight_j k_j) / independent
    with_square = tallies.squares / pulses - 2 * mean * _total(joint)[..., 0]
    with_square += (mean**2 - variance) * q
    spread = _mean(c, ((k - mean) ** 2 - variance) ** 2) - 2 * _mean(weights, with_square)
    spread += _mean(np.einsum("...ij,...j->...i", joint, weights), weights) - _mean(weights, q) ** 2
    # Within 1e-9 of saturation, 1 − q_j has lost its digits.
    ratio = np.where(independent > 1e-9 * mean, ratio, np.nan)
    return ratio[..., 0] - 1, (np.maximum(spread, 0) / independent**2 / pulses)[..., 0]


@cache
def _moment_terms(bins: int) -> Floats:
    """[k, s, t] = binom(k, s+t) / binom(N, s+t), whose mean is the matrix [m_(s+t)]."""
    order = min(bins // 2, MAX_MOMENT_ORDER)
    r, index = np.arange(2 * order), np.arange(order + 1)
    factors = np.maximum(np.arange(bins + 1)[:, None] - r, 0) / (bins - r)
    moments = np.column_stack([np.ones(bins + 1), np.cumprod(factors, axis=1)])
    return moments[:, index[:, None] + index]


def _scramble(x: Any) -> Any:
    """The SplitMix64 mixing function (Steele, Lea and Flood, 2014)."""
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def _random_half(clicks: Integers) -> Integers:
    """Toss a coin for each pulse, with randomness that follows from the counts alone."""
    salt = _scramble(np.arange(1, clicks.shape[-1] + 1, dtype=np.uint64))
    seed = _scramble(clicks.astype(np.uint64) + salt).sum(axis=-1, keepdims=True)
    bits = _scramble(seed + salt)
    few = np.bitwise_count(bits >> (64 - np.minimum(clicks, 64)).astype(np.uint64))
    normal = ndtri(((bits >> 12) + 0.5) / 2**52)
    many = np.clip(np.rint((clicks + np.sqrt(clicks) * normal) / 2), 0, clicks)
    return np.where(clicks > 64, many, np.where(clicks > 0, few, 0)).astype(np.int64)


def laser_clicks(clicks: Floats) -> Floats:
    """The binomial click distribution with the same mean: laser light on an ideal device."""
    bins, k = clicks.shape[-1] - 1, np.arange(clicks.shape[-1])
    q = _mean(clicks, k) / (bins * _total(clicks))
    ways = gammaln(bins + 1) - gammaln(k + 1) - gammaln(bins - k + 1)
    return np.exp(ways + k * np.log(q) + (bins - k) * np.log1p(-q))


def _moment_matrix(tallies: Tallies, *, expected: bool) -> ValueAndVariance:
    """vᵀ[m_(s+t)]v along the lowest eigenvector v (Sperling et al., arXiv:1309.3058).

    An estimated eigenvalue is biased low, so one half of the pulses picks v and the other tests it.
    Rare click numbers weigh heavily along v, so the error allows for those not seen yet: as many as
    laser light would give, and one pulse with a click more than each number seen.
    """
    terms = _moment_terms(tallies.clicks.shape[-1] - 1)
    picking = tallies.clicks / 2 if expected else _random_half(tallies.clicks.astype(np.int64))
    testing = tallies.clicks - picking
    direction = np.linalg.eigh(np.tensordot(picking, terms, 1)).eigenvectors[..., 0]
    along = np.tensordot(direction[..., :, None] * direction[..., None, :], terms.T, 2)
    pulses = _total(testing)
    value = _mean(testing, along) / pulses
    weights = np.maximum(testing, pulses * laser_clicks(tallies.clicks))
    if not expected:
        weights += np.roll(tallies.clicks, 1, axis=-1) * (np.arange(len(terms)) > 0) > 0
    return value[..., 0], (_mean(weights, (along - value) ** 2) / pulses**2)[..., 0]


def evaluate_witnesses(
    tallies: Tallies,
    names: Iterable[str] = WITNESSES,
    *,
    efficiency: float | Estimate | None = None,
    expected: bool = False,
) -> dict[str, ValueAndVariance]:
    """Values and variances for a whole batch of experiments, NaN where they are undefined.

    With `expected`, the tallies are expectations; if they sum to one, variances are for one pulse.
    """
    eta = None if efficiency is None else as_efficiency(efficiency)
    counted = tallies._replace(clicks=np.asarray(tallies.clicks, np.float64))

    @cache
    def photon_mandel_q() -> ValueAndVariance:
        return _q_parameter(counted, _mandel, photons=True)

    def lossless_mandel_q() -> ValueAndVariance:
        """Loss scales Q_M by η, and so its removal scales value and error alike."""
        value, variance = photon_mandel_q()
        if eta is None:
            return value * np.nan, variance
        value = value / eta.value
        return value, (variance + value**2 * eta.covariance) / eta.value**2

    formulas: dict[str, Callable[[], ValueAndVariance]] = {
        "click_mandel_q": lambda: _q_parameter(counted, _mandel, photons=False),
        "click_binomial_q": lambda: _q_parameter(counted, _binomial, photons=False),
        "photon_mandel_q": photon_mandel_q,
        "photon_binomial_q": lambda: _q_parameter(counted, _binomial, photons=True),
        "lossless_mandel_q": lossless_mandel_q,
        "poisson_binomial_q": lambda: _poisson_binomial_q(counted),
        "moment_matrix": lambda: _moment_matrix(counted, expected=expected),
    }
    informative = counted.clicks[..., 1:].any(axis=-1) & counted.clicks[..., :-1].any(axis=-1)
    results = {}
    for name in names:
        if name not in formulas:
            raise InputError(f"there is no witness {name!r}; {suggest(name, formulas)}")
        with np.errstate(all="ignore"):
            value, variance = formulas[name]()
        blank = np.where(informative & np.isfinite(value) & np.isfinite(variance), 0, np.nan)
        results[name] = value + blank, variance + blank
    return results


def why_undefined(name: str, tallies: Tallies, *, has_efficiency: bool) -> str:
    if not tallies.clicks.any():
        return NO_PULSES
    if not tallies.clicks[1:].any():
        return "nothing clicked"
    if not tallies.clicks[:-1].any():
        return SATURATED
    if name == "lossless_mandel_q" and not has_efficiency:
        return "the efficiency is not known"
    if name == "poisson_binomial_q":
        return NO_PATTERNS if tallies.pairs is None else "each bin clicks always or never"
    return "too few pulses" if name == "moment_matrix" else "its denominator vanishes"


def witness_estimates(
    counts: ClickCounts, *, efficiency: float | Estimate | None = None
) -> dict[str, Estimate | Undefined]:
    """Every witness of one measurement, by name."""
    results = evaluate_witnesses(counts.tallies, efficiency=efficiency)
    return {
        name: Estimate(value, variance)
        if np.isfinite(value)
        else Undefined(why_undefined(name, counts.tallies, has_efficiency=efficiency is not None))
        for name, (value, variance) in results.items()
    }


def _q_of(distribution: Estimate | Undefined, form: Callable[..., Any]) -> Estimate | Undefined:
    if isinstance(distribution, Undefined):
        return distribution
    n = np.arange(len(distribution.value))
    mean = distribution.value @ n
    variance = distribution.value @ (n - mean) ** 2
    denominator, slope = form(mean, n[-1] - mean, n[-1])
    if denominator == 0:
        return Undefined("its denominator vanishes")
    gradient = ((n - mean) ** 2 - variance / denominator * slope * n) / denominator
    return Estimate(variance / denominator - 1, gradient @ distribution.covariance @ gradient)


def mandel_q(distribution: Estimate | Undefined) -> Estimate | Undefined:
    """Q_M = Var(n) / ⟨n⟩ − 1 of any distribution over 0, 1, 2, ..."""
    return _q_of(distribution, _mandel)


def binomial_q(distribution: Estimate | Undefined) -> Estimate | Undefined:
    """Q_B = N Var(k) / (⟨k⟩ (N − ⟨k⟩)) − 1 of any distribution over 0, ..., N."""
    return _q_of(distribution, _binomial)
