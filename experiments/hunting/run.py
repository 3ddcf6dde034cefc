"""`hunt`: check the ranges, search them, and write what was caught."""

import re
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

from experiments.examples.shipped import HUNTS, settings_path
from experiments.hunting.probes import Space
from experiments.hunting.results import HuntResult
from experiments.hunting.search import SURVEYED, Search
from experiments.running.batch import Batch, Workers
from experiments.running.progress import QUIET, Progress
from experiments.sweeps.grid import Sweep, load_sweep
from experiments.sweeps.outcomes import Witness
from experiments.sweeps.points import Point
from experiments.sweeps.run import tests_of, try_witnesses
from experiments.sweeps.samples import unit_cube
from reconstruction import InputError
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.findings import Finding, warning
from reconstruction.files.atomic import PathLike, check_folder, write_text
from reconstruction.files.text import naming


def _checked(space: Space, seed: int) -> tuple[Point, list[Finding]]:
    """A point that can be run. Ranges may have corners that cannot, but must not consist of them."""
    points, errors = [], []
    for shares in unit_cube(space.size, SURVEYED, seed):
        try:
            points.append(space.point(space.setting(shares)))
        except InputError as error:
            errors.append(error)
    if not points:
        raise InputError(f"no setting in the ranges can be tried: {errors[0]}")
    share = f"{len(errors) / SURVEYED:.0%} of the ranges were left out"
    return points[0], [
        warning(
            "ranges-left-out",
            f"{share}; for example, {e}",
            "narrow the ranges to search them more closely",
        )
        for e in errors[:1]
    ]


def _file_names(tests: list[str]) -> dict[str, str]:
    """A user's witness may have any name, which need not do for a file."""
    names: dict[str, str] = {}
    for number, test in enumerate(tests, 1):
        stem = re.sub(r"[^a-z0-9_]+", "-", test.lower()).strip("-")[:60] or "witness"
        names[test] = (
            f"{stem}.{number}.toml" if f"{stem}.toml" in names.values() else f"{stem}.toml"
        )
    return names


@explains_arguments
def hunt(
    sweep: Sweep | PathLike,
    out: PathLike | None = None,
    *,
    witnesses: Mapping[str, Witness] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: Progress = QUIET,
) -> HuntResult:
    """Search a sweep's ranges for the classical setting at which each test fakes most.

    Args:
        sweep: A `Sweep` with a `sample`, the path of such a file or the name of a shipped hunt.
            Without `pulses`, runs of 100 to 1e10 are tried.
        out: A folder for the report and each fake's setup. A hunt resumes from what it holds.
        witnesses: Your own, by name, as for `run_sweep`.
        jobs: The number of worker processes. None uses all cores.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        report: Whether to draw the report in `out`.
        progress: A `Progress` that follows the run.

    Returns:
        A `HuntResult`.

    Example:
        >>> ranges = {"points": 16, "detectors.dead_time_ns": {"low": 0, "high": 200}}
        >>> tests, grid = ["click_binomial_q"], {"pulses": 1e5}
        >>> result = hunt(Sweep(setup="paper-8", tests=tests, grid=grid, sample=ranges), jobs=1)
        >>> result.tests["click_binomial_q"].cause
        'dead time'
    """
    workers, path = Workers(jobs, scheduler, is_reused=True), None
    if not isinstance(sweep, Sweep):
        sweep = load_sweep(path := settings_path(sweep, HUNTS))
    tests = tests_of(sweep, witnesses)
    if not (tests := tests.only(tests.alarming)).names:
        raise InputError("none of the tests can alarm, so there is nothing to hunt")
    files = _file_names(tests.names)
    check_folder(out, [*files.values(), "report.html"], [path] if path else [])
    with naming(path) if path else nullcontext():
        space = Space(sweep, path.parent if path else "")
        first, warnings = _checked(space, sweep.seed)
    try_witnesses(tests, first)
    with closing(Batch(out, workers, progress)) as batch:
        search = Search(sweep, space, tests, batch)
        survey = search.survey()
        catches = {test: search.catch(test) for test in tests.names}
        for test, catch in catches.items():
            if out is not None and catch.fakes:
                write_text(file := Path(out, files[test]), catch.setup_text(test))
                catches[test] = replace(catch, file=str(file))
        result = HuntResult(catches, sweep.alpha, len(search.tried), survey, tuple(warnings))
        if out is not None and report:
            from experiments.hunting.report import hunt_report

            progress.start("Drawing", None)
            hunt_report(result).write(Path(out, "report.html"), with_figures=True)
    return result
