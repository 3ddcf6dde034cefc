"""A paragraph for a paper. Each sentence is there only if that step was taken in this analysis."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reconstruction.base.estimate import Estimate
from reconstruction.base.wording import listed, number
from reconstruction.fitting.likelihood import FittedDistribution
from reconstruction.results.contents import AnalysisContents
from reconstruction.statistics.bin_pairs import has_two_detectors
from reconstruction.verdicts.exact_tails import SMALLEST_P
from reconstruction.verdicts.verdict import Verdict

if TYPE_CHECKING:
    from reconstruction.counting.plan import CountingPlan

PAPER = "Krishnaswamy et al., arXiv:2403.11673"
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
    moved = ", and moved by whole periods as the coincidences showed" * is_moved
    yield f"The time windows of the bins were {origin}{moved}."


def _counting(found: AnalysisContents, codes: set[str]) -> Iterator[str]:
    if found.plan:
        yield from _plan(found.plan, codes)
    if "pooled" in codes:
        yield "The counts of several runs were added, and each was normalised by its own rates."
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


def _correlations(found: AnalysisContents, codes: set[str]) -> Iterator[str]:
    if isinstance(found.g2, Estimate):
        pairs = "different detectors" if has_two_detectors(found.counts) else "all pairs of bins"
        yield (
            f"g2(0) is the number of coincidences between {pairs} within a pulse, over that "
            "expected by chance; no background was subtracted."
        )
    if isinstance(found.g2_side_peaks, Estimate):
        beyond = " that dead time leaves alone" * ("far-side-peaks" in codes)
        yield f"It is also given over the mean of the ten nearest side peaks on each side{beyond}."
    if isinstance(found.mean_photons, Estimate) or isinstance(found.g2, Estimate):
        widened = ", widened to the scatter between parts of the run" * ("errors-widened" in codes)
        yield f"Errors are one standard deviation from counting{widened}."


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
        how = f"using {response}" if found.uses_response else f"for {efficiency}"
        yield f"Loss was removed from the photons' {listed(names)}, {how}."
    if isinstance(fit, FittedDistribution):
        model = response if "response" in options else f"equal bins and {efficiency}"
        bounds = f", with simultaneous {fit.confidence:.0%} bounds" * (fit.low is not None)
        yield (
            f"A non-negative distribution was fitted by maximum likelihood for {model}, regularised "
            f"towards the nearest of thermal, coherent and Fock light{bounds}."
        )
    if found.heralding and isinstance(found.heralding.signal_efficiency, Estimate):
        yield "The arms' efficiencies follow Klyshko's method, corrected for multiple pairs."


def _outcome(verdict: Verdict) -> str:
    if verdict.p_value is None:
        return "could not tell"
    p_value = f"p {'≤' if verdict.p_value == SMALLEST_P else '='} {number(verdict.p_value)}"
    return f"found {'the light nonclassical' if verdict.is_nonclassical else 'no evidence'} ({p_value})"


def _verdicts(found: AnalysisContents) -> Iterator[str]:
    verdict, options = found.verdict, found.provenance.options
    level = f"at a false-alarm rate of {number(options.get('alpha', 0))}"
    if not verdict.assumes:
        yield "The data allowed no test of nonclassicality without a model of the detector."
    else:
        against = "a control run of laser light" if "control" in options else "classical light"
        yield (
            "We tested whether two groups of detectors click together less often than for "
            f"{against}. That exact conditional test, {level}, {_outcome(verdict)}."
        )
    if verdict.is_nonclassical:
        if verdict.robust_p_value is not None:
            yield (
                "Asking for that deficit in every class of pairs that the data resolve gave "
                f"p ≤ {number(verdict.robust_p_value)}."
            )
        if needed := verdict.herald_crosstalk_needed:
            yield (
                f"To explain it by cross-talk, {number(100 * needed, 2)}% of the signal's clicks "
                "would have had to fire the herald."
            )
        if untested := [f"“{c.name}”" for c in verdict.checks if c.status == "not testable"]:
            yield f"Of the test's assumptions, the data could not check {listed(untested)}."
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
    if found.is_steady:
        last = "Without pulses or a herald, nonclassicality was not tested."
        return " ".join([first, *_delays(found), last])
    steps = _counting(found, codes), _correlations(found, codes), _delays(found)
    steps_of_photons = _distributions(found), _verdicts(found)
    return " ".join([first, *(line for step in (*steps, *steps_of_photons) for line in step)])
