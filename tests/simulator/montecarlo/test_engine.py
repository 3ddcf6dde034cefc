"""Each imperfection against a closed form, and all together against a slow simulator."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from reconstruction import InputError, bin_covariance
from simulator import Setup, simulate, strategies
from simulator.montecarlo.samplers import Dice, rolls

from helpers import (
    FIVE_SIGMA,
    REFERENCE_CASES,
    assert_share,
    counted,
    fit_p_value,
    same_p_value,
    setup_of,
    two_bins,
)
from oracles import SIGMA, slow_counts, slow_tags

PERIOD_PS = 500_000


def times_on(setup, pulses, channel=1):
    tags = simulate(setup, pulses, seed=1).collect()
    return tags.times_ps[tags.channels == channel]


@pytest.mark.parametrize("case", REFERENCE_CASES)
def test_tags_agree_with_the_walrus(case):
    counts = counted(Setup(**case["setup"]), 2e6)
    assert fit_p_value(counts.clicks, case["click_distribution"]) > FIVE_SIGMA
    assert_share(counts.pairs.diagonal(), counts.pulses, case["bin_means"], resolves=0.03)
    if "pattern_distribution" in case:
        assert fit_p_value(counts.patterns, case["pattern_distribution"]) > FIVE_SIGMA


@pytest.mark.parametrize(("paralyzable", "share"), [(False, 1 / (1 + 0.8)), (True, np.exp(-0.8))])
def test_dark_rate_under_dead_time(paralyzable, share):
    setup = two_bins(mean_photons=0, dark_rate_hz=1e6, dead_time_ns=800, paralyzable=paralyzable)
    times, expected = times_on(setup, 2e6), 1e6 * share
    assert abs(len(times) - expected) < 5 * expected**0.5
    assert np.diff(times).min() >= 800_000


def test_dead_time_carries_across_pulses():
    """A click costs the next pulse, so a share q / (1 + q) of the pulses click."""
    q = 1 - np.exp(-1)
    assert_share(
        len(times_on(two_bins(mean_photons=2, dead_time_ns=750), 1e6)),
        1e6,
        q / (1 + q),
        resolves=0.01,
    )


def test_recovery_lowers_the_next_bin():
    counts = counted(
        setup_of("paper-4", mean_photons=2, recovery_ns=40, repetition_rate_hz=1e5), 2e6
    )
    after_a_click = 1 - np.exp(-2 * 0.608 / 4 * (1 - np.exp(-50 / 40)))
    assert_share(counts.pairs[0, 1], counts.pairs[0, 0], after_a_click, resolves=0.02)


@pytest.mark.parametrize(("width", "jitter"), [(100, 0), (0, 50), (300, 400), (900, 700)])
def test_pulse_width_and_jitter_are_gaussian_fwhm(width, jitter):
    offsets = (
        times_on(two_bins(pulse_width_ps=width, jitter_ps=[jitter, 0]), 1e6) % PERIOD_PS - 20_000
    )
    sigma = np.hypot(width, jitter) * SIGMA
    edges = np.unique(np.round(np.linspace(-4, 4, 30) * sigma)) + 0.5
    chances = np.diff(stats.norm.cdf(edges, scale=sigma), prepend=0, append=1)
    assert (
        fit_p_value(np.bincount(edges.searchsorted(offsets), minlength=len(chances)), chances)
        > FIVE_SIGMA
    )


def test_afterpulses_cascade_after_the_dead_time():
    setup = two_bins(
        state="fock",
        photons=1,
        splitters=[1],
        pulse_width_ps=0,
        repetition_rate_hz=1e5,
        dead_time_ns=30,
        afterpulse_probability=0.2,
        afterpulse_delay_ns=70,
    )
    times = times_on(setup, 5e5)
    waits = np.diff(times)[times[1:] % 10**7 != 20_000]
    assert_share(len(waits), len(times), 0.2, resolves=0.02)
    assert stats.kstest(waits, stats.expon(30_000, 70_000).cdf).pvalue > FIVE_SIGMA


def test_crosstalk_fires_each_other_detector_without_a_cascade():
    setup = two_bins(state="fock", photons=1, fanout=2, dead_time_ns=10, crosstalk_probability=0.3)
    assert (
        fit_p_value(counted(setup, 5e5).clicks, [0, *stats.binom.pmf(range(4), 3, 0.3)])
        > FIVE_SIGMA
    )


def test_crosstalk_follows_the_cable_but_not_the_fibre():
    keys = {
        "state": "fock",
        "photons": 1,
        "splitters": [1],
        "pulse_width_ps": 0,
        "crosstalk_probability": 1,
    }
    setup = two_bins(**keys, fibre_delay_ns=[3, 40], cable_delay_ns=[0.5, 7])
    assert simulate(setup, 1, seed=1).collect().times_ps.tolist() == [23_500, 30_000]
    assert [window.start_ns for window in setup.layout.bins] == [23, 66.5]


def test_shared_dead_time_keeps_the_first_of_both_channels():
    counts = counted(two_bins(mean_photons=1, shared_dead_time_ns=10), 1e6)
    assert counts.patterns[3] == 0
    assert_share(counts.patterns[1:3], 1e6, (1 - np.exp(-1)) / 2, resolves=0.01)


def test_resolution_rounds_tags_and_syncs():
    fine, coarse = (
        simulate(setup_of("paper-8", resolution_ps=step, repetition_rate_hz=1.9e6), 1e4, seed=1)
        for step in (1, 250)
    )
    assert np.array_equal(
        coarse.collect().times_ps, np.floor(fine.collect().times_ps / 250 + 0.5) * 250
    )
    assert np.array_equal(
        coarse.sync.times_ps(0, 100), np.round(np.arange(100) / 1.9e6 * 4e9) * 250
    )


def test_drift_is_a_sine_in_the_mean():
    pulses = times_on(two_bins(mean_photons=0.4, drift=0.6, drift_period_s=1e-5), 2e6) // PERIOD_PS
    expected = (1 + 0.6 * np.sin(2 * np.pi * np.arange(20) / 20)) / 20
    assert fit_p_value(np.bincount(pulses % 20), expected) > FIVE_SIGMA
    assert abs(len(pulses) - 4e5) < 5 * 4e5**0.5


@pytest.mark.parametrize("mean", [1e-6, 2e-3])
def test_empty_pulses_are_skipped_rightly(mean):
    waits = np.diff(
        times_on(two_bins(mean_photons=mean, splitters=[1], dead_time_ns=1), 2e5 / mean)
        // PERIOD_PS
    )
    edges = np.round(np.linspace(0.05, 5, 40) / mean)
    chances = np.diff(1 - np.exp(-mean * edges), prepend=0, append=1)
    assert fit_p_value(np.bincount(edges.searchsorted(waits)), chances) > FIVE_SIGMA


@pytest.mark.parametrize(
    ("keys", "pair", "sign"),
    [
        ({"crosstalk_probability": 0.01}, (0, 4), 1),
        ({"afterpulse_probability": 0.5, "window_ns": 10}, (0, 1), 1),
        ({"dead_time_ns": 150}, (0, 1), -1),
        ({}, (0, 1), 0),
        ({"jitter_ps": 900}, (0, 4), 0),
    ],
)
def test_the_covariance_shows_each_fault_with_its_sign(keys, pair, sign):
    covariance = bin_covariance(counted(setup_of("paper-8", **keys), 2e6))
    sigmas = covariance.value[pair] / covariance.error[pair]
    assert np.sign(sigmas) * (abs(sigmas) > 5) == sign


@pytest.mark.parametrize(
    "keys",
    [
        {
            "dead_time_ns": [650, 320],
            "paralyzable": [True, False],
            "drift": 0.5,
            "drift_period_s": 1e-5,
        },
        {"recovery_ns": [150, 20], "dark_rate_hz": 1e6, "intensity_noise": 0.4, "loop_loss_db": 1},
        {
            "afterpulse_probability": [0.4, 0.1],
            "afterpulse_delay_ns": 120,
            "crosstalk_probability": [0.2, 0.05],
        },
        {
            "shared_dead_time_ns": 120,
            "cable_delay_ns": [0, 30],
            "fibre_delay_ns": [4, 0],
            "splitters": [0.6, 0.3],
        },
        {
            "fanout": 2,
            "crosstalk_probability": 0.3,
            "pulse_width_ps": 20_000,
            "jitter_ps": 9000,
            "input_loss_db": 1,
        },
        {
            "intensity_noise": 0.8,
            "noise_memory_pulses": 1.5,
            "alternation": 0.4,
            "lifetime_ps": 12_000,
            "background_hz": 2e6,
        },
        {
            "repetition_rate_hz": 1e7,
            "pick_every": 5,
            "pick_leakage": 0.2,
            "on_share": 0.6,
            "blink_time_ns": 400,
            "polarisation_noise": 0.8,
            "polarisation_contrast": [0.6, -0.3],
            "noise_memory_pulses": 1,
        },
        {
            "crosstalk_probability": [0.5, 0.3],
            "crosstalk_delay_ns": [104, 490],
            "paralyzable": True,
            "recovery_ns": 60,
            "jitter_tail_ps": [9000, 0],
            "tagger_dead_time_ns": 102,
            "shared_dead_time_ns": 3,
        },
        {
            "shared_sag": [0.7, 0.3],
            "shared_sag_ns": [150, 600],
            "dark_rate_hz": 1e6,
            "afterpulse_probability": 0.3,
        },
    ],
)
def test_against_the_slow_simulator(keys):
    """Compared are the patterns, and each pulse's clicks against those of the one before."""
    setup, pulses = setup_of("paper-4", mean_photons=2, window_ns=30, **keys), 60_000
    tags = simulate(setup, 10 * pulses, seed=1).collect()
    tables = []
    for (channels, times), size in (
        ((tags.channels, tags.times_ps), 10 * pulses),
        (np.array(slow_tags(setup, pulses, 1)).T, pulses),
    ):
        bits = slow_counts(channels, times, PERIOD_PS * np.arange(size), setup.layout, None)[0]
        k = np.minimum(bits.sum(axis=1), 3)
        tables.append(
            (
                np.bincount(bits @ 2 ** np.arange(setup.bins), minlength=2**setup.bins),
                np.bincount(4 * k[:-1:2] + k[1::2], minlength=16),
            )
        )
    for fast, slow in zip(*tables, strict=True):
        assert same_p_value(fast, slow) > FIVE_SIGMA


