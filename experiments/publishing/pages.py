"""`write_report`: any result as a web page, with its figures as files if they are wanted."""

from collections.abc import Iterable

from experiments.publishing.results import Result, views_of
from reconstruction import InputError
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.files.atomic import PathLike, check_writable
from reconstruction.files.output_names import check_report_name

_FORMATS = ("pdf", "svg", "png")


@explains_arguments
def write_report(result: Result, path: PathLike, *, figures: Iterable[str] = ()) -> None:
    """Write a result as one HTML page that holds its figures and needs no network.

    A file that is in the way is kept under another name, unless tmdbench wrote it and nobody has
    changed it since.

    Args:
        result: Any result of tmdbench, or a list of analyses to compare.
        path: The page to write, in a folder that exists.
        figures: The formats in which each figure is also saved beside the page, out of "pdf",
            "svg" and "png". The figure "arrivals" of `run.html` becomes `run-arrivals.pdf`.

    Raises:
        InputError: The result or a format is not known, or the page cannot be written.

    >>> import pathlib, tempfile, tmdbench
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = pathlib.Path(folder, "laser.html")
    ...     tmdbench.write_report(tmdbench.forecast("paper-4"), page, figures=["pdf"])
    ...     sorted(file.name for file in page.parent.glob("laser*"))
    ['laser-overview.pdf', 'laser.html']
    """
    formats = (
        list(figures)
        if isinstance(figures, Iterable) and not isinstance(figures, str)
        else [figures]
    )
    if any(name not in _FORMATS for name in formats):
        raise InputError(f"figures must list formats out of {', '.join(_FORMATS)}, got {figures!r}")
    result, views = views_of(result)
    check_writable(path)
    check_report_name(path)
    views.report(result).write(path, formats=formats)
