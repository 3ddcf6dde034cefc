"""Goodness of fit of a response to laser light, and the largest fault that it leaves possible."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # it loads scipy.optimize, which is slow, at the first use

from reconstruction.base.arrays import Floats
from reconstruction.calibration.scoring import deviance_of
from reconstruction.fitting.known_response import KnownResponse


class Goodness(NamedTuple):
    deviance: float
    degrees_of_freedom: int

    @property
    def is_poor(self) -> bool:
        freedom = self.degrees_of_freedom
        return bool(freedom) and self.deviance > 1.5 * freedom + 7 * freedom**0.5 + 10

    @property
    def widening(self) -> float:
        """The factor by which errors must grow to match the scatter about the fit."""
        freedom = self.degrees_of_freedom
        return math.sqrt(max(self.deviance / freedom, 1)) if freedom else 1.0

    @property
    def unnoticed_deviance(self) -> float:
        """The largest fault that may be there, at 2σ.

        A fault of size D gives a deviance of f + D ± √(2f + 4D), with f degrees of freedom.
        """
        excess = max(self.deviance - self.degrees_of_freedom, 0)
        return excess + 8 + 2 * math.sqrt(2 * self.degrees_of_freedom + 4 * excess + 16)

    def __str__(self) -> str:
        return f"deviance {self.deviance:.0f} for {self.degrees_of_freedom} degrees of freedom"


def _best_laser(response: KnownResponse, clicks: Floats) -> Floats:
    def chances(log_mean: float) -> Floats:
        return response.to_laser(np.exp([log_mean]))[:, 0]

    grid = np.linspace(-30, math.log(response.matrix.shape[1]), 100)
    mean_clicks = np.arange(len(clicks)) @ response.to_laser(np.exp(grid))
    guess = np.interp(clicks @ np.arange(len(clicks)) / clicks.sum(), mean_clicks, grid)
    best = scipy.optimize.minimize_scalar(
        lambda shift: deviance_of(clicks, chances(guess + shift)),
        bounds=(-1, 1),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return chances(guess + best.x)


def goodness_on_lasers(response: KnownResponse, histograms: Sequence[Sequence[int]]) -> Goodness:
    """Each run has its intensity fitted. Only cells that expect over one count add to the freedom."""
    deviance, freedom = 0.0, 0
    for clicks in np.array(histograms, float):
        chances = _best_laser(response, clicks)
        deviance += deviance_of(clicks, chances)
        freedom += max(int(np.sum(clicks.sum() * chances > 1)) - 2, 0)
    return Goodness(deviance, freedom)


def calibrated(
    response: KnownResponse,
    goodness: Goodness,
    runs: Sequence[tuple[float, float]],
    errors: Floats,
) -> KnownResponse:
    """The response, vouched for by runs of (mean clicks, pulses) that could have refuted it.

    `errors` are the relative errors of the bins' efficiencies.
    """
    pulses = sum(pulses for _, pulses in runs)
    if not (pulses and goodness.degrees_of_freedom):
        return response
    return replace(
        response,
        checked=tuple(runs),
        unnoticed_deviance=goodness.unnoticed_deviance,
        by_bin=response.by_bin and replace(response.by_bin, errors=errors, pair_error=pulses**-0.5),
    )


def relative_errors(efficiencies: Floats, replicas: Floats) -> Floats:
    """From the scatter of the replicas, which have one row each."""
    scatter = np.sqrt(np.sum((replicas - efficiencies) ** 2, axis=0) / max(len(replicas), 1))
    return scatter / np.maximum(efficiencies, 1e-12)
