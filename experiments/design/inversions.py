"""How well a design's clicks can be turned back into the photon distribution of a given light."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from experiments.design.long_runs import LongRun
from experiments.measurements.forecasts import counted_share
from reconstruction import loss_matrix, pseudo_inverse
from reconstruction.base.arrays import Floats
from simulator import Declined, Prediction

_LARGEST_CUTOFF = 64  # of the pseudo-inverse
_MOST_PHOTONS = 600  # of the damped inverse
_UNEQUAL = 0.25  # the imbalance from which a tree or an array is inverted on its own response


class Inversion(NamedTuple):
    """A linear map from click frequencies to p_n. Bias and noise are root-sum-squares over n."""

    bias: float
    noise: float
    matrix: Floats

    @property
    def error(self) -> float:
        return math.hypot(self.bias, self.noise)


def _pairing(bins: int) -> Floats:
    """[m, k]: k clicks on equal bins become m when the bins are joined in pairs."""
    m, k = np.arange(bins // 2 + 1)[:, None], np.arange(bins + 1)
    doubles, singles = k - m, 2 * m - k
    ways = (
        singles * math.log(2)
        - gammaln(bins // 2 - m + 1)
        - gammaln(np.abs(doubles) + 1)
        - gammaln(np.abs(singles) + 1)
    )
    ways = np.where((doubles >= 0) & (singles >= 0), ways, -np.inf)
    chances = np.exp(ways - ways.max(axis=0))
    return chances / chances.sum(axis=0)


def _pseudo_inverses(bins: int, efficiency: float) -> Iterator[Floats]:
    """With loss removal, each dropping the click numbers from some point on."""
    size = min(bins, _LARGEST_CUTOFF) + 1
    inverse = loss_matrix(size, 1 / max(efficiency, 1e-3)) @ pseudo_inverse(bins, size - 1)
    for kept in range(2, size + 1):
        if np.abs(inverse[:kept, :kept]).max() < 1e100:
            yield inverse[:kept, :kept]


def _own_inverses(response: Floats) -> Iterator[Floats]:
    """The same for unequal bins, from the square corners of their own response."""
    for kept in range(2, min(response.shape) + 1):
        if response[kept - 1, kept - 1] < 1e-14:
            return
        yield np.linalg.pinv(response[:kept, :kept], rcond=1e-15).astype(np.float64)


def imbalance(weights: Floats) -> float:
    """The relative standard deviation of the bins' efficiencies."""
    return float(weights.std() / max(weights.mean(), 1e-300))


def true_distribution(prediction: Prediction | LongRun) -> Floats:
    """p_n at the input, in the pulses that are analysed."""
    source, arms = prediction.setup.source, prediction.two_arms
    if arms and source.state == "pairs":
        return arms.heralded_weights
    if arms and source.gamma_shape != math.inf:
        raise Declined("it has no photon distribution for noisy light that is split with a herald")
    return source.photon_distribution()


def _damped_inverses(response: Floats) -> Iterator[Floats]:
    """Tikhonov's, from strong damping to weak."""
    left, sizes, right = np.linalg.svd(response, full_matrices=False)
    for damping in np.logspace(-1, -8, 15):
        yield right.T * (sizes / (sizes**2 + damping**2)) @ left.T


def best_inversion(prediction: Prediction | LongRun, pulses: int) -> Inversion:
    """The pseudo-inverse with loss removal or, for light too bright for that, a damped inverse.

    Rare high click numbers add more noise than knowledge, so the inversion may drop them or join
    bins in pairs, whichever gives the least error. More perfect bins thus never do worse.
    With a herald, only the heralded ones among the pulses count.
    """
    c, setup = prediction.click_distribution, prediction.setup
    truth = np.pad(true_distribution(prediction), (0, _LARGEST_CUTOFF + 1))
    counted = pulses * counted_share(prediction)
    photons = int(np.sum(np.cumsum(truth[::-1]) > 1e-6))
    response = cache(lambda: prediction.response.to_photons(photons))

    def judged(inverse: Floats, joined: Floats) -> Inversion:
        matrix = inverse @ joined[: inverse.shape[1]]
        mean = matrix @ c
        missed = truth - np.pad(mean, (0, len(truth) - len(mean)))
        noise = math.sqrt(np.sum((matrix - mean[:, None]) ** 2 @ c) / counted)
        return Inversion(float(np.linalg.norm(missed)), noise, matrix)

    joined, bins = np.eye(len(c)), prediction.bins
    best = nothing = judged(np.zeros((1, 1)), joined)
    is_unequal = setup.network.kind == "loop" or imbalance(setup.apparatus.bin_weights) > _UNEQUAL
    while True:
        inverses = _pseudo_inverses(bins, setup.efficiency)
        if is_unequal:
            inverses = _own_inverses(prediction.response.to_photons(min(bins, _LARGEST_CUTOFF)))
        found = [nothing, *(judged(inverse, joined) for inverse in inverses)]
        if min(each.error for each in found) > nothing.error / 2 and photons <= _MOST_PHOTONS:
            found += [judged(inverse, joined) for inverse in _damped_inverses(joined @ response())]
        best = min(best, *found, key=lambda each: each.error)
        if is_unequal or bins % 2 or bins == 2:
            return best
        joined, bins = _pairing(bins) @ joined, bins // 2
