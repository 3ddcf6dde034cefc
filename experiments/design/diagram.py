"""A drawing of a design: its picker, splitters, loops, fanout and detectors."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch

from experiments.design.designs import Design
from experiments.design.parts_diagram import BOX, TEXT, draw_parts
from experiments.reports.charts import GREY, Chart

_FIBRE, _LIGHT = "C0", "C1"
_STEP = 2.4  # from one splitter to the next
_MOST_INCHES = 60
_MOST_DRAWN = 4  # detectors behind one output


def _splitter(axes: Any, x: float, ratio: float) -> None:
    axes.add_patch(
        FancyBboxPatch((x - 0.2, -0.08), 0.4, 0.16, "round,pad=0.04", color=GREY, zorder=3)
    )
    axes.text(x, -0.85, f"{100 * ratio:.3g} : {100 - 100 * ratio:.3g}", **TEXT)


def _loop_label(design: Design, index: int) -> str:
    return f"{design.loop_delays_ns[index]:g} ns, {design.fibre_lengths_m[index]:.2f} m"


def _tree(axes: Any, design: Design) -> tuple[float, list[float]]:
    """Returns where the fibres end, and the height of each."""
    end = _STEP * len(design.loop_delays_ns) + 1.1
    x = np.linspace(-1.2, end, 800)
    from_splitters = x[:, None] - _STEP * np.arange(len(design.splitters))
    bulge = 0.5 - 0.45 * np.exp(-((from_splitters / 0.35) ** 2)).sum(axis=1)
    axes.plot(x, -bulge, x[x > -0.6], bulge[x > -0.6], color=_FIBRE)
    for i, ratio in enumerate(design.splitters):
        _splitter(axes, _STEP * i, ratio)
    for i in range(len(design.loop_delays_ns)):
        middle = _STEP * (i + 0.5)
        for centre in ((middle - 0.08, 0.78), (middle + 0.08, 0.78)):
            axes.add_patch(Circle(centre, 0.28, fill=False, color=_FIBRE, linewidth=1.5))
        axes.text(middle, 1.3, _loop_label(design, i), **TEXT)
    return end, [-0.5, 0.5]


def _storage_loop(axes: Any, design: Design) -> tuple[float, list[float]]:
    x = np.linspace(-1.2, 1.4, 200)
    axes.plot(x, -0.5 + 0.45 * np.exp(-((x / 0.35) ** 2)), color=_FIBRE)
    axes.add_patch(Circle((0, 0.55), 0.5, fill=False, color=_FIBRE, linewidth=1.5))
    _splitter(axes, 0, design.splitters[0])
    trips = design.bins // design.detectors - 1
    axes.text(0, 1.3, f"{_loop_label(design, 0)}; {trips} round trips are counted", **TEXT)
    return 1.4, [-0.5]


def _fanout(axes: Any, x: float, y: float, centre: float, numbers: range) -> None:
    """The detectors behind one output, spread about the height `centre`."""
    labels = [f"detector {number}" for number in numbers]
    if len(labels) > _MOST_DRAWN:
        labels = [*labels[:2], f"{len(labels) - 3} more", labels[-1]]
    for i, label in enumerate(labels):
        height = centre + 0.45 * (i - (len(labels) - 1) / 2)
        axes.plot([x, x + 0.8, x + 1.1], [y, height, height], color=_FIBRE)
        axes.text(x + 1.1, height, label, **TEXT | {"ha": "left"}, color="black", bbox=BOX)
    if len(numbers) > 1:
        axes.text(x, y, f"1×{len(numbers)}", **TEXT, color="white", bbox=BOX | {"fc": GREY})


def _draw(axes: Any, design: Design) -> None:
    end, outputs = (_tree if design.kind == "tree" else _storage_loop)(axes, design)
    reach = max(0.225 * min(design.fanout, _MOST_DRAWN), 0.5)
    for i, y in enumerate(outputs):
        numbers = range(i * design.fanout + 1, (i + 1) * design.fanout + 1)
        _fanout(axes, end, y, 2 * y * reach if len(outputs) > 1 else y, numbers)
    start = -1.2
    if (every := design.setup.source.pick_every) > 1:
        start = -3.4
        axes.plot([start, -1.2], [-0.5, -0.5], color=_FIBRE)
        axes.text(-2.8, -0.5, f"picker\n1 in {every}", **TEXT, color="black", bbox=BOX)
        axes.text(-1.6, -0.5, "source", **TEXT, color="black", bbox=BOX)
    arrow = {"arrowstyle": "->", "color": _LIGHT}
    axes.annotate("", (start, -0.5), (start - 0.7, -0.5), arrowprops=arrow)
    axes.text(start - 0.35, -0.25, "laser" if every > 1 else "light", **TEXT)
    left, right, top = start - 0.8, end + 2.6, max(2 * reach, 1.55)
    axes.set(aspect="equal", xlim=(left, right), ylim=(-top, top))
    axes.axis("off")


def _fit_to_drawing(figure: Figure, axes: list[Any]) -> None:
    size = 0.75 * np.ptp([axes[0].get_xlim(), axes[0].get_ylim()], axis=1)
    figure.set_size_inches(*size.clip(max=_MOST_INCHES))


def diagram(design: Design, name: str = "network") -> Chart:
    panel = partial(_draw, design=design)
    if design.kind in ("array", "custom"):
        panel = partial(draw_parts, parts=design.setup.network.written_out().parts or ())
    return Chart(name, [panel], arrange=_fit_to_drawing)
