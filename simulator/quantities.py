"""The kinds of number in a setup, with their limits."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from reconstruction.base.errors import InputError
from reconstruction.base.settings import EACH, ONE, ONE_OR_EACH

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
GAUSSIAN_REACH = 10  # offsets end at this many σ, which cuts off 1.5e-23
TAIL_REACH = 20  # an exponential wait counts as over after this many means, which leaves 2e-9
FULL_RECOVERY = 40  # time constants, after which less than 1e-17 of a recovery or a sag is left
ROUNDING_SLACK = 1e-9  # by which rounding may lift a sum of shares above 1
MAX_LOSS_DB = 300

Share = Annotated[float, Field(ge=0, le=1)]
Nanoseconds = Annotated[float, Field(ge=0, le=1e8)]
Picoseconds = Annotated[float, Field(ge=0, le=1e8)]
Decibels = Annotated[float, Field(ge=0, le=MAX_LOSS_DB)]
Hertz = Annotated[float, Field(ge=0, le=1e9)]


def _one_or_each(kind: Any) -> Any:
    return Annotated[Annotated[kind, ONE] | Annotated[tuple[kind, ...], EACH], ONE_OR_EACH]


# One value for all loops or detectors, or one for each.
Shares: Any = _one_or_each(Share)
Times: Any = _one_or_each(Nanoseconds)
Widths: Any = _one_or_each(Picoseconds)
Losses: Any = _one_or_each(Decibels)
Rates: Any = _one_or_each(Hertz)
Contrasts: Any = _one_or_each(Annotated[float, Field(ge=-1, le=1)])
Phases: Any = _one_or_each(float)
Switches: Any = _one_or_each(bool)


def each(value: Any, count: int, key: str, things: str) -> NDArray[Any]:
    """One entry for each of `count` things."""
    if isinstance(value, tuple) and len(value) != count:
        raise InputError(
            f"{key} has {len(value)} values for {count} {things}; give one for each, or a single "
            "value without brackets"
        )
    return np.array(value if isinstance(value, tuple) else [value] * count)
