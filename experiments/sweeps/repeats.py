"""A point's experiments, as the counts that the analysis gets: from tags, or from exact draws."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.measurements.reading import Reading
from experiments.running.store import digest
from experiments.sweeps.controls import control_setup
from experiments.sweeps.points import Point
from reconstruction import (
    ClickCounter,
    ClickCounts,
    Counted,
    CountingPlan,
    InputError,
    TagStream,
    Tallies,
)
from reconstruction.base.arrays import Integers
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.questions import QuestionTables
from reconstruction.statistics.scatter import Scatter
from reconstruction.verdicts.decision import may_alarm, plain_result, plain_results, results_of
from reconstruction.verdicts.verdict import DEFAULT_ALPHA
from simulator import Setup, predict
from simulator.montecarlo.engine import TagEngine

_FEW_SYNCS = 2**20

cached_prediction = lru_cache(maxsize=16)(predict)


class Repeats:
    """Experiments on the same bins. The arrays have one row for each."""

    is_drawn = False  # from the exact engine's prediction
    controls: Sequence[ClickCounts | None] = ()  # none, or a run of laser light where one is needed

    def __init__(
        self, counts: Sequence[ClickCounts], controls: Sequence[ClickCounts | None] = ()
    ) -> None:
        self.controls = controls
        self.counts, self.detectors, self.size = counts, counts[0].detectors or (), len(counts)

    @cached_property
    def tallies(self) -> Tallies:
        return Tallies(*map(np.array, zip(*(one.tallies for one in self.counts), strict=True)))

    @cached_property
    def patterns(self) -> Integers | None:
        rows = [one.patterns for one in self.counts]
        return None if rows[0] is None else np.array(rows)

    @cached_property
    def scatters(self) -> Sequence[Scatter | None]:
        return [Scatter.of(one) for one in self.counts]

    def results(self, decide: Callable[..., Any], alpha: float) -> NDArray[Any]:
        return np.array([decide(one, alpha=alpha) for one in self.counts])

    def controlled_results(self, decide: Callable[..., Any], alpha: float) -> NDArray[Any]:
        runs = zip(self.counts, self.controls, strict=True)
        return np.array([decide(one, alpha=alpha, control=control) for one, control in runs])


class _Drawn(Repeats):
    """From the exact engine. Whole `ClickCounts` are built only where a test asks for them."""

    is_drawn = True

    def __init__(self, point: Point, size: int, seed: int) -> None:
        assert point.told
        self._prediction, self._doubts = cached_prediction(point.setup), point.told.layout.doubts
        self.detectors, self.size = point.setup.layout.detectors, size
        self._rng = np.random.default_rng(seed)
        self._rows, self._tables = self._prediction.draw(point.pulses, size, self._rng)
        self.patterns, self.scatters = self._rows, ()  # drawn pulses are independent

    @cached_property
    def _further(self) -> QuestionTables:
        return self._prediction.further_tables(self._rows[:, None], self._rng)

    def _one(self, i: int) -> ClickCounts:
        drawn = self._rows[i], self._tables[i], self._further.of_runs(i)
        return self._prediction.as_counts(*drawn).doubted(self._doubts)

    @cached_property
    def counts(self) -> Sequence[ClickCounts]:  # type: ignore[override]
        return list(map(self._one, range(self.size)))

    @cached_property
    def tallies(self) -> Tallies:
        return Tallies.of_patterns(self._rows.astype(float))

    def results(self, decide: Callable[..., Any], alpha: float) -> NDArray[Any]:
        if decide is plain_result:
            return plain_results(self._tables * self._prediction.has_verdict, alpha)
        return results_of(
            self._tables, self._one, self._rows, self._further, alpha=alpha, decide=decide
        )


class _DrawnWide(Repeats):
    """Above 16 bins, the exact engine gives only the numbers of clicks and the table of the sides."""

    is_drawn = True

    def __init__(self, point: Point, size: int, seed: int) -> None:
        prediction, self.size, self.scatters = cached_prediction(point.setup), size, ()
        clicks, self._tables = prediction.draw_sides(
            point.pulses, size, np.random.default_rng(seed)
        )
        self.tallies, self._tables = Tallies(clicks), self._tables * prediction.has_verdict

    def results(self, decide: Callable[..., Any], alpha: float) -> NDArray[Any]:
        return plain_results(self._tables, alpha)


def has_sync_tags(point: Point) -> bool:
    """A blind analysis finds the period from sync tags, as in a T2 file.

    Where they would far outnumber the photons, it gets pulse numbers instead, as in a T3 file.
    """
    per_photon = point.setup.source.pick_every / max(point.setup.apparatus.events_per_pulse, 1e-30)
    is_few = point.pulses * point.setup.source.pick_every <= _FEW_SYNCS or per_photon <= 10
    return point.is_blind and is_few


def recordings(point: Point, seed: int, setup: Setup | None = None) -> Iterator[TagStream]:
    """One experiment after the other, with only a fingerprint of its setup.

    Another `setup` is recorded in the same way as the point's own.
    """
    setup = setup or point.setup
    engine, sync = TagEngine(setup.apparatus, seed), setup.apparatus.sync(point.pulses)
    bench, has_tags = setup.bench, has_sync_tags(point)
    for number in itertools.count():
        stream = TagStream(engine.read(point.pulses, number), sync, bench=bench)
        yield TagStream(stream.with_sync_tags, bench=bench) if has_tags else stream


def _signals(point: Point, size: int, seed: int, alpha: float | None = None) -> Iterator[Counted]:
    """Each run is counted as by `analyze FILE`, with `--setup` or without. Refused runs are skipped.

    Given `alpha`, the evidence for the verdict's rule is counted on demand: a run that alarms is
    made again from its seed. After an alarm, the next run is likely to need it too.
    """
    # Even a blind analysis is told the herald's channels.
    heralds = {window.channel for window in point.setup.layout.heralds}
    reading, plan = Reading(point.told, heralds=() if point.told else heralds), None
    has_alarmed = alpha is None or bool(heralds)
    for _, stream in zip(range(size), recordings(point, seed), strict=False):
        with suppress(InputError):
            is_lean = not has_alarmed
            signal = (
                _by_plan(plan, stream, is_lean)
                if plan
                else reading.count(stream, keeps_arrivals=False, lean=is_lean)
            )
            if alpha and not heralds:
                has_alarmed = may_alarm(signal.counts, alpha)
            if point.told and not point.assumed:  # a true setup leaves nothing to be found
                plan = signal.plan
            yield _by_plan(signal.plan, stream) if is_lean and has_alarmed else signal


def _by_plan(plan: CountingPlan | None, stream: TagStream, is_lean: bool = False) -> Counted:
    return ClickCounter(plan=plan, keeps_arrivals=False).count(stream, lean=is_lean)


def counted(point: Point, size: int, seed: int) -> Iterator[ClickCounts]:
    return (signal.counts for signal in _signals(point, size, seed))


def _with_controls(
    point: Point, signals: Sequence[Counted], seed: int, alpha: float
) -> Iterator[tuple[ClickCounts, ClickCounts | None]]:
    """A signal that alarms gets a control, by its own plan. If that is refused, so is the experiment."""
    laser = control_setup(point.setup, (signal.counts for signal in signals))
    streams = recordings(point, int(digest(seed, "control"), 16), laser)
    for signal, stream in zip(signals, streams, strict=False):
        with suppress(InputError):
            is_needed = may_alarm(signal.counts, alpha)
            yield signal.counts, _by_plan(signal.plan, stream).counts if is_needed else None


def repeat(
    point: Point,
    engine: str,
    size: int,
    seed: int,
    alpha: float = DEFAULT_ALPHA,
    *,
    lean: bool = False,
) -> list[Repeats]:
    """A blind analysis may find other bins from run to run, so there can be several groups.

    `lean` repeats keep the evidence for the verdict's rule only where they alarm at `alpha`.
    """
    if engine == "exact" and point.setup.layout.heralds:
        assert point.told
        prediction, rng = cached_prediction(point.setup), np.random.default_rng(seed)
        samples = (prediction.sample(point.pulses, seed=rng) for _ in range(size))
        heralded = [one.doubted(point.told.layout.doubts) for one in samples if one.pulses]
        return [Repeats(heralded)] if heralded else []
    if engine == "exact":
        return [(_DrawnWide if point.setup.bins > MAX_PATTERN_BINS else _Drawn)(point, size, seed)]
    signals, groups = _signals(point, size, seed, alpha if lean else None), defaultdict(list)
    runs: Iterator[tuple[Any, ...]] = ((signal.counts,) for signal in signals)
    for run in _with_controls(point, list(signals), seed, alpha) if point.has_control else runs:
        groups[run[0].detectors].append(run)
    return [Repeats(*zip(*group, strict=True)) for group in groups.values()]
