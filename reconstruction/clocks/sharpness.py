"""How sharp the peaks of folded arrival times are, from the pairs of tags that lie close together."""

import math

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.evidence import price

FINEST_PS = 10  # no detector and tagger together resolve less
_MOST_TAGS = 2**13


@kernel
def close_pairs(offsets: Integers, reaches: Integers) -> Integers:
    """For each reach, how many pairs of the sorted offsets lie closer than that."""
    pairs = np.zeros(len(reaches), np.int64)
    for i, reach in enumerate(reaches):
        first = 0
        for last, offset in enumerate(offsets):
            while offsets[first] + reach <= offset:
                first += 1
            pairs[i] += last - first
    return pairs


def peak_width(offsets: Integers, period_ps: float) -> float | None:
    """About the peaks' FWHM: the distance below which the density of close pairs stops rising.

    None if close pairs are no commoner than for steady light.
    """
    offsets = np.sort(offsets[:_MOST_TAGS])
    step = max(int(np.gcd.reduce(np.diff(offsets))), FINEST_PS)
    widths = 2 * step * 2.0 ** np.arange(math.floor(math.log2(max(period_ps / step / 4, 1))) + 1)
    by_chance = len(offsets) * (len(offsets) - 1) / period_ps * widths
    excess = 2.0 * close_pairs(offsets, np.ceil(widths / 2).astype(np.int64)) - by_chance
    is_clear = excess > np.sqrt(4 * price(len(widths)) * (excess + by_chance + 1))
    if not is_clear.any():
        return None
    density = np.where(is_clear, excess / widths, 0)
    return float(widths[density >= density.max() / math.sqrt(2)][-1])
