import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from reconstruction.verdicts.exact_tails import lower_tail, tail_is_within

ALPHA = 0.00135


@st.composite
def blocks(draw):
    rows = []
    for _ in range(draw(st.integers(1, 4))):
        pulses = draw(st.integers(1, 100))
        rows.append(
            [
                pulses,
                draw(st.integers(0, pulses)),
                draw(st.integers(0, pulses)),
                draw(st.integers(1, 5)),
            ]
        )
    return rows


@given(blocks())
def test_the_tail_against_exact_integers(rows):
    ways, total = np.array([1], object), 1
    for pulses, a, b, repeats in rows:
        for _ in range(repeats):
            ways = np.convolve(
                ways,
                np.array(
                    [math.comb(a, x) * math.comb(pulses - a, b - x) for x in range(min(a, b) + 1)],
                    object,
                ),
            )
            total *= math.comb(pulses, b)
    for both in np.flatnonzero(ways):
        exact = float(Fraction(sum(ways[: both + 1]), total))
        assert lower_tail(np.array(rows), both) == pytest.approx(
            max(exact, 1e-300), rel=1e-8, abs=0
        )
        for alpha in (ALPHA, 0.0517, 0.413):
            assert tail_is_within(np.array(rows), both, alpha) == (exact <= alpha)


@pytest.mark.parametrize("sigmas", [-20, -3, -1, 1])
def test_the_tail_of_very_many_pulses(sigmas):
    """Blocks with one click on each side add up to a binomial, and one huge block is normal."""
    both = int(1e8 + sigmas * (0.99e8) ** 0.5)
    assert lower_tail(np.array([[100, 1, 1, 10**10]]), both) == pytest.approx(
        stats.binom.cdf(both, 10**10, 0.01), rel=1e-4, abs=0
    )
    both = int(0.25e12 + sigmas * 0.25e6)
    assert lower_tail(np.array([[10**12, 10**12 // 2, 10**12 // 2, 1]]), both) == pytest.approx(
        stats.norm.cdf(sigmas), rel=1e-4, abs=0
    )
