"""The figures of merit of the user's own setups, side by side."""

from dataclasses import dataclass
from typing import Any

from experiments.design.cells import LABELS, figure_rows
from experiments.design.designs import Design
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import Finding, findings_to_json, warning, warnings_about
from reconstruction.base.layout import Block, Table, warning_lines


def _gaps(design: Design) -> list[Finding]:
    labels: dict[str, list[str]] = {}
    for key, reason in design.figures["unavailable"].items():
        figure, _, witness = key.partition(".")
        labels.setdefault(reason, []).append(f"{LABELS[figure]} {witness}".strip())
    return [
        warning("undefined-figure", f"n/a for {', '.join(names)}: {reason}")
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
            warning_lines(self.warnings),
        ]
