"""Run a design study: search, rank, spread under tolerance, and confirm."""

import itertools
import math
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.design.confirmation import Confirmation
from experiments.design.merits import Merits, ShortestLoop
from experiments.design.networks import Shape, as_built, closest_spacing_ns
from experiments.design.results import Design, Infeasible, StudyResult
from experiments.design.study import Study, load_study
from experiments.examples.shipped import STUDIES, settings_path
from experiments.reports.tables import write_csv
from experiments.running.batch import Batch, Workers
from experiments.running.progress import QUIET, Progress
from reconstruction import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import naming
from simulator import Setup
from simulator.setups import setup_tables

_BUILDS, _BUILDS_OF_LARGE, _LARGE_BINS = 32, 8, 64


def _lab(study: Study, folder: PathLike) -> Setup:
    tables = setup_tables(study.setup, folder)
    if isinstance(network := tables.get("network", {}), dict):  # it is replaced, and need not fit
        tables["network"] = {
            "splitters": [0.5],
            "loop_delays_ns": [],
            "fanout": network.get("fanout", 1),
        }
    lab = Setup(**tables)
    if lab.tagger.shared_dead_time_ns:
        raise InputError(
            "no design is feasible: tagger.shared_dead_time_ns anticorrelates the detectors for "
            "any light; use a tagger with independent channels"
        )
    if not lab.efficiency:
        raise InputError("no design is feasible: detectors.efficiency is zero")
    steady = {"drift": 0, "alternation": 0, "on_share": 1, "noise_memory_pulses": 0}
    return lab.changed({f"source.{key}": value for key, value in steady.items()})


def _shapes(study: Study, lab: Setup) -> list[Shape]:
    fanouts = study.search.fanout or [2**i for i in range(lab.network.fanout.bit_length())]
    pairs = sorted(set(itertools.product(study.search.bins, fanouts)))
    if shapes := [
        Shape(lab, study.parts, bins, fanout) for bins, fanout in pairs if 2 * fanout <= bins
    ]:
        return shapes
    raise InputError(
        "no design is feasible: each search.fanout needs at least twice as many search.bins"
    )


def _score(figures: dict[str, Any], objective: str) -> tuple[float, float]:
    """Lower is better. Among equals, the design that resolves two photons more often wins."""
    value = figures["reconstruction_error"]
    if objective == "certification":
        value = figures["pulses_to_certify_source"] or figures["pulses_to_certify"] or math.inf
    return float(f"{value:.6g}"), -round(figures["resolving_chance"][2], 6)


def _spread(samples: list[Any]) -> Any:
    """[lowest, highest] of each figure. None, for "never", counts as the highest."""
    if isinstance(samples[0], dict):
        return {
            key: _spread([sample[key] for sample in samples])
            for key in samples[0]
            if key != "warnings"
        }
    if isinstance(samples[0], list):
        return [_spread(list(column)) for column in zip(*samples, strict=True)]
    known = [sample for sample in samples if sample is not None]
    return [min(known, default=None), max(known) if len(known) == len(samples) else None]


