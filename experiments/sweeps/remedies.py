"""The imperfections that a point may have, each with the change that takes it away."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.sweeps.points import Point
from simulator import Detectors, Herald, Setup
from simulator.apparatus import Apparatus

# Each of these is removed by setting one key to zero.
_SWITCHED_OFF = {
    "shared dead time": "tagger.shared_dead_time_ns",
    "tagger dead time": "tagger.dead_time_ns",
    "late cable": "detectors.cable_delay_ns",
    "jitter tail": "detectors.jitter_tail_ps",
    "polarisation noise": "source.polarisation_noise",
    "noise memory": "source.noise_memory_pulses",
    "alternation": "source.alternation",
    "drift": "source.drift",
    "lifetime": "source.lifetime_ps",
    "background": "source.background_hz",
    "picker leakage": "source.pick_leakage",
}


class Remedy(NamedTuple):
    changes: dict[str, Any]  # to the true setup
    told_truly: str | None = None  # an assumed key that the analysis then gets right
    ends_blindness: bool = False


def _value(setup: Setup, key: str) -> Any:
    value: Any = setup
    for name in key.split("."):
        value = getattr(value, name, None)
    return value


def _arms(setup: Setup) -> list[tuple[str, Apparatus, Detectors]]:
    """Each with what its keys begin with."""
    detectors = setup.detectors, (setup.herald or Herald()).detectors
    return list(zip(("", "herald."), setup.apparatus.arms, detectors, strict=False))


def _with_equal_bins(setup: Setup) -> dict[str, Any]:
    """Bins differ through their light, their dark counts, and the tags that jitter loses."""
    changes = {}
    for arm, apparatus, detectors in _arms(setup):
        for key in ("dark_rate_hz", "jitter_ps"):
            if np.ptp(getattr(detectors, key)):
                changes[f"{arm}detectors.{key}"] = np.mean(getattr(detectors, key))
        if np.ptp(weights := apparatus.weights) > 1e-12 * weights.max():
            changes[f"{arm}network.bin_shares"] = np.full(weights.size, 1 / weights.size)
            changes[f"{arm}detectors.efficiency"] = min(weights.sum(), 1)
    return changes


def _changes(setup: Setup) -> dict[str, dict[str, Any]]:
    """By the name of each imperfection, and empty where the setup lacks it."""
    detectors, source = setup.detectors, setup.source

    def where(is_present: Any, changes: dict[str, Any]) -> dict[str, Any]:
        return changes if np.any(is_present) else {}

    return {
        "unequal bins": _with_equal_bins(setup),
        "dead time": {
            f"{arm}detectors.{key}": 0
            for arm, _, own in _arms(setup)
            for key in ("dead_time_ns", "recovery_ns")
            if np.any(getattr(own, key))
        },
        "shared sag": {
            f"{arm}detectors.shared_sag": 0 for arm, own, _ in _arms(setup) if own.bank.sag.any()
        },
        "paralysis": where(detectors.paralyzable, {"detectors.paralyzable": False}),
        "late cross-talk": where(
            0
            if setup.layout.heralds
            else np.multiply(detectors.crosstalk_probability, detectors.crosstalk_delay_ns),
            {"detectors.crosstalk_probability": 0},
        ),
        "cross-talk into the herald": where(
            detectors.crosstalk_probability if setup.layout.heralds else 0,
            {"detectors.crosstalk_probability": 0},
        ),
        "blinking": where(source.on_share < 1, {"source.on_share": 1}),
        **{name: where(_value(setup, key), {key: 0}) for name, key in _SWITCHED_OFF.items()},
    }


def remedies_of(point: Point) -> dict[str, Remedy]:
    """By the name of the cause that each removes."""
    found = {name: Remedy(changes) for name, changes in _changes(point.setup).items() if changes}
    if point.told is None:
        return found | {"blind analysis": Remedy({}, ends_blindness=True)}
    wrong = [key for key in point.assumed if _value(point.told, key) != _value(point.setup, key)]
    return found | {f"wrong assumption ({key})": Remedy({}, told_truly=key) for key in wrong}


def remedied(point: Point, remedies: Iterable[Remedy]) -> Point:
    """Raises `InputError` where the bench cannot work without these imperfections."""
    changes: dict[str, Any] = {}
    assumed, is_blind = {} if point.is_blind else dict(point.assumed), point.is_blind
    for remedy in remedies:
        changes |= remedy.changes
        assumed.pop(remedy.told_truly or "", None)
        is_blind &= not remedy.ends_blindness
    point = replace(point, setup=point.setup.changed(changes), assumed=assumed, is_blind=is_blind)
    _ = point.told
    return point
