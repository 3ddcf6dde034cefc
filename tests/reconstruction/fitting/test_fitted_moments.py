"""The fit's mean and g2, and how often their errors cover the truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from reconstruction import (
    ClickCounts,
    Estimate,
    KnownResponse,
    Undefined,
    analyze,
    fit_distribution,
)
from simulator import Source, predict

from helpers import FIVE_SIGMA, assert_agrees, setup_of


def fitted(source, pulses, *, seed=1, efficiency=0.6, response=None):
    counts = predict(setup_of(efficiency=efficiency).with_light(source)).sample(pulses, seed=seed)
    response = response or KnownResponse.of_equal_bins(8, efficiency)
    return fit_distribution(counts, response, bounds=False)


@pytest.mark.parametrize(
    ("source", "pulses", "efficiency", "mean", "g2"),
    [
        (Source.coherent(2), 1e5, 0.6, 2, 1),
        (Source.fock(5), 2e3, 0.1, 5, 0.8),
        (Source.squeezed(0.3), 1e5, 0.6, 0.3, 3 + 1 / 0.3),
    ],
    ids=["laser", "Fock light that passes for laser light", "outside the family"],
)
def test_errors_cover_the_truth(source, pulses, efficiency, mean, g2):
    runs = 60
    fits = [fitted(source, pulses, seed=seed, efficiency=efficiency) for seed in range(runs)]
    for name, truth in (("mean", mean), ("g2", g2)):
        given = [e for fit in fits if isinstance(e := getattr(fit, name), Estimate)]
        for sigmas in (1, 2, 3):
            misses = runs - sum(abs(e.value - truth) <= sigmas * e.error for e in given)
            assert misses <= stats.binom.isf(FIVE_SIGMA, runs, 2 * stats.norm.sf(sigmas))


def test_the_errors_of_dim_laser_light_are_those_of_counting():
    """The mean rests on Mηn̄ clicks, and g2 on M(ηn̄)²(1 − 1/N)/2 coincidences."""
    counts = np.round(1e9 * stats.binom.pmf(range(9), 8, -np.expm1(-0.006 / 8)))
    fit = fit_distribution(ClickCounts.from_histogram(counts), KnownResponse.of_equal_bins(8, 0.6))
    assert fit.mean.error == pytest.approx(0.01 / np.sqrt(1e9 * 0.006), rel=0.02)
    assert fit.g2.error == pytest.approx((1e9 * 0.006**2 * 7 / 16) ** -0.5, rel=0.02)


def test_the_error_of_the_efficiency_enters_the_mean_and_not_g2():
    response = KnownResponse.of_equal_bins(8, Estimate(0.61, 0.01**2))
    fit = fitted(Source.coherent(1), 1e10, response=response)
    assert fit.mean.error / fit.mean.value == pytest.approx(0.01 / 0.61, rel=0.01)
    assert fit.g2.error < 1e-4
    assert_agrees(fit.mean, 1)
    assert_agrees(fit.g2, 1)


def test_what_the_response_neglects_enters_the_errors():
    """One more click in a thousandth of the pulses passes for 0.001/η photons."""
    response = replace(KnownResponse.of_equal_bins(8, 0.6), neglect=1e-3)
    assert fitted(Source.coherent(1), 1e10, response=response).mean.error > 1e-3 / 0.6


@pytest.mark.parametrize("clicks", [[700, 300], [100, 0, 0]], ids=["one bin", "no click"])
def test_g2_is_undefined_where_the_counts_cannot_show_it(clicks):
    response = KnownResponse.of_equal_bins(len(clicks) - 1, 0.6)
    assert isinstance(fit_distribution(ClickCounts.from_histogram(clicks), response).g2, Undefined)


def test_an_undefined_fit_has_all_keys():
    defined, saturated = (
        analyze(ClickCounts.from_histogram(clicks), efficiency=0.6, fit=True).to_dict()[
            "fitted_distribution"
        ]
        for clicks in ([810, 180, 10], [0, 0, 100])
    )
    json.dumps([defined, saturated], allow_nan=False)
    assert set(defined) <= set(saturated)
    assert set(defined["mean"]) == set(defined["g2"]) == {"value", "error"}
    assert saturated["mean"]["value"] is saturated["g2"]["error"] is None
    assert saturated["is_reference"] is None
