"""From click counts to everything that they say about the light."""

from collections.abc import Iterable
from dataclasses import replace

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, check_kind
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.base.findings import Finding, findings_of, note, of_severity
from reconstruction.base.provenance import Provenance
from reconstruction.fitting.by_response import explained_counts, photons_by_response
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.likelihood import FittedDistribution, fit_distribution
from reconstruction.records.click_counts import ClickCounts
from reconstruction.results.analysis import Analysis
from reconstruction.results.review import figure_findings, one_for_each_fault
from reconstruction.statistics.bin_statistics import bin_covariance, bin_means
from reconstruction.statistics.delays import G2ByDelay, steady_findings
from reconstruction.statistics.distortions import assumptions, distortions
from reconstruction.statistics.heralding import heralding_of, klyshko_notes
from reconstruction.statistics.hidden_heralds import herald_warnings
from reconstruction.statistics.inversion import (
    NO_EFFICIENCY,
    as_efficiency,
    click_distribution,
    pseudo_invert,
    remove_loss,
)
from reconstruction.statistics.klyshko import check_dark_rates
from reconstruction.statistics.live_time import Light, light_of
from reconstruction.statistics.runs import pooling_notes
from reconstruction.statistics.summary import summarise
from reconstruction.statistics.suspicions import suspicions
from reconstruction.statistics.widening import widening_notes, widening_warnings
from reconstruction.statistics.witnesses import WITNESSES, witness_estimates
from reconstruction.verdicts.decision import judge
from reconstruction.verdicts.non_gaussianity import judge_non_gaussianity
from reconstruction.verdicts.verdict import DEFAULT_ALPHA, Verdict
from reconstruction.verdicts.with_device import judge_with_device
from reconstruction.verdicts.withheld import Withheld

_NO_VERDICT = (
    "the light is steady, and there is no verdict without pulses or a herald. Its g2 against the "
    "delay is given instead (--report draws it). If the light is pulsed, give --period-ns; if a "
    "channel heralds it, name that with --herald"
)


def _fitted(
    counts: ClickCounts,
    response: KnownResponse | Undefined | None,
    efficiency: float | Estimate | None,
) -> FittedDistribution | Undefined:
    if response is None:
        if efficiency is None:
            raise InputError(
                "a fit needs the detector's response: give --device, --setup or --efficiency"
            )
        response = KnownResponse.of_equal_bins(counts.bins, efficiency)
    return response if isinstance(response, Undefined) else fit_distribution(counts, response)


def _told(found: Analysis, findings: Iterable[Finding]) -> Analysis:
    kept = one_for_each_fault(findings)
    return replace(found, warnings=of_severity("warning", kept), notes=of_severity("note", kept))


def _on_the_light(found: Analysis, light: Light) -> list[Finding]:
    """What the light and the detectors do to the figures, where those are given at all."""
    counts = found.counts
    return [
        *light.warnings,
        *light.notes,
        *distortions(counts, light.counts, found, on_equal_bins=not found.uses_response),
        *widening_warnings(light.counts),
        *widening_notes(light.counts),
        *assumptions(counts, light.counts, found),
    ]


