"""What all results share: they print, show in a notebook, and become a data frame."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from reconstruction.base.layout import Block, as_html, as_text
from reconstruction.base.wording import WIDTH

if TYPE_CHECKING:
    import pandas

Columns = dict[str, list[Any]]  # plain values under their headings; None where there is none


def columns_of(rows: Iterable[Mapping[str, Any]]) -> Columns:
    """Rows as columns. A row need not have every heading."""
    rows = list(rows)
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return {heading: [row.get(heading) for row in rows] for heading in headings}


def padded(columns: Columns) -> Columns:
    """The shorter columns continue with None."""
    length = max(map(len, columns.values()))
    return {name: cells + [None] * (length - len(cells)) for name, cells in columns.items()}


def frame_of(columns: Columns, index: str | None = None) -> "pandas.DataFrame":
    import pandas  # slow to load, and most runs never need it

    frame = pandas.DataFrame(
        {name: [math.nan if x is None else x for x in cells] for name, cells in columns.items()}
    )
    return frame.set_index(index) if index else frame


class Displayed:
    """A result gives its table in `to_columns`, and what a reader should see in `_blocks`.

    A dataclass needs `repr=False` to print in this way.
    """

    _index: ClassVar[str | None] = None  # the column that names the rows of the data frame

    def to_columns(self) -> Columns:
        """The table of `to_frame` as plain lists, by their headings."""
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        return [[repr(self)]]

    def _details(self) -> list[Block]:
        return []

    def to_frame(self) -> "pandas.DataFrame":
        """This result as a pandas table, whose rows `to_columns` describes.

        Errors are 1σ. What is undefined is NaN.
        """
        return frame_of(self.to_columns(), self._index)

    def describe(
        self, *, details: bool = False, spelled: Callable[[str], str] = str, width: int = WIDTH
    ) -> str:
        """This result as text of so many columns, with all its `details` if you ask for them.

        `spelled` can replace the characters that a console lacks.
        """
        return as_text(self._blocks() + (self._details() if details else []), spelled, width)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        return as_html(self._blocks(), self._details())
