"""A sweep's figures: maps of where each test is safe, and curves of power, bias and coverage."""

import math
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from experiments.reports.charts import GREY, Chart, Charts, is_narrow, literal, nested
from experiments.reports.tables import short, shown
from experiments.sweeps.catalogue import VERDICTS, label_of
from experiments.sweeps.league_figure import league_chart
from experiments.sweeps.results import DECLINED, TOO_FEW, SweepResult
from reconstruction import InputError
from reconstruction.base.arrays import Booleans, Floats
from reconstruction.base.wording import key_in_words

_CURVES, _MOST_PAGES = 10, 6  # of one chart, and of one kind; still more curves go unnamed
_TICKS = 14
_ONE_SIGMA = math.erf(1 / math.sqrt(2))
_SAFE, _OPEN = "#dcefe6", "#c8ccd4"
_LEAST_FAKE = 1e-6  # per cent; a cell below it has the colour of safety
_WIDTHS = {1: 7.0, 2: 4.8, 3: 3.5, 4: 2.7}  # of a panel in inches, by how many stand side by side
_HATCHES = {DECLINED: "", TOO_FEW: "///"}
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


def _across(tests: list[int]) -> int:
    return min(len(tests), 4 if len(tests) > 6 else 3)


def _title(axes: Any, result: SweepResult, test: int) -> None:
    axes.set_title(literal(label_of(result.tests[test]), 28))


def _points_in_cells(result: SweepResult, column: int | None) -> tuple[Any, list[str], list[str]]:
    """The row and column of each classical point in a map, and the labels of rows and columns."""
    x_labels, x = _levels(result, result.columns.index("pulses"))
    y_labels, y = ([""], [0] * len(x)) if column is None else _levels(result, column)
    return (y, x), y_labels, x_labels


def _draw_map(
    axes: Any, result: SweepResult, column: int | None, test: int, *, is_pooled: bool
) -> None:
    cells, y_labels, x_labels = _points_in_cells(result, column)

    def summed(weights: Any) -> Floats:
        total = np.zeros((len(y_labels), len(x_labels)))
        np.add.at(total, cells, weights[result.classical])
        return total

    points = summed(result.classical)
    fakes = summed(result.fakes[:, test] * (1 if is_pooled else result.rates[:, test]))
    shares = np.ma.masked_array(100 * fakes / np.maximum(points, 1), points == 0)
    lines = {"edgecolors": "white", "linewidth": 0.5 * (points.size < 900)}
    axes.pcolormesh(shares, cmap=_FAKE, vmin=_LEAST_FAKE, vmax=100, **lines)
    for kind, hatch in _HATCHES.items():
        is_open = summed(result.evidence[:, test] == kind)
        for row, cell in np.argwhere((2 * is_open > points) & (fakes == 0)):
            axes.add_patch(Rectangle((cell, row), 1, 1, fc=_OPEN, ec="white", hatch=hatch))
    for axis, labels, most in ((axes.xaxis, x_labels, _TICKS), (axes.yaxis, y_labels, 2 * _TICKS)):
        step = math.ceil(len(labels) / most)
        axis.set_ticks(np.arange(len(labels))[::step] + 0.5, labels[::step], fontsize="small")
    axes.tick_params("x", labelrotation=90)
    axes.tick_params(left=False)
    axes.set(xlabel="pulses", ylabel="" if column is None else key_in_words(result.columns[column]))
    _title(axes, result, test)


def _safety_map(result: SweepResult, column: int | None, tests: list[int]) -> Chart:
    cells, y_labels, _ = _points_in_cells(result, column)
    is_pooled = len(set(zip(*cells, strict=True))) < len(cells[0])
    seen, across = result.evidence[result.classical][:, tests], _across(tests)
    keys = [Patch(fc=_SAFE, label="safe")]
    keys += [
        Patch(fc=_OPEN, ec="white", hatch=h, label=k) for k, h in _HATCHES.items() if k in seen
    ]

    def add_scale(axes: list[Any]) -> None:
        label = "% of points that fake" if is_pooled else "false alarms at fake points, %"
        scale, figure = ScalarMappable(Normalize(_LEAST_FAKE, 100), _FAKE), axes[0].figure
        aspect = 20 * axes[0].get_subplotspec().get_geometry()[0]
        figure.colorbar(scale, ax=axes, label=label, extend="min", aspect=aspect)

    def arrange(figure: Figure, axes: list[Any]) -> None:
        for panel in axes:
            if not panel.get_subplotspec().is_first_col():
                panel.set_ylabel("")
                panel.tick_params(labelleft=False)
        figure.legend(handles=keys, loc="outside upper right", ncols=3, fontsize="small")
        add_scale(axes)

    def key(axes: Any) -> None:
        axes.legend(handles=keys, fontsize="small")
        add_scale([axes])

    draw = partial(_draw_map, result=result, column=column, is_pooled=is_pooled)
    return Chart(
        "map-" + ("pulses" if column is None else result.columns[column]),
        [partial(draw, test=test) for test in tests],
        across,
        (_WIDTHS[across], 1.3 + 0.2 * np.clip(len(y_labels), 6, 2 * _TICKS)),
        arrange,
        key,
    )


