"""The figures of when clicks came: within the period, and from one pulse to another."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.reports.charts import GREY, Chart, Charts, one_each, whole_ticks
from reconstruction import BoundedEstimate, Estimate, G2ByDelay, G2ByLag
from reconstruction.base.estimate import with_error
from reconstruction.records.arrivals import ArrivalTimes
from reconstruction.records.click_pairs import LAGS, MAX_LAG

_LINEAR_LAGS = 10  # beyond them, a long axis of lags is logarithmic


def _spans_ns(arrivals: ArrivalTimes, channel: int) -> list[tuple[float, float]]:
    """The windows, folded into the period. One that crosses its end comes back at its start."""
    period, spans = arrivals.period_ps / 1000, set()
    for window in arrivals.windows:
        if window.channel == channel:
            start = window.start_ns % period
            stop = start + window.stop_ns - window.start_ns
            spans.add((start, stop))
            if stop > period:
                spans.add((0.0, stop - period))
    return sorted(spans)


def _draw_arrivals(axes: Any, arrivals: ArrivalTimes, channels: Sequence[int]) -> None:
    """One channel's windows are shaded. Those of several are strips above, in their lines' colours."""
    edges = np.arange(arrivals.counts.shape[1] + 1) * arrivals.cell_ps / 1000
    windows = []
    for i, channel in enumerate(channels):
        counts = np.maximum(arrivals.counts[arrivals.channels.index(channel)], 0.1)
        # Each line is thinner than the last, so that equal ones all show.
        width = 0.8 + 1.4 * (len(channels) - 1 - i) / max(len(channels) - 1, 1)
        (line,) = axes.step(
            edges, [*counts, counts[-1]], where="post", lw=width, label=f"channel {channel}"
        )
        style: dict[str, Any] = {"facecolor": GREY + "38", "edgecolor": GREY + "70"}
        if len(channels) > 1:
            top, height = 0.85 - 0.07 * i / len(channels), 0.06 / len(channels)
            style = {"color": line.get_color(), "alpha": 0.5, "ymin": top - height, "ymax": top}
        windows += [axes.axvspan(*span, **style) for span in _spans_ns(arrivals, channel)]
    if windows:
        windows[-1].set_label("windows")
    axes.set(yscale="log", xlim=(0, arrivals.period_ps / 1000), title="Arrival times")
    axes.set_ylim(0.5, max(arrivals.counts.max(), 2) ** 1.35 * 2)  # with room for the legend
    axes.set(xlabel="time after the sync / ns", ylabel=f"tags per {arrivals.cell_ps / 1000:.3g} ns")
    axes.legend(fontsize="small", loc="upper right", ncols=4, handlelength=1, columnspacing=0.8)


def _share_time_axis(_: Figure, axes: list[Any]) -> None:
    for panel in axes:
        panel.label_outer()
    for panel in axes[1:]:
        panel.set_title("")


def arrival_charts(arrivals: ArrivalTimes | None) -> Charts:
    """A panel for each channel, or nothing where no times were kept."""
    if arrivals is None or not arrivals.channels:
        return {}
    draw = partial(_draw_arrivals, arrivals=arrivals)
    chart = Chart(
        "arrivals",
        [partial(draw, channels=[channel]) for channel in arrivals.channels],
        columns=1,
        size=(9.6, 1.6 + 0.9 / len(arrivals.channels)),
        arrange=_share_time_axis,
        merged=partial(draw, channels=arrivals.channels),
    )
    return {"arrivals": chart}


def draw_g2(axes: Any, g2: G2ByLag) -> None:
    """Points, since long lags are unevenly spaced and bars would misstate their widths."""
    axes.axhline(1, color=GREY, linewidth=1)
    lags, is_zero = g2.lags, g2.lags == 0
    for where, size, label in ((~is_zero, 2.5, "different pulses"), (is_zero, 6, "same pulse")):
        values, errors = g2.value[where], g2.error[where]
        axes.errorbar(lags[where], values, errors, fmt="o", ms=size, elinewidth=0.7, label=label)
    if (longest := np.abs(lags).max(initial=0)) > MAX_LAG:
        axes.set_xscale("symlog", linthresh=_LINEAR_LAGS, linscale=1.5)
        powers = range(1, int(np.log10(longest)) + 1)
        ticks = {
            sign * 10**power: f"${'-' * (sign < 0)}10^{{{power}}}$"
            if power > 1
            else f"${sign * 10}$"
            for power in powers[:: 1 + len(powers) // 3]
            for sign in (-1, 1)
        }
        axes.set_xticks([0, *ticks], ["0", *ticks.values()])
    else:
        whole_ticks(axes.xaxis)
    top = 1.25 * axes.get_ylim()[1]  # with room for the legend
    axes.set_ylim(-0.03 * top, top)
    axes.set(xlabel="lag in pulses", ylabel="coincidences / chance", title="g2 by pulse lag")
    axes.legend(fontsize="small", loc="upper right", ncols=2)


def _unit_height(delays: G2ByDelay) -> float | None:
    """The coincidences in a bin that stand for g2 = 1: the level, or the top of such a peak."""
    if not delays.period_ns:
        return float(delays.unit.mean())
    if not (most := delays.side_peaks) or not delays.side_level:
        return None
    within = delays.delay_ns[np.abs(delays.delay_ns) <= delays.period_ns / 2]
    peaks = (within + lag * delays.period_ns for lag in range(-most, most + 1) if lag)
    folded = np.mean([np.interp(at, delays.delay_ns, delays.coincidences) for at in peaks], axis=0)
    top = float(folded.max())
    return top / delays.side_level if delays.normalisation == "chance" else top


def _quoted(g2: Estimate, over: str) -> str:
    """With so few coincidences that it is within 3σ of zero, only the interval is honest."""
    value = with_error(g2.value, g2.error)
    if isinstance(g2, BoundedEstimate) and g2.value < 3 * g2.error:
        value, low, high = (
            np.format_float_positional(x, 2, fractional=False, trim="-")
            for x in (g2.value, g2.low, g2.high)
        )
        over += f"; 95%: {low} to {high}"
    return f"$g^{{(2)}}(0)$ = {value}\nover {over}"


def draw_delays(axes: Any, delays: G2ByDelay, g2: Estimate | None = None) -> None:
    """`g2` is the figure to print in it, which must have the same normalisation."""
    axes.plot(delays.delay_ns, delays.coincidences, drawstyle="steps-mid", linewidth=0.9)
    axes.set(xlim=delays.delay_ns[[0, -1]], title="Coincidence histogram")
    axes.set_xlabel("delay after the herald / ns" if delays.is_after_herald else "delay / ns")
    axes.set_ylabel(f"coincidences per {delays.bin_ns:.3g} ns")
    axes.set_ylim(0, (1.3 if g2 else 1.1) * max(delays.coincidences.max(), 1))  # room for the text
    over = "chance" if delays.normalisation == "chance" else "side peaks"
    if height := _unit_height(delays):
        axes.axhline(height, color=GREY, linewidth=0.8, linestyle="--")
        right = axes.secondary_yaxis(
            "right", functions=(lambda n: n / height, lambda g: g * height)
        )
        right.set_ylabel(f"height over {over}" if delays.period_ns else "$g^{(2)}(\\tau)$")
    if g2:
        axes.text(
            0.5,
            0.98,
            _quoted(g2, over),
            size="small",
            ha="center",
            va="top",
            transform=axes.transAxes,
        )


def delay_charts(delays: G2ByDelay | None, g2: Estimate | None = None) -> Charts:
    return one_each({"delays": partial(draw_delays, delays=delays, g2=g2)}) if delays else {}


def draw_lags(axes: Any, histogram: Any) -> None:
    """The coincidences of one channel with the reference channel, with lag zero set apart."""
    for where in (LAGS != 0, LAGS == 0):
        axes.bar(LAGS[where], histogram.counts[where])
    axes.set(xlabel="lag in pulses", ylabel="coincidences")
    axes.set_title(f"Channel {histogram.channel} after channel {histogram.reference}")
    whole_ticks(axes.xaxis, axes.yaxis)
