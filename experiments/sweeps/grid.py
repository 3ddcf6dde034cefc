"""The sweep file, and the points of its grid."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from experiments.reports.tables import shown
from experiments.running.store import digest
from experiments.sweeps.catalogue import CONTROLLED, DEFAULT_TESTS, TESTS
from experiments.sweeps.named_sources import NamedSource, holds_sources, named_sources
from experiments.sweeps.points import Point, setup_identity
from experiments.sweeps.samples import Range, dimensions, is_range, unit_cube, values_at
from reconstruction import DEFAULT_ALPHA, InputError
from reconstruction.base.errors import suggest, whole_number
from reconstruction.base.settings import Versioned, Whole
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming, read_toml
from reconstruction.records.click_counts import MAX_PULSES
from simulator import Setup
from simulator.seeds import MAX_SEED
from simulator.setups import PART_KEY, setup_tables, with_changes

MAX_POINTS = 100_000
MAX_REPEATS = 10**7
ANALYSES = ("known", "blind")
_RUN_KEYS = ("setup", "source", "pulses", "repeats", "analysis", "control")
_ASSUMED = "assumed."
_SAMPLED_POINTS = 64
UNSTATED_PULSES = 10**4  # until a search has found better ones
NO_PULSES = "the grid needs pulses, such as pulses = [1e4, 1e6]"


def flat_keys(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted source.drift as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict) and not holds_sources(value) and not is_range(value)
        entries = flat_keys(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
        if twice := set(entries) & set(flat):
            raise InputError(f"the key {twice.pop()} is given twice; keep one")
        flat |= entries
    return flat


def _without_arrays(table: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays become lists. Pulses in an array are rounded, as `np.logspace` gives fractions."""
    if isinstance(pulses := table.get("pulses"), np.ndarray) and pulses.dtype.kind == "f":
        table = {**table, "pulses": pulses.round()}
    return {key: v.tolist() if hasattr(v, "tolist") else v for key, v in table.items()}


def _one_for_each_length(case: dict[str, Any]) -> list[dict[str, Any]]:
    """A case may list several numbers of pulses, and the repeats for each."""
    if not isinstance(lengths := case.get("pulses"), list | tuple):
        return [case]
    repeats = case.get("repeats")
    is_listed = isinstance(repeats, list | tuple)
    if not lengths or (isinstance(repeats, list | tuple) and len(repeats) != len(lengths)):
        raise InputError(
            f"the case {case['name']} needs one or more pulses, and one number of repeats or one "
            "for each"
        )
    keys = ("pulses", "repeats") if is_listed else ("pulses",)
    return [case | {key: case[key][i] for key in keys} for i in range(len(lengths))]


def _check_key(key: str, place: str) -> None:
    setup_keys = [name for name in Setup.keys_known() if "." in name]
    bare, known = key.removeprefix(_ASSUMED), [*_RUN_KEYS, *setup_keys]
    if bare in setup_keys or key in _RUN_KEYS or PART_KEY.fullmatch(bare):
        return
    if "." in key or any(name.endswith(f".{key}") for name in known):
        raise InputError(f"in {place}: {Setup.unknown(bare)}")
    raise InputError(f"in {place}: unknown key {key}; {suggest(key, known)}")