def _contrast(result: SweepResult, column: int, tests: list[int]) -> float:
    """How much the share of fakes varies between the values of one setting."""
    levels = _levels(result, column)[1]
    fakes = result.fakes[result.classical][:, tests].mean(axis=1)
    return float(np.var(np.bincount(levels, fakes) / np.bincount(levels)))


def safety_maps(result: SweepResult, tests: list[int]) -> dict[str, Chart]:
    """A map for each setting that varies among the classical points, by that setting in words.

    The one that makes most difference comes first.
    """
    if not result.classical.any() or not tests or "pulses" in dict(result.sampled):
        return {}
    columns = [
        c
        for c in _varying(result, result.classical)
        if result.columns[c] not in dict(result.sampled)
    ]
    columns.sort(key=lambda column: -_contrast(result, column, tests))
    maps = {key_in_words(result.columns[c]): _safety_map(result, c, tests) for c in columns}
    return maps or ({} if result.sampled else {"": _safety_map(result, None, tests)})


def _varying(result: SweepResult, where: Any) -> list[int]:
    """The columns, pulses aside, that differ among some points."""
    return [
        column
        for column, name in enumerate(result.columns)
        if name != "pulses"
        and len({shown(result.cells[i][column]) for i in np.flatnonzero(where)}) > 1
    ]


def _curves_of(result: SweepResult, where: Booleans) -> dict[str, list[int]]:
    """These points by the label of their settings, each list in the order of the pulses."""
    columns, pulses = _varying(result, where), result.columns.index("pulses")
    curves = defaultdict(list)

    def setting(column: int, cell: Any) -> str:
        name = result.columns[column]
        if name in ("case", "source", "analysis"):
            return shown(cell)
        if name == "control":
            return "with a control" if cell else "no control"
        words = key_in_words(name.rpartition(".")[2])
        return f"{'assumed ' * name.startswith('assumed.')}{words} = {shown(cell)}"

    for i in np.flatnonzero(where).tolist():
        curves[", ".join(setting(column, result.cells[i][column]) for column in columns)].append(i)
    return {label: sorted(c, key=lambda i: result.cells[i][pulses]) for label, c in curves.items()}


def _against_pulses(
    result: SweepResult,
    name: str,
    values: Floats,
    tests: list[int],
    *,
    ylabel: str,
    level: float,
    bars: Floats | None = None,
) -> Charts:
    """A panel for each test that has such values, with a line at `level`. Shares have no bars."""
    curves = _curves_of(result, np.isfinite(values[:, tests]).sum(axis=1) > 0)
    size = _CURVES if len(curves) <= _CURVES * _MOST_PAGES else len(curves)
    pages = [dict(list(curves.items())[i : i + size]) for i in range(0, len(curves), size)]
    names = [name, *(f"{name}-{page + 2}" for page in range(len(pages)))]
    style: dict[str, Any] = {"ylabel": ylabel, "level": level, "bars": bars}
    return {
        own: _page(result, own, values, tests, drawn, **style)
        for own, drawn in zip(names, pages, strict=False)
    }


def _page(
    result: SweepResult,
    name: str,
    values: Floats,
    tests: list[int],
    drawn: dict[str, list[int]],
    *,
    ylabel: str,
    level: float,
    bars: Floats | None,
) -> Chart:
    is_named = len(drawn) <= _CURVES and any(drawn)
    rows = np.concatenate(list(drawn.values()))
    tests = [test for test in tests if np.isfinite(values[rows, test]).any()]
    pulses = np.array([cells[result.columns.index("pulses")] for cells in result.cells], float)
    limits, across = (pulses[rows].min() / 3, pulses[rows].max() * 3), _across(tests)
    legend: dict[str, Any] = {"fontsize": "small", "handlelength": 3}

    def draw(axes: Any, test: int) -> None:
        for k, (label, points) in enumerate(drawn.items()):
            style = nested(k, len(drawn)) | {"label": literal(label, 70)}
            if len(drawn) > _CURVES:
                axes.plot(
                    pulses[points],
                    values[points, test],
                    "C0.-",
                    linewidth=0.5,
                    markersize=2,
                    alpha=0.4,
                )
            elif bars is None:
                axes.plot(pulses[points], values[points, test], **style)
            else:  # side by side, or the error bars would hide each other
                shift = (limits[1] / limits[0]) ** (0.008 * (k - (len(drawn) - 1) / 2))
                style |= {"markersize": 4, "linewidth": 1}
                axes.errorbar(
                    shift * pulses[points], values[points, test], bars[points, test], **style
                )
        axes.axhline(level, color=GREY, linewidth=0.6)
        axes.set(xscale="log", xlabel="pulses", ylabel=ylabel, xlim=limits)
        if bars is None:
            axes.set_ylim(-0.07, 1.07)
        _title(axes, result, test)

    def arrange(figure: Figure, axes: list[Any]) -> None:
        for panel in axes:
            panel.set_ylabel(ylabel * panel.get_subplotspec().is_first_col())
        if is_named:
            columns = 1 if is_narrow(figure) else 2
            figure.set_figheight(figure.get_figheight() + 0.24 * len(drawn) / columns)
            entries = axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside lower center", ncols=columns, **legend)

    def key(axes: Any) -> None:
        if is_named:
            axes.legend(**legend)

    panels = [partial(draw, test=test) for test in tests]
    return Chart(name, panels, across, (_WIDTHS[across], 2.5), arrange, key)


