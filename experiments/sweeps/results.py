"""A sweep's table of results, and its answer in a sentence."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from experiments.reports.tables import short
from experiments.sweeps.catalogue import VERDICTS
from experiments.sweeps.error_rates import (
    FAMILY_ERROR,
    HEADER,
    ErrorRates,
    detectable_rate,
    fewest_fake_alarms,
)
from experiments.sweeps.league import League
from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import findings_to_json
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.fitting.bounds import exact_interval

RESULT_COLUMNS = (
    "classical",
    "engine",
    "test",
    "repeats",
    "alarms",
    "rate",
    "rate_low",
    "rate_high",
    "status",
    "cause",
    "pulses_to_fake",
    "declined",
    "evidence",
    "mean",
    "spread",
    "mean_error",
    "true_value",
    "coverage",
)
DECLINED, TOO_FEW, TESTED = "declined", "too few repeats", "tested"
_PRINTED_ROWS = 60


class Estimates(NamedTuple):
    """Over the repeats that gave a value, for each point and test. NaN where there is none."""

    mean: Floats
    spread: Floats  # the standard deviation
    mean_error: Floats  # the mean of the stated errors
    true_value: Floats
    coverage: Floats  # the share that lay within its error of the true value

    @classmethod
    def of(cls, sums: Any, true_value: Floats) -> "Estimates":
        """From a `Score` of arrays."""
        values = np.where(sums.with_value > 0, sums.with_value, np.nan)
        errors = np.where(sums.with_error > 0, sums.with_error, np.nan)
        return cls(
            mean=np.where(values > 0, sums.mean, np.nan),
            spread=np.sqrt(sums.scatter / np.where(values > 1, values - 1, np.nan)),
            mean_error=sums.errors / errors,
            true_value=true_value,
            coverage=np.where(np.isnan(true_value), np.nan, sums.covered / errors),
        )


def _rounded(value: float, digits: int) -> float | None:
    return None if np.isnan(value) else float(f"{value:.{digits}g}")


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult(Displayed):
    """How often each test called the light nonclassical, at each point of a sweep.

    Arrays have one row for each point, and two-dimensional ones a column for each test.

    Attributes:
        cells: Each point's values of the keys in `columns`.
        rates: The share of the `repeats` in which a test raised an alarm.
        fakes: Where the light is `classical`, and a rate is significantly above `alpha`.
        causes: Why a test fakes, by (point, test).
        notes: Which custom light was found to be classical, and which not.
        pulses_for_power: If the sweep has a `power`, the rows of power.csv.
    """

    columns: list[str]
    tests: list[str]
    alpha: float
    cells: list[tuple[Any, ...]]
    engines: list[str]
    classical: Booleans
    laser: Booleans  # coherent light without noise or drift, where the tests are sharpest
    repeats: Integers
    alarms: Integers
    pulses_to_fake: Floats  # NaN where there is no known bias
    causes: dict[tuple[int, int], str]
    warnings: tuple[str, ...]
    declined: Integers = None  # type: ignore[assignment]  # repeats without an answer
    estimates: Estimates = None  # type: ignore[assignment]
    silent: tuple[str, ...] = ()  # the tests that only estimate, and never alarm
    notes: tuple[str, ...] = ()
    league: League | None = None
    sampled: tuple[tuple[str, bool], ...] = ()  # columns, and whether each is on a log scale

    def __post_init__(self) -> None:
        if self.declined is None:
            object.__setattr__(self, "declined", np.zeros_like(self.alarms))
        if self.estimates is None:
            object.__setattr__(
                self, "estimates", Estimates(*np.full((5, *self.alarms.shape), np.nan))
            )

    @property
    def rates(self) -> Floats:
        return self.alarms / self.repeats[:, None]

    @property
    def pulses_for_power(self) -> list[dict[str, Any]] | None:
        league = self.league
        return (
            [dict(zip(league.header, row, strict=True)) for row in league.rows()]
            if league
            else None
        )

    @property
    def _tail(self) -> float:
        return FAMILY_ERROR / max(int(self.classical.sum()), 1)

    @cached_property
    def intervals(self) -> tuple[Floats, Floats]:
        """Exact binomial intervals, each end at 0.1% for all classical points of a test together."""
        return exact_interval(self.alarms, self.repeats[:, None], self._tail)

    @cached_property
    def fakes(self) -> Booleans:
        return self.classical[:, None] & (self.intervals[0] > self.alpha)

    @property
    def verdict_fakes(self) -> bool:
        """Whether a verdict, of any kind, certified classical light beyond chance."""
        return bool(self.fakes[:, np.isin(self.tests, VERDICTS)].any())

    def detectable_rate(self, repeats: int) -> float | None:
        """The true rate that this sweep would call fake nine times out of ten."""
        return detectable_rate(repeats, self.alpha, self._tail)

    @cached_property
    def evidence(self) -> NDArray[np.str_]:
        """What each status is worth: an `ok` means little where a test gave no answer."""

        def is_too_few(repeats: int) -> bool:
            """Whether a test that alarms every other time could pass."""
            alarms = fewest_fake_alarms(repeats, self.alpha, self._tail)
            return alarms is None or bdtr(alarms - 1, repeats, 0.5) > FAMILY_ERROR

        few = [n for n in np.unique(self.repeats).tolist() if is_too_few(n)]
        is_thin = np.isin(self.repeats, few)[:, None] & ~self.fakes
        return np.select(
            [2 * self.declined > self.repeats[:, None], is_thin], [DECLINED, TOO_FEW], TESTED
        )

    def _count(self, where: Booleans) -> dict[str, int]:
        return dict(zip(self.tests, where.sum(axis=0).tolist(), strict=True))

    @property
    def alarming(self) -> list[int]:
        """The columns of the tests that can raise an alarm."""
        return [j for j, test in enumerate(self.tests) if test not in self.silent]

    @property
    def error_rates(self) -> dict[str, ErrorRates]:
        """For each test that can alarm, how often it errs on classical and nonclassical light."""
        alarmed, declined = self.rates, self.declined / self.repeats[:, None]
        return {
            self.tests[j]: ErrorRates.of(alarmed[:, j], declined[:, j], self.classical)
            for j in self.alarming
        }

    def error_table(self) -> list[list[str]]:
        """The `error_rates` under a header. It is empty unless some light is nonclassical."""
        rows = [[test, *rates.cells()] for test, rates in self.error_rates.items()]
        return [["test", *HEADER], *rows] if rows and not self.classical.all() else []

    @property
    def header(self) -> list[str]:
        return [*self.columns, *RESULT_COLUMNS]

    def row(self, i: int, j: int) -> tuple[Any, ...]:
        alarms = int(self.alarms[i, j])
        repeats = int(self.repeats[i])
        return (
            *self.cells[i],
            bool(self.classical[i]),
            self.engines[i],
            self.tests[j],
            repeats,
            alarms,
            alarms / repeats,
            *(float(f"{edge[i, j]:.9g}") for edge in self.intervals),
            "fake" if self.fakes[i, j] else "ok",
            self.causes.get((i, j), ""),
            _rounded(self.pulses_to_fake[i, j], 4),
            int(self.declined[i, j]),
            str(self.evidence[i, j]),
            *(_rounded(column[i, j], 10) for column in self.estimates),
        )

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of results.csv; `to_frame()` makes a pandas table of them."""
        for i, j in np.ndindex(self.alarms.shape):
            yield dict(zip(self.header, self.row(i, j), strict=True))

    def _who_fakes(self, of_all: str) -> str:
        faking = {test: n for test, n in self._count(self.fakes).items() if n}
        if self.verdict_fakes:
            parts = (
                f"the {test} fakes nonclassicality at {n:,}"
                for test, n in faking.items()
                if test in VERDICTS
            )
            return f"{' and '.join(parts).capitalize()} {of_all}."
        if not faking:
            return f"No test fakes nonclassicality at any {of_all}."
        fooled = int(self.fakes.any(axis=1).sum())
        who = next(iter(faking)) if list(faking) == ["plain_coincidences"] else "some witness"
        if set(self.tests) & set(VERDICTS):
            return f"The verdict fakes nonclassicality at none {of_all}; {who} does at {fooled:,}."
        return f"{who.replace('some', 'Some')} fakes nonclassicality at {fooled:,} {of_all}."

    def _what_is_open(self, is_open: Booleans) -> list[str]:
        """The classical points at which an `ok` proves nothing."""
        declined = self._count(is_open & (self.evidence == DECLINED))
        named = [f"{test} at {n:,}" for test, n in declined.items() if n]
        thin = int((is_open & (self.evidence == TOO_FEW)).any(axis=1).sum())
        sentences = [f"Most repeats were declined by {', '.join(named)}."] if named else []
        return sentences + [f"There were too few repeats to judge at {thin:,}."] * bool(thin)

    def _what_is_missed(self) -> list[str]:
        """A verdict that always declined would fake nowhere, so its miss rate is stated too."""
        parts = [
            f"the {test} misses {rates.missed:.0%} of the runs ({rates.refused:.0%} are refused)"
            for test, rates in self.error_rates.items()
            if test in VERDICTS and rates.missed is not None
        ]
        return [f"On nonclassical light, {' and '.join(parts)}."] if parts else []

    @property
    def answer(self) -> str:
        if self.league:
            return self.league.answer + f" {self._false_alarms}" * bool(self.classical.any())
        return self._false_alarms

    @property
    def _false_alarms(self) -> str:
        points = int(self.classical.sum())
        if not self.alarming:
            return "None of these tests can alarm, so this sweep measures their bias only."
        if not points:
            return "No point has classical light, so this sweep measures the tests' power only."
        of_all = f"of the {points:,} classical points" if points > 1 else "of 1 classical point"
        counts = np.outer(self.classical, ~np.isin(self.tests, self.silent))
        is_open = counts & ~self.fakes & (self.evidence != TESTED)
        is_all_open = np.array_equal(is_open, counts)
        first = (
            f"Nothing could be judged at any {of_all}." if is_all_open else self._who_fakes(of_all)
        )
        return " ".join([first, *self._what_is_open(is_open), *self._what_is_missed()])

    def summary(self) -> list[list[str]]:
        """One row for each test that can alarm, under a header. It covers the classical points."""
        header = ["test", "fake points", "highest false-alarm rate", "pooled over laser light"]
        rows = [[*header, "causes", DECLINED, TOO_FEW]]
        for j in self.alarming:
            causes = Counter(
                c for (_, k), cause in self.causes.items() if k == j for c in cause.split(" + ")
            )
            pooled = self.alarms[self.laser, j].sum() / max(self.repeats[self.laser].sum(), 1)
            evidence = self.evidence[self.classical, j]
            rows.append(
                [
                    self.tests[j],
                    f"{self.fakes[:, j].sum():,}",
                    f"{self.rates[self.classical, j].max():.3%}" if self.classical.any() else "",
                    f"{pooled:.3%}" if self.laser.any() else "",
                    ", ".join(f"{cause} ({n:,})" for cause, n in causes.most_common()),
                    *(f"{np.sum(evidence == kind):,}" for kind in (DECLINED, TOO_FEW)),
                ]
            )
        return rows

    def _numbers(self, where: Booleans) -> list[list[str]]:
        """The figures of the chosen points and tests, under a header."""
        rows = [[*self.columns, "test", "alarms", DECLINED, "mean", "spread", "true", "covered"]]
        for i, j in np.argwhere(where):
            mean, spread, _, true_value, coverage = (_rounded(c[i, j], 10) for c in self.estimates)
            rows.append(
                [
                    *map(short, self.cells[i]),
                    self.tests[j],
                    "" if self.tests[j] in self.silent else f"{self.rates[i, j]:.1%}",
                    f"{self.declined[i, j] / self.repeats[i]:.0%}",
                    short(mean, 5),
                    short(spread, 2),
                    short(true_value, 5),
                    "" if coverage is None else f"{coverage:.0%}",
                ]
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {
            "answer": self.answer,
            "points": len(self.cells),
            "classical_points": int(self.classical.sum()),
            "alpha": self.alpha,
            "verdict_fakes": self.verdict_fakes,
            "fake_points": self._count(self.fakes),
            "declined_points": self._count(self.evidence == DECLINED),
            "thin_points": self._count(self.evidence == TOO_FEW),
            "error_rates": {test: rates._asdict() for test, rates in self.error_rates.items()},
            "pulses_for_power": self.pulses_for_power,
            "findings": findings_to_json(self.warnings, self.notes),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def to_columns(self) -> Columns:
        """One row for each point and test, as in results.csv."""
        return columns_of(self.rows())

    def _printed_summary(self) -> list[Block]:
        """The causes can be long, so they get lines of their own."""
        if not (self.classical.any() and self.alarming):
            return []
        _, *rows = self.summary()
        table = [["test", "fake points", DECLINED, "too few runs", "highest rate", "laser, mean"]]
        table += [[test, fakes, *open_, top, laser] for test, fakes, top, laser, _, *open_ in rows]
        causes = [f"{test} is fooled by: {cause}" for test, _, _, _, cause, *_ in rows if cause]
        return [Table(table), causes]

    def _printed_points(self) -> list[Block]:
        """What the summary leaves out: nonclassical light, and the tests that only estimate."""
        unsummarised = ~self.classical[:, None] | np.isin(self.tests, self.silent)
        if not (rows := int(unsummarised.sum())):
            return []
        points = np.flatnonzero(unsummarised.any(axis=1))
        printed = points[:: math.ceil(rows / _PRINTED_ROWS)]
        is_printed = np.isin(np.arange(len(self.cells)), printed)
        rest = f"These are {len(printed)} of {len(points):,} points; results.csv has all."
        return [
            Table(self._numbers(unsummarised & is_printed[:, None]), labels=len(self.columns)),
            [rest] * (len(printed) < len(points)),
        ]

    def _blocks(self) -> list[Block]:
        answer: list[Block] = [[self.answer], warning_lines(self.warnings)]
        notes: list[Block] = [[f"Note: {note}" for note in self.notes]]
        if self.league:
            table = Table(
                self.league.narrow_table()[: 1 + 4 * _PRINTED_ROWS], labels=len(self.league.columns)
            )
            rest = ["power.csv has all rows."] * (len(self.league.table()) > len(table.rows))
            if "exact" in self.engines and {"verdict", "robust_verdict"} & set(self.tests):
                rest.append(
                    'Exact draws flatter the verdict; plan a short run with engine = "tags".'
                )
            return [*answer, table, rest, *self._printed_summary(), *notes]
        errors: list[Block] = [Table(self.error_table())]
        return answer + self._printed_summary() + errors + self._printed_points() + notes