class Sweep(Versioned):
    """Every combination of the grid's values is a point, once for each of the cases, if any.

    Attributes:
        setup: A preset, a path or a `Setup`. None is an ideal device.
        grid: Lists or arrays of values by key, such as "source.mean_photons". It needs "pulses",
            which are rounded if they come in an array such as `np.logspace` gives.
        cases: Named sets of keys that belong together.
        repeats: How many experiments are simulated at each point.
        tests: The verdicts and witnesses to run on each.
        alpha: The rate of false alarms that a test is allowed.
        engine: "auto" takes the exact engine wherever it is accurate enough.
        analysis: "known" tells the analysis the setup, and "blind" gives it the tags alone.
        assumed: Setup keys that the analysis is told wrongly.
        control: Whether each repeat gets a simulated control run of laser light, for the verdict.
        power: If given, the pulses that each test needs for this power are searched for. The grid
            then needs no "pulses".
        sample: Ranges by key, such as `{"low": 0, "high": 200}` or with `"log": True`, and the
            number of quasi-random `"points"` in them. Each is combined with the grid and the cases.
    """

    newest_version: ClassVar[int] = 4
    format_version: Whole = 4
    setup: Any = None
    seed: Annotated[Whole, Field(ge=0, le=MAX_SEED)] = 1
    repeats: Annotated[Whole, Field(ge=1, le=MAX_REPEATS)] = 1000
    engine: Literal["auto", "tags", "exact"] = "auto"
    alpha: Annotated[float, Field(gt=0, lt=0.5)] = DEFAULT_ALPHA
    tests: Sequence[str] = DEFAULT_TESTS
    grid: dict[str, Any] = Field(default_factory=dict)
    cases: Sequence[dict[str, Any]] = ()
    analysis: Literal["known", "blind"] = "known"
    assumed: dict[str, Any] = Field(default_factory=dict)
    control: bool = False
    power: Annotated[float, Field(gt=0, lt=1)] | None = None
    sample: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for test in self.tests:
            if test not in TESTS:
                raise InputError(f"tests: there is no test {test!r}; {suggest(test, TESTS)}")
        for key in [*self.axes, *(key for case in self._cases for key in case if key != "name")]:
            _check_key(key, "the grid or a case")
        for key in flat_keys(self.assumed, _ASSUMED):
            _check_key(key, "[assumed]")
        self._check_assumptions_are_used()
        self._check_controls()
        self._check_sample()
        for case in self._cases:
            if twice := set(case) & set(self.axes):
                raise InputError(f"{twice.pop()} is both in the grid and in a case; keep one")
            if "pulses" not in case | self.axes and not (self.power or self.sample):
                raise InputError(NO_PULSES)
        if self.power and self.power <= self.alpha:
            raise InputError(f"power must be above alpha = {self.alpha:g}, such as 0.9")
        for key, values in self.axes.items():
            if not values:
                raise InputError(f"the grid's list for {key} is empty")
        if self.size > MAX_POINTS:
            raise InputError(f"the grid has {self.size:,} points, past the limit of {MAX_POINTS:,}")
        return self

    def _check_sample(self) -> None:
        for key, value in [
            *flat_keys(self.grid).items(),
            *(pair for case in self._cases for pair in case.items()),
        ]:
            if isinstance(value, dict) and is_range(value):
                raise InputError(f"the range of {key} belongs in [sample]")
        for key in self.ranges:
            _check_key(key, "[sample]")
            if "." not in key and key != "pulses":
                raise InputError(
                    f"in [sample], {key} cannot take a range; list its values in [grid]"
                )
            if any(key in keys for keys in (self.axes, *self._cases)):
                raise InputError(f"{key} is both in [sample] and in the grid or a case; keep one")
        if self.sample and not self.ranges:
            raise InputError(
                '[sample] has no range; add one such as "source.mean_photons" = {low = 0.1, high = 2}'
            )

    def _check_assumptions_are_used(self) -> None:
        keys = [*self.axes, *self.ranges, *(key for case in self._cases for key in case)]
        analyses = self.axes.get("analysis") or [
            case.get("analysis", self.analysis) for case in self._cases
        ]
        has_assumptions = self.assumed or any(key.startswith(_ASSUMED) for key in keys)
        if has_assumptions and all(analysis == "blind" for analysis in analyses):
            raise InputError(
                'analysis = "blind" is told no setup, so the assumed keys would do nothing; drop '
                'them, or put analysis = ["known", "blind"] into the grid'
            )

    def _check_controls(self) -> None:
        controls = self.axes.get("control") or [
            case.get("control", self.control) for case in self._cases
        ]
        for control in controls:
            if not isinstance(control, bool):
                raise InputError(f"control should be true or false, got {control!r:.60}")
        if any(controls) and not set(self.tests) & set(CONTROLLED):
            raise InputError(
                f"only {' and '.join(CONTROLLED)} read a control run; add one of them to tests, or "
                "drop control = true"
            )

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The grid's values for each key. A single value stands for a list of one."""
        plain = _without_arrays(flat_keys(self.grid))
        if "source" in plain:
            plain["source"] = named_sources(plain["source"])
        return {
            key: list(v) if isinstance(v, list | tuple | range) else [v] for key, v in plain.items()
        }

    @property
    def _cases(self) -> list[dict[str, Any]]:
        named = (
            {"name": number} | _without_arrays(flat_keys(case))
            for number, case in enumerate(self.cases, 1)
        )
        return [single for case in named for single in _one_for_each_length(case)] or [{}]

    @property
    def ranges(self) -> dict[str, Range]:
        """Those of the sample, by their keys."""
        return {
            key: Range.of(key, table)
            for key, table in flat_keys(self.sample).items()
            if key != "points"
        }

    @property
    def sampled_points(self) -> int:
        return whole_number(
            self.sample.get("points", _SAMPLED_POINTS), "sample.points", low=1, high=MAX_POINTS
        )

    @property
    def has_pulses(self) -> bool:
        """Whether every point is given its number of pulses."""
        return all("pulses" in case | self.axes | self.ranges for case in self._cases)

    @property
    def size(self) -> int:
        sampled = self.sampled_points if self.sample else 1
        return len(self._cases) * math.prod(map(len, self.axes.values())) * sampled

    @property
    def columns(self) -> list[str]:
        keys = [key for key in [*self.ranges, *self.axes] if key != "repeats"]
        return ["case"] * bool(self.cases) + keys + ["pulses"] * ("pulses" not in keys)

    def combinations(self) -> Iterator[dict[str, Any]]:
        """The values of the cases and the grid, without the sample's."""
        axes = self.axes
        for case in self._cases:
            fixed = {"setup": self.setup, "repeats": self.repeats, "analysis": self.analysis}
            fixed |= {"control": self.control, "pulses": UNSTATED_PULSES}
            fixed |= flat_keys(self.assumed, _ASSUMED) | case | {"case": str(case.get("name"))}
            if "source" in case:
                fixed["source"] = NamedSource.of(f"of case {fixed['case']}", case["source"])
            for combination in itertools.product(*axes.values()):
                yield fixed | dict(zip(axes, combination, strict=True))

    def points(self, folder: PathLike = "") -> Iterator[Point]:
        """In a fixed order, the last key changing fastest. Paths are relative to `folder`."""
        ranges, maker = self.ranges, PointMaker(self.columns, folder)
        cube = (
            unit_cube(dimensions(ranges), self.sampled_points, self.seed)
            if ranges
            else np.empty((1, 0))
        )
        for sampled in (values_at(ranges, shares) for shares in cube):
            for values in self.combinations():
                yield maker.point(values | sampled)


