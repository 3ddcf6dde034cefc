"""g2 and the higher orders, against closed forms and over many runs."""

import math

import numpy as np
import pytest
from scipy import stats

from experiments import Reading, Sweep, analyze_files, forecast, run_sweep
from reconstruction import ClickCounts, Estimate, analyze, count_clicks
from reconstruction.statistics.inversion import pseudo_invert
from reconstruction.statistics.summary import summarise
from simulator import predict, simulate

from helpers import TWO_BINS, assert_agrees, counted, setup_of, tmdbench, two_bins


def thermal_order(m, x):
    """For clicks, where a bin absorbs x photons on average."""
    return math.prod(j * (1 + x) / (1 + j * x) for j in range(1, m + 1))


def warnings_on(analysis, words):
    return [warning for warning in analysis.warnings if words in warning]


def test_both_engines_give_the_orders_of_thermal_light():
    setup, x = setup_of(state="thermal", mean_photons=0.8, efficiency=0.6), 0.8 * 0.6 / 8
    exact, found = forecast(setup), analyze(counted(setup, 3e6), efficiency=0.6)
    assert [exact.g2, *exact.correlations.values()] == pytest.approx(
        [thermal_order(m, x) for m in range(2, 9)], rel=1e-6
    )
    assert exact.mean_photons == pytest.approx(0.8, rel=1e-3)
    assert_agrees(found.mean_photons, 0.8)
    for m, g in (
        (2, found.g2),
        (2, found.g2_side_peaks),
        (3, found.correlations[3]),
        (4, found.correlations[4]),
    ):
        assert_agrees(g, thermal_order(m, x))
    for m in (2, 3):
        assert_agrees(found.photon_correlations[m], math.factorial(m))
    (warning,) = warnings_on(found, "saturate")
    assert f"roughly {2 - thermal_order(2, x):.1g}" in warning


def test_saturation_hardly_moves_the_g2_of_nearly_single_photons():
    """With at most two photons it adds about q·g2² = 0.0005, which is below the error."""
    setup = setup_of(state="custom", distribution=[0.30, 0.68, 0.02])
    found = analyze(counted(setup, 3e5))
    assert_agrees(found.g2, 2 * 0.02 / 0.72**2)
    assert not warnings_on(found, "saturate")


def test_bins_that_hold_different_pulses_give_no_g2_but_show_the_dip(lab_data):
    [found] = results = analyze_files(
        lab_data / "single_photons_t3.ptu", Reading(windows=["1:0:12.4", "2:0:12.4"])
    )
    assert "different pulses" in found.g2.reason and found.g2_side_peaks.value is None
    assert found.g2_by_lag.lags[found.g2_by_lag.value.argmin()] == 2
    with pytest.raises(AttributeError, match=r"results\[0\]"):
        _ = results.g2
    advice = warnings_on(found, "cable")[0].partition("use ")[2]
    [shifted] = analyze_files(lab_data / "single_photons_t3.ptu", Reading(windows=advice))
    assert shifted.g2.high < 0.1


def test_unequal_bins_leave_laser_light_at_one_and_dead_time_is_named():
    keys = {"mean_photons": 3, "efficiency": [0.9, 0.3], "splitters": [0.5, 0.7, 0.4]}
    clean = analyze(counted(setup_of(**keys), 1e6))
    for g in (clean.g2, *clean.correlations.values()):
        assert_agrees(g, 1)
    assert len(clean.correlations) >= 4
    assert not warnings_on(clean, "g2")
    dead = analyze(counted(setup_of(**keys, dead_time_ns=150), 1e6))
    assert_agrees(dead.g2, 1)
    assert dead.correlations[3].value < 0.7
    assert warnings_on(dead, "dead time. g2 leaves those pairs out, but that lowers g(3)")


def test_blinking_raises_the_side_peaks_as_the_closed_form_says():
    setup = setup_of(
        **TWO_BINS, mean_photons=0.02, on_share=0.25, blink_time_ns=4000, repetition_rate_hz=2e6
    )
    found = analyze(counted(setup, 2e7))
    peaks = 1 + 3 * np.exp(-np.abs(found.g2_by_lag.lags) / 8)
    assert np.abs((found.g2_by_lag.value - peaks) / found.g2_by_lag.error).max() < 5
    assert_agrees(found.g2, 4)
    assert_agrees(found.g2_side_peaks, 4 / peaks[33:43].mean())
    assert warnings_on(found, "blinks or drifts")