@dataclass(frozen=True)
class _Search:
    study: Study
    batch: Batch

    def best_of(self, shapes: list[Shape]) -> list[Design | Infeasible]:
        tried = [
            [] if s.obstacle else [Merits(s.setup(ns), self.study.pulses) for ns in s.spacings_ns()]
            for s in shapes
        ]
        self.batch.complete("Trying designs", lambda: itertools.chain(*tried))
        return [self._choose(shape, units) for shape, units in zip(shapes, tried, strict=True)]

    def _choose(self, shape: Shape, units: list[Merits]) -> Design | Infeasible:
        results = [(unit.setup, self.batch.result(unit)) for unit in units]
        if predicted := [result for result in results if "declined" not in result[1]]:
            setup, figures = min(
                predicted, key=lambda result: _score(result[1], self.study.search.objective)[0]
            )
            return Design(setup, self.study.parts, figures, {}, predicted)
        reason = shape.obstacle or (
            "its figures cannot be predicted, since the exact engine declines "
            f"({results[-1][1]['declined']}); lower source.repetition_rate_hz or that effect"
        )
        return Infeasible(shape.bins, shape.fanout, reason)

    def _builds(self, design: Design) -> list[Merits]:
        study, tolerance = self.study, self.study.parts.splitter_tolerance
        rng = np.random.default_rng([study.seed, design.bins, design.fanout])
        count = (_BUILDS if design.bins <= _LARGE_BINS else _BUILDS_OF_LARGE) * (tolerance > 0)
        return [Merits(as_built(design.setup, tolerance, rng), study.pulses) for _ in range(count)]

    def with_spreads(self, designs: list[Design]) -> list[Design]:
        builds = list(map(self._builds, designs))
        self.batch.complete("Varying the splitters", lambda: itertools.chain(*builds))
        varied = []
        for design, units in zip(designs, builds, strict=True):
            figures = [r for r in map(self.batch.result, units) if "declined" not in r]
            varied.append(replace(design, spread=_spread([design.figures, *figures])))
        return varied

    def safe_loops(self, best: Setup) -> list[dict[str, float]]:
        if not best.network.loop_delays_ns:
            return []
        wanted, own = self.study.safe_loop, best.detectors
        dead_times = wanted.dead_time_ns or [float(np.max(own.dead_time_ns))]
        recoveries = wanted.recovery_ns or [float(np.max(own.recovery_ns))]
        pairs = list(itertools.product(dead_times, recoveries))
        setups = [
            best.changed({"detectors.dead_time_ns": dead, "detectors.recovery_ns": recovery})
            for dead, recovery in pairs
        ]
        found = self.batch.results(
            "Finding safe loops",
            [ShortestLoop(s, self.study.pulses, closest_spacing_ns(s)) for s in setups],
        )
        return [
            {"dead_time_ns": d, "recovery_ns": r, **result}
            for (d, r), result in zip(pairs, found, strict=True)
        ]


def run_study(
    study: Study | PathLike,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    progress: Progress = QUIET,
) -> StudyResult:
    """Rank the designs of a `Study`, a study file or a shipped study. `out` gets `best.toml`."""
    workers, path = Workers(jobs), None
    if not isinstance(study, Study):
        study = load_study(path := settings_path(study, STUDIES))
    with naming(path) if path else nullcontext():
        shapes = _shapes(study, _lab(study, path.parent if path else ""))
        if all(shape.obstacle for shape in shapes):
            easiest = min(shapes, key=lambda shape: shape.slots)
            raise InputError(
                f"no design is feasible: even with {easiest.bins} bins, {easiest.obstacle}"
            )
    with closing(Batch(out, workers, progress)) as batch:
        search = _Search(study, batch)
        outcomes = search.best_of(shapes)
        infeasible = [outcome for outcome in outcomes if isinstance(outcome, Infeasible)]
        designs = [outcome for outcome in outcomes if isinstance(outcome, Design)]
        if not designs:
            raise InputError(f"no design is feasible: {infeasible[0]}")
        designs = search.with_spreads(
            sorted(designs, key=lambda d: _score(d.figures, study.search.objective))
        )
        best = designs[0]
        confirmation = Confirmation(
            best.setup, study.pulses, study.seed, best.figures["pulses_to_certify"]
        )
        checks = batch.results("Confirming with time tags", [confirmation])[0]
        result = StudyResult(study, designs, infeasible, checks, search.safe_loops(best.setup))
        if out is not None:
            from experiments.design.report import study_report

            progress.start("Drawing", None)
            best.setup.save(Path(out, "best.toml"))
            rows = [design.flat() for design in designs]
            write_csv(Path(out, "designs.csv"), list(rows[0]), (list(row.values()) for row in rows))
            study_report(result).write(Path(out, "report.html"), with_figures=True)
    return result
