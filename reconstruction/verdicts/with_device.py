"""With a known device: can any mixture of coherent states explain the click histogram?"""

import math
from collections.abc import Iterator

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import check_alpha
from reconstruction.base.laser_mixtures import least_divergences
from reconstruction.base.mixtures import chance_of_deviance
from reconstruction.fitting.bin_response import NEGLECT_FACTOR
from reconstruction.fitting.dark_levels import lasers_as_stated, lasers_at_any_dark_level
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.of_device import measurement_checks, response_checks
from reconstruction.verdicts.decision import judge
from reconstruction.verdicts.verdict import DEFAULT_ALPHA, Result, Verdict, faults_in

_SCATTER_FACTOR = 1.5  # replicas near equal bins scatter to one side only


def _deviances(counts: ClickCounts, response: KnownResponse) -> Iterator[tuple[float, float]]:
    """Ever closer bounds on the least deviance of classical light. The lower one is rigorous.

    The dark level floats, from pulse to pulse too, unless the response's own setup made the counts.
    """
    scale, lasers = 2 * counts.pulses, [lasers_as_stated(response)]
    if not response.made(counts):
        lasers = lasers_at_any_dark_level(response, counts.clicks > 0)
    for lowest, highest in least_divergences(counts.clicks / counts.pulses, lasers, 0.01 / scale):
        yield scale * lowest, scale * highest


def _distance(counts: ClickCounts, response: KnownResponse) -> float:
    """How far the counts are from classical light, in σ."""
    *_, (lowest, _) = _deviances(counts, response)
    return math.sqrt(lowest)


def _p_value(distance: float, counts: ClickCounts, response: KnownResponse) -> float:
    rare = max(
        min(counts.clicks[2:].sum(), counts.clicks[:-1].sum()), response.neglect * counts.pulses, 1
    )
    allowance = NEGLECT_FACTOR * response.neglect * counts.pulses / math.sqrt(rare)
    return chance_of_deviance(max(distance - allowance, 0) ** 2, counts.bins + 1)


def _obstacle(counts: ClickCounts, response: KnownResponse) -> str | None:
    response.check_fits(counts)
    if not counts.pulses:
        return NO_PULSES
    if response.own_flaw:
        return response.own_flaw
    if not response.covers(counts):
        return "the response matrix has too few photon numbers for light this bright; attenuate it"
    return response.why_impossible(counts)


def _allowed_p_value(distance: float, counts: ClickCounts, response: KnownResponse) -> float:
    """With the calibration's allowances: for faults that it could not see, and for its errors."""
    allowed = max(distance - response.unchecked_sigmas(counts), 0)
    if response.alternatives and _p_value(allowed, counts, response) < 1:
        others = np.array([_distance(counts, other) for other in response.alternatives])
        allowed /= math.hypot(1, _SCATTER_FACTOR * math.sqrt(np.mean((others - distance) ** 2)))
    return _p_value(allowed, counts, response)


def _why_not_enough(
    distance: float, counts: ClickCounts, response: KnownResponse, alpha: float
) -> str:
    if chance_of_deviance(distance**2, counts.bins + 1) > alpha:
        return "which chance can explain"
    if _p_value(distance, counts, response) > alpha:
        return (
            "which is beyond chance, but within the allowance for effects that the response leaves "
            f"out, such as dead time from earlier pulses, which may change {response.neglect:.2g} "
            "of the pulses"
        )
    return (
        "which is beyond chance, but within the allowance for the calibration's errors; calibrate "
        "with more pulses, and at least as brightly as you measure"
    )


@explains_arguments
def judge_with_device(
    counts: ClickCounts,
    response: KnownResponse,
    *,
    alpha: float = DEFAULT_ALPHA,
    trust_setup: bool = False,
    herald_crosstalk: float | None = None,
) -> Verdict:
    """Ask whether any classical light gives this click histogram on a known detector.

    That reaches bare histograms and bunched light, but a slightly wrong response makes laser light
    look nonclassical. So it certifies only with a response from a calibration, or with that of the
    setup which simulated the counts. `trust_setup=True` admits any other, a hand-made one too. It
    waives no other check. The level of the dark counts is left free, as room light changes it.

    Args:
        counts: The `ClickCounts` of one measurement.
        response: The detector's `KnownResponse`, from `setup_response` or a `Device`.
        alpha: The largest chance that classical light is called nonclassical.
        trust_setup: Whether a response may certify although no laser data vouch for it.
        herald_crosstalk: The largest share of the signal's clicks that may fire the herald.

    Returns:
        A `Verdict`.
    """
    check_alpha(alpha)
    response = response.confronted(counts)
    if obstacle := _obstacle(counts, response):
        return Verdict("cannot tell", None, obstacle)
    assumes = (
        f"the detector behaves as {response.origin} says, within its errors",
        "its dark counts may have any level, but divide between the bins evenly or as that says",
        "the light divides between the bins as that says, whatever its polarisation does",
        "the detectors keep no more memory from one pulse to the next than that says",
        *admitted.assumed(counts.doubts),
    )
    distance = _distance(counts, response)
    p_value = _allowed_p_value(distance, counts, response)
    checks = response_checks(counts, response, must_be_vouched=p_value <= alpha and not trust_setup)
    closest = f"the closest mixture of coherent states is {distance:.1f}σ from the click histogram"
    if p_value > alpha:
        reason = f"{closest}, {_why_not_enough(distance, counts, response, alpha)}"
        return Verdict("no evidence", p_value, reason, assumes, checks)
    without_device = judge(counts, alpha=alpha, herald_crosstalk=herald_crosstalk)
    checks = (*measurement_checks(counts, without_device, alpha, herald_crosstalk), *checks)
    if faults := faults_in(checks):
        return Verdict("cannot tell", None, f"{closest}, but {faults}", assumes, checks)
    return Verdict("nonclassical", p_value, closest, assumes, checks)


def result_with_device(
    counts: ClickCounts,
    response: KnownResponse,
    *,
    alpha: float = DEFAULT_ALPHA,
    trust_setup: bool = False,
) -> Result:
    """`judge_with_device(...).result`; the search stops as soon as classical light is found.

    Allowances and checks can only withhold a certificate, so they wait for an alarm.
    """
    check_alpha(alpha)
    if not _obstacle(counts, response):
        for lowest, highest in _deviances(counts, response):
            if _p_value(math.sqrt(max(highest, 0)), counts, response) > alpha:
                return "no evidence"
            if _p_value(math.sqrt(lowest), counts, response) <= alpha:
                break
    return judge_with_device(counts, response, alpha=alpha, trust_setup=trust_setup).result


@explains_arguments
def certifies_with_device(
    counts: ClickCounts,
    response: KnownResponse,
    *,
    alpha: float = DEFAULT_ALPHA,
    trust_setup: bool = False,
) -> bool:
    """Whether `judge_with_device` says `nonclassical`. For classical light it is much quicker.

    Args:
        counts: The `ClickCounts` of one measurement.
        response: The detector's `KnownResponse`, from `setup_response` or a `Device`.
        alpha: The largest chance that classical light is called nonclassical.
        trust_setup: Whether a response may certify although no laser data vouch for it.
    """
    result = result_with_device(counts, response, alpha=alpha, trust_setup=trust_setup)
    return result == "nonclassical"
