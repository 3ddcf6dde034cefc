"""One pattern for each pulse, as text: rows of zeros and ones, as one word or as columns."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding
from reconstruction.files.atomic import PathLike
from reconstruction.files.cells import looks_numeric
from reconstruction.files.delimited import (
    at_line,
    first_lines,
    is_header,
    numbering_warning,
    numbers_the_columns,
    split,
    text_blocks,
)
from reconstruction.files.pulse_tally import Clicks, PulseRecord, check_bins
from reconstruction.files.text import cut_off
from reconstruction.files.totals import LAST_ROW_ONLY, is_total, total_warnings
from reconstruction.files.units import is_unit_row

_BIT = re.compile(r"[01]([.,]0+)?(e[+-]?0+)?|true|false", re.IGNORECASE)
_WORD = re.compile("[01]+")
_BIN_NAME = re.compile(r"(?i)((bin|b|d|det|detector|ch|channel|apd|pixel)[ _]?\d{1,4}|[a-z])")
_WORD_NAMES = ("pattern", "patterns")
_EXTRA_ROWS = 2  # a row of units and a total
_ODD_SHARE = 0.1  # with more rows that are no patterns, the file is some other table
_TITLE_ROWS, _SAMPLED_ROWS = 30, 100
_BLOCK_CHARACTERS = 2**19


def _cells(line: str) -> list[str]:
    """The delimiter need not be known, since a pattern holds none."""
    tried = (split(line, delimiter) for delimiter in ";\t|," if delimiter in line)
    cells = next((cells for cells in tried if len(cells) > 1), None) or split(line, ",")
    return cells[0].split() if len(cells) == 1 else cells


def _pattern(cells: list[str]) -> str | None:
    if len(cells) == 1 and _WORD.fullmatch(cells[0]):
        return cells[0]
    if cells and all(map(_BIT.fullmatch, cells)):
        return "".join("1" if cell[0] in "1tT" else "0" for cell in cells)
    return None


@dataclass(frozen=True)
class _BinColumns:
    """Where the bins stand in a list that also has columns of remarks."""

    header_line: int  # counted from 1
    delimiter: str | None
    columns: list[int]

    def cells(self, line: str) -> list[str]:
        cells = split(line, self.delimiter)
        own = [cells[j] for j in self.columns if j < len(cells)]
        if _pattern(own) or not is_total(cells):
            return own if any(own) else []
        return cells


def _rows_under(header: _BinColumns, width: int, lines: list[str]) -> list[list[str]]:
    """The first rows with a pattern where the header says. There are none under a mere title."""
    below = list(islice(filter(header.cells, lines[header.header_line :]), _SAMPLED_ROWS))
    first = below[:_EXTRA_ROWS]
    rows = [split(row, header.delimiter) for row in below if _pattern(header.cells(row))]
    is_title = (
        len(rows) < (1 - _ODD_SHARE) * len(below) - _EXTRA_ROWS
        or not any(_pattern(header.cells(row)) for row in first)
        or any(map(_is_bin_header, first))
        or any(len(row) > width and _pattern(row) for row in rows)
    )
    return [] if is_title else rows


def _beside_remarks(lines: list[str]) -> _BinColumns | None:
    """Find a header that names bins and other columns. Those must hold text, or nothing.

    A column of numbers, such as the herald's or a count, would change what the rows mean.
    """
    for number, line in enumerate(lines[:_TITLE_ROWS], 1):
        if is_header(line) or _pattern(_cells(line)):
            return None
        delimiter = next((d for d in ";\t|," if len(split(line, d)) > 1), None)
        names = split(line, delimiter)
        words = [j for j, name in enumerate(names) if name.lower() in _WORD_NAMES]
        bins = words or [j for j, name in enumerate(names) if _BIN_NAME.fullmatch(name)]
        header = _BinColumns(number, delimiter, bins)
        is_mixed = (words or len(bins) > 1) and len(bins) < len(names)
        if not is_mixed or not (rows := _rows_under(header, len(names), lines)):
            continue
        numeric = [
            name or j + 1
            for j, name in enumerate(names)
            if j not in bins and any(_is_number(row[j]) for row in rows if j < len(row))
        ]
        if numeric and delimiter:
            raise InputError(
                f"line {number}: the rows look like one pattern for each pulse, but the column "
                f"{numeric[0]!r:.40} is no bin; delete it or, if it is one, name the columns "
                "bin0,bin1,..."
            )
        if delimiter or (not numeric and bins == list(range(len(bins)))):  # blanks may be prose
            return header
    return None


def _is_number(cell: str) -> bool:
    return looks_numeric(cell) or bool(_BIT.fullmatch(cell))


def _is_bin_header(line: str) -> bool:
    return is_header(line) or all(map(_BIN_NAME.fullmatch, _cells(line)))


@dataclass(frozen=True)
class PatternList:
    """The shape of a list of patterns, as its first lines show it."""

    path: PathLike
    first_line: int  # counted from 1
    lengths: frozenset[int]
    has_words: bool
    order: list[int] | None  # the column of each bin, if a header numbers them
    cells: Callable[[str], list[str]]  # of a line, without any remarks
    warnings: tuple[Finding, ...]


def _order_of(number: int, names: list[str], width: int) -> list[int] | None:
    """A column such as the herald's, or a count, must not pass for a bin."""
    if not all(map(_BIN_NAME.fullmatch, names)) or not len(set(names)) == len(names) == width:
        raise InputError(
            f"line {number}: the rows look like one pattern for each pulse, but the header "
            f"{','.join(names)[:60]!r} does not name bins for their {width} columns; name them "
            "bin0,bin1,... and leave out any column that is no bin"
        )
    numbers = [re.sub(r"\D", "", name) for name in names]
    return sorted(range(width), key=lambda j: int(numbers[j])) if all(numbers) else None