@given(strategies.setups(), st.integers(1, 300), st.sampled_from([0, 40]))
def test_chunk_size_changes_nothing(setup, chunk_tags, shared_dead_time):
    setup = setup.changed({"tagger.shared_dead_time_ns": shared_dead_time})
    whole, pieces = (
        simulate(setup, 400, seed=7, **keys).collect() for keys in ({}, {"chunk_tags": chunk_tags})
    )
    assert np.array_equal(whole.times_ps, pieces.times_ps)
    assert np.array_equal(whole.channels, pieces.channels)


@given(strategies.detectors(sag=True), st.integers(1, 30))
def test_a_sag_lasts_from_one_chunk_into_the_next(detectors, chunk_tags):
    setup = setup_of().model_copy(update={"detectors": detectors})
    whole, pieces = (
        simulate(setup, 400, seed=7, **keys).collect() for keys in ({}, {"chunk_tags": chunk_tags})
    )
    assert np.array_equal(whole.times_ps, pieces.times_ps)


@given(strategies.setups())
def test_tags_are_sorted_and_respect_the_dead_time(setup):
    tags = simulate(setup, 3000, seed=3, chunk_tags=500).collect()
    assert np.all(np.diff(tags.times_ps) >= 0)
    channels = np.arange(setup.network.detectors) + 1
    detectors, tagger = setup.detectors, setup.tagger
    for channel, dead, jitter, tail in np.broadcast(
        channels, detectors.dead_time_ns, detectors.jitter_ps, detectors.jitter_tail_ps
    ):
        gaps = np.diff(tags.times_ps[tags.channels == channel]) + tagger.resolution_ps
        assert np.all(gaps >= 1000 * dead - 4 * jitter - 25 * tail)
        assert np.all(gaps >= 1000 * tagger.dead_time_ns)


