"""A closing row of totals is no data, but it shows whether rows were lost."""

import re
from collections.abc import Sequence
from decimal import Decimal

from reconstruction.base.findings import Finding, warning
from reconstruction.files.cells import looks_numeric

LAST_ROW_ONLY = "a total may only close the table; delete it, or give each table its own file"
_LABEL = re.compile(
    r"(?i)(?:grand )?(?:totals?|sum|summe|gesamt|somme|totale|σ|∑)"
    r"(?: (?:counts?|pulses|tags|events|rows))?(?:\s*[:=]\s*|\s+|$)(?P<number>[0-9][0-9.,' ]*)?"
)


def is_total(cells: Sequence[str]) -> bool:
    return any(map(_LABEL.fullmatch, cells))


def _may_mean(cell: str, value: int) -> bool:
    """Whichever the decimal mark is, and to the digits that the cell shows."""
    for mark, separators in ((".", "[,' ]"), (",", "[.' ]")):
        text = re.sub(separators, "", cell).replace(mark, ".")
        if re.fullmatch(r"\d{1,40}\.?\d{0,40}([eE][+-]?\d\d?)?", text):
            stated = Decimal(text)
            if 2 * abs(stated - value) <= Decimal(10) ** int(stated.as_tuple().exponent):
                return True
    return False


def total_warnings(cells: Sequence[str], sums: Sequence[int], rows: int) -> list[Finding]:
    """Check a row of totals against the sums of the columns, given in the same order.

    A lone number may also be the sum of all columns, or the number of rows.
    """
    bare = (label["number"] or "" if (label := _LABEL.fullmatch(c)) else c for c in cells)
    stated = list(filter(looks_numeric, bare))
    if len(stated) == 1:
        is_right = any(_may_mean(stated[0], value) for value in (*sums, sum(sums), rows))
    else:  # the label may have taken a column's place
        left = iter(sums)
        is_right = all(any(_may_mean(cell, value) for value in left) for cell in stated)
    text = (
        f"the closing total states {', '.join(stated):.80}, but the rows above it give "
        f"{', '.join(map(str, sums)):.80}"
    )
    remedy = "the rows were used, so check whether some are missing"
    return [] if is_right else [warning("wrong-total", text, remedy)]
