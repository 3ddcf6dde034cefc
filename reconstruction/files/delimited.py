"""Find the table in a text file: its delimiter, header, first row and style of numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.files.atomic import PathLike
from reconstruction.files.cells import NumberStyle, cleaned, looks_numeric
from reconstruction.files.summary_rows import is_statistic
from reconstruction.files.text import open_text
from reconstruction.files.totals import is_total
from reconstruction.files.units import is_unit_row, with_unit

MAX_LINE_CHARACTERS = 2**17
_SNIFFED_CHARACTERS, _SNIFFED_ROWS = 2**20, 2000
_BLOCK_CHARACTERS = 2**21
_DELIMITERS = (";", "\t", "|", ",", None)  # None: any white space
# A spreadsheet's #DIV/0!, #N/A or ##### is a cell, and its row must not vanish as a comment.
_HASH = r"#(?![¡¿A-ZÜ/0-9_]+[!?]|N/?[ADV]\b|#+\"?\s*[,;\t]\s*\"?\d)"
_COMMENT = re.compile(rf"^\s*\"?({_HASH}|%|//|```).*|\s{_HASH}.*|\x1a")
_ALIASES = {
    **dict.fromkeys(("ch", "chan", "channels", "detector"), "channel"),
    **dict.fromkeys(("counts", "pulses"), "count"),
    **dict.fromkeys(("click", "k"), "clicks"),
    **dict.fromkeys(("tick", "time_tick", "time_ticks", "time_in_ticks"), "ticks"),
    "patterns": "pattern",
    "mean_photon_number": "mean_photons",
}
_KNOWN = re.compile(
    r"channel|time(_.*)?|ticks|clicks|count|pattern|mean_photons|c[0-9]+"
    r"|n_?[gh](_?[a-z0-9]){0,2}|g[trab]{0,2}|h[trab]{0,2}|(herald|gate)s?(_.*)?"
)
KINDS = (
    "channel,time_ps or clicks,count or pattern,count or mean_photons,c0,...,cN or NG,NGT,NGR,NGTR"
)


def split(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without comments and without empty cells at the end."""
    line = _COMMENT.sub("", line)
    if len(line) > MAX_LINE_CHARACTERS:
        raise InputError(f"a line is past the limit of {MAX_LINE_CHARACTERS:,} characters")
    if delimiter and '"' in line:
        raw = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        raw = line.split(delimiter)
    cells = list(map(cleaned, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _column_name(cell: str) -> str:
    name = re.sub(r"[\W_]+", "_", cell.lower().replace("µ", "u").replace("μ", "u")).strip("_")
    name = re.sub(r"^(t|times|time_?stamps?|time_?tags?)(_|$)", r"time\2", name)
    name = re.sub(r"^(time|mean)_?(?:in_)?([pnum]?s|photons)$", r"\1_\2", name)
    return _ALIASES.get(name, re.sub(r"^c_([0-9]+)$", r"c\1", name))


def _as_header(line: str, delimiter: str | None, below: Sequence[str] = ()) -> list[str] | None:
    """The column names, if the line has at least two that we know. It may be a comment.

    A comment or a line of words may also be prose. If it has other words, most must be known, and
    the next row `below` it must have a number under each of these.
    """
    bare = line.lstrip("#%/ ")
    names = [_column_name(cell) for cell in split(bare, delimiter)]
    known = [j for j, name in enumerate(names) if _KNOWN.fullmatch(name)]
    if len(known) < 2:
        return None
    if len(known) == len(names) or (bare == line.lstrip(" ") and delimiter is not None):
        return names
    row = next((cells for other in below if (cells := split(other, delimiter))), [])
    is_filled = all(j < len(row) and looks_numeric(row[j]) for j in known)
    return names if is_filled and 2 * len(known) > len(names) and len(row) <= len(names) else None


def is_header(line: str) -> bool:
    return any(_as_header(line, delimiter) for delimiter in _DELIMITERS)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) >= 2 and all(map(looks_numeric, filled))


def numbers_the_columns(cells: list[str]) -> bool:
    """Whether a row reads 0,1,2,..., which is the header that pandas gives to nameless columns."""
    return cells == [str(j) for j in range(len(cells))]


def numbering_warning(line: int) -> Finding:
    return warning(
        "numbered-header",
        f"line {line} counts the columns from 0, as a header of pandas does, so it was left out",
        "if it is data, put a header with names above it",
    )


@contextmanager
def at_line(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None


def first_lines(path: PathLike, characters: int) -> list[str]:
    with open_text(path) as file:
        return (file.read(characters) + file.readline(MAX_LINE_CHARACTERS + 1)).split("\n")


def text_blocks(path: PathLike, first_line: int, characters: int) -> Iterator[tuple[int, str]]:
    """Whole lines, block by block, each block with the number of its first line."""
    with open_text(path) as file:
        for _ in range(first_line - 1):
            file.readline()
        number = first_line
        while block := file.read(characters):
            block += file.readline(MAX_LINE_CHARACTERS + 1)
            yield number, block
            number += block.count("\n")


@dataclass(frozen=True)
class Table:
    """The shape of a text table, as its first lines show it."""

    path: PathLike
    delimiter: str | None
    names: list[str] | None  # None: there is no header
    first_line: int  # of the data, counted from 1
    sample: list[list[str]]
    style: NumberStyle
    preamble: list[str]  # the lines above the data
    warnings: list[Finding]

    @property
    def width(self) -> int:
        return len(self.names or self.sample[0])

    def column(self, name: str) -> int | None:
        if self.names and self.names.count(name) > 1:
            raise InputError(f"the column {name} is there twice; keep one")
        return self.names.index(name) if self.names and name in self.names else None

    def cells(self, line: str) -> list[str]:
        """As many cells as the table is wide, or none for a line without data."""
        cells = split(line, self.delimiter)
        if len(cells) > self.width or (0 < len(cells) < self.width and not self.names):
            raise InputError(
                f"expected {self.width} cells, got {len(cells)}; check for missing cells, and for "
                "decimal commas in a comma-separated file"
            )
        return cells and cells + [""] * (self.width - len(cells))

    def total(self, line: str) -> list[str] | None:
        """The cells of a line that is labelled as a total."""
        cells = split(line, self.delimiter)
        return cells if is_total(cells) else None

    def blocks(self) -> Iterator[tuple[int, str]]:
        """The `text_blocks` of the data, without what stands above them."""
        return text_blocks(self.path, self.first_line, _BLOCK_CHARACTERS)


def _find_start(lines: list[str]) -> tuple[str | None, list[str] | None, int]:
    """The delimiter, the header and the index of the first line after it."""
    start = None
    for i, line in enumerate(lines[:_SNIFFED_ROWS]):
        for delimiter in _DELIMITERS:
            if names := _as_header(line, delimiter, lines[i + 1 : i + 3]):
                return delimiter, names, i + 1
        fits = [d for d in _DELIMITERS if _is_data(split(line, d))]
        if fits and start is None:
            is_spaced = None in fits and fits[0] == "," and not re.search(r",\s|\s,", line)
            start = None if is_spaced else fits[0], i
        if start and i > start[1] + 20:  # numbers above a header are its title; not this many
            break
    if start is None:
        raise InputError(f"found no table; its columns should be {KINDS}")
    delimiter, first = start
    index, *others = split(lines[first], delimiter)
    if not index and numbers_the_columns(others):
        raise InputError(
            f"line {first + 1} is a header of pandas, whose first column only numbers the rows; "
            "save the table with to_csv(index=False)"
        )
    for i, line in enumerate(lines[:first]):
        cells = split(line, delimiter)
        if len(cells) == len(split(lines[first], delimiter)) and (delimiter or i == first - 1):
            raise InputError(
                f"line {i + 1}: {line.strip()[:80]!r} is neither a row of numbers nor a known "
                f"header; the columns should be {KINDS}"
            )
    return delimiter, None, first


def _past_units(
    lines: list[str], first: int, names: list[str], delimiter: str | None
) -> tuple[list[str], int]:
    """The names and the index of the first row of data, once any row of units is taken in."""
    for i in range(first, min(first + 5, len(lines))):
        if cells := split(lines[i], delimiter):
            if not is_unit_row(cells) or is_total(cells):
                break
            if delimiter is None and len(cells) < len(names):  # blanks hide which cell is empty
                cells = [cells[-1] if name.startswith("time") else "" for name in names]
            units = cells + [""] * len(names)
            with at_line(i + 1):
                return [
                    with_unit(name, unit) if _KNOWN.fullmatch(name) else name
                    for name, unit in zip(names, units, strict=False)
                ], i + 1
    return names, first


def sniff_table(path: PathLike) -> Table:
    lines = first_lines(path, _SNIFFED_CHARACTERS)
    if not any(map(str.strip, lines)):
        raise InputError("the file is empty")
    delimiter, names, first = _find_start(lines)
    warnings = []
    if names:
        names, first = _past_units(lines, first, names, delimiter)
    elif numbers_the_columns(split(lines[first], delimiter)) and any(
        split(line, delimiter) for line in lines[first + 1 :]
    ):
        first += 1
        warnings.append(numbering_warning(first))
    rows = lines[first : first + _SNIFFED_ROWS]
    if names and not any(len(split(row, delimiter)) > 1 for row in rows):
        # A header in a comment need not use the delimiter of the rows.
        delimiter = next(
            (d for d in _DELIMITERS if any(_is_data(split(r, d)) for r in rows)), delimiter
        )
    sample = [cells for row in rows if (cells := split(row, delimiter))]
    while len(sample) > (not names) and (is_total(sample[-1]) or is_statistic(sample[-1])):
        sample.pop()
    used = [i for i, name in enumerate(names or []) if _KNOWN.fullmatch(name)]
    numbers = (cell for row in sample for i, cell in enumerate(row) if i in used or not names)
    style = NumberStyle.of(numbers, delimiter)
    return Table(path, delimiter, names, first + 1, sample, style, lines[:first], warnings)
