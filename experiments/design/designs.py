"""One design: a setup with its figures of merit, and the parts that it takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.design.networks import closest_spacing_ns, trips_to_empty
from experiments.design.study import Parts
from reconstruction.base.findings import Finding
from simulator import Setup

_VALUES_USED = {"tree": None, "loop": 1, "array": 0}  # of a network's splitters and loops
# The columns of designs.csv that follow the spreads.
_LAST_COLUMNS = (
    *("name", "kind", "detectors", "part_count", "pick_every", "pulse_share"),
    *("dynamic_range_db", "least_mean_photons", "most_mean_photons", "dynamic_range_is_capped"),
)


def describe(kind: str, bins: int, detectors: int) -> str:
    counts = f"{bins} bin{'s' * (bins > 1)} on {detectors} detector{'s' * (detectors > 1)}"
    return f"a storage loop with {counts}" if kind == "loop" else counts


@dataclass(frozen=True, eq=False)
class Design:
    """`figures` are for the nominal ratios; `spread` has [lowest, highest] of each under tolerance.

    A figure that cannot be had is None, and `figures["unavailable"]` holds the reason under its key.
    """

    setup: Setup
    parts: Parts
    figures: dict[str, Any]
    spread: dict[str, Any]
    alternatives: list[tuple[Setup, dict[str, Any]]]  # each loop delay tried, with its figures
    pulse_share: float = 1.0  # of the study's pulses, those that this design's picker passes
    label: str = ""  # the user's own name for the setup

    @property
    def kind(self) -> str:
        return self.setup.network.kind

    @property
    def bins(self) -> int:
        return self.setup.bins

    @property
    def fanout(self) -> int:
        return self.setup.network.fanout

    @property
    def detectors(self) -> int:
        return self.setup.network.detectors

    @property
    def name(self) -> str:
        return self.label or describe(self.kind, self.bins, self.detectors)

    @property
    def short_name(self) -> str:
        """As in "tree 2×4", for two detectors with four bins each."""
        each = sorted(set(self.setup.network.is_bin.sum(axis=1).tolist()))
        return f"{self.kind} {self.detectors}×{each[0]}" + f"-{each[-1]}" * (len(each) > 1)

    @property
    def loop_delays_ns(self) -> list[float]:
        if parts := self.setup.network.parts:
            return [part.delay_ns for part in parts if part.delay_ns]
        return list(self.setup.network.loop_delays_ns[: _VALUES_USED[self.kind]])

    @property
    def splitters(self) -> list[float]:
        """The ratios of those before the fanout."""
        if parts := self.setup.network.parts:
            return [part.ratio for part in parts if part.ratio is not None]
        return list(self.setup.network.splitters[: _VALUES_USED[self.kind]])

    @property
    def fanout_splitters(self) -> int:
        """A fanout, or a star, counts as the 2×2 splitters that would do its work."""
        if parts := self.setup.network.parts:
            return sum(part.outputs - 1 for part in parts if part.kind == "star")
        return self.detectors - self.detectors // self.fanout

    @property
    def part_count(self) -> int:
        """Splitters, those of the fanout too, loops and a pulse picker."""
        picker = self.setup.source.pick_every > 1
        return len(self.splitters) + self.fanout_splitters + len(self.loop_delays_ns) + picker

    @property
    def cost(self) -> tuple[int, int]:
        """A detector is taken to cost more than any number of other parts."""
        return self.detectors, self.part_count

    @property
    def fibre_lengths_m(self) -> list[float]:
        return [self.parts.length_m(delay) for delay in self.loop_delays_ns]

    @property
    def max_repetition_rate_hz(self) -> float:
        """At which the last bin just clears the dead time, and a storage loop has emptied."""
        network = self.setup.network
        last_ns = float(np.ptp(network.delays_ps)) / 1000
        if self.kind == "loop":
            trips = trips_to_empty(network, self.setup.source.mean)
            last_ns = max(last_ns, trips * network.loop_delays_ns[0])
        return 1e9 / (last_ns + closest_spacing_ns(self.setup))

    @property
    def findings(self) -> list[Finding]:
        """The warnings on its figures."""
        return list(map(Finding.from_dict, self.figures["findings"]))

    def to_dict(self) -> dict[str, Any]:
        return {
            "bins": self.bins,
            "fanout": self.fanout,
            "loop_delays_ns": self.loop_delays_ns,
            "fibre_lengths_m": self.fibre_lengths_m,
            "splitters": self.splitters,
            "max_repetition_rate_hz": self.max_repetition_rate_hz,
            **self.figures,
            "spread": self.spread or None,
            "name": self.name,
            "kind": self.kind,
            "detectors": self.detectors,
            "part_count": self.part_count,
            "pick_every": self.setup.source.pick_every,
            "pulse_share": self.pulse_share,
            "repetition_rate_hz": self.setup.source.repetition_rate_hz,
        }

    def flat(self) -> dict[str, Any]:
        """One row of designs.csv."""
        row = self.to_dict()
        for key in ("spread", "findings", "warnings", "unavailable", "pulses_to_fake"):
            del row[key]
        last = {key: row.pop(key) for key in _LAST_COLUMNS}
        spreads = {key: ends for key, ends in self.spread.items() if key != "resolving_chance"}
        fakes = spreads.pop("pulses_to_fake", {})
        last_spreads = {key: spreads.pop(key) for key in _LAST_COLUMNS if key in spreads}
        for name, pulses in self.figures["pulses_to_fake"].items():
            row[f"pulses_to_fake_{name}"] = pulses
        spreads |= {f"pulses_to_fake_{name}": ends for name, ends in fakes.items()}
        rate = {"repetition_rate_hz": row.pop("repetition_rate_hz")}
        return row | _as_columns(spreads) | last | _as_columns(last_spreads) | rate

    def __repr__(self) -> str:
        delays = ", ".join(f"{delay:g}" for delay in self.loop_delays_ns)
        loops = f"{'loops' if len(self.loop_delays_ns) > 1 else 'a loop'} of {delays} ns"
        text = f"{self.name}, with {loops if delays else 'no loop'}"
        if self.kind == "loop":
            ratio = 100 * self.splitters[0]
            text = f"{self.name}, {delays} ns long, with a {ratio:g}:{100 - ratio:g} coupler"
        if (every := self.setup.source.pick_every) > 1:
            text += f", behind a picker that passes one pulse in {every}"
        return text


def by_size(designs: Iterable[Design]) -> list[Design]:
    """Trees first, and within a kind by detectors and then by bins."""
    return sorted(designs, key=lambda d: (d.kind != "tree", d.detectors, d.bins))


def best_of_each_kind(ranked: Sequence[Design]) -> list[Design]:
    return list({design.kind: design for design in reversed(ranked)}.values())


def _as_columns(spreads: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{key}_{end}": value
        for key, ends in spreads.items()
        for end, value in zip(("low", "high"), ends, strict=True)
    }
