import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import kl_div

from experiments import setup_response
from reconstruction import (
    ClickCounts,
    Estimate,
    InputError,
    KnownResponse,
    Undefined,
    analyze,
    fit_distribution,
)
from reconstruction.fitting import regularisation
from simulator import Source, predict

from helpers import setup_of

PAPER = setup_of("paper-8")
N = np.arange(300)


def sample(source, pulses, seed=1, setup=PAPER):
    return predict(setup.with_light(source)).sample(pulses, seed=seed)


@pytest.mark.parametrize(
    ("source", "truth"),
    [
        *((Source.coherent(mean), stats.poisson.pmf(N, mean)) for mean in (0.85, 4, 10)),
        *((Source.thermal(mean), stats.geom.pmf(N + 1, 1 / (1 + mean))) for mean in (0.85, 4)),
        *((Source.fock(n), 1.0 * (n == N)) for n in (1, 3)),
    ],
)
def test_fidelity_without_tuning(source, truth):
    for seed in range(10):
        fit = fit_distribution(sample(source, 1e7, seed), setup_response(PAPER), bounds=False)
        assert fit.fidelity(truth) >= 0.999
        assert fit.converged
        assert (fit.value.min() >= 0, fit.value.sum()) == (True, pytest.approx(1))


@pytest.mark.parametrize(
    "truth",
    [
        np.array([0.5, 0, 0, 0, 0.5]),
        (stats.poisson.pmf(N, 1) + stats.poisson.pmf(N, 8)) / 2,
        Source.squeezed(0.3).photon_distribution(),
    ],
    ids=["cat-like", "two lasers", "squeezed"],
)
def test_light_outside_the_reference_family(truth):
    """A fit that merely returned its reference would miss these by far."""
    for seed in range(10):
        fit = fit_distribution(
            sample(Source.custom(truth), 1e7, seed), setup_response(PAPER), bounds=False
        )
        assert (fit.converged, fit.regularisation < 1) == (True, True)
        assert fit.fidelity(truth) > 0.97


@pytest.mark.parametrize("pulses", [1e7, 1e10, 1e13])
def test_the_fit_converges_where_no_light_fits_exactly(pulses):
    """Counts of an edge state mostly lie outside what light can give, and λ must then go far down.

    The true light is one candidate, so the least deviance is at most its own.
    """
    response, rng = KnownResponse.of_equal_bins(8, 0.6), np.random.default_rng(1)
    chances = np.eye(9)[0] / 2
    for bins in itertools.product(range(9), repeat=4):  # of four photons; 8 stands for a loss
        lost = bins.count(8)
        chances[len(set(bins) - {8})] += 0.4**lost * (0.6 / 8) ** (4 - lost) / 2
    for clicks in rng.multinomial(int(pulses), chances / chances.sum(), 8):
        fit = fit_distribution(ClickCounts.from_histogram(clicks), response, bounds=False)
        assert fit.converged
        assert fit.deviance < 2 * kl_div(clicks, pulses * chances).sum() + 2.5


def test_dead_time_is_part_of_the_response():
    setup = setup_of(PAPER, dead_time_ns=150)
    counts, truth = sample(Source.coherent(8), 1e6, setup=setup), stats.poisson.pmf(N, 8)
    assert fit_distribution(counts, setup_response(setup, counts)).fidelity(truth) > 0.999
    wrong = analyze(counts, efficiency=0.605, fit=True)
    assert any("does not explain the data" in warning for warning in wrong.warnings)
    assert wrong.to_dict()["fitted_distribution"]["low"] is None


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(regularisation, "_NEWTON_STEPS", 1)
    fit = fit_distribution(sample(Source.squeezed(0.3), 1e7), setup_response(PAPER), bounds=False)
    assert (fit.converged, "did not converge" in fit.warnings[0]) == (False, True)


def test_edges():
    response = KnownResponse.of_equal_bins(4, 0.6)
    assert fit_distribution(ClickCounts.from_histogram([100, 0, 0, 0, 0]), response).value[
        0
    ] == pytest.approx(1)
    assert isinstance(
        fit_distribution(ClickCounts.from_histogram([0, 0, 0, 0, 100]), response), Undefined
    )
    with pytest.raises(InputError, match="4 bins, but the counts have 2"):
        fit_distribution(ClickCounts.from_histogram([5, 4, 1]), response)
    with pytest.raises(InputError, match="--device, --setup or --efficiency"):
        analyze(ClickCounts.from_histogram([5, 4, 1]), fit=True)


def test_bounds_by_hand():
    """One perfect bin knows p_0, and of the rest only their sum."""
    fit = fit_distribution(
        ClickCounts.from_histogram([700, 300]), KnownResponse.of_equal_bins(1, 1)
    )
    interval = stats.binomtest(700, 1000).proportion_ci(0.975)
    assert (fit.low[0], fit.high[0]) == pytest.approx(interval, abs=1e-6)
    assert fit.high[1:] == pytest.approx(1 - interval.low, abs=1e-6)
    assert fit.low[1:] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("distribution", "pulses"),
    [
        ([0.2, 0.3, 0.5], 1e3),
        ([0.2, 0.3, 0.5], 1e11),
        ([0.3, 0.6, *[0] * 398, 0.1], 1e6),
        (stats.poisson.pmf(N, 2), 1e5),
    ],
    ids=["few pulses", "many pulses", "a bright tail", "laser"],
)
@pytest.mark.slow
def test_bounds_cover_the_truth_at_their_rate(distribution, pulses):
    setup, runs, misses = setup_of("paper-4"), 60, 0
    for seed in range(runs):
        fit = fit_distribution(
            sample(Source.custom(distribution), pulses, seed, setup),
            setup_response(setup),
            confidence=0.8,
        )
        truth = np.pad(distribution, (0, 2000))[: len(fit.value)]
        misses += fit.low is None or np.any((truth < fit.low - 1e-12) | (truth > fit.high + 1e-12))
        assert fit.low is None or fit.high[0] - fit.low[0] < 0.4
    assert misses <= stats.binom.isf(1e-3, runs, 0.2)


def test_an_uncertain_efficiency_widens_the_bounds():
    counts = sample(Source.fock(1), 1e8, setup=setup_of(efficiency=0.6))
    assert fit_distribution(counts, KnownResponse.of_equal_bins(8, 0.61)).high[1] < 0.99
    assert fit_distribution(counts, KnownResponse.of_equal_bins(8, Estimate(0.61, 0.01**2))).high[
        1
    ] == pytest.approx(1)
