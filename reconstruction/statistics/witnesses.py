"""Witnesses: numbers that are negative for nonclassical light, on a detector that is good enough.

Each is a smooth function of means over pulses, so its variance is that of its *influence*, the
first-order effect of one pulse, over M. This carries the whole multinomial covariance. All work on
many experiments at once, and on expected tallies as well as on counted ones.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats, row_means, row_sums
from reconstruction.base.errors import InputError, check_kind, suggest
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.statistics.bin_statistics import NO_PATTERNS
from reconstruction.statistics.inversion import NO_EFFICIENCY, NO_PULSES, SATURATED, as_efficiency
from reconstruction.statistics.moments import moment_matrix
from reconstruction.statistics.scatter import Scatter, ValueAndVariance, widened

ROUNDING = 1e-14  # a value that lies less than this below its classical floor may be on it


def is_below(excess: Any, error: Any, sigmas: float) -> Any:
    """Whether a value's excess over its floor is negative beyond both chance and rounding."""
    return excess < -np.maximum(sigmas * error, ROUNDING)


def _mandel(mean: Any, headroom: Any, bins: int) -> tuple[Any, Any]:
    """Q_M = Var / mean − 1. Returns the denominator and its slope in the mean."""
    return mean, 1


def _binomial(mean: Any, headroom: Any, bins: int) -> tuple[Any, Any]:
    """Q_B = N Var / (mean (N − mean)) − 1."""
    return mean * headroom / bins, (headroom - mean) / bins


@cache
def photon_moments(bins: int) -> tuple[Floats, Floats]:
    """Mean and variance of the photon number that C⁺ assigns to k clicks.

    They follow from its generating function Π_{i<k} (Nz − i) / (N − i), and are stable for any N.
    """
    steps = bins / (bins - np.arange(bins))
    return np.append(0, np.cumsum(steps)), np.append(0, np.cumsum(steps * (1 - steps)))


def _q_parameter(
    tallies: Tallies, form: Callable[..., tuple[Any, Any]], *, photons: bool
) -> ValueAndVariance:
    bins, pulses = tallies.clicks.shape[-1] - 1, row_sums(tallies.clicks)
    c = tallies.clicks / pulses
    numbers, spreads = photon_moments(bins) if photons else (np.arange(bins + 1.0), 0)
    # Deviations from the commonest number keep their digits near vacuum and near saturation.
    deviation = numbers - numbers[c.argmax(axis=-1, keepdims=True)]
    deviation -= row_means(c, deviation)
    square = deviation**2 + spreads
    variance = row_means(c, square)
    denominator, slope = form(row_means(c, numbers), row_means(c, bins - numbers), bins)
    ratio = variance / denominator
    influence = (square - variance - ratio * slope * deviation) / denominator
    return ratio[..., 0] - 1, (row_means(c, influence**2) / pulses)[..., 0]


def _poisson_binomial_q(tallies: Tallies) -> ValueAndVariance:
    """Q_PB = Var(k) / Σ_j q_j (1 − q_j) − 1 (Lee et al., arXiv:1606.04826)."""
    pulses = row_sums(tallies.clicks)
    if tallies.pairs is None or tallies.squares is None:
        return pulses[..., 0] * np.nan, pulses[..., 0] * np.nan
    c, joint = tallies.clicks / pulses, tallies.pairs / pulses[..., None]
    q, k = np.diagonal(joint, axis1=-2, axis2=-1), np.arange(c.shape[-1])
    mean = row_means(c, k)
    dark = (pulses - np.diagonal(tallies.pairs, axis1=-2, axis2=-1)) / pulses  # 1 − q, all digits
    variance, independent = row_means(c, (k - mean) ** 2), row_means(q, dark)
    ratio = variance / independent
    # The influence is ((k − mean)² − Σ_j weight_j k_j) / independent.
    weights = ratio * (1 - 2 * q)
    with_square = tallies.squares / pulses - 2 * mean * row_sums(joint)[..., 0]
    with_square += (mean**2 - variance) * q
    spread = row_means(c, ((k - mean) ** 2 - variance) ** 2) - 2 * row_means(weights, with_square)
    spread += (
        row_means(np.einsum("...ij,...j->...i", joint, weights), weights)
        - row_means(weights, q) ** 2
    )
    # Within 1e-9 of saturation, an expected 1 − q_j has lost its digits.
    ratio = np.where(independent > 1e-9 * mean, ratio, np.nan)
    return ratio[..., 0] - 1, (np.maximum(spread, 0) / independent**2 / pulses)[..., 0]


class _Batch(NamedTuple):
    """The arguments of `evaluate_witnesses`."""

    tallies: Tallies
    efficiency: Estimate | None
    expected: bool
    scatters: Sequence[Scatter | None]

    def q(self, form: Callable[..., tuple[Any, Any]], *, photons: bool) -> ValueAndVariance:
        formula = partial(_q_parameter, form=form, photons=photons)
        return widened(formula(self.tallies), formula, self.scatters)

    def lossless_mandel_q(self) -> ValueAndVariance:
        """Loss scales Q_M by η, and so its removal scales value and error alike."""
        (value, variance), eta = self.q(_mandel, photons=True), self.efficiency
        if eta is None:
            return value * np.nan, variance
        value = value / eta.value
        return value, (variance + value**2 * eta.covariance) / eta.value**2

    def poisson_binomial_q(self) -> ValueAndVariance:
        return widened(
            _poisson_binomial_q(self.tallies), _poisson_binomial_q, self.scatters, with_pairs=True
        )

    def moment_matrix(self) -> ValueAndVariance:
        found = moment_matrix(self.tallies, expected=self.expected)
        formula = partial(moment_matrix, expected=True)
        return widened(found, formula, self.scatters, hidden=0.5)  # from picking half of the pulses


