"""A report is an answer and a list of sections; this turns it into one self-contained page."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import rc_context
from matplotlib.rcsetup import cycler

from experiments.reports.charts import Chart, laid_out, rendered
from experiments.reports.figure_files import recognise_figures, replace_figures
from reconstruction.base.provenance import version
from reconstruction.files.atomic import PathLike, whole_file, write_text
from reconstruction.results.methods import PAPER

PSEUDO_INVERSION = "pseudo-inversion"
_DPI = 130
_LEAST_SCALE = 0.7  # a figure that a page would shrink further scrolls instead
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#8c4fa8", "#e69f00"),
    *("#56b4e9", "#cc79a7", "#1c2330", "#8c6d31", "#999933"),
)
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.edgecolor": "none",
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "svg.hashsalt": "tmdbench",  # so that the same figure gives the same file
}


def _base64(png: bytes) -> str:
    return base64.b64encode(png).decode()


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    chart: Chart | None = None
    table: Sequence[Sequence[object]] = ()  # the first row is the header
    code: str = ""
    warnings: Sequence[str] = ()
    level: int = 2  # of its heading
    is_folded: bool = False  # for what few readers need


@dataclass(frozen=True)
class Report:
    title: str
    answer: str
    sections: Sequence[Section]
    warnings: Sequence[str] = ()
    headline: Sequence[tuple[str, str, str]] = ()  # name, value and remark of the main results
    from_paper: str = ""  # the method of arXiv:2403.11673 that was used, if any

    def write(
        self, path: PathLike, *, with_figures: bool = False, formats: Sequence[str] = ()
    ) -> None:
        """Write the page, and each figure in each of `formats` as PAGE-FIGURE.FORMAT beside it.

        `with_figures` is for a folder of our own, whose PNG files give way to this report's.
        """
        path = Path(path)
        images: list[dict[str, Any] | None] = []
        pngs, files = {}, {}
        for chart in (section.chart for section in self.sections):
            if chart is None:
                images.append(None)
                continue
            stem = re.sub(r"[^\w.-]", "_", chart.name)  # it may hold the name of a user's part
            with rc_context(_STYLE):
                figure = laid_out(chart.figure())
                png = pngs[stem] = rendered(figure, "png", dpi=_DPI)
                for suffix in formats:
                    files[f"{path.stem}-{stem}.{suffix}"] = rendered(figure, suffix, dpi=300)
                narrow = chart.narrow()
                small = narrow and rendered(laid_out(narrow.figure()), "png", dpi=_DPI)
            width = round(96 * figure.get_figwidth())
            images.append(
                {
                    "data": _base64(png),
                    "narrow": small and _base64(small),
                    "width": width,
                    "least": round(_LEAST_SCALE * width),
                }
            )
        source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
        page = jinja2.Environment(autoescape=True).from_string(source)
        sections = zip(self.sections, images, strict=True)
        html = page.render(report=self, sections=sections, version=version(), paper=PAPER)
        if with_figures:
            recognise_figures(path)
            replace_figures(path.parent, pngs)
        write_text(path, html)
        for name, content in files.items():
            with whole_file(path.with_name(name)) as scratch:
                scratch.write_bytes(content)
