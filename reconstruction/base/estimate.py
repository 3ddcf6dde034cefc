"""Values with their uncertainty."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, frozen
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import InputError
from reconstruction.base.layout import Block, Table
from reconstruction.base.wording import number


def with_error(value: float, error: float) -> str:
    """Round a value to the second digit of its error: `0.6051 ± 0.0012`."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{number(value, 6)} ± {error:g}"
    place = math.floor(math.log10(error)) - 1
    if -6 <= place <= 0:
        return f"{value:z.{-place}f} ± {error:.{-place}f}"
    power = math.floor(math.log10(max(abs(value), error)))
    if -3 < power <= 0 and place >= -15:  # such as a g2 very near 1
        return f"{value:z.{-place}f} ± {error:.{-place}f}"
    scale, digits = 10.0**power, min(power - place, 15)
    return f"({value / scale:z.{digits}f} ± {error / scale:.{digits}f})e{power}"


@dataclass(frozen=True, eq=False)
class Estimate(Displayed):
    """A number with its variance, or a vector with its covariance matrix.

    `value` and `error` (1σ) are floats or arrays. An estimate can be scaled and shifted by plain
    numbers, and a single one converts to a float and takes a format.

    >>> efficiency = Estimate(0.605, 0.002**2)
    >>> f"{efficiency:.3f}", f"{efficiency:.1%}", float(efficiency)
    ('0.605 ± 0.002', '60.5% ± 0.2%', 0.605)
    >>> 100 * (1 - efficiency)
    39.50 ± 0.20
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the arithmetic to us

    value: Any
    covariance: Any

    def __post_init__(self) -> None:
        convert = frozen if np.ndim(self.value) else float
        object.__setattr__(self, "value", convert(self.value))
        object.__setattr__(self, "covariance", convert(self.covariance))

    @property
    def error(self) -> Any:
        """The standard deviation of each entry."""
        if np.ndim(self.value):
            return np.sqrt(np.maximum(np.diagonal(self.covariance), 0))
        return math.sqrt(max(self.covariance, 0))

    def mapped_by(self, matrix: Floats) -> "Estimate":
        """The estimate of A·x, whose covariance is A·Σ·Aᵀ."""
        return Estimate(matrix @ self.value, matrix @ self.covariance @ matrix.T)

    def to_dict(self) -> dict[str, Any]:
        return {"value": np.asarray(self.value).tolist(), "error": np.asarray(self.error).tolist()}

    def to_columns(self) -> Columns:
        """One row for each entry, with its value and error, and its interval if it has one."""
        return {name: np.atleast_1d(x).tolist() for name, x in self.to_dict().items()}

    def _blocks(self) -> list[Block]:
        if not np.ndim(self.value):
            return super()._blocks()
        return [Table([("entry", "value"), *enumerate(map(with_error, self.value, self.error))])]

    def _linear(self, factor: Any, offset: Any = 0.0) -> "Estimate":
        """factor·x + offset. Two estimates do not combine, as their covariance is not known."""
        if not isinstance(factor, Real) or not isinstance(offset, Real):
            return NotImplemented
        return Estimate(
            self.value * float(factor) + float(offset), self.covariance * float(factor) ** 2
        )

    def __mul__(self, factor: float) -> "Estimate":
        return self._linear(factor)

    def __truediv__(self, divisor: float) -> "Estimate":
        return self._linear(1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __add__(self, offset: float) -> "Estimate":
        return self._linear(1, offset)

    def __sub__(self, offset: float) -> "Estimate":
        return self._linear(1, -offset) if isinstance(offset, Real) else NotImplemented

    def __rsub__(self, offset: float) -> "Estimate":
        return self._linear(-1, offset)

    def __neg__(self) -> "Estimate":
        return self._linear(-1)

    __rmul__, __radd__ = __mul__, __add__

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError(
                "this estimate is a vector; take one entry, as in estimate[0], or .value"
            )
        return self.value

    def __format__(self, style: str) -> str:
        """A style for numbers applies to the value and the error. Any other pads the usual text."""
        if not re.search(r"[eEfFgG%]$|\.\d", style):
            return format(repr(self), style)
        pairs = zip(np.atleast_1d(self.value), np.atleast_1d(self.error), strict=True)
        text = ", ".join(f"{x:{style}} ± {dx:{style.replace('+', '')}}" for x, dx in pairs)
        return f"[{text}]" if np.ndim(self.value) else text

    def __getitem__(self, index: int) -> "Estimate":
        return Estimate(self.value[index], self.covariance[index, index])

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(map(with_error, self.value, self.error)) + "]"
        return with_error(self.value, self.error)


@dataclass(frozen=True, eq=False)
class BoundedEstimate(Estimate):
    """A number with its 95% interval, which also holds where a count is too small for an error.

    The interval runs from `low` to `high`, and scales with the value.
    """

    low: float
    high: float

    def _linear(self, factor: Any, offset: Any = 0.0) -> Estimate:
        if (plain := super()._linear(factor, offset)) is NotImplemented:
            return plain
        low, high = sorted(float(edge * factor + offset) for edge in (self.low, self.high))
        return BoundedEstimate(plain.value, plain.covariance, low, high)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"low": float(self.low), "high": float(self.high)}

    def __repr__(self) -> str:
        largest = max(abs(self.low), abs(self.high), 1e-300)
        if not math.isfinite(largest):
            return f"{super().__repr__()}  (95%: {number(self.low)} to {number(self.high)})"
        size = math.log10(largest / max(self.high - self.low, 1e-12 * largest))
        digits = math.ceil(size) + 2
        low, high = number(self.low, digits), number(self.high, digits)
        return f"{super().__repr__()}  (95%: {low} to {high})"


@dataclass(frozen=True, eq=False)
class MatrixEstimate(Displayed):
    """A matrix with an error for each entry; their covariance would take N⁴ numbers.

    `value` and `error` (1σ) are arrays of the same shape.
    """

    value: Floats
    error: Floats

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value.tolist(), "error": self.error.tolist()}

    def to_columns(self) -> Columns:
        """One row for each entry, with its row, column, value and error."""
        row, column = np.indices(self.value.shape)
        columns: dict[str, Any] = {
            "row": row,
            "column": column,
            "value": self.value,
            "error": self.error,
        }
        return {name: np.ravel(cells).tolist() for name, cells in columns.items()}

    def _blocks(self) -> list[Block]:
        pairs = enumerate(zip(self.value, self.error, strict=True))
        rows = [(i, *map(with_error, *pair)) for i, pair in pairs]
        return [Table([("", *range(self.value.shape[1])), *rows])]

    def __repr__(self) -> str:
        rows = zip(self.value, self.error, strict=True)
        return "\n".join("  ".join(map(with_error, *row)) for row in rows)


@dataclass(frozen=True)
class Undefined:
    """Stands where the data support no estimate, and says why in `reason`.

    Its `value` and `error` are None. It prints in any format, but converts to no number.
    """

    reason: str
    value = None
    error = None

    def to_dict(self) -> dict[str, Any]:
        return {"value": None, "error": None, "reason": self.reason}

    def __float__(self) -> float:
        raise InputError(f"this figure is undefined: {self.reason}")

    def __format__(self, style: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"undefined: {self.reason}"


NOT_GIVEN = Undefined("it was not given")


def figure_columns(figures: Mapping[str, Estimate | Undefined | float | None]) -> Columns:
    """One row for each single figure: value, error, 95% interval, or the reason why it has none."""
    entries = [
        x.to_dict() if isinstance(x, Estimate | Undefined) else {"value": x}
        for x in figures.values()
    ]
    headings = ("value", "error", "low", "high", "reason")
    return {"figure": list(figures)} | {key: [x.get(key) for x in entries] for key in headings}


def numbered(name: str, vector: Estimate | Undefined) -> dict[str, Estimate]:
    """The entries of a vector as single figures: name_0, name_1 and so on."""
    if isinstance(vector, Undefined):
        return {}
    return {f"{name}_{i}": vector[i] for i in range(len(vector.value))}