def curve_charts(result: SweepResult, tests: list[int]) -> Charts:
    """Power, refusals, bias and coverage, as far as any point has them."""
    if result.sampled or (result.league and len(result.cells) == len(result.league.settings)):
        return {}  # each curve would be one point
    has_power = np.outer(~result.classical, ~np.isin(result.tests, result.silent))
    power = np.where(has_power, result.rates, np.nan)
    can_refuse = np.outer(~result.classical, np.isin(result.tests, VERDICTS))
    refusals = np.where(can_refuse, result.declined / result.repeats[:, None], np.nan)
    found, answered = result.estimates, np.maximum(result.repeats[:, None] - result.declined, 1)
    bias, bars = found.mean - found.true_value, np.nan_to_num(found.spread) / np.sqrt(answered)
    chart = partial(_against_pulses, result, tests=tests)
    return (
        chart("power", power, ylabel="power", level=result.alpha)
        | (chart("refusals", refusals, ylabel="refused", level=0) if np.any(refusals > 0) else {})
        | chart("bias", bias, ylabel="mean − true value", level=0, bars=bars)
        | chart("coverage", found.coverage, ylabel="coverage", level=_ONE_SIGMA)
    )


def _against_sampled(result: SweepResult, key: str, is_log: bool, tests: list[int]) -> Chart:
    cells = np.array([cells[result.columns.index(key)] for cells in result.cells], float)
    x, across = np.ptp(cells, axis=1) if cells.ndim > 1 else cells, _across(tests)
    xlabel = key_in_words(key) + ", largest less smallest" * (cells.ndim > 1)

    def draw(axes: Any, test: int) -> None:
        fakes, has_rate = result.fakes[:, test], test in result.alarming
        found = result.estimates
        y = result.rates[:, test] if has_rate else (found.mean - found.true_value)[:, test]
        kinds = (
            (result.classical & ~fakes, "C2o", "classical light"),
            (fakes, "C1o", "classical light, fake"),
            (~result.classical, "C0s", "nonclassical light"),
        )
        for where, style, label in kinds:
            axes.plot(x[where], y[where], style, markersize=3, label=label)
        axes.axhline(result.alpha * has_rate, color=GREY, linewidth=0.6)
        if has_rate:
            axes.set_yscale(
                "symlog", linthresh=10 ** math.floor(math.log10(result.alpha)), linscale=0.5
            )
            axes.set_ylim(-result.alpha / 5, 1.5)
        axes.set(xscale="log" if is_log and cells.ndim == 1 else "linear", xlabel=xlabel)
        axes.set_ylabel("rate of alarms" if has_rate else "mean − true value")
        _title(axes, result, test)

    def arrange(figure: Figure, axes: list[Any]) -> None:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside upper right",
            ncols=3,
            fontsize="small",
        )

    panels = [partial(draw, test=test) for test in tests]
    return Chart(
        f"sample-{key}",
        panels,
        across,
        (_WIDTHS[across], 2.8),
        arrange,
        lambda axes: axes.legend(fontsize="small"),
    )


def sample_charts(result: SweepResult, tests: list[int]) -> Charts:
    """Each test's rate of alarms, or an estimator's bias, against each sampled key."""
    return {
        f"sample-{key}": _against_sampled(result, key, is_log, tests)
        for key, is_log in result.sampled
    }


def sweep_charts(result: SweepResult, test: str | None = None) -> Charts:
    """Of all tests, or of the one named. "map" is the first of the maps."""
    if test is not None and test not in result.tests:
        raise InputError(f"this sweep has no test {test!r}; it has {', '.join(result.tests)}")
    tests = [j for j, name in enumerate(result.tests) if test in (None, name)]
    maps = list(safety_maps(result, [j for j in tests if j in result.alarming]).values())
    first = {"map": maps[0]} if maps else {}
    first = ({"league": league_chart(result.league)} if result.league else {}) | first
    return (
        first
        | sample_charts(result, tests)
        | curve_charts(result, tests)
        | {chart.name: chart for chart in maps}
    )
