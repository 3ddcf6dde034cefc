"""What a hunt has caught, in a sentence and a table."""

from dataclasses import dataclass
from typing import Any

from experiments.reports.tables import short, shown
from experiments.sweeps.catalogue import VERDICTS
from experiments.sweeps.results import SweepResult
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.layout import Block, Table, warning_lines
from simulator import Setup

_JSON_KEYS = ("fakes", "rate", "rate_low", "pulses", "cause", "repeats", "detectable_rate")


@dataclass(frozen=True)
class Catch:
    """A test's worst setting. Its `rate` comes from seeds that had no part in choosing it.

    Attributes:
        fakes: Whether `rate_low`, an exact lower bound on the rate, is above alpha.
        changes: The keys that the fake needs, with their values.
        setup: The bench, and `file` the name under which it was written. None without a fake.
        detectable_rate: Without a fake, the true rate that would have been caught nine times out of
            ten, if it held in 2% of the ranges. None if no rate would have been.
    """

    fakes: bool
    rate: float
    rate_low: float
    pulses: int
    repeats: int
    cause: str | None = None
    changes: dict[str, Any] | None = None
    setup: Setup | None = None
    file: str | None = None
    detectable_rate: float | None = None

    def in_words(self, test: str) -> str:
        if not self.fakes:
            rate = self.detectable_rate
            seen = f"a rate of {100 * rate:.2g}%" if rate else "no rate"
            return f"{test} was not caught; in 2% of the ranges, {seen} would have been."
        needs = ", ".join(f"{key} = {shown(value)}" for key, value in (self.changes or {}).items())
        return (
            f"{test} alarms in {self.rate:.1%} of the runs of {short(self.pulses)} pulses, through "
            f"{self.cause}. It takes {needs or 'no change to the setup'}."
        )

    def setup_text(self, test: str) -> str:
        """A setup file with only the keys that differ from the defaults."""
        assert self.setup
        told = {
            key: value
            for key, value in (self.changes or {}).items()
            if key.startswith("assumed.") or "." not in key
        }
        remarks = [
            f"Classical light, on which {test!r} alarms in {self.rate:.1%} of the runs.",
            f"cause: {self.cause}",
            *(
                f"{key} = {shown(value)!s}"
                for key, value in ({"pulses": self.pulses} | told).items()
            ),
        ]
        header = "".join(f"# {' '.join(line.split())}\n" for line in remarks)
        return f"{header}format_version = {self.setup.format_version}\n\n{self.setup!r}"


@dataclass(frozen=True, eq=False, repr=False)
class HuntResult(Displayed):
    """Where each test fakes most, within the ranges of a sweep.

    Attributes:
        tests: For each test's name, its worst setting, with `fakes`, `rate`, `rate_low`, `pulses`,
            `cause`, the `changes` that it needs and the `setup`.
        settings: How many were tried.
        survey: The first, quasi-random ones, as a `SweepResult`.
    """

    tests: dict[str, Catch]
    alpha: float
    settings: int
    survey: SweepResult
    warnings: tuple[str, ...] = ()

    @property
    def verdict_fakes(self) -> bool:
        """Whether a verdict, of any kind, was caught."""
        return any(catch.fakes for test, catch in self.tests.items() if test in VERDICTS)

    @property
    def answer(self) -> str:
        caught = [test for test, catch in self.tests.items() if catch.fakes]
        among = f"among {self.settings:,} classical settings"
        if not caught:
            return f"No fake was found {among}."
        return f"A fake was found for {len(caught)} of {len(self.tests)} tests, {among}."

    def table(self) -> list[list[str]]:
        rows = [["test", "fakes", "rate", "at least", "pulses", "setup"]]
        for test, own in self.tests.items():
            figures = f"{own.rate:.2%}", f"{own.rate_low:.2%}", short(own.pulses)
            rows.append([test, "yes" if own.fakes else "no", *figures, own.file or ""])
        return rows

    def _row(self, test: str) -> dict[str, Any]:
        own = self.tests[test]
        return {key: getattr(own, key) for key in _JSON_KEYS} | {"setup": own.file}

    def to_dict(self) -> dict[str, Any]:
        return {
            "answer": self.answer,
            "alpha": self.alpha,
            "settings": self.settings,
            "verdict_fakes": self.verdict_fakes,
            "tests": {
                test: self._row(test) | {"changes": own.changes} for test, own in self.tests.items()
            },
            "warnings": list(self.warnings),
        }

    def to_columns(self) -> Columns:
        """One row for each test."""
        return columns_of({"test": test} | self._row(test) for test in self.tests)

    def _blocks(self) -> list[Block]:
        sentences = [catch.in_words(test) for test, catch in self.tests.items()]
        return [
            [self.answer],
            warning_lines(self.warnings),
            Table(self.table(), labels=1),
            sentences,
        ]
