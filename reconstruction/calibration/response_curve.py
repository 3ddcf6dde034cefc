"""The detector's response to laser light: Γ = ν + η n̄/N + γ (n̄/N)² + ..."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import InputError, whole_number
from reconstruction.base.estimate import Estimate, Undefined, figure_columns, numbered
from reconstruction.base.findings import Finding, findings_to_json, warning
from reconstruction.base.layout import Block, Figures, warning_lines
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_statistics import NO_PATTERNS, bin_means
from reconstruction.statistics.figure_names import by_bin
from reconstruction.statistics.scatter import Scatter

MAX_ORDER = 5
_POOR_FIT_P = 0.01  # below this p-value of χ², the scatter sets the errors


@explains_arguments
def mean_photons_from_power(
    power_w: float, *, attenuation_db: float, wavelength_nm: float, repetition_rate_hz: float
) -> float:
    """The mean photon number of a pulse, from a power meter: n̄ = 10^(−L/10) P λ / (r h c).

    Args:
        power_w: The mean power P that the meter reads.
        attenuation_db: All the attenuation L between the meter and the detector's input.
        wavelength_nm: The wavelength λ in vacuum.
        repetition_rate_hz: The rate r of the pulses that reach the meter.

    Example:
        >>> from tmdbench import mean_photons_from_power
        >>> laser = {"wavelength_nm": 1549.8, "repetition_rate_hz": 2e6}
        >>> round(mean_photons_from_power(2.564e-5, attenuation_db=80, **laser), 2)
        1.0
    """
    from scipy.constants import c, h

    positive = {"wavelength_nm": wavelength_nm, "repetition_rate_hz": repetition_rate_hz}
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be positive and finite, got {value}")
    if not 0 <= power_w < math.inf:
        raise InputError(f"power_w must be finite and not negative, got {power_w}")
    if not 0 <= attenuation_db < math.inf:
        raise InputError(f"attenuation_db must be finite and not negative, got {attenuation_db}")
    photon_energy = h * c / (wavelength_nm * 1e-9)
    return 10 ** (-attenuation_db / 10) * power_w / (repetition_rate_hz * photon_energy)


@dataclass(frozen=True, eq=False, repr=False)
class ResponseFit(Displayed):
    """The result of `fit_response`: Γ = −ln(1 − ⟨k⟩/N) = ν + η n̄/N + γ (n̄/N)² + ...

    Attributes:
        bins: The number of bins, N.
        coefficients: ν, η, γ, ... with their covariance.
        bin_efficiencies: Each bin's share of η. It is `Undefined` for bare histograms.
        r_squared: The share of the variance of Γ between the points that the curve explains.
        chi_squared: The sum of the squared residuals, each in units of its error.
        mean_photons: The mean photon numbers n̄ of the points that were fitted.
        responses: The measured Γ at those points.
        warnings: A sentence for each reason to doubt the fit.
    """

    _index = "figure"

    bins: int
    coefficients: Estimate
    bin_efficiencies: Estimate | Undefined
    r_squared: float
    chi_squared: float
    mean_photons: Floats
    responses: Estimate
    warnings: tuple[Finding, ...]

    @property
    def dark(self) -> Estimate:
        """ν, the mean number of dark counts in one bin and pulse."""
        return self.coefficients[0]

    @property
    def efficiency(self) -> Estimate:
        """η, the efficiency of the whole detector."""
        return self.coefficients[1]

    @property
    def nonlinearity(self) -> Estimate | Undefined:
        """γ, the coefficient of (n̄/N)². It is `Undefined` for a fit of order 1."""
        if len(self.coefficients.value) < 3:
            return Undefined("the fit is linear")
        return self.coefficients[2]

    @property
    def degrees_of_freedom(self) -> int:
        """The number of points less the number of coefficients."""
        return len(self.mean_photons) - len(self.coefficients.value)

    def response_at(self, mean_photons: Floats) -> Floats:
        """The fitted Γ at each of an array of mean photon numbers."""
        return np.polyval(self.coefficients.value[::-1], mean_photons / self.bins)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values, as `calibrate --json` prints them."""
        return {
            "bins": self.bins,
            "points": len(self.mean_photons),
            "efficiency": self.efficiency.to_dict(),
            "dark": self.dark.to_dict(),
            "nonlinearity": self.nonlinearity.to_dict(),
            "coefficients": self.coefficients.to_dict(),
            "r_squared": self.r_squared,
            "chi_squared": self.chi_squared,
            "degrees_of_freedom": self.degrees_of_freedom,
            "bin_efficiencies": self.bin_efficiencies.to_dict(),
            "findings": findings_to_json(self.warnings),
            "warnings": list(self.warnings),
        }

    def to_columns(self) -> Columns:
        """One row for each fitted figure, with its value and error. Bins count from 0."""
        names = ("efficiency", "dark", "nonlinearity", "r_squared", "chi_squared")
        figures = {name: getattr(self, name) for name in (*names, "degrees_of_freedom")}
        return figure_columns(figures | numbered("bin_efficiency", self.bin_efficiencies))

    def _blocks(self) -> list[Block]:
        figures = {
            "efficiency η": self.efficiency,
            "dark term ν": f"{self.dark} per bin and pulse",
            "nonlinearity γ": self.nonlinearity,
            "R²": f"{self.r_squared:.7f}",
            "χ²": f"{self.chi_squared:.1f} for {self.degrees_of_freedom} degrees of freedom",
        }
        return [
            [f"Response of {self.bins} bins, from {len(self.mean_photons)} laser intensities"],
            Figures(list(figures.items())),
            warning_lines(self.warnings),
            Figures(by_bin(self.bin_efficiencies)),
        ]


