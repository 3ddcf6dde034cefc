"""`plot`: any result as a Matplotlib figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.publishing.results import Result, views_of
from experiments.sweeps.figures import sweep_charts
from experiments.sweeps.results import SweepResult
from reconstruction import InputError
from reconstruction.base.argument_errors import explains_arguments


@explains_arguments
def plot(
    result: Result,
    kind: str | None = None,
    *,
    ax: Axes | Iterable[Axes] | None = None,
    test: str | None = None,
) -> Figure:
    """Draw a result in your Matplotlib style, in a new figure or in your own axes.

    A distribution gets a log axis where a linear one would hide its smaller entries. A new figure
    shows in a notebook and needs no display. Pyplot does not know of it, so for a window from
    `plt.show()` give axes from `plt.subplots()`.

    Args:
        result: Any result of tmdbench, or a list of analyses to compare.
        kind: The figure to draw. Without it you get an overview. A result has only the kinds for
            which it holds data: "joint" needs a herald, and "arrivals" needs time tags.

            - `Analysis`: "delays" (the coincidence histogram), "distribution", "g2" (by pulse lag),
              "arrivals", "joint", "fit", "bins", "covariance".
            - A list of analyses: "distribution", "mean", "g2", "g2-side-peaks", "q", "delays".
            - `G2ByDelay`: "delays". `ArrivalTimes`: "arrivals".
            - `ClickCounts`: "distribution", "arrivals".
            - `FittedDistribution`: "fit". `G2ByLag`: "g2". `Heralding`: "joint".
            - `Forecast` and `Prediction`: "distribution", "bins", "joint".
            - `Inspection`: "arrivals", "lags", "channels".
            - `ResponseFit`: "response", "residuals", "bins". `Tomography`: "bins", "intensities".
            - `SweepResult`: "map", "power", "bias", "coverage", "refusals" if there are any,
              "league" if it has a `power`, and "map-" or "sample-" followed by the name of a
              setting that varies. `HuntResult`: "sample-" and such a name.
            - `StudyResult`: "trade-off", "network", "dynamic-range", "resolution",
              "shortest-loop". `Comparison`: "dynamic-range", "resolution", "network", "network-2"
              and so on. `Budget`: "budget", or the name of one of its figures.
            - `PaperResult`: "q-parameters", "q-theory", "bins", "calibration",
              "clicks-and-photons", "loss-removal".
        ax: The axes to draw into. Where the figure has several panels, a single axes gets the main
            one, and a list or array of axes gets them in order.
        test: For a sweep, which has a panel for each test, the name of the only test to draw.

    Returns:
        The Matplotlib `Figure`, which is that of `ax` if you gave one. Save it with `savefig`.

    Raises:
        InputError: The result, kind or test is not one that can be drawn. It lists those that are.

    >>> import tmdbench
    >>> figure = tmdbench.plot(tmdbench.predict("paper-4"), "distribution")
    >>> figure.axes[0].get_xlabel()
    'clicks'
    """
    result, views = views_of(result)
    name = (
        "this list of analyses" if isinstance(result, Iterable) else f"this {type(result).__name__}"
    )
    if test is not None and not isinstance(result, SweepResult):
        raise InputError(f"test={test!r} picks a test of a sweep, and {name} has none")
    charts = views.charts(result) if test is None else sweep_charts(result, test)
    if not charts:
        raise InputError(f"{name} has nothing to draw" + f" for {test!r}" * (test is not None))
    if kind is not None and (not isinstance(kind, str) or kind not in charts):
        hint = "; axes are given as ax=" if isinstance(kind, Axes) else ""
        if isinstance(kind, str) and kind == "delays":
            hint = "; ask for that histogram with analyze_files(..., delays=True)"
        raise InputError(
            f"{name} has no figure of the kind {kind!r}; it has {', '.join(map(repr, charts))}{hint}"
        )
    chart = charts[kind or next(iter(charts))]
    if ax is None:
        return chart.figure()
    axes: list[Any] = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(target, Axes) for target in axes):
        raise InputError(f"ax must be a Matplotlib axes or a list of them, got {ax!r}")
    chart.draw_into(axes)
    figure: Figure = axes[0].figure.figure  # of a subfigure, that is the whole figure
    return figure
