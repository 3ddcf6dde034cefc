"""The panels that several results share: distributions, bins, joint tables and response curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rcParams

from experiments.reports.charts import GREY, whole_ticks
from reconstruction import Estimate, MatrixEstimate, ResponseFit
from reconstruction.base.arrays import Booleans, Floats, Integers

_VISIBLE, _VISIBLE_IN_LOG = 1e-4, 1e-10  # as shares of the largest probability
_HOPELESS = 0.5  # an error that leaves nothing to be said of a probability


def exactly(values: Floats) -> Estimate:
    return Estimate(values, np.zeros((len(values),) * 2))


def needs_log(probabilities: Floats) -> bool:
    """Whether a linear axis would flatten one of the three largest entries."""
    top = np.sort(probabilities[probabilities > _VISIBLE_IN_LOG])[-3:]
    return len(top) > 1 and bool(top[0] < 0.02 * top[-1])


def visible_numbers(rows: list[Floats], *, log: bool) -> Integers:
    """The range of n over which any of these distributions can be seen, up to 2 at least."""
    least = _VISIBLE_IN_LOG if log else _VISIBLE
    seen = np.concatenate([np.flatnonzero(row > least * row.max()) for row in rows])
    first, last = (seen.min(), seen.max()) if len(seen) else (0, 0)
    return np.arange(first if first > 3 else 0, min(max(last, 2) + 1, max(map(len, rows))))


def is_told(distribution: Estimate) -> Booleans:
    return np.asarray(distribution.error < _HOPELESS)


def above_noise(distribution: Estimate) -> Floats:
    """The entries that set the range of a figure, and zero for those that are mere noise."""
    is_signal = is_told(distribution) & (distribution.value > distribution.error / 2)
    return np.where(is_signal, distribution.value, 0)


def draw_distributions(
    axes: Any,
    distributions: Mapping[str, Estimate],
    *,
    title: str,
    xlabel: str = "clicks or photons",
    sigmas: int = 1,
) -> None:
    """Bars side by side. A log axis marks the negative entries, which it cannot draw."""
    told = [above_noise(d) for d in distributions.values()]
    log = any(map(needs_log, told))
    numbers, width = visible_numbers(told, log=log), 0.8 / len(distributions)
    negative, unknown = [], []
    for i, (label, distribution) in enumerate(distributions.items()):
        n = numbers[numbers < len(distribution.value)]
        x, is_known = n - 0.4 + (i + 0.5) * width, is_told(distribution)[n]
        values, errors = distribution.value[n], sigmas * distribution.error[n]
        is_drawn = is_known & ((values > 0) | (not log))
        axes.bar(
            x[is_drawn],
            values[is_drawn],
            width,
            yerr=errors[is_drawn] if errors.any() else None,
            error_kw={"ecolor": rcParams["text.color"], "elinewidth": 1},
            label=label,
        )
        negative += [*x[is_known & (values < -_VISIBLE_IN_LOG) & log]]
        unknown += [*x[~is_known]]
    at_foot = {"transform": axes.get_xaxis_transform(), "color": GREY, "markersize": 4}
    for places, marker, label in ((negative, "v", "below zero"), (unknown, "x", "lost in noise")):
        if places:
            axes.plot(places, [0.03] * len(places), marker, label=label, **at_foot)
    if log:
        axes.set_yscale("log")
        axes.set_ylim(min(row[row > _VISIBLE_IN_LOG].min(initial=1) for row in told) / 5, 2)
    else:
        axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel=xlabel, ylabel="probability", title=title)
    axes.set_xlim(numbers[0] - 0.6, numbers[-1] + 0.6)
    if len(distributions) > 1 or negative or unknown:
        _make_headroom(axes, 0.3 if log or len(numbers) < 5 else 0.15)
        compact = {"fontsize": "small", "handlelength": 1, "columnspacing": 1}
        axes.legend(loc="upper right", ncols=2 if log else 1, **compact)
    whole_ticks(axes.xaxis)


def _make_headroom(axes: Any, share: float) -> None:
    """Room for a legend above the data, with no tick at a probability above 1."""
    low, high = axes.get_ylim()
    if axes.get_yscale() == "log":
        decades = np.arange(0, np.log10(low), -1 if low > 1e-7 else -2)
        axes.set_yticks(10.0**decades)
        axes.set_yticks([], minor=True)
        axes.set_ylim(low, high * (high / low) ** share)
    else:
        axes.set_ylim(low, high + share * (high - low))


def draw_bin_means(
    axes: Any, means: Estimate, *, title: str = "Clicks in each bin", ylabel: str = "click chance"
) -> None:
    """Points around their average; the axis spans at least ±1% of it."""
    values, is_few = means.value, len(means.value) <= 64
    errors = means.error if is_few and means.error.any() else None
    axes.errorbar(range(len(values)), values, errors, fmt="o" if is_few else ".", markersize=4)
    axes.axhline(values.mean(), color=GREY, linewidth=1, label="average")
    axes.update_datalim([(0, 0.99 * values.mean()), (0, 1.01 * values.mean())])
    axes.autoscale_view()
    if values.max() > 30 * values.min() > 0:
        axes.set_yscale("log")
    axes.set(xlabel="bin", ylabel=ylabel, title=title, xlim=(-0.6, len(values) - 0.4))
    whole_ticks(axes.xaxis)


def draw_covariance(axes: Any, covariance: MatrixEstimate) -> None:
    """Off the diagonal, in units of each entry's error."""
    sigmas = covariance.value / np.where(covariance.error > 0, covariance.error, np.inf)
    sigmas = np.ma.masked_array(sigmas, np.eye(len(sigmas), dtype=bool))
    limit = max(5, float(np.abs(sigmas.filled(0)).max()))
    axes.set_facecolor("#c8ccd4")
    image = axes.imshow(sigmas, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="covariance / its error")
    axes.set(xlabel="bin", ylabel="bin", title="Correlations between bins")
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)


