"""Numbers as spreadsheets write them, read exactly and never by guessing."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from reconstruction.base.errors import InputError

_PLAIN = re.compile(r"[+-]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][+-]?[0-9]{1,3})?")
_LOOSE = re.compile(r"[+-]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.234 or 1,234
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,][0-9]*)?")
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "−": "-"})


def cleaned(cell: str) -> str:
    """Without spaces, and without the quotes with which a spreadsheet keeps digits as text."""
    return cell.translate(_TYPOGRAPHY).strip().removeprefix("=").strip("\"'").strip()


def looks_numeric(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(cell))


def _mark_shown_by(cell: str) -> str | None:
    if not looks_numeric(cell) or _EITHER_WAY.fullmatch(cell):
        return None
    if grouped := _GROUPED.fullmatch(cell):
        return grouped[3][0] if grouped[3] else {".": ",", ",": "."}.get(grouped[2])
    return next((mark for mark in ",." if mark in cell), None)


@dataclass(frozen=True)
class NumberStyle:
    """A table's decimal mark: the one its cells prove, or else the one its delimiter suggests."""

    mark: str
    is_proven: bool

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str | None) -> "NumberStyle":
        shown = {_mark_shown_by(cell): cell for cell in cells}
        if "." in shown and "," in shown:
            raise InputError(f"{shown['.']} and {shown[',']} use different decimal marks; use one")
        proven = next((mark for mark in ",." if mark in shown), None)
        return cls(proven or ("," if delimiter == ";" else "."), proven is not None)

    def read(self, cell: str, *, whole: bool = False) -> Decimal:
        """The cell's exact value. `whole` says that the column should hold whole numbers."""
        if _EITHER_WAY.fullmatch(cell) and not self.is_proven and (whole or self.mark not in cell):
            raise InputError(
                f"{cell} may be a decimal or hold a thousands separator; save the numbers without "
                "separators, and counts without decimals"
            )
        text = cell
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[2] != self.mark:
            text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        if self.mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise InputError(f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
        return Decimal(text)

    def read_whole(self, cell: str, *, low: int, high: int) -> int:
        number = self.read(cell, whole=True)
        if not low <= number <= high:
            raise InputError(f"{cell[:40]} must lie between {low} and the limit of {high:g}")
        if number != int(number):
            raise InputError(f"{cell[:40]} is not a whole number; give counts, not rates or shares")
        return int(number)
