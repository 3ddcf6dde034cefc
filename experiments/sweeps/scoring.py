"""The tests of a sweep, and what each makes of many experiments."""

import hashlib
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from experiments.measurements.responses import affordable_response, setup_response
from experiments.running.store import digest
from experiments.sweeps.points import Point
from experiments.sweeps.published import OF_TWINS, PUBLISHED, published_values
from experiments.sweeps.repeats import Repeats
from experiments.sweeps.truth import is_steady, true_distribution, true_values
from reconstruction import (
    WITNESSES,
    ClickCounts,
    FittedDistribution,
    InputError,
    KnownResponse,
    evaluate_witnesses,
    fit_distribution,
)
from reconstruction.base.arrays import Floats
from reconstruction.fitting.known_photons import KnownPhotons
from reconstruction.statistics import correlations
from reconstruction.statistics.inversion import are_unequal
from reconstruction.statistics.witnesses import is_below
from reconstruction.verdicts.decision import graded_results, judge, plain_result
from reconstruction.verdicts.non_gaussianity import judge_non_gaussianity
from reconstruction.verdicts.with_device import result_with_device
from simulator import Setup

Witness = Callable[[ClickCounts], Any]  # gives an Estimate, (value, error), or None
CONTROLLED = ("verdict", "robust_verdict")  # the two grades of the verdict; they read a control run
VERDICTS = (*CONTROLLED, "device_verdict")
DECISIONS = (
    *VERDICTS,
    "plain_coincidences",
    "non_gaussianity",
)  # these give a result, and no number
ESTIMATORS = ("mean_photons", "fit_fidelity", *OF_TWINS)  # these never alarm
TESTS = (*WITNESSES, *DECISIONS, "g2", *dict.fromkeys([*PUBLISHED, *ESTIMATORS]))
DEFAULT_TESTS = (*(name for name in WITNESSES if name != "photon_binomial_q"), "verdict")


class Score(NamedTuple):
    """Sums over repeats, for one test. Any repeat that it does not count was declined."""

    answered: int = 0
    alarms: int = 0
    mean: float = 0.0  # of the values
    scatter: float = 0.0  # their summed squares about that mean
    with_error: int = 0  # how many came with an error
    errors: float = 0.0
    covered: int = 0  # how many lay within their error of the true value

    @classmethod
    def of_results(cls, results: NDArray[Any]) -> "Score":
        return cls(int(np.sum(results != "cannot tell")), int(np.sum(results == "nonclassical")))

    @classmethod
    def of_values(
        cls, values: Floats, errors: Floats, floor: float, z: float, truth: float
    ) -> "Score":
        """A value alarms where it lies more than z errors below the floor."""
        values, errors = values[np.isfinite(values)], errors[np.isfinite(values)]
        mean = float(values.mean()) if len(values) else 0.0
        return cls(
            answered=len(values),
            alarms=int(np.sum(is_below(values - floor, errors, z))),
            mean=mean,
            scatter=float(np.sum((values - mean) ** 2)),
            with_error=int(np.isfinite(errors).sum()),
            errors=float(errors[np.isfinite(errors)].sum()),
            covered=int(np.sum(np.abs(values - truth) <= errors + 1e-12)),
        )

    def joined(self, other: "Score") -> "Score":
        sums = Score._make(mine + theirs for mine, theirs in zip(self, other, strict=True))
        share, step = other.answered / max(sums.answered, 1), other.mean - self.mean
        return sums._replace(
            mean=self.mean + share * step, scatter=sums.scatter + self.answered * share * step**2
        )


def _value_and_error(name: str, witness: Witness, counts: ClickCounts) -> tuple[float, float]:
    """A user's witness, NaN where it is undefined."""
    result = witness(counts)
    try:
        pair = (result.value, result.error) if hasattr(result, "value") else result
        pair = (None, None) if pair is None else pair
        value, error = (math.nan if number is None else float(number) for number in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"the witness {name} must give an Estimate, (value, error) or None, got {result!r:.60}"
        ) from None
    return value, error


def _fingerprint(witness: Witness) -> str:
    """Changes with the function, with what it captures, and with the file that defines it."""
    try:
        pickled = cloudpickle.dumps(witness)
    except Exception as error:
        raise InputError(f"a witness must be picklable, to be saved and shared: {error}") from None
    with suppress(TypeError, OSError):
        inner = getattr(witness, "func", witness)
        source = inspect.getsourcefile(inner if inspect.isroutine(inner) else type(inner))
        pickled += Path(source or "").read_bytes()
    return hashlib.sha256(pickled).hexdigest()


def _response(point: Point, repeats: Repeats) -> KnownResponse | None:
    """For all repeats, so it gets the first one's brightness, and not what its bins may object to."""
    response = point.told and setup_response(point.told, ClickCounts(repeats.counts[0].clicks))
    return response if isinstance(response, KnownResponse) else None


def _non_gaussian(counts: ClickCounts, alpha: float) -> str:
    """In the verdict's words, by which alarms are counted."""
    found = judge_non_gaussianity(counts, lambda: judge(counts, alpha=alpha), alpha)
    return "nonclassical" if found.result == "non-Gaussian" else found.result


def _fidelities(point: Point, repeats: Repeats) -> Floats:
    response, truth = _response(point, repeats), true_distribution(point.setup)
    fits = (response and fit_distribution(one, response, bounds=False) for one in repeats.counts)
    return np.array(
        [
            fit.fidelity(truth) if isinstance(fit, FittedDistribution) and fit.converged else np.nan
            for fit in fits
        ]
    )


