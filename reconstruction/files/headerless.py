"""Tables without a header that must not be taken for one histogram in each row."""

import itertools
import re
from collections.abc import Sequence

from reconstruction.base.errors import InputError
from reconstruction.files.delimited import Table

_TIME = re.compile(r"-?\d{1,30}(\.\d*)?([eE][+-]?\d\d?)?")
_LEAST_WIDE_ROWS = 8  # with more than two columns, fewer rows tell nothing


def _rises(column: Sequence[str]) -> bool:
    """As the times of tags do, of which a few may be out of order."""
    values = list(map(float, column))
    rises = sum(later >= earlier for earlier, later in itertools.pairwise(values))
    return rises >= 0.9 * (len(values) - 1) and values[-1] > values[0]


def _are_channels(column: Sequence[str]) -> bool:
    is_small = all(re.fullmatch(r"-?\d{1,2}|10\d\d?", cell) for cell in set(column))
    return is_small and len(set(column)) <= max(len(column) / 2, 4)


def _looks_like_tags(columns: list[tuple[str, ...]]) -> bool:
    if len(columns) > 4 or (len(columns) > 2 and len(columns[0]) < _LEAST_WIDE_ROWS):
        return False
    for channels, times in itertools.permutations(columns, 2):
        if _are_channels(channels) and all(map(_TIME.fullmatch, times)) and _rises(times):
            return len(columns) == 2 or len(times[-1]) > 4
    return False


def _are_numbered_patterns(columns: list[tuple[str, ...]]) -> bool:
    others = sum(not set(column) <= {"0", "1"} for column in columns)
    return others <= 1 and len(columns) > 3 and len(columns[0]) >= _LEAST_WIDE_ROWS


def refuse_other_kinds(table: Table) -> None:
    """`--bins` would turn each row of these into a measurement of its own."""
    columns = list(zip(*(row for row in table.sample if len(row) == table.width), strict=True))
    if not columns or len(first := columns[0]) < 2:
        return
    if table.width == 2 and len(first) > 2 and first == tuple(map(str, range(len(first)))):
        kind, header = "one histogram", "clicks,count"
    elif table.width == 2 and all(re.fullmatch("[01]{2,}", cell) for cell in first):
        kind, header = "counts of patterns", "pattern,count"
    elif _are_numbered_patterns(columns):
        kind = "patterns beside a column that is no bin"
        header = "bin0,bin1,... and delete that column"
    elif _looks_like_tags(columns):
        kind, header = "a list of time tags", "channel,time_ps, in the columns' order and unit"
    else:
        return
    raise InputError(
        f"the table has no header, and looks like {kind}; add the header {header} (or "
        "c0,...,cN if each row is a histogram after all)"
    )