def test_a_late_detector_peaks_at_a_positive_lag():
    setup = setup_of(**TWO_BINS, state="thermal", repetition_rate_hz=2e6)
    stream = setup_of(setup, cable_delay_ns=[0, 1000])
    by_lag = analyze(count_clicks(simulate(stream, 1e5, seed=1), setup.layout)).g2_by_lag
    assert by_lag.lags[by_lag.value.argmax()] == 2


def misses(intervals, truth):
    return np.array([[one.low > truth, one.high < truth] for one in intervals]).sum(axis=0)


@pytest.mark.parametrize("coincidences", [0.1, 1, 10, 300, 1e5])
@pytest.mark.parametrize(("state", "mean"), [("coherent", 0.01), ("thermal", 0.5), ("coherent", 4)])
def test_the_interval_of_g2_covers(state, mean, coincidences):
    prediction, runs = predict(setup_of(state=state, mean_photons=mean, efficiency=1)), 300
    truth = thermal_order(2, mean / 8) if state == "thermal" else 1
    pulses = max(round(coincidences / (truth * 16 * prediction.bin_means[0] ** 2)), 30)
    drawn = map(prediction.as_counts, *prediction.draw(pulses, runs, np.random.default_rng(1)))
    found = [summarise(counts, pseudo_invert(counts), None).g2 for counts in drawn]
    missed = misses([g2 for g2 in found if isinstance(g2, Estimate)], truth)
    assert missed.max() <= stats.binom.isf(1e-4, runs, 0.025)
    if coincidences > 1e4:  # there it must not be too wide either
        assert missed.sum() >= stats.binom.ppf(1e-4, runs, 0.05)


@pytest.mark.parametrize("pulses", [1000, 30_000])
def test_the_interval_over_the_side_peaks_covers(pulses):
    setup, runs = setup_of(**TWO_BINS, state="thermal", mean_photons=0.1, efficiency=1), 200
    series = (counted(setup, pulses, seed) for seed in range(runs))
    found = [summarise(counts, pseudo_invert(counts), None).g2_side_peaks for counts in series]
    assert misses(found, thermal_order(2, 0.05)).max() <= stats.binom.isf(1e-4, runs, 0.025)
    stated = np.sqrt(np.mean([one.error**2 for one in found]))
    assert stated == pytest.approx(np.std([one.value for one in found]), rel=5 / (2 * runs) ** 0.5)


def test_no_coincidence_and_one_give_poisson_intervals():
    none, one = (
        analyze(ClickCounts.from_patterns([9800 + n, 100 - n, 100 - n, n], detectors=2)).g2
        for n in (0, 1)
    )
    assert (none.value, none.low, none.high) == pytest.approx((0, 0, -math.log(0.025)))
    assert (one.value, one.low, one.high) == pytest.approx((1, -math.log(0.975), 5.5716), rel=1e-4)


def test_a_histogram_says_what_its_g2_assumes():
    found = analyze(ClickCounts.from_histogram(np.rint(1e9 * stats.binom.pmf(range(9), 8, 0.1))))
    assert (found.g2.value, found.correlations[3].value) == pytest.approx((1, 1), abs=1e-5)
    assert "unequal bins" in found.notes[-1]
    assert (found.g2_side_peaks.value, found.g2_by_lag, found.mean_photons.value) == (
        None,
        None,
        None,
    )


@pytest.mark.parametrize("bins", [2, 4, 8])
def test_the_cut_at_n_photons_is_in_the_errors_or_ends_the_figures(bins):
    known = []
    for mean in np.geomspace(0.05, 20, 12):
        clicks = stats.binom.pmf(range(bins + 1), bins, -math.expm1(-mean / bins))
        found = analyze(ClickCounts.from_histogram(np.rint(1e13 * clicks)), efficiency=1)
        assert all(abs(g.value - 1) < 2 * g.error for g in found.photon_correlations.values())
        known.append(isinstance(found.mean_photons, Estimate))
        assert not known[-1] or abs(found.mean_photons.value - mean) < 2 * found.mean_photons.error
        assert bool(found.photon_correlations) == known[-1]
    assert (known[0], known[-1]) == (True, False)


