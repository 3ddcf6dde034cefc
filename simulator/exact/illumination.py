"""The light in the recursion: an axis of photon numbers or energies, with a chance at each point.

For mixtures of laser light the axis is the pulse energy, and the bins are independent along it. For
any other light it is the number of photons not yet absorbed. Either way, only sums and products of
non-negative terms occur, so weak light and many bins lose no digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtr

from reconstruction.base.arrays import Floats
from reconstruction.base.compiling import kernel
from simulator.scatter import Scatter

Operator = Callable[[Floats], Floats]
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


@lru_cache(maxsize=64)
def _arrival_times(early: float, late: float, arrival: Scatter, jitter: Scatter) -> Floats:
    """Three rows over a fine grid of arrival times, for integrals with an exponential tail.

    They hold a photon's chance to come before that time, its chance to come at it, and the chance
    that a click at that time gives a tag outside [early, late).
    """
    own = arrival.landmarks()
    at_edges = np.subtract.outer([early, late], jitter.landmarks()).clip(own[0], own[-1])
    breakpoints = np.unique(np.append(own, at_edges))
    halves = np.diff(breakpoints)[:, None] / 2
    times = (breakpoints[:-1, None] + halves * (1 + _NODES)).ravel()
    chances = arrival.density(times) * (halves * _NODE_WEIGHTS).ravel()
    return np.array([arrival.earlier(times), chances, jitter.outside(early - times, late - times)])


class Illumination(ABC):
    size: int

    @abstractmethod
    def log_missed(self, weight: float, share: Any) -> Floats:
        """ln of the chance that no photon of a step is among a given share of them."""

    @abstractmethod
    def first_at(self, weight: float, share: Floats) -> Floats:
        """The density of the share of a step's photons that passes before the first is there."""

    @abstractmethod
    def operator(self, weight: float, later_weight: float, chances: Floats) -> Operator:
        """Carry values back over a step, at which something happens with these chances."""

    def outside_window(
        self, weight: float, efficiency: float, edges: Floats, arrival: Scatter, jitter: Scatter
    ) -> Floats:
        """The chance that the detector fires, but the *first* photon's tag misses the window."""
        if not (arrival.has_tail or jitter.has_tail):
            return self._outside_gaussians(weight, efficiency, edges, arrival.sigma, jitter.sigma)
        before, chances, missed = _arrival_times(*edges, arrival, jitter)
        first = self.first_at(weight, efficiency * before)
        fired = -np.expm1(self.log_missed(weight, efficiency))
        return fired * (chances * missed @ first) / np.maximum(chances @ first, 1e-300)

    def _outside_gaussians(
        self, weight: float, efficiency: float, edges: Floats, pulse: float, jitter: float
    ) -> Floats:
        """E[F(early − j) + F(∞) − F(late − j)] over the jitter j, on a coarser grid.

        F(t) is the chance to have fired by t. The sum runs over whichever of j and t is narrower.
        """
        x = np.linspace(-9, 9, 289)
        if jitter <= pulse:
            fired_by = efficiency * ndtr((edges[:, None] - jitter * x) / max(pulse, 1e-9))
            early, late = self.log_missed(weight, fired_by)
            rest = np.minimum(self.log_missed(weight, efficiency) - late, 0)
            gauss = np.exp(-(x**2) / 2)
            return gauss / gauss.sum() @ (-np.expm1(early) - np.exp(late) * np.expm1(rest))
        passed = self.log_missed(weight, efficiency * ndtr(x))
        before, after = (self.log_missed(weight, efficiency * ndtr(x + dx)) for dx in (-1e-4, 1e-4))
        density = np.exp(passed) * (before - after)
        missed = ndtr((edges[0] - pulse * x) / jitter) + ndtr((pulse * x - edges[1]) / jitter)
        fired = -np.expm1(self.log_missed(weight, efficiency))
        return fired * (missed @ density) / np.maximum(density.sum(axis=0), 1e-300)


