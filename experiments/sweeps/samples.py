"""A sweep's `[sample]`: ranges, and quasi-random points in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction import InputError
from reconstruction.base.arrays import Floats
from reconstruction.base.errors import suggest

_FIELDS = ("low", "high", "log")
_WHOLE = ("pulses", "photons", "pick_every", "fanout", "round_trips", "resolution_ps")
_DIGITS = 3  # that tell the values of a range apart


def is_range(table: Mapping[str, Any]) -> bool:
    return bool(set(table) & set(_FIELDS))


def _ends(key: str, name: str, value: Any) -> Floats:
    numbers = value if isinstance(value, list | tuple | np.ndarray) else [value]
    are_real = all(
        isinstance(x, int | float | np.number) and not isinstance(x, bool) and math.isfinite(x)
        for x in numbers
    )
    if not are_real or not len(numbers):
        raise InputError(f"in [sample], {name} of {key} should be a number, got {value!r:.60}")
    return np.array(numbers, float)


@dataclass(frozen=True, eq=False)
class Range:
    """For a key that takes a list, both ends are lists, and each entry varies by itself."""

    low: Floats
    high: Floats
    is_log: bool
    is_list: bool
    is_whole: bool

    @classmethod
    def of(cls, key: str, table: Any) -> "Range":
        if not isinstance(table, Mapping):
            raise InputError(
                f"in [sample], {key} should be a range such as {{low = 0, high = 1}}, got "
                f"{table!r:.60}; fixed values and lists belong in [grid]"
            )
        for name in set(table) - set(_FIELDS):
            raise InputError(
                f"in [sample], the range of {key} has no {name}; {suggest(name, _FIELDS)}"
            )
        if not {"low", "high"} <= set(table):
            raise InputError(f"in [sample], the range of {key} needs both low and high")
        low, high = (_ends(key, name, table[name]) for name in ("low", "high"))
        is_log, shown = table.get("log", False), f"from {table['low']} to {table['high']}"
        if not isinstance(is_log, bool):
            raise InputError(
                f"in [sample], log of {key} should be true or false, got {is_log!r:.60}"
            )
        if len(low) != len(high):
            raise InputError(f"in [sample], low and high of {key} need equally many entries")
        if np.any(low > high):
            raise InputError(f"in [sample], the range of {key} is reversed, {shown}; swap its ends")
        if np.all(low == high):
            raise InputError(
                f"in [sample], the range of {key} is empty, {shown}; put one value into [grid]"
            )
        if is_log and low.min() <= 0:
            raise InputError(
                f"in [sample], the range of {key} has log = true, so low must be above 0"
            )
        is_whole = key.rpartition(".")[2] in _WHOLE
        if is_whole and len(low) > 1:
            raise InputError(f"in [sample], {key} takes one whole number, so give no lists")
        if is_whole and np.ceil(low) > np.floor(high):
            raise InputError(f"in [sample], the range of {key} holds no whole number, {shown}")
        return cls(low, high, is_log, np.ndim(table["low"]) > 0, is_whole)

    def at(self, shares: Floats) -> Any:
        """The value so far along the range, rounded to as many digits as can matter."""
        low, high = (
            (np.ceil(self.low), np.floor(self.high) + 1) if self.is_whole else (self.low, self.high)
        )
        values = low * (high / low) ** shares if self.is_log else low + (high - low) * shares
        if self.is_whole:
            return int(min(values[0], high[0] - 1))
        scales = np.minimum(high - low, values) if self.is_log else high - low
        digits = _DIGITS - np.floor(np.log10(np.where(scales > 0, scales, 1e-12))).astype(int)
        rounded = np.clip(list(map(round, values.tolist(), digits.tolist())), low, high).tolist()
        return rounded if self.is_list else rounded[0]


def dimensions(ranges: Mapping[str, Range]) -> int:
    return sum(len(one.low) for one in ranges.values())


def values_at(ranges: Mapping[str, Range], shares: Sequence[float] | Floats) -> dict[str, Any]:
    """At a point of the unit cube."""
    stops = np.cumsum([len(one.low) for one in ranges.values()], dtype=int)
    return {
        key: ranges[key].at(own)
        for key, own in zip(ranges, np.split(np.array(shares), stops), strict=False)
    }


def unit_cube(size: int, count: int, seed: int) -> Floats:
    """The first points of one scrambled Sobol' sequence, so that more points keep those before."""
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=seed).random_base2((count - 1).bit_length())[:count]
