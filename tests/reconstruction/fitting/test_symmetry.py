"""Counts that contradict the response earn a warning, and no bounds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from reconstruction import ClickCounts, KnownResponse, Undefined, analyze, fit_distribution
from reconstruction.fitting import symmetry
from reconstruction.records.click_counts import pattern_bits
from simulator import Source, predict

from helpers import FIVE_SIGMA, counted, setup_of


def assert_claims_nothing(fit, cause):
    assert any("doubtful response" in warning and cause in warning for warning in fit.warnings)
    assert fit.low is fit.high is None
    assert "95% bounds" not in repr(fit)
    assert isinstance(fit.mean, Undefined)
    assert isinstance(fit.g2, Undefined)


@pytest.mark.parametrize("source", [Source.coherent(0.85), Source.fock(2)], ids=["laser", "Fock"])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dead_time_ns": 150}, "dead time"),
        ({"crosstalk_probability": 0.02}, "cross-talk"),
        ({"afterpulse_probability": 0.1, "window_ns": 60}, "afterpulses"),
        ({"splitters": [0.55, 0.5, 0.5]}, "unequal bins"),
    ],
)
def test_a_fault_that_the_response_lacks_is_named(source, keys, cause):
    counts = counted(setup_of("paper-8", **keys).with_light(source), 5e5)
    analysis = analyze(counts, efficiency=0.605, fit=True)
    assert_claims_nothing(analysis.fitted_distribution, cause)
    assert set(analysis.fitted_distribution.warnings) <= set(analysis.warnings)


def test_dead_time_shows_in_a_table_that_names_no_detectors():
    patterns = predict(setup_of("paper-8", dead_time_ns=150)).sample(1e4, seed=1).patterns
    assert "dead time" in symmetry.asymmetry(ClickCounts.from_patterns(patterns))


def test_a_flaw_counts_as_a_contradiction():
    response = replace(KnownResponse.of_equal_bins(2, 0.6), flaw="the windows are wrong")
    fit = fit_distribution(ClickCounts.from_histogram([810, 180, 10]), response)
    assert_claims_nothing(fit, "the windows are wrong")


def test_equal_bins_are_not_warned_of():
    runs = warned = 0
    for source in (Source.coherent(0.03), Source.coherent(20), Source.thermal(2), Source.fock(2)):
        prediction = predict(setup_of(efficiency=0.6).with_light(source))
        for pulses in np.repeat([3, 100, 1e4, 1e8, 1e14], 50):
            runs += 1
            warned += symmetry.asymmetry(prediction.sample(pulses, seed=runs)) is not None
    assert warned <= stats.binom.isf(FIVE_SIGMA, runs, 1e-3)


@pytest.mark.parametrize("bins", [2, 3, 6])
def test_the_law_of_a_group_against_all_patterns(bins):
    bits, chain = pattern_bits(bins), np.abs(np.subtract.outer(range(bins), range(bins))) == 1
    for law, tally in (
        (symmetry._clicks_in(2, bins), bits[:, :2].sum(axis=1)),
        (symmetry._pairs_in(chain.sum(axis=0), bins), (bits[:, 1:] * bits[:, :-1]).sum(axis=1)),
    ):
        by_clicks = [tally[bits.sum(axis=1) == k] for k in range(bins + 1)]
        assert law.mean == pytest.approx([values.mean() for values in by_clicks])
        assert law.variance == pytest.approx([values.var() for values in by_clicks])
        assert np.all(law.most >= [values.max() for values in by_clicks])
