"""The second arm: the detectors that herald a pulse, behind a network of their own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from pydantic import field_validator

from reconstruction.base.errors import InputError
from reconstruction.base.settings import Settings
from simulator.components import Component
from simulator.network import Network
from simulator.readout import Detectors


@contextmanager
def in_herald_arm() -> Iterator[None]:
    """Errors name the herald's keys, and not those of the signal arm."""
    try:
        yield
    except InputError as error:
        raise InputError(with_herald_keys(str(error))) from None


def with_herald_keys(text: str) -> str:
    return re.sub(r"(?<![\w.])(network|detectors)(?=\.[a-z])", r"herald.\1", text)


class Herald(Settings):
    """The second arm of a setup: the `[herald.detectors]` and `[herald.network]` tables.

    Its channels follow those of the signal. With `state = "pairs"` it gets one photon of each pair.
    Coherent and thermal light is split instead, so that each arm gets `mean_photons`.

    Attributes:
        detectors: The arm's `Detectors`, which are ideal by default.
        network: Its `Network`, or components joined by `>>`. Without one, the arm is one detector.
    """

    section: ClassVar[str] = "herald"

    detectors: Detectors = Detectors()
    network: Network | None = None

    def __init__(self, /, **values: Any) -> None:
        with in_herald_arm():
            super().__init__(**values)

    @field_validator("network", mode="before")
    @classmethod
    def _from_components(cls, network: Any) -> Any:
        return Network.of(network) if isinstance(network, Component) else network

    @classmethod
    def keys_known(cls) -> list[str]:
        """The full names of the arm's keys, such as `herald.detectors.efficiency`."""
        return [f"herald.{key}" for table in (Detectors, Network) for key in table.keys_known()]

    @property
    def fibres(self) -> Network:
        """The arm's network, which is an array of one detector if none was given."""
        return self.network or Network(kind="array")