class PointMaker:
    """Reads each file once, and reuses the last setup while only the pulses change."""

    def __init__(self, columns: list[str], folder: PathLike) -> None:
        self._columns = columns
        self._folder, self._tables = folder, dict[str, dict[str, Any]]()
        self._last: tuple[Any, Setup] | None = None

    def point(self, values: dict[str, Any]) -> Point:
        try:
            return _point(values, self._columns, self)
        except InputError as error:
            place = ", ".join(
                f"{key} = {values[key]!s:.60}" for key in self._columns if key in values
            )
            raise InputError(f"at the point {place}: {error}") from None

    def setup(self, base: Any, light: NamedSource | None, changes: dict[str, Any]) -> Setup:
        if repr(base) not in self._tables:
            self._tables[repr(base)] = setup_tables(base, self._folder)
        wanted, tables = (base, light, repr(changes)), self._tables[repr(base)]
        if not self._last or self._last[0] != wanted:
            if light:
                tables = tables | {"source": light.in_place_of(tables.get("source", {}))}
            self._last = wanted, Setup(**with_changes(tables, changes))
        return self._last[1]


def _point(values: dict[str, Any], columns: list[str], maker: PointMaker) -> Point:
    if (analysis := values["analysis"]) not in ANALYSES:
        raise InputError(f"there is no analysis {analysis!r}; {suggest(str(analysis), ANALYSES)}")
    assumed = {k.removeprefix(_ASSUMED): v for k, v in values.items() if k.startswith(_ASSUMED)}
    changes = {k: v for k, v in values.items() if "." in k and not k.startswith(_ASSUMED)}
    setup = maker.setup(values["setup"], values.get("source"), changes)
    pulses = whole_number(values["pulses"], "pulses", low=1, high=MAX_PULSES)
    point = Point(
        cells=tuple(pulses if key == "pulses" else _cell(values.get(key)) for key in columns),
        setup=setup,
        pulses=pulses,
        repeats=whole_number(values["repeats"], "repeats", low=1, high=MAX_REPEATS),
        is_blind=analysis == "blind",
        assumed=assumed,
        has_control=values["control"],
    )
    _ = point.told  # a bad assumption is refused here, where the point can be named
    return point


def _cell(value: Any) -> Any:
    if isinstance(value, Setup):
        return f"setup {digest(setup_identity(value))[:8]}"
    if isinstance(value, Path | NamedSource):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def describe(columns: list[str], cells: tuple[Any, ...]) -> str:
    return ", ".join(f"{key} = {shown(cell)}" for key, cell in zip(columns, cells, strict=True))


def load_sweep(path: PathLike) -> Sweep:
    with naming(path):
        return Sweep(**read_toml(path))
