"""The report of several analyses."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from experiments.measurements.series import common_warnings, overview_columns, refusals
from experiments.reports.analyses import (
    provenance_section,
    result_sections,
    verdicts_in_words,
)
from experiments.reports.page import PSEUDO_INVERSION, Report, Section
from experiments.reports.series_figures import several_charts
from reconstruction import Analysis

_DETAILED = 8  # measurements with sections of their own; any others are rows of the table
_MOST_ROWS = 50  # of that table; a longer one is folded away


def _own_sections(number: int, analysis: Analysis) -> list[Section]:
    is_refused = all(verdict == "cannot tell" for verdict in analysis.verdicts.values())
    text = [] if is_refused else [verdicts_in_words(analysis)]  # a refusal was explained above
    title = f"{number}. {analysis.label or 'Measurement'}"
    sections = [Section(title, text, warnings=analysis.warnings)]
    for section in result_sections(analysis):
        chart = section.chart and replace(section.chart, name=f"{number}-{section.chart.name}")
        sections.append(replace(section, chart=chart, level=3))
    return sections


def several_report(analyses: Sequence[Analysis]) -> Report:
    results = Counter(analysis.verdict.result for analysis in analyses)
    tally = ", ".join(f"{n} × {result}" for result, n in results.items())
    answer = refusals(analyses)
    if set(results) != {"cannot tell"}:
        answer.insert(0, f"Verdicts on {len(analyses)} measurements: {tally}")
    columns = {"": range(1, len(analyses) + 1), **overview_columns(analyses)}
    table = [list(columns), *zip(*columns.values(), strict=True)]
    charts = several_charts(analyses)
    note = [f"The first {_DETAILED} are shown in full below."] * (len(analyses) > _DETAILED)
    sections = [
        Section("Comparison", chart=replace(charts["overview"], name="all")),
        Section("All measurements", note, table=table, is_folded=len(analyses) > _MOST_ROWS),
        *(own for i, a in enumerate(analyses[:_DETAILED], 1) for own in _own_sections(i, a)),
        Section("Methods of the first", [analyses[0].methods]),
        provenance_section(analyses),
    ]
    return Report(
        "Photon statistics",
        ". ".join(answer) + ".",
        sections,
        common_warnings(analyses),
        from_paper=PSEUDO_INVERSION * any(analysis.uses_pseudo_inverse for analysis in analyses),
    )
