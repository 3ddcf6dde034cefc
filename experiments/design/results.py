"""The designs that a study found, best first."""

import math
from dataclasses import dataclass
from typing import Any

from experiments.design.cells import cell, short
from experiments.design.designs import Design, describe
from experiments.design.merits import POOR_RECONSTRUCTION
from experiments.design.objectives import Objective
from experiments.design.parts_list import COLUMNS, Row, parts_list
from experiments.design.study import Study
from experiments.design.upgrades import Upgrade, upgrades
from reconstruction.base.displayed import Columns, Displayed, columns_of
from reconstruction.base.findings import Finding, findings_to_json, warning
from reconstruction.base.layout import Block, Table, warning_lines
from simulator.sources import MAX_PHOTONS

NAMING = "Designs are named by layout, and by detectors × bins on each."
_OBJECTIVES = {
    "reconstruction": "the least reconstruction error for this light",
    "certification": "the fewest pulses to certify nonclassical light",
    "dynamic_range": "the widest dynamic range",
}


@dataclass(frozen=True)
class Infeasible:
    bins: int
    fanout: int
    reason: str
    kind: str = "tree"

    def __str__(self) -> str:
        detectors = self.fanout * (2 if self.kind == "tree" else 1)
        return f"{describe(self.kind, self.bins, detectors)}: {self.reason}"


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Displayed):
    """The designs of a study, ranked.

    Attributes:
        designs: The feasible ones, best first. `best.setup` can be simulated or saved.
        infeasible: The other layouts, each with its reason.
        confirmation: The best design's figures beside those of its simulated tags.
        safe_loops: The shortest safe spacing for the best design's bins.
        safe_spacing_ns: That spacing for the setup's own detectors.
    """

    study: Study
    designs: list[Design]
    infeasible: list[Infeasible]
    confirmation: list[dict[str, Any]]
    safe_loops: list[dict[str, float]]
    safe_spacing_ns: float = 0

    @property
    def best(self) -> Design:
        return self.designs[0]

    @property
    def confirmed(self) -> bool:
        return all(row["agrees"] for row in self.confirmation)

    @property
    def parts_list(self) -> list[Row]:
        """What to order for the best design: rows of the part, its quantity and its specification."""
        return parts_list(self.best, self.study, self.safe_spacing_ns)

    @property
    def objective(self) -> Objective:
        return Objective.named(self.study.search.objective, [d.figures for d in self.designs])

    @property
    def upgrades(self) -> list[Upgrade]:
        """What each added detector or loop buys."""
        return upgrades(self.designs, self.objective)

    @property
    def is_hopeless(self) -> bool:
        """Whether even the best design misses the objective.

        A reconstruction does so if it is off by a fifth of the distribution's size.
        """
        if self.study.search.objective == "reconstruction":
            return any(found.code == POOR_RECONSTRUCTION.code for found in self.best.findings)
        return not self.objective.value(self.best)

    @property
    def answer(self) -> str:
        search, best = self.study.search, self.best
        precision = f"to {100 * search.relative_error:g}%"
        if self.is_hopeless:
            return {
                "reconstruction": f"No design reconstructs this light well; the least bad is {best}.",
                "certification": "No design can certify nonclassical light; search designs with "
                "two detectors or more, or lower the losses and dark counts.",
                "dynamic_range": f"No design is found to measure any brightness {precision}; "
                "raise pulses or search.relative_error.",
            }[search.objective]
        sentences = [f"For {_OBJECTIVES[search.objective]}, build {best}."]
        if search.repetition_rate_hz:
            sentences.append(
                f"Run the laser at {best.setup.source.repetition_rate_hz / 1e6:.6g} MHz."
            )
        if search.objective == "dynamic_range":
            low, high = (short(best.figures[f"{end}_mean_photons"]) for end in ("least", "most"))
            at_least = "at least " * best.figures["dynamic_range_is_capped"]
            sentences.append(f"It measures from {low} to {at_least}{high} photons {precision}.")
        leader = min(self.designs, key=self.objective.score)
        if (lead := self.objective.score(best) - self.objective.score(leader)) > 0:
            sentences.append(
                f"It is within {max(lead / self.objective.score(leader), 0.001):.1%} of "
                f"{leader.name}, which costs more."
            )
        if min(best.loop_delays_ns, default=math.inf) < self.safe_spacing_ns:
            sentences.append(
                "Its loops are too short for the detectors' recovery; see the warning."
            )
        check = "confirm" if self.confirmed else "do NOT confirm"
        top = best.figures["most_mean_photons"] if search.objective == "dynamic_range" else 0
        limit = f", as far as {MAX_PHOTONS:,} photons" * (top > MAX_PHOTONS)
        return " ".join([*sentences, f"Simulated time tags {check} its figures{limit}."])

    @property
    def warnings(self) -> list[Finding]:
        missed = [
            warning(
                "not-confirmed",
                f"the time tags disagree on the {row['quantity']}",
                "go by the simulated value",
            )
            for row in self.confirmation
            if not row["agrees"]
        ]
        is_certification = self.study.search.objective == "certification"
        if is_certification and not self.best.figures["pulses_to_certify_source"]:
            missed.append(
                warning(
                    "ranked-for-one-photon",
                    "the verdict cannot certify this light, so the ranking is for one photon",
                    "allow more bins, or choose another objective",
                )
            )
        if (shortest := min(self.best.loop_delays_ns, default=math.inf)) < self.safe_spacing_ns:
            missed.append(
                warning(
                    "unsafe-loop",
                    f"the period leaves room for loops of only {shortest:g} ns, so the recovery "
                    f"biases Q_B; the shortest safe loop is {self.safe_spacing_ns:g} ns",
                    "search fewer bins, set parts.pulse_picker = true, or lower "
                    "source.repetition_rate_hz",
                )
            )
        if self.best.detectors == 1:
            missed.append(
                warning(
                    "one-detector",
                    "one detector gets no verdict, so this design cannot certify light",
                    "for that, allow more in search.fanout",
                )
            )
        if self.is_hopeless and self.study.search.objective == "reconstruction":
            missed.append(
                warning(
                    "poor-reconstruction",
                    "no design can invert the clicks of this light",
                    "use more bins or pulses, weaker light, or analyze --fit",
                )
            )
        unrated = (d.figures["unavailable"].get(self.objective.key) for d in self.designs)
        missed += [
            warning("undefined-figure", f"n/a in the ranking: {reason}", None)
            for reason in dict.fromkeys(unrated)
            if reason
        ]
        own = [found for found in self.best.findings if found.code != POOR_RECONSTRUCTION.code]
        return [*own, *missed]

    def _ranked_cell(self, design: Design) -> str:
        objective = self.objective
        if objective.key.startswith("pulses") and design.figures[objective.key]:
            return short(objective.value(design))
        return cell(design, objective.key)

    def ranking(self) -> list[list[str]]:
        """A table, best first. Its second column is the figure that it ranks by."""
        designs = self.designs
        columns = {
            "design": [d.short_name for d in designs],
            self.objective.label: list(map(self._ranked_cell, designs)),
        }
        if self.study.search.objective == "dynamic_range":
            columns["from"] = [cell(d, "least_mean_photons") for d in designs]
            columns["to"] = [cell(d, "most_mean_photons") for d in designs]
        else:
            columns["efficiency"] = [cell(d, "efficiency") for d in designs]
        columns["parts"] = [str(d.part_count) for d in designs]
        if self.study.search.repetition_rate_hz:
            columns["pulse rate / MHz"] = [
                short(1e6 / d.setup.apparatus.period_ps) for d in designs
            ]
        elif any(d.pulse_share < 1 for d in designs):
            columns["pulses kept"] = [
                f"1 in {1 / d.pulse_share:.0f}" if d.pulse_share < 1 else "all" for d in designs
            ]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def upgrade_table(self, steps: list[Upgrade]) -> list[list[str]]:
        rows = [[s.before.short_name, s.added, s.after.short_name, s.effect] for s in steps]
        return [["from", "adding", "gives", self.objective.label], *rows]

    def to_dict(self) -> dict[str, Any]:
        return {
            "answer": self.answer,
            "objective": self.study.search.objective,
            "designs": [design.to_dict() for design in self.designs],
            "infeasible": [vars(infeasible) for infeasible in self.infeasible],
            "confirmed": self.confirmed,
            "confirmation": self.confirmation,
            "safe_loops": self.safe_loops,
            "findings": findings_to_json(self.warnings),
            "warnings": self.warnings,
            "parts": [dict(zip(COLUMNS, row, strict=True)) for row in self.parts_list],
            "ranked_by": self.objective.key,
            "upgrades": [upgrade.to_dict() for upgrade in self.upgrades],
        }

    def to_columns(self) -> Columns:
        """One row for each design, best first, as in designs.csv."""
        return columns_of(design.flat() for design in self.designs)

    def _blocks(self) -> list[Block]:
        steps = [step for step in self.upgrades if self.best in (step.before, step.after)]
        return [
            [self.answer],
            warning_lines(self.warnings),
            [NAMING],
            Table(self.ranking()),
            Table(self.upgrade_table(steps) if steps else []),
            [f"Not feasible, {infeasible}" for infeasible in self.infeasible],
        ]
