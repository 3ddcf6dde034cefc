"""Run many units of work, each at most once. Sweeps, hunts and design studies share this."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from experiments.running.cluster import on_cluster
from experiments.running.local import in_processes
from experiments.running.progress import Progress
from experiments.running.store import Store, model_digest
from reconstruction import DEFAULT_ALPHA, certifies, count_clicks
from reconstruction.base.errors import InputError, whole_number
from reconstruction.files.atomic import PathLike
from reconstruction.verdicts.exact_tails import tables_are_within
from simulator import Source, load_setup, predict, simulate

MAX_JOBS = 1024
_LOT_COST = 1e7  # a third of a second
_LIGHT_COST = 1e8  # less work than this is not worth starting processes for


class Unit(Protocol):
    @property
    def key(self) -> str:
        """A digest of all that the result depends on."""

    @property
    def cost(self) -> float:
        """Roughly, in simulated photons."""

    def run(self) -> Any:
        """The result, as JSON data."""


@cache
def _compile_kernels() -> None:
    """Once and here, so that the workers find them in the cache and do not each compile them."""
    setup = load_setup("paper-4")
    certifies(count_clicks(simulate(setup, 100, seed=0), setup.layout))
    photons = predict(setup.with_light(Source.fock(1)))
    tables_are_within(photons.draw(100, 1, np.random.default_rng(0))[1], DEFAULT_ALPHA)


def _lots(units: Iterable[Unit]) -> Iterator[list[Unit]]:
    """Neighbouring units go to one worker: they tend to share a setup, and so its prediction."""
    lot, load = [], 0.0
    for unit in units:
        lot.append(unit)
        load += unit.cost
        if load >= _LOT_COST:
            yield lot
            lot, load = [], 0.0
    if lot:
        yield lot


def _run(units: list[Unit], model: str) -> list[tuple[str, Any]]:
    if model != model_digest():
        raise InputError(
            "a worker has another version of tmdbench, NumPy or Numba; install the same on all"
        )
    return [(unit.key, unit.run()) for unit in units]


class Workers:
    """Local processes (by default one for each core), or the workers of a Dask scheduler.

    With `is_reused` the processes will serve many tasks, so they are started even for little work.
    """

    def __init__(
        self, jobs: int | None = None, scheduler: str | None = None, *, is_reused: bool = False
    ) -> None:
        self._is_reused = is_reused
        self.jobs = -1 if jobs in (None, -1) else whole_number(jobs, "jobs", low=1, high=MAX_JOBS)
        self.scheduler = scheduler

    def results(
        self, lots: Iterable[list[Unit]], is_light: bool, progress: Progress
    ) -> Generator[list[tuple[str, Any]], None, None]:
        tasks = (partial(_run, lot, model_digest()) for lot in lots)
        if self.scheduler is not None:
            return on_cluster(tasks, self.scheduler, progress)
        if self.jobs == 1 or (self.jobs == -1 and is_light and not self._is_reused):
            return (task() for task in tasks)
        _compile_kernels()
        return in_processes(tasks, self.jobs)


class Batch:
    """Workers and a store. Without a folder, results are kept in memory only."""

    def __init__(self, folder: PathLike | None, workers: Workers, progress: Progress) -> None:
        self._store, self._workers, self._progress = Store(folder), workers, progress

    def complete(
        self,
        task: str,
        units: Callable[[], Iterable[Unit]],
        approve: Callable[[list[bool]], None] = lambda missing: None,
    ) -> None:
        """Run the units that have no result yet. They are made twice, so that memory holds few."""
        missing, cost = [], 0.0
        for unit in units():
            missing.append(self.result(unit) is None)
            cost += unit.cost * missing[-1]
        approve(missing)
        if any(missing):
            self._progress.start(task, sum(missing))
            lots = _lots(itertools.compress(units(), missing))
            finished = self._workers.results(lots, cost < _LIGHT_COST, self._progress)
            with closing(finished):  # which stops the workers, if we stop early
                for results in finished:
                    for key, result in results:
                        self._store.put(key, result)
                    self._progress.advance(len(results))

    def result(self, unit: Unit) -> Any:
        return self._store.get(unit.key)

    def results(self, task: str, units: Sequence[Unit]) -> list[Any]:
        self.complete(task, lambda: units)
        return [self.result(unit) for unit in units]

    def close(self) -> None:
        self._store.close()
