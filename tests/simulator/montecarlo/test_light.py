"""Light with memory, its lifetime, its polarisation and the background, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from simulator import load_setup, simulate
from simulator.montecarlo.engine import TagEngine

from helpers import FIVE_SIGMA, assert_share, counted, fit_p_value, two_bins

PERIOD_PS = 500_000
PULSES = 10**6
LAGS = np.array([1, 2, 3, 6, 20])


def photon_numbers(pulses=PULSES, **keys):
    """[detector, pulse]. Ideal detectors give a tag for each photon."""
    tags = simulate(two_bins(**keys), pulses, seed=1).collect()
    return np.array(
        [
            np.bincount(tags.times_ps[tags.channels == channel] // PERIOD_PS, minlength=pulses)
            for channel in (1, 2)
        ]
    )


def assert_mean(values, expected, *, resolves):
    """Within 5σ. Neighbouring values are correlated, so σ comes from the means of long blocks."""
    means = np.array([block.mean() for block in np.array_split(values, 500)])
    band = 5 * stats.sem(means)
    assert band < resolves * expected, "the sample is too small to decide"
    assert abs(means.mean() - expected) < band, (means.mean(), expected)


def assert_peaks(first, second, mean, expected, *, resolves=0.03):
    """The side peaks of g2 at `LAGS`, for detectors that each see `mean` photons."""
    for lag, peak in zip(LAGS, expected, strict=True):
        assert_mean(first[:-lag] * second[lag:] / mean**2, peak, resolves=resolves)


def clipped_variance(sigma):
    a = 1 / sigma
    return sigma**2 * (1 - 2 * stats.norm.sf(a) - 2 * a * stats.norm.pdf(a)) + 2 * stats.norm.sf(a)


@pytest.mark.parametrize("mean", [0.3, 8])
def test_slow_intensity_noise_decays_and_keeps_its_gamma_distribution(mean):
    a, b = photon_numbers(mean_photons=2 * mean, intensity_noise=0.6, noise_memory_pulses=3)
    assert_peaks(a, b, mean, 1 + 0.36 * np.exp(-LAGS / 3))
    law = stats.nbinom(1 / 0.36, 1 / (1 + 0.36 * 2 * mean))
    independent = np.bincount((a + b)[::40], minlength=400)
    assert fit_p_value(independent, law.pmf(range(400))) > FIVE_SIGMA


@pytest.mark.parametrize("state", ["coherent", "thermal"])
def test_even_pulses_are_brighter_and_odd_ones_dimmer(state):
    a, b = photon_numbers(state=state, mean_photons=2, alternation=0.3)
    assert_mean(a[::2], 1.3, resolves=0.02)
    assert_mean(a[1::2], 0.7, resolves=0.02)
    assert_peaks(a, b, 1, 1 + 0.09 * (-1) ** LAGS)


@pytest.mark.parametrize("light", [{"mean_photons": 1}, {"state": "fock", "photons": 1}])
def test_blinking_raises_the_side_peaks(light):
    a, b = photon_numbers(2 * PULSES, **light, on_share=0.4, blink_time_ns=1500)
    assert_mean(a + b, 0.4, resolves=0.02)
    assert_peaks(a, b, 0.2, 1 + 1.5 * np.exp(-LAGS / 3), resolves=0.05)
    assert (a * b).any() == ("photons" not in light)


def test_each_experiment_starts_blinking_afresh_and_in_the_steady_state():
    setup = two_bins(state="fock", photons=1, on_share=0.3, blink_time_ns=1e15)
    engine = TagEngine(setup.apparatus, 1)
    tags = [sum(map(len, engine.read(3, run)())) for run in range(2000)]
    assert set(tags) == {0, 3}
    assert_share(tags.count(3), 2000, 0.3, resolves=0.2)


@pytest.mark.parametrize(("sigma", "memory"), [(0.3, 0), (1.5, 3)])
def test_polarisation_noise_anticorrelates_the_detectors(sigma, memory):
    a, b = photon_numbers(
        mean_photons=8,
        efficiency=0.5,
        polarisation_noise=sigma,
        polarisation_contrast=[0.8, -0.8],
        noise_memory_pulses=memory,
    )
    depth = 0.64 * clipped_variance(sigma)
    assert_mean(a * b / 4, 1 - depth, resolves=0.02)
    assert_mean(a * (a - 1) / 4, 1 + depth, resolves=0.02)
    assert_peaks(a, b, 2, 1 - depth * np.exp(-LAGS / memory) if memory else np.ones(len(LAGS)))


def test_the_photons_of_a_pulse_share_their_polarisation():
    keys = {"efficiency": 0.5, "polarisation_noise": 0.7, "polarisation_contrast": -1}
    absorbed = photon_numbers(state="fock", photons=2, **keys).sum(axis=0)
    both = (1 + clipped_variance(0.7)) / 4
    assert_share(np.bincount(absorbed), PULSES, np.array([both, 1 - 2 * both, both]))


def test_the_lifetime_delays_each_photon_by_itself():
    setup = two_bins(state="fock", photons=2, pulse_width_ps=0, lifetime_ps=20_000)
    waits = simulate(setup, 1e5, seed=1).collect().times_ps.reshape(-1, 2) % PERIOD_PS - 20_000
    assert stats.kstest(waits.ravel(), stats.expon(0, 20_000).cdf).pvalue > FIVE_SIGMA
    assert stats.kstest(waits[:, 0], stats.expon(0, 10_000).cdf).pvalue > FIVE_SIGMA


def test_a_long_lifetime_loses_no_photon_at_the_end_of_a_run():
    setup = two_bins(state="fock", photons=50, lifetime_ps=3 * PERIOD_PS)
    assert len(simulate(setup, 4, seed=1).collect()) == 200


def test_the_background_is_steady_and_passes_the_network():
    """It neither blinks nor feels the polarisation of the pulses."""
    setup = two_bins(
        mean_photons=0,
        background_hz=2e6,
        splitters=[0.7],
        input_loss_db=3,
        efficiency=[0.4, 0.5],
        on_share=0.1,
        polarisation_noise=1,
        polarisation_contrast=1,
    )
    tags = simulate(setup, PULSES, seed=1).collect()
    for channel, share in ((1, 0.7 * 0.4), (2, 0.3 * 0.5)):
        gaps = np.diff(tags.times_ps[tags.channels == channel])
        law = stats.expon(0, 1e12 / (2e6 * 10**-0.3 * share))
        assert len(gaps) > 50_000 and stats.kstest(gaps, law.cdf).pvalue > FIVE_SIGMA


@pytest.mark.parametrize(
    "keys",
    [
        {"on_share": 0.5, "blink_time_ns": 100},
        {"polarisation_noise": 0.5, "polarisation_contrast": [0.5, -0.5]},
        {"intensity_noise": 0.3, "noise_memory_pulses": 2},
        {"crosstalk_probability": 1e-9, "crosstalk_delay_ns": 104},
        {"pick_every": 3, "pick_leakage": 0.1},
    ],
)
def test_empty_pulses_still_cost_nothing(keys):
    """Going through 1e11 pulses one by one would take minutes."""
    clicks = counted(two_bins(mean_photons=1e-6, **keys), 1e11).clicks
    assert_share(clicks[1], 1e11, 1e-6 * keys.get("on_share", 1), resolves=0.03)


def test_the_quantum_dot_keeps_its_light_in_its_windows():
    setup = load_setup("quantum-dot", {"detectors.dead_time_ns": 0, "source.blink_time_ns": 1e-3})
    absorbed = 0.8 * 10**-1.3 / 2 * (1 - np.exp(-4000 / 600))
    chance = 0.7 * (0.99 * absorbed + 0.01 * (1 - (1 - absorbed) ** 2))
    assert_share(counted(setup, 1e7).pairs.diagonal(), 1e7, chance, resolves=0.02)
    assert setup.warnings == []
