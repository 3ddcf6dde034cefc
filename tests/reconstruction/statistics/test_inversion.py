import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from scipy.special import stirling2

from reconstruction import (
    ClickCounts,
    Estimate,
    InputError,
    Undefined,
    analyze,
    click_matrix,
    loss_matrix,
    pseudo_inverse,
    pseudo_invert,
    remove_loss,
)
from simulator import Setup, Source, predict, strategies


def exact_chance(bins, k, n):
    return Fraction(math.perm(bins, k) * int(stirling2(n, k, exact=True)), bins**n)


def test_the_click_matrix_is_the_papers():
    expected = [[float(exact_chance(8, k, n)) for n in range(40)] for k in range(9)]
    assert click_matrix(8, 39) == pytest.approx(np.array(expected), rel=1e-13, abs=0)


def test_the_pseudo_inverse_of_two_bins_by_hand():
    assert pseudo_inverse(2).tolist() == [[1, 0, 0], [0, 1, -1], [0, 0, 2]]


@given(st.integers(1, 14))
def test_the_pseudo_inverse_inverts_the_square_block(bins):
    assert pseudo_inverse(bins) @ click_matrix(bins, bins) == pytest.approx(
        np.eye(bins + 1), abs=1e-8
    )


@given(st.floats(0, 1.5), st.floats(0, 1.5))
def test_losses_multiply(a, b):
    assert loss_matrix(9, a) @ loss_matrix(9, b) == pytest.approx(
        loss_matrix(9, a * b), rel=1e-9, abs=1e-9
    )


def test_the_loss_matrix_is_binomial():
    assert loss_matrix(200, 0.6) == pytest.approx(
        stats.binom.pmf(np.arange(200)[:, None], range(200), 0.6), abs=1e-13
    )


@given(strategies.distributions(max_photons=8), st.floats(0.6, 1))
def test_at_most_n_photons_are_recovered_exactly(distribution, efficiency):
    setup = Setup(source=Source.custom(distribution), detectors={"efficiency": efficiency})
    lossless = remove_loss(pseudo_invert(predict(setup).expected_counts()), efficiency=efficiency)
    assert lossless.value == pytest.approx(
        np.pad(distribution, (0, 9 - len(distribution))), abs=1e-7
    )


def test_many_bins_are_inverted_without_rounding():
    nine_photons = [int(exact_chance(32, k, 9) * 32**9) for k in range(33)]
    assert (
        pseudo_invert(ClickCounts.from_histogram(nine_photons)).value.tolist()
        == [0] * 9 + [1] + [0] * 23
    )


def test_negative_entries_are_reported():
    counts = predict(
        Setup(
            source=Source.coherent(2),
            network={"splitters": [0.5, 0.5], "loop_delays_ns": [100]},
            detectors={"efficiency": 0.608},
        )
    ).expected_counts()
    analysis = analyze(counts, efficiency=0.608)
    assert analysis.lossless_distribution.value.min() == pytest.approx(-0.28, abs=0.01)
    assert any("negative beyond chance" in warning for warning in analysis.warnings)


@pytest.mark.parametrize(("bins", "q"), [(32, 0.7), (1024, 0.1), (1024, 0.9)])
def test_amplified_noise_is_undefined_but_the_mandel_q_is_not(bins, q):
    analysis = analyze(
        ClickCounts.from_histogram(
            np.random.default_rng(1).multinomial(10**6, stats.binom.pmf(range(bins + 1), bins, q))
        )
    )
    assert isinstance(analysis.photon_distribution, Undefined)
    assert any("photon distribution is undefined" in warning for warning in analysis.warnings)
    mandel = analysis.witnesses["photon_mandel_q"]
    assert abs(mandel.value) < 5 * mandel.error < 0.1


def test_noise_short_of_that_earns_a_warning():
    counts = ClickCounts.from_histogram(
        np.random.default_rng(1).multinomial(1000, stats.binom.pmf(range(9), 8, 0.6))
    )
    assert "mostly amplified noise" in analyze(counts).warnings[0]


def test_the_error_of_the_efficiency_is_carried():
    """One photon behind a loss: p_1 = c_1 / η."""
    lossless = remove_loss(
        Estimate([0.4, 0.6], np.zeros((2, 2))), efficiency=Estimate(0.6, 0.01**2)
    )
    assert lossless.error == pytest.approx([0.01 / 0.6] * 2)
    assert remove_loss(
        Estimate([0.4, 0.6], np.zeros((2, 2))), efficiency=0.6, target=0.8
    ).value == pytest.approx([0.2, 0.8])
    with pytest.raises(InputError, match=r"write 60% as 0\.6"):
        remove_loss(lossless, efficiency=60)
