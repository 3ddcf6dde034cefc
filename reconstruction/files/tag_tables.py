"""Time tags as text: `channel,time_ps` in any order and unit, and the quTAG's `time,channel`."""

import io
import math
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from pathlib import Path

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.findings import note, warning
from reconstruction.files.atomic import PathLike
from reconstruction.files.delimited import Table, at_line, sniff_table
from reconstruction.files.qutag import refuse_start_mode, without_markers
from reconstruction.files.text import cut_off
from reconstruction.files.totals import LAST_ROW_ONLY, total_warnings
from reconstruction.files.units import TIME_POWERS, stated_tick_ps
from reconstruction.records.tags import MAX_CHANNEL, MAX_TIME_PS, TagStream, TimeTags, are_allowed

_POWERS = {f"time_{unit}": power for unit, power in TIME_POWERS.items()}
_QUTAU = "a quTAU's ticks are 80.955 ps, so give --tick-ps 80.955 for one"
_EXACT = Context(prec=100)
_NOT_PLAIN = re.compile(r"[^-0-9 \t,;|\n]")


def is_qutag_text(table: Table) -> bool:
    """Two integer columns without a header: large times, and then small channels."""
    if table.names is not None:
        return table.names in (["time", "channel"], ["ticks", "channel"])
    rows = table.sample[:-1] or table.sample  # the last line may be cut off
    return all(
        len(row) == 2 and re.fullmatch(r"-?\d+ \d{1,3}", " ".join(row)) for row in rows
    ) and (
        any(len(time) > 4 and time.strip("01") for time, _ in rows)
        or stated_tick_ps(table.preamble) is not None
    )


def holds_tags(table: Table) -> bool:
    return table.column("channel") is not None or is_qutag_text(table)


def _time_column(
    table: Table, is_qutag: bool, tick_ps: float | None, commented: Decimal | None
) -> tuple[int, Decimal]:
    """Where the times stand, and their unit in picoseconds. A comment counts if nothing else does."""
    stated = {
        i: Decimal(10**power)
        for name, power in _POWERS.items()
        if (i := table.column(name)) is not None
    }
    bare = [i for name in ("time", "ticks") if (i := table.column(name)) is not None]
    if is_qutag and not stated:
        bare = [0]
    if tick_ps is not None:
        if isinstance(tick_ps, bool) or not (math.isfinite(tick_ps) and 1e-6 <= tick_ps <= 1e12):
            raise InputError(f"--tick-ps must lie between 1e-6 and 1e12, got {tick_ps}")
        if stated:
            raise InputError("the table states its own unit of time; leave out --tick-ps")
        stated = dict.fromkeys(bare, Decimal(str(tick_ps)))
    elif commented is not None and not stated:
        if not 1e-6 <= commented <= 1e12:
            raise InputError(f"a comment states a tick of {commented} ps; correct or delete it")
        stated = dict.fromkeys(bare, commented)
    elif is_qutag and not stated and table.column("ticks") is None:
        stated = {0: Decimal(1)}
    if len(stated) != 1 or not (is_qutag or table.column("channel") is not None):
        raise InputError(
            "time tags need a header with the column channel and one time column that names "
            f"its unit: {', '.join(_POWERS)}. A column time or ticks needs --tick-ps; {_QUTAU}"
        )
    return stated.popitem()


def _scaled(ticks: Integers, unit_ps: Decimal) -> Integers | None:
    """round(ticks · unit) without a float; None if 64 bits do not suffice."""
    top, bottom = unit_ps.as_integer_ratio()
    if top == bottom:
        return ticks
    if top * bottom >= 2**62 or max(int(ticks.max()), -int(ticks.min())) * unit_ps > MAX_TIME_PS:
        return None
    wholes, rest = np.divmod(ticks, bottom)
    more, rest = np.divmod(rest * top, bottom)
    times: Integers = wholes * top + more
    return times + (2 * rest + (times & 1) > bottom)  # a half goes to the even neighbour


