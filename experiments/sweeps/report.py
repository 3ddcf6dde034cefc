"""A sweep's report: the answer, where each test is safe, its power, and its bias."""

import math

import numpy as np

from experiments.reports.page import Report, Section
from experiments.reports.tables import short
from experiments.reports.words import in_words
from experiments.sweeps.figures import curve_charts, safety_maps
from experiments.sweeps.results import FAMILY_ERROR, TESTED, SweepResult
from experiments.sweeps.scoring import VERDICTS
from reconstruction.base.arrays import Booleans

_ROWS = 60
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
    return [Section(name.capitalize(), [_CAPTIONS[name]], chart) for name, chart in charts.items()]


def _table_sections(
    result: SweepResult, title: str, where: Booleans, columns: list[str], things: str
) -> list[Section]:
    """Some columns of results.csv. The verdicts' rows come first, and then a sample of the rest."""
    found = np.argwhere(where)
    is_verdict = np.isin(result.tests, VERDICTS)[found[:, 1]]
    others = found[~is_verdict]
    listed = [*found[is_verdict][:_ROWS], *others[:: math.ceil(len(others) / _ROWS) or 1]]
    rows = [[*result.columns, "test", *(name.replace("_", " ") for name in columns)]]
    for i, j in listed:
        row = dict(zip(result.header, result.row(i, j), strict=True))
        row["test"] = in_words(row["test"])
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
    return Section("The tests", text, table=[[in_words(test), *cells] for test, *cells in summary])


def _error_sections(result: SweepResult) -> list[Section]:
    text = (
        "False alarms are counted on classical light. A run of nonclassical light is missed if it "
        "raises no alarm. The refused runs are those of the missed that got no answer, such as "
        "“cannot tell”. Each share is the mean over the points, beside that of the worst point."
    )
    table = [[in_words(test), *cells] for test, *cells in result.error_table()]
    return [Section("Both kinds of error", [text], table=table)] if table else []


def sweep_report(result: SweepResult) -> Report:
    has_numbers = ~result.classical[:, None] | np.isfinite(result.estimates.mean)
    numbers = ["rate", "mean", "spread", "mean_error", "true_value", "coverage"]
    fakes, open_ = ["rate", "cause", "pulses_to_fake"], ["evidence", "repeats", "declined"]
    sections = [
        summary_section(result),
        *_error_sections(result),
        *map_sections(result),
        *_curve_sections(result),
        *_table_sections(result, "The fakes and their causes", result.fakes, fakes, "fakes"),
        *_table_sections(result, "What was not tested", result.evidence != TESTED, open_, "rows"),
        *_table_sections(result, "The numbers", has_numbers, numbers, "rows"),
    ]
    return Report("Sweep for fake nonclassicality", result.answer, sections, result.warnings)
