"""A σ for any key of a setup, in that key's unit. Detectors, loops and splitters vary independently."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from reconstruction import InputError
from reconstruction.base.arrays import Floats
from reconstruction.base.settings import Settings
from simulator import Herald, Network, Setup
from simulator.setups import PART_KEY, assignment, value_of


class Tolerance(NamedTuple):
    key: str
    sigma: float
    nominal: Floats  # one entry for each value that varies independently
    limits: tuple[float, float]
    is_list: bool

    def moved(self, sigmas: Floats) -> dict[str, Any]:
        """The change to the setup, within the key's limits. Shares of one light sum to at most 1."""
        values = np.clip(self.nominal + self.sigma * sigmas, *self.limits)
        if self.key.endswith((".ratios", ".bin_shares")):
            values /= max(values.sum(), 1)
        return {self.key: values.tolist() if self.is_list else float(values[0])}


def _nodes(schema: Any) -> Iterator[dict[str, Any]]:
    if isinstance(schema, dict):
        yield schema
    if isinstance(schema, dict | list):
        for inner in schema.values() if isinstance(schema, dict) else schema:
            yield from _nodes(inner)


@cache
def _limits(table: type[Settings], name: str) -> tuple[float, float] | None:
    """None unless the key takes real numbers."""
    for node in _nodes(table.model_json_schema()["properties"].get(name)):
        if node.get("type") == "number":
            low = node.get("minimum", node.get("exclusiveMinimum", -math.inf))
            return low, node.get("maximum", node.get("exclusiveMaximum", math.inf))
    return None


def _tolerance(setup: Setup, key: str, sigma: Any) -> Tolerance:
    if not (of_part := PART_KEY.fullmatch(key)) and key.lower() not in Setup.keys_known():
        raise InputError(f"in the tolerances: {Setup.unknown(key.lower())}")
    key = f"{of_part[1].lower()}.{of_part[2]}.{of_part[3].lower()}" if of_part else key.lower()
    if isinstance(sigma, bool) or not isinstance(sigma, int | float) or not 0 <= sigma < math.inf:
        raise InputError(f"the tolerance of {key} must be a σ of 0 or more, got {sigma!r:.60}")
    where, _, name = key.rpartition(".")
    table, value = value_of(setup, where), value_of(setup, key)
    if value is None:
        raise InputError(f"{key} has a tolerance, but this setup has no such value")
    if not (limits := _limits(table.__class__, name)):
        raise InputError(f"{key} is no real number, and so takes no tolerance")
    if where.endswith("detectors"):
        network = (setup.herald or Herald()).fibres if where.startswith("herald") else setup.network
        value = np.resize(value, network.detectors)
    elif isinstance(table, Network) and name in ("loop_loss_db", "loop_phases_rad"):
        value = np.resize(value, len(table.loop_delays_ns))
    return Tolerance(key, float(sigma), np.array(value, float, ndmin=1), limits, np.ndim(value) > 0)


def tolerances_of(setup: Setup, sigmas: Mapping[str, Any] | Iterable[str]) -> list[Tolerance]:
    """From a mapping, or from texts such as "detectors.efficiency=0.02"."""
    sigmas = [sigmas] if isinstance(sigmas, str) else sigmas
    pairs = sigmas.items() if isinstance(sigmas, Mapping) else map(assignment, sigmas)
    return [_tolerance(setup, key, sigma) for key, sigma in pairs]


def drawn(setup: Setup, sigmas: Mapping[str, Any], rng: np.random.Generator) -> Setup:
    """One build, with Gaussian errors. Raises `InputError` if that build cannot work."""
    changes: dict[str, Any] = {}
    for tolerance in tolerances_of(setup, sigmas):
        changes |= tolerance.moved(rng.standard_normal(len(tolerance.nominal)))
    return setup.changed(changes) if changes else setup
