"""Names the argument of the wrong kind, where Python would only name a missing attribute."""

import inspect
import numbers
import types
import typing
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from reconstruction.base.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# How to get one, by the name of the kind that is wanted.
_ADVICE = {
    "KnownResponse": "pass setup_response(setup, counts), or a calibrated device's .response()",
    "ClickCounts": "pass count_clicks(tags), ClickCounts.from_histogram(...) or a result's .counts",
    "Tallies": "pass the .tallies of some ClickCounts",
    "TagStream": "pass read_tags(path) or simulate(setup, pulses)",
    "BinLayout": "pass a setup's .layout, or BinLayout.parse([...])",
    "Estimate": "pass a number, or a result's figure with its errors",
    "Reading": "pass Reading(setup=...) or Reading(heralds=...)",
    "Setup": "pass load_setup(...), a preset's name or a path",
    "Source": "pass Source.coherent(1), Source.from_qutip(state) or the like",
}
# What passes for each of these annotations.
_ALSO: dict[type, Any] = {
    int: numbers.Real,  # 1e6 may stand for a whole number
    float: numbers.Real,
    bool: object,
    Sequence: (Sequence, np.ndarray),
}


def _members(annotation: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _kind(annotation: Any) -> type:
    kind = typing.get_origin(annotation) or annotation
    return kind if isinstance(kind, type) and kind not in (Any, inspect.Parameter.empty) else object


def _mismatch(name: str, value: Any, annotation: Any) -> str | None:
    """What is wrong with the value, if it is of none of the annotation's kinds."""
    for member in _members(annotation):
        if isinstance(value, _ALSO.get(kind := _kind(member), kind)):
            items = value if kind is Sequence else ()
            found = (_mismatch(f"each of {name}", item, *typing.get_args(member)) for item in items)
            return next(filter(None, found), None)
    names = [_kind(one).__name__ for one in _members(annotation) if one is not types.NoneType]
    advice = next((f"; {_ADVICE[wanted]}" for wanted in names if wanted in _ADVICE), "")
    return f"{name} must be {' or '.join(names)}, got {type(value).__name__}{advice}"


def explains_arguments(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """If the function fails and an argument is not of its annotated kind, say so in an InputError.

    Nothing is checked beforehand, so whatever happens to work goes on working, at no cost.
    """

    @wraps(function)
    def explained(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **keywords)
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError, LookupError) as error:
            signature = inspect.signature(function)
            try:
                given = signature.bind(*arguments, **keywords).arguments
            except TypeError:  # the call itself is wrong, and Python has said how
                raise error from None
            for name, value in given.items():
                if mismatch := _mismatch(name, value, signature.parameters[name].annotation):
                    raise InputError(f"{function.__name__}: {mismatch}") from error
            raise

    return explained
