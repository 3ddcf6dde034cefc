"""A report is an answer and a list of sections; this turns it into one self-contained page."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from experiments.reports.figure_files import recognise_figures, replace_figures
from reconstruction.files.atomic import PathLike, write_text

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#8c4fa8", "#667085"
_DPI = 130


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    figure: Figure | None = None
    table: Sequence[Sequence[object]] = ()  # the first row is the header
    code: str = ""
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    title: str
    answer: str
    sections: Sequence[Section]
    warnings: Sequence[str] = ()

    def write(self, path: PathLike, *, with_figures: bool = False) -> None:
        """With `with_figures`, the figures are also saved beside the page, in place of the last."""
        images: list[dict[str, Any] | None] = []
        pngs = {}
        for figure in (section.figure for section in self.sections):
            if figure is None:
                images.append(None)
                continue
            png = pngs[str(figure.get_label())] = _png(figure)
            images.append(
                {"data": base64.b64encode(png).decode(), "width": round(96 * figure.get_figwidth())}
            )
        source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
        page = jinja2.Environment(autoescape=True).from_string(source)
        sections = zip(self.sections, images, strict=True)
        html = page.render(report=self, sections=sections, version=metadata.version("tmdbench"))
        if with_figures:
            recognise_figures(Path(path))
            replace_figures(Path(path).parent, pngs)
        write_text(path, html)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # users' labels may be in any script
        figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()


def panels(
    name: str, rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (4.8, 3.2)
) -> tuple[Figure, list[Any]]:
    """A figure with a file name, and its axes in reading order. `size` is that of one panel."""
    figure = Figure(
        (size[0] * columns, size[1] * rows), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08)
    )
    figure.set_label(name)
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: object, most: int = 60) -> str:
    """Users' text as a plot label: on one line, and never read as a formula."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    return (line if len(line) <= most else line[: most - 1] + "…").replace("$", r"\$")
