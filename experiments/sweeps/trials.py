"""How each kind of test is evaluated on the repeats of one point."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.measurements.responses import affordable_response, setup_response
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import Repeats
from experiments.sweeps.truth import true_distribution
from reconstruction import (
    WITNESSES,
    ClickCounts,
    Estimate,
    FittedDistribution,
    KnownResponse,
    evaluate_witnesses,
    fit_distribution,
)
from reconstruction.base.arrays import Floats
from reconstruction.fitting.known_photons import KnownPhotons
from reconstruction.statistics import correlations
from reconstruction.statistics.inversion import are_unequal
from reconstruction.verdicts.decision import graded_results, judge
from reconstruction.verdicts.non_gaussianity import judge_non_gaussianity
from reconstruction.verdicts.with_device import result_with_device

Values = tuple[Floats, Floats]  # and their errors
Results = NDArray[np.str_]


class Trial:
    """What several tests share is computed once. One that needs what it was not told gives None."""

    def __init__(
        self, point: Point, repeats: Repeats, names: Collection[str], alpha: float
    ) -> None:
        self.repeats, self.alpha, self._point, self._names = repeats, alpha, point, names
        self._efficiency = point.told_efficiency

    @cached_property
    def witnesses(self) -> dict[str, Values]:
        names, repeats = [name for name in self._names if name in WITNESSES], self.repeats
        found = evaluate_witnesses(
            repeats.tallies, names, efficiency=self._efficiency, scatters=repeats.scatters
        )
        return {name: (value, np.sqrt(variance)) for name, (value, variance) in found.items()}

    def one_by_one(self, figure_of: Callable[[ClickCounts], Any]) -> Values:
        """A figure that each repeat's own analysis publishes."""
        figures = map(figure_of, self.repeats.counts)
        pairs = [
            (x.value, x.error) if isinstance(x, Estimate) else (np.nan, np.nan) for x in figures
        ]
        values, errors = np.array(pairs, float).T
        return values, errors

    def g2(self) -> Values:
        own = self.repeats
        value, variance = correlations.g2(own.tallies, own.detectors, own.patterns, own.scatters)
        return value, np.sqrt(variance)

    def mean_photons(self) -> Values | None:
        """As an analysis with the told setup would find it."""
        told, repeats = self._point.told, self.repeats
        if not told or not self._efficiency:
            return None
        brightest = max(repeats.counts, key=lambda one: np.flatnonzero(one.clicks).max(initial=0))
        response = affordable_response(told, ClickCounts(brightest.clicks))
        if isinstance(response, KnownResponse):
            if repeats.is_drawn and not self._point.assumed:  # such counts cannot contradict it
                return self.one_by_one(lambda one: KnownPhotons(one, response).mean)
            return self.one_by_one(lambda one: KnownPhotons(one, response.confronted(one)).mean)
        if are_unequal(told.apparatus.bin_weights):
            return None
        value, variance = correlations.mean_photons(
            repeats.tallies, told.efficiency, repeats.scatters
        )
        return value, np.sqrt(variance)

    @cached_property
    def _response(self) -> KnownResponse | None:
        """One for all repeats: it takes the first one's brightness, but is not tested on its bins."""
        told = self._point.told
        response = told and setup_response(told, ClickCounts(self.repeats.counts[0].clicks))
        return response if isinstance(response, KnownResponse) else None

    def fidelities(self) -> Values | None:
        if not self._response:
            return None
        truth = true_distribution(self._point.setup)
        fits = (fit_distribution(one, self._response, bounds=False) for one in self.repeats.counts)
        values = [
            fit.fidelity(truth) if isinstance(fit, FittedDistribution) and fit.converged else np.nan
            for fit in fits
        ]
        return np.array(values), np.full(len(values), np.nan)

    @cached_property
    def grades(self) -> Results:
        """[repeat, grade of the verdict]"""
        own = self.repeats
        return (own.controlled_results if own.controls else own.results)(graded_results, self.alpha)

    def with_device(self) -> Results | None:
        if not (response := self._response):
            return None
        return np.array(
            [result_with_device(one, response, alpha=self.alpha) for one in self.repeats.counts]
        )

    def non_gaussianity(self) -> Results:
        """In the verdict's words, by which alarms are counted."""

        def result(counts: ClickCounts) -> str:
            found = judge_non_gaussianity(
                counts, lambda: judge(counts, alpha=self.alpha), self.alpha
            )
            return "nonclassical" if found.result == "non-Gaussian" else found.result

        return np.array(list(map(result, self.repeats.counts)))
