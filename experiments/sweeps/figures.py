"""A sweep's figures: maps of where each test is safe, and curves of power, bias and coverage."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from experiments.reports.page import GREY, literal, panels
from experiments.reports.tables import short, shown
from experiments.sweeps.results import DECLINED, TOO_FEW, SweepResult
from reconstruction.base.arrays import Booleans, Floats

MOST_CURVES, _TICKS = 10, 14
_SAFE, _OPEN = "#dcefe6", "#c8ccd4"
_HATCHES = {DECLINED: "", TOO_FEW: "///"}
_MARKERS = "osD^vP<X>*"
_FAKE = LinearSegmentedColormap.from_list("fake", ["#fde3c8", "#d55e00"]).with_extremes(
    under=_SAFE, bad="white"
)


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
    labels = [literal(short(value), 44) for value in distinct]
    return labels, [index[shown(value)] for value in values]


def _grid(
    result: SweepResult, tests: list[int], name: str, size: tuple[float, float]
) -> tuple[Figure, list[Any], int]:
    """A panel for each of these tests, and how many stand side by side."""
    columns = min(len(tests), 4 if len(tests) > 6 else 3)
    rows = math.ceil(len(tests) / columns)
    figure, axes = panels(name, rows, columns, size=(max(size[0], 7 / columns), size[1]))
    for panel in axes[len(tests) :]:
        panel.remove()
    for panel, j in zip(axes, tests, strict=False):
        panel.set_title(literal(result.tests[j], 28), fontsize=10)
    return figure, axes[: len(tests)], columns


def safety_map(result: SweepResult, column: int | None) -> Figure:
    x_labels, x = _levels(result, result.columns.index("pulses"))
    y_labels, y = ([""], [0] * len(x)) if column is None else _levels(result, column)
    name = "pulses" if column is None else result.columns[column]
    figure, axes, across = _grid(
        result,
        result.alarming,
        f"map-{name}",
        (2.7, 1.2 + 0.2 * np.clip(len(y_labels), 8, 2 * _TICKS)),
    )
    points = np.zeros((len(y_labels), len(x_labels)))
    np.add.at(points, (y, x), 1)
    is_pooled = points.max() > 1
    for place, (j, panel) in enumerate(zip(result.alarming, axes, strict=True)):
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
        for kind, hatch in _HATCHES.items():
            is_open = np.zeros_like(points)
            np.add.at(is_open, (y, x), result.evidence[result.classical, j] == kind)
            for row, cell in np.argwhere((2 * is_open > points) & (fakes == 0)):
                panel.add_patch(Rectangle((cell, row), 1, 1, fc=_OPEN, ec="white", hatch=hatch))
        step = math.ceil(len(x_labels) / _TICKS)
        panel.set_xticks(
            np.arange(len(x_labels))[::step] + 0.5, x_labels[::step], rotation=90, fontsize=8
        )
        step = math.ceil(len(y_labels) / _TICKS / 2)
        panel.set_yticks(np.arange(len(y_labels))[::step] + 0.5, y_labels[::step], fontsize=8)
        panel.tick_params(labelleft=place % across == 0, left=False)
    figure.supxlabel("pulses", fontsize=10)
    figure.supylabel("" if column is None else name, fontsize=10)
    seen = result.evidence[result.classical][:, result.alarming]
    keys = [Patch(fc=_OPEN, ec="white", hatch=h, label=k) for k, h in _HATCHES.items() if k in seen]
    if keys:
        figure.legend(handles=keys, loc="outside upper right", ncols=2, fontsize=8, frameon=False)
    label = "% of points that fake" if is_pooled else "false alarms at fake points, %"
    figure.colorbar(image, ax=axes, label=label, extend="min", aspect=8 * figure.get_figheight())
    return figure


def varying(result: SweepResult, where: Any) -> list[int]:
    """The columns, pulses aside, that differ among some points."""
    return [
        column
        for column, name in enumerate(result.columns)
        if name != "pulses"
        and len({shown(result.cells[i][column]) for i in np.flatnonzero(where)}) > 1
    ]


def curves_of(result: SweepResult, where: Booleans) -> dict[str, list[int]]:
    """These points by the label of their settings, each list in the order of the pulses."""
    columns, pulses = varying(result, where), result.columns.index("pulses")
    curves = defaultdict(list)

    def setting(column: int, cell: Any) -> str:
        name = result.columns[column]
        if name in ("case", "source", "analysis"):
            return shown(cell)
        return (
            f"{'assumed ' * name.startswith('assumed.')}{name.rpartition('.')[2]} = {shown(cell)}"
        )

    for i in np.flatnonzero(where).tolist():
        curves[", ".join(setting(column, result.cells[i][column]) for column in columns)].append(i)
    return {label: sorted(c, key=lambda i: result.cells[i][pulses]) for label, c in curves.items()}


def against_pulses(
    result: SweepResult,
    curves: dict[str, list[int]],
    values: Floats,
    *,
    name: str,
    ylabel: str,
    level: float,
    bars: Floats | None = None,
) -> Figure:
    """A panel for each test that has such values, with a line at `level`. Shares have no bars."""
    drawn, pulses = dict(list(curves.items())[:MOST_CURVES]), result.columns.index("pulses")
    has_values = np.isfinite(values[np.concatenate(list(drawn.values()))]).any(axis=0)
    tests = np.flatnonzero(has_values).tolist()
    figure, axes, across = _grid(result, tests, name, (2.7, 2.5))
    for place, (j, panel) in enumerate(zip(tests, axes, strict=True)):
        for k, points in enumerate(drawn.values()):
            x = np.array([result.cells[i][pulses] for i in points], float)
            x *= 1.03 ** (k - (len(drawn) - 1) / 2)  # so that equal curves do not hide each other
            errors = None if bars is None else bars[points, j]
            panel.errorbar(x, values[points, j], errors, fmt=f"{_MARKERS[k]}-", ms=3.5, lw=1)
        panel.axhline(level, color=GREY, linewidth=0.6)
        panel.set(xscale="log", xlabel="pulses", ylabel=ylabel if place % across == 0 else "")
        counts = [result.cells[i][pulses] for points in drawn.values() for i in points]
        panel.set_xlim(min(counts) / 3, max(counts) * 3)
        if bars is None:
            panel.set_ylim(-0.04, 1.04)
    if any(drawn):
        figure.set_figheight(figure.get_figheight() + 0.12 * len(drawn))
        labels = [literal(label, 70) for label in drawn]
        figure.legend(
            axes[0].containers,
            labels,
            loc="outside lower center",
            ncols=2,
            fontsize=8,
            frameon=False,
        )
    return figure
