"""The reports of an analysis and of its parts."""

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
    leads_with_delays,
    mean_clicks,
)
from experiments.reports.charts import Chart, Charts
from experiments.reports.figures import occupied
from experiments.reports.page import PSEUDO_INVERSION, Report, Section
from experiments.reports.tables import shown
from experiments.reports.timing_figures import arrival_charts, delay_charts
from reconstruction import (
    Analysis,
    ArrivalTimes,
    ClickCounts,
    Estimate,
    FittedDistribution,
    G2ByDelay,
    G2ByLag,
    Heralding,
    Undefined,
)
from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.layout import Rows
from reconstruction.statistics.figure_names import in_words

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


def _delay_section(delays: G2ByDelay, chart: Chart) -> Section:
    text = [f"{delays.summary}. {delays.alignment}."]
    if delays.period_ns and not delays.is_after_herald:
        text.append("It holds all tags, whereas the quoted g2 counts only those in the windows.")
    return Section("Coincidences against the delay", text, chart)


def _figure_sections(analysis: Analysis) -> list[Section]:
    if not (rows := analysis.further_figures()):
        return []
    table: Rows = [
        ("quantity", "value", "remark"),
        *((in_words(name), *cells) for name, *cells in rows),
    ]
    if not analysis.witness_remarks:
        table = [row[:2] for row in table]
    text = "A negative witness alone does not certify the light, since detectors can cause it too."
    return [Section("Higher orders and witnesses", [text], table=table)]


def result_sections(analysis: Analysis) -> list[Section]:
    charts, fit, delays = (
        analysis_charts(analysis),
        analysis.fitted_distribution,
        analysis.g2_by_delay,
    )
    histogram = [_delay_section(delays, charts["delays"])] if delays else []
    if analysis.is_steady:
        return histogram
    notes = (f"{found}." for found in analysis.shown_notes(routine=False))
    bins = _side_by_side("bins", charts, "bins", "covariance")
    leads = leads_with_delays(analysis)
    return [
        *(histogram if leads else []),
        Section(
            "Photon numbers",
            [" ".join([f"{analysis.size}.", *notes])],
            _side_by_side("statistics", charts, "distribution", "g2"),
            _distribution_table(analysis.counts, analysis.distributions),
        ),
        *([_fit_section(fit)] if isinstance(fit, FittedDistribution) else []),
        *([] if leads else histogram),
        *_arrival_sections(charts),
        *(_herald_sections(analysis.heralding) if analysis.heralding else []),
        *_check_sections(analysis),
        *_figure_sections(analysis),
        *([Section("The bins", chart=bins)] if bins else []),
    ]


def provenance_section(analyses: Sequence[Analysis]) -> Section:
    """The options are those of the first."""
    options = dict(analyses[0].provenance.options)
    setup = options.pop("setup", "")
    files = dict.fromkeys(file for analysis in analyses for file in analysis.provenance.files)
    lines = [f"{name}: {shown(value)}" for name, value in options.items()]
    lines += [
        f"{file.name}: {file.bytes:,} bytes" + f", SHA-256 {file.sha256}" * bool(file.sha256)
        for file in files
    ]
    notes = [f"{found}." for found in analyses[0].shown_notes(routine=True)] * (len(analyses) == 1)
    code = "\n".join([*lines, "", setup]).strip()
    return Section("Notes, options and files", notes, code=code, is_folded=True)


def _headline(analysis: Analysis) -> list[tuple[str, str, str]]:
    def card(name: str, figure: Estimate | Undefined) -> tuple[str, str, str]:
        if isinstance(figure, Undefined):
            return name, "unknown", figure.reason
        value, _, remark = repr(figure).partition(" (")
        return name.replace("mean", "Mean"), value.strip(), remark.removesuffix(")")

    figures = analysis.leading_figures
    if not isinstance(analysis.mean_photons, Estimate) and not analysis.is_steady:
        figures = [
            *(row for row in figures if row[1] is not analysis.mean_photons),
            ("mean clicks per pulse", mean_clicks(analysis)),
        ]
    return [("Verdict", analysis.verdict.result, ""), *(card(*row) for row in figures)]


def verdicts_in_words(analysis: Analysis) -> str:
    apparatus = filter(None, [analysis.verdict.apparatus])
    return " ".join(f"{line}." for line in [*analysis.verdict_lines(), *apparatus])


def analysis_report(analysis: Analysis) -> Report:
    methods = Section("Methods", [analysis.methods])
    return Report(
        "Photon statistics" + f": {analysis.label}" * bool(analysis.label),
        verdicts_in_words(analysis),
        [*result_sections(analysis), methods, provenance_section([analysis])],
        analysis.warnings,
        _headline(analysis),
        PSEUDO_INVERSION * analysis.uses_pseudo_inverse,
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
    is_inverted = isinstance(heralding.photon_noise_reduction_factor, Estimate)
    sections = [replace(figures, text=()), joint]
    return Report(
        "Heralding", _heralds(heralding), sections, from_paper=PSEUDO_INVERSION * is_inverted
    )


def g2_report(g2: G2ByLag) -> Report:
    table = [("lag in pulses", "coincidences", "by chance", "g2")] + [
        (str(lag), f"{seen:,.0f}", f"{chance:,.1f}", repr(Estimate(seen / chance, error**2)))
        for lag, seen, chance, error in zip(
            g2.lags, g2.coincidences, g2.by_chance, g2.error, strict=True
        )
    ]
    answer = "Coincidences between pulses that lie some lag apart, over what chance would give."
    return Report("g2 by lag", answer, [Section("Histogram", (), g2_charts(g2)["g2"], table)])


def delay_report(delays: G2ByDelay) -> Report:
    section = Section("Histogram", [f"{delays.alignment}."], delay_charts(delays)["delays"])
    return Report("Coincidences against the delay", f"{delays.summary}.", [section])


def arrival_report(arrivals: ArrivalTimes) -> Report:
    section = Section(
        "Histogram", ["The windows are shaded."], arrival_charts(arrivals)["arrivals"]
    )
    return Report("Arrival times", f"{arrivals!r}.", [section])
