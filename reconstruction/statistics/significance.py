"""When an effect counts as seen, and when a bias is too small to matter."""

import math

import numpy as np
from scipy.special import chdtrc, ndtr, xlogy

from reconstruction.base.arrays import Floats, Integers

CLEAR_SIGMAS = 4  # chance shows an effect this clearly once in 30,000 runs
FALSE_ALARMS = float(ndtr(-CLEAR_SIGMAS))
NEGLIGIBLE_BIAS = 0.1  # of a figure's error; it lowers the coverage of ±1σ by 0.2 points


def could_bias(share: float, events: float) -> bool:
    """Whether a figure that rests on so many events could show a bias by this share of itself."""
    return share * math.sqrt(events) > NEGLIGIBLE_BIAS


def excess_sigmas(seen: float, by_chance: float) -> float:
    """In σ of a Poisson count, on a square-root scale so that it holds for few counts."""
    return 2 * (math.sqrt(seen) - math.sqrt(by_chance))


def chances_differ(events: Floats | Integers, trials: Floats | Integers) -> bool:
    """Whether the chance of an event differs between the rows of `events[row, kind]`.

    It is the likelihood-ratio test of binomial counts, with `trials[row]` for each kind.
    """
    tried = 1.0 * np.asarray(trials)[:, None]
    table = np.stack([events, tried - events])
    expected = tried * table.sum(axis=1, keepdims=True) / max(tried.sum(), 1)
    deviance = 2 * np.sum(xlogy(table, table / np.maximum(expected, 1e-300)))
    freedom = (len(tried) - 1) * np.shape(events)[1]
    return bool(freedom and chdtrc(freedom, max(deviance, 0)) < FALSE_ALARMS)
