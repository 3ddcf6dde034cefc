"""The figures and reports of `predict`, `inspect` and `calibrate`."""

from functools import partial
from typing import Any

from experiments.measurements.forecasts import Forecast
from experiments.reports.charts import GREY, Chart, Charts, Panel, one_each, with_overview
from experiments.reports.figures import (
    draw_bin_means,
    draw_distributions,
    draw_joint,
    draw_residuals,
    draw_response,
    exactly,
)
from experiments.reports.page import PSEUDO_INVERSION, Report, Section
from experiments.reports.timing_figures import arrival_charts, draw_lags
from reconstruction import Estimate, Inspection, ResponseFit, Tomography
from reconstruction.base.findings import findings_of
from reconstruction.base.layout import Figures
from reconstruction.records.arrivals import ArrivalTimes
from reconstruction.statistics.figure_names import in_words
from simulator import Prediction

_MOST_LAG_PANELS = 8


def prediction_charts(prediction: Prediction) -> Charts:
    clicks = {"exact": exactly(prediction.click_distribution)}
    title = "Clicks in a heralded pulse" if prediction.two_arms else "Clicks in a pulse"
    panels: dict[str, Panel] = {
        "distribution": partial(
            draw_distributions, distributions=clicks, title=title, xlabel="clicks"
        ),
        "bins": partial(draw_bin_means, means=exactly(prediction.bin_means)),
    }
    if prediction.two_arms:
        joint = prediction.two_arms.joint_clicks
        panels["joint"] = partial(draw_joint, joint=joint, unit="probability")
    return with_overview(one_each(panels))


def forecast_report(forecast: Forecast) -> Report:
    prediction, q = forecast.prediction, forecast.prediction.bin_means
    rows = [*forecast.correlation_rows(), *forecast.witness_rows()]
    table = [
        ("quantity", "value", "pulses to −3σ"),
        *((in_words(name), *cells) for name, *cells in rows),
    ]
    return Report(
        "Exact click statistics",
        f"On {len(q)} bins of total efficiency {prediction.setup.efficiency:.4g}, a "
        f"{'heralded ' * bool(prediction.two_arms)}pulse gives {q.sum():.4g} clicks on average.",
        [
            Section("Clicks", chart=prediction_charts(prediction)["overview"], table=table),
            Section("Setup", code=prediction.setup.to_toml(), is_folded=True),
        ],
        forecast.warnings,
        from_paper=PSEUDO_INVERSION,
    )


def inspection_charts(found: Inspection) -> Charts:
    charts: Charts = {}
    if found.arrivals is not None and found.period_ns and len(found.arrivals.channels):
        arrivals = ArrivalTimes.of(found.arrivals, found.layout, 1000 * found.period_ns)
        charts |= arrival_charts(arrivals)
    if found.lags:
        panels = [partial(draw_lags, histogram=h) for h in found.lags[:_MOST_LAG_PANELS]]
        charts["lags"] = Chart("lags", panels, columns=1, size=(9.6, 2.4))
    charts |= one_each({"channels": partial(_draw_channels, found=found)})
    return with_overview(charts, [*charts][:2])


def _draw_channels(axes: Any, found: Inspection) -> None:
    tags = [summary.tags for summary in found.channels.values()]
    axes.bar(list(map(str, found.channels)), tags, log=bool(tags))
    axes.set(xlabel="channel", ylabel="tags", title="Tags on each channel")


def inspection_report(found: Inspection) -> Report:
    rows = [
        (channel, f"{s.tags:,}", f"{found.rate_hz(channel) or 0:,.0f}", s.first_ps, s.last_ps)
        for channel, s in found.channels.items()
    ]
    answer = (
        f"{found.duration_s:.4g} s of tags on {len(rows)} channels, in the format {found.format}"
    )
    answer += (
        f", with a period of {found.period_ns:.9g} ns."
        if found.period_ns
        else ", without a usable sync."
    )
    header = ("channel", "tags", "rate / Hz", "first / ps", "last / ps")
    sections, charts = [Section("Channels", table=[header, *rows])], inspection_charts(found)
    windows = str(found.layout or "")
    if plan := found.plan:
        notes, windows = (
            [f"{text}." for text in findings_of((), found.notes) if text.code != "bins-found"],
            "",
        )
        sections.append(Section("Counting plan", notes, table=plan.table(), code=plan.options()))
    if "arrivals" in charts:
        text = "The first tags of the file, folded into one period. The windows are shaded."
        sections.append(Section("Arrival times", [text], charts["arrivals"], code=windows))
    if "lags" in charts:
        text = (
            "Lag zero, in orange, is the same pulse by these windows. A dip or a peak at another "
            "lag means that a cable still delays one detector by whole periods. Steady laser light "
            "shows neither."
        )
        sections.append(Section("Coincidences by pulse lag", [text], charts["lags"]))
    return Report("Time tags", answer, sections, found.warnings)


def _draw_intensities(axes: Any, fit: Tomography) -> None:
    lit = fit.mean_photons > 0
    stated = fit.mean_photons[lit]
    axes.axhline(1, color=GREY, linewidth=1)
    axes.semilogx(stated, fit.intensities[lit] / stated, "o", markersize=4)
    axes.set(xlabel="stated mean photon number", ylabel="fitted / stated", title="Intensities")


def calibration_charts(fit: ResponseFit | Tomography) -> Charts:
    panels: dict[str, Panel] = {}
    if isinstance(fit, ResponseFit):
        panels["response"] = partial(draw_response, fit=fit)
        panels["residuals"] = partial(draw_residuals, fit=fit)
    if isinstance(means := fit.bin_efficiencies, Estimate):
        title = "Efficiency of each bin"
        panels["bins"] = partial(draw_bin_means, means=means, title=title, ylabel="efficiency")
    if isinstance(fit, Tomography):
        panels["intensities"] = partial(_draw_intensities, fit=fit)
    return with_overview(one_each(panels), [*panels][:2])


def calibration_report(fit: ResponseFit | Tomography) -> Report:
    [title], *blocks = fit._blocks()  # type: ignore[misc]
    rows = [row for block in blocks if isinstance(block, Figures) for row in block.rows]
    return Report(
        "Calibration",
        f"The efficiency is {fit.efficiency}.",
        [Section(title, (), calibration_charts(fit)["overview"], [("quantity", "value"), *rows])],
        fit.warnings,
        from_paper="response curve" * isinstance(fit, ResponseFit),
    )
