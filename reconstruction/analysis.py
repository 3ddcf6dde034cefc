"""Everything that one set of click counts says about the light."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.displayed import Columns, Displayed, frame_of, padded
from reconstruction.base.errors import InputError, check_kind
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined, figure_columns
from reconstruction.base.findings import Finding, findings_of, note, warning
from reconstruction.base.layout import Block, Figures, Table, warning_lines
from reconstruction.fitting.by_response import explained_counts, photons_by_response
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.likelihood import FittedDistribution, fit_distribution, fit_to_dict
from reconstruction.fitting.mismatch import mismatch_warnings
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_statistics import bin_covariance, bin_means
from reconstruction.statistics.distortions import assumptions, distortions
from reconstruction.statistics.heralding import Heralding, heralding_of, klyshko_notes
from reconstruction.statistics.hidden_heralds import herald_warnings
from reconstruction.statistics.inversion import (
    NO_EFFICIENCY,
    click_distribution,
    pseudo_invert,
    remove_loss,
)
from reconstruction.statistics.klyshko import check_dark_rates
from reconstruction.statistics.live_time import light_of
from reconstruction.statistics.runs import pooling_notes
from reconstruction.statistics.summary import CorrelationSummary, summarise
from reconstruction.statistics.suspicions import suspicions
from reconstruction.statistics.widening import widening_notes, widening_warnings
from reconstruction.statistics.witnesses import WITNESSES, witness_estimates
from reconstruction.verdicts.decision import judge
from reconstruction.verdicts.non_gaussianity import NonGaussianity, judge_non_gaussianity
from reconstruction.verdicts.verdict import DEFAULT_ALPHA, Verdict
from reconstruction.verdicts.with_device import judge_with_device
from reconstruction.verdicts.withheld import Withheld

if TYPE_CHECKING:
    import pandas

    from reconstruction.counting.plan import CountingPlan

NOISY_ERROR = 0.1  # on a probability
_SHOWN_ROWS = 17
_EQUAL_BINS = "equal, independent bins and no more photons than bins"
_NO_EFFICIENCY = Undefined(NO_EFFICIENCY)
_UNTESTED = NonGaussianity("cannot tell")
# Why two verdicts differ, by whether the one that needs no device certifies.
_ONLY_ONE_CERTIFIES = {
    True: (
        "They do not disagree: the second reads only the number of clicks, and must allow for errors "
        "in the device's model. One certificate is enough"
    ),
    False: (
        "They do not disagree: the known device lets the second use every number of clicks, so its "
        "certificate rests on that device's model"
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Displayed, CorrelationSummary):
    """Photon statistics, witnesses and the verdict of one measurement. Errors are 1σ.

    `to_frame()` gives the distributions as a pandas table, and `summary_frame()` the single figures.
    `print(analysis.describe(details=True))` shows the witnesses and all checks too.

    Attributes:
        verdict: Whether the light is nonclassical; it needs no calibration.
        non_gaussianity: Whether it is also no mixture of Gaussian states, and how deeply.
        mean_photons: For each pulse, at the detector's input. It needs an efficiency or a response.
        g2: g2(0) over chance, with its 95% interval from `low` to `high`.
        click_distribution: The share of the pulses with 0, 1, ..., N clicks.
        photon_distribution: p_n of the detected photons, which needs no efficiency.
        lossless_distribution: p_n at the detector's input.
        witnesses: Q_M, Q_B and the others by name. Classical light can make them negative.
        heralding: The Klyshko efficiencies and the joint tables, if there is a herald.
        warnings: What you should read before you quote a number.
        live_pulses: How many pulses found all detectors alive, if the figures come from those alone.
    """

    counts: ClickCounts
    bin_means: Estimate | Undefined
    bin_covariance: MatrixEstimate | Undefined
    click_distribution: Estimate | Undefined
    photon_distribution: Estimate | Undefined  # the pseudo-inverse for equal bins, loss still in it
    lossless_distribution: Estimate | Undefined  # by the response, where that is known
    witnesses: Mapping[str, Estimate | Undefined]
    fitted_distribution: FittedDistribution | Undefined | None  # None: no fit was asked for
    verdict: Verdict
    device_verdict: Verdict | None  # None: the device is not known
    warnings: tuple[str, ...]
    label: str = ""
    notes: tuple[str, ...] = ()  # how the counts were obtained
    heralding: Heralding | None = None  # with a herald, all else is of the heralded pulses
    equal_bin_lossless_distribution: Estimate | Undefined = _NO_EFFICIENCY  # the paper's
    uses_response: bool = False  # for lossless_distribution, mean_photons and photon_correlations
    live_pulses: int | None = None  # None: the figures of the light come from all pulses
    plan: "CountingPlan | None" = None  # None: the counts do not come from time tags
    non_gaussianity: NonGaussianity = _UNTESTED

    @property
    def findings(self) -> tuple[Finding, ...]:
        """All that was noticed: the warnings, and then the notes."""
        return findings_of(self.warnings, self.notes)

    def to_dict(self) -> dict[str, Any]:
        counts, fitted = self.counts, self.fitted_distribution

        def if_known(estimate: Estimate | MatrixEstimate | Undefined) -> dict[str, Any] | None:
            return None if isinstance(estimate, Undefined) else estimate.to_dict()

        return {
            "label": self.label,
            "bins": counts.bins,
            "pulses": counts.pulses,
            "live_pulses": self.live_pulses,
            "click_counts": counts.clicks.tolist(),
            "pattern_counts": None if counts.patterns is None else counts.patterns.tolist(),
            "bin_means": if_known(self.bin_means),
            "bin_covariance": if_known(self.bin_covariance),
            "photon_distribution": self.photon_distribution.to_dict(),
            "lossless_distribution": self.lossless_distribution.to_dict(),
            "equal_bin_lossless_distribution": self.equal_bin_lossless_distribution.to_dict(),
            "uses_response": self.uses_response,
            "fitted_distribution": fitted and fit_to_dict(fitted),
            **self.correlations_to_dict(),
            "heralding": self.heralding and self.heralding.to_dict(),
            "witnesses": {name: witness.to_dict() for name, witness in self.witnesses.items()},
            "verdict": self.verdict.to_dict(),
            "device_verdict": None
            if self.device_verdict is None
            else self.device_verdict.to_dict(),
            "non_gaussianity": self.non_gaussianity.to_dict(),
            "plan": self.plan and self.plan.to_dict(),
            "findings": [finding.to_dict() for finding in self.findings],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    @property
    def distributions(self) -> dict[str, Estimate]:
        """Those of the distributions that are defined, by their headings."""
        columns = {
            "clicks": self.click_distribution,
            "photons, with loss": self.photon_distribution,
            "photons, loss removed": self.lossless_distribution,
        }
        if self.uses_response:
            columns = {
                "clicks": self.click_distribution,
                "equal bins, with loss": self.photon_distribution,
                "photons, loss removed": self.lossless_distribution,
                "equal bins, loss removed": self.equal_bin_lossless_distribution,
            }
        return {name: column for name, column in columns.items() if isinstance(column, Estimate)}

    @property
    def verdicts(self) -> dict[str, Verdict]:
        """By their headings."""
        both = {"Verdict": self.verdict, "Verdict with the known device": self.device_verdict}
        return {name: verdict for name, verdict in both.items() if verdict is not None}

    def verdict_lines(self) -> list[str]:
        """Each verdict, why they differ if they do, and non-Gaussianity where it is found."""
        lines = [f"{name}: {verdict}" for name, verdict in self.verdicts.items()]
        if {verdict.result for verdict in self.verdicts.values()} == {
            "nonclassical",
            "no evidence",
        }:
            lines.append(_ONLY_ONE_CERTIFIES[self.verdict.is_nonclassical])
        return lines + self.non_gaussianity.lines()

    @property
    def size(self) -> str:
        kind = "heralded pulses" if self.heralding else "pulses"
        return f"{self.counts.pulses:,} {kind} on {self.counts.bins} bins"

    @property
    def figures(self) -> dict[str, Estimate | Undefined]:
        """Every single figure by its name. g(m) is called click_g3, photon_g2 and so on."""
        figures = {"mean_photons": self.mean_photons, "g2": self.g2}
        figures |= {"g2_side_peaks": self.g2_side_peaks, **self.witnesses}
        if isinstance(fitted := self.fitted_distribution, FittedDistribution):
            figures |= {"fitted_mean_photons": fitted.mean, "fitted_g2": fitted.g2}
        figures |= self.heralding.figures if self.heralding else {}
        figures |= {f"click_g{m}": g for m, g in self.correlations.items()}
        return figures | {f"photon_g{m}": g for m, g in self.photon_correlations.items()}

    def summary_frame(self) -> "pandas.DataFrame":
        """A pandas table with one row for each single figure, as in `.loc["g2"]`.

        Its columns are `value`, `error` (1σ), `low` and `high` (the 95% interval, where there is
        one), and the `reason` why a figure is undefined.
        """
        return frame_of(figure_columns(self.figures), "figure")

    def to_columns(self) -> Columns:
        """One row for each n: the counts, each distribution with its error, the fit with its bounds."""
        columns: Columns = {"click_counts": self.counts.clicks.tolist()}
        for kind in ("click", "photon", "lossless", "equal_bin_lossless"):
            found = getattr(self, name := f"{kind}_distribution").to_dict()
            columns |= {name: found["value"] or [], f"{name}_error": found["error"] or []}
        fitted = self.fitted_distribution
        fit = fitted.to_columns() if isinstance(fitted, FittedDistribution) else {}
        for key, suffix in (("value", ""), ("low", "_low"), ("high", "_high")):
            columns[f"fitted_distribution{suffix}"] = fit.get(key, [])
        columns = padded(columns)
        return {"n": list(range(len(columns["click_counts"]))), **columns}

    def _distribution_table(self) -> Table:
        """The rows around the commonest number of clicks."""
        if not (columns := self.distributions):
            return Table([])
        end = np.flatnonzero(self.counts.clicks)[-1] + 1
        first = int(max(min(self.counts.clicks.argmax() - 8, end - _SHOWN_ROWS), 0))
        shown = range(first, min(end, first + _SHOWN_ROWS))
        return Table([("n", *columns), *((n, *(c[n] for c in columns.values())) for n in shown)])

    def _blocks(self) -> list[Block]:
        title = f"{self.label}: {self.size}" if self.label else self.size
        leading = [("mean photon number", self.mean_photons), ("g2", self.g2)]
        if isinstance(self.g2_side_peaks, Estimate):
            leading.append(("g2 over side peaks", self.g2_side_peaks))
        caveats = [line for verdict in self.verdicts.values() for line in verdict.caveats()]
        fitted = self.fitted_distribution
        return [
            [title, *self.verdict_lines()],
            Figures(leading),
            list(dict.fromkeys(caveats)),
            warning_lines(self.warnings),
            self._distribution_table(),
            *(fitted._blocks() if isinstance(fitted, FittedDistribution) else []),
            *(self.heralding._blocks() if self.heralding else []),
            [f"Note: {text}" for text in self.notes],
        ]

    def _details(self) -> list[Block]:
        orders = [row for row in self.correlation_rows() if row[0].startswith("g(")]
        return [
            [f"Details of {self.label or 'the measurement'}"],
            Figures([*orders, *self.witnesses.items()]),
            *(
                [f"{name}: {verdict.result}", *verdict.grounds()]
                for name, verdict in self.verdicts.items()
                if verdict.assumes
            ),
        ]


def _undefined(name: str, figure: object, withheld: Withheld) -> list[Finding]:
    """A figure that is withheld needs no warning beside that of its fault."""
    if not isinstance(figure, Undefined) or name in withheld:
        return []
    subject = "the witnesses are" if name in WITNESSES else f"{name} is"
    return [warning("undefined-figure", f"{subject} undefined: {figure.reason}")]


def _doubts(
    name: str, distribution: Estimate | Undefined, withheld: Withheld, assumed: str = _EQUAL_BINS
) -> list[Finding]:
    if isinstance(distribution, Undefined):
        return _undefined(name, distribution, withheld)
    doubts = []
    if (largest := distribution.error.max()) > NOISY_ERROR:
        doubts.append(
            warning(
                "amplified-noise",
                f"{name} is mostly amplified noise: its errors reach {largest:.2g}",
            )
        )
    excess = distribution.value + 4 * distribution.error
    if excess.min() < -1e-12:
        n = int(excess.argmin())
        doubts.append(
            warning(
                "negative-probability",
                f"{name} is negative beyond chance at n = {n}: {distribution[n]}; the inversion "
                f"assumes {assumed}",
            )
        )
    return doubts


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


def _response_warnings(
    found: Analysis, response: KnownResponse | Undefined, withheld: Withheld
) -> list[Finding]:
    mean, lossless = found.mean_photons, found.lossless_distribution
    if isinstance(mean, Undefined) and lossless == mean and "mean_photons" not in withheld:
        text = f"mean_photons and lossless_distribution are undefined: {mean.reason}"
        return [warning("undefined-figure", text)]
    origin = response.origin if isinstance(response, KnownResponse) else "the response"
    doubts = _doubts("lossless_distribution", lossless, withheld, f"that {origin} is right")
    return doubts + _undefined("mean_photons", mean, withheld)


def _warnings(
    found: Analysis,
    light: ClickCounts,
    response: KnownResponse | Undefined | None,
    withheld: Withheld,
    has_efficiency: bool,
    alpha: float,
) -> list[Finding]:
    """On the figures that are left, which come from the counts `light`."""
    doubts = widening_warnings(light)
    doubts += _doubts("photon_distribution", found.photon_distribution, withheld)
    if has_efficiency and isinstance(found.photon_distribution, Estimate):
        name = "equal_bin_" * found.uses_response + "lossless_distribution"
        doubts += _doubts(name, found.equal_bin_lossless_distribution, withheld)
    doubts += _undefined("click_mandel_q", found.witnesses["click_mandel_q"], withheld)
    if isinstance(response, KnownResponse):
        doubts += mismatch_warnings(response)
    doubts += _undefined("fitted_distribution", fitted := found.fitted_distribution, withheld)
    if isinstance(fitted, FittedDistribution):
        doubts += [doubt for doubt in fitted.warnings if doubt not in doubts]
    if response and found.uses_response:
        doubts += _response_warnings(found, response, withheld)
    if "nonclassical" not in found.verdicts.values():  # a certificate has answered these
        doubts += suspicions(light, found.witnesses, alpha)
    return doubts + distortions(found.counts, light, found, on_equal_bins=not found.uses_response)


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
        _NO_EFFICIENCY if efficiency is None else remove_loss(photons, efficiency=efficiency)
    )
    lossless = on_equal_bins
    if response and uses_response:
        summary, lossless = photons_by_response(explained, summary, response, efficiency)
    witnesses = witness_estimates(light.counts, efficiency=efficiency)
    heralding = heralding_of(counts, efficiency, herald_efficiency, dark_rates_hz)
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
        )
    )
    doubts = [*warnings, *withheld.warnings(), *herald_warnings(counts), *light.warnings]
    doubts += _warnings(found, light.counts, response, withheld, efficiency is not None, alpha)
    notes = [*notes, *light.notes, *pooling_notes(counts)]
    notes += klyshko_notes(counts, found.heralding, dark_rates_hz)
    notes += [*assumptions(counts, light.counts, found), *widening_notes(light.counts)]
    if response and not uses_response and isinstance(found.lossless_distribution, Estimate):
        text = "the response is not known, so the photons' figures assume equal, live bins"
        notes.append(note("equal-bins-assumed", text))
    return replace(found, warnings=tuple(doubts), notes=tuple(notes))
