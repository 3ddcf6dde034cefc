"""The reports of an analysis, of its parts, and of several analyses."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from experiments.reports.analysis_figures import (
    analysis_charts,
    click_shares,
    count_charts,
    fit_charts,
    g2_charts,
    herald_charts,
    mean_clicks,
    several_charts,
)
from experiments.reports.charts import Chart, Charts
from experiments.reports.figures import occupied
from experiments.reports.page import Report, Section
from experiments.reports.words import in_words
from reconstruction import (
    Analysis,
    ClickCounts,
    Estimate,
    FittedDistribution,
    G2ByLag,
    Heralding,
    Undefined,
)
from reconstruction.base.arrays import Floats, Integers

_DETAILED = 8  # measurements with sections of their own; any others are rows of the comparison
_ROWS, _JOINT_ROWS = 20, 9


def _rows_shown(weights: Floats | Integers) -> range:
    """The numbers around the most likely one, up to the last that occurs."""
    stop = int(np.flatnonzero(weights).max(initial=0)) + 1
    first = max(min(int(weights.argmax()) - _ROWS // 2, stop - _ROWS), 0)
    return range(first, min(stop, first + _ROWS))


def _distribution_table(counts: ClickCounts, columns: Mapping[str, Estimate]) -> list[list[object]]:
    rows = (
        [n, f"{counts.clicks[n]:,}", *(column[n] for column in columns.values())]
        for n in _rows_shown(counts.clicks)
    )
    return [["n", "pulses with n clicks", *columns], *rows]


def _side_by_side(name: str, charts: Charts, *kinds: str) -> Chart | None:
    panels = [charts[kind].panels[0] for kind in kinds if kind in charts]
    return Chart(name, panels, size=(4.8 if len(panels) > 1 else 6, 3.4)) if panels else None


def _arrival_sections(charts: Charts) -> list[Section]:
    text = "The first tags of the run, folded into one period. Only the shaded windows are counted."
    return [Section("Arrival times", [text], charts["arrivals"])] if "arrivals" in charts else []


def _fit_section(fit: FittedDistribution) -> Section:
    table: list[list[str]] = [["n", "probability"]]
    table += [[str(n), f"{fit.value[n]:.4g}"] for n in _rows_shown(fit.value * (fit.value > 1e-7))]
    if fit.low is not None and fit.high is not None:
        table[0].append(f"{fit.confidence:.0%} bounds")
        for row in table[1:]:
            row.append(f"{fit.low[int(row[0])]:.4g} to {fit.high[int(row[0])]:.4g}")
    return Section("Fitted distribution", fit.summary, fit_charts(fit)["fit"], table)


def _herald_sections(heralding: Heralding) -> list[Section]:
    joint = occupied(heralding.joint_click_counts)[:_JOINT_ROWS, :_JOINT_ROWS]
    table = [["signal clicks", *(f"{k} on the herald" for k in range(joint.shape[1]))]]
    table += [[str(k), *(f"{pulses:,}" for pulses in row)] for k, row in enumerate(joint)]
    figures = [("quantity", "value"), *((in_words(name), x) for name, x in heralding.rows())]
    text = ["The number of pulses with each pair of click numbers."]
    return [
        Section("The herald", [_heralds(heralding)], table=figures),
        Section("Clicks on both arms", text, herald_charts(heralding)["joint"], table),
    ]


def _heralds(heralding: Heralding) -> str:
    among = f" in {heralding.all_pulses:,} pulses" if heralding.all_pulses else ""
    return f"There were {heralding.heralds:,} heralds{among}."


def _check_sections(analysis: Analysis) -> list[Section]:
    """What each verdict made of its assumptions, unless it never came to test any."""
    return [
        Section(
            f"Checks of the {name.lower()}",
            [f"It assumes that {'; that '.join(verdict.assumes)}."],
            table=[
                ("check", "status", "detail"),
                *((c.name, c.status, c.detail) for c in verdict.checks),
            ]
            * bool(verdict.checks),
        )
        for name, verdict in analysis.verdicts.items()
        if verdict.assumes
    ]


def _sections(analysis: Analysis) -> list[Section]:
    charts, fit = analysis_charts(analysis), analysis.fitted_distribution
    figures = [*analysis.correlation_rows(), *analysis.witnesses.items()]
    sections = [
        Section(
            "Photon numbers",
            [f"{analysis.size}. " + " ".join(f"{n.rstrip('.')}." for n in analysis.notes)],
            _side_by_side("statistics", charts, "distribution", "g2"),
            _distribution_table(analysis.counts, analysis.distributions),
        ),
        *([_fit_section(fit)] if isinstance(fit, FittedDistribution) else []),
        *_arrival_sections(charts),
        *(_herald_sections(analysis.heralding) if analysis.heralding else []),
        *_check_sections(analysis),
        Section(
            "Correlations and witnesses",
            ["A negative Q alone does not certify the light, since detectors can cause it too."],
            table=[("quantity", "value"), *((in_words(name), x) for name, x in figures)],
        ),
    ]
    if bins := _side_by_side("bins", charts, "bins", "covariance"):
        sections.append(Section("The bins", chart=bins))
    return sections


def _verdict_lines(analysis: Analysis) -> list[str]:
    return [f"{line}." for line in analysis.verdict_lines()]


def _headline(analysis: Analysis) -> list[tuple[str, str, str]]:
    def card(name: str, figure: Estimate | Undefined) -> tuple[str, str, str]:
        if isinstance(figure, Undefined):
            return name, "unknown", figure.reason
        value, _, remark = repr(figure).partition(" (")
        return name, value.strip(), remark.removesuffix(")")

    return [
        ("Verdict", analysis.verdict.result, ""),
        card("Mean photon number", analysis.mean_photons),
        card("g2", analysis.g2),
        card("Mean clicks per pulse", mean_clicks(analysis)),
    ]


def analysis_report(analysis: Analysis) -> Report:
    failed = dict.fromkeys(
        f"The check “{check.name}” failed: {check.detail}"
        for verdict in analysis.verdicts.values()
        for check in verdict.checks
        if check.status == "failed"
    )
    return Report(
        "Photon statistics" + f": {analysis.label}" * bool(analysis.label),
        " ".join(_verdict_lines(analysis)),
        _sections(analysis),
        [*failed, *analysis.warnings],
        _headline(analysis),
    )


def _comparison_table(analyses: Sequence[Analysis]) -> list[list[object]]:
    has_device = any(a.device_verdict is not None for a in analyses)
    verdicts = ["verdict", *["with known device"] * has_device]
    rows: list[list[object]] = [
        ["", "measurement", *verdicts, "mean photon number", "g2", "pulses", "warnings"]
    ]
    for i, a in enumerate(analyses, 1):
        device = ["" if a.device_verdict is None else a.device_verdict.result] * has_device
        figures = (x if isinstance(x, Estimate) else "unknown" for x in (a.mean_photons, a.g2))
        pulses = f"{a.counts.pulses:,}"
        rows.append([i, a.label, a.verdict.result, *device, *figures, pulses, len(a.warnings)])
    return rows


def several_report(analyses: Sequence[Analysis]) -> Report:
    results = Counter(analysis.verdict.result for analysis in analyses)
    tally = ", ".join(f"{n} × {result}" for result, n in results.items())
    note = [f"The first {_DETAILED} are shown in full below."] * (len(analyses) > _DETAILED)
    sections = [
        Section("All measurements", note, table=_comparison_table(analyses)),
        Section("Comparison", chart=replace(several_charts(analyses)["overview"], name="all")),
    ]
    for i, analysis in enumerate(analyses[:_DETAILED], 1):
        own = analysis_report(analysis)
        title = f"{i}. {analysis.label or 'Measurement'}"
        sections.append(Section(title, [own.answer], warnings=own.warnings))
        for section in own.sections:
            chart = section.chart and replace(section.chart, name=f"{i}-{section.chart.name}")
            sections.append(replace(section, chart=chart, level=3))
    return Report(
        "Photon statistics", f"Verdicts on {len(analyses)} measurements: {tally}.", sections
    )


def count_report(counts: ClickCounts) -> Report:
    charts, table = (
        count_charts(counts),
        _distribution_table(counts, {"share": click_shares(counts)}),
    )
    sections = [Section("Clicks", (), charts["distribution"], table), *_arrival_sections(charts)]
    answer = f"{counts.pulses:,} pulses were counted on {counts.bins} bins."
    return Report("Click counts", answer, sections)


def fit_report(fit: FittedDistribution) -> Report:
    answer = (
        f"The fit has a deviance of {fit.deviance:.1f} for {fit.degrees_of_freedom} degrees of "
        "freedom."
    )
    return Report("Photons at the input", answer, [_fit_section(fit)], fit.warnings)


def herald_report(heralding: Heralding) -> Report:
    figures, joint = _herald_sections(heralding)
    return Report("Heralding", _heralds(heralding), [replace(figures, text=()), joint])


def g2_report(g2: G2ByLag) -> Report:
    table = [("lag in pulses", "coincidences", "by chance", "g2")] + [
        (str(lag), f"{seen:,.0f}", f"{chance:,.1f}", repr(Estimate(seen / chance, error**2)))
        for lag, seen, chance, error in zip(
            g2.lags, g2.coincidences, g2.by_chance, g2.error, strict=True
        )
    ]
    answer = "Coincidences between pulses that lie some lag apart, over what chance would give."
    return Report("g2 by lag", answer, [Section("Histogram", (), g2_charts(g2)["g2"], table)])
