"""A drawing of any network: its parts in columns, in the order in which the light meets them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.reports.charts import GREY, literal
from simulator import NetworkPart
from simulator.network_parts import SOURCE, wiring

BOX = {"boxstyle": "round", "fc": "#eef3fa", "ec": GREY}
TEXT: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8}
_COLUMN, _ROW, _LEAD = 2.2, 0.9, 0.6


def _label(part: NetworkPart) -> str:
    detail = {
        "splitter": f"{100 * (part.ratio or 0):.3g} : {100 - 100 * (part.ratio or 0):.3g}",
        "star": f"1×{part.outputs}",
        "fibre": f"{part.delay_ns or 0:g} ns",
        "detector": "detector",
    }[part.kind]
    return f"{literal(part.name, 16)}\n{detail}" + f", {part.loss_db:.3g} dB" * bool(part.loss_db)


def draw_parts(axes: Any, parts: Sequence[NetworkPart]) -> None:
    """A fibre that skips a column takes a row there, so that it passes behind no part."""
    feeds, named = wiring(parts), {part.name: part for part in parts}
    columns = {SOURCE: 0}
    for name, ports in feeds.items():
        columns[name] = 1 + max(columns[feeder] for feeder, _ in ports)
    heights: dict[tuple[Any, int], float] = {(SOURCE, 0): 0}  # of a part or a passing fibre

    def came_from(port: tuple[str, int], column: int) -> float:
        return heights.get((port, column - 1), heights[port[0], columns[port[0]]] - 1e-3 * port[1])

    for column in range(1, max(columns.values()) + 1):
        wanted: dict[Any, float] = {}
        for name, ports in feeds.items():
            if columns[name] == column:
                wanted[name] = float(np.mean([came_from(port, column) for port in ports]))
            passing = [port for port in ports if columns[port[0]] < column < columns[name]]
            wanted |= {port: came_from(port, column) for port in passing}
        for row, one in enumerate(sorted(wanted, key=wanted.__getitem__)):
            heights[one, column] = _ROW * (row - (len(wanted) - 1) / 2)
    for name, ports in feeds.items():
        for port in ports:
            first, last = columns[port[0]], columns[name]
            stops = [port[0], *[port] * (last - first - 1), name]
            y = [heights[stop, first + i] for i, stop in enumerate(stops)]
            x = np.add.outer(_COLUMN * np.arange(first, last + 1), [-_LEAD, _LEAD]).ravel()
            x[[0, -1]] = _COLUMN * first, _COLUMN * last
            axes.plot(x, np.repeat(y, 2), color="C0")
    for name, column in columns.items():
        label = _label(named[name]) if name in named else "source"
        axes.text(_COLUMN * column, heights[name, column], label, **TEXT, color="black", bbox=BOX)
    top = max(heights.values()) + 0.7
    axes.set(aspect="equal", xlim=(-0.7, _COLUMN * max(columns.values()) + 1.1), ylim=(-top, top))
    axes.axis("off")