def _response(counts: ClickCounts) -> tuple[float, float]:
    """Γ and its variance. A run without any spread counts as if it had seen one more click."""
    k, c = np.arange(counts.bins + 1), counts.clicks / counts.pulses
    mean = float(c @ k)
    variance = max(float(c @ (k - mean) ** 2), 1 / counts.pulses) / counts.pulses
    if scatter := Scatter.of(counts):
        variance = max(variance, scatter.variance(lambda run: run.clicks @ k / counts.pulses))
    return -math.log1p(-mean / counts.bins), variance / (counts.bins - mean) ** 2


def _bin_efficiencies(series: Sequence[ClickCounts], slope: Floats) -> Estimate | Undefined:
    """The same linear fit for each bin's own Γ_j = −ln(1 − q_j)."""
    terms = []
    for counts, weight in zip(series, slope / series[0].bins, strict=True):
        q = bin_means(counts)
        if isinstance(q, Undefined):
            return Undefined(NO_PATTERNS)
        if q.value.max() == 1:
            return Undefined("a bin clicked in every pulse of a measurement")
        gain = weight / (1 - q.value)
        terms.append((-weight * np.log1p(-q.value), q.covariance * np.outer(gain, gain)))
    return Estimate(*map(sum, zip(*terms, strict=True)))


def usable_series(
    mean_photons: Sequence[float], counts: Sequence[ClickCounts], *, needed: int, purpose: str
) -> tuple[Floats, list[ClickCounts], list[Finding]]:
    """The measurements that are neither empty nor saturated, and a warning about the others."""
    if len(mean_photons) != len(counts):
        raise InputError(f"got {len(mean_photons)} mean photon numbers for {len(counts)} counts")
    if not all(0 <= mean <= 1e12 for mean in mean_photons):
        raise InputError("each mean photon number must lie between 0 and 1e12")
    if len(sizes := {point.bins for point in counts}) > 1:
        raise InputError(f"the measurements differ in their number of bins: {sorted(sizes)}")
    usable = [i for i, point in enumerate(counts) if point.clicks[:-1].any()]
    means, unusable = np.array(mean_photons, float)[usable], len(counts) - len(usable)
    if len(set(means)) < needed:
        raise InputError(
            f"{purpose} needs {needed} different mean photon numbers below saturation, "
            f"got {len(set(means))}"
        )
    clicks = [counts[i].clicks / counts[i].pulses @ np.arange(counts[i].bins + 1) for i in usable]
    if not np.cov(means, clicks)[0, 1] > 0:
        raise InputError(
            "the clicks do not rise with the mean photon numbers; check their order, and the bins"
        )
    left_out = warning(
        "points-left-out",
        f"left out {unusable} empty or saturated measurements",
        "repeat them at another brightness",
    )
    return means, [counts[i] for i in usable], [left_out] if unusable else []


