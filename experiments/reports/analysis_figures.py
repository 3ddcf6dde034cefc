"""The figures of an analysis and of its parts."""

from functools import partial
from typing import Any

import numpy as np

from experiments.reports.charts import (
    GREY,
    Charts,
    Panel,
    one_each,
    whole_ticks,
    with_overview,
)
from experiments.reports.figures import (
    draw_bin_means,
    draw_covariance,
    draw_distributions,
    draw_joint,
    needs_log,
    visible_numbers,
)
from experiments.reports.timing_figures import arrival_charts, delay_charts, draw_g2
from reconstruction import (
    Analysis,
    ClickCounts,
    Estimate,
    FittedDistribution,
    G2ByLag,
    Heralding,
    MatrixEstimate,
    Undefined,
)


def _draw_fit(axes: Any, fit: FittedDistribution) -> None:
    log = needs_log(fit.value)
    n = visible_numbers([fit.value], log=log)
    if fit.low is not None and fit.high is not None:
        label, low = f"{fit.confidence:.0%} bounds, for any light", fit.low[n]
        axes.bar(n, fit.high[n] - low, 0.8, bottom=low, color=GREY + "50", label=label)
    axes.plot(n, fit.value[n], "o", markersize=4, label="fit")
    if log:
        axes.set(yscale="log", ylim=(max(fit.value[n].min(), 1e-7) / 5, 2))
    else:
        axes.set_ylim(bottom=0)
    axes.set(xlabel="photons at the input", ylabel="probability", title="Fitted distribution")
    axes.legend(fontsize="small")
    whole_ticks(axes.xaxis)


def fit_charts(fit: FittedDistribution) -> Charts:
    return one_each({"fit": partial(_draw_fit, fit=fit)})


def g2_charts(g2: G2ByLag) -> Charts:
    return one_each({"g2": partial(draw_g2, g2=g2)})


def herald_charts(heralding: Heralding) -> Charts:
    return one_each({"joint": partial(draw_joint, joint=heralding.joint_click_counts)})


def click_shares(counts: ClickCounts) -> Estimate:
    """The share of pulses with each number of clicks, with the errors of counting alone."""
    pulses = max(counts.pulses, 1)
    shares = counts.clicks / pulses
    return Estimate(shares, (np.diag(shares) - np.outer(shares, shares)) / pulses)


def mean_clicks(analysis: Analysis) -> Estimate | Undefined:
    clicks = analysis.click_distribution
    if isinstance(clicks, Undefined):
        return clicks
    return clicks.mapped_by(np.arange(len(clicks.value), dtype=float)[None])[0]


def _click_panel(counts: ClickCounts) -> Panel:
    shares = {"clicks": click_shares(counts)}
    return partial(draw_distributions, distributions=shares, title="Clicks", xlabel="clicks")


def count_charts(counts: ClickCounts) -> Charts:
    charts = one_each({"distribution": _click_panel(counts)})
    return with_overview(charts | arrival_charts(counts.arrivals))


def leads_with_delays(analysis: Analysis) -> bool:
    """Two bins say little of a distribution, and their readers expect the coincidence histogram."""
    is_plain = analysis.is_steady or (analysis.counts.bins == 2 and not analysis.heralding)
    return is_plain and analysis.g2_by_delay is not None


def _delay_charts(analysis: Analysis) -> Charts:
    delays = analysis.g2_by_delay
    g2 = analysis.g2 if delays and delays.normalisation == "chance" else analysis.g2_side_peaks
    return delay_charts(
        delays, g2 if leads_with_delays(analysis) and isinstance(g2, Estimate) else None
    )


def analysis_charts(analysis: Analysis) -> Charts:
    if analysis.is_steady:
        return with_overview(charts) if (charts := _delay_charts(analysis)) else {}
    panels = {"distribution": _click_panel(analysis.counts)}
    if distributions := analysis.distributions:
        title = "Heralded distribution" if analysis.heralding else "Click and photon distribution"
        panels["distribution"] = partial(
            draw_distributions, distributions=distributions, title=title
        )
    if isinstance(analysis.bin_means, Estimate):
        panels["bins"] = partial(draw_bin_means, means=analysis.bin_means)
    if isinstance(analysis.bin_covariance, MatrixEstimate):
        panels["covariance"] = partial(draw_covariance, covariance=analysis.bin_covariance)
    charts = one_each(panels) | arrival_charts(analysis.counts.arrivals)
    if analysis.g2_by_lag:
        charts |= g2_charts(analysis.g2_by_lag)
    if analysis.heralding:
        charts |= herald_charts(analysis.heralding)
    if isinstance(analysis.fitted_distribution, FittedDistribution):
        charts |= fit_charts(analysis.fitted_distribution)
    charts |= _delay_charts(analysis)
    wanted = ["delays"] * leads_with_delays(analysis)
    wanted += ["distribution", "g2", "arrivals", "joint", "fit", "bins"]
    return with_overview(charts, [kind for kind in wanted if kind in charts][:4])