def _is_numbering(rows: list[tuple[int, list[str]]], start: int, patterns: list[str]) -> bool:
    """Whether the first pattern is the header of pandas: `0,1` over two bins, or `0` over words."""
    first, lengths = rows[start][1], set(map(len, patterns[1:]))
    if not numbers_the_columns(first) or (start and all(map(looks_numeric, rows[start - 1][1]))):
        return False
    return len(lengths) == 1 and lengths != {1}


def sniff_patterns(path: PathLike) -> PatternList | None:
    """None if the text is some other table."""
    lines = first_lines(path, 2**17)
    remarked = _beside_remarks(lines)
    cells_of, top = (remarked.cells, remarked.header_line) if remarked else (_cells, 1)
    numbered = enumerate(lines[top - 1 :], top)
    filled = ((number, cells) for number, line in numbered if (cells := cells_of(line)))
    rows = list(islice(filled, _TITLE_ROWS))
    start = next((i for i, (_, cells) in enumerate(rows) if _pattern(cells)), None)
    if start is None:
        return None
    rows += islice(filled, _SAMPLED_ROWS)
    first_line, first = rows[start]
    found = [_pattern(cells) for _, cells in rows[start:] if not is_total(cells)]
    patterns = [pattern for pattern in found if pattern]
    if len(patterns) < (1 - _ODD_SHARE) * len(found):
        return None
    if any(map(is_header, lines[: first_line - 1])) and len(patterns) < _SAMPLED_ROWS:
        return None  # a short table may happen to hold nothing but zeros and ones
    header, order = None, None
    for number, cells in rows[:start]:
        is_as_wide = len(cells) == len(first) > 1
        if header and is_unit_row(cells):
            continue
        if header:  # a spoilt first row must be named, and not skipped as a title
            first_line = number
            break
        if all(map(looks_numeric, cells)) and len(cells) == len(first):
            if cells not in ([str(j + one) for j in range(len(cells))] for one in (0, 1)):
                return None  # numbers that are no pattern, and do not count the columns either
        elif is_as_wide or (len(cells) > 1 and all(map(_BIN_NAME.fullmatch, cells))):
            header, order = cells, _order_of(number, cells, len(patterns[0]))
        elif cells[0].lower() in _WORD_NAMES:
            header = cells
    warnings: tuple[Finding, ...] = ()
    if not header and _is_numbering(rows, start, patterns):
        warnings = (numbering_warning(first_line),)
        first_line, patterns = first_line + 1, patterns[1:]
    lengths = frozenset(map(len, patterns))
    return PatternList(path, first_line, lengths, len(first) == 1, order, cells_of, warnings)


class _Reader:
    def __init__(self, found: PatternList, bins: int | None) -> None:
        self.found, self.warnings = found, list(found.warnings)
        self.bins = max(found.lengths)
        self.lacks_zeros = found.has_words and len(found.lengths) > 1 and bins is not None
        if self.bins == 1 and bins != 1:
            raise InputError(
                "a single column of zeros and ones may be the clicks of one bin, or the number of "
                "clicks in several; give --bins 1, or save a histogram with the header clicks,count"
            )
        if self.found.order:
            self.bins = len(self.found.order)
        elif bins and self.lacks_zeros:
            self.bins = max(self.bins, bins)
        check_bins(self.bins, bins)
        self.total: list[str] | None = None

    def _checked(self, line: str, *, is_unfinished: bool) -> str:
        """The line's pattern; nothing if it holds none."""
        if not (cells := self.found.cells(line)):
            return ""
        if self.total:
            raise InputError(LAST_ROW_ONLY)
        if is_total(cells):
            self.total = cells
            return ""
        pattern = _pattern(cells)
        if pattern and self.lacks_zeros and (pattern == "0" or pattern[0] == "1"):
            pattern = pattern.zfill(self.bins)
        if pattern and len(pattern) == self.bins:
            return pattern
        if is_unfinished and len(pattern or "") < self.bins:
            self.warnings.append(cut_off(" in its last line, which was left out"))
            return ""
        advice = (
            "if a spreadsheet dropped leading zeros, give the number of bins with --bins"
            if pattern and self.found.has_words
            else "each row must be one pulse, with 0 or 1 for each bin"
        )
        raise InputError(f"{line.strip()[:40]!r} is no pattern of {self.bins} bins; {advice}")

    def _digits(self, first: int, block: str) -> str:
        """All patterns of a block, joined. Lines repeat, so each kind is parsed only once."""
        *lines, unfinished = block.split("\n")
        known: dict[str, str] = {}
        patterns = []
        for number, line in enumerate([*lines, unfinished]):
            if (pattern := known.get(line)) is None or self.total:
                with at_line(first + number):
                    pattern = known[line] = self._checked(line, is_unfinished=number == len(lines))
            patterns.append(pattern)
        return "".join(patterns)

    def parts(self) -> Iterator[Clicks]:
        pulses, clicks = 0, np.zeros(self.bins, np.int64)
        for first, block in text_blocks(self.found.path, self.found.first_line, _BLOCK_CHARACTERS):
            digits = np.frombuffer(self._digits(first, block).encode(), np.uint8)
            lit = digits.reshape(-1, self.bins) == ord("1")
            pulses, clicks = pulses + len(lit), clicks + lit.sum(axis=0)
            yield Clicks(len(lit), *np.nonzero(lit[:, self.found.order or slice(None)]))
        if self.total:
            self.warnings += total_warnings(self.total, clicks.tolist(), pulses)


def open_pattern_list(found: PatternList, bins: int | None) -> PulseRecord:
    reader = _Reader(found, bins)
    return PulseRecord(reader.bins, reader.parts(), reader.warnings)