@explains_arguments
def fit_response(
    mean_photons: Sequence[float], counts: Sequence[ClickCounts], *, order: int = 2
) -> ResponseFit:
    """Measure a detector's efficiency and dark counts, from laser light of known brightness.

    It fits Γ = −ln(1 − ⟨k⟩/N) = ν + η n̄/N + γ (n̄/N)² + ... by weighted least squares, for k clicks
    on N bins. That assumes equal bins and no dead time, so keep to weak light.

    Args:
        mean_photons: The mean photon number n̄ of a pulse at the input, for each run. An error in
            its scale goes straight into η.
        counts: The `ClickCounts` of each run. Empty and saturated runs are left out.
        order: The highest power of n̄, from 1 to 5. It takes `order + 1` different values of n̄.

    Returns:
        A `ResponseFit`. Its errors are those of counting, or of the scatter within a run if the
        light was unsteady. They are widened if the points scatter improbably far from the curve.

    Example:
        >>> from tmdbench import fit_response, load_setup, predict
        >>> means = [0.1, 0.3, 1.0]
        >>> setups = [load_setup("paper-4", {"source.mean_photons": mean}) for mean in means]
        >>> counts = [predict(setup).sample(1e8, seed=1) for setup in setups]
        >>> print(f"{fit_response(means, counts, order=1).efficiency.value:.2f}")
        0.61
    """
    order = whole_number(order, "the order of the fit", low=1, high=MAX_ORDER)
    purpose = f"a fit of order {order} (see --order)"
    means, series, warnings = usable_series(mean_photons, counts, needed=order + 1, purpose=purpose)
    gamma, variance = np.array([_response(point) for point in series]).T

    bins, sigma = series[0].bins, np.sqrt(variance)
    powers = np.vander(means / bins, order + 1, increasing=True)
    scale = np.linalg.norm(powers / sigma[:, None], axis=0)
    estimator = np.linalg.pinv(powers / sigma[:, None] / scale) / scale[:, None] / sigma
    responses = Estimate(gamma, np.diag(variance))
    fit = responses.mapped_by(estimator)
    residual = gamma - powers @ fit.value
    chi_squared, freedom = float(np.sum(residual**2 / variance)), len(means) - order - 1
    inflation = 1.0
    if freedom and chdtrc(freedom, chi_squared) < _POOR_FIT_P:
        inflation = chi_squared / freedom
        warnings.append(
            warning(
                "points-scatter",
                f"the points scatter {math.sqrt(inflation):.3g} times more than counting explains, "
                "and the errors are widened by that much",
                "check the power meter, or keep to weaker light with --max-mean-photons",
            )
        )
    if not 0 < fit.value[1] <= 1 + 3 * fit.error[1]:
        warnings.append(
            warning(
                "impossible-efficiency",
                "the efficiency is outside (0, 1]",
                "check the mean photon numbers",
            )
        )
    shares = _bin_efficiencies(series, estimator[1])
    if isinstance(shares, Estimate):
        shares = Estimate(shares.value, shares.covariance * inflation)
    return ResponseFit(
        bins=bins,
        coefficients=Estimate(fit.value, fit.covariance * inflation),
        bin_efficiencies=shares,
        r_squared=float(1 - np.sum(residual**2) / np.sum((gamma - gamma.mean()) ** 2)),
        chi_squared=chi_squared,
        mean_photons=means,
        responses=responses,
        warnings=tuple(warnings),
    )
