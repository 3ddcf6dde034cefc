"""Run a design study: search, rank, spread under tolerance, and confirm."""

import itertools
import os
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.design.confirmation import Confirmation, RangeConfirmation
from experiments.design.designs import Design, best_of_each_kind
from experiments.design.merits import (
    Merits,
    Promise,
    Safety,
    ShortestLoop,
    certifications,
    with_certifications,
)
from experiments.design.networks import Shape, as_built, closest_spacing_ns, ratios_on_sale
from experiments.design.objectives import Objective
from experiments.design.parts_list import COLUMNS
from experiments.design.results import Infeasible, StudyResult
from experiments.design.study import SafeLoop, Study, load_study
from experiments.design.tolerances import drawn, tolerances_of
from experiments.examples.shipped import STUDIES, settings_path
from experiments.reports.tables import write_csv
from experiments.running.batch import Batch, Unit, Workers
from experiments.running.progress import QUIET, Progress
from reconstruction import InputError
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.findings import findings_to_json, warning
from reconstruction.files.atomic import PathLike, check_folder
from reconstruction.files.text import naming
from simulator import Setup, Source
from simulator.setups import setup_tables

_BUILDS, _FEW_BUILDS, _LARGE_BINS = 32, 8, 64  # few for a large tree, or a loop's one coupler


