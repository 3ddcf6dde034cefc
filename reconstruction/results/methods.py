"""A paragraph for a paper. Each sentence is there only if that step was taken in this analysis."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from reconstruction.base.estimate import Estimate
from reconstruction.base.wording import listed, number
from reconstruction.fitting.likelihood import FittedDistribution
from reconstruction.results.contents import AnalysisContents
from reconstruction.statistics.bin_pairs import has_two_detectors
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.exact_tails import SMALLEST_P
from reconstruction.verdicts.verdict import DEFAULT_ALPHA, Verdict

if TYPE_CHECKING:
    from reconstruction.counting.plan import CountingPlan

PAPER = "Krishnaswamy et al., arXiv:2403.11673"
_FAULTS = {
    causes.SHARED: "a dead time shared between the detectors",
    causes.RATIO: "a fluctuating splitting ratio",
    causes.PARALYSIS: "paralysis",
    causes.CABLE: "a delay of whole periods",
    causes.CROSSTALK: "late cross-talk",
    causes.GUARD: "a slow recovery",
    causes.STRAYS: "stray light",
    causes.HERALD: "cross-talk into the herald",
}
_ORIGINS = {"given": "stated", "header": "read from the file", "found": "found from the tags"}


def _plan(plan: "CountingPlan", codes: set[str]) -> Iterator[str]:
    if plan.clock == "steady":
        yield "The pump was steady, so times were counted from each herald."
    else:
        clock = (
            "the laser's sync" if plan.clock == "sync" else "the light's own beat, without a sync"
        )
        picked = f", of which one in {plan.pick_every} was lit" * (plan.pick_every > 1)
        yield f"Pulses were counted from {clock}, at a period of {plan.period_ns:.7g} ns{picked}."
    origin = _ORIGINS[plan.origins.get("bins", "given")]
    is_moved = plan.is_found("bins") and (plan.layout.lag_trials > 1 or "late-cable" in codes)
    moved = ", and aligned for cable delays of whole periods" * is_moved
    widths = sorted(window.stop_ns - window.start_ns for window in plan.bins)
    width = " to ".join(dict.fromkeys(number(ns, 2) for ns in (widths[0], widths[-1])))
    yield f"The bins' time windows, {width} ns wide, were {origin}{moved}."


def _counting(found: AnalysisContents, codes: set[str]) -> Iterator[str]:
    if found.plan:
        yield from _plan(found.plan, codes)
    if found.heralding:
        clicks = found.plan and found.plan.layout.herald_clicks
        how = "a click" if clicks is None else f"exactly {clicks} click{'s' * (clicks != 1)}"
        yield f"Only pulses with {how} on the herald were kept."
    if found.live_pulses is not None and isinstance(found.g2, Estimate):
        guard = f" in the {number(found.plan.guard_ns or 0)} ns" if found.plan else " shortly"
        yield (
            f"To exclude dead time, the figures use the {found.live_pulses:,} pulses with no "
            f"tag{guard} before them."
        )


def _with_interval(g2: Any) -> str:
    digits = max(1 - math.floor(math.log10(g2.error)), 0)
    value, low, high = (f"{x:.{digits}f}" for x in (g2.value, g2.low, g2.high))
    return f"{value} (95% confidence interval {low} to {high})"


def _correlations(found: AnalysisContents, codes: set[str]) -> Iterator[str]:
    if isinstance(found.g2, Estimate):
        pairs = "different detectors" if has_two_detectors(found.counts) else "all pairs of bins"
        norms = ["the number expected by chance"]
        if isinstance(found.g2_side_peaks, Estimate):
            beyond = " that dead time leaves alone" * ("far-side-peaks" in codes)
            norms.append(f"the mean of the ten nearest side peaks on each side{beyond}")
        delays = found.g2_by_delay
        if is_over_sides := bool(delays and delays.normalisation != "chance"):
            norms.reverse()
        yield (
            f"g2(0) is the number of coincidences between {pairs} within a pulse, over "
            f"{' or, for comparison, over '.join(norms)}; no background was subtracted."
        )
        figures = [found.g2, found.g2_side_peaks][: len(norms)][:: -1 if is_over_sides else 1]
        yield f"That gave {' and '.join(map(_with_interval, figures))}."
    if "side-peaks-differ" in codes:
        yield "The two differ, since the light is correlated between pulses."
    if isinstance(found.mean_photons, Estimate) or isinstance(found.g2, Estimate):
        widened = ", widened to the scatter between parts of the run" * ("errors-widened" in codes)
        yield f"Other errors are one standard deviation from counting{widened}."


def _distributions(found: AnalysisContents) -> Iterator[str]:
    options, fit = found.provenance.options, found.fitted_distribution
    efficiency = f"an efficiency of {number(options.get('efficiency', 1), 4)}"
    if "efficiency_error" in options:
        efficiency += f" ± {number(options['efficiency_error'])}"
    response = f"the detector's response ({options.get('response')})"
    if found.uses_pseudo_inverse:
        yield f"Photon numbers were retrieved by pseudo-inversion for equal bins ({PAPER})."
    figures = {"mean": found.mean_photons, "distribution": found.lossless_distribution}
    if names := [name for name, figure in figures.items() if isinstance(figure, Estimate)]:
        how = (
            f"using {response}" + f" and {efficiency}" * ("efficiency" in options)
            if found.uses_response
            else f"for {efficiency}"
        )
        yield f"Loss was removed from the photons' {listed(names)}, {how}."
    if isinstance(fit, FittedDistribution):
        model = response if "response" in options else f"equal bins and {efficiency}"
        bounds = f", with simultaneous {fit.confidence:.0%} bounds" * (fit.low is not None)
        yield (
            f"A non-negative distribution was fitted by maximum likelihood for {model}, regularised "
            f"towards the nearest of thermal, coherent and Fock light{bounds}."
        )
        if fit.warnings:
            yield "That fit did not pass all of its checks."
    if found.heralding and isinstance(found.heralding.signal_efficiency, Estimate):
        yield "The arms' efficiencies follow Klyshko's method, corrected for multiple pairs."


def _outcome(verdict: Verdict) -> str:
    if verdict.p_value is None:
        return "could not tell"
    p_value = f"p {'≤' if verdict.p_value == SMALLEST_P else '='} {number(verdict.p_value)}"
    return f"found {'the light nonclassical' if verdict.is_nonclassical else 'no evidence'} ({p_value})"


def _certificate(verdict: Verdict, alpha: float) -> Iterator[str]:
    """How far the apparatus is excluded."""
    if (robust := verdict.robust_p_value or 1) > alpha:
        yield (
            "The deficit was not significant in each range of delays by itself, so a fault of the "
            "apparatus is not excluded."
        )
        return
    yield f"The deficit also held in each range of delays between the clicks (p ≤ {number(robust)})."
    untested = (check.name for check in verdict.checks if check.status == "not testable")
    if faults := [_FAULTS[name] for name in untested if name in _FAULTS]:
        yield f"The data alone do not exclude {listed(faults).replace(' and ', ' or ')}."


def _verdicts(found: AnalysisContents) -> Iterator[str]:
    verdict, options = found.verdict, found.provenance.options
    alpha = options.get("alpha", DEFAULT_ALPHA)
    has_control = any(c.name == causes.CONTROL and c.status == "passed" for c in verdict.checks)
    if not verdict.assumes:
        yield "The data allowed no test of nonclassicality without a model of the detector."
    else:
        against = "a control run of laser light" if has_control else "classical light"
        yield (
            "We tested whether two groups of detectors click together less often than for "
            f"{against}. That exact conditional test, at a false-alarm rate of {number(alpha)}, "
            f"{_outcome(verdict)}."
        )
        if found.plan and (trials := found.plan.layout.lag_trials) > 1:
            yield f"That p-value includes a factor of {trials:,.0f} for the search of the delays."
    if "control" in options and not has_control:
        yield "A control run of laser light was analysed too, but does not back a certificate."
    if verdict.is_nonclassical:
        yield from _certificate(verdict, alpha)
        if needed := verdict.herald_crosstalk_needed:
            yield (
                f"To explain it by cross-talk, {number(100 * needed, 2)}% of the signal's clicks "
                "would have had to fire the herald."
            )
    if found.non_gaussianity.result == "non-Gaussian":
        yield (
            "The light also passed the criterion for quantum non-Gaussianity of Filip and Mišta "
            "(Phys. Rev. Lett. 106, 200401)."
        )
    if found.device_verdict is not None and found.device_verdict.assumes:
        trusted = ", which was taken on trust" * ("trust_setup" in options)
        yield (
            "A test of the click numbers against all mixtures of coherent states, with the "
            f"detector's response{trusted}, {_outcome(found.device_verdict)}."
        )


def _delays(found: AnalysisContents) -> Iterator[str]:
    if delays := found.g2_by_delay:
        pairs = "the herald and the signal" if delays.is_after_herald else "different detectors"
        over = "its side peaks" if delays.period_ns else "the outer half of its range"
        over = "the count rates" if delays.normalisation == "chance" else over
        yield (
            f"The coincidence histogram holds all pairs of tags of {pairs}, in bins of "
            f"{delays.bin_ns:.4g} ns, and is normalised by {over}."
        )


def methods_of(found: AnalysisContents) -> str:
    provenance, codes = found.provenance, {finding.code for finding in found.findings}
    data = "time tags" if found.counts.timed else "click counts"
    if "seed" in provenance.options:
        data = f"simulated {data}"
    first = f"The {data} ({found.size}) were analysed with tmdbench {provenance.version}."
    if "pooled" in codes:
        first += " They are the sum of several runs, each of which was normalised by its own rates."
    if found.is_steady:
        last = "Without pulses or a herald, nonclassicality was not tested."
        return " ".join([first, *_delays(found), last])
    steps = _counting(found, codes), _correlations(found, codes), _delays(found)
    steps_of_photons = _distributions(found), _verdicts(found)
    return " ".join([first, *(line for step in (*steps, *steps_of_photons) for line in step)])