class _TagReader:
    def __init__(self, table: Table, is_qutag: bool, tick_ps: float | None) -> None:
        if is_qutag and table.width != 2:
            raise InputError(f"quTAG text has the 2 columns time,channel, not {table.width}")
        self.table = table
        commented = stated_tick_ps(table.preamble)
        self.time, self.unit_ps = _time_column(table, is_qutag, tick_ps, commented)
        self.channel = 1 if (channel := table.column("channel")) is None else channel
        self.are_whole = self.unit_ps == 1 or tick_ps is not None or self.unit_ps.log10() % 3 != 0
        self.notes, self._lasting = list[str](), list(table.warnings)
        if commented not in (None, self.unit_ps):
            self._lasting.append(
                warning(
                    "tick-conflict",
                    f"a comment states a tick of {commented} ps, but the times were read in units "
                    f"of {self.unit_ps} ps, as {'--tick-ps' if tick_ps else 'their column'} says",
                    "check which is right",
                )
            )
        if tick_ps is not None or commented == self.unit_ps:
            self.notes.append(note("tick", f"Times are in ticks of {self.unit_ps} ps"))
        elif is_qutag and table.delimiter == ";":
            self._lasting.append(
                warning(
                    "tick-assumed",
                    "the times were taken as picoseconds, but ticks ; channel is how a quTAU "
                    "writes, and its times would be 81 times too short",
                    f"{_QUTAU}, or else --tick-ps 1",
                )
            )
        elif is_qutag:
            self.notes.append(
                note(
                    "tick-assumed",
                    "The file states no unit, so its times were taken as ps",
                    "see --tick-ps",
                )
            )
        self.warnings = list[str](self._lasting)
        self._total: list[str] | None = None

    def _picoseconds(self, cell: str) -> Decimal:
        return _EXACT.multiply(self.table.style.read(cell, whole=self.are_whole), self.unit_ps)

    def _check_digits(self, cells: list[str]) -> None:
        """Times with an exponent, or in large units, may have passed through a float."""
        style = self.table.style
        times = [style.read(c, whole=self.are_whole) for c in cells if not c.lstrip("-").isdigit()]
        if times and self.warnings == self._lasting:
            digits = max(len(time.normalize(_EXACT).as_tuple().digits) for time in times)
            largest = max(times, key=abs)
            step_ps = int(self.unit_ps.scaleb(largest.adjusted() + 1 - digits))
            has_exponent = any("e" in cell.lower() for cell in cells)
            if has_exponent and digits == 6 and step_ps >= 1000:
                raise InputError(
                    f"the times keep only 6 digits, so they are rounded to {step_ps:,} ps, as a "
                    "spreadsheet does; export them with all digits"
                )
            if step_ps > 1 and (has_exponent or abs(largest) * self.unit_ps > 2**53):
                self.warnings.append(
                    warning(
                        "rounded-times",
                        f"the times keep only {digits} digits, and may be rounded to {step_ps:,} "
                        "ps or more",
                        "export them as whole picoseconds",
                    )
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
                if self._total and self.table.cells(line):
                    raise InputError(LAST_ROW_ONLY)
                try:
                    tags.append(self._tag(line))
                except InputError:
                    self._total = self.table.total(line)
                    if not self._total:
                        raise
        rows = [tag for tag in tags if tag]
        self._check_digits([cell for _, _, cell in rows[-1000:]])
        return TimeTags(*np.array([row[:2] for row in rows], np.int64).reshape(-1, 2).T)

    def _parse_plain(self, block: str) -> TimeTags | None:
        """The quick way, for nothing but integers."""
        if self._total or _NOT_PLAIN.search(block) or not block.strip():
            return None
        try:
            rows = np.loadtxt(io.StringIO(block), np.int64, delimiter=self.table.delimiter, ndmin=2)
        except (ValueError, OverflowError):
            return None
        if rows.shape[1] != self.table.width or not are_allowed(rows[:, self.channel]):
            return None
        times = _scaled(rows[:, self.time], self.unit_ps)
        return None if times is None else TimeTags(rows[:, self.channel].astype(np.int32), times)

    def _is_cut_off(self, line: str, before: TimeTags | None) -> bool:
        """A last line without an end is whole if it parses and has not lost a digit of its time."""
        try:
            tag = self._tag(line)
        except InputError:
            return not self.table.total(line)
        return bool(tag and before and 0 <= tag[1] <= before.times_ps[-1] // 2)

    def chunks(self) -> Iterator[TimeTags]:
        self.warnings[:], self._total = self._lasting, None
        tags, count = None, 0
        for first, block in self.table.blocks():
            whole, end, last = block.rpartition("\n")
            for number, text in ((first, whole + end), (first + block.count("\n"), last)):
                if text is last and self._is_cut_off(last, tags):
                    self.warnings.append(cut_off(f" in line {number}, which was left out"))
                elif text:
                    tags = self._parse_plain(text) or self._parse_any(number, text)
                    count += len(tags)
                    yield tags
        if self._total:
            self.warnings += total_warnings(self._total, [count], count)


def read_tag_table(path: PathLike, tick_ps: float | None = None) -> TagStream:
    reader = _TagReader(sniff_table(path), False, tick_ps)
    return TagStream(reader.chunks, format="csv", warnings=reader.warnings, notes=reader.notes)


def read_qutag_text(path: PathLike, tick_ps: float | None = None) -> TagStream:
    reader = _TagReader(sniff_table(path), True, tick_ps)

    def chunks() -> Iterator[TimeTags]:
        for i, tags in enumerate(map(without_markers, reader.chunks())):
            if i == 0:
                refuse_start_mode(tags)
            yield tags

    return TagStream(chunks, format="qutag-text", warnings=reader.warnings, notes=reader.notes)


def write_tag_table(path: Path, stream: TagStream) -> None:
    with path.open("w", encoding="ascii", newline="") as file:
        file.write("channel,time_ps\n")
        for tags in stream:
            cells = np.column_stack([tags.channels, tags.times_ps]).ravel().tolist()
            file.write("%d,%d\n" * len(tags) % tuple(cells))
