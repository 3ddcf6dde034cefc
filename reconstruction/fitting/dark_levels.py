"""Laser light at other levels of dark counts than a response states: room light comes and goes."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, xlogy

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.laser_mixtures import Lasers
from reconstruction.fitting.known_response import KnownResponse

# Dark counts in one bin and pulse. They differ from laser light only in how they spread over
# unequal bins, so mixtures of these levels stand for those between.
_LEVELS = np.geomspace(1e-6, 3, 66)


def _added_dark(dark: float, bins: int, after: Integers) -> Floats:
    """P(`after` clicks | k before), if each silent bin then clicks with the chance 1 − exp(−dark).

    A negative `dark` gives the inverse, which takes such clicks away.
    """
    before, silent = np.arange(bins + 1), bins - after[:, None]
    added, chance = np.maximum(after[:, None] - before, 0), -math.expm1(-dark)
    ways = gammaln(added + silent + 1) - gammaln(added + 1) - gammaln(silent + 1)
    sizes = np.exp(ways + xlogy(added, abs(chance)) - dark * silent)
    return np.asarray(sizes * np.sign(chance) ** added * (before <= after[:, None]))


def _without_dark(response: KnownResponse) -> KnownResponse:
    """If the response cannot be rebuilt, its dark counts are taken as equal and independent."""
    if response.without_dark:
        return KnownResponse(response.without_dark())
    bins = response.bins
    dark = -math.log(max(response.matrix[0, 0], 1e-100)) / bins
    matrix = np.maximum(_added_dark(-dark, bins, np.arange(bins + 1)) @ response.matrix, 0)
    return KnownResponse(matrix / matrix.sum(axis=0))


@lru_cache(maxsize=4)
def lasers_as_stated(response: KnownResponse) -> Lasers:
    return Lasers.of(response.to_laser, response.matrix.shape[1])


@lru_cache(maxsize=4)
def _lasers_without_dark(response: KnownResponse) -> Lasers:
    return Lasers.of(_without_dark(response).to_laser, response.matrix.shape[1])


def lasers_at_any_dark_level(response: KnownResponse, seen: Booleans) -> list[Lasers]:
    """With the response's own dark counts, with none, and with any level that all bins share."""
    families = [lasers_as_stated(response)]
    if response.matrix[1:, 0].any():
        families.append(_lasers_without_dark(response))
    channels = [_added_dark(dark, response.bins, np.flatnonzero(seen)) for dark in _LEVELS]
    return [*families, families[-1]._replace(channels=np.array(channels))]
