"""The figures of several analyses side by side."""

from collections.abc import Sequence
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from experiments.measurements.series import common_axis
from experiments.reports.analysis_figures import mean_clicks
from experiments.reports.charts import (
    GREY,
    MARKERS,
    Charts,
    Panel,
    literal,
    one_each,
    whole_ticks,
    with_overview,
)
from experiments.reports.figures import above_noise, exactly, is_told, needs_log, visible_numbers
from reconstruction import Analysis, Estimate, FittedDistribution, G2ByDelay, Undefined
from reconstruction.base.wording import number
from reconstruction.statistics.inversion import NO_EFFICIENCY

_MOST_CURVES, _MOST_NAMES = 8, 16
_LOG_FROM = 30  # the ratio of the largest value to the smallest


def _names(analyses: Sequence[Analysis]) -> list[str]:
    """The values of `x`, or the files' names where those tell them apart, and else numbers."""
    names = [PurePath(analysis.label).name for analysis in analyses]
    if axis := common_axis(analyses):
        return [f"{literal(axis[0], 24)} = {number(x, 4)}" for x in axis[1]]
    if len(set(names) - {""}) < len(names):
        names = [f"{i}. {name}" if name else str(i) for i, name in enumerate(names, 1)]
    return [literal(name if len(name) <= 24 else f"{name[:9]}…{name[-14:]}") for name in names]


def _asked_for(analyses: Sequence[Analysis]) -> tuple[str, list[Any]]:
    """The fit, or else the distribution with the loss removed, if all were asked for that."""
    fits, kinds = [analysis.fitted_distribution for analysis in analyses], dict[str, list[Any]]()
    if None not in fits:
        fitted = (isinstance(fit, FittedDistribution) and exactly(fit.value) for fit in fits)
        kinds["photons at the input, fitted"] = [*fitted]
    lossless: list[Any] = [analysis.lossless_distribution for analysis in analyses]
    if Undefined(NO_EFFICIENCY) not in lossless:
        kinds["photons, loss removed"] = lossless
    kinds["photons, with loss"] = [analysis.photon_distribution for analysis in analyses]
    for name, distributions in kinds.items():
        if any(isinstance(distribution, Estimate) for distribution in distributions):
            return name, distributions
    return "clicks", [analysis.click_distribution for analysis in analyses]


def _some(items: list[Any]) -> list[Any]:
    """As many as one panel can show, spread over the series."""
    return [
        items[i]
        for i in np.unique(
            np.linspace(0, len(items) - 1, min(len(items), _MOST_CURVES)).round().astype(int)
        )
    ]


def _draw_distributions(axes: Any, analyses: Sequence[Analysis]) -> None:
    kind, distributions = _asked_for(analyses)
    both = zip(_names(analyses), distributions, strict=True)
    drawn = _some([(name, photons) for name, photons in both if isinstance(photons, Estimate)])
    told = [above_noise(photons) for _, photons in drawn]
    log = any(map(needs_log, told))
    for i, (name, photons) in enumerate(drawn):
        n = visible_numbers([told[i]], log=log)
        n = n[is_told(photons)[n] & ((photons.value[n] > 0) | (not log))]
        x = n + 0.5 * ((i + 0.5) / len(drawn) - 0.5)
        axes.errorbar(x, photons.value[n], photons.error[n], fmt=MARKERS[i], ms=4, label=name)
    axes.set(xlabel=kind, ylabel="probability", yscale="log" if log else "linear")
    axes.set_title(
        "Distributions" + f", {len(drawn)} of {len(analyses)}" * (len(drawn) < len(analyses))
    )
    if drawn:
        axes.legend(fontsize="small")
    whole_ticks(axes.xaxis)


def _draw_delays(axes: Any, histograms: list[tuple[str, G2ByDelay]]) -> None:
    for name, delays in _some(histograms):
        axes.plot(delays.delay_ns, delays.value, drawstyle="steps-mid", linewidth=0.8, label=name)
    axes.set(xlabel="delay / ns", ylabel="$g^{(2)}(\\tau)$", title="Coincidence histograms")
    axes.set_ylim(0, 1.4 * axes.get_ylim()[1])  # with room for the legend
    axes.legend(fontsize="small", loc="upper right", ncols=2)


def _is_wide(values: Any) -> bool:
    return bool(len(values) and np.max(values) > _LOG_FROM * np.min(values) > 0)


def _draw_figure(
    axes: Any,
    analyses: Sequence[Analysis],
    figures: list[Estimate | Undefined],
    title: str,
    level: float | None = None,
) -> None:
    """Against `x` if there is one, and else with a row for each measurement. `level` is a laser's."""
    axis = common_axis(analyses)
    both = zip(axis[1] if axis else range(1, len(figures) + 1), figures, strict=True)
    known = [(at, x.value, x.error) for at, x in both if isinstance(x, Estimate)]
    places, values, errors = np.reshape(known, (-1, 3)).T
    scale = "log" if level is None and _is_wide(values) else "linear"
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    if level is not None:
        (axes.axhline if axis else axes.axvline)(level, color=GREY, linewidth=1)
    if axis:
        axes.errorbar(places, values, errors, fmt="o", markersize=4)
        axes.set(xlabel=literal(axis[0]), xscale="log" if _is_wide(places) else "linear")
        axes.set(ylabel=title, yscale=scale, title=title)
        return
    axes.errorbar(values, places, xerr=errors, fmt="o", markersize=4)
    axes.set(title=title, xscale=scale, ylim=(len(figures) + 0.5, 0.5))
    if len(figures) <= _MOST_NAMES:
        axes.set_yticks(range(1, len(figures) + 1), _names(analyses), fontsize="small")
    else:
        axes.set_ylabel("measurement")
        whole_ticks(axes.yaxis)


def several_charts(analyses: Sequence[Analysis]) -> Charts:
    draw = partial(_draw_figure, analyses=analyses)
    means, title = [a.mean_photons for a in analyses], "Mean photon number"
    if Undefined(NO_EFFICIENCY) in means or not any(isinstance(x, Estimate) for x in means):
        means, title = list(map(mean_clicks, analyses)), "Mean clicks per pulse"
    binomial = [a.witnesses["click_binomial_q"] for a in analyses]
    at_zero = [a.figures.get("g2_at_zero_delay", a.g2) for a in analyses]
    panels: dict[str, Panel] = {
        "g2": partial(draw, figures=at_zero, title="g2 at zero delay", level=1)
    }
    if not all(analysis.is_steady for analysis in analyses):
        panels = {
            "distribution": partial(_draw_distributions, analyses=analyses),
            "mean": partial(draw, figures=means, title=title),
            "g2": partial(draw, figures=[a.g2 for a in analyses], title="g2", level=1),
            "q": partial(draw, figures=binomial, title="Binomial Q of clicks", level=0),
        }
    overview = [*panels]
    sides = [analysis.g2_side_peaks for analysis in analyses]
    if any(isinstance(g2, Estimate) for g2 in sides):
        panels["g2-side-peaks"] = partial(draw, figures=sides, title="g2 over side peaks", level=1)
    both = zip(_names(analyses), analyses, strict=True)
    if histograms := [(name, a.g2_by_delay) for name, a in both if a.g2_by_delay]:
        panels["delays"] = partial(_draw_delays, histograms=histograms)
    return with_overview(one_each(panels), overview)
