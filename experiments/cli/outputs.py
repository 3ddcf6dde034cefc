"""Where a command's result goes: to the screen, and into the files that were asked for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

import experiments


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """The options that say how to present a result."""

    json: bool
    details: bool = False
    report: Path | None = None
    figures: Sequence[str] | None = None  # formats, in which the report's figures are saved too
    csv: Path | None = None
    summary_csv: Path | None = None
    plan: Path | None = None

    @property
    def files(self) -> list[Path]:
        return list(filter(None, [self.report, self.csv, self.summary_csv, self.plan]))

    def check(
        self, inputs: Iterable[Any], *, tags: Path | None = None, settings: Sequence[Any] = ()
    ) -> None:
        """Refuse a bad name before any work is done. The command also writes `tags` and `settings`."""
        from reconstruction.files import output_names
        from reconstruction.files.atomic import check_outputs

        if self.figures and not self.report:
            raise typer.BadParameter("it needs --report", param_hint="--figures")
        check_outputs(filter(None, [tags, *settings, *self.files]), filter(None, inputs))
        if self.report:
            output_names.check_report_name(self.report)
        for path in filter(None, [*settings, self.plan]):
            output_names.check_settings_name(path)
        for path in filter(None, [self.csv, self.summary_csv]):
            output_names.check_table_name(path)

    def present(self, result: Any, *, has_report: bool = False) -> None:
        """`has_report` says that the run wrote the report itself, with its figures as PNG only."""
        from experiments.cli.terminal import say, show

        if self.report and (self.figures or not has_report):
            formats = tuple(dict.fromkeys(map(str, self.figures or ())))
            experiments.write_report(result, self.report, figures=formats)
        result = _as_series(result)
        if self.plan:
            _save_plan(result[0] if isinstance(result, Sequence) else result, self.plan)
        if self.csv:
            _write_table(self.csv, result.distribution_columns())
        if self.summary_csv:
            _write_table(self.summary_csv, result.to_columns())
        show(result, as_json=self.json, details=self.details)
        for path in self.files:
            say(f"Wrote {path}")


def _as_series(result: Any) -> Any:
    """A simulation's one analysis is presented like those of files."""
    from experiments.measurements.series import Analyses
    from reconstruction import Analysis

    return Analyses([result]) if isinstance(result, Analysis) else result


def _save_plan(result: Any, path: Path) -> None:
    from reconstruction import InputError

    if result.plan is None:
        reasons = (text for text in result.findings if text.code == "no-plan")
        why = next(reasons, "the file holds no time tags of pulsed or heralded light")
        raise InputError(f"there is no plan to save: {why}")
    result.plan.save(path)


def _write_table(path: Path, columns: dict[str, list[Any]]) -> None:
    from experiments.reports.tables import write_csv

    write_csv(path, list(columns), zip(*columns.values(), strict=True))