def occupied(joint: Floats | Integers) -> Any:
    """A table over [signal, herald], without the empty rows and columns at its ends."""
    is_seen = joint > 1e-9 * joint.max() if joint.dtype.kind == "f" else joint > 0
    rows, columns = (np.flatnonzero(is_seen.any(axis=a)).max(initial=0) + 1 for a in (1, 0))
    return np.where(is_seen, joint, 0)[:rows, :columns]


def draw_joint(axes: Any, joint: Floats | Integers, *, unit: str = "pulses") -> None:
    shown = np.ma.masked_equal(occupied(joint).T, 0)
    limits = {"vmin": shown.min() / 3, "vmax": shown.max()} if shown.count() else {}
    norm = "log" if limits else "linear"
    image = axes.imshow(shown, origin="lower", norm=norm, aspect="auto", **limits)
    axes.figure.colorbar(image, ax=axes, label=unit)
    axes.set(xlabel="clicks on the signal arm", ylabel="clicks on the herald arm")
    axes.set_title("Clicks on both arms")
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)


def draw_response(axes: Any, fit: ResponseFit, *, points: str = "data") -> None:
    x, gamma = fit.mean_photons, fit.responses
    dense = np.linspace(0, x.max(), 100)
    axes.plot(dense, fit.response_at(dense), "--", label=f"fit, η = {fit.efficiency}")
    axes.plot(x, gamma.value, "o", markersize=4, label=points)
    axes.set(xlabel="mean photon number", ylabel="response Γ")
    axes.set_title(f"Response of {fit.bins} bins, R² = {fit.r_squared:.7f}")
    axes.legend(fontsize="small")


def draw_residuals(axes: Any, fit: ResponseFit) -> None:
    x, gamma = fit.mean_photons, fit.responses
    axes.axhline(0, color=GREY, linewidth=1)
    axes.errorbar(x, gamma.value - fit.response_at(x), gamma.error, fmt="o", markersize=4)
    axes.set(xlabel="mean photon number", ylabel="Γ − fit", title="Residuals")
    axes.ticklabel_format(axis="y", scilimits=(-2, 2))
