"""The sweep file, and the points of its grid."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from experiments.reports.tables import shown
from experiments.running.store import digest
from reconstruction import DEFAULT_ALPHA, WITNESSES, InputError
from reconstruction.base.errors import suggest, whole_number
from reconstruction.base.settings import Versioned, Whole
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming, read_toml
from reconstruction.records.click_counts import MAX_PULSES
from simulator import Setup
from simulator.seeds import MAX_SEED
from simulator.setups import setup_tables, with_changes

MAX_POINTS = 100_000
MAX_REPEATS = 10**7
TESTS = (*WITNESSES, "verdict", "device_verdict")
DEFAULT_TESTS = tuple(test for test in TESTS if test not in ("photon_binomial_q", "device_verdict"))
_RUN_KEYS = ("setup", "pulses", "repeats")


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted source.drift as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        entries = (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
        if twice := set(entries) & set(flat):
            raise InputError(f"the key {twice.pop()} is given twice; keep one")
        flat |= entries
    return flat


def setup_identity(setup: Setup) -> dict[str, Any]:
    """Only what differs from the defaults, so that a later release's new keys change no seed."""
    return setup.model_dump(mode="json", exclude_defaults=True)


@dataclass(frozen=True)
class Point:
    cells: tuple[Any, ...]  # its values in the sweep's columns
    setup: Setup
    pulses: int
    repeats: int

    @cached_property
    def key(self) -> str:
        return digest(setup_identity(self.setup), self.pulses)


class Sweep(Versioned):
    """Every combination of the grid's values is a point, once for each of the cases, if any."""

    setup: Any = None  # a preset, a path or a Setup; None is an ideal device
    seed: Annotated[Whole, Field(ge=0, le=MAX_SEED)] = 1
    repeats: Annotated[Whole, Field(ge=1, le=MAX_REPEATS)] = 1000
    engine: Literal["auto", "tags", "exact"] = "auto"
    alpha: Annotated[float, Field(gt=0, lt=0.5)] = DEFAULT_ALPHA
    tests: Sequence[str] = DEFAULT_TESTS
    grid: dict[str, Any] = Field(default_factory=dict)
    cases: Sequence[dict[str, Any]] = ()

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for test in self.tests:
            if test not in TESTS:
                raise InputError(f"tests: there is no test {test!r}; {suggest(test, TESTS)}")
        known = [*_RUN_KEYS, *(key for key in Setup.keys_known() if "." in key)]
        for key in [*self.axes, *(key for case in self._cases for key in case if key != "name")]:
            if key not in known:
                hint = (
                    Setup.unknown(key)
                    if "." in key or any(k.endswith(f".{key}") for k in known)
                    else f"unknown key {key}; {suggest(key, known)}"
                )
                raise InputError(f"in the grid or a case: {hint}")
        for case in self._cases:
            if twice := set(case) & set(self.axes):
                raise InputError(f"{twice.pop()} is both in the grid and in a case; keep one")
            if "pulses" not in case | self.axes:
                raise InputError("the grid needs pulses, such as pulses = [1e4, 1e6]")
        for key, values in self.axes.items():
            if not values:
                raise InputError(f"the grid's list for {key} is empty")
        if self.size > MAX_POINTS:
            raise InputError(f"the grid has {self.size:,} points, past the limit of {MAX_POINTS:,}")
        return self

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The grid's values for each key. A single value stands for a list of one."""
        plain = {
            key: v.tolist() if hasattr(v, "tolist") else v for key, v in _flat(self.grid).items()
        }
        return {
            key: list(v) if isinstance(v, list | tuple | range) else [v] for key, v in plain.items()
        }

    @property
    def _cases(self) -> list[dict[str, Any]]:
        return [_flat(case) for case in self.cases] or [{}]

    @property
    def size(self) -> int:
        return len(self._cases) * math.prod(map(len, self.axes.values()))

    @property
    def columns(self) -> list[str]:
        keys = [key for key in self.axes if key != "repeats"]
        return ["case"] * bool(self.cases) + keys + ["pulses"] * ("pulses" not in keys)

    def _combinations(self) -> Iterator[dict[str, Any]]:
        axes = self.axes
        for number, case in enumerate(self._cases, 1):
            fixed = {"setup": self.setup, "repeats": self.repeats, **case}
            fixed["case"] = str(case.get("name", number))
            for combination in itertools.product(*axes.values()):
                yield fixed | dict(zip(axes, combination, strict=True))

    def points(self, folder: PathLike = "") -> Iterator[Point]:
        """In a fixed order, the last key changing fastest. Paths are relative to `folder`."""
        columns, setups = self.columns, _Setups(folder)
        for values in self._combinations():
            try:
                setup = setups.of(values["setup"], {k: v for k, v in values.items() if "." in k})
                values["pulses"] = whole_number(values["pulses"], "pulses", low=1, high=MAX_PULSES)
                repeats = whole_number(values["repeats"], "repeats", low=1, high=MAX_REPEATS)
            except InputError as error:
                place = ", ".join(f"{key} = {values[key]!s:.60}" for key in columns)
                raise InputError(f"at the point {place}: {error}") from None
            yield Point(
                tuple(_cell(values[key]) for key in columns), setup, values["pulses"], repeats
            )


class _Setups:
    """Reads each file once, and reuses the last setup while only the pulses change."""

    def __init__(self, folder: PathLike) -> None:
        self._folder, self._tables = folder, dict[str, dict[str, Any]]()
        self._last: tuple[Any, Setup] | None = None

    def of(self, base: Any, changes: dict[str, Any]) -> Setup:
        if repr(base) not in self._tables:
            self._tables[repr(base)] = setup_tables(base, self._folder)
        if not self._last or self._last[0] != (base, repr(changes)):
            self._last = (
                (base, repr(changes)),
                Setup(**with_changes(self._tables[repr(base)], changes)),
            )
        return self._last[1]


def _cell(value: Any) -> Any:
    if isinstance(value, Setup):
        return f"setup {digest(setup_identity(value))[:8]}"
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def describe(columns: list[str], cells: tuple[Any, ...]) -> str:
    return ", ".join(f"{key} = {shown(cell)}" for key, cell in zip(columns, cells, strict=True))


def load_sweep(path: PathLike) -> Sweep:
    with naming(path):
        return Sweep(**read_toml(path))