class Energies(Illumination):
    def __init__(self, mean_photons: Floats) -> None:
        self.mean_photons, self.size = mean_photons, len(mean_photons)

    def log_missed(self, weight: float, share: Any) -> Floats:
        return np.multiply.outer(-weight * share, self.mean_photons)

    def first_at(self, weight: float, share: Floats) -> Floats:
        return weight * self.mean_photons * np.exp(self.log_missed(weight, share))

    def operator(self, weight: float, later_weight: float, chances: Floats) -> Operator:
        return lambda values: values * chances


@kernel
def _passing(taken: float, passed: float, chances: Floats) -> Floats:
    """[m, n]: of n photons m go on, times the chance that goes with the n − m taken."""
    size = len(chances)
    matrix = np.zeros((size, size + 8))[:, :size]  # rows a power of two apart would fight for cache
    row, following = np.zeros(size + 1), np.zeros(size + 1)
    row[0] = 1
    for n in range(size):
        for m in range(n + 1):
            matrix[m, n] = row[m] * chances[n - m]
        for m in range(n + 2):
            value = row[m] * taken + (row[m - 1] * passed if m else 0)
            following[m] = value if value > 1e-150 else 0  # subnormal numbers would be slow
        row, following = following, row
    return matrix


class PhotonNumbers(Illumination):
    """0 to size − 1 photons, of which the share `lost` reaches no step."""

    def __init__(self, size: int, lost: float) -> None:
        self.size, self._lost, self._numbers = size, lost, np.arange(size)
        self._outside: dict[tuple[Any, ...], Floats] = {}

    def log_missed(self, weight: float, share: Any) -> Floats:
        return np.multiply.outer(
            np.log1p(-np.minimum(share, 1 - 1e-16)) - 700 * (share >= 1), self._numbers
        )

    def first_at(self, weight: float, share: Floats) -> Floats:
        logs = np.multiply.outer(np.log1p(-np.minimum(share, 1 - 1e-16)), self._numbers - 1)
        return np.exp(np.maximum(logs, -300)) * self._numbers  # the floor avoids subnormal numbers

    def outside_window(
        self, weight: float, efficiency: float, edges: Floats, arrival: Scatter, jitter: Scatter
    ) -> Floats:
        """For given photon numbers the weight plays no part, so most steps share their answer."""
        key = efficiency, *edges, arrival, jitter
        if key not in self._outside:
            self._outside[key] = super().outside_window(weight, efficiency, edges, arrival, jitter)
        return self._outside[key]

    def operator(self, weight: float, later_weight: float, chances: Floats) -> Operator:
        rest = later_weight + self._lost
        matrix = _passing(weight / (weight + rest), rest / (weight + rest), chances)
        return lambda values: values @ matrix


def gamma_nodes(shape: float, absorbed: float, bins: int) -> tuple[Floats, Floats]:
    """Relative pulse energies and their weights, for means over a gamma distribution to 1e-14.

    This is the trapezoidal rule in u = ln(energy), stretched to v(u) so that the nodes crowd where
    many bins click and the click distribution is narrow.
    """
    if shape > 1e14 or absorbed == 0:
        return np.ones(1), np.ones(1)
    base, step = math.sqrt(shape + 20), 0.7

    def stretched(u: Any) -> tuple[Any, Any]:
        load = np.sqrt(absorbed * np.exp(u) / bins)
        root = math.sqrt(bins)
        return base * u + 2 * root * np.arcsinh(load), base + root * load / np.hypot(1, load)

    floor = -38 - math.log(max(absorbed, 1))
    lowest = max(floor, math.log(max(gammaincinv(shape, 1e-30) / shape, 1e-300)))
    highest = math.log1p((90 + 10 * math.sqrt(shape)) / shape)
    v = np.arange(stretched(lowest)[0], stretched(highest)[0], step)
    u = np.full(len(v), highest)
    for _ in range(8):  # Newton's method, from above on a convex function
        value, slope = stretched(u)
        u -= (value - v) / slope
    weights = np.exp(shape * (u - np.expm1(u))) / stretched(u)[1]
    weights[0] /= -math.expm1(-shape * step / base)  # the darker pulses, as a geometric series
    return np.exp(u), weights / weights.sum()
