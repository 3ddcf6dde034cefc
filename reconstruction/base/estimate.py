"""Values with their uncertainty."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, frozen


def with_error(value: float, error: float) -> str:
    """Round a value to the second digit of its error: `0.6051 ± 0.0012`."""
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    place = math.floor(math.log10(error)) - 1
    if -6 <= place <= 0:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    power = math.floor(math.log10(max(abs(value), error)))
    scale, digits = 10.0**power, min(power - place, 15)
    return f"({value / scale:.{digits}f} ± {error / scale:.{digits}f})e{power}"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its variance, or a vector with its covariance matrix."""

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

    def __getitem__(self, index: int) -> "Estimate":
        return Estimate(self.value[index], self.covariance[index, index])

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(map(with_error, self.value, self.error)) + "]"
        return with_error(self.value, self.error)


@dataclass(frozen=True, eq=False)
class BoundedEstimate(Estimate):
    """A number with its 95% interval, which also holds where a count is too small for an error."""

    low: float
    high: float

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"low": float(self.low), "high": float(self.high)}

    def __repr__(self) -> str:
        size = math.log10(self.high / max(self.high - self.low, 1e-12 * self.high))
        digits = math.ceil(size) + 2
        return f"{super().__repr__()}  (95%: {self.low:.{digits}g} to {self.high:.{digits}g})"


@dataclass(frozen=True, eq=False)
class MatrixEstimate:
    """A matrix with an error for each entry; their covariance would take N⁴ numbers."""

    value: Floats
    error: Floats

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value.tolist(), "error": self.error.tolist()}

    def __repr__(self) -> str:
        rows = zip(self.value, self.error, strict=True)
        return "\n".join("  ".join(map(with_error, *row)) for row in rows)


@dataclass(frozen=True)
class Undefined:
    """Stands where the data support no estimate, and says why."""

    reason: str
    value = None
    error = None

    def to_dict(self) -> dict[str, Any]:
        return {"value": None, "error": None, "reason": self.reason}

    def __repr__(self) -> str:
        return f"undefined: {self.reason}"
