"""The plots that several reports share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from experiments.reports.page import BLUE, GREEN, GREY, ORANGE, PURPLE
from reconstruction import Estimate, MatrixEstimate, ResponseFit


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True))


def draw_distributions(
    axes: Any, distributions: Mapping[str, Estimate], *, xlabel: str = "clicks or photons"
) -> None:
    """Bars side by side, over the range where any is visible."""
    largest = np.max([np.abs(d.value) for d in distributions.values()], axis=0)
    visible = np.flatnonzero(largest > 1e-4 * largest.max())
    n = np.arange(visible[0], min(max(visible[-1], 2) + 1, len(largest)))
    width = 0.8 / len(distributions)
    for i, (label, distribution) in enumerate(distributions.items()):
        x = n - 0.4 + (i + 0.5) * width
        errors = distribution.error[n] if distribution.error.any() else None
        axes.bar(
            x,
            distribution.value[n],
            width,
            yerr=errors,
            label=label,
            color=(PURPLE, BLUE, GREEN, GREY)[i],
        )
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel=xlabel, ylabel="probability")
    if largest[n[len(n) // 2 :]].max() > largest.max() / 2:
        axes.margins(y=0.3)  # room for the legend
    axes.legend(frameon=False, loc="upper right")
    whole_ticks(axes.xaxis)


def draw_bin_means(axes: Any, means: Estimate) -> None:
    """Points around their average; the axis spans at least ±1% of it."""
    average, is_few = means.value.mean(), len(means.value) <= 64
    errors = means.error if is_few else None
    axes.errorbar(
        range(len(means.value)), means.value, errors, fmt="o" if is_few else ".", color=BLUE
    )
    axes.axhline(average, color=ORANGE, linewidth=1)
    axes.plot([0, 0], [0.99 * average, 1.01 * average], alpha=0)
    axes.set(xlabel="bin", ylabel="click chance")
    whole_ticks(axes.xaxis)


def draw_covariance(axes: Any, covariance: MatrixEstimate) -> None:
    """Off the diagonal, in units of each entry's error."""
    sigmas = covariance.value / np.where(covariance.error > 0, covariance.error, np.inf)
    sigmas = np.ma.masked_array(sigmas, np.eye(len(sigmas), dtype=bool))
    limit = max(5, float(np.abs(sigmas.filled(0)).max()))
    axes.set_facecolor("#c8ccd4")
    image = axes.imshow(sigmas, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.figure.colorbar(image, ax=axes, label="covariance / its error")
    axes.set(xlabel="bin", ylabel="bin")
    whole_ticks(axes.xaxis, axes.yaxis)


def draw_response(curve: Any, residuals: Any, fit: ResponseFit) -> None:
    x, gamma = fit.mean_photons, fit.responses
    dense = np.linspace(0, x.max(), 100)
    curve.plot(dense, fit.response_at(dense), "--", color=BLUE, label=f"fit, η = {fit.efficiency}")
    curve.plot(x, gamma.value, "o", color=PURPLE, markersize=4, label="measured")
    curve.set(
        xlabel="mean photon number",
        ylabel="response Γ",
        title=f"{fit.bins} bins, R² = {fit.r_squared:.7f}",
    )
    curve.legend(frameon=False)
    residuals.axhline(0, linestyle="--", color=BLUE)
    residuals.errorbar(
        x, gamma.value - fit.response_at(x), gamma.error, fmt="o", color=PURPLE, markersize=4
    )
    residuals.set(xlabel="mean photon number", ylabel="Γ − fit")
    residuals.ticklabel_format(axis="y", scilimits=(-2, 2))
