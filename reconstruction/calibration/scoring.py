"""The likelihood of laser data on independent bins, and its maximum by Fisher scoring."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from reconstruction.base.arrays import Booleans, Floats
from reconstruction.records.click_counts import ClickCounts, pattern_bits


class LaserData(ABC):
    """Counts of shape (measurements, groups, cells); each group is one multinomial."""

    counts: Floats

    @abstractmethod
    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        """The cells' chances, and their slopes (last axis) in each bin's mean count w_j x + ν."""


def _click_numbers(silent: Floats, fired: Floats) -> Floats:
    """The distribution of the number of clicks, for independent bins along the last axis."""
    c = np.zeros((*silent.shape[:-1], silent.shape[-1] + 1))
    c[..., 0] = 1
    for j in range(silent.shape[-1]):
        shifted = c[..., :-1] * fired[..., j, None]
        c *= silent[..., j, None]
        c[..., 1:] += shifted
    return c


class Histograms(LaserData):
    def __init__(self, series: Sequence[ClickCounts]) -> None:
        self.counts = np.array([[point.clicks] for point in series], float)

    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        silent = np.exp(-loads)
        fired = -np.expm1(-loads)
        is_left_out = np.eye(loads.shape[1], dtype=bool)
        others = _click_numbers(
            np.where(is_left_out, 1, silent[:, None]), np.where(is_left_out, 0, fired[:, None])
        )
        slopes = -np.diff(others, prepend=0) * silent[..., None]
        return _click_numbers(silent, fired)[:, None], slopes.transpose(0, 2, 1)[:, None]


class SingleBins(LaserData):
    """Each bin by itself; where that is known, only in pulses in which its detector had not clicked.

    Dead time and afterpulses within the pulse then leave the efficiencies unbiased.
    """

    def __init__(self, series: Sequence[ClickCounts]) -> None:
        self.counts = np.array([self._first_clicks(point) for point in series], float)

    @staticmethod
    def _first_clicks(counts: ClickCounts) -> Any:
        if counts.patterns is None or counts.detectors is None:
            fired = np.diagonal(np.asarray(counts.pairs))
            return np.column_stack([counts.pulses - fired, fired])
        bits = pattern_bits(counts.bins)
        fresh = bits @ np.triu(np.equal.outer(counts.detectors, counts.detectors), 1) == 0
        return np.column_stack(
            [counts.patterns @ (fresh * (1 - bits)), counts.patterns @ (fresh * bits)]
        )

    def chances(self, loads: Floats) -> tuple[Floats, Floats]:
        silent = np.exp(-loads)
        slopes = np.stack([-silent, silent], -1)[..., None] * np.eye(loads.shape[1])[:, None]
        return np.stack([silent, -np.expm1(-loads)], -1), slopes


def deviance_of(counts: Floats, chances: Floats) -> float:
    expected = np.maximum(counts.sum(axis=-1, keepdims=True) * chances, 1e-300)
    return float(2 * np.sum(xlogy(counts, counts / expected) - counts + expected))


def loads_of(parameters: Floats, intensities: Floats) -> Floats:
    """[measurement, bin]: the mean number of photons and dark counts, w_j x + ν."""
    return np.outer(intensities, parameters[:-1]) + parameters[-1]


class _Linearised:
    """The weighted least-squares problem at one point, with each row's own intensity projected out."""

    def __init__(
        self,
        data: LaserData,
        counts: Floats,
        parameters: Floats,
        intensities: Floats,
        is_free: Booleans,
    ) -> None:
        self._parameters, self._intensities = parameters, intensities
        chances, slopes = data.chances(loads_of(parameters, intensities))
        totals = np.maximum(counts.sum(axis=-1, keepdims=True), 1)
        sigma = np.sqrt(np.maximum(totals * chances, 1e-3 * counts + 1e-6))
        residual = ((counts - totals * chances) / sigma).reshape(len(counts), -1)
        by_load = (slopes * (totals / sigma)[..., None]).reshape(*residual.shape, -1)
        # Slopes [row, cell, parameter] in (w, ν), and [row, cell] in the row's log-intensity.
        shared = np.dstack([by_load * intensities[:, None, None], by_load.sum(axis=-1)])
        own = by_load @ parameters[:-1] * (intensities * is_free)[:, None]
        self._norm = np.maximum(np.linalg.norm(own, axis=1), 1e-3)
        own /= self._norm[:, None]
        self._overlap = np.einsum("ic,icp->ip", own, shared)
        self._pull = np.einsum("ic,ic->i", own, residual)
        flat = (shared - own[..., None] * self._overlap[:, None]).reshape(-1, len(parameters))
        self._gradient, self._information = flat.T @ residual.ravel(), flat.T @ flat

    def step(self, damping: float) -> tuple[Floats, Floats]:
        """New parameters and intensities. A parameter at zero moves only upwards."""
        moves = (self._parameters > 0) | (self._gradient > 0)
        information, parameters = self._information[np.ix_(moves, moves)], self._parameters.copy()
        damped = information + np.diag(damping * information.diagonal() + 1e-12)
        parameters[moves] = np.maximum(
            parameters[moves] + np.linalg.solve(damped, self._gradient[moves]), 0
        )
        growth = self._pull / (1 + damping) - self._overlap @ (parameters - self._parameters)
        return parameters, self._intensities * np.exp(np.clip(growth / self._norm, -1, 1))


def maximise(
    data: LaserData, counts: Floats, parameters: Floats, intensities: Floats, is_free: Booleans
) -> tuple[Floats, Floats, bool]:
    """Damped Fisher scoring on (w, ν) ≥ 0 and the free intensities. Also says if it converged."""

    def deviance_at(parameters: Floats, intensities: Floats) -> float:
        return deviance_of(counts, data.chances(loads_of(parameters, intensities))[0])

    deviance, damping = deviance_at(parameters, intensities), 1e-4
    for _ in range(300):
        problem = _Linearised(data, counts, parameters, intensities, is_free)
        while not (lower := deviance_at(*problem.step(damping))) <= deviance:
            damping *= 5
            if damping > 1e10:
                return parameters, intensities, True
        parameters, intensities = problem.step(damping)
        gain, deviance, damping = deviance - lower, lower, max(damping / 4, 1e-12)
        if gain < 1e-3 + 1e-7 * deviance and damping < 1:
            return parameters, intensities, True
    return parameters, intensities, False
