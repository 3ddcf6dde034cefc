"""The photon distribution by regularised maximum likelihood, which reaches beyond N photons.

N bins fix only N numbers, so something must choose among the distributions that fit. The fit
minimises KL(c ‖ Tp) + λ·KL(p ‖ r), where the reference r is the simple light that suits the counts.
λ is lowered until the deviance is within chance of the least that any distribution reaches.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import chdtri

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.base.displayed import Columns, Displayed, padded
from reconstruction.base.errors import InputError
from reconstruction.base.estimate import NOT_GIVEN, Estimate, Undefined
from reconstruction.base.findings import Finding, findings_to_json, warning, warning_with_reason
from reconstruction.base.layout import Block, Table
from reconstruction.base.mixtures import divergence
from reconstruction.base.wording import number
from reconstruction.fitting.bounds import photon_bounds
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.mismatch import mismatch_warnings
from reconstruction.fitting.moments import fitted_moments
from reconstruction.fitting.reference import log_reference
from reconstruction.fitting.regularisation import regularised
from reconstruction.fitting.symmetry import asymmetry
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import NO_PULSES, SATURATED
from reconstruction.statistics.runs import mean_clicks
from reconstruction.statistics.scatter import variance_factor

MAX_CUTOFF = 2000
DEFAULT_CONFIDENCE = 0.95
_UNREPORTED_TAIL = 1e-6
_ONLY_REFERENCE = (
    "The fit is merely the best member of its reference family (thermal, laser and Fock light, "
    "and what lies between). No other light fits clearly better, but some may fit as well."
)
_CHECK_RESPONSE = "correct what you stated of the detector, or calibrate it"


@dataclass(frozen=True, eq=False, repr=False)
class FittedDistribution(Displayed):
    """p_n at the device's input, with its `mean` and `g2`, whose errors are 1σ.

    `low` and `high` hold together, whatever the light. They are None, and `mean` and `g2` are
    undefined, where the response is in doubt. `is_reference` says that the data asked for no more
    than a member of the reference family, which does not show that the light is of that kind.
    """

    value: Floats
    low: Floats | None
    high: Floats | None
    confidence: float
    deviance: float
    degrees_of_freedom: int  # click numbers seen, less one; a good fit has about this deviance
    regularisation: float  # λ; infinite where the reference alone fits
    converged: bool
    warnings: tuple[Finding, ...]
    mean: Estimate | Undefined = NOT_GIVEN
    g2: Estimate | Undefined = NOT_GIVEN
    is_reference: bool = False

    def fidelity(self, other: Floats) -> float:
        """(Σ √(p_n q_n))²"""
        size = min(len(other), len(self.value))
        return float(np.sqrt(self.value[:size] * other[:size]).sum() ** 2)

    @property
    def summary(self) -> list[str]:
        """What a reader must know besides p_n, in sentences."""
        moments = [f"Fitted mean photon number: {self.mean}", f"Fitted g2: {self.g2}"]
        return moments + [_ONLY_REFERENCE] * self.is_reference

    def to_dict(self) -> dict[str, Any]:
        entries = {
            key: value.to_dict() if key in ("mean", "g2") else np.asarray(value).tolist()
            for key, value in vars(self).items()
        }
        finite = self.regularisation if math.isfinite(self.regularisation) else None
        return entries | {"regularisation": finite, "findings": findings_to_json(self.warnings)}

    def to_columns(self) -> Columns:
        """One row for each photon number n, with p_n as `value` and its bounds `low` and `high`."""
        entries = self.to_dict()
        columns = {key: entries[key] or [] for key in ("value", "low", "high")}
        return padded({"n": list(range(len(self.value))), **columns})

    def _blocks(self) -> list[Block]:
        likeliest = np.sort(np.argsort(-self.value)[:20])
        columns = {"n": likeliest.tolist(), "p_n": [number(self.value[n], 4) for n in likeliest]}
        if self.low is not None and self.high is not None:
            columns[f"{self.confidence:.0%} bounds"] = [
                f"{number(self.low[n], 4)} to {number(self.high[n], 4)}" for n in likeliest
            ]
        return [
            [f"Fitted photons at the input, deviance {self.deviance:.1f}", *self.summary],
            Table([list(columns), *zip(*columns.values(), strict=True)]),
        ]


def fit_to_dict(fit: FittedDistribution | Undefined) -> dict[str, Any]:
    """An undefined fit has all the keys of a defined one."""
    if isinstance(fit, FittedDistribution):
        return fit.to_dict()
    blank = dict.fromkeys(field.name for field in fields(FittedDistribution))
    moments = {"mean": fit.to_dict(), "g2": fit.to_dict()}
    return blank | fit.to_dict() | moments | {"warnings": [], "findings": []}


def _laser_equivalent(counts: ClickCounts, response: KnownResponse) -> float:
    """The mean photon number of laser light that gives as many clicks."""
    means = np.geomspace(1e-12, response.matrix.shape[1], 200)
    clicks = np.maximum.accumulate(np.arange(counts.bins + 1) @ response.to_laser(means))
    return float(np.interp(mean_clicks(counts), clicks, means)) / response.efficiency


def _slack(p: Floats, response: KnownResponse) -> Floats:
    """How far the click chances may be off through the device: 3σ of its calibration, and the
    shift that the bins' measured shares make.
    """
    nominal = response.to_photons(len(p)) @ p
    others = [other.to_photons(len(p)) @ p - nominal for other in response.alternatives]
    mismatch = np.abs((response.as_measured or response).to_photons(len(p)) @ p - nominal)
    return (
        response.neglect
        + mismatch
        + (3 * np.sqrt(np.mean(np.square(others), axis=0)) if others else 0 * nominal)
    )


def _cutoff_and_reference(
    counts: ClickCounts, response: KnownResponse, limit: int
) -> tuple[Floats, Floats, bool] | None:
    """The response's rows for the click numbers seen, ln r, and whether the limit cuts r off."""
    seen, mean = counts.clicks > 0, _laser_equivalent(counts, response)
    most = np.flatnonzero(seen)[-1] / response.efficiency
    size = math.ceil(max(2 * mean + 8 * math.sqrt(mean) + 12, min(1.5 * most + 6, limit)))
    if size > limit:
        return None
    while True:
        matrix = response.to_photons(size)[seen]
        log_r = log_reference(counts.clicks[seen] / counts.pulses, matrix, mean, counts.pulses)
        is_cut_off = bool(np.exp(log_r[-size // 8 :]).sum() > _UNREPORTED_TAIL / 10)
        if not is_cut_off or size >= limit:
            return (
                None if is_cut_off and not response.covers(counts) else (matrix, log_r, is_cut_off)
            )
        size = min(2 * size, limit)


def _reported(p: Floats, bins: int) -> Floats:
    """Without the far tail, but at least as long as the pseudo-inverse of a small detector."""
    size = max(int(np.sum(np.cumsum(p[::-1]) > _UNREPORTED_TAIL)), min(bins, 16) + 1)
    return np.pad(p, (0, size))[:size] / p[:size].sum()


def _doubt(counts: ClickCounts, response: KnownResponse) -> str | None:
    """Why the response does not describe the detector that gave these counts, if that is known."""
    if response.has_equal_bins and (sign := asymmetry(counts)):
        return (
            f"the counts contradict it: {sign}; describe the detector with --setup, or calibrate "
            "it and give --device"
        )
    return response.doubt


def _bounds(
    clicks: Floats, response: KnownResponse, value: Floats, confidence: float, slack: Floats
) -> tuple[Floats | None, Floats | None, list[Finding]]:
    """The lower and upper bounds, which take in the fit, and the warnings about them."""
    found = photon_bounds(clicks, response, len(value), confidence, slack)
    if found is None:
        text = f"no light explains the data at {confidence:.0%}, so there are no bounds"
        return None, None, [warning("no-bounds", text, _CHECK_RESPONSE)]
    numbers = ", ".join(map(str, found.loose[:8])) + ", ..." * (len(found.loose) > 8)
    text = (
        f"the solver failed on the bounds for n = {numbers}; they hold, but may be far wider than "
        "the data require"
    )
    warnings = [warning("loose-bounds", text, "do not quote those")] * bool(numbers)
    return np.minimum(found.low, value), np.maximum(found.high, value), warnings


@explains_arguments
def fit_distribution(
    counts: ClickCounts,
    response: KnownResponse,
    *,
    bounds: bool = True,
    confidence: float = DEFAULT_CONFIDENCE,
) -> FittedDistribution | Undefined:
    """Fit a non-negative, normalised photon distribution to the click numbers.

    The cutoff and the regularisation λ follow from the data.

    Args:
        counts: The `ClickCounts` of one measurement.
        response: The detector's `KnownResponse`, from `setup_response` or a `Device`.
        bounds: Whether to add the bounds `low` and `high`, which take most of the time.
        confidence: The chance that all the bounds hold together.

    Returns:
        A `FittedDistribution` of the photons at the detector's input. It is `Undefined`, with a
        reason, if the counts cannot give it.

    Example:
        >>> setup = load_setup("paper-8").with_light(Source.fock(1))
        >>> counts = count_clicks(simulate(setup, 1e4, seed=1), setup.layout)
        >>> fitted = fit_distribution(counts, setup_response(setup, counts))
        >>> int(fitted.value.argmax())
        1
    """
    response.check_fits(counts)
    if not 0.5 <= confidence < 1:
        raise InputError(f"confidence must lie in [0.5, 1), got {confidence}; write 95% as 0.95")
    if not counts.clicks[:-1].any():
        return Undefined(SATURATED if counts.pulses else NO_PULSES)
    if impossible := response.why_impossible(counts):
        return Undefined(f"the fit does not explain the data: {impossible}")
    limit = MAX_CUTOFF if response.covers(counts) else min(response.most_photons, MAX_CUTOFF)
    if (found := _cutoff_and_reference(counts, response, limit)) is None:
        return Undefined(
            f"this light needs more than the fit's limit of {limit} photons; attenuate it"
        )
    (matrix, log_r, is_cut_off), seen, pulses = found, counts.clicks > 0, counts.pulses
    c = counts.clicks[seen] / pulses
    p, strength, converged = regularised(c, matrix, log_r, pulses)
    value, slack, freedom = _reported(p, counts.bins), _slack(p, response), len(c) - 1
    deviance = 2 * pulses * max(divergence(c, matrix @ p), 0)

    warnings = (
        [] if converged else [warning("not-converged", "the fit did not converge", "do not use it")]
    )
    if deviance > chdtri(max(freedom, 1), 1e-3) + pulses * np.sum(slack[seen] ** 2 / c):
        warnings.append(
            warning(
                "poor-fit",
                f"the fit does not explain the data (deviance {deviance:.0f} for {freedom} degrees "
                f"of freedom); {response.origin} may be wrong",
                _CHECK_RESPONSE,
            )
        )
    if is_cut_off:
        warnings.append(
            warning(
                "fit-cut-off",
                f"the fit is cut off at its limit of {MAX_CUTOFF} photons",
                "attenuate the light",
            )
        )
    if doubt := _doubt(counts, response):
        text = "the fit rests on a doubtful response, so it has no bounds and no errors: "
        warnings.append(warning_with_reason("doubtful-response", text, doubt, _CHECK_RESPONSE))
    # Pulses that blink or drift together tell no more than fewer independent ones.
    effective = counts.clicks / variance_factor(counts)
    mean: Estimate | Undefined
    g2: Estimate | Undefined
    if warnings:
        mean = g2 = Undefined("the fit cannot be trusted; see its warnings")
    else:
        mean, g2 = fitted_moments(effective, response, p)
    warnings += mismatch_warnings(response) if response.as_measured else []
    low = high = None
    if bounds and not doubt:
        low, high, remarks = _bounds(effective, response, value, confidence, slack)
        warnings += remarks
    return FittedDistribution(
        value=value,
        low=low,
        high=high,
        confidence=confidence,
        deviance=deviance,
        degrees_of_freedom=freedom,
        regularisation=strength,
        converged=converged,
        warnings=tuple(warnings),
        mean=mean,
        g2=g2,
        is_reference=converged and math.isinf(strength),
    )
