"""What limits a measurement: the shift from each imperfection and tolerance, beside the noise.

The figures are those of a plain analysis, which knows the parts' efficiency and takes the bins to
be equal and flawless. The imperfections are those that a sweep tries as causes of a fake.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from experiments.design.budget_results import FIGURES, Budget, Shift
from experiments.design.inversions import Inversion, best_inversion
from experiments.design.long_runs import LongRun, affordable
from experiments.design.tolerances import Tolerance, tolerances_of
from experiments.measurements.forecasts import counted_share
from experiments.running.progress import QUIET, Progress
from experiments.sweeps.remedies import removals
from experiments.sweeps.truth import Truth
from reconstruction import InputError, Tallies, evaluate_witnesses
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.base.errors import whole_number
from reconstruction.base.findings import Finding, warning
from reconstruction.files.atomic import PathLike
from reconstruction.records.click_counts import MAX_PULSES
from reconstruction.statistics import correlations
from simulator import Declined, Prediction, Setup, load_setup, predict
from simulator.effects import EFFECTS
from simulator.exact.neglect import TOLERATED_BIAS, accuracy_of
from simulator.exact.prediction import ASYMPTOTIC_PULSES

Changes = dict[str, Any]


class _Reading(NamedTuple):
    """What the analysis finds on one setup. The arrays follow `FIGURES`."""

    values: Floats  # all but the last, for which `photons` stands
    photons: Floats  # the reconstructed distribution
    variances: Floats  # for one pulse
    pulses: float  # that the values rest on


class _Bench:
    """A setup, and what becomes of its figures when it is changed."""

    def __init__(self, setup: Setup, pulses: int) -> None:
        self.setup, self.pulses, self.removals = setup, pulses, removals(setup)
        self.efficiency = min(float(setup.apparatus.weights.sum()), 1)
        self.exact, self.on_tags = cache(self._exact), cache(self._on_tags)
        self.flawless = setup.changed(self._without(self.removals))
        self.inversion: Inversion | None = None
        with suppress(Declined):
            self.inversion = best_inversion(predict(self.flawless), pulses)

    def _without(self, effects: Iterable[str]) -> Changes:
        return {key: value for name in effects for key, value in self.removals[name].items()}

    def _read(self, run: Prediction | LongRun, pulses: float) -> _Reading:
        """Tallies are scaled to a very long run, so that no small-sample correction enters the errors."""
        tallies = Tallies._make(None if t is None else t * ASYMPTOTIC_PULSES for t in run.tallies)
        g2: Any = (isinstance(run, Prediction) and run.g2) or math.nan, math.nan
        if tallies.pairs is not None and run.setup.network.detectors > 1:
            patterns = (
                None if (own := run.pattern_distribution) is None else own * ASYMPTOTIC_PULSES
            )
            g2 = correlations.g2(tallies, run.setup.layout.detectors, patterns)
        values, variances = np.transpose(
            [
                correlations.mean_photons(tallies, self.efficiency),
                g2,
                evaluate_witnesses(tallies, ["click_binomial_q"])["click_binomial_q"],
            ]
        ).astype(float)
        c = run.click_distribution
        matrix = self.inversion.matrix if self.inversion else np.full((1, len(c)), math.nan)
        scatter = np.sum((matrix - (matrix @ c)[:, None]) ** 2 @ c)
        variances = np.append(variances * ASYMPTOTIC_PULSES, scatter) / counted_share(run)
        return _Reading(values, matrix @ c, variances, pulses)

    def _exact(self, setup: Setup) -> _Reading | None:
        """None if the exact engine's bias would show even in the shorter of this run and a `LongRun`."""
        with suppress(Declined):
            pulses = min(self.pulses, affordable(setup))
            if accuracy_of(setup.apparatus).bias_in_sigmas(pulses) <= TOLERATED_BIAS:
                return self._read(predict(setup), math.inf)
        return None

    def _on_tags(self, setup: Setup) -> _Reading:
        run = LongRun(setup)
        return self._read(run, run.pulses)

    def nominal(self) -> _Reading:
        """Above 16 bins, only tags give the noise of g2."""
        if not (exact := self.exact(self.setup)):
            return self.on_tags(self.setup)
        if np.isfinite(exact.values[1]) and np.isnan(exact.variances[1]):
            exact.variances[1] = self.on_tags(self.setup).variances[1]
        return exact

    def _pair(self, changes: Changes) -> tuple[_Reading, _Reading]:
        """Before and after: exact if possible, if need be without the effects that prevent it."""
        untouched = [
            name
            for name in self.removals
            if changes.keys().isdisjoint([*self.removals[name], *EFFECTS[name].shaped_by])
        ]
        inexact = [name for name in untouched if EFFECTS[name].exact != "computed"]
        lasting = [name for name in untouched if name == "dead time"]  # it may reach the next pulse
        bases = (self.setup.changed(self._without(out)) for out in ([], inexact, inexact + lasting))
        for base in bases:
            if (before := self.exact(base)) and (after := self.exact(base.changed(changes))):
                return before, after
        return self.on_tags(self.setup), self.on_tags(self.setup.changed(changes))

    def shift(self, changes: Changes) -> Floats:
        """Each figure before the changes less after them, and its error. Shape (2, figures)."""
        before, after = self._pair(changes)
        moved = np.append(
            before.values - after.values, np.linalg.norm(before.photons - after.photons)
        )
        errors = np.sqrt(np.nan_to_num(sum(one.variances / one.pulses for one in (before, after))))
        return np.array([moved, errors])

    def spread(self, tolerance: Tolerance) -> Floats:
        """Each value is moved by ±σ, so that a figure at its optimum shows too. The larger shifts
        add in quadrature."""
        squares = np.zeros((2, len(FIGURES)))
        for unit in np.eye(len(tolerance.nominal)):
            squares += np.max([self.shift(tolerance.moved(s * unit)) ** 2 for s in (1, -1)], axis=0)
        return np.sqrt(squares)

    def truncation(self) -> Floats:
        """What a flawless detector with so few bins gets wrong."""
        found = self.exact(self.flawless) or self.on_tags(self.flawless)
        truth = Truth(self.flawless)
        missed = found.values - [truth.mean, truth.order(2), found.values[2]]
        bias = self.inversion.bias if self.inversion else math.nan
        return np.array([[*missed, bias], np.sqrt(np.nan_to_num(found.variances / found.pulses))])