def _lab(study: Study, folder: PathLike) -> Setup:
    tables = (
        dict(study.setup) if isinstance(study.setup, dict) else setup_tables(study.setup, folder)
    )
    if isinstance(network := tables.get("network", {}), dict):  # it is replaced, and need not fit
        tables["network"] = {
            "kind": "tree" if network.get("kind", "tree") == "tree" else "array",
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
    if lab.apparatus.bank.sag.any():
        raise InputError(
            "no design is feasible: detectors.shared_sag anticorrelates the detectors for any "
            "light; give each detector a bias supply of its own"
        )
    if not lab.efficiency:
        raise InputError("no design is feasible: detectors.efficiency is zero")
    steady = {"drift": 0, "alternation": 0, "on_share": 1, "noise_memory_pulses": 0}
    steady |= {key: Source.model_fields[key].default for key in ("drift_period_s", "blink_time_ns")}
    if lab.source.pick_every == 1:
        steady["pick_leakage"] = 0
    if lab.source.state != "pairs":
        lab = lab.model_copy(update={"herald": None})
    return lab.changed({f"source.{key}": value for key, value in steady.items()})


def _shapes(study: Study, lab: Setup, has_picker: bool) -> list[list[Shape]]:
    """Each layout to try: a tree by itself, or a storage loop once with each coupler."""
    search, parts = study.search, study.parts.model_copy(update={"pulse_picker": has_picker})
    shapes = []
    for kind in dict.fromkeys(search.kinds):
        most = max(lab.network.detectors // 2, 1) if kind == "tree" else lab.network.detectors
        fanouts = search.fanout or [2**i for i in range(most.bit_length())]
        couplers = [None] if kind == "tree" else ratios_on_sale(parts)
        for bins, fanout in sorted(set(itertools.product(search.bins, fanouts))):
            if 2 * fanout <= bins:
                shapes.append([Shape(lab, parts, bins, fanout, search, r) for r in couplers])
    if not shapes:
        raise InputError(
            "no design is feasible: each search.fanout needs at least twice as many search.bins"
        )
    return shapes


def _layouts(study: Study, lab: Setup) -> list[list[Shape]]:
    """Unless told, there is a picker if the lab has one, or if no loop would fit without."""
    if rates := study.search.rates_hz(0):
        lab = lab.changed({"source.repetition_rate_hz": min(rates)})
    has_picker = study.parts.pulse_picker
    if has_picker is None:
        one_loop_ps = 2000 * closest_spacing_ns(lab, study.search.dead_time_margin)
        has_picker = (
            lab.source.pick_every > 1
            or lab.apparatus.period_ps < one_loop_ps
            or all(shape.obstacle for shape in itertools.chain(*_shapes(study, lab, False)))
        )
    layouts = _shapes(study, lab, has_picker)
    if all(shape.obstacle for shape in itertools.chain(*layouts)):
        raise InputError(f"no design is feasible: {_too_long(layouts[0])}")
    shape = next(shape for shape in itertools.chain(*layouts) if not shape.obstacle)
    tolerances_of(shape.setup(shape.spacings_ns()[0]), study.sigmas)  # before any work
    return layouts


def _too_long(layout: list[Shape]) -> Infeasible:
    shape = min(layout, key=lambda shape: shape.spacings_needed(shape.spacings_ns()[0]))
    return Infeasible(shape.bins, shape.fanout, str(shape.obstacle), shape.kind)


def _spread(samples: list[Any]) -> Any:
    """[lowest, highest] of each figure. None, for "never", counts as the highest."""
    if isinstance(samples[0], dict):
        return {
            key: _spread([sample[key] for sample in samples])
            for key in samples[0]
            if key not in ("findings", "warnings", "unavailable", "dynamic_range_is_capped")
        }
    if isinstance(samples[0], list):
        return [_spread(list(column)) for column in zip(*samples, strict=True)]
    known = [sample for sample in samples if sample is not None]
    return [min(known, default=None), max(known) if len(known) == len(samples) else None]


@dataclass(frozen=True)
class _Search:
    study: Study
    lab: Setup
    batch: Batch

    def _share(self, setup: Setup) -> float:
        lab, own = self.lab.source, setup.source
        return own.repetition_rate_hz / lab.repetition_rate_hz * lab.pick_every / own.pick_every

    def _pulses(self, setup: Setup) -> int:
        """All designs measure for the same time, so a picker costs pulses."""
        return max(int(self.study.pulses * self._share(setup) * (1 + 1e-15)), 1)

    def _merits(self, setup: Setup) -> Merits:
        return Merits(setup, self._pulses(setup), self.study.search.relative_error)

    def _promises(self, layout: list[Shape]) -> dict[Shape, Promise]:
        search = self.study.search
        setups = {s: s.setup(s.spacings_ns()[-1]) for s in layout if not s.obstacle}
        return {
            shape: Promise(setup, self._pulses(setup), search.objective, search.relative_error)
            for shape, setup in setups.items()
        }

    def _with_best_couplers(self, layouts: list[list[Shape]]) -> list[Shape | Infeasible]:
        loops = [layout for layout in layouts if layout[0].kind == "loop"]
        units = {shape: unit for layout in loops for shape, unit in self._promises(layout).items()}
        found = self.batch.results("Choosing couplers", list(units.values()))
        scores = {shape: result["score"] for shape, result in zip(units, found, strict=True)}
        return [
            min(fitting, key=lambda shape: scores.get(shape, 0))
            if (fitting := [shape for shape in layout if not shape.obstacle])
            else _too_long(layout)
            for layout in layouts
        ]

    def _safe_candidates(self, shapes: list[Shape]) -> dict[Shape, list[Merits]]:
        """Each shape on its safe spacings or, if it has room for none, on its longest one."""
        setups = {shape: list(map(shape.setup, shape.spacings_ns())) for shape in shapes}
        units = {shape: [Safety(s, self._pulses(s)) for s in own] for shape, own in setups.items()}
        self.batch.complete("Trying loops", lambda: itertools.chain(*units.values()))
        safe = {
            shape: [unit.setup for unit in own if self.batch.result(unit)["is_safe"]]
            for shape, own in units.items()
        }
        return {
            shape: list(map(self._merits, safe[shape] or setups[shape][-1:])) for shape in shapes
        }

    def with_certifications(self, designs: list[Design]) -> list[Design]:
        units = [certifications(d.setup, d.figures, self.study.seed) for d in designs]
        self.batch.complete(
            "Certifying on time tags", lambda: (unit for own in units for unit in own.values())
        )
        results = [{key: self.batch.result(unit) for key, unit in own.items()} for own in units]
        return [
            replace(design, figures=with_certifications(design.figures, found))
            for design, found in zip(designs, results, strict=True)
        ]

    def best_of(self, layouts: list[list[Shape]]) -> list[Design | Infeasible]:
        chosen = self._with_best_couplers(layouts)
        tried = self._safe_candidates([shape for shape in chosen if isinstance(shape, Shape)])
        self.batch.complete("Trying designs", lambda: itertools.chain(*tried.values()))
        return [self._choose(s, tried[s]) if isinstance(s, Shape) else s for s in chosen]

    def _choose(self, shape: Shape, units: list[Merits]) -> Design | Infeasible:
        results = [(unit.setup, self.batch.result(unit)) for unit in units]
        if predicted := [result for result in results if "declined" not in result[1]]:
            objective = Objective.named(self.study.search.objective, [f for _, f in predicted])
            designs = (
                Design(setup, self.study.parts, figures, {}, predicted, self._share(setup))
                for setup, figures in predicted
            )
            return min(designs, key=objective.score)
        reason = (
            f"its figures cannot be predicted: {results[-1][1]['declined']}; lower that effect "
            "or source.repetition_rate_hz, or set parts.pulse_picker = true"
        )
        return Infeasible(shape.bins, shape.fanout, reason, shape.kind)

    def _builds(self, design: Design) -> list[Merits | None]:
        """None stands for a build that cannot work."""
        study, tolerance = self.study, self.study.parts.splitter_tolerance
        rng = np.random.default_rng([study.seed, design.bins, design.fanout])
        count = _BUILDS if design.kind == "tree" and design.bins <= _LARGE_BINS else _FEW_BUILDS

        def build() -> Merits | None:
            with suppress(InputError):
                built = as_built(drawn(design.setup, study.sigmas, rng), tolerance, rng)
                return replace(self._merits(design.setup), setup=built)
            return None

        return [build() for _ in range(count if tolerance or study.sigmas else 0)]

    def confirmed(self, designs: list[Design]) -> list[dict[str, Any]]:
        """The winner's figures and, where it is the objective, the range of each kind's best."""
        best, seed = designs[0].setup, self.study.seed
        units: list[Unit] = [
            Confirmation(best, self._pulses(best), seed, designs[0].figures["pulses_to_certify"])
        ]
        for d in best_of_each_kind(designs):
            if self.study.search.objective == "dynamic_range" and d.figures["dynamic_range_db"]:
                ends = d.figures["least_mean_photons"], d.figures["most_mean_photons"]
                pulses = self._pulses(d.setup)
                units.append(RangeConfirmation(d.setup, pulses, seed, d.short_name, *ends))
        return list(itertools.chain(*self.batch.results("Confirming with time tags", units)))

    def with_spreads(self, designs: list[Design]) -> list[Design]:
        builds = list(map(self._builds, designs))
        self.batch.complete("Varying the parts", lambda: filter(None, itertools.chain(*builds)))
        return [self._with_spread(*pair) for pair in zip(designs, builds, strict=True)]

    def _with_spread(self, design: Design, builds: list[Merits | None]) -> Design:
        """The builds' pulses to certify are scaled as the time tags scaled the design's own."""
        exact, figures = self.batch.result(self._merits(design.setup)), design.figures
        rated = [r for r in map(self.batch.result, filter(None, builds)) if "declined" not in r]
        for key in ("pulses_to_certify", "pulses_to_certify_source"):
            rated = [
                one
                | {
                    key: one[key] and round(one[key] * figures[key] / exact[key])
                    if exact[key]
                    else figures[key]
                }
                for one in rated
            ]
        if lost := len(builds) - len(rated):
            found = [
                *design.findings,
                warning(
                    "builds-unrated",
                    f"{lost} of {len(builds)} random builds cannot work or be predicted, and are "
                    "missing from the spread",
                    "tighten the tolerances, or raise search.dead_time_margin",
                ),
            ]
            figures = figures | {"findings": findings_to_json(found), "warnings": found}
        return replace(design, figures=figures, spread=_spread([design.figures, *rated]))

    def safe_loops(self, best: Setup, wanted: SafeLoop) -> list[dict[str, float]]:
        if best.network.kind != "tree" or not best.network.loop_delays_ns:
            return []
        own = best.detectors
        dead_times = wanted.dead_time_ns or [float(np.max(own.dead_time_ns))]
        recoveries = wanted.recovery_ns or [float(np.max(own.recovery_ns))]
        pairs = list(itertools.product(dead_times, recoveries))
        setups = [
            best.changed({"detectors.dead_time_ns": dead, "detectors.recovery_ns": recovery})
            for dead, recovery in pairs
        ]
        found = self.batch.results(
            "Finding safe loops",
            [ShortestLoop(s, self._pulses(s), closest_spacing_ns(s)) for s in setups],
        )
        return [
            {"dead_time_ns": d, "recovery_ns": r, **result}
            for (d, r), result in zip(pairs, found, strict=True)
        ]


@explains_arguments
def run_study(
    study: Study | PathLike,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    progress: Progress = QUIET,
) -> StudyResult:
    """Rank the detector designs of a study.

    Args:
        study: A `Study`, the path of a study file or the name of a shipped study.
        out: A folder for `best.toml`, `designs.csv`, `parts.csv` and the report. A run resumes from it.
        jobs: The number of worker processes. None uses all cores.
        progress: A `Progress` that follows the run.

    Returns:
        A `StudyResult`, with the best design first.
    """
    workers, path = Workers(jobs), None
    if not isinstance(study, Study):
        study = load_study(path := settings_path(study, STUDIES))
    inputs = [path] if path else []
    if isinstance(study.setup, str | os.PathLike):
        inputs.append(Path(path.parent if path else "", study.setup))
    check_folder(out, ["best.toml", "designs.csv", "parts.csv", "report.html"], inputs)
    with naming(path) if path else nullcontext():
        lab = _lab(study, path.parent if path else "")
        layouts = _layouts(study, lab)
    with closing(Batch(out, workers, progress)) as batch:
        search = _Search(study, lab, batch)
        outcomes = search.best_of(layouts)
        infeasible = [outcome for outcome in outcomes if isinstance(outcome, Infeasible)]
        designs = [outcome for outcome in outcomes if isinstance(outcome, Design)]
        if not designs:
            raise InputError(f"no design is feasible: {infeasible[0]}")
        designs = search.with_certifications(designs)
        objective = Objective.named(study.search.objective, [d.figures for d in designs])
        designs = search.with_spreads(objective.ranked(designs, study.search.tie))
        best, checks = designs[0], search.confirmed(designs)
        own, others = (search.safe_loops(best.setup, of) for of in (SafeLoop(), study.safe_loop))
        safe_ns = own[0]["spacing_ns"] if own else closest_spacing_ns(best.setup)
        result = StudyResult(study, designs, infeasible, checks, others, safe_ns)
        if out is not None:
            from experiments.design.report import study_report

            progress.start("Drawing", None)
            best.setup.save(Path(out, "best.toml"))
            rows = [design.flat() for design in designs]
            write_csv(Path(out, "designs.csv"), list(rows[0]), (list(row.values()) for row in rows))
            write_csv(Path(out, "parts.csv"), COLUMNS, result.parts_list)
            study_report(result).write(Path(out, "report.html"), with_figures=True)
    return result
