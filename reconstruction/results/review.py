"""What to tell the reader of an analysis: one finding for each fault, and none for a healthy run."""

from collections.abc import Iterable

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.base.findings import Finding, note, warning, warning_with_reason
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.likelihood import FittedDistribution
from reconstruction.fitting.mismatch import mismatch_warnings
from reconstruction.results.analysis import Analysis
from reconstruction.statistics.inversion import NO_EFFICIENCY, is_noisy, negative_entry
from reconstruction.verdicts.withheld import Withheld

_EQUAL_BINS = "equal, independent bins and no more photons than bins"

# The findings that a fault gives besides its own, by their codes. They would only repeat it.
_CONSEQUENCES = {
    "file-cut-off": {"record-count"},
    "channel-off": {"slow-drift", "detector-memory", "side-peaks-differ", "negative-probability"},
    "side-peaks-differ": {"slow-drift"},
    "picker": {"side-peaks-differ"},
    "hidden-herald": {"saturation", "detector-memory", "negative-probability"},
    "sync-pause": {"slow-drift", "side-peaks-differ"},
    "shared-dead-time": {"lag-unsure"},
    "no-shared-dead-time": {"lag-unsure"},
    "late-cable": {"lag-unsure"},
    "long-loops": {"lag-unsure"},
    "detector-memory": {"negative-probability"},
    "response-contradicted": {"doubtful-response", "no-bounds"},
    "poor-fit": {"no-bounds"},
}


def one_for_each_fault(findings: Iterable[Finding]) -> list[Finding]:
    distinct = list(dict.fromkeys(findings))
    faults = (found.code for found in distinct if found.severity == "warning")
    explained = {code for fault in faults for code in _CONSEQUENCES.get(fault, ())}
    return [found for found in distinct if found.code not in explained]


def _undefined(subject: str, figure: object) -> list[Finding]:
    if not isinstance(figure, Undefined) or figure.reason == NO_EFFICIENCY:
        return []
    return [warning_with_reason("undefined-figure", f"{subject} undefined: ", figure.reason)]


def _doubts(name: str, distribution: Estimate | Undefined, assumed: str) -> list[Finding]:
    if isinstance(distribution, Undefined):
        return _undefined(f"{name} is", distribution)
    if (n := negative_entry(distribution)) is not None:
        text = (
            f"{name} is negative beyond chance at n = {n}: {distribution[n]}; the inversion assumes "
            f"{assumed}"
        )
        return [warning("negative-probability", text, "calibrate the detector, and use --fit")]
    if is_noisy(distribution):
        text = f"{name} is mostly amplified noise: its errors reach {distribution.error.max():.2g}"
        return [warning("amplified-noise", text, "record for longer, or use --fit")]
    return []


def _on_equal_bins(found: Analysis, withheld: Withheld) -> list[Finding]:
    """The loss is removed from the pseudo-inverse, so only the first that fails is named."""
    chain = {
        "photon_distribution": "the photon distribution",
        "equal_bin_lossless_distribution": "the distribution with the loss removed",
    }
    left = (name for name in chain if name not in withheld)
    doubts = [
        doubt for name in left for doubt in _doubts(chain[name], getattr(found, name), _EQUAL_BINS)
    ]
    if found.uses_response:
        return [note("equal-bins-fail", f"For equal bins, {doubt}") for doubt in doubts[:1]]
    return doubts[:1]


def _unequal_bins(found: Analysis) -> list[Finding]:
    """Two photons share a bin with the chance Σw², which the inversion takes to be 1/N."""
    means, photons = found.bin_means, found.photon_distribution
    if found.uses_response or isinstance(means, Undefined) or isinstance(photons, Undefined):
        return []
    if len(shares := means.value / max(means.value.sum(), 1e-300)) < 2 or photons.value[2] <= 0:
        return []
    bias = (len(shares) * shares @ shares - 1) / (len(shares) - 1)
    if bias * photons.value[2] < photons.error[2]:
        return []
    text = (
        f"The distributions assume equal bins. These differ, which lowers p_2 by about {bias:.1%}"
    )
    return [note("equal-bins-assumed", text, "for that, give --setup or --device")]


def _by_response(found: Analysis, origin: str, withheld: Withheld) -> list[Finding]:
    """Light that is too bright for a distribution still has a mean, so that alone is no fault."""
    mean, lossless = found.mean_photons, found.lossless_distribution
    if "mean_photons" not in withheld and (doubts := _undefined("the mean photon number is", mean)):
        return doubts
    if "lossless_distribution" in withheld:
        return []
    if isinstance(lossless, Undefined):
        return [note("undefined-figure", f"The distribution at the input is {lossless}")]
    on_equal_bins = found.equal_bin_lossless_distribution
    if is_noisy(lossless) and isinstance(on_equal_bins, Estimate) and not is_noisy(on_equal_bins):
        text = "The errors at the input are wide because the bins resolve so few photon numbers"
        return [note("few-bins", text)]
    return _doubts("the distribution at the input", lossless, f"that {origin} is right")


def figure_findings(
    found: Analysis, response: KnownResponse | Undefined | None, withheld: Withheld
) -> list[Finding]:
    """On the distributions and the fit. What is withheld needs no word beside that of its fault."""
    nothing = _undefined("the statistics are", found.witnesses["click_mandel_q"])
    if nothing and "click_mandel_q" not in withheld:
        return nothing
    mismatch = mismatch_warnings(response) if isinstance(response, KnownResponse) else []
    findings = [*_on_equal_bins(found, withheld), *_unequal_bins(found), *mismatch]
    if isinstance(fitted := found.fitted_distribution, FittedDistribution):
        findings += fitted.warnings
    elif "fitted_distribution" not in withheld:
        findings += _undefined("the fit is", fitted)
    if found.uses_response:
        origin = response.origin if isinstance(response, KnownResponse) else "the response"
        own = _by_response(found, origin, withheld)
        findings += [doubt for doubt in own if not (mismatch and doubt.code == "undefined-figure")]
    return findings
