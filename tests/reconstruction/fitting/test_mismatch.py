"""Splitters that are a little off remove only the figures that they shift."""

import numpy as np
import pytest
from scipy import stats

from experiments import setup_response
from reconstruction import ClickCounts, Device, Estimate, Undefined, analyze, fit_distribution
from simulator import Source, predict

from helpers import assert_agrees, setup_of

PAPER = setup_of("paper-8")
MEAN, EFFICIENCY, DARK = 0.85, 0.605, 1e-7


def laser(splitters, pulses, dark=DARK, mean=MEAN):
    """Expected counts of bins that click independently, behind a tree of these splitters."""
    first, second, third = ([ratio, 1 - ratio] for ratio in splitters)
    q = -np.expm1(-mean * EFFICIENCY * np.kron(first, np.kron(second, third)) - dark)
    chances = np.where(np.arange(256)[:, None] >> np.arange(8) & 1, q, 1 - q).prod(axis=1)
    drawn = np.random.default_rng(1).multinomial(int(pulses), chances)
    return ClickCounts.from_patterns(drawn, detectors=2)


def device(weights, dark=DARK):
    return Device(bin_efficiencies=list(weights), dark=dark, detectors=[1] * 4 + [2] * 4).response()


@pytest.mark.parametrize("splitters", [[0.51, 0.5, 0.5], [0.51] * 3])
@pytest.mark.parametrize("is_device", [False, True])
def test_splitters_of_51_to_49_leave_the_figures(splitters, is_device):
    response = device([EFFICIENCY / 8] * 8) if is_device else setup_response(PAPER)
    found = analyze(laser(splitters, 3e6), response=response)
    assert_agrees(found.mean_photons, MEAN)
    assert found.mean_photons.error < 1e-3
    assert_agrees(found.photon_correlations[2], 1)
    assert_agrees(found.lossless_distribution, stats.poisson.pmf(range(9), MEAN))
    assert sum("overall efficiency" in warning for warning in found.warnings) == 1


def test_they_leave_the_fit_its_errors_and_bounds():
    counts = laser([0.51] * 3, 3e6)
    fit = fit_distribution(counts, setup_response(PAPER, counts))
    assert_agrees(fit.mean, MEAN)
    truth = stats.poisson.pmf(range(len(fit.value)), MEAN)
    assert np.all((fit.low <= truth) & (truth <= fit.high))
    assert "contradict" in fit.warnings[0]


@pytest.mark.parametrize(("ratio", "is_given"), [(0.5, True), (2, False)])
def test_the_mean_goes_where_its_shift_passes_its_error(ratio, is_given):
    """Shares of relative variance v lose v·ηn̄/2N of the mean, whose error is 1/√(ηn̄M) of it."""
    absorbed = MEAN * EFFICIENCY
    pulses = (ratio / (0.06**2 * absorbed / 16)) ** 2 / absorbed
    counts = laser([0.53, 0.5, 0.5], pulses)
    found = analyze(counts, response=device([EFFICIENCY / 8] * 8))
    assert isinstance(found.mean_photons, Estimate) == is_given
    fit = fit_distribution(counts, device([EFFICIENCY / 8] * 8).confronted(counts), bounds=False)
    assert isinstance(fit.mean, Estimate) == is_given


@pytest.mark.parametrize("mean", [0.01, MEAN])
def test_a_mismatch_beyond_any_tolerance_leaves_none(mean):
    found = analyze(laser([0.7, 0.5, 0.5], 1e6, mean=mean), response=setup_response(PAPER))
    assert isinstance(found.mean_photons, Undefined)
    assert not found.photon_correlations


def test_nor_does_one_that_the_stated_dark_counts_may_have_caused():
    stated = device(np.repeat([0.55, 0.45], 4) * EFFICIENCY / 4, dark=3e-4)
    found = analyze(laser([0.55, 0.5, 0.5], 1e8, dark=0, mean=0.01), response=stated)
    assert "contradict" in found.mean_photons.reason


def test_nor_does_dead_time_that_passes_for_unequal_bins():
    """On 16 bins the pairs are not compared."""
    stated = setup_of(PAPER, splitters=[0.5] * 4, loop_delays_ns=[55, 110, 220], mean_photons=0.5)
    counts = predict(setup_of(stated, dead_time_ns=70)).sample(1e7, seed=1)
    assert "contradict" in analyze(counts, response=setup_response(stated)).mean_photons.reason


def test_single_photons_keep_their_figures_but_get_no_certificate():
    light = setup_of(PAPER, splitters=[0.51] * 3).with_light(Source.fock(1))
    counts = predict(light).sample(1e6, seed=1)
    found = analyze(counts, response=setup_response(PAPER), trust_setup=True)
    assert found.device_verdict.result == "cannot tell"
    assert_agrees(found.mean_photons, 1)
    assert_agrees(found.lossless_distribution[1], 1)
