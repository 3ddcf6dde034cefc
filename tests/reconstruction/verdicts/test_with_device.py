from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from experiments import analyze_simulation, setup_response
from reconstruction import (
    ClickCounts,
    Device,
    KnownResponse,
    analyze,
    certifies_with_device,
    count_clicks,
    fit_distribution,
    judge_with_device,
)
from reconstruction.records.doubts import Doubt
from simulator import Source, predict, simulate

from helpers import counted, setup_of, two_bins

PAPER = setup_of("paper-8")
N = np.arange(300)


def sample(source, pulses, seed=1, setup=PAPER):
    return predict(setup.with_light(source)).sample(pulses, seed=seed)


@pytest.mark.parametrize("pulses", [100, 1e6, 1e12])
@pytest.mark.parametrize(
    "source",
    [Source.coherent(0.027), Source.coherent(0.85), Source.coherent(30), Source.thermal(2)],
)
def test_the_device_verdict_holds_its_level(source, pulses):
    """On unequal bins with dead time, and at a large alpha so that few runs can tell."""
    setup = setup_of(PAPER, splitters=[0.4, 0.6, 0.55], dead_time_ns=150, dark_rate_hz=0)
    prediction, response = predict(setup.with_light(source)), setup_response(setup)
    found = sum(
        certifies_with_device(prediction.sample(pulses, seed=seed), response, alpha=0.1)
        for seed in range(100)
    )
    assert found <= stats.binom.isf(1e-3, 100, 0.1)


def test_its_distance_is_the_deviance_of_the_best_laser():
    """Two ideal bins: for antibunched counts, the closest classical light is a laser."""
    counts, q = np.array([400, 590, 10]), 0.305
    deviance = 2 * counts @ np.log(counts / 1000 / stats.binom.pmf(range(3), 2, q))
    verdict = judge_with_device(
        ClickCounts.from_histogram(counts), KnownResponse.of_equal_bins(2, 1), trust_setup=True
    )
    assert f"{deviance**0.5:.1f}σ" in verdict.reason
    assert np.log(verdict.p_value) == pytest.approx(
        2 * np.log(np.e * deviance / 4) - deviance / 2, rel=2e-3
    )


def test_it_reaches_squeezed_light_and_bare_histograms():
    counts = sample(Source.squeezed(0.3), 1e7)
    counts = replace(counts, coincidences=replace(counts.coincidences, further=None))
    analysis = analyze(counts, response=setup_response(PAPER, counts))
    assert (analysis.verdict.result, analysis.device_verdict.result) == (
        "no evidence",
        "nonclassical",
    )
    assert analysis.device_verdict.anytime_p_value is None
    assert certifies_with_device(counts, setup_response(PAPER))
    bare = ClickCounts.from_histogram(counts.clicks)
    assert certifies_with_device(bare, setup_response(PAPER), trust_setup=True)


def failed(verdict):
    return [check.name for check in verdict.checks if check.status == "failed"]


def well_calibrated(setup):
    """The device that an endless calibration of this setup would give."""
    return Device(
        bin_efficiencies=setup.apparatus.weights.ravel(),
        detectors=setup.layout.detectors,
        degrees_of_freedom=10,
        checked=[(setup.bins * q, 1e12) for q in (0.05, 0.3)],
    ).response()


def test_a_response_that_nothing_vouches_for_certifies_only_on_trust():
    laser = sample(Source.coherent(2), 1e7, setup=setup_of(PAPER, dead_time_ns=150))
    bare = ClickCounts.from_histogram(laser.clicks)
    by_hand = Device(bin_efficiencies=[0.605 / 8] * 8).response()
    for response in (setup_response(PAPER), KnownResponse.of_equal_bins(8, 0.6), by_hand):
        verdict = analyze(bare, response=response).device_verdict
        assert (verdict.result, failed(verdict)) == ("cannot tell", ["vouched response"])
        assert "calibrate" in verdict.reason
        assert not certifies_with_device(bare, response)
        trusted = analyze(bare, response=response, trust_setup=True).device_verdict
        assert trusted.result == "nonclassical"


def test_what_classical_light_explains_needs_no_voucher():
    counts = sample(Source.thermal(1), 1e6, setup=setup_of(PAPER, splitters=[0.4, 0.5, 0.5]))
    analysis = analyze(counts, response=setup_response(PAPER, counts))
    assert analysis.device_verdict.result == "no evidence"
    assert any("bin means contradict" in warning for warning in analysis.warnings)


def test_a_simulation_vouches_for_its_own_bench_in_its_own_windows():
    setup, response = PAPER.with_light(Source.fock(1)), setup_response(PAPER)
    own, drawn = counted(setup, 2000), predict(setup).sample(2000, seed=1)
    other = counted(setup_of(setup, efficiency=0.6), 2000)
    windows = setup_of(setup, first_bin_ns=20.01).layout
    moved = count_clicks(simulate(setup, 2000, seed=1), windows)
    assert own == replace(own, fingerprint=None)
    assert all(certifies_with_device(counts, response) for counts in (own, drawn, own + own))
    for counts in (other, moved, own + other):
        assert failed(judge_with_device(counts, response)) == ["vouched response"]


