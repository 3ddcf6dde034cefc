"""A sweep's report: the answer, maps of where each test is safe, and power."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from experiments.reports.page import GREY, Report, Section, literal, panels
from experiments.reports.tables import shown
from experiments.sweeps.results import FAMILY_ERROR, SweepResult

_MAPS, _CURVES, _ROWS, _TICKS = 8, 10, 60, 14
_SAFE = "#dcefe6"
_FAKE = LinearSegmentedColormap.from_list("fake", ["#fde3c8", "#d55e00"]).with_extremes(
    under=_SAFE, bad="white"
)


def _short(value: Any) -> str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e") if is_number else shown(value)


def _levels(result: SweepResult, column: int) -> tuple[list[str], list[int]]:
    """The labels of a column's values among the classical points, and each such point's level."""
    values = [
        cells[column]
        for cells, is_classical in zip(result.cells, result.classical, strict=True)
        if is_classical
    ]
    distinct = list({shown(value): value for value in values}.values())
    if all(isinstance(value, int | float) for value in distinct):
        distinct.sort()
    index = {shown(value): level for level, value in enumerate(distinct)}
    labels = [literal(_short(value), 44) for value in distinct]
    return labels, [index[shown(value)] for value in values]


def _grid(
    result: SweepResult, name: str, size: tuple[float, float]
) -> tuple[Figure, list[Any], int]:
    columns = min(len(result.tests), 4 if len(result.tests) > 6 else 3)
    rows = math.ceil(len(result.tests) / columns)
    figure, axes = panels(name, rows, columns, size=(max(size[0], 6 / columns), size[1]))
    for panel in axes[len(result.tests) :]:
        panel.remove()
    for panel, test in zip(axes, result.tests, strict=False):
        panel.set_title(literal(test, 28), fontsize=10)
    return figure, axes[: len(result.tests)], columns


def _safety_map(result: SweepResult, column: int | None) -> Figure:
    x_labels, x = _levels(result, result.columns.index("pulses"))
    y_labels, y = ([""], [0] * len(x)) if column is None else _levels(result, column)
    name = "pulses" if column is None else result.columns[column]
    figure, axes, across = _grid(
        result, f"map-{name}", (2.7, 1.2 + 0.2 * min(len(y_labels), 2 * _TICKS))
    )
    points = np.zeros((len(y_labels), len(x_labels)))
    np.add.at(points, (y, x), 1)
    is_pooled = points.max() > 1
    for j, panel in enumerate(axes):
        fakes = np.zeros_like(points)
        weights = result.fakes[:, j] * (1 if is_pooled else result.rates[:, j])
        np.add.at(fakes, (y, x), weights[result.classical])
        shares = np.ma.masked_array(100 * fakes / np.maximum(points, 1), points == 0)
        image = panel.pcolormesh(
            shares,
            cmap=_FAKE,
            vmin=1e-6,
            vmax=100,
            edgecolors="white",
            linewidth=0.5 * (points.size < 900),
        )
        step = math.ceil(len(x_labels) / _TICKS)
        panel.set_xticks(
            np.arange(len(x_labels))[::step] + 0.5, x_labels[::step], rotation=90, fontsize=8
        )
        step = math.ceil(len(y_labels) / _TICKS / 2)
        panel.set_yticks(np.arange(len(y_labels))[::step] + 0.5, y_labels[::step], fontsize=8)
        panel.tick_params(labelleft=j % across == 0, left=False)
    figure.supxlabel("pulses", fontsize=10)
    figure.supylabel("" if column is None else name, fontsize=10)
    label = "% of points that fake" if is_pooled else "false alarms at fake points, %"
    figure.colorbar(image, ax=axes, label=label, extend="min", aspect=8 * figure.get_figheight())
    return figure


def _varying(result: SweepResult, where: Any) -> list[int]:
    """The columns, pulses aside, that differ among some points."""
    return [
        column
        for column, name in enumerate(result.columns)
        if name != "pulses"
        and len({shown(result.cells[i][column]) for i in np.flatnonzero(where)}) > 1
    ]


def map_sections(result: SweepResult) -> list[Section]:
    if not result.classical.any():
        return []
    text = ["Green cells are safe: no point in them fakes. A cell pools all other settings."]
    columns: list[int | None] = [*_varying(result, result.classical)[:_MAPS]] or [None]
    return [
        Section(
            "Where each test is safe"
            + ("" if column is None else f", by {result.columns[column]}"),
            text if column == columns[0] else (),
            _safety_map(result, column),
        )
        for column in columns
    ]


def _power_sections(result: SweepResult) -> list[Section]:
    if result.classical.all():
        return []
    varying = _varying(result, ~result.classical)
    pulses = result.columns.index("pulses")
    rates = result.rates
    curves = defaultdict(list)
    for i in np.flatnonzero(~result.classical):
        label = ", ".join(
            f"{result.columns[c].rpartition('.')[2]} = {shown(result.cells[i][c])}" for c in varying
        )
        curves[label.removeprefix("case = ")].append(i)
    figure, axes, across = _grid(result, "power", (2.7, 2.5))
    for j, panel in enumerate(axes):
        for points in list(curves.values())[:_CURVES]:
            points.sort(key=lambda i: result.cells[i][pulses])
            panel.semilogx(
                [result.cells[i][pulses] for i in points], rates[points, j], "o-", markersize=3
            )
        panel.axhline(result.alpha, color=GREY, linewidth=0.6)
        panel.set(ylim=(-0.04, 1.04), xlabel="pulses", ylabel="power" if j % across == 0 else "")
    if varying:
        labels = [literal(label, 70) for label in list(curves)[:_CURVES]]
        figure.set_figheight(figure.get_figheight() + 0.12 * len(labels))
        figure.legend(
            axes[0].lines[: len(labels)],
            labels,
            loc="outside lower center",
            ncols=2,
            fontsize=8,
            frameon=False,
        )
    text = [
        "How often each test detects the nonclassical light. A witness's power counts only where "
        "it is safe."
    ]
    if len(curves) > _CURVES:
        text.append(
            f"The first {_CURVES} of {len(curves)} settings are drawn; results.csv has all."
        )
    return [Section("Power", text, figure)]


def _fakes_section(result: SweepResult) -> list[Section]:
    found = np.argwhere(result.fakes)
    if not len(found):
        return []
    is_verdict = np.array([test.endswith("verdict") for test in result.tests])[found[:, 1]]
    others = found[~is_verdict]
    listed = [*found[is_verdict][:_ROWS], *others[:: math.ceil(len(others) / _ROWS) or 1]]
    rows = [[*result.columns, "test", "rate", "cause", "pulses to fake"]]
    for i, j in listed:
        *_, rate, _, _, _, cause, pulses = result.row(i, j)
        rows.append(
            [*map(_short, result.cells[i]), result.tests[j], f"{rate:.2%}", cause, _short(pulses)]
        )
    is_sample = len(listed) < len(found)
    text = [f"A sample of the {len(found):,} fakes; results.csv has all."] if is_sample else []
    return [Section("The fakes and their causes", text, table=rows)]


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
    return Section("The tests", text, table=result.summary() if result.classical.any() else ())


def sweep_report(result: SweepResult) -> Report:
    sections = [
        summary_section(result),
        *map_sections(result),
        *_power_sections(result),
        *_fakes_section(result),
    ]
    return Report("Sweep for fake nonclassicality", result.answer, sections, result.warnings)
