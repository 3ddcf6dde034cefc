"""Both engines against the closed forms of two arms, and the figures that are read from them."""

import numpy as np
import pytest
from hypothesis import assume, given
from scipy import stats

from experiments import Sweep, forecast, run_sweep
from reconstruction import InputError, analyze
from simulator import Declined, Herald, Setup, Source, load_setup, predict, strategies

from helpers import (
    FIVE_SIGMA,
    assert_agrees,
    assert_share,
    counted,
    fit_p_value,
    setup_of,
    tmdbench,
    two_bins,
)


def two_and_two(pairs=0.5, **keys):
    herald = {"herald_network_splitters": [0.5], "herald_network_loop_delays_ns": []}
    herald["herald_detectors_efficiency"] = 0.5
    return two_bins(**{"state": "pairs", "mean_photons": pairs, "efficiency": 0.6} | herald | keys)


def test_the_joint_table():
    """The figures agree with The Walrus."""
    where, expected = ([0, 1, 2], [0, 1, 1]), [0.71428571, 0.10763520, 0.01723252]
    assert predict(two_and_two()).two_arms.joint_clicks[where] == pytest.approx(expected, abs=1e-8)
    assert_share(counted(two_and_two(), 1e6).heralds.joint[where], 1e6, expected)


def test_the_heralded_g2():
    """That of the photons; faint arms do not saturate."""
    setup = two_bins(
        state="pairs", mean_photons=0.01, efficiency=1e-4, herald_detectors_efficiency=0.8
    )
    assert forecast(setup).g2 == pytest.approx(0.0236457, abs=1e-7)
    g2 = analyze(counted(setup.changed({"detectors.efficiency": 0.2}), 2e9)).g2
    assert g2.error < 0.02 * g2.value
    assert_agrees(g2, 0.0236457)


@pytest.mark.parametrize("modes", [1, 3, 100])
@pytest.mark.parametrize("dark_rate_hz", [0, 3e5])
def test_klyshko_has_no_multi_pair_bias(modes, dark_rate_hz):
    darks = {"dark_rate_hz": dark_rate_hz, "herald_detectors_dark_rate_hz": dark_rate_hz}
    setup = two_and_two(modes=modes, window_ns=20, **darks)
    exact, tagged = (
        analyze(c).heralding for c in (predict(setup).expected_counts(), counted(setup, 2e6))
    )
    for name, truth in {
        "signal_efficiency": 0.6,
        "herald_efficiency": 0.5,
        "mean_pairs": 0.5,
        "unheralded_g2": 1 + 1 / modes,
    }.items():
        assert getattr(exact, name).value == pytest.approx(truth, abs=1e-6)
        assert getattr(tagged, name).error < 0.01
        assert_agrees(getattr(tagged, name), truth)
    joint = exact.joint_click_counts
    if modes == 1 and not dark_rate_hz:
        assert joint[1:, 1:].sum() / joint[:, 1:].sum() == pytest.approx(0.7253, abs=1e-4)


def eight_and_eight(**keys):
    return setup_of("paper-8", herald_network_fanout=1, herald_detectors_efficiency=0.605, **keys)


def test_two_laser_beams_fake_the_noise_reduction_of_clicks_but_not_that_of_photons():
    expected = forecast(eight_and_eight()).heralding
    assert expected["noise_reduction_factor"] == pytest.approx(0.938, abs=5e-4)
    assert expected["photon_noise_reduction_factor"] == pytest.approx(1, abs=1e-6)
    found = analyze(counted(eight_and_eight(), 3e5))
    assert_agrees(found.heralding.noise_reduction_factor, expected["noise_reduction_factor"])
    assert found.heralding.mean_pairs.value is None and found.verdict.result == "no evidence"


def test_the_joint_photon_distribution_of_pairs_is_diagonal():
    prediction = predict(eight_and_eight(state="pairs", mean_photons=0.2))
    truth = np.diag(stats.geom.pmf(np.arange(1, 4), 1 / 1.2))
    known = {"efficiency": 0.605, "herald_efficiency": 0.605}
    for keys in ({}, known):
        runs = [analyze(prediction.sample(1e7, seed=seed), **keys).heralding for seed in range(30)]
        joint = [run.joint_lossless_distribution for run in runs]
        pulls = np.array([(p.value[:3, :3] - truth) / p.error[:3, :3] for p in joint])
        assert np.abs(pulls).max() < 5 and joint[0].error[:3, :3].max() < 0.005
    assert 0.7 < pulls.std() < 1.3
    assert_agrees(runs[0].photon_noise_reduction_factor, 1 - 0.605)


