"""Splitters, stars, fibres and detectors that are joined by name, and the light's way through them."""

import cmath
import graphlib
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from reconstruction.base.errors import InputError, suggest
from reconstruction.base.settings import Settings
from reconstruction.records.bins import MAX_BINS, to_ps
from simulator.quantities import ROUNDING_SLACK, Decibels, Nanoseconds, Share

MAX_PARTS = 2048
SOURCE = "input"
Pulses = dict[int, complex]  # what one fibre carries: the amplitude at each delay in ps
Port = tuple[str, int]  # a part's name, and one of its outputs
# The keys that only one kind of part has, with their defaults.
_OWN_KEYS: dict[str, dict[str, Any]] = {
    "splitter": {"ratio": 0.5},
    "star": {"ratios": None},
    "fibre": {"delay_ns": 0.0, "phase_rad": 0.0},
    "detector": {},
}


class NetworkPart(Settings):
    """One part of a custom network: a `[[network.parts]]` table. A dictionary does as well.

    Attributes:
        name: Any text without a full stop.
        kind: A "splitter" has one or two inputs and two outputs, a "star" one input and many
            outputs, and a "fibre" one of each. A "detector" has one input.
        inputs: Each is "input" for the source, the name of a part with one output, or "NAME.K" for
            that part's output K, counted from 0. Light at an output that nothing uses is lost.
        loss_db: The loss of all light that passes the part.
        ratio: The share t² of the power that goes from a splitter's input K to its output K. Its
            unitary is [[t, ir], [ir, t]].
        ratios: The share of the power at each of a star's outputs.
        delay_ns: A fibre's delay.
        phase_rad: A fibre's phase, which matters where two paths meet at one picosecond.

    Example:
        >>> NetworkPart(name="first", kind="splitter", inputs=["input"]).ratio
        0.5
    """

    section: ClassVar[str] = "network.parts"

    name: str
    kind: Literal["splitter", "star", "fibre", "detector"]
    inputs: Annotated[Sequence[str], Field(min_length=1)]
    loss_db: Decibels = 0.0
    ratio: Share | None = None
    ratios: Annotated[Sequence[Share], Field(min_length=1, max_length=MAX_BINS)] | None = None
    delay_ns: Nanoseconds | None = None
    phase_rad: float | None = None

    def __init__(self, /, **values: Any) -> None:
        defaults = _OWN_KEYS.get(str(values.get("kind")), {})
        try:
            super().__init__(
                **values | {k: v for k, v in defaults.items() if values.get(k) is None}
            )
        except InputError as error:
            where = f"the part {values['name']!r:.60}" if "name" in values else "a part"
            raise InputError(f"in {where}: {error}") from None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if not self.name or "." in self.name or self.name == SOURCE:
            raise InputError(f'a name must not be empty, hold a full stop, or be "{SOURCE}"')
        for kind, keys in _OWN_KEYS.items():
            for key in keys:
                if kind != self.kind and getattr(self, key) is not None:
                    raise InputError(f"{key} belongs to a {kind}, and this is a {self.kind}")
        if len(self.inputs) > 1 + (self.kind == "splitter"):
            raise InputError(
                f"a {self.kind} cannot have {len(self.inputs)} inputs; only a splitter joins "
                "fibres, and two at most"
            )
        if self.kind == "star" and not self.ratios:
            raise InputError("a star needs ratios, one for each output")
        if (total := sum(self.ratios or ())) > 1 + ROUNDING_SLACK:
            raise InputError(f"its ratios sum to {total:.10g}, and must not exceed 1")
        return self

    @property
    def outputs(self) -> int:
        """How many outputs the part has."""
        return {"splitter": 2, "fibre": 1}.get(self.kind, len(self.ratios or ()))


def _port(text: str, user: str, outputs: dict[str, int]) -> Port:
    name, has_number, number = text.partition(".")
    problem = f"the part {user!r} has the input {text!r}, but"
    if name not in outputs:
        raise InputError(f"{problem} there is no part {name!r}; {suggest(name, outputs)}")
    count = outputs[name]
    if not count:
        raise InputError(f"{problem} a detector has no output")
    if (has_number or count > 1) and number not in map(str, range(count)):
        choice = f"{count} outputs, {name}.0 to {name}.{count - 1}" if count > 1 else "one output"
        raise InputError(f"{problem} {name!r} has {choice}")
    return name, int(number or 0)


def wiring(parts: Sequence[NetworkPart]) -> dict[str, list[Port]]:
    """The ports that feed each part. Each part comes after those that feed it."""
    outputs = {SOURCE: 1}
    for part in parts:
        if part.name in outputs:
            raise InputError(f"two of network.parts have the name {part.name!r}; rename one")
        outputs[part.name] = part.outputs
    feeds = {part.name: [_port(text, part.name, outputs) for text in part.inputs] for part in parts}
    users: dict[Port, str] = {}
    for part in parts:
        for port, text in zip(feeds[part.name], part.inputs, strict=True):
            if port in users:
                raise InputError(
                    f"the output {text!r} is used twice, by {users[port]!r} and {part.name!r}; put "
                    "a splitter or a star there"
                )
            users[port] = part.name
    sorter = graphlib.TopologicalSorter({name: dict(ports) for name, ports in feeds.items()})
    try:
        return {name: feeds[name] for name in sorter.static_order() if name != SOURCE}
    except graphlib.CycleError as cycle:
        raise InputError(
            f"network.parts has a closed loop, {' → '.join(cycle.args[1])}; for a storage loop, "
            'use kind = "loop"'
        ) from None


def _gains(part: NetworkPart) -> list[list[complex]]:
    """[output, input]: the amplitudes, without the loss. A detector's output is what it gets."""
    if part.ratio is not None:
        t, r = math.sqrt(part.ratio), 1j * math.sqrt(1 - part.ratio)
        return [[t, r], [r, t]]
    return [[cmath.rect(math.sqrt(share), part.phase_rad or 0)] for share in part.ratios or [1]]


def propagate(parts: Sequence[NetworkPart]) -> list[Pulses]:
    """What each detector gets of a pulse of amplitude 1. A path that interference darkens stays."""
    named = {part.name: part for part in parts}
    light: dict[Port, Pulses] = {(SOURCE, 0): {0: 1}}
    for name, ports in wiring(parts).items():
        part, arriving = named[name], [light.pop(port) for port in ports]
        kept, later = 10 ** (-part.loss_db / 20), to_ps(part.delay_ns or 0)
        for number, gains in enumerate(_gains(part)):
            leaving = light[name, number] = {}
            for gain, pulses in zip(gains, arriving, strict=False):
                for delay, amplitude in pulses.items():
                    leaving[delay + later] = leaving.get(delay + later, 0) + kept * gain * amplitude
            if len(leaving) > MAX_BINS:
                raise InputError(
                    f"the network has {len(leaving)} or more bins, past the limit of {MAX_BINS}; "
                    "use fewer loops or fibres"
                )
    return [light[part.name, 0] for part in parts if part.kind == "detector"]


def count_paths(parts: Sequence[NetworkPart]) -> int:
    """The ways from the source to a detector. If there are fewer bins, some paths interfere."""
    ways = {SOURCE: 1}
    for name, ports in wiring(parts).items():
        ways[name] = sum(ways[feeder] for feeder, _ in ports)
    return sum(ways[part.name] for part in parts if part.kind == "detector")
