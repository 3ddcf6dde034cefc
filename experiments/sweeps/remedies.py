"""The imperfections that a point may have, each with the change that takes it away."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.sweeps.points import Point
from simulator import Detectors, Herald, Setup
from simulator.apparatus import Apparatus
from simulator.effects import EFFECTS, has_unequal_weights
from simulator.setups import value_of


class Remedy(NamedTuple):
    changes: dict[str, Any]  # to the true setup
    told_truly: str | None = None  # an assumed key that the analysis then gets right
    ends_blindness: bool = False


def _arms(setup: Setup) -> list[tuple[str, Apparatus, Detectors]]:
    """Each arm, with the prefix of its keys."""
    detectors = setup.detectors, (setup.herald or Herald()).detectors
    return list(zip(("", "herald."), setup.apparatus.arms, detectors, strict=False))


def _with_equal_bins(setup: Setup) -> dict[str, Any]:
    """Bins differ through their light, their dark counts, and the tags that jitter loses."""
    changes = {}
    for arm, apparatus, detectors in _arms(setup):
        for key in ("dark_rate_hz", "jitter_ps"):
            if np.ptp(getattr(detectors, key)):
                changes[f"{arm}detectors.{key}"] = np.mean(getattr(detectors, key))
        if has_unequal_weights(apparatus):
            weights = apparatus.bin_weights
            changes[f"{arm}network.bin_shares"] = np.full(weights.size, 1 / weights.size)
            changes[f"{arm}detectors.efficiency"] = min(weights.sum(), 1)
    return changes


def removals(setup: Setup) -> dict[str, dict[str, Any]]:
    """For each effect that the setup has, the changes to both arms that take it away."""
    found = {}
    for name, effect in EFFECTS.items():
        if effect.is_in(setup.apparatus):
            keys = {
                arm + key: value for key, value in effect.removal.items() for arm in ("", "herald.")
            }
            own = {key: value for key, value in keys.items() if np.any(value_of(setup, key))}
            found[name] = own if effect.removal else _with_equal_bins(setup)
    return found


def remedies_of(point: Point) -> dict[str, Remedy]:
    """By the name of the cause that each removes."""
    found = {
        name: Remedy(changes)
        for name, changes in removals(point.setup).items()
        if changes and EFFECTS[name].can_fake
    }
    if point.told is None:
        return found | {"blind analysis": Remedy({}, ends_blindness=True)}
    wrong = [
        key for key in point.assumed if value_of(point.told, key) != value_of(point.setup, key)
    ]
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
