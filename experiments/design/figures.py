"""The figures of a study and of a comparison."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.design.budget_results import FIGURES, NOISE, Budget
from experiments.design.cells import LABELS
from experiments.design.comparison import Comparison
from experiments.design.designs import Design, best_of_each_kind, by_size
from experiments.design.diagram import diagram
from experiments.design.dynamic_range import PowerCurve
from experiments.design.results import StudyResult
from experiments.reports.charts import GREY, Chart, Charts, literal, nested, one_each, whole_ticks

_MOST_CURVES = 8


def leaders(designs: list[Design]) -> list[Design]:
    """The first few, and the best of each kind."""
    firsts = best_of_each_kind(designs)
    return [design for i, design in enumerate(designs) if i < 4 or design in firsts]


def _draw_figure(axes: Any, designs: list[Design], key: str) -> None:
    """One figure against the bins, with a bar for its spread."""
    ordered = by_size(designs)
    groups = [
        list(group) for _, group in itertools.groupby(ordered, lambda d: (d.kind, d.detectors))
    ]
    for i, series in enumerate(groups):
        kind, detectors = series[0].kind, series[0].detectors
        bins, ends = [d.bins for d in series], np.array([d.spread[key] for d in series], float)
        values = np.array([d.figures[key] for d in series], float)
        name = f"{kind}, {detectors} detector" + "s" * (detectors > 1)
        is_floor = np.array(
            [key == "dynamic_range_db" and d.figures["dynamic_range_is_capped"] for d in series]
        )
        known, ends[is_floor] = np.where(is_floor, np.nan, values), np.nan
        (line,) = axes.plot(bins, known, label=name, **nested(i, len(groups)))
        axes.vlines(bins, *ends.T, color=line.get_color(), alpha=0.35, linewidth=5)
        if is_floor.any():
            floors = np.compress(is_floor, bins), values[is_floor]
            axes.errorbar(*floors, 0.08 * floors[1], lolims=True, fmt="_", color=line.get_color())
            axes.set_title("An arrow marks a lower bound")
    ticks = sorted({design.bins for design in designs})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set(xlabel="bins", ylabel=LABELS[key])
    values = np.array([design.figures[key] or np.nan for design in designs])
    if key != "dynamic_range_db" and (values > 10 * np.fmin.reduce(values)).any():
        axes.set_yscale("log")
    elif np.isfinite(first := values[0]):  # at least ±5%, so that a trifle does not fill the panel
        axes.update_datalim([(ticks[0], 0.95 * first), (ticks[0], 1.05 * first)])
        axes.autoscale_view()


def _share_legend(figure: Figure, axes: list[Any]) -> None:
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _trade_off(designs: list[Design]) -> Chart:
    keys = ("reconstruction_error", "efficiency", "pulses_to_certify", "dynamic_range_db")
    return Chart(
        "trade-off",
        [partial(_draw_figure, designs=designs, key=key) for key in keys],
        size=(4.8, 3),
        arrange=_share_legend,
        key=lambda axes: axes.legend(fontsize="small"),
    )


def _style(designs: list[Design], index: int) -> dict[str, Any]:
    label = literal(designs[index].label or designs[index].short_name, 30)
    return nested(index, len(designs)) | {"label": label}


def _draw_errors(axes: Any, designs: list[Design], pulses: int, relative_error: float) -> None:
    """The error of the mean photon number against that number. A design without one has no points."""
    for i, design in enumerate(designs):
        figures, photons, errors = design.figures, np.empty(0), np.empty(0)
        if figures["dynamic_range_db"]:
            beyond = 1 if figures["dynamic_range_is_capped"] else 5
            photons = np.geomspace(
                figures["least_mean_photons"] / 20, figures["most_mean_photons"] * beyond, 200
            )
            errors = PowerCurve(design.setup).errors(photons, max(pulses * design.pulse_share, 1))
        axes.plot(photons, errors, **_style(designs, i) | {"marker": ""})
    axes.axhline(relative_error, color=GREY, linewidth=1, linestyle=":")
    axes.set(xscale="log", yscale="log", xlabel="mean photon number", ylabel="its relative error")
    axes.set_ylim(top=5 * relative_error)
    axes.set_title("Dynamic range")


def _draw_resolution(axes: Any, designs: list[Design]) -> None:
    for i, design in enumerate(designs):
        chances = (design.figures["resolving_chance"] or [])[1:]
        axes.plot(range(1, len(chances) + 1), chances, **_style(designs, i))
    axes.set(xlabel="photons n", ylabel="chance of n clicks", title="Photon-number resolution")
    axes.legend(fontsize="small")
    whole_ticks(axes.xaxis)


def _response_charts(designs: list[Design], pulses: int, relative_error: float) -> Charts:
    drawn = designs[:_MOST_CURVES]
    errors = partial(_draw_errors, designs=drawn, pulses=pulses, relative_error=relative_error)
    resolution = partial(_draw_resolution, designs=drawn)
    both = Chart("dynamic-range", [errors, resolution], key=lambda a: a.legend(fontsize="small"))
    return {"dynamic-range": both} | one_each({"resolution": resolution})


def _draw_safe_loops(axes: Any, result: StudyResult) -> None:
    for recovery in dict.fromkeys(row["recovery_ns"] for row in result.safe_loops):
        rows = [row for row in result.safe_loops if row["recovery_ns"] == recovery]
        points = sorted((row["dead_time_ns"], row["spacing_ns"]) for row in rows)
        axes.plot(*zip(*points, strict=True), "o-", markersize=4, label=f"{recovery:g} ns")
    axes.set(xlabel="dead time / ns", ylabel="shortest safe loop / ns", ylim=(0, None))
    axes.set_ylim(top=1.3 * axes.get_ylim()[1])  # room for the legend
    axes.legend(title="recovery", fontsize="small", loc="upper left", ncols=2)


def _draw_loops_tried(axes: Any, result: StudyResult) -> None:
    setups, figures = zip(*result.best.alternatives, strict=True)
    spacings = [min(setup.network.loop_delays_ns) for setup in setups]
    errors = [max(found["reconstruction_error"], 1e-16) for found in figures]
    axes.semilogy(spacings, errors, "o-", markersize=4)
    axes.set(xlabel="shortest loop / ns", ylabel="reconstruction error")


def comparison_charts(comparison: Comparison) -> Charts:
    charts = _response_charts(comparison.designs, comparison.pulses, comparison.relative_error)
    names = ["network", *(f"network-{i}" for i in range(2, len(comparison.designs) + 1))]
    return charts | dict(zip(names, map(diagram, comparison.designs, names), strict=True))


def _draw_shifts(axes: Any, budget: Budget, figure: str) -> None:
    """Sizes on a log scale. A shift that is lost in its error is drawn as an upper bound."""
    rows, noise = budget.ranking(figure), budget.noise[figure]
    for y, row in enumerate(rows):
        colour = (
            GREY
            if row.cause == NOISE
            else "C1"
            if row.is_clear and row.size > (noise or 0)
            else "C0"
        )
        axes.plot(row.size, y, "o" if row.is_clear else "<", color=colour)
        axes.annotate(
            str(row),
            (row.size, y),
            (6, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    axes.set_yticks(range(len(rows)), [literal(row.cause, 40) for row in rows], fontsize="small")
    if sizes := [row.size for row in rows if row.size]:
        axes.axvline(noise, color=GREY, linewidth=1, linestyle=":")
        axes.set(
            xscale="log", xlim=(min(sizes) / 3, max(sizes) * 100), ylim=(len(rows) - 0.4, -0.6)
        )
    axes.set(xlabel="size of the shift", title=f"What limits {FIGURES[figure]}")


def budget_charts(budget: Budget) -> Charts:
    panels = {name: partial(_draw_shifts, budget=budget, figure=name) for name in FIGURES}
    height = 1.2 + 0.25 * max(len(budget.ranking(name)) for name in FIGURES)
    return {"budget": Chart("budget", list(panels.values()), size=(5.2, height))} | one_each(
        dict(panels)
    )


def study_charts(result: StudyResult) -> Charts:
    study = result.study
    charts = {"trade-off": _trade_off(result.designs), "network": diagram(result.best)}
    charts |= _response_charts(leaders(result.designs), study.pulses, study.search.relative_error)
    loops = [_draw_safe_loops] * (len(result.safe_loops) > 1)
    loops += [_draw_loops_tried] * (len(result.best.alternatives) > 1)
    if result.safe_loops and loops:
        panels = [partial(draw, result=result) for draw in loops]
        charts["shortest-loop"] = Chart("shortest-loop", panels)
    return charts
