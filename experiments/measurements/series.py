"""The analyses of several measurements, as one table."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from reconstruction import Analysis, Estimate, InputError, Undefined
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.estimate import with_error
from reconstruction.base.findings import findings_of
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.base.wording import number

_IN_FULL = 3  # more measurements than this print as a table
SeriesAxis = Mapping[str, Iterable[float]] | str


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
    row |= {"non_gaussianity": analysis.non_gaussianity.result}
    if analysis.x:
        name, value = analysis.x
        row["x: " * (name in row) + name] = value
    return row


def common_axis(analyses: Sequence[Analysis]) -> tuple[str, list[float]] | None:
    """The name and the values of `x`, if all have the same kind."""
    places = [analysis.x for analysis in analyses if analysis.x]
    if len(places) < len(analyses) or len({name for name, _ in places}) != 1:
        return None
    return places[0][0], [value for _, value in places]


def _once(labels: Sequence[str], size: int, text: str) -> str:
    who = labels[0] + f" and {len(labels) - 1:,} more" * (len(labels) > 1)
    if len(labels) == size:
        who = f"all {size:,}"
    return f"{who}: {text}"


def refusals(analyses: Sequence[Analysis]) -> list[str]:
    """Why a verdict cannot tell, once for each cause. The figures in it are those of the first."""
    lines = []
    for heading in dict.fromkeys(name for analysis in analyses for name in analysis.verdicts):
        by_cause: dict[object, list[Analysis]] = {}
        for analysis in analyses:
            if (verdict := analysis.verdicts.get(heading)) == "cannot tell":
                failed = tuple(check.name for check in verdict.checks if check.status == "failed")
                by_cause.setdefault(failed or re.sub(r"\d[\d,.]*", "", verdict.reason), []).append(
                    analysis
                )
        lines += [
            f"{heading}: cannot tell for "
            + _once([a.label for a in group], len(analyses), group[0].verdicts[heading].reason)
            for group in by_cause.values()
        ]
    return lines


def common_warnings(analyses: Sequence[Analysis]) -> list[str]:
    """Each kind of warning once, in the words of the first that has it."""
    by_code: dict[str, dict[int, str]] = {}
    for i, analysis in enumerate(analyses):
        for found in findings_of(analysis.warnings, ()):
            by_code.setdefault(found.code, {}).setdefault(i, found)
    return [
        _once([analyses[i].label for i in texts], len(analyses), next(iter(texts.values())))
        for texts in by_code.values()
    ]


def _cell(figure: Estimate | Undefined | None) -> str:
    return with_error(figure.value, figure.error) if isinstance(figure, Estimate) else "undefined"


def _common_file(analyses: Sequence[Analysis]) -> str:
    """The start of all labels, if they are like "runs.csv, line 7"."""
    start = analyses[0].label.rpartition(", ")[0] + ", "
    return start if all(a.label.startswith(start) for a in analyses) else ""


def overview_columns(analyses: Sequence[Analysis]) -> Columns:
    """For a reader. A column that says nothing is left out, and `refusals` speaks for "cannot tell"."""
    file, axis = _common_file(analyses), common_axis(analyses)
    verdicts = [analysis.device_verdict for analysis in analyses]
    columns: Columns = {
        "measurement": [a.label.removeprefix(file) for a in analyses],
        **({f"{axis[0]} ": [number(x, 6) for x in axis[1]]} if axis else {}),  # unlike our headings
        "verdict": [a.verdict.result for a in analyses],
        "with device": ["" if verdict is None else verdict.result for verdict in verdicts],
        "mean photons": [_cell(a.mean_photons) for a in analyses],
        "g2": [_cell(a.g2) for a in analyses],
        "g2 at zero delay": [_cell(a.figures.get("g2_at_zero_delay")) for a in analyses],
        "warnings": [str(len(a.warnings) or "") for a in analyses],
    }
    silent = {"", "undefined", "cannot tell"}
    return {name: c for name, c in columns.items() if set(c) - silent or name == "measurement"}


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

    def _overview(self) -> Table:
        columns = overview_columns(self)
        return Table([list(columns), *zip(*columns.values(), strict=True)])

    def _blocks(self) -> list[Block]:
        if len(self) <= _IN_FULL:
            overview = [self._overview()] if len(self) > 1 and common_axis(self) else []
            return [*(block for analysis in self for block in analysis._blocks()), *overview] or [
                ["[]"]
            ]
        return [
            [f"{_common_file(self)}{len(self):,} measurements"],
            self._overview(),
            refusals(self),
            warning_lines(common_warnings(self)),
            ["For each in full, use --details, --json or --report."],
        ]

    def _details(self) -> list[Block]:
        if len(self) <= _IN_FULL:
            return [block for analysis in self for block in analysis._details()]
        return [block for analysis in self for block in analysis._blocks() + analysis._details()]


class Axis(NamedTuple):
    """A number for each measurement of a series, such as the pump's power."""

    name: str
    values: list[float]

    @classmethod
    def parse(cls, given: SeriesAxis) -> "Axis":
        """From `{NAME: values}`, or the text `NAME=V1,V2,...`."""
        try:
            if isinstance(given, str):
                name, _, cells = given.rpartition("=")
                axis = cls(name.strip(), list(map(float, cells.split(","))))
            else:
                [(name, values)] = given.items()
                axis = cls(name.strip(), list(map(float, values)))
        except (AttributeError, TypeError, ValueError):
            axis = cls("", [])
        if not axis.name or not all(map(math.isfinite, axis.values)):
            example = "--x power=1,2,5" if isinstance(given, str) else 'x={"power": [1, 2, 5]}'
            raise InputError(
                f"cannot read the axis {given!r}; give a name and numbers, as in {example}"
            )
        return axis

    def check_length(self, measurements: int) -> None:
        if len(self.values) != measurements:
            raise InputError(
                f"--x has {len(self.values)} values for {measurements} measurement(s); give one for "
                "each, in the order of the files"
            )

    def placed(self, analyses: Analyses) -> Analyses:
        self.check_length(len(analyses))
        both = zip(analyses, self.values, strict=True)
        return Analyses(replace(analysis, x=(self.name, value)) for analysis, value in both)
