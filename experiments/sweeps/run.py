"""Plan a sweep, run what is missing, and gather the results."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import reduce
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from experiments.examples.shipped import SWEEPS, settings_path
from experiments.reports.tables import write_csv
from experiments.running.batch import Batch, Workers
from experiments.running.progress import QUIET, Progress
from experiments.sweeps.audit import Audit, control_events, tag_events
from experiments.sweeps.causes import Diagnosis
from experiments.sweeps.engines import choose_engine, longest_run
from experiments.sweeps.grid import NO_PULSES, Sweep, describe, load_sweep
from experiments.sweeps.league import League
from experiments.sweeps.light_kinds import LightKinds
from experiments.sweeps.outcomes import Score, Witness
from experiments.sweeps.points import Point
from experiments.sweeps.power import Lengths, PowerSearch
from experiments.sweeps.results import Estimates, SweepResult
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.findings import Finding, warning
from reconstruction.files.atomic import PathLike, check_folder
from reconstruction.files.text import naming
from simulator import Source
from simulator.exact.neglect import TOLERATED_BIAS

BUDGET_EVENTS = 1e10  # photons and dark counts as tags: a few minutes of one core
MAX_SWEEP_EVENTS = 1e15
MAX_EXPERIMENTS = 10**9
_MOST_EVENTS = 1e5  # of an experiment whose length nobody has asked for


def _is_steady_laser(source: Source) -> bool:
    fluctuates = source.drift or source.alternation or source.on_share < 1
    return source.gamma_shape == np.inf and not fluctuates


class _Plan:
    """Checks every point before any work starts. Only what the results need is kept of each."""

    def __init__(self, sweep: Sweep, folder: PathLike, tests: Tests, progress: Progress) -> None:
        self.sweep, self.folder, self.tests = sweep, folder, tests
        self.engines: list[str] = []
        self._lengths: list[int] = []  # of each point, where the search for the power has set them
        warnings, neglected = dict[Finding, None](), Counter[str]()
        events = experiments = 0.0
        kinds = LightKinds(sweep.columns)
        progress.start("Checking the points", sweep.size)
        for point in sweep.points(folder):
            try:
                engine, effect = choose_engine(point, sweep.engine, tests.reads)
            except InputError as error:
                raise InputError(
                    f"at the point {describe(sweep.columns, point.cells)}: {error}"
                ) from None
            self.engines.append(engine)
            warnings |= dict.fromkeys(point.setup.warnings)
            kinds.add(point)
            neglected.update([effect] if effect else [])
            experiments += point.repeats
            events += (
                point.repeats * (tag_events(point) + control_events(point)) * (engine == "tags")
            )
            if experiments > MAX_EXPERIMENTS or events > MAX_SWEEP_EVENTS:
                raise InputError(
                    f"the sweep is past the limit of {MAX_EXPERIMENTS:g} experiments or of "
                    f"{MAX_SWEEP_EVENTS:g} photons as tags; lower repeats or pulses"
                )
            progress.advance()
        biased = [
            warning(
                "neglected-effect",
                f"at {n:,} points the exact engine leaves out {effect}, which may bias a test by "
                f"more than {TOLERATED_BIAS}σ",
                'engine = "auto" would use tags there',
            )
            for effect, n in neglected.items()
        ]
        self.warnings, self.notes = (*warnings, *biased, *kinds.warnings), kinds.notes

    def points(self) -> Iterator[tuple[Point, str]]:
        column = self.sweep.columns.index("pulses")
        for i, point in enumerate(self.sweep.points(self.folder)):
            if self._lengths:
                cells = (*point.cells[:column], self._lengths[i], *point.cells[column + 1 :])
                point = replace(point, cells=cells, pulses=self._lengths[i])
            yield point, self.engines[i]

    def _settings(self) -> dict[str, tuple[tuple[Any, ...], Point]]:
        """The points that differ in more than their pulses, with their other cells."""
        column = self.sweep.columns.index("pulses")
        found = (
            (p.cells[:column] + p.cells[column + 1 :], p) for p in self.sweep.points(self.folder)
        )
        return {repr(cells): (cells, point) for cells, point in found}

    def searches(self) -> Iterator[PowerSearch]:
        sweep, each = self.sweep, [self.tests.only([name]) for name in self.tests.alarming]
        for _, point in self._settings().values():
            yield from (
                PowerSearch(point, sweep.engine, test, sweep.seed, sweep.power or 0)
                for test in each
            )

    def league(self, batch: Batch) -> League:
        """Points without a number of pulses then get the middle one of those that their tests need."""
        assert self.sweep.power
        settings, names = self._settings(), self.tests.alarming
        flat = [Lengths(*batch.result(search)) for search in self.searches()]
        found = [flat[i : i + len(names)] for i in range(0, len(flat), len(names))]
        if not self.sweep.has_pulses and len(settings) == len(self.engines):
            for i, ((_, point), row) in enumerate(zip(settings.values(), found, strict=True)):
                middle = median_low([one.pulses for one in row if one.pulses] or [point.pulses])
                pulses, self.engines[i] = longest_run(
                    replace(point, pulses=middle), self.sweep.engine, self.tests, _MOST_EVENTS
                )
                self._lengths.append(pulses)
        columns = [column for column in self.sweep.columns if column != "pulses"]
        return League(
            self.sweep.power, columns, [cells for cells, _ in settings.values()], names, found
        )

    def audits(self) -> Iterator[Audit]:
        for point, engine in self.points():
            yield from Audit.parts(point, engine, self.tests, self.sweep.seed)

    def gather(self, batch: Batch) -> SweepResult:
        names, size = self.tests.names, len(self.engines)
        scores = np.zeros((size, len(names), len(Score._fields)))
        pulses, truths = np.full((2, size, len(names)), np.nan)
        cells, (classical, laser), repeats = [], np.zeros((2, size), bool), np.zeros(size, np.int64)
        for i, (point, engine) in enumerate(self.points()):
            source = point.setup.source
            cells.append(point.cells)
            classical[i], repeats[i] = source.is_classical, point.repeats
            laser[i] = _is_steady_laser(source)
            parts = list(map(batch.result, Audit.parts(point, engine, self.tests, self.sweep.seed)))
            for j, name in enumerate(names):
                scores[i, j] = reduce(Score.joined, (Score(**p["scores"][name]) for p in parts))
                truths[i, j] = parts[0]["true_values"].get(name, np.nan)
                if classical[i]:
                    pulses[i, j] = parts[0]["pulses_to_fake"].get(name, np.nan)
        sums: Any = Score._make(np.moveaxis(scores, -1, 0))
        return SweepResult(
            columns=self.sweep.columns,
            tests=names,
            alpha=self.tests.alpha,
            cells=cells,
            engines=self.engines,
            classical=classical,
            laser=laser,
            repeats=repeats,
            alarms=sums.alarms.astype(np.int64),
            pulses_to_fake=pulses,
            causes={},
            warnings=self.warnings,
            declined=repeats[:, None] - sums.answered.astype(np.int64),
            estimates=Estimates.of(sums, truths),
            silent=tuple(name for name in names if name not in self.tests.alarming),
            sampled=tuple((key, own.is_log) for key, own in self.sweep.ranges.items()),
            notes=self.notes,
        )

    def diagnoses(self, result: SweepResult) -> Iterator[tuple[int, Diagnosis]]:
        for i, (point, engine) in enumerate(self.points() if result.fakes.any() else ()):
            if len(faking := np.flatnonzero(result.fakes[i])):
                alarms = {result.tests[j]: int(result.alarms[i, j]) for j in faking}
                yield i, Diagnosis(point, engine, self.tests, self.sweep.seed, alarms)


def _with_causes(plan: _Plan, result: SweepResult, batch: Batch) -> SweepResult:
    causes, pulses = {}, result.pulses_to_fake.copy()
    for i, diagnosis in plan.diagnoses(result):
        for test, (cause, after) in batch.result(diagnosis).items():
            j = result.tests.index(test)
            causes[i, j] = cause
            if after and np.isnan(pulses[i, j]):
                pulses[i, j] = after
    return replace(result, causes=causes, pulses_to_fake=pulses)


def tests_of(sweep: Sweep, witnesses: Mapping[str, Witness] | None) -> Tests:
    tests = Tests(tuple(dict.fromkeys(sweep.tests)), sweep.alpha, dict(witnesses or {}))
    if not tests.names:
        raise InputError("tests is empty; name at least one, or leave the key out")
    _ = tests.key  # once, in the process that owns the user's functions
    return tests


def try_witnesses(tests: Tests, point: Point) -> None:
    """On one experiment, so that a user's witness that cannot work says so before any work."""
    if tests.users:
        own = tests.only(tests.users)
        pulses, engine = longest_run(point, "auto", own, _MOST_EVENTS)
        Audit(replace(point, pulses=pulses), engine, own, 0, 0, 1).scores()


