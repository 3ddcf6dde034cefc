"""The league table: how many pulses each test needs for each setting."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from experiments.reports.tables import short
from experiments.sweeps.power import Lengths
from reconstruction.base.wording import listed

NOT_REACHED = "not within the limit"
_FIELDS = ("pulses", "low", "high", "fakes_on")


def _count(pulses: int) -> str:
    return (
        f"{float(f'{pulses:.3g}'):,.0f}"
        if pulses < 1e6
        else f"{pulses:.2g}".replace("e+0", "e").replace("e+", "e")
    )


@dataclass(frozen=True)
class League:
    """`found` has a row for each of the `settings`, and in it an entry for each of the `tests`."""

    power: float
    columns: list[str]
    settings: list[tuple[Any, ...]]
    tests: list[str]
    found: list[list[Lengths]]

    @property
    def header(self) -> list[str]:
        return [*self.columns, "test", *_FIELDS]

    def rows(self) -> Iterator[tuple[Any, ...]]:
        for cells, row in zip(self.settings, self.found, strict=True):
            for test, lengths in zip(self.tests, row, strict=True):
                yield *cells, test, *lengths[:3], lengths.fakes_on or None

    def label(self, setting: int) -> str:
        return ", ".join(map(short, self.settings[setting])) or "this light"

    def winner(self, setting: int) -> str | None:
        """The test that needs the fewest pulses, among those that do not fake."""
        row = zip(self.found[setting], self.tests, strict=True)
        sound = [(one.pulses, test) for one, test in row if one.pulses and not one.fakes_on]
        return min(sound, key=lambda pair: pair[0])[1] if sound else None

    def table(self) -> list[list[str]]:
        """One row for each setting and test, the fewest pulses first, under a header."""
        rows = [[*self.columns, "test", "pulses", "95% interval", "remark"]]
        for cells, row in zip(self.settings, self.found, strict=True):
            ranked = sorted(
                zip(row, self.tests, strict=True),
                key=lambda pair: (not pair[0].pulses, pair[0].pulses or 0),
            )
            for (pulses, low, high, fakes_on), test in ranked:
                figures = [NOT_REACHED, f"over {_count(low)}"]
                if pulses:
                    figures = [
                        _count(pulses),
                        f"{_count(low)} to {_count(high)}" if high else f"over {_count(low)}",
                    ]
                rows.append(
                    [*map(short, cells), test, *figures, f"fakes on {fakes_on}" * bool(fakes_on)]
                )
        return rows

    def narrow_table(self) -> list[list[str]]:
        """For a terminal. Where a test fakes, that stands in place of its interval."""
        header, *rows = self.table()
        return [header[:-1], *([*row[:-2], row[-1] or row[-2]] for row in rows)]

    @property
    def answer(self) -> str:
        winners = [self.winner(i) for i in range(len(self.settings))]
        goal = f"{100 * self.power:g}% power"
        if not any(winners):
            return (
                f"No test reaches {goal} within the limit, unless it also fakes on classical light."
            )
        if len(winners) == 1:
            pulses = self.found[0][self.tests.index(winners[0] or "")].pulses
            needs = f"{winners[0]} needs {_count(pulses or 0)} pulses"
            return f"For {goal}, {needs}, the fewest of any test that does not fake there."
        wins = sorted(
            ((winners.count(test), test) for test in self.tests if test in winners),
            key=lambda pair: -pair[0],
        )
        (most, best), *others = wins
        first = f"{best} is the first to reach {goal} at {most:,} of the {len(winners):,} settings"
        clauses = [first, *(f"{test} at {count:,}" for count, test in others)]
        rest = f" None reaches it at {winners.count(None):,}." * (None in winners)
        return f"Of the tests that do not fake there, {listed(clauses)}.{rest}"
