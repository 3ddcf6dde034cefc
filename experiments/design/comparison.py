"""The figures of merit of the user's own setups, side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from experiments.design.cells import LABELS, cell, figure_rows
from experiments.design.certification import SCATTER
from experiments.design.designs import Design
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import Finding, findings_to_json, warning, warnings_about
from reconstruction.base.layout import Block, Table, warning_lines
from reconstruction.base.wording import listed
from reconstruction.statistics.figure_names import in_words

_TIE = 0.01  # figures that differ by less than this share are alike
_WIDEST, _SOONEST = "the widest dynamic range", "the shortest run to certify one photon"


def _inverse(value: float | None) -> float | None:
    return 1 / value if value else None


# How much of each merit a design has. More is better.
_MERITS: dict[str, Callable[[dict[str, Any]], float | None]] = {
    "the least reconstruction error": lambda own: _inverse(own["reconstruction_error"]),
    _WIDEST: lambda own: own["dynamic_range_db"] and 10 ** (own["dynamic_range_db"] / 10),
    _SOONEST: lambda own: _inverse(own["pulses_to_certify"]),
    "the highest efficiency": lambda own: own["efficiency"],
    "the highest pulse rate": lambda own: own["max_repetition_rate_hz"],
}


def _winners(
    designs: list[Design], merit: str, score: Callable[[dict[str, Any]], float | None]
) -> tuple[str, ...]:
    """There are none if all are alike, or if a loser's figure is missing or only a lower bound."""
    figures = [design.to_dict() for design in designs]
    scores = list(map(score, figures))
    if None in scores:
        return ()
    enough = max(filter(None, scores), default=0) * (1 - (SCATTER if merit == _SOONEST else _TIE))
    losers = [i for i, own in enumerate(scores) if (own or 0) < enough]
    if not losers or (
        merit == _WIDEST and any(figures[i]["dynamic_range_is_capped"] for i in losers)
    ):
        return ()
    return tuple(design.name for i, design in enumerate(designs) if i not in losers)


def _gaps(design: Design) -> list[Finding]:
    labels: dict[str, list[str]] = {}
    for key, reason in design.figures["unavailable"].items():
        figure, _, witness = key.partition(".")
        labels.setdefault(reason, []).append(f"{LABELS[figure]} {in_words(witness)}".strip())
    return [
        warning("undefined-figure", f"n/a for {', '.join(names)}: {reason}", None)
        for reason, names in labels.items()
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """One `Design` for each setup, in the order given.

    Attributes:
        designs: Each holds a setup and its `figures` of merit.
        pulses: The length of the run that the figures assume.
        relative_error: Of the mean photon number, within the dynamic range.
    """

    designs: list[Design]
    pulses: int
    relative_error: float

    @property
    def answer(self) -> str:
        """Which setup wins at what."""
        if len(self.designs) == 1:
            (only,) = self.designs
            return f"{only.name} has an efficiency of {cell(only, 'efficiency')}."
        won: dict[tuple[str, ...], list[str]] = {}
        for merit, score in _MERITS.items():
            if winners := _winners(self.designs, merit, score):
                won.setdefault(winners, []).append(merit)
        sentences = [
            f"{listed(names)} {'has' if len(names) == 1 else 'have'} {listed(merits)}."
            for names, merits in won.items()
        ]
        return " ".join(sentences) or "No setup clearly wins at any figure."

    @property
    def terms(self) -> str:
        """On what the figures rest."""
        return (
            f"Each setup is rated with its own light, for {self.pulses:,} pulses. Its dynamic range "
            f"is where it measures laser light to {100 * self.relative_error:g}%."
        )

    @property
    def warnings(self) -> list[Finding]:
        """Why figures are missing, and what the others leave out."""
        return [
            found
            for design in self.designs
            for found in warnings_about(design.name, _gaps(design) + design.findings)
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "designs": [design.to_dict() for design in self.designs],
            "answer": self.answer,
            "pulses": self.pulses,
            "relative_error": self.relative_error,
            "findings": findings_to_json(self.warnings),
            "warnings": self.warnings,
        }

    def to_columns(self) -> Columns:
        """One row for each setup, with the columns of a study's designs.csv."""
        return columns_of(design.flat() for design in self.designs)

    def _blocks(self) -> list[Block]:
        numbers = [f"({i + 1})" for i in range(len(self.designs))]
        return [
            [self.answer],
            [f"{n} {d.name}" for n, d in zip(numbers, self.designs, strict=True)],
            Table([["", *numbers], *figure_rows(self.designs)]),
            [self.terms],
            warning_lines(self.warnings),
        ]
