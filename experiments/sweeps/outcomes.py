"""What a test makes of many experiments, and the sums that a sweep keeps of that."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from reconstruction import ClickCounts, InputError
from reconstruction.base.arrays import Booleans, Floats
from reconstruction.statistics.witnesses import is_below

Witness = Callable[[ClickCounts], Any]  # a user's; `Outcomes.of_witness` says what it may give


@dataclass(frozen=True)
class PValue:
    """What a witness of your own returns if it is a test. It alarms where `p` is at most alpha.

    Attributes:
        p: The chance that classical light gives a result at least as extreme.

    Example:
        >>> PValue(0.02).p
        0.02
    """

    p: float

    def __post_init__(self) -> None:
        if not isinstance(self.p, int | float | np.number) or self.p < 0 or self.p > 1:
            raise InputError(f"a p-value must be a number from 0 to 1, got {self.p!r:.60}")


class Outcomes(NamedTuple):
    """One entry for each repeat. A missing value or error is NaN."""

    is_answered: Booleans
    alarms: Booleans
    values: Floats
    errors: Floats

    @classmethod
    def of_values(cls, values: Floats, errors: Floats, floor: float, alpha: float) -> "Outcomes":
        """A value alarms where it lies more than z errors below the floor."""
        is_answered = np.isfinite(values)
        return cls(
            is_answered,
            is_answered & is_below(values - floor, errors, -ndtri(alpha)),
            values,
            errors,
        )

    @classmethod
    def of_results(cls, results: NDArray[Any]) -> "Outcomes":
        nothing = np.full(len(results), np.nan)
        return cls(results != "cannot tell", results == "nonclassical", nothing, nothing)

    @classmethod
    def of_witness(
        cls, name: str, witness: Witness, repeats: Sequence[ClickCounts], alpha: float
    ) -> "Outcomes":
        """It gives an `Estimate` or (value, error), a `PValue`, a bool, or None."""
        values, errors, p_values = np.transpose([_read(name, witness, one) for one in repeats])
        found = cls.of_values(values, errors, 0, alpha)
        return found._replace(
            is_answered=found.is_answered | (p_values >= 0),
            alarms=found.alarms | (p_values <= alpha),
        )


def _read(name: str, witness: Witness, counts: ClickCounts) -> tuple[float, float, float]:
    """Its value, error and p-value."""
    try:
        result = witness(counts)
    except Exception as error:
        raise InputError(
            f"the witness {name} raised {type(error).__name__}: {error!s:.200}, on {counts!r:.200}; "
            "let it return None where it is undefined"
        ) from error
    if isinstance(result, bool | np.bool_ | PValue):
        return math.nan, math.nan, result.p if isinstance(result, PValue) else 1.0 - result
    try:
        pair = (result.value, result.error) if hasattr(result, "value") else result
        pair = (None, None) if pair is None else pair
        value, spread = (math.nan if number is None else float(number) for number in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"the witness {name} must give an Estimate, (value, error), a bool, a PValue or None, "
            f"got {result!r:.60}"
        ) from None
    return value, spread, math.nan


class Score(NamedTuple):
    """Sums over repeats, for one test. Any repeat that it does not count was declined."""

    answered: int = 0
    alarms: int = 0
    mean: float = 0.0  # of the values
    scatter: float = 0.0  # their summed squares about that mean
    with_error: int = 0  # how many came with an error
    errors: float = 0.0
    covered: int = 0  # how many lay within their error of the true value
    with_value: int = 0

    @classmethod
    def of(cls, found: Outcomes, truth: float = math.nan) -> "Score":
        values, errors = (part[np.isfinite(found.values)] for part in found[2:])
        mean = float(values.mean()) if len(values) else 0.0
        return cls(
            answered=int(found.is_answered.sum()),
            alarms=int(found.alarms.sum()),
            mean=mean,
            scatter=float(np.sum((values - mean) ** 2)),
            with_error=int(np.isfinite(errors).sum()),
            errors=float(errors[np.isfinite(errors)].sum()),
            covered=int(np.sum(np.abs(values - truth) <= errors + 1e-12)),
            with_value=len(values),
        )

    def joined(self, other: "Score") -> "Score":
        sums = Score._make(mine + theirs for mine, theirs in zip(self, other, strict=True))
        share, step = other.with_value / max(sums.with_value, 1), other.mean - self.mean
        scatter = sums.scatter + self.with_value * share * step**2
        return sums._replace(mean=self.mean + share * step, scatter=scatter)