@explains_arguments
def run_sweep(
    sweep: Sweep | PathLike,
    out: PathLike | None = None,
    *,
    witnesses: Mapping[str, Witness] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    over_budget: bool = False,
    report: bool = True,
    progress: Progress = QUIET,
) -> SweepResult:
    """Count how often each test calls light nonclassical, over a grid of settings.

    Args:
        sweep: A `Sweep`, the path of a sweep file or the name of a shipped sweep.
        out: A folder for `results.csv` and the report. A run resumes from what it already holds.
        witnesses: Your own, by name. Each takes `ClickCounts`. It gives an `Estimate` or (value,
            error), which alarms below −z(alpha) errors, a `PValue`, a bool, or None.
        jobs: The number of worker processes. None uses all cores.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        over_budget: Whether to go ahead with more than 1e10 photons as time tags.
        report: Whether to draw the report in `out`.
        progress: A `Progress` that follows the run.

    Returns:
        A `SweepResult`.

    Example:
        >>> grid = {"detectors.dead_time_ns": [50, 150], "pulses": [1e6]}
        >>> result = run_sweep(Sweep(setup="paper-8", repeats=100, grid=grid), jobs=1)
        >>> result.rates[1, result.tests.index("click_binomial_q")].item()  # dead time fakes it
        1.0
    """
    workers, path = Workers(jobs, scheduler), None
    if not isinstance(sweep, Sweep):
        sweep = load_sweep(path := settings_path(sweep, SWEEPS))
    check_folder(
        out,
        ["results.csv", "report.html", *["power.csv"] * bool(sweep.power)],
        [path] if path else [],
    )
    tests = tests_of(sweep, witnesses)
    with naming(path) if path else nullcontext():
        if not (sweep.has_pulses or sweep.power):
            raise InputError(NO_PULSES)
        if sweep.power and not tests.alarming:
            raise InputError("none of the tests can alarm, so none has a power; drop power")
        plan = _Plan(sweep, path.parent if path else "", tests, progress)
    try_witnesses(tests, next(plan.points())[0])

    def approve(missing: list[bool]) -> None:
        tagged = itertools.compress(plan.audits(), missing) if "tags" in plan.engines else ()
        events = sum(audit.cost for audit in tagged if audit.engine == "tags")
        progress.say(
            f"{len(plan.engines):,} points, {plan.engines.count('tags'):,} of them on the tags "
            f"engine. {missing.count(False):,} of {len(missing):,} parts are done; {events:.2g} "
            f"photons remain to simulate as tags (budget {BUDGET_EVENTS:g})."
        )
        check_budget(events)

    def check_budget(events: float) -> None:
        if events > BUDGET_EVENTS and not over_budget:
            raise InputError(
                f"{events:.2g} photons as tags are above the budget of {BUDGET_EVENTS:g}, and take "
                f"about {events / 2e7 / 3600:.2g} hours of one core; pass --over-budget to go "
                "ahead"
            )

    def approve_searches(missing: list[bool]) -> None:
        check_budget(sum(search.cost for search in itertools.compress(plan.searches(), missing)))

    with closing(Batch(out, workers, progress)) as batch:
        league = None
        if sweep.power:
            batch.complete("Searching for the pulses", plan.searches, approve_searches)
            league = plan.league(batch)
        batch.complete("Repeating experiments", plan.audits, approve)
        counted = plan.gather(batch)
        batch.complete("Finding causes", lambda: (unit for _, unit in plan.diagnoses(counted)))
        result = replace(_with_causes(plan, counted, batch), league=league)
        if out is not None and league:
            write_csv(Path(out, "power.csv"), league.header, league.rows())
        if out is not None:
            rows = itertools.starmap(result.row, np.ndindex(result.alarms.shape))
            write_csv(Path(out, "results.csv"), result.header, rows)
        if out is not None and report:
            from experiments.sweeps.report import sweep_report

            progress.start("Drawing", None)
            sweep_report(result).write(Path(out, "report.html"), with_figures=True)
    return result