def test_seeds():
    def first_times(seed):
        return simulate("paper-8", 100, seed=seed).collect().times_ps.tolist()

    fresh = simulate("paper-8", 100)
    assert first_times(1) == first_times(1) != first_times(2)
    assert first_times(np.random.default_rng(5)) == first_times(np.random.default_rng(5))
    assert fresh.collect().times_ps.tolist() == first_times(fresh.seed)


def test_the_random_bits_are_those_of_splitmix64():
    """Its first outputs from the seed 1234567, as the reference implementation gives them."""
    words = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], "<u8")
    rolled = rolls(16, Dice.loaded(np.ones(2**14), range(2**14)), 1234567)
    assert np.array_equal(rolled[4:], words.view("<u2") % 2**14)


def test_dice_reach_chances_far_below_a_table_cell():
    chances = np.array([0.6, 2e-5, 0, 0.39997, 1e-5])
    faces = rolls(10**8 // 4, Dice.loaded(chances, range(3, 8)), 1)
    assert_share(np.bincount(faces)[[3, 4, 6, 7]], len(faces), chances[chances > 0], resolves=0.35)
    assert 5 not in faces


@pytest.mark.parametrize(
    ("keys", "pulses"),
    [
        ({}, 1e13),
        ({}, 1e12),
        ({"repetition_rate_hz": 1, "mean_photons": 0}, 1e8),
        ({"mean_photons": 0, "background_hz": 1e11}, 1e7),
        ({"pick_every": 10_000, "pick_leakage": 1}, 1e8),
        ({}, 0),
        ({}, 2.5),
    ],
)
def test_runs_past_the_limits_are_refused(keys, pulses):
    with pytest.raises(InputError, match="pulses"):
        simulate(setup_of(**keys), pulses)
