"""A sweep's table of results, and its answer in a sentence."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import bdtrc, betaincinv

from experiments.reports.tables import aligned
from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.fitting.bounds import exact_interval

FAMILY_ERROR = 0.001  # the chance that a sound test is called fake anywhere in a sweep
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
)


@dataclass(frozen=True, eq=False)
class SweepResult:
    """Arrays have one row for each point, and two-dimensional ones a column for each test."""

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

    @property
    def rates(self) -> Floats:
        return self.alarms / self.repeats[:, None]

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
        """Whether a verdict, of either kind, certified classical light beyond chance."""
        return bool(
            self.fakes[:, [test in ("verdict", "device_verdict") for test in self.tests]].any()
        )

    def detectable_rate(self, repeats: int) -> float | None:
        """The true rate that this sweep would call fake nine times out of ten."""
        mean = self.alpha * repeats
        alarms = np.arange(max(int(mean), 1), min(int(mean + 10 * mean**0.5) + 30, repeats) + 1)
        enough = alarms[bdtrc(alarms - 1, repeats, self.alpha) < self._tail]
        return float(betaincinv(enough[0], repeats - enough[0] + 1, 0.9)) if len(enough) else None

    @property
    def header(self) -> list[str]:
        return [*self.columns, *RESULT_COLUMNS]

    def row(self, i: int, j: int) -> tuple[Any, ...]:
        alarms = int(self.alarms[i, j])
        repeats = int(self.repeats[i])
        pulses = self.pulses_to_fake[i, j]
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
            None if np.isnan(pulses) else float(f"{pulses:.4g}"),
        )

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of results.csv; `pandas.DataFrame(result.rows())` makes a table of them."""
        for i, j in np.ndindex(self.alarms.shape):
            yield dict(zip(self.header, self.row(i, j), strict=True))

    @property
    def answer(self) -> str:
        points = int(self.classical.sum())
        if not points:
            return "No point has classical light, so this sweep measures the tests' power only."
        faking = {
            test: int(n) for test, n in zip(self.tests, self.fakes.sum(axis=0), strict=True) if n
        }
        of_all = f"of the {points:,} classical points" if points > 1 else "of 1 classical point"
        if self.verdict_fakes:
            parts = (
                f"the {test} fakes nonclassicality at {n:,}"
                for test, n in faking.items()
                if test.endswith("verdict")
            )
            return f"{' and '.join(parts).capitalize()} {of_all}."
        if not faking:
            return f"No test fakes nonclassicality at any {of_all}."
        fooled = int(self.fakes.any(axis=1).sum())
        if any(test.endswith("verdict") for test in self.tests):
            return (
                f"The verdict fakes nonclassicality at none {of_all}; some witness does at "
                f"{fooled:,}."
            )
        return f"Some witness fakes nonclassicality at {fooled:,} {of_all}."

    def summary(self) -> list[list[str]]:
        """One row for each test, under a header."""
        rows = [
            ["test", "fake points", "highest false-alarm rate", "pooled over laser light", "causes"]
        ]
        for j, test in enumerate(self.tests):
            causes = Counter(
                c for (_, k), cause in self.causes.items() if k == j for c in cause.split(" + ")
            )
            pooled = self.alarms[self.laser, j].sum() / max(self.repeats[self.laser].sum(), 1)
            rows.append(
                [
                    test,
                    f"{self.fakes[:, j].sum():,}",
                    f"{self.rates[self.classical, j].max():.3%}" if self.classical.any() else "",
                    f"{pooled:.3%}" if self.laser.any() else "",
                    ", ".join(f"{cause} ({n:,})" for cause, n in causes.most_common()),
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
            "fake_points": dict(zip(self.tests, self.fakes.sum(axis=0).tolist(), strict=True)),
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        table = ["", aligned(self.summary())] if self.classical.any() else []
        return "\n".join(
            [self.answer, *table, *(f"Warning: {warning}" for warning in self.warnings)]
        )
