"""Files of counts: a click histogram, many histograms, click patterns, or a herald's counters."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, suggest, whole_number
from reconstruction.base.findings import Finding, note, warning
from reconstruction.files.atomic import PathLike
from reconstruction.files.bursts import burst_warnings
from reconstruction.files.cells import looks_numeric
from reconstruction.files.counter_tables import check_counters, counter_columns, counts_of_counters
from reconstruction.files.delimited import KINDS, Table, at_line, sniff_table, split
from reconstruction.files.headerless import refuse_other_kinds
from reconstruction.files.npy import is_numpy
from reconstruction.files.pattern_arrays import open_pattern_array
from reconstruction.files.pattern_lists import open_pattern_list, sniff_patterns
from reconstruction.files.pulse_tally import PulseRecord, count_pulses
from reconstruction.files.summary_rows import (
    closing_extremes,
    closing_statistics,
    is_statistic,
    may_be_statistic,
)
from reconstruction.files.text import SNIFFED_BYTES, naming, open_bytes
from reconstruction.files.totals import is_total, total_warnings
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_counts import MAX_PATTERN_BINS, MAX_PULSES, ClickCounts

MAX_TABLE_BYTES = 2**24
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Measurement:
    """The counts of one measurement, and what its source says about them.

    Attributes:
        counts: The `ClickCounts`.
        label: The file's name, and the line for a table of several.
        mean_photons: The laser's mean photon number, if the table has a column for it.
        plan: The `CountingPlan`, if the counts come from time tags.
    """

    counts: ClickCounts
    label: str = ""
    mean_photons: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    plan: Any = None


def _cut(rows: list[Row], columns: list[int]) -> list[list[str]]:
    return [[cells[i] for i in columns] for _, cells in rows]


class _Reader:
    def __init__(self, table: Table, bins: int | None) -> None:
        self.table, self.bins = table, bins
        self.warnings, self.notes = list(table.warnings), list[Finding]()
        self.rounded: list[Finding] = []

    def rows(self, counted: list[int], key: int | None = None) -> list[Row]:
        """The rows of data, without the totals and statistics of the `counted` columns."""
        lines = [
            (number, line)
            for first, block in self.table.blocks()
            for number, line in enumerate(block.split("\n"), first)
        ]
        rows, closing = self._parted(lines)
        self._drop_vague(rows, counted, has_summary=bool(closing))
        totals = [cells for _, cells in closing if is_total(cells) and not is_statistic(cells)]
        for total in totals:
            if len(total) == self.table.width and any(looks_numeric(total[i]) for i in counted):
                total = [total[i] for i in sorted(counted)]
            self.warnings += total_warnings(total, self._sums(rows, sorted(counted)), len(rows))
        if labelled := [str(number) for number, cells in closing if is_statistic(cells)]:
            self.notes.append(
                note(
                    "summary-rows",
                    f"Left out as statistics of the rows: line {', '.join(labelled)}",
                )
            )
        if not totals:  # a total confirms the rows above it, or has drawn a warning
            self._drop_unlabelled(rows, counted, key)
        if not rows:
            raise InputError("the table has no rows but its summary")
        return rows

    def _parted(self, lines: list[tuple[int, str]]) -> tuple[list[Row], list[Row]]:
        """The rows of data, and the labelled summary that closes them."""
        rows: list[Row] = []
        closing: list[Row] = []
        for number, line in lines:
            with at_line(number):
                cells = split(line, self.table.delimiter)
                if is_total(cells) or is_statistic(cells) or (closing and may_be_statistic(cells)):
                    closing.append((number, cells))
                elif cells and closing:
                    raise InputError(
                        f"line {closing[0][0]} is a total or an average, which may only close the "
                        "table; delete it, or give each table its own file"
                    )
                elif cells:
                    rows.append((number, self.table.cells(line)))
        return rows, closing

    def _drop_vague(self, rows: list[Row], counted: list[int], *, has_summary: bool) -> None:
        """Drop last rows labelled Min or the like, if a summary follows or their numbers fit."""
        count = len(list(takewhile(lambda row: may_be_statistic(row[1]), reversed(rows))))
        if count and (
            has_summary or closing_extremes(_cut(rows, counted), count, self.table.style)
        ):
            self._drop(rows, count, "is labelled as a statistic of the rows above it")

    def _drop_unlabelled(self, rows: list[Row], counted: list[int], key: int | None) -> None:
        """Drop a summary without a known label. Its `key` column, if there is one, must be empty."""
        keyless = len(list(takewhile(lambda row: key is None or not row[1][key], reversed(rows))))
        if count := closing_statistics(_cut(rows, counted), keyless, self.table.style):
            self._drop(rows, count, "is the sum, mean or standard deviation of the rows above it")

    def _drop(self, rows: list[Row], count: int, why: str) -> None:
        self.warnings += [
            warning(
                "summary-rows",
                f"line {number} {why}, so it was left out",
                "label it Total or Average, or move it if it is data",
            )
            for number, _ in rows[-count:]
        ]
        del rows[-count:]

    def _sums(self, rows: list[Row], counted: list[int]) -> list[int]:
        sums = [0] * len(counted)
        for number, cells in rows:
            with at_line(number):
                sums = [sum_ + self.count(cells[i]) for sum_, i in zip(sums, counted, strict=True)]
        return sums

    def count(self, cell: str) -> int:
        count = self.table.style.read_whole(cell, low=0, high=MAX_PULSES)
        if "e" in cell.lower() and int(self.table.style.read(cell).as_tuple().exponent) > 0:
            self.rounded = self.rounded or [
                warning(
                    "rounded-counts",
                    f"counts such as {cell} were taken as exact",
                    "if a spreadsheet rounded them, the errors and the verdict are wrong, so "
                    "export all digits",
                )
            ]
        return count

    def keyed_counts(self, key: int, count: int) -> list[tuple[int, str, int]]:
        entries = []
        for number, cells in self.rows([count], key):
            with at_line(number):
                entries.append((number, cells[key], self.count(cells[count])))
        return entries

    def histogram(self, key: int, count: int) -> tuple[ClickCounts, tuple[str, ...]]:
        counts: dict[int, int] = {}
        for number, cell, pulses in self.keyed_counts(key, count):
            with at_line(number):
                clicks = self.table.style.read_whole(cell, low=0, high=MAX_BINS)
                if clicks in counts:
                    raise InputError(f"{clicks} clicks are listed twice; keep one row")
                if self.bins and clicks > self.bins:
                    raise InputError(f"{clicks} clicks cannot come from {self.bins} bins")
                counts[clicks] = pulses
        bins = self.bins or max(counts)
        if self.bins is None and len(counts) <= bins:
            raise InputError(
                "rows are missing, so the last may not be the number of bins; give it with --bins"
            )
        if 0 not in counts:
            raise InputError("there is no row for 0 clicks; the empty pulses must be counted too")
        assumed = note("bins-assumed", f"The last row was taken to mean {bins} bins", "see --bins")
        notes = () if self.bins else (assumed,)
        return ClickCounts.from_histogram([counts.get(k, 0) for k in range(bins + 1)]), notes

    def patterns(self, key: int, count: int, detectors: int | None) -> ClickCounts:
        entries = self.keyed_counts(key, count)
        for number, cell, _ in entries:
            if not re.fullmatch(f"[01]{{1,{MAX_PATTERN_BINS}}}", cell):
                raise InputError(
                    f"line {number}: {cell[:40]!r} is no pattern of at most {MAX_PATTERN_BINS} "
                    "zeros and ones; in a spreadsheet, format the column as text"
                )
        lengths = {len(cell) for _, cell, _ in entries}
        if self.bins is None and len(lengths) > 1:
            raise InputError(
                "the patterns differ in length, as when a spreadsheet drops leading zeros; give "
                "the number of bins with --bins"
            )
        bins = whole_number(self.bins or max(lengths), "a pattern's bins", high=MAX_PATTERN_BINS)
        counts = np.full(2**bins, -1)
        for number, cell, pulses in entries:
            with at_line(number):
                if len(cell) > bins or (1 < len(cell) < bins and cell[0] == "0"):
                    raise InputError(f"the pattern {cell} does not have {bins} bins")
                if counts[index := int(cell.zfill(bins)[::-1], 2)] >= 0:
                    raise InputError(f"the pattern {cell} is listed twice; keep one row")
                counts[index] = pulses
        if counts[0] < 0:
            raise InputError(
                f"there is no row for the pattern {'0' * bins}; without its empty pulses any light "
                "looks nonclassical, so add it even if its count is 0"
            )
        return ClickCounts.from_patterns(np.maximum(counts, 0), detectors=detectors)

    def counters(self, columns: list[int]) -> ClickCounts:
        rows, lines = [], self.rows(columns)
        for number, cells in lines:
            with at_line(number):
                rows.append([self.count(cells[i]) for i in columns])
                check_counters(*rows[-1])
        if not any(heralds for heralds, *_ in rows):
            raise InputError("the herald never clicked: its counter is 0 in every row")
        whole_number(sum(row[0] for row in rows), "the sum of the heralds", high=MAX_PULSES)
        self.warnings += burst_warnings(np.array([number for number, _ in lines]), np.array(rows))
        return counts_of_counters(np.array(rows))

    def histogram_columns(self) -> tuple[int | None, list[int]]:
        table, bins = self.table, self.bins
        if table.names is None:
            refuse_other_kinds(table)
            if bins is None:
                raise InputError(
                    f"the table has no header; add one ({KINDS}). Only if each row is a histogram, "
                    f"--bins can tell instead whether the first of its {table.width} columns is "
                    "the mean photon number"
                )
            if table.width - bins not in (1, 2):
                raise InputError(
                    f"{bins} bins need {bins + 1} columns, or {bins + 2} with the mean photon "
                    f"number first, but the table has {table.width}"
                )
            has_mean = table.width == bins + 2
            return 0 if has_mean else None, list(range(has_mean, table.width))
        wanted = [f"c{k}" for k in range(sum(bool(re.fullmatch(r"c\d+", n)) for n in table.names))]
        columns = [i for name in wanted if (i := table.column(name)) is not None]
        if len(columns) < max(len(wanted), 2):
            raise InputError(f"the columns are {','.join(table.names)[:80]}, but should be {KINDS}")
        if bins not in (None, len(columns) - 1):
            raise InputError(f"the table has columns c0 to {wanted[-1]}, which is not {bins} bins")
        mean = table.column("mean_photons")
        if (
            (after := max(columns) + 1) != mean
            and all(len(row) > after and looks_numeric(row[after]) for row in table.sample)
            and table.names[after:]
            and re.fullmatch(r"c?.?\d+.?|", table.names[after])
        ):
            name = table.names[after]
            raise InputError(f"unknown column {name!r}; {suggest(name, [f'c{len(columns)}'])}")
        return mean, columns

    def histograms(self) -> Iterator[tuple[int, ClickCounts, float | None]]:
        mean_column, columns = self.histogram_columns()
        for number, cells in self.rows(columns, mean_column):
            with at_line(number):
                mean = None
                if mean_column is not None and cells[mean_column]:
                    mean = float(self.table.style.read(cells[mean_column]))
                    if not 0 <= mean < 1e12:
                        raise InputError(f"{cells[mean_column]} is no mean photon number")
                counts = ClickCounts.from_histogram([self.count(cells[i]) for i in columns])
            yield number, counts, mean


def _pulse_record(path: PathLike, bins: int | None) -> PulseRecord | None:
    with open_bytes(path) as file:
        if is_numpy(file.read(SNIFFED_BYTES)):
            return open_pattern_array(path, bins)
    found = sniff_patterns(path)
    return open_pattern_list(found, bins) if found else None


@explains_arguments
def read_counts(
    path: PathLike, *, bins: int | None = None, detectors: int | None = None
) -> list[Measurement]:
    """The measurements in a table of counts, or in a file with one pattern for each pulse.

    Args:
        path: The file.
        bins: The number of bins, where a histogram stops short of it.
        detectors: The number of detectors that share the bins of a pattern.

    Returns:
        A list of `Measurement`, each with its `counts`.
    """
    bins = None if bins is None else whole_number(bins, "bins", low=1, high=MAX_BINS)
    with naming(path):
        if record := _pulse_record(path, bins):
            counts = count_pulses(record, detectors)
            text = f"Each row is one pulse, with a 0 or 1 for each of {record.bins} bins"
            told = (note("rows-are-pulses", text),), tuple(record.warnings)
            return [Measurement(counts, Path(path).name, None, *told)]
        table = sniff_table(path)
        if Path(path).stat().st_size > MAX_TABLE_BYTES:
            if table.names is None:
                refuse_other_kinds(table)
            raise InputError(f"a table of counts is limited to {MAX_TABLE_BYTES:,} bytes")
        if not table.sample:
            raise InputError("the table has no rows")
        reader, label = _Reader(table, bins), Path(path).name
        clicks, pattern, count = map(table.column, ("clicks", "pattern", "count"))
        notes: tuple[str, ...] = ()
        found: list[tuple[str, ClickCounts, float | None]]
        if count is not None and pattern is not None:
            found = [(label, reader.patterns(pattern, count, detectors), None)]
        elif count is not None and clicks is not None:
            counts, notes = reader.histogram(clicks, count)
            found = [(label, counts, None)]
        elif table.column("c0") is None and (columns := counter_columns(table.names or ())):
            found = [(label, reader.counters(columns), None)]
            notes = (
                note(
                    "rows-are-intervals",
                    "Each row is an interval of one measurement, and each herald a pulse",
                ),
            )
        else:
            found = [(f"{label}, line {n}", c, mean) for n, c, mean in reader.histograms()]
    notes, warnings = (*notes, *reader.notes), (*reader.rounded, *reader.warnings)
    return [Measurement(counts, name, mean, notes, warnings) for name, counts, mean in found]