def _mean_photons(told: Setup, repeats: Repeats, is_true: bool) -> tuple[Floats, Floats]:
    """The values and variances that an analysis with this setup would find."""
    brightest = max(repeats.counts, key=lambda one: np.flatnonzero(one.clicks).max(initial=0))
    response = affordable_response(told, ClickCounts(brightest.clicks))
    if isinstance(response, KnownResponse):
        is_its_own = is_true and repeats.is_drawn  # such counts cannot contradict their model
        means = [
            KnownPhotons(one, response if is_its_own else response.confronted(one)).mean
            for one in repeats.counts
        ]
        values, errors = np.array([(mean.value, mean.error) for mean in means], float).T
        return values, errors**2
    if are_unequal(told.apparatus.weights):
        return np.full(repeats.size, np.nan), np.full(repeats.size, np.nan)
    return correlations.mean_photons(repeats.tallies, told.efficiency, repeats.scatters)


@dataclass(frozen=True)
class Tests:
    """The tests of a sweep: ours by name, and then the user's."""

    ours: tuple[str, ...]
    alpha: float
    users: Mapping[str, Witness] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if taken := set(self.users) & {*WITNESSES, *VERDICTS, *self.ours}:
            raise InputError(f"{taken.pop()} is one of our tests; give your witness another name")

    @property
    def names(self) -> list[str]:
        return [*self.ours, *self.users]

    @property
    def witnesses(self) -> list[str]:
        return [name for name in self.ours if name in WITNESSES]

    @property
    def decisions(self) -> list[str]:
        return [name for name in self.ours if name in DECISIONS]

    @property
    def are_lean(self) -> bool:
        """Whether none of them reads the lags of a run in which the verdict does not alarm."""
        return set(self.names) <= {*WITNESSES, *CONTROLLED, "plain_coincidences", "g2"} - {
            *self.users
        }

    def floor(self, name: str) -> float:
        """The least value that classical light can give. Estimators have none, and never alarm."""
        if name in self.users:
            return 0.0
        return -math.inf if name in ESTIMATORS else 1.0 if name in ("g2", *PUBLISHED) else 0.0

    def only(self, names: Collection[str]) -> "Tests":
        users = {name: witness for name, witness in self.users.items() if name in names}
        return Tests(tuple(name for name in self.ours if name in names), self.alpha, users)

    @cached_property
    def key(self) -> str:
        return digest(
            self.ours, self.alpha, {name: _fingerprint(w) for name, w in self.users.items()}
        )

    def values(self, point: Point, repeats: Repeats) -> dict[str, tuple[Floats, Floats]]:
        """Each repeat's value and error. A test that needs what it was not told is left out."""
        efficiency = (point.told and point.told.efficiency) or None
        found: dict[str, tuple[Floats, Floats]] = {}
        if self.witnesses:
            found |= evaluate_witnesses(
                repeats.tallies, self.witnesses, efficiency=efficiency, scatters=repeats.scatters
            )
        if "g2" in self.ours:
            found["g2"] = correlations.g2(
                repeats.tallies, repeats.detectors, repeats.patterns, repeats.scatters
            )
        if "mean_photons" in self.ours and point.told and efficiency:
            found["mean_photons"] = _mean_photons(point.told, repeats, is_true=not point.assumed)
        found = {name: (value, np.sqrt(variance)) for name, (value, variance) in found.items()}
        if published := [name for name in self.ours if name in PUBLISHED]:
            found |= published_values(repeats.counts, published)
        if "fit_fidelity" in self.ours and point.told:
            found["fit_fidelity"] = _fidelities(point, repeats), np.full(repeats.size, np.nan)
        for name, witness in self.users.items():
            pairs = np.array([_value_and_error(name, witness, one) for one in repeats.counts])
            found[name] = pairs[:, 0], pairs[:, 1]
        return found

    def _results(self, point: Point, repeats: Repeats) -> dict[str, NDArray[Any]]:
        found = {}
        if set(CONTROLLED) & set(self.ours):
            decide = repeats.controlled_results if repeats.controls else repeats.results
            grades = zip(CONTROLLED, decide(graded_results, self.alpha).T, strict=True)
            found = {name: results for name, results in grades if name in self.ours}
        if "plain_coincidences" in self.ours:
            found["plain_coincidences"] = repeats.results(plain_result, self.alpha)
        if "non_gaussianity" in self.ours:
            found["non_gaussianity"] = np.array(
                [_non_gaussian(one, self.alpha) for one in repeats.counts]
            )
        if "device_verdict" in self.ours and (response := _response(point, repeats)):
            found["device_verdict"] = np.array(
                [result_with_device(one, response, alpha=self.alpha) for one in repeats.counts]
            )
        return found

    def truths(self, point: Point) -> dict[str, float]:
        if not set(self.ours) - set(DECISIONS) or not is_steady(point.setup.source, point.pulses):
            return {}
        return {name: v for name, v in true_values(point.setup).items() if name in self.ours}

    def scores(self, point: Point, groups: list[Repeats]) -> dict[str, Score]:
        totals, truths, z = (
            dict.fromkeys(self.names, Score()),
            self.truths(point),
            -ndtri(self.alpha),
        )
        for repeats in groups:
            for name, results in self._results(point, repeats).items():
                totals[name] = totals[name].joined(Score.of_results(results))
            for name, (values, errors) in self.values(point, repeats).items():
                score = Score.of_values(
                    values, errors, self.floor(name), z, truths.get(name, np.nan)
                )
                totals[name] = totals[name].joined(score)
        return totals
