"""The stages of a hunt: a survey, a climb, a shortlist, a pruning, and a confirmation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.hunting.probes import LOOK_EVENTS, Look, Probe, Setting, Space
from experiments.hunting.results import Catch
from experiments.running.batch import Batch
from experiments.running.store import seed_from
from experiments.sweeps.causes import Diagnosis
from experiments.sweeps.error_rates import FAMILY_ERROR, detectable_rate
from experiments.sweeps.grid import Sweep
from experiments.sweeps.results import SweepResult
from experiments.sweeps.samples import unit_cube
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.base.arrays import Floats

SURVEYED = 256  # settings; a region of 2% of the ranges holds one with a chance above 99%
_POPULATION, _GENERATIONS, _SHORTLIST = 12, 5, 4
_LOOK_REPEATS = 200
_STANDS_OUT = 4  # alarms that a first look must expect, to see two of them nine times out of ten
_CLOSER, _FINAL = 4, 25  # times the effort of a first look
_KEPT = 0.8  # of the rate, that a simpler setting must keep


class _Found(NamedTuple):
    setting: Setting
    look: Look


class Search:
    """Every probe is a unit of the batch, so a hunt that is run again replays what it has done."""

    def __init__(self, sweep: Sweep, space: Space, tests: Tests, batch: Batch) -> None:
        self._sweep, self._space, self._tests, self._batch = sweep, space, tests, batch
        count = sweep.sampled_points if "points" in sweep.sample else SURVEYED
        self._cube = unit_cube(space.size, count, sweep.seed)
        self._surveyed: list[dict[str, Look]] = []
        self._tail = FAMILY_ERROR / len(tests.names)  # Bonferroni's share for each test
        self.tried: set[str] = set()

    def _probe(self, setting: Setting, tests: Tests, stage: str, effort: int) -> Probe | None:
        try:
            point = self._space.point(setting)
        except InputError:
            return None
        if effort != _FINAL:
            point = replace(point, repeats=min(point.repeats, _LOOK_REPEATS * effort))
        seed = seed_from(self._sweep.seed, stage)
        return Probe(point, self._sweep.engine, tests, seed, effort * LOOK_EVENTS)

    def _looks(
        self, stage: str, settings: Iterable[Setting], tests: Tests, effort: int = 1
    ) -> list[dict[str, Look]]:
        probes = [self._probe(setting, tests, stage, effort) for setting in settings]
        self._batch.complete(stage.partition(",")[0], lambda: filter(None, probes))
        found: list[dict[str, Any]] = [
            self._batch.result(probe) if probe else {} for probe in probes
        ]
        self.tried |= {
            probe.point.key for probe, looks in zip(probes, found, strict=True) if probe and looks
        }
        return [{name: Look(*look) for name, look in looks.items()} for looks in found]

    def _found(
        self, stage: str, settings: Sequence[Setting], test: str, effort: int = 1
    ) -> list[_Found]:
        """Of the settings that can be run."""
        looks = self._looks(stage, settings, self._tests.only([test]), effort)
        pairs = zip(settings, looks, strict=True)
        return [
            _Found(own | {"pulses": look[test].pulses}, look[test]) for own, look in pairs if look
        ]

    def survey(self) -> SweepResult:
        settings = list(map(self._space.setting, self._cube))
        self._surveyed = self._looks("Surveying the ranges", settings, self._tests)
        rows = [
            (own, list(looks.values()))
            for own, looks in zip(settings, self._surveyed, strict=True)
            if looks
        ]
        if not rows:
            raise InputError(
                f'engine = "{self._sweep.engine}" can run none of the settings; use "auto"'
            )
        ranges, ones = self._space.ranges, np.ones(len(rows), bool)
        alarms = np.array([[look.alarms for look in looks] for _, looks in rows])
        return SweepResult(
            columns=list(ranges),
            tests=self._tests.names,
            alpha=self._tests.alpha,
            cells=[
                tuple((own | {"pulses": looks[0].pulses})[key] for key in ranges)
                for own, looks in rows
            ],
            engines=[looks[0].engine for _, looks in rows],
            classical=ones,
            laser=~ones,
            repeats=np.array([looks[0].repeats for _, looks in rows]),
            alarms=alarms,
            pulses_to_fake=np.full(alarms.shape, np.nan),
            causes={},
            warnings=(),
            sampled=tuple((key, own.is_log) for key, own in ranges.items()),
        )

    def _climbed(self, test: str) -> list[_Found]:
        """Differential evolution from the survey's best, unless one of those always alarms."""
        from scipy.optimize import differential_evolution

        alpha, rows = self._tests.alpha, [i for i, looks in enumerate(self._surveyed) if looks]
        rows = sorted(rows, key=lambda i: -self._surveyed[i][test].severity(alpha))[:_POPULATION]
        found = [_Found(self._space.setting(self._cube[i]), self._surveyed[i][test]) for i in rows]

        def shortfalls(population: Floats) -> Floats:
            settings = list(map(self._space.setting, population.T))
            looks = self._looks(f"Hunting {test}, {len(found)}", settings, self._tests.only([test]))
            found.extend(
                _Found(own, look[test]) for own, look in zip(settings, looks, strict=True) if look
            )
            return np.array([-look[test].severity(alpha) if look else np.inf for look in looks])

        if found[0].look.rate < 1:
            differential_evolution(
                shortfalls,
                [(0, 1)] * self._space.size,
                init=np.resize(self._cube[rows], (_POPULATION, self._space.size)),
                maxiter=_GENERATIONS,
                tol=0,
                seed=np.random.default_rng(self._sweep.seed),
                polish=False,
                vectorized=True,
                updating="deferred",
            )
        return sorted(found, key=lambda one: -one.look.severity(alpha))

    def _fakes(self, look: Look) -> bool:
        return look.bounds(self._tail)[0] > self._tests.alpha

    def _pruned(self, best: _Found, test: str) -> Setting:
        """Put each key back to the setup's own value, if the fake stays."""
        setting = best.setting
        for key in [key for key in setting if "." in key]:
            simpler = {name: value for name, value in setting.items() if name != key}
            for _, look in self._found(f"Simplifying {test}", [simpler], test, _CLOSER):
                if self._fakes(look) and look.bounds(0.1)[1] >= _KEPT * best.look.rate:
                    setting = simpler
        return setting

    def _detectable(self, test: str, final: Look) -> float | None:
        """The least rate that stands out in the survey's median repeats, and is then confirmed."""
        usual = np.median([looks[test].repeats for looks in self._surveyed if looks])
        confirmed = detectable_rate(final.repeats, self._tests.alpha, self._tail)
        return confirmed and min(max(confirmed, _STANDS_OUT / float(usual)), 1.0)

    def catch(self, test: str) -> Catch:
        shortlist = [one.setting for one in self._climbed(test)[:_SHORTLIST]]
        closer = self._found(f"Comparing the worst for {test}", shortlist, test, _CLOSER)
        best = max(closer, key=lambda one: one.look.severity(self._tests.alpha))
        setting = self._pruned(best, test) if self._fakes(best.look) else best.setting
        ((setting, look),) = self._found(f"Confirming {test}", [setting], test, _FINAL)
        low = look.bounds(self._tail)[0]
        catch = Catch(self._fakes(look), look.rate, low, look.pulses, look.repeats)
        if not catch.fakes:
            return replace(catch, detectable_rate=self._detectable(test, look))
        point = replace(self._space.point(setting), repeats=look.repeats)
        diagnosis = Diagnosis(
            point, look.engine, self._tests.only([test]), self._sweep.seed, {test: look.alarms}
        )
        (causes,) = self._batch.results(f"Finding the cause for {test}", [diagnosis])
        changes = {key: value for key, value in setting.items() if "." in key}
        changes |= {"analysis": "blind"} if point.is_blind else {}
        changes |= {"control": True} if point.has_control else {}
        return replace(catch, cause=causes[test][0], changes=changes, setup=point.setup)
