"""Errors for unsteady light. The expected values come from independent runs, or from closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from experiments import Sweep, run_sweep, setup_response
from experiments.sweeps.outcomes import Outcomes
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import Repeats, counted as runs_of
from experiments.sweeps.scoring import Tests as SweepTests
from reconstruction import (
    BinLayout,
    ClickCounts,
    analyze,
    bin_covariance,
    bin_means,
    click_distribution,
    count_clicks,
    fit_distribution,
    fit_response,
    pseudo_invert,
    remove_loss,
    witness_estimates,
)
from reconstruction.statistics.scatter import variance_factor
from reconstruction.statistics.steadiness import is_unsteady

from helpers import ONE_SIGMA, assert_share, counted, setup_of

PERIOD_NS = 500


def blinking(blink_pulses, **keys):
    usual = {"efficiency": 0.6, "mean_photons": 2, "repetition_rate_hz": 1e9 / PERIOD_NS}
    return setup_of(**usual | keys, on_share=0.3, blink_time_ns=blink_pulses * PERIOD_NS)


def runs(setup, pulses, repeats):
    return list(runs_of(Point((), setup, pulses, repeats), repeats, seed=1))


def assert_errors_match_the_spread(estimates, entries=...):
    """The spread of n runs is itself known to 1/√(2n)."""
    spread = np.std([one.value for one in estimates], axis=0)[entries]
    stated = np.sqrt(np.mean([one.error**2 for one in estimates], axis=0))[entries]
    assert np.log(stated / spread) == pytest.approx(0, abs=5 / (2 * len(estimates)) ** 0.5)


@pytest.mark.usefixtures("in_tmp")
@pytest.mark.parametrize("blink_pulses", [5, 200])
@pytest.mark.slow
def test_under_blinking_one_sigma_covers_68_percent(blink_pulses):
    tests = ["mean_photons", "g2", "click_binomial_q"]
    setup = blinking(blink_pulses, mean_photons=0.5)
    sweep = Sweep(setup=setup, tests=tests, repeats=500, grid={"pulses": 2e4}, engine="tags")
    for row in run_sweep(sweep, jobs=1).rows():
        assert_share(row["coverage"] * 500, 500, ONE_SIGMA, resolves=0.16)


@pytest.mark.parametrize("fanout", [1, 4])
def test_every_estimate_scatters_as_its_error_says(fanout):
    series = runs(blinking(50, fanout=fanout), 10_000, 100)
    photons = [pseudo_invert(one) for one in series]
    assert_errors_match_the_spread([bin_means(one) for one in series])
    assert_errors_match_the_spread([bin_covariance(one) for one in series], (slice(2), slice(6)))
    assert_errors_match_the_spread([click_distribution(one) for one in series], slice(5))
    assert_errors_match_the_spread(photons, slice(4))
    assert_errors_match_the_spread([remove_loss(one, efficiency=0.9) for one in photons], slice(3))
    witnesses = [witness_estimates(one, efficiency=0.6) for one in series]
    for name in witnesses[0].keys() - {"moment_matrix"}:  # whose error is cautious by design
        assert_errors_match_the_spread([one[name] for one in witnesses])


def test_the_fit_covers_the_mean_of_blinking_light():
    setup = blinking(200, mean_photons=0.5)
    response, true = setup_response(setup), 0.3 * 0.5
    series = runs(setup, 20_000, 100)
    from_tags = [fit_distribution(one, response, bounds=False).mean for one in series]
    assert_errors_match_the_spread(from_tags)
    assert_share(
        sum(abs(mean.value - true) < mean.error for mean in from_tags), 100, ONE_SIGMA, resolves=0.4
    )
    fits = [fit_distribution(one, response) for one in series[:8]]
    assert all(fit.low[0] < 0.7 + 0.3 * np.exp(-0.5) < fit.high[0] for fit in fits)


def test_the_factor_against_its_closed_form():
    """A photon clicks with the chance q while on, so clicks correlate as q²b(1 − b)·exp(−m/τ)."""
    setup, q, b = blinking(20, state="fock", photons=1), 0.6, 0.3
    expected = 1 + 2 * q * (1 - b) / (1 - q * b) / np.expm1(1 / 20)
    expected *= stats.t.ppf(stats.norm.cdf(1), 16) ** 2
    factors = [variance_factor(one) for one in runs(setup, 10_000, 200)]
    assert np.mean(factors) == pytest.approx(expected, rel=5 * (2 / 16 / 200) ** 0.5)
    assert variance_factor(ClickCounts.from_histogram([5, 4, 3])) == 1


@pytest.mark.parametrize(
    ("keys", "pulses"),
    [({}, 300), ({"mean_photons": 0.005}, 10_000), ({"state": "thermal", "mean_photons": 9}, 300)],
)
def test_steady_light_keeps_its_errors(keys, pulses):
    series = runs(setup_of("paper-8", **keys), pulses, 500)
    assert sum(map(is_unsteady, series)) <= 5
    steady = next(one for one in series if not is_unsteady(one))
    assert analyze(steady).to_dict() == analyze(replace(steady, stretches=None)).to_dict()
    assert variance_factor(steady) == 1


def test_a_wandering_splitting_ratio_widens_the_bins_but_not_their_sum():
    rng, pulses = np.random.default_rng(1), np.arange(100_000)
    share = np.repeat(rng.uniform(0.3, 0.7, 200), 500)
    channels = 1 + (rng.random(len(pulses)) < share)
    lit = rng.random(len(pulses)) < 0.5
    tags = [(channels[lit], pulses[lit] * 500_000 + 20_000)]
    counts = count_clicks(tags, BinLayout.parse(["1:19:21", "2:19:21"]), period_ns=500, guard_ns=50)
    wide, plain = bin_means(counts), bin_means(replace(counts, stretches=None))
    assert np.all(wide.error > 1.5 * plain.error)
    assert wide.covariance.sum() < 2 * plain.covariance.sum()


def test_the_analysis_says_by_how_much_and_when_that_may_not_do():
    counts = counted(blinking(100), 200_000)
    analysis, plain = analyze(counts), bin_means(replace(counts, stretches=None))
    factor = (analysis.bin_means.error / plain.error).max()
    assert f"widened up to {factor:.1f} times for the bin means" in analysis.notes[-1]
    assert "may still be too small" not in str(analysis.warnings)
    drifting = setup_of(drift=0.2, drift_period_s=0.2, repetition_rate_hz=2e6)
    assert "may still be too small" in str(analyze(counted(drifting, 200_000)).warnings)


def test_a_sweep_scores_the_errors_that_a_lab_gets():
    setup = blinking(100)
    series = [counted(setup, 20_000), counted(setup_of(efficiency=0.6), 20_000)]
    lab = [analyze(one, efficiency=setup.efficiency).witnesses for one in series]
    found = SweepTests(tuple(lab[0]), 0.01).outcomes(Point((), setup, 20_000, 2), Repeats(series))
    assert found.keys() == lab[0].keys()
    for name, own in found.items():
        assert own.errors == pytest.approx([one[name].error for one in lab], rel=1e-6)


def test_a_calibration_weighs_unsteady_runs_by_their_scatter():
    means = [0.5, 1, 2]
    series = [counted(blinking(100, mean_photons=mean), 50_000) for mean in means]
    k = np.arange(9)
    for counts, error in zip(series, fit_response(means, series).responses.error, strict=True):
        clicks = click_distribution(counts).mapped_by(k)
        assert error == pytest.approx(clicks.error / (8 - clicks.value), rel=0.05)
        assert error > 2 * (k**2 @ counts.clicks) ** 0.5 / counts.pulses / 8


@pytest.mark.parametrize("pulses", [100, 10**6, 10**10])
def test_rounding_is_no_warning(pulses):
    """With one bin, Q_B and Q_PB are exactly zero, and have no error."""
    for silent in range(1, 50):
        analysis = analyze(ClickCounts.from_patterns([silent, pulses - silent]))
        told = [*analysis.warnings, *analysis.witness_remarks]
        assert not [text for text in told if "binomial_q" in text]


def test_rounding_is_no_alarm():
    assert Outcomes.of_values(np.array([-2e-16, -1e-12]), np.zeros(2), 0, 0.001).alarms.sum() == 1