@pytest.mark.parametrize("light", [Source.coherent(2), Source.thermal(1), Source.fock(3)])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dead_time_ns": 150}, "dead time or the recovery is longer"),
        ({"crosstalk_probability": 0.02}, "more cross-talk"),
        ({"splitters": [0.52, 0.5, 0.5]}, "bin means contradict"),
    ],
)
def test_bins_that_contradict_the_setup_name_the_cause_and_outweigh_trust(light, keys, cause):
    counts = sample(light, 1e6, setup=setup_of(PAPER, **keys))
    response = setup_response(PAPER, counts)
    assert cause in response.flaw
    assert not certifies_with_device(counts, setup_response(PAPER), trust_setup=True)


def test_the_fit_reports_the_contradiction():
    counts = sample(Source.coherent(1), 1e5, setup=setup_of(PAPER, dead_time_ns=150))
    fit = fit_distribution(counts, setup_response(PAPER, counts), bounds=False)
    assert any("longer than the setup says" in warning for warning in fit.warnings)


def test_a_right_setup_is_hardly_ever_contradicted():
    setup = setup_of("paper-4", splitters=[0.3, 0.6], recovery_ns=20, crosstalk_probability=0.02)
    lights = [Source.coherent(20), Source.thermal(3), Source.fock(1), Source.squeezed(0.5)]
    response, predictions = setup_response(setup), [predict(setup.with_light(x)) for x in lights]
    flaws = [
        response.confronted(predictions[seed % 4].sample(10 ** (2 + seed % 11), seed=seed)).flaw
        for seed in range(220)
    ]
    assert sum(map(bool, flaws)) <= stats.binom.isf(1e-3, len(flaws), 1e-3)


@pytest.mark.parametrize(
    ("keys", "layout", "is_wrong"),
    [
        ({}, PAPER.layout, False),
        ({"jitter_ps": 900}, PAPER.layout, True),
        ({}, setup_of(PAPER, window_ns=5).layout, True),
    ],
)
def test_windows_that_contradict_the_setup(keys, layout, is_wrong):
    counts = count_clicks(simulate(setup_of(PAPER, **keys), 2e4, seed=1), layout)
    assert ("windows contradict" in str(setup_response(PAPER, counts).flaw)) == is_wrong


def test_an_admitted_fault_outweighs_any_voucher():
    counts = sample(Source.fock(1), 1e4).doubted(frozenset([Doubt("event filter", "the header")]))
    verdict = judge_with_device(counts, setup_response(PAPER), trust_setup=True)
    assert (verdict.result, "event filter" in verdict.reason) == ("cannot tell", True)


@pytest.mark.parametrize(
    ("setup", "keys"),
    [
        (setup_of(efficiency=0.6), {"shared_dead_time_ns": 87}),
        (setup_of(efficiency=0.6), {"polarisation_noise": 0.7}),
        (two_bins(efficiency=0.6), {"polarisation_noise": 0.4, "noise_memory_pulses": 1000}),
    ],
)
def test_a_calibration_does_not_vouch_for_what_goes_wrong_later(setup, keys):
    response = well_calibrated(setup)
    faulty = setup_of(setup, polarisation_contrast=[0.6, -0.6], **keys)
    counts = count_clicks(simulate(faulty, 2e6, seed=1), setup.layout)
    assert certifies_with_device(ClickCounts.from_histogram(counts.clicks), response)
    assert judge_with_device(counts, response).result == "cannot tell"


def test_a_calibrated_device_certifies_squeezed_light_from_tags():
    setup = setup_of(efficiency=0.6).with_light(Source.squeezed(0.3))
    assert certifies_with_device(counted(setup, 2e5), well_calibrated(setup))


def test_blinking_light_gets_the_allowance_of_its_bright_pulses():
    """The dead time from earlier pulses grows with the square of the brightness."""
    steady = two_bins(repetition_rate_hz=80e6, dead_time_ns=20, first_bin_ns=4, mean_photons=0.002)
    blinking = setup_of(steady, mean_photons=0.02, on_share=0.1, blink_time_ns=1e4)
    neglects = [
        setup_response(steady).confronted(counted(s, 5e6)).neglect for s in (steady, blinking)
    ]
    assert 5 < neglects[1] / neglects[0] < 12


def test_a_distance_that_only_an_allowance_hides_is_not_called_chance():
    verdict = analyze_simulation("quantum-dot", 1e6, seed=1).device_verdict
    assert (verdict.result, "beyond chance" in verdict.reason) == ("no evidence", True)


@pytest.mark.parametrize("keys", [{"jitter_ps": 150}, {"pulse_width_ps": 700, "jitter_ps": 400}])
def test_window_losses_are_part_of_the_response(keys):
    setup = setup_of(PAPER, **keys)
    counts = sample(Source.coherent(4), 1e7, setup=setup)
    analysis = analyze(counts, response=setup_response(setup, counts), fit=True)
    assert analysis.fitted_distribution.fidelity(stats.poisson.pmf(N, 4)) > 0.999
    assert analysis.device_verdict.result == "no evidence"
