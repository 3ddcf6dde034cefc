"""The analyses of several measurements, as one table."""

from typing import Any

from reconstruction import Analysis, Estimate, Undefined
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.estimate import with_error
from reconstruction.base.layout import Block, Table

_IN_FULL = 3  # more measurements than this print as a table


def summary_row(analysis: Analysis) -> dict[str, Any]:
    """The verdicts and the single figures of one measurement. Each error stands beside its value."""
    verdict, with_device = analysis.verdict, analysis.device_verdict
    row: dict[str, Any] = {
        "label": analysis.label,
        "bins": analysis.counts.bins,
        "pulses": analysis.counts.pulses,
        "verdict": verdict.result,
        "p_value": verdict.p_value,
        "device_verdict": None if with_device is None else with_device.result,
        "device_p_value": None if with_device is None else with_device.p_value,
    }
    for name, figure in analysis.figures.items():
        row |= {name: figure.value, f"{name}_error": figure.error}
        if name in ("g2", "g2_side_peaks"):
            row |= {f"{name}_{end}": getattr(figure, end, None) for end in ("low", "high")}
    row |= {"reason": verdict.reason, "warnings": " | ".join(analysis.warnings)}
    return row | {"non_gaussianity": analysis.non_gaussianity.result}


def _cell(figure: Estimate | Undefined) -> str:
    return with_error(figure.value, figure.error) if isinstance(figure, Estimate) else "undefined"


class Analyses(Displayed, list[Analysis]):
    """A list with an `Analysis` for each measurement, which also prints and converts as a table."""

    def __getattr__(self, name: str) -> Any:
        hint = "; it is a list, so take one result first, as in results[0]"
        is_of_one = name in Analysis.__dataclass_fields__
        raise AttributeError(f"Analyses has no attribute {name!r}" + hint * is_of_one)

    def to_columns(self) -> Columns:
        """One row for each measurement: its verdicts, its single figures and its warnings."""
        return columns_of(map(summary_row, self))

    def distribution_columns(self) -> Columns:
        """One row for each measurement and n: the label, and that of `Analysis.to_columns`."""
        return columns_of(
            {"label": analysis.label, **dict(zip(columns, row, strict=True))}
            for analysis in self
            for columns in [analysis.to_columns()]
            for row in zip(*columns.values(), strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        return {"measurements": [analysis.to_dict() for analysis in self]}

    def _common_file(self) -> str:
        """The start of all labels, if they are like "runs.csv, line 7"."""
        start = self[0].label.rpartition(", ")[0] + ", "
        return start if all(a.label.startswith(start) for a in self) else ""

    def _overview(self) -> Table:
        file = self._common_file()
        columns: Columns = {
            "measurement": [a.label.removeprefix(file) for a in self],
            "verdict": [a.verdict.result for a in self],
            "with device": [
                "" if a.device_verdict is None else a.device_verdict.result for a in self
            ],
            "mean photons": [_cell(a.mean_photons) for a in self],
            "g2": [_cell(a.g2) for a in self],
            "warnings": [str(len(a.warnings)) for a in self],
        }
        filled = {name: c for name, c in columns.items() if set(c) - {"", "undefined"}}
        return Table([list(filled), *zip(*filled.values(), strict=True)])

    def _blocks(self) -> list[Block]:
        if len(self) <= _IN_FULL:
            return [block for analysis in self for block in analysis._blocks()] or [["[]"]]
        advice = "For the distributions, reasons and warnings, use --details, --json or --report."
        return [[f"{self._common_file()}{len(self):,} measurements"], self._overview(), [advice]]

    def _details(self) -> list[Block]:
        if len(self) <= _IN_FULL:
            return [block for analysis in self for block in analysis._details()]
        return [block for analysis in self for block in analysis._blocks() + analysis._details()]