@given(strategies.heralded_setups(memory=False, max_bins=4, max_mean_photons=2))
def test_the_engines_agree(setup):
    off = {"detectors.crosstalk_probability": 0, "herald.detectors.crosstalk_probability": 0}
    setup = setup.changed(off | {"source.polarisation_noise": 0})
    try:
        prediction = predict(setup)
    except Declined:
        assume(False)
    assume(prediction.accuracy.bias_in_sigmas(3e4) < 1)
    joint = counted(setup, 3e4).heralds.joint
    assert fit_p_value(joint.ravel(), prediction.two_arms.joint_clicks.ravel()) > FIVE_SIGMA


@pytest.mark.parametrize(("pulses", "pairs"), [(1e3, 0.5), (1e5, 0.01), (1e8, 0.5)])
def test_the_errors_cover(pulses, pairs):
    tests = [
        "signal_efficiency",
        "herald_efficiency",
        "mean_pairs",
        "photon_noise_reduction_factor",
    ]
    setup = setup_of("down-conversion", mean_photons=pairs, dark_rate_hz=0)
    tests = tests if pairs < 0.1 else tests[:3]  # one herald bin cuts off brighter light
    sweep = Sweep(setup=setup, repeats=300, tests=tests, engine="exact", grid={"pulses": pulses})
    for row in run_sweep(sweep, jobs=1).rows():
        assert abs(row["coverage"] - 0.683) < 5 * 0.027, row


def test_the_heralded_g2_interval_covers_from_a_tenth_of_a_coincidence():
    from reconstruction.statistics.summary import summarise

    prediction = predict(two_and_two(0.01))
    per_pulse = prediction.two_arms.joint_clicks[2, 1:].sum()
    for expected in (0.1, 1, 10, 1000):
        runs = (prediction.sample(round(expected / per_pulse), seed=seed) for seed in range(200))
        intervals = [summarise(counts, None, None).g2 for counts in runs]
        hits = [g2.low <= prediction.g2 <= g2.high for g2 in intervals if g2.value is not None]
        assert len(hits) > 150 and np.mean(hits) > 0.95 - 5 * 0.0154


def test_a_sweep_names_why_the_noise_reduction_factor_fakes():
    grid = {"pulses": 1e5, "source.state": ["coherent", "pairs"]}
    tests = ["noise_reduction_factor", "verdict"]
    sweep = Sweep(
        setup="down-conversion", repeats=60, tests=tests, grid=grid | {"source.mean_photons": 0.3}
    )
    rows = [(r["classical"], r["alarms"], r["cause"]) for r in run_sweep(sweep, jobs=1).rows()]
    assert rows == [
        (True, 60, "clicks as photons"),
        (True, 0, ""),
        (False, 60, ""),
        (False, 60, ""),
    ]


def test_a_file_of_pairs_is_analysed_as_heralded(tmp_path):
    line = "simulate down-conversion --pulses 2e5 --seed 3 --fit --json --out"
    direct = tmdbench(line, tmp_path / "a.h5").measurement
    stored = tmdbench("analyze --json", tmp_path / "a.h5").measurement
    assert stored["heralding"]["joint_click_counts"] == direct["heralding"]["joint_click_counts"]
    assert direct["verdict"]["result"] == direct["device_verdict"]["result"] == "nonclassical"
    assert direct["fitted_distribution"]["value"][1] > 0.85


def test_the_herald_arm_in_a_setup():
    assert Setup(source=Source.pairs(0.1)).layout.heralds[0].channel == 3
    setup = two_and_two()
    assert Setup.from_toml(setup.to_toml()) == setup
    assert [window.channel for window in setup.layout.heralds] == [3, 4]
    for changes, message in [
        ({"herald.detectors.efficiency": 50}, "herald.detectors.efficiency should be at most 1"),
        ({"herald.detectors.efficiency": [1, 1]}, "herald.detectors.efficiency has 2 values for 1"),
        ({"herald.detectors.eficiency": 1}, "did you mean efficiency"),
        ({"herald.detectors": 1}, "as a whole"),
        ({"source.state": "squeezed"}, "no light for the .herald. arm"),
    ]:
        with pytest.raises(InputError, match=message):
            load_setup("down-conversion", changes)
    with pytest.raises(Declined, match="cross-talk between"):
        predict(Setup(herald=Herald()).changed({"detectors.crosstalk_probability": 0.01}))