@explains_arguments
def analyze(
    counts: ClickCounts,
    *,
    efficiency: float | Estimate | None = None,
    response: KnownResponse | Undefined | None = None,
    fit: bool = False,
    alpha: float = DEFAULT_ALPHA,
    label: str = "",
    notes: Iterable[str] = (),
    warnings: Iterable[str] = (),
    trust_setup: bool = False,
    herald_efficiency: float | Estimate | None = None,
    has_unequal_bins: bool = False,
    live_response: KnownResponse | Undefined | None = None,
    dark_rates_hz: tuple[float, float] | None = None,
    control: ClickCounts | None = None,
    herald_crosstalk: float | None = None,
    g2_by_delay: G2ByDelay | None = None,
) -> Analysis:
    """Reconstruct the photon statistics, and judge whether the light is nonclassical.

    A `response` adds the device verdict, and gives `lossless_distribution`, `mean_photons` and
    `photon_correlations`; an `efficiency` beside it replaces its own in them. If the response is
    `Undefined` they assume equal bins, or are undefined too if the detector `has_unequal_bins`.

    Where dead time reaches into later pulses, the figures of the light come from the pulses that
    found all detectors alive. A figure that a known fault destroys is `Undefined`.

    Args:
        counts: The `ClickCounts` of one measurement.
        efficiency: The chance, from 0 to 1, that a photon at the input is detected, with or without
            an error.
        response: The detector's `KnownResponse`, from `setup_response` or a `Device`.
        fit: Whether to add the likelihood fit, `fitted_distribution`. It uses the `response`, or
            else equal bins of the given `efficiency`.
        alpha: The largest chance that classical light is called nonclassical.
        label: A name for tables and reports.
        notes: Lines on how the counts were obtained, which are shown with the result.
        warnings: Likewise, for what needs the reader's attention.
        trust_setup: Whether a response may certify although no laser data vouch for it.
        herald_efficiency: That of the herald's arm, for the joint distribution of two arms.
        has_unequal_bins: Whether the bins are known to be unequal.
        live_response: The response of detectors that start each pulse alive. Where the figures come
            from the live pulses, it gives them in place of `response`.
        dark_rates_hz: The dark rate of all the signal's detectors together, and the herald's. Under
            a steady pump, they are taken off the Klyshko efficiencies.
        control: The counts of laser light down the same path, as for `judge`.
        herald_crosstalk: The largest share of the signal's clicks that may fire the herald.
        g2_by_delay: The same run's histogram from `count_delays`, to show with the result.

    Returns:
        An `Analysis`.

    Example:
        >>> setup = load_setup("paper-8").with_light(Source.fock(1))
        >>> counts = count_clicks(simulate(setup, 1e4, seed=1), setup.layout)
        >>> result = analyze(counts, efficiency=setup.efficiency)
        >>> result.verdict.is_nonclassical, f"{result.mean_photons.value:.1f}"
        (True, '1.0')
    """
    check_kind(
        counts,
        ClickCounts,
        "pass ClickCounts, such as ClickCounts.from_histogram(...) or a measurement's .counts",
    )
    check_dark_rates(dark_rates_hz)
    verdict = judge(counts, alpha=alpha, control=control, herald_crosstalk=herald_crosstalk)
    light = light_of(counts)
    withheld = Withheld.of(counts, verdict, alpha, light.shortage)
    device_verdict = None
    if isinstance(response, KnownResponse):
        response = response.confronted(counts)
        device_verdict = judge_with_device(
            counts,
            response,
            alpha=alpha,
            trust_setup=trust_setup,
            herald_crosstalk=herald_crosstalk,
        )
    elif response:
        device_verdict = Verdict("cannot tell", None, response.reason)
    explained, response = explained_counts(counts, light, response, live_response)
    uses_response = isinstance(response, KnownResponse) or bool(response and has_unequal_bins)

    photons = pseudo_invert(light.counts)
    summary = summarise(counts, photons, efficiency, light.counts)
    on_equal_bins = (
        Undefined(NO_EFFICIENCY)
        if efficiency is None
        else remove_loss(photons, efficiency=efficiency)
    )
    lossless = on_equal_bins
    if response and uses_response:
        summary, lossless = photons_by_response(explained, summary, response, efficiency)
    witnesses = witness_estimates(light.counts, efficiency=efficiency)
    heralding = heralding_of(counts, efficiency, herald_efficiency, dark_rates_hz)
    stated = None if efficiency is None else as_efficiency(efficiency)
    provenance = Provenance().with_options(
        alpha=float(alpha),
        efficiency=stated and stated.value,
        efficiency_error=(stated and stated.error) or None,
        response=response.origin if isinstance(response, KnownResponse) else None,
        fit=bool(fit),
        trust_setup=bool(trust_setup),
        control=control is not None,
        herald_crosstalk=herald_crosstalk,
    )
    found = withheld.among(
        Analysis(
            **vars(summary),
            counts=counts,
            bin_means=bin_means(light.counts),
            bin_covariance=bin_covariance(light.counts),
            click_distribution=click_distribution(light.counts),
            photon_distribution=photons,
            lossless_distribution=lossless,
            witnesses={name: withheld.figure(name, x) for name, x in witnesses.items()},
            fitted_distribution=_fitted(explained, response, efficiency) if fit else None,
            verdict=verdict,
            device_verdict=device_verdict,
            warnings=(),
            label=label,
            heralding=heralding and withheld.among(heralding),
            equal_bin_lossless_distribution=on_equal_bins,
            uses_response=uses_response,
            non_gaussianity=judge_non_gaussianity(
                counts, lambda: verdict, alpha, control, herald_crosstalk
            ),
            live_pulses=None if light.shortage else light.live_pulses,
            g2_by_delay=g2_by_delay,
            provenance=provenance,
        )
    )
    if "nonclassical" not in found.verdicts.values():  # a certificate has answered these
        found = replace(found, witness_remarks=suspicions(light.counts, found.witnesses, alpha))
    findings = withheld.added_to(findings_of(warnings, notes))
    findings += [*herald_warnings(counts), *pooling_notes(counts)]
    if not ("g2" in withheld and "mean_photons" in withheld):
        findings += _on_the_light(found, light)
    findings += figure_findings(found, response, withheld)
    findings += klyshko_notes(counts, found.heralding, dark_rates_hz)
    if response and not uses_response and isinstance(found.lossless_distribution, Estimate):
        text = "The response is not known, so the photons' figures assume equal, live bins"
        findings.append(note("equal-bins-assumed", text))
    return _told(found, findings)


def analyze_steady(
    no_counts: ClickCounts, g2_by_delay: G2ByDelay | None, label: str, findings: Iterable[Finding]
) -> Analysis:
    """Steady light has only its histogram. `no_counts` holds its detectors and what is doubted."""
    none = Undefined("steady light has no pulses; see g2_by_delay")
    verdict = Verdict("cannot tell", None, _NO_VERDICT)
    found = Analysis(
        counts=no_counts,
        bin_means=none,
        bin_covariance=none,
        click_distribution=none,
        photon_distribution=none,
        lossless_distribution=none,
        equal_bin_lossless_distribution=none,
        mean_photons=none,
        g2=none,
        g2_side_peaks=none,
        witnesses=dict.fromkeys(WITNESSES, none),
        fitted_distribution=None,
        verdict=verdict,
        device_verdict=None,
        warnings=(),
        label=label,
        g2_by_delay=g2_by_delay,
        is_steady=True,
    )
    withheld = Withheld.of(no_counts, verdict, DEFAULT_ALPHA, None)
    found, findings = withheld.among(found), withheld.added_to(findings)
    if found.g2_by_delay:
        findings += steady_findings(found.g2_by_delay, no_counts.detectors or ())
    return _told(found, findings)
