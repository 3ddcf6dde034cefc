"""Compare and add the fields of records, arrays and inner records included."""

from dataclasses import fields
from typing import Any

import numpy as np

_ROUNDING = 1e-13  # relative; sums of floats depend on their order by less than this


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray | float) and isinstance(second, np.ndarray | float):
        if np.shape(first) != np.shape(second):
            return False
        if np.result_type(first, second).kind == "f":
            return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0))
        return np.array_equal(first, second)
    if type(first) is tuple and type(second) is tuple and first != second:
        return len(first) == len(second) and all(map(_are_equal, first, second))
    if first is None or second is None:
        return first is second
    return bool(first == second)


def sum_if_known(first: Any, second: Any) -> Any:
    """A field of the sum of two records, which is None if either lacks it."""
    return None if first is None or second is None else first + second


class Record:
    """The base of a dataclass with `eq=False`. A field opts out with `field(compare=False)`."""

    def differences(self, other: "Record") -> list[str]:
        """The names of the fields in which two records of one kind differ."""
        names = (item.name for item in fields(self) if item.compare)  # type: ignore[arg-type]
        return [name for name in names if not _are_equal(getattr(self, name), getattr(other, name))]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Record) and type(other) is type(self) and not self.differences(other)
        )
