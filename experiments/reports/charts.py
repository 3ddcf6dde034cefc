"""A chart is a recipe for a figure, so that a report and the user's own axes get the same panels."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

GREY = "#7f8796"  # for guides, on light and dark backgrounds; data take the axes' colour cycle
MARKERS = "osD^vP<X>*"
_ALONE = 6, 3.8  # inches, for a figure of one panel
_MISSING_GLYPH = "Glyph .* missing"  # users' labels may be in any script
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_MOST_STACKED = 4  # panels; more would double the time of a large report
_NARROW_INCHES, _LEGIBLE_INCHES = 5.2, 6.1  # a page of 500 px shrinks them by 6% and by 20%

Panel = Callable[[Any], object]  # draws into one Matplotlib axes


class NotebookFigure(Figure):
    """A figure that a notebook can show, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=self.dpi)


@dataclass(frozen=True)
class Chart:
    """Panels in reading order, the most telling one first."""

    name: str  # of its file
    panels: Sequence[Panel]
    columns: int = 2
    size: tuple[float, float] = (4.8, 3.2)  # of one panel, in inches
    arrange: Callable[[Figure, list[Any]], None] | None = None  # the last touch to our own figure
    key: Panel | None = None  # adds to the user's axes the legend that `arrange` would have shared
    merged: Panel | None = None  # all panels in one, for a user who gives a single axes

    def figure(self) -> Figure:
        columns = min(self.columns, len(self.panels))
        rows = math.ceil(len(self.panels) / columns)
        layout = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08)
        figure = NotebookFigure((self.size[0] * columns, self.size[1] * rows), layout=layout)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(self.panels))]
        for panel, target in zip(self.panels, axes, strict=True):
            panel(target)
        if self.arrange:
            self.arrange(figure, axes)
        if all(target.get_ylabel() for target in axes):
            figure.align_ylabels(axes)
        return figure

    def narrow(self) -> "Chart | None":
        """The panels below each other, for a phone. None if it is narrow enough, or scrolls instead."""
        if len(self.panels) > _MOST_STACKED and self.columns > 1:
            return None
        if min(self.columns, len(self.panels)) * self.size[0] <= _LEGIBLE_INCHES:
            return None
        return replace(self, columns=1, size=(_NARROW_INCHES, self.size[1]))

    def draw_into(self, axes: Sequence[Any]) -> None:
        """As many panels as there are axes."""
        if self.merged and len(axes) == 1:
            self.merged(axes[0])
            return
        for panel, target in zip(self.panels, axes, strict=False):
            panel(target)
        if self.key:
            self.key(axes[0])


Charts = dict[str, Chart]  # by the `kind` of `plot`, with the overview first


def one_each(panels: dict[str, Panel]) -> Charts:
    return {kind: Chart(kind, [panel], size=_ALONE) for kind, panel in panels.items()}


def with_overview(charts: Charts, kinds: Sequence[str] | None = None) -> Charts:
    """The overview has a panel for each of these kinds, or for all."""
    chosen = [charts[kind] for kind in kinds or charts]
    overview = Chart("overview", [chart.merged or chart.panels[0] for chart in chosen])
    return {"overview": replace(overview, size=_ALONE) if len(chosen) == 1 else overview, **charts}


def rendered(figure: Figure, file_format: str, *, dpi: float) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        figure.savefig(buffer, format=file_format, dpi=dpi, metadata=_UNDATED.get(file_format))
    return buffer.getvalue()


def is_narrow(figure: Figure) -> bool:
    return figure.get_figwidth() <= _LEGIBLE_INCHES


def laid_out(figure: Figure) -> Figure:
    """With its layout fixed, which spares each `savefig` a trial drawing."""
    if engine := figure.get_layout_engine():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISSING_GLYPH)
            engine.execute(figure)
    figure.set_layout_engine(None)
    return figure


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(
            MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        )


def nested(index: int, count: int) -> dict[str, Any]:
    """The style of one of several curves. Each is thinner than the last, so equal ones all show."""
    rest = (count - 1 - index) / max(count - 1, 3)
    return {
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4 + 6 * rest,
        "markerfacecolor": "none",
        "linewidth": 1 + 1.4 * rest,
        "linestyle": ("-", "--", "-.", ":")[index % 4],
    }


def literal(text: object, most: int = 60) -> str:
    """Users' text as a plot label: on one line, never read as a formula, and never hidden."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    line = (line if len(line) <= most else line[: most - 1] + "…").replace("$", r"\$")
    return f" {line}" if line.startswith("_") else line  # a legend would skip such a label
