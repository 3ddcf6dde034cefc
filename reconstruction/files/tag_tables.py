"""Time tags as text: `channel,time_ps` in any order and unit, and the quTAG's `time,channel`."""

import io
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from pathlib import Path

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.delimited import Table, at_line, sniff_table
from reconstruction.files.qutag import without_markers
from reconstruction.records.tags import MAX_CHANNEL, MAX_TIME_PS, TagStream, TimeTags

_POWERS = {"time_ps": 0, "time_ns": 3, "time_us": 6, "time_ms": 9, "time_s": 12}
_EXACT = Context(prec=100)
_NOT_PLAIN = re.compile(r"[^-0-9 \t,;|\n]")


def is_qutag_text(table: Table) -> bool:
    """Two integer columns without a header: large times, and then small channels."""
    if table.names is not None:
        return table.names == ["time", "channel"]
    rows = table.sample[:-1] or table.sample  # the last line may be cut off
    return all(
        len(row) == 2 and re.fullmatch(r"-?\d+ \d{1,3}", " ".join(row)) for row in rows
    ) and any(len(time) > 4 and time.strip("01") for time, _ in rows)


def holds_tags(table: Table) -> bool:
    return table.column("channel") is not None or is_qutag_text(table)


class _TagReader:
    def __init__(self, table: Table, is_qutag: bool) -> None:
        self.table, self.warnings = table, list[str]()
        self.channel, self.time, self.power = 1, 0, 0
        if is_qutag:
            if table.width != 2:
                raise InputError(f"quTAG text has the 2 columns time,channel, not {table.width}")
            return
        units = [name for name in _POWERS if table.column(name) is not None]
        channel = table.column("channel")
        if len(units) != 1 or channel is None or table.names is None:
            raise InputError(
                "time tags need a header with the column channel and one time column that names "
                f"its unit: {', '.join(_POWERS)}"
            )
        self.channel = channel
        self.time = table.names.index(units[0])
        self.power = _POWERS[units[0]]

    def _picoseconds(self, cell: str) -> Decimal:
        return self.table.style.read(cell, whole=not self.power).scaleb(self.power, _EXACT)

    def _check_digits(self, cells: list[str]) -> None:
        """Times with an exponent, or in large units, may have passed through a float."""
        times = [self._picoseconds(cell) for cell in cells if not cell.lstrip("-").isdigit()]
        if times and not self.warnings:
            digits = max(len(time.normalize(_EXACT).as_tuple().digits) for time in times)
            largest = max(times, key=abs)
            step_ps = 10 ** max(largest.adjusted() + 1 - digits, 0)
            has_exponent = any("e" in cell.lower() for cell in cells)
            if has_exponent and digits == 6 and step_ps >= 1000:
                raise InputError(
                    f"the times keep only 6 digits, so they are rounded to {step_ps:,} ps, as a "
                    "spreadsheet does; export them with all digits"
                )
            if step_ps > 1 and (has_exponent or abs(largest) > 2**53):
                self.warnings.append(
                    f"the times keep only {digits} digits, and may be rounded to {step_ps:,} ps or "
                    "more; export them as whole picoseconds"
                )

    def _tag(self, line: str) -> tuple[int, int, str] | None:
        cells = self.table.cells(line)
        if not cells:
            return None
        time = self._picoseconds(cells[self.time])
        if abs(time) > MAX_TIME_PS:
            raise InputError(f"{cells[self.time][:40]} is past the limit of {MAX_TIME_PS:g} ps")
        channel = self.table.style.read_whole(
            cells[self.channel], low=-MAX_CHANNEL, high=MAX_CHANNEL
        )
        return channel, round(time), cells[self.time]

    def _parse_any(self, first: int, block: str) -> TimeTags:
        tags = []
        for number, line in enumerate(block.split("\n"), first):
            with at_line(number):
                tags.append(self._tag(line))
        rows = [tag for tag in tags if tag]
        self._check_digits([cell for _, _, cell in rows[-1000:]])
        return TimeTags(*np.array([row[:2] for row in rows], np.int64).reshape(-1, 2).T)

    def _parse_plain(self, block: str) -> TimeTags | None:
        """The quick way, for nothing but integers in picoseconds."""
        if self.power or _NOT_PLAIN.search(block) or not block.strip():
            return None
        try:
            rows = np.loadtxt(io.StringIO(block), np.int64, delimiter=self.table.delimiter, ndmin=2)
        except (ValueError, OverflowError):
            return None
        if rows.shape[1] != self.table.width or np.abs(rows[:, self.channel]).max() > MAX_CHANNEL:
            return None
        return TimeTags(rows[:, self.channel].astype(np.int32), rows[:, self.time])

    def _is_cut_off(self, line: str, before: TimeTags | None) -> bool:
        """A last line without an end is whole if it parses and has not lost a digit of its time."""
        try:
            tag = self._tag(line)
        except InputError:
            return True
        return bool(tag and before and 0 <= tag[1] <= before.times_ps[-1] // 2)

    def chunks(self) -> Iterator[TimeTags]:
        self.warnings.clear()
        tags = None
        for first, block in self.table.blocks():
            whole, end, last = block.rpartition("\n")
            for number, text in ((first, whole + end), (first + block.count("\n"), last)):
                if text is last and self._is_cut_off(last, tags):
                    self.warnings.append(
                        f"the file is cut off in line {number}, which was left out"
                    )
                elif text:
                    tags = self._parse_plain(text) or self._parse_any(number, text)
                    yield tags


def read_tag_table(path: PathLike) -> TagStream:
    reader = _TagReader(sniff_table(path), is_qutag=False)
    return TagStream(reader.chunks, format="csv", warnings=reader.warnings)


def read_qutag_text(path: PathLike) -> TagStream:
    reader = _TagReader(sniff_table(path), is_qutag=True)
    return TagStream(
        lambda: map(without_markers, reader.chunks()), format="qutag-text", warnings=reader.warnings
    )


def write_tag_table(path: Path, stream: TagStream) -> None:
    with path.open("w", encoding="ascii", newline="") as file:
        file.write("channel,time_ps\n")
        for tags in stream:
            cells = np.column_stack([tags.channels, tags.times_ps]).ravel().tolist()
            file.write("%d,%d\n" * len(tags) % tuple(cells))
