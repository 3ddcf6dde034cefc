"""What must hold before a response may certify light: of the response, and of the measurement."""

import math

from reconstruction.fitting.bin_response import Comparison
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import MAX_LAG
from reconstruction.records.coincidences import Coincidences
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.of_herald import HeraldCrosstalk
from reconstruction.verdicts.verdict import Check, Verdict

_FAR_LAGS = slice(MAX_LAG // 2 + 1, None)  # past the detectors' own memory
_DRIFT_SIGMAS = 3.5  # a steady ratio exceeds this once in 4,000 runs
_COMPARED = ("windows", "pairs of bins", "bin means")
_REMEDY = (
    "calibrate on laser light (calibrate --model bins) and pass its --out as --device or its "
    "--twin as --setup, or take the risk with --trust-setup"
)


def _vouched(counts: ClickCounts, response: KnownResponse, is_needed: bool) -> Check:
    name = "vouched response"
    if response.made(counts):
        return Check(name, "passed", "this setup simulated the counts")
    if response.checked:
        return Check(name, "passed", f"it explains {len(response.checked)} runs of laser light")
    if not is_needed:
        return Check(name, "not testable", f"{response.origin} is taken on trust")
    cause = f"no laser data vouch for {response.origin}"
    if counts.fingerprint and response.fingerprint:
        cause += ", and the counts were simulated with another setup or counted in other windows"
    return Check(
        name,
        "failed",
        f"{cause}; a small error in it makes laser light look like this, so {_REMEDY}",
    )


def _compared(name: str, finding: Comparison | None) -> Check:
    if finding is None:
        return Check(
            name, "not testable", "it takes counts and a response that tell the bins apart"
        )
    if finding.is_contradicted is None:
        return Check(name, "not testable", finding.detail)
    return Check(name, "failed" if finding.is_contradicted else "passed", finding.detail)


def response_checks(
    counts: ClickCounts, response: KnownResponse, *, must_be_vouched: bool
) -> tuple[Check, ...]:
    """For a response that was `confronted` with these counts."""
    checks = [_compared(name, response.findings.get(name)) for name in _COMPARED]
    return *checks, _vouched(counts, response, must_be_vouched)


def _steady_ratio(counts: ClickCounts) -> Check:
    """A ratio that drifts slowly spares the blocks of the other verdict, but not the histogram.

    With a and b the sides' clicks, d = a/⟨a⟩ − b/⟨b⟩ ignores the brightness. It is correlated
    between distant pulses only if the ratio drifts.
    """
    name, sides = "steady splitting ratio", counts.click_pairs and counts.click_pairs.sides
    if not sides or not sides.click_chances.all() or not sides.pairs[_FAR_LAGS].any():
        return Check(name, "not testable", "it takes time tags, with clicks on two detectors")
    weights, far = [1, -1] / sides.click_chances, sides.pairs[_FAR_LAGS].sum(axis=0)
    variance_of_d = weights @ sides.pairs[0] @ weights / counts.pulses
    # Blinking multiplies the distant pairs, and their variance with them.
    far_pulses = max(sides.chances[_FAR_LAGS].sum(), far.sum() / sides.click_chances.sum() ** 2)
    if weights @ far @ weights <= _DRIFT_SIGMAS * variance_of_d * math.sqrt(far_pulses):
        return Check(name, "passed", "distant pulses divide between the detectors independently")
    return Check(
        name,
        "failed",
        "the splitting ratio drifts during the run, which removes coincidences from the histogram "
        "of any light; steady the polarisation and the coupling",
    )


def measurement_checks(
    counts: ClickCounts, without_device: Verdict, alpha: float, herald_crosstalk: float | None
) -> tuple[Check, ...]:
    """A calibration cannot speak for what went wrong later, so the other verdict's checks apply."""
    if failed := admitted.failed(counts.doubts):
        return failed
    by_name = {check.name: check for check in without_device.checks}
    if counts.heralds and counts.pairs is not None and without_device.result != "nonclassical":
        tables = counts.coincidences or Coincidences.of_table(0, 0, 0, 0)
        own = HeraldCrosstalk(counts, tables, herald_crosstalk, alpha).own_check()
        by_name[own.name] = own
    checks = tuple(check for check in by_name.values() if check.status != "not testable")
    untestable = admitted.untestable(counts.doubts)
    checks += tuple(Check(name, "not testable", why) for name, why in untestable.items())
    return checks if without_device.result == "nonclassical" else (*checks, _steady_ratio(counts))