def _causes(
    bench: _Bench, tolerances: list[Tolerance], findings: list[Finding]
) -> Iterator[tuple[str, Floats]]:
    yield "truncation", bench.truncation()
    tasks = {name: (bench.shift, changes) for name, changes in bench.removals.items() if changes}
    spreads = {f"tolerance of {one.key}": (bench.spread, one) for one in tolerances}
    for cause, (size_of, what) in [*tasks.items(), *spreads.items()]:
        try:
            yield cause, size_of(what)  # type: ignore[operator]
        except InputError as error:
            findings.append(
                warning(
                    "undefined-figure",
                    f"the {cause} is left out, since with that change {error}",
                    None,
                )
            )


@explains_arguments
def error_budget(
    setup: Setup | PathLike,
    pulses: float = 1e7,
    *,
    tolerances: Mapping[str, float] | Iterable[str] = (),
    progress: Progress = QUIET,
) -> Budget:
    """Rank what shifts the mean photon number, g2, Q_B and the reconstructed distribution.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        pulses: The length of the run, which sets the counting noise.
        tolerances: A σ for any key, in its own unit, such as `{"detectors.efficiency": 0.02}`.
        progress: A `Progress` that follows the run.

    Returns:
        A `Budget`, with the largest shift of each figure first.

    Example:
        >>> from tmdbench import load_setup
        >>> budget = error_budget(load_setup("paper-8", {"detectors.dead_time_ns": 150}))
        >>> worst = budget.causes["click_binomial_q"][0]
        >>> worst.cause, round(worst.shift, 3)
        ('dead time', -0.09)
    """
    loaded, count = load_setup(setup), whole_number(pulses, "pulses", low=1, high=MAX_PULSES)
    sigmas = tolerances_of(loaded, tolerances)
    if not loaded.efficiency * loaded.source.mean:
        raise InputError("no light reaches the detectors, so there is no figure to shift")
    bench, findings = _Bench(loaded, count), list(loaded.warnings)
    progress.start("Removing each imperfection", 1 + len(bench.removals) + len(sigmas))
    causes: dict[str, list[Shift]] = {name: [] for name in FIGURES}
    with np.errstate(all="ignore"):
        noises = np.sqrt(bench.nominal().variances / count).tolist()
        for cause, sizes in _causes(bench, sigmas, findings):
            for name, (shift, error) in zip(FIGURES, sizes.T.tolist(), strict=True):
                if math.isfinite(shift):
                    causes[name].append(Shift(cause, round(shift, 12) + 0.0, error))
            progress.advance()
    noise = {name: x if math.isfinite(x) else None for name, x in zip(FIGURES, noises, strict=True)}
    ranked = {name: sorted(own, key=lambda one: -abs(one.shift)) for name, own in causes.items()}
    return Budget(loaded, count, noise, ranked, findings)
