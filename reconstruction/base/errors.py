"""The exception for bad input, and the checks that many callers share."""

import difflib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class SteadyLight(InputError):
    """There are no pulses to count, but the coincidences of these `channels` can still be shown."""

    def __init__(self, message: str, channels: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.channels = channels


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the choice nearest to a misspelt word, or else all choices."""
    known = list(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(known)}"


def whole_number(value: Any, name: str, *, low: int = 0, high: float = math.inf) -> int:
    """Accept 1e7 as well as 10_000_000, but no fraction and nothing outside [low, high]."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or (isinstance(value, float | np.floating) and not value.is_integer())
    ):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < low:
        raise InputError(f"{name} must be at least {low}, got {value}")
    if number > high:
        raise InputError(f"{name} is {value}, past the limit of {high:g}")
    return number


def check_efficiency(efficiency: float) -> None:
    if not 0 < efficiency <= 1:
        raise InputError(f"efficiency must lie in (0, 1], got {efficiency:g}; write 60% as 0.6")


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha must lie between 0 and 0.5, got {alpha:g}; 3σ is 0.00135")


def check_kind(value: object, kind: Any, advice: str) -> None:
    """For arguments that are easily mixed up in a notebook."""
    if not isinstance(value, kind):
        raise InputError(f"cannot use a {type(value).__name__} here; {advice}")
