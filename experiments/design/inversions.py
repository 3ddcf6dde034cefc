"""How well a design's clicks can be turned back into the photon distribution of a given light."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from reconstruction import loss_matrix, pseudo_inverse
from reconstruction.base.arrays import Floats
from simulator import Prediction

_LARGEST_CUTOFF = 64  # of the pseudo-inverse
_MOST_PHOTONS = 600  # of the damped inverse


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


def _damped_inverses(response: Floats) -> Iterator[Floats]:
    """Tikhonov's, from strong damping to weak."""
    left, sizes, right = np.linalg.svd(response, full_matrices=False)
    for damping in np.logspace(-1, -8, 15):
        yield right.T * (sizes / (sizes**2 + damping**2)) @ left.T


def best_inversion(prediction: Prediction, pulses: int) -> Inversion:
    """The pseudo-inverse with loss removal or, for light too bright for that, a damped inverse.

    Rare high click numbers add more noise than knowledge, so the inversion may drop them or join
    bins in pairs, whichever gives the least error. More perfect bins thus never do worse.
    """
    c, setup = prediction.click_distribution, prediction.setup
    truth = np.pad(setup.source.photon_distribution(), (0, _LARGEST_CUTOFF))
    photons = int(np.sum(np.cumsum(truth[::-1]) > 1e-6))
    response = cache(lambda: prediction.response.to_photons(photons))

    def judged(inverse: Floats, joined: Floats) -> Inversion:
        matrix = inverse @ joined[: inverse.shape[1]]
        mean = matrix @ c
        missed = truth - np.pad(mean, (0, len(truth) - len(mean)))
        noise = math.sqrt(np.sum((matrix - mean[:, None]) ** 2 @ c) / pulses)
        return Inversion(float(np.linalg.norm(missed)), noise, matrix)

    joined, bins = np.eye(len(c)), prediction.bins
    best = nothing = judged(np.zeros((1, 1)), joined)
    while bins >= 2:
        found = [judged(inverse, joined) for inverse in _pseudo_inverses(bins, setup.efficiency)]
        if min(each.error for each in found) > nothing.error / 2 and photons <= _MOST_PHOTONS:
            found += [judged(inverse, joined) for inverse in _damped_inverses(joined @ response())]
        best = min(best, *found, key=lambda each: each.error)
        joined, bins = _pairing(bins) @ joined, bins // 2
    return best
