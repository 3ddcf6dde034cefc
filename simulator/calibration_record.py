"""A twin's record of its calibration: the goodness of fit, and replicas for its errors."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from reconstruction.base.settings import Settings, Whole
from simulator.quantities import Share

_NotNegative = Annotated[float, Field(ge=0)]


class Pedigree(Settings):
    """The `[calibration]` table, which changes no simulation. docs/formats.md describes the keys."""

    section: ClassVar[str] = "calibration"

    bench: str  # the twin's `Setup.bench` as it was written; the rest holds for that one only
    deviance: _NotNegative
    degrees_of_freedom: Annotated[Whole, Field(ge=0)]
    checked: Sequence[tuple[_NotNegative, _NotNegative]]
    bins_in_order: bool = True
    replicas: Annotated[Sequence[Sequence[Share]], Field(max_length=256)] = ()
