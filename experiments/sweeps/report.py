"""A sweep's report: the answer, where each test is safe, its power, and its bias."""

import math

import numpy as np

from experiments.reports.page import PSEUDO_INVERSION, Report, Section
from experiments.reports.tables import short
from experiments.sweeps.catalogue import VERDICTS, label_of
from experiments.sweeps.error_rates import FAMILY_ERROR
from experiments.sweeps.figures import curve_charts, safety_maps, sample_charts
from experiments.sweeps.league_figure import league_chart
from experiments.sweeps.results import TESTED, SweepResult
from reconstruction.base.arrays import Booleans
from reconstruction.base.wording import key_in_words

_ROWS = 60
_INVERTING = {
    "photon_mandel_q",
    "photon_binomial_q",
    "lossless_mandel_q",
    "photon_noise_reduction_factor",
}
_CAPTIONS = {
    "power": "How often each test detects the nonclassical light. A witness's power counts only "
    "where it is safe.",
    "refusals": "How often each verdict says “cannot tell” of the nonclassical light.",
    "bias": "How far the mean over the repeats lies from the true value. The bars are the errors of "
    "that mean, and one run scatters far more. Curves are set slightly side by side.",
    "coverage": "The share of repeats that lie within their own error bar of the true value. Honest "
    "error bars give 68%, the grey line.",
}


def map_sections(result: SweepResult) -> list[Section]:
    text = [
        "Green cells are safe: no point in them fakes. Grey cells prove nothing, because the test "
        "mostly declined or was repeated too seldom. A cell pools all other settings."
    ]
    return [
        Section(
            "Where each test is safe" + f", by {setting}" * bool(setting), text * (not i), chart
        )
        for i, (setting, chart) in enumerate(safety_maps(result, result.alarming).items())
    ]


def _curve_sections(result: SweepResult) -> list[Section]:
    charts = curve_charts(result, list(range(len(result.tests))))
    return [
        Section(
            name.capitalize().replace("-", ", part "),
            [_CAPTIONS[name]] if name in _CAPTIONS else [],
            chart,
        )
        for name, chart in charts.items()
    ]


def sample_sections(result: SweepResult) -> list[Section]:
    charts = sample_charts(result, list(range(len(result.tests))))
    text = "Each dot is one point, whatever its other settings. The grey line is alpha."
    return [
        Section(f"Against {key_in_words(name.removeprefix('sample-'))}", [text] * (not i), chart)
        for i, (name, chart) in enumerate(charts.items())
    ]


def _league_sections(result: SweepResult) -> list[Section]:
    if not (league := result.league):
        return []
    text = (
        "Further left is better, and the bars are 95% intervals. A figure is struck out where the test "
        "also fakes at that length, on laser or thermal light of the same brightness."
    )
    column, rows = len(league.columns), league.table()
    rows[0] = list(map(key_in_words, rows[0]))
    for row in rows[1:]:
        row[column] = label_of(row[column])
        if row[-1]:
            row[column + 1] = "".join(f"{digit}\u0336" for digit in row[column + 1])
    return [Section("The league table", [text], league_chart(league), rows)]


def _title(result: SweepResult) -> str:
    if result.league:
        return f"Pulses for {100 * result.league.power:g}% power"
    if not result.alarming:
        return "Sweep of the estimates' bias"
    return (
        "Sweep for fake nonclassicality" if result.classical.any() else "Sweep of the tests' power"
    )


def _table_sections(
    result: SweepResult, title: str, where: Booleans, columns: list[str], things: str
) -> list[Section]:
    """Some columns of results.csv. The verdicts' rows come first, and then a sample of the rest."""
    found = np.argwhere(where)
    is_verdict = np.isin(result.tests, VERDICTS)[found[:, 1]]
    others = found[~is_verdict]
    listed = [*found[is_verdict][:_ROWS], *others[:: math.ceil(len(others) / _ROWS) or 1]]
    rows = [list(map(key_in_words, [*result.columns, "test", *columns]))]
    for i, j in listed:
        row = dict(zip(result.header, result.row(i, j), strict=True))
        row["test"] = label_of(row["test"])
        row["rate"] = f"{row['rate']:.2%}"
        rows.append([short(row[name], 4) for name in [*result.columns, "test", *columns]])
    text = [f"A sample of the {len(found):,} {things}; results.csv has all."]
    return [Section(title, text * (len(listed) < len(found)), table=rows)] if listed else []


def summary_section(result: SweepResult) -> Section:
    text = [
        f"A point is fake where classical light raises more alarms than alpha = {result.alpha:.3%} "
        f"allows, beyond chance at {FAMILY_ERROR:.1%} for all points of one test together. Of the "
        f"{len(result.cells):,} points, {result.engines.count('tags'):,} were simulated as time "
        "tags, and the rest were drawn from exact statistics."
    ]
    for repeats in np.unique(result.repeats[result.classical])[:6].tolist():
        rate = result.detectable_rate(repeats)
        caught = (
            f"a true rate of {rate:.2%} would be caught nine times out of ten"
            if rate
            else "no rate could be caught"
        )
        text.append(f"With {repeats:,} repeats, {caught}.")
    text += [f"Note: {note}." for note in result.notes]
    summary = result.summary() if result.classical.any() and result.alarming else []
    return Section("The tests", text, table=[[label_of(test), *cells] for test, *cells in summary])


def _error_sections(result: SweepResult) -> list[Section]:
    text = (
        "False alarms are counted on classical light. A run of nonclassical light is missed if it "
        "raises no alarm. The refused runs are those of the missed that got no answer, such as "
        "“cannot tell”. Each share is the mean over the points, beside that of the worst point."
    )
    table = [[label_of(test), *cells] for test, *cells in result.error_table()]
    return (
        [Section("Both kinds of error", [text], table=table)] if table and not result.league else []
    )


def method_from_paper(result: SweepResult) -> str:
    return PSEUDO_INVERSION * bool(_INVERTING.intersection(result.tests))


def sweep_report(result: SweepResult) -> Report:
    has_numbers = ~result.classical[:, None] | np.isfinite(result.estimates.mean)
    numbers = ["rate", "mean", "spread", "mean_error", "true_value", "coverage"]
    fakes, open_ = ["rate", "cause", "pulses_to_fake"], ["evidence", "repeats", "declined"]
    sections = [
        *_league_sections(result),
        summary_section(result),
        *_error_sections(result),
        *map_sections(result),
        *sample_sections(result),
        *_curve_sections(result),
        *_table_sections(result, "The fakes and their causes", result.fakes, fakes, "fakes"),
        *_table_sections(result, "What was not tested", result.evidence != TESTED, open_, "rows"),
        *_table_sections(result, "The numbers", has_numbers, numbers, "rows"),
    ]
    return Report(
        _title(result),
        result.answer,
        sections,
        result.warnings,
        from_paper=method_from_paper(result),
    )
