"""Which figures and which report belong to each kind of result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from experiments.design.budget_results import Budget
from experiments.design.comparison import Comparison
from experiments.design.figures import budget_charts, comparison_charts, study_charts
from experiments.design.report import budget_report, comparison_report, study_report
from experiments.design.results import StudyResult
from experiments.hunting.report import hunt_charts, hunt_report
from experiments.hunting.results import HuntResult
from experiments.measurements.forecasts import Forecast, forecast
from experiments.paper.figures import paper_charts
from experiments.paper.report import paper_report
from experiments.paper.results import PaperResult
from experiments.reports import (
    analyses,
    analysis_figures,
    commands,
    series,
    series_figures,
    timing_figures,
)
from experiments.reports.charts import Charts
from experiments.reports.page import Report
from experiments.sweeps.figures import sweep_charts
from experiments.sweeps.report import sweep_report
from experiments.sweeps.results import SweepResult
from reconstruction import (
    Analysis,
    ArrivalTimes,
    ClickCounts,
    FittedDistribution,
    G2ByDelay,
    G2ByLag,
    Heralding,
    InputError,
    Inspection,
    ResponseFit,
    Tomography,
    Undefined,
)
from simulator import Prediction

Result = (
    Analysis
    | Sequence[Analysis]
    | ClickCounts
    | FittedDistribution
    | G2ByLag
    | G2ByDelay
    | ArrivalTimes
    | Heralding
    | Forecast
    | Prediction
    | Inspection
    | ResponseFit
    | Tomography
    | SweepResult
    | HuntResult
    | StudyResult
    | Comparison
    | Budget
    | PaperResult
)


class Views(NamedTuple):
    charts: Callable[[Any], Charts]
    report: Callable[[Any], Report]


_SEVERAL = Views(series_figures.several_charts, series.several_report)
_VIEWS: dict[type, Views] = {
    Analysis: Views(analysis_figures.analysis_charts, analyses.analysis_report),
    ClickCounts: Views(analysis_figures.count_charts, analyses.count_report),
    FittedDistribution: Views(analysis_figures.fit_charts, analyses.fit_report),
    G2ByLag: Views(analysis_figures.g2_charts, analyses.g2_report),
    G2ByDelay: Views(timing_figures.delay_charts, analyses.delay_report),
    ArrivalTimes: Views(timing_figures.arrival_charts, analyses.arrival_report),
    Heralding: Views(analysis_figures.herald_charts, analyses.herald_report),
    Forecast: Views(lambda f: commands.prediction_charts(f.prediction), commands.forecast_report),
    Prediction: Views(
        commands.prediction_charts, lambda p: commands.forecast_report(forecast(p.setup))
    ),
    Inspection: Views(commands.inspection_charts, commands.inspection_report),
    ResponseFit: Views(commands.calibration_charts, commands.calibration_report),
    Tomography: Views(commands.calibration_charts, commands.calibration_report),
    SweepResult: Views(sweep_charts, sweep_report),
    HuntResult: Views(hunt_charts, hunt_report),
    StudyResult: Views(study_charts, study_report),
    Comparison: Views(comparison_charts, comparison_report),
    Budget: Views(budget_charts, budget_report),
    PaperResult: Views(paper_charts, paper_report),
}


def views_of(result: object) -> tuple[Any, Views]:
    """The result, taken out of a list that holds only one analysis, and how it is shown."""
    if isinstance(result, Sequence) and result and all(isinstance(x, Analysis) for x in result):
        return (result, _SEVERAL) if len(result) > 1 else views_of(result[0])
    for result_type, views in _VIEWS.items():
        if isinstance(result, result_type):
            return result, views
    if isinstance(result, Undefined):
        raise InputError(f"there is nothing to show, because {result.reason}")
    names = ", ".join(result_type.__name__ for result_type in _VIEWS)
    raise InputError(
        f"cannot show this {type(result).__name__}; give a list of analyses or one of {names}"
    )
