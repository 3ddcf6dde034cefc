"""The designs that a study found, best first."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.design.networks import closest_spacing_ns
from experiments.design.study import Parts, Study
from experiments.reports.tables import aligned
from simulator import Setup

_OBJECTIVES = {
    "reconstruction": "the least reconstruction error for this light",
    "certification": "the fewest pulses to certify nonclassical light",
}


@dataclass(frozen=True, eq=False)
class Design:
    """`figures` are for the nominal ratios; `spread` has [lowest, highest] of each under tolerance."""

    setup: Setup
    parts: Parts
    figures: dict[str, Any]
    spread: dict[str, Any]
    alternatives: list[tuple[Setup, dict[str, Any]]]  # each loop delay tried, with its figures

    @property
    def bins(self) -> int:
        return self.setup.bins

    @property
    def fanout(self) -> int:
        return self.setup.network.fanout

    @property
    def name(self) -> str:
        return f"{self.bins} bins on {2 * self.fanout} detectors"

    @property
    def fibre_lengths_m(self) -> list[float]:
        return [self.parts.length_m(delay) for delay in self.setup.network.loop_delays_ns]

    @property
    def max_repetition_rate_hz(self) -> float:
        """At which the last bin just clears the dead time before the next pulse's first."""
        return 1e9 / (sum(self.setup.network.loop_delays_ns) + closest_spacing_ns(self.setup))

    def to_dict(self) -> dict[str, Any]:
        return {
            "bins": self.bins,
            "fanout": self.fanout,
            "loop_delays_ns": list(self.setup.network.loop_delays_ns),
            "fibre_lengths_m": self.fibre_lengths_m,
            "splitters": list(self.setup.network.splitters),
            "max_repetition_rate_hz": self.max_repetition_rate_hz,
            **self.figures,
            "spread": self.spread,
        }

    def flat(self) -> dict[str, Any]:
        """One row of designs.csv."""
        row = {
            key: value
            for key, value in self.to_dict().items()
            if key not in ("spread", "warnings", "pulses_to_fake")
        }
        spreads = {
            key: value
            for key, value in self.spread.items()
            if key not in ("resolving_chance", "pulses_to_fake")
        }
        for name, pulses in self.figures["pulses_to_fake"].items():
            row[f"pulses_to_fake_{name}"], spreads[f"pulses_to_fake_{name}"] = (
                pulses,
                self.spread["pulses_to_fake"][name],
            )
        return row | {
            f"{key}_{end}": value
            for key, ends in spreads.items()
            for end, value in zip(("low", "high"), ends, strict=True)
        }

    def __repr__(self) -> str:
        delays = ", ".join(f"{delay:g}" for delay in self.setup.network.loop_delays_ns)
        return f"{self.name}, with " + (f"loops of {delays} ns" if delays else "no loop")


@dataclass(frozen=True)
class Infeasible:
    bins: int
    fanout: int
    reason: str

    def __str__(self) -> str:
        return f"{self.bins} bins on {2 * self.fanout} detectors: {self.reason}"


def short(value: float | None) -> str:
    return "never" if value is None else f"{value:,.0f}" if 1000 <= value < 1e5 else f"{value:.3g}"


@dataclass(frozen=True, eq=False)
class StudyResult:
    study: Study
    designs: list[Design]
    infeasible: list[Infeasible]
    confirmation: list[dict[str, Any]]  # the best design's figures beside its simulated tags
    safe_loops: list[dict[str, float]]  # the shortest safe spacing for the best design's bins

    @property
    def best(self) -> Design:
        return self.designs[0]

    @property
    def confirmed(self) -> bool:
        return all(row["agrees"] for row in self.confirmation)

    @property
    def is_hopeless(self) -> bool:
        """Whether even the best reconstruction misses a fifth of the distribution's size."""
        size = np.linalg.norm(self.best.setup.source.photon_distribution())
        error = self.best.figures["reconstruction_error"]
        return self.study.search.objective == "reconstruction" and bool(error > size / 5)

    @property
    def answer(self) -> str:
        if self.is_hopeless:
            return f"No design reconstructs this light well; the least bad is {self.best}."
        check = "confirm" if self.confirmed else "do NOT confirm"
        return (
            f"For {_OBJECTIVES[self.study.search.objective]}, build {self.best}. Simulated time "
            f"tags {check} its figures."
        )

    @property
    def warnings(self) -> list[str]:
        missed = [
            f"the time tags disagree on the {row['quantity']}"
            for row in self.confirmation
            if not row["agrees"]
        ]
        is_certification = self.study.search.objective == "certification"
        if is_certification and not self.best.figures["pulses_to_certify_source"]:
            missed.append("the verdict cannot certify this light, so the ranking is for one photon")
        if self.is_hopeless:
            missed.append(
                "no design can invert the clicks of this light; use more bins or pulses, weaker "
                "light, or analyze --fit"
            )
        return [*self.best.figures["warnings"], *missed]

    def ranking(self) -> list[list[str]]:
        keys = (
            "efficiency",
            "imbalance",
            "reconstruction_bias",
            "reconstruction_noise",
            "pulses_to_certify",
        )
        return [
            ["design", "efficiency", "imbalance", "bias", "noise", "pulses to certify 1 photon"],
            *(
                [repr(design), *(short(design.figures[key]) for key in keys)]
                for design in self.designs
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "answer": self.answer,
            "objective": self.study.search.objective,
            "designs": [design.to_dict() for design in self.designs],
            "infeasible": [vars(infeasible) for infeasible in self.infeasible],
            "confirmed": self.confirmed,
            "confirmation": self.confirmation,
            "safe_loops": self.safe_loops,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        notes = [
            *(f"Not feasible, {infeasible}" for infeasible in self.infeasible),
            *(f"Warning: {w}" for w in self.warnings),
        ]
        return "\n".join([self.answer, "", aligned(self.ranking()), *[""] * bool(notes), *notes])
