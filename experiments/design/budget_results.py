"""An error budget: each figure's shifts and noise, as a ranking, a table and a sentence."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from experiments.design.long_runs import CLEAR_SIGMAS
from experiments.reports.tables import short
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import Finding, findings_to_json
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.base.wording import listed
from simulator import Setup

FIGURES = {
    "mean_photons": "the mean photon number",
    "g2": "g2",
    "click_binomial_q": "Q_B",
    "reconstruction_error": "the reconstruction",
}
NOISE = "counting noise"
_NEGLIGIBLE = 1e-3  # of the noise; a smaller shift is not shown


class Shift(NamedTuple):
    """How far one cause moves a figure. The `error` is 0 unless it was found from time tags."""

    cause: str
    shift: float
    error: float

    @property
    def is_clear(self) -> bool:
        return abs(self.shift) >= CLEAR_SIGMAS * self.error

    @property
    def size(self) -> float:
        """Where the shift is lost in its error, the most that it could be."""
        return abs(self.shift) + (not self.is_clear) * CLEAR_SIGMAS * self.error

    def __str__(self) -> str:
        if not self.is_clear:
            return f"below {self.size:.1g}"
        is_spread = self.cause == NOISE or self.cause.startswith("tolerance")
        sign = "±" if is_spread else "+" if self.shift > 0 else "-"
        return sign + short(abs(self.shift)) + f" ± {self.error:.1g}" * bool(self.error)


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Displayed):
    """What limits "mean_photons", "g2", "click_binomial_q" and "reconstruction_error".

    Attributes:
        setup: The `Setup` that was examined.
        pulses: The length of the run.
        noise: Each figure's counting noise, as 1σ. It is None where the figure is undefined.
        causes: For each figure, rows of `cause`, `shift` and `error`, with the largest shift first.
        warnings: The setup's own, and one for each cause that had to be left out.
    """

    setup: Setup
    pulses: int
    noise: dict[str, float | None]
    causes: dict[str, list[Shift]]
    warnings: list[Finding]

    def ranking(self, figure: str) -> list[Shift]:
        """The noise among the causes that matter, with those that are lost in their errors last."""
        if (noise := self.noise[figure]) is None:
            return []
        rows = [one for one in self.causes[figure] if one.size > _NEGLIGIBLE * noise]
        return sorted(
            [Shift(NOISE, noise, 0), *rows], key=lambda one: (not one.is_clear, -one.size)
        )

    @property
    def answer(self) -> str:
        """What limits each figure."""
        limited: dict[str, list[str]] = {}
        for name, label in FIGURES.items():
            if ranking := self.ranking(name):
                limited.setdefault(ranking[0].cause, []).append(label)
        clauses = [f"the limit on {listed(labels)} is {cause}" for cause, labels in limited.items()]
        run = f"{self.pulses:,} pulses" if self.pulses > 1 else "one pulse"
        return f"In {run}, {'; '.join(clauses) or 'no figure is defined'}."

    def table(self) -> list[list[str]]:
        """The rankings, one after the other."""
        rows = [["figure", "cause", "shift"]]
        for name, label in FIGURES.items():
            cells = [[one.cause, str(one)] for one in self.ranking(name)] or [["undefined", ""]]
            rows += [[label.removeprefix("the ") * (not i), *row] for i, row in enumerate(cells)]
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the `budget` command."""
        figures = {
            name: {"noise": self.noise[name], "causes": [one._asdict() for one in causes]}
            for name, causes in self.causes.items()
        }
        return {
            "answer": self.answer,
            "pulses": self.pulses,
            "figures": figures,
            "findings": findings_to_json(self.warnings),
            "warnings": self.warnings,
        }

    def to_columns(self) -> Columns:
        """One row for each figure and cause, with that figure's noise."""
        return columns_of(
            {"figure": name, **one._asdict(), "noise": self.noise[name]}
            for name, causes in self.causes.items()
            for one in causes
        )

    def _blocks(self) -> list[Block]:
        return [[self.answer], warning_lines(self.warnings), Table(self.table(), labels=2)]
