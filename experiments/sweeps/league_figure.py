"""The league table as one panel: a row for each setting, and a marker for each test."""

from itertools import compress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from experiments.reports.charts import GREY, MARKERS, Chart, literal
from experiments.sweeps.catalogue import label_of
from experiments.sweeps.league import NOT_REACHED, League
from reconstruction.base.wording import number

_BAND = 0.7  # of a row's height, over which the tests are spread


def league_chart(league: League) -> Chart:
    rows, count = np.arange(len(league.settings)), len(league.tests)
    reached = [one.pulses for row in league.found for one in row if one.pulses] or [1, 10**4]
    low, beyond = min(reached) / 2, max(reached) * (max(reached) / min(reached) + 10) ** 0.12
    has_unreached = not all(one.pulses for row in league.found for one in row)
    has_fakes = any(one.fakes_on for row in league.found for one in row)

    def draw(axes: Any) -> None:
        for k, test in enumerate(league.tests):
            heights = rows + _BAND * ((k + 0.5) / count - 0.5)
            own = [row[k] for row in league.found]
            x = np.array([one.pulses or np.nan for one in own])
            ends = np.transpose([(one.low, one.high or beyond) for one in own])
            style = {"marker": MARKERS[k % len(MARKERS)], "linestyle": "none", "markersize": 5}
            bars = axes.errorbar(
                x, heights, xerr=np.abs(ends - x), label=literal(label_of(test), 40), **style
            )
            unreached = heights[np.isnan(x)]
            axes.plot(
                beyond + 0 * unreached,
                unreached,
                color=bars[0].get_color(),
                markerfacecolor="none",
                **style,
            )
            is_struck = np.array([bool(one.fakes_on) for one in own])
            axes.plot(
                x[is_struck], heights[is_struck], "kx", markersize=10, markeredgewidth=1.2, zorder=3
            )
        for row in rows[1:]:
            axes.axhline(row - 0.5, color=GREY, linewidth=0.4)
        edge = (beyond * max(reached)) ** 0.5 * 1.1
        if has_unreached:
            axes.axvline(edge, color=GREY, linewidth=0.8, linestyle=":")
        axes.set(xscale="log", xlim=(low, beyond * (beyond / edge)), ylim=(len(rows) - 0.5, -0.5))
        steps = (1, 2, 5) if edge < 300 * low else (1,)
        ticks = [
            tick for tick in LogLocator(subs=steps).tick_values(low, edge) if low <= tick < edge
        ]
        axes.set_xticks(ticks, [number(tick, 4) for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set_yticks(rows, [literal(league.label(row), 40) for row in rows.tolist()])
        axes.set_xlabel(f"pulses for {100 * league.power:g}% power")

    def entries(axes: Any) -> dict[str, Any]:
        keys = [
            Line2D([], [], color="k", marker="x", markersize=9, ls="", label="it also fakes there"),
            Line2D(
                [], [], color=GREY, marker="o", markerfacecolor="none", ls="", label=NOT_REACHED
            ),
        ]
        keys = list(compress(keys, (has_fakes, has_unreached)))
        return {"handles": [*axes.get_legend_handles_labels()[0], *keys], "fontsize": "small"}

    def arrange(figure: Figure, axes: list[Any]) -> None:
        figure.legend(**entries(axes[0]), loc="outside lower center", ncols=3)

    height = 1.6 + min(len(rows) * max(0.09 * count, 0.3), 40)
    return Chart(
        "league", [draw], 1, (8, height), arrange, lambda axes: axes.legend(**entries(axes))
    )