class Witness(NamedTuple):
    label: str
    formula: Callable[[_Batch], ValueAndVariance]


# Analyses, reports and sweeps all read this table.
WITNESS_TABLE = {
    "click_mandel_q": Witness("Mandel Q of clicks", lambda b: b.q(_mandel, photons=False)),
    "click_binomial_q": Witness("Binomial Q of clicks", lambda b: b.q(_binomial, photons=False)),
    "photon_mandel_q": Witness("Mandel Q of photons", lambda b: b.q(_mandel, photons=True)),
    "photon_binomial_q": Witness("Binomial Q of photons", lambda b: b.q(_binomial, photons=True)),
    "lossless_mandel_q": Witness("Mandel Q, loss removed", _Batch.lossless_mandel_q),
    "poisson_binomial_q": Witness("Poisson-binomial Q", _Batch.poisson_binomial_q),
    "moment_matrix": Witness("Matrix of moments", _Batch.moment_matrix),
}
WITNESSES = tuple(WITNESS_TABLE)


@explains_arguments
def evaluate_witnesses(
    tallies: Tallies,
    names: Iterable[str] = WITNESSES,
    *,
    efficiency: float | Estimate | None = None,
    expected: bool = False,
    scatters: Sequence[Scatter | None] = (),
) -> dict[str, ValueAndVariance]:
    """Values and variances for a whole batch of experiments, NaN where they are undefined.

    Args:
        tallies: `Tallies`, whose leading axes run over the experiments.
        names: Some of `WITNESSES`.
        efficiency: The chance, from 0 to 1, that a photon at the input is detected, with or without
            an error.
        expected: Whether the tallies are expectations. If they sum to one, the variances are for
            one pulse.
        scatters: `Scatter.of(counts)` for each experiment. Without them, the light counts as steady.

    Returns:
        For each name, an array of values and one of variances.
    """
    counted = tallies._replace(clicks=np.asarray(tallies.clicks, np.float64))
    batch = _Batch(
        counted, None if efficiency is None else as_efficiency(efficiency), expected, scatters
    )
    informative = counted.clicks[..., 1:].any(axis=-1) & counted.clicks[..., :-1].any(axis=-1)
    results = {}
    for name in names:
        if name not in WITNESS_TABLE:
            raise InputError(f"there is no witness {name!r}; {suggest(name, WITNESSES)}")
        with np.errstate(all="ignore"):
            value, variance = WITNESS_TABLE[name].formula(batch)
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
        return NO_EFFICIENCY
    if name == "poisson_binomial_q":
        return NO_PATTERNS if tallies.pairs is None else "each bin clicks always or never"
    return "too few pulses" if name == "moment_matrix" else "its denominator vanishes"


@explains_arguments
def witness_estimates(
    counts: ClickCounts, *, efficiency: float | Estimate | None = None
) -> dict[str, Estimate | Undefined]:
    """Every witness of one measurement, by name.

    Args:
        counts: The `ClickCounts` of one measurement.
        efficiency: The chance, from 0 to 1, that a photon at the input is detected, with or without
            an error.

    Returns:
        For each of `WITNESSES`, an `Estimate` or `Undefined`.
    """
    results = evaluate_witnesses(
        counts.tallies, efficiency=efficiency, scatters=[Scatter.of(counts)]
    )
    return {
        name: Estimate(value, variance)
        if np.isfinite(value)
        else Undefined(why_undefined(name, counts.tallies, has_efficiency=efficiency is not None))
        for name, (value, variance) in results.items()
    }


def _q_of(distribution: Estimate | Undefined, form: Callable[..., Any]) -> Estimate | Undefined:
    check_kind(
        distribution,
        Estimate | Undefined,
        "pass click_distribution(counts) or pseudo_invert(counts)",
    )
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


@explains_arguments
def mandel_q(distribution: Estimate | Undefined) -> Estimate | Undefined:
    """Q_M = Var(n) / ⟨n⟩ − 1 of any distribution over 0, 1, 2, ...

    Args:
        distribution: An `Estimate` of the probabilities, from zero photons or clicks up.

    Returns:
        An `Estimate`. It is zero for Poisson statistics, and −1 for a fixed number.

    Example:
        >>> counts = ClickCounts.from_histogram([0, 0, 1000, 0, 0])  # two clicks in every pulse
        >>> float(mandel_q(click_distribution(counts)))
        -1.0
    """
    return _q_of(distribution, _mandel)


@explains_arguments
def binomial_q(distribution: Estimate | Undefined) -> Estimate | Undefined:
    """Q_B = N Var(k) / (⟨k⟩ (N − ⟨k⟩)) − 1 of any distribution over 0, ..., N.

    Args:
        distribution: An `Estimate` of the probabilities, from zero photons or clicks up.

    Returns:
        An `Estimate`. It is zero for the clicks of laser light on equal, independent bins.

    Example:
        >>> counts = ClickCounts.from_histogram([0, 0, 1000, 0, 0])  # two clicks in every pulse
        >>> float(binomial_q(click_distribution(counts)))
        -1.0
    """
    return _q_of(distribution, _binomial)
