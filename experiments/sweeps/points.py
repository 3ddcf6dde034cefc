"""One point of a sweep: the true setup, and what the analysis is told about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from experiments.running.store import digest
from reconstruction import InputError
from simulator import Setup


def setup_identity(setup: Setup) -> dict[str, Any]:
    """Only what differs from the defaults, so that a later release's new keys change no seed."""
    return setup.model_dump(mode="json", exclude_defaults=True)


@dataclass(frozen=True)
class Point:
    cells: tuple[Any, ...]  # its values in the sweep's columns
    setup: Setup
    pulses: int
    repeats: int
    is_blind: bool = False
    assumed: Mapping[str, Any] = field(default_factory=dict)  # the keys that the analysis has wrong
    has_control: bool = False  # each repeat comes with a run of laser light

    @cached_property
    def told(self) -> Setup | None:
        """The setup as the analysis knows it; None if it knows nothing."""
        if self.is_blind:
            return None
        try:
            return self.setup.changed(self.assumed) if self.assumed else self.setup
        except InputError as error:
            raise InputError(f"in the assumed setup, {error}") from None

    @property
    def told_efficiency(self) -> float | None:
        """None if the analysis knows none, or is told zero."""
        return (self.told and self.told.efficiency) or None

    @cached_property
    def light_key(self) -> str:
        """Seeds the experiments, so that every kind of analysis meets the same tags."""
        return digest(setup_identity(self.setup), self.pulses)

    @cached_property
    def key(self) -> str:
        key = self.light_key
        if self.told is not self.setup:
            key = digest(key, self.told and setup_identity(self.told))
        return digest(key, "control") if self.has_control else key
