"""An analysis as text, as tables and as JSON."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from reconstruction.base.displayed import Columns, Displayed, frame_of, padded
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined, figure_columns
from reconstruction.base.findings import ROUTINE, Finding, findings_of
from reconstruction.base.layout import Block, Figures, Table, warning_lines
from reconstruction.fitting.likelihood import FittedDistribution, fit_to_dict
from reconstruction.results.contents import AnalysisContents
from reconstruction.results.methods import methods_of
from reconstruction.statistics.figure_names import in_words
from reconstruction.statistics.inversion import (
    is_noisy,
    negative_entry,
)
from reconstruction.verdicts.verdict import Verdict

if TYPE_CHECKING:
    import pandas


_SHOWN_ROWS = 17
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


def _if_sound(distribution: Estimate | Undefined) -> Estimate | Undefined:
    if isinstance(distribution, Estimate) and (
        is_noisy(distribution) or negative_entry(distribution) is not None
    ):
        return Undefined("it is noise, or negative")
    return distribution


def _is_withheld(figure: Estimate | Undefined) -> bool:
    return isinstance(figure, Undefined) and isinstance(figure.reason, Finding)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Displayed, AnalysisContents):
    """Photon statistics, witnesses and the verdict of one measurement. Errors are 1σ.

    `to_frame()` gives the distributions as a pandas table, and `summary_frame()` the single figures.
    `print(analysis.describe(details=True))` adds the witnesses, all checks, all notes and `methods`.

    Attributes:
        verdict: Whether the light is nonclassical; it needs no calibration.
        non_gaussianity: Whether it is also no mixture of Gaussian states, and how deeply.
        mean_photons: For each pulse, at the detector's input. It needs an efficiency or a response.
        g2: g2(0) over chance, with its 95% interval from `low` to `high`.
        click_distribution: The share of the pulses with 0, 1, ..., N clicks.
        photon_distribution: p_n of the detected photons, which needs no efficiency.
        lossless_distribution: p_n at the detector's input.
        witnesses: Q_M, Q_B and the others by name. Classical light can make them negative.
        witness_remarks: For a negative witness, what could make it so for classical light.
        g2_by_delay: The coincidence histogram against the delay in ns, if it was made.
        heralding: The Klyshko efficiencies and the joint tables, if there is a herald.
        warnings: What you should read before you quote a number.
        live_pulses: How many pulses found all detectors alive, if the figures come from those alone.
        provenance: The version, the options and the files. `methods` tells what was done.
        x: The name and the value of the number that places it in a series, if any.
        is_steady: Whether there were neither pulses nor a herald, which leaves only `g2_by_delay`.
    """

    @property
    def methods(self) -> str:
        """A paragraph for a paper, which tells what was done in this analysis."""
        return methods_of(self)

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
            "g2_by_delay": self.g2_by_delay and self.g2_by_delay.to_dict(),
            "heralding": self.heralding and self.heralding.to_dict(),
            "witnesses": {name: witness.to_dict() for name, witness in self.witnesses.items()},
            "witness_remarks": dict(self.witness_remarks),
            "verdict": self.verdict.to_dict(),
            "device_verdict": None
            if self.device_verdict is None
            else self.device_verdict.to_dict(),
            "non_gaussianity": self.non_gaussianity.to_dict(),
            "plan": self.plan and self.plan.to_dict(),
            "findings": [finding.to_dict() for finding in self.findings],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "x": self.x and {"name": self.x[0], "value": self.x[1]},
            "provenance": self.provenance.to_dict(),
            "methods": self.methods,
        }

    @property
    def distributions(self) -> dict[str, Estimate]:
        """Those that are defined, by their headings. Beside a response's, equal bins must be sound."""
        columns = {
            "clicks": self.click_distribution,
            "photons, with loss": self.photon_distribution,
            "photons, loss removed": self.lossless_distribution,
        }
        if self.uses_response:
            columns = {
                "clicks": self.click_distribution,
                "equal bins, with loss": _if_sound(self.photon_distribution),
                "photons, loss removed": self.lossless_distribution,
                "equal bins, loss removed": _if_sound(self.equal_bin_lossless_distribution),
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
    def figures(self) -> dict[str, Estimate | Undefined]:
        """Every single figure by its name. g(m) is called click_g3, photon_g2 and so on."""
        figures = {"mean_photons": self.mean_photons, "g2": self.g2}
        figures |= {"g2_side_peaks": self.g2_side_peaks, **self.witnesses}
        if isinstance(fitted := self.fitted_distribution, FittedDistribution):
            figures |= {"fitted_mean_photons": fitted.mean, "fitted_g2": fitted.g2}
        if self.is_steady and self.g2_by_delay:
            figures["g2_at_zero_delay"] = self.g2_by_delay.at_zero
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

    @property
    def leading_figures(self) -> list[tuple[str, Estimate | Undefined]]:
        """By their headings. One that is withheld is left to the warning that says so."""
        if self.is_steady:
            delays = self.g2_by_delay
            return (
                [(f"g2 in the {delays.bin_ns:.4g} ns around zero", delays.at_zero)]
                if delays
                else []
            )
        rows = [("mean photon number", self.mean_photons), ("g2", self.g2)]
        if isinstance(self.g2_side_peaks, Estimate):
            rows.append(("g2 over side peaks", self.g2_side_peaks))
        return [(name, x) for name, x in rows if not _is_withheld(x)]

    def further_figures(self) -> list[tuple[str, Estimate | Undefined, str]]:
        """The higher orders and the witnesses: each with its name, and any remark."""
        orders = [row for row in self.correlation_rows() if row[0].startswith("g(")]
        return [
            (name, figure, self.witness_remarks.get(name, ""))
            for name, figure in [*orders, *self.witnesses.items()]
            if not (_is_withheld(figure) or self.is_steady)
        ]

    def shown_notes(self, *, routine: bool) -> list[Finding]:
        """Those that any healthy run may have, or else the others."""
        return [
            found for found in findings_of((), self.notes) if (found.code in ROUTINE) == routine
        ]

    def _blocks(self) -> list[Block]:
        title = f"{self.label}: {self.size}" if self.label else self.size
        caveats = [line for verdict in self.verdicts.values() for line in verdict.caveats()]
        fitted, delays = self.fitted_distribution, self.g2_by_delay
        return [
            [title, *self.verdict_lines()],
            Figures(self.leading_figures),
            list(dict.fromkeys(caveats)),
            warning_lines(self.warnings),
            self._distribution_table(),
            *(fitted._blocks() if isinstance(fitted, FittedDistribution) else []),
            *(self.heralding._blocks() if self.heralding else []),
            *(delays._blocks() if delays and self.is_steady else []),
            [f"Note: {text}" for text in self.shown_notes(routine=False)],
        ]

    def _details(self) -> list[Block]:
        rows: list[tuple[str, object]] = []
        for name, figure, remark in self.further_figures():
            rows.append((in_words(name) + f" ({name})" * (name in self.witnesses), figure))
            rows += [("", remark)] * bool(remark)
        delays = self.g2_by_delay
        return [
            [f"Details of {self.label or 'the measurement'}"],
            Figures(rows),
            *(
                [f"{name}: {verdict.result}", *verdict.grounds()]
                for name, verdict in self.verdicts.items()
                if verdict.assumes
            ),
            *(delays._blocks() if delays and not self.is_steady else []),
            [f"Note: {text}" for text in self.shown_notes(routine=True)],
            [f"Methods: {self.methods}"],
        ]
