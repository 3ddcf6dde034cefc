"""Fibre components that act on two ports, and compose with `>>` in the order light meets them."""

import cmath
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.errors import InputError

Field = dict[int, NDArray[np.complex128]]  # delay in ps → the amplitudes in ports 0 and 1


def _amplitude(loss_db: float) -> float:
    return 10 ** (-loss_db / 20)


def _check(name: str, value: float, high: float = math.inf) -> None:
    if not (0 <= value <= high and math.isfinite(value)):
        raise InputError(f"{name} must be finite and lie between 0 and {high:g}, got {value}")


class Component(ABC):
    @abstractmethod
    def apply(self, field: Field) -> Field: ...

    @property
    def parts(self) -> tuple["Component", ...]:
        return (self,)

    def propagate(self) -> Field:
        """What comes out when a pulse of amplitude 1 enters port 0."""
        return dict(sorted(self.apply({0: np.array([1, 0], complex)}).items()))

    def __rshift__(self, other: "Component") -> "Chain":
        return Chain(self.parts + other.parts)


@dataclass(frozen=True)
class BeamSplitter(Component):
    """The unitary [[t, ir], [ir, t]], where `ratio` = t² is the power that stays in its port."""

    ratio: float = 0.5

    def __post_init__(self) -> None:
        _check("a splitter's ratio", self.ratio, 1)

    def apply(self, field: Field) -> Field:
        t, r = math.sqrt(self.ratio), 1j * math.sqrt(1 - self.ratio)
        return {delay: t * ports + r * ports[::-1] for delay, ports in field.items()}


@dataclass(frozen=True)
class DelayLoop(Component):
    """A fibre in port 1. Amplitudes that meet at one picosecond interfere."""

    delay_ns: float
    loss_db: float = 0.0
    phase_rad: float = 0.0

    def __post_init__(self) -> None:
        _check("a loop's delay_ns", self.delay_ns)
        _check("a loop's loss_db", self.loss_db)
        _check("the size of a loop's phase_rad", abs(self.phase_rad))

    def apply(self, field: Field) -> Field:
        gain = cmath.rect(_amplitude(self.loss_db), self.phase_rad)
        out = {delay: np.array([ports[0], 0]) for delay, ports in field.items()}
        for delay, ports in field.items():
            later = delay + round(self.delay_ns * 1000)
            out.setdefault(later, np.zeros(2, complex))[1] = gain * ports[1]
        return out


@dataclass(frozen=True)
class Loss(Component):
    """The same loss in both ports. For a loss in port 1 alone, use a loop of no delay."""

    loss_db: float

    def __post_init__(self) -> None:
        _check("loss_db", self.loss_db)

    def apply(self, field: Field) -> Field:
        return {delay: _amplitude(self.loss_db) * ports for delay, ports in field.items()}


@dataclass(frozen=True)
class Chain(Component):
    components: tuple[Component, ...]

    @property
    def parts(self) -> tuple[Component, ...]:
        return self.components

    def apply(self, field: Field) -> Field:
        for component in self.components:
            field = component.apply(field)
        return field

    def __repr__(self) -> str:
        return " >> ".join(map(repr, self.components))