def test_the_orders_end_before_rare_pulses_decide_them():
    found = analyze(counted(setup_of(fanout=32, mean_photons=100), 2000))
    assert len(found.correlations) > 10
    for g in found.correlations.values():
        assert_agrees(g, 1)
    assert_agrees(found.g2_side_peaks, 1)


def test_the_efficiency_brings_its_error():
    counts = predict(setup_of(mean_photons=0.5, efficiency=0.5)).expected_counts()
    mean = analyze(counts, efficiency=Estimate(0.5, 0.01**2)).mean_photons
    assert (mean.value, mean.error) == pytest.approx((0.5, 0.01), rel=1e-4)


def test_a_measured_quantum_dot(lab_data):
    found = tmdbench(
        "analyze --bin 1:0:12.4 --bin 2:25:37.4 --json", lab_data / "single_photons_t3.ptu"
    ).measurement
    assert (found["g2"]["value"], found["g2_side_peaks"]["value"]) == pytest.approx(
        (0.0106, 0.0027), abs=5e-5
    )
    assert any("blinks" in warning for warning in found["warnings"])


def test_a_measured_source_without_any_coincidence(lab_data):
    options = "--sync-channel 6 --period-ns 3.12815645 --bin 2:0.281:3.408 --bin 3:23.221:26.348"
    g2 = tmdbench(f"analyze {options} --json", lab_data / "filtered_sync.qutag").measurement["g2"]
    assert (g2["low"], g2["high"] < 0.5) == (0, True)


@pytest.mark.parametrize("fanout", [1, 16])
def test_g2_by_lag_follows_the_blinking_out_to_where_it_is_flat(fanout):
    """Blinking raises lag m to 1 + (1/b − 1)·exp(−|m|T/τ), here with τ = 200 T."""
    keys = {"mean_photons": 0.3, "on_share": 0.5, "blink_time_ns": 1e5, "fanout": fanout}
    by_lag = analyze(counted(two_bins(**keys), 2e7)).g2_by_lag
    assert 1000 < by_lag.lags[-1] == -by_lag.lags[0] < 1e5
    assert by_lag.value == pytest.approx(1 + np.exp(-np.abs(by_lag.lags) / 200), abs=0.05)


def test_steady_light_needs_no_long_lags():
    assert analyze(counted(two_bins(), 1e6)).g2_by_lag.lags[-1] == 32


def test_bright_thermal_light_on_many_bins():
    """Two bins that each take x photons give g2 = 2(1 + x)/(1 + 2x)."""
    setup = two_bins(state="thermal", mean_photons=8, fanout=16)
    expected = 2 * 1.25 / 1.5
    assert forecast(setup).g2 == pytest.approx(expected, rel=1e-9)
    side_peaks = analyze(counted(setup, 1e5)).g2_side_peaks
    assert side_peaks.error < 0.02
    assert_agrees(side_peaks, expected)


def test_sweeps_take_the_side_peaks_and_the_higher_orders():
    grid = {"pulses": 3e4, "source.state": "thermal", "source.mean_photons": 0.15}
    sweep = Sweep(tests=["g2_side_peaks", "g3"], engine="tags", repeats=200, grid=grid)
    side_peaks, g3 = run_sweep(sweep, jobs=1).rows()
    x = 0.15 / 8
    assert (side_peaks["true_value"], g3["true_value"]) == pytest.approx((2, 6))
    for row, clicks in (
        (side_peaks, 2 * (1 + x) / (1 + 2 * x)),
        (g3, 6 * (1 + x) ** 2 / (1 + 2 * x) / (1 + 3 * x)),
    ):
        assert abs(row["mean"] - clicks) < 5 * row["spread"] / 200**0.5
        assert row["spread"] == pytest.approx(row["mean_error"], rel=0.25)
