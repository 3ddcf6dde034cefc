from decimal import Decimal, localcontext
from math import comb

import numpy as np
import pytest
import qutip
from hypothesis import HealthCheck, Phase, assume, given, reject, settings
from scipy import stats

from experiments import forecast
from experiments.running.store import digest
from reconstruction import ClickCounts, click_matrix, loss_matrix
from simulator import Declined, Setup, Source, povm, predict, response_matrix, strategies
from simulator.exact.neglect import accuracy_of

from helpers import FIVE_SIGMA, REFERENCE_CASES, counted, fit_p_value, setup_of, two_bins
from oracles import qutip_patterns

PULSES = 400_000


@pytest.mark.parametrize("case", REFERENCE_CASES)
def test_against_the_walrus(case):
    prediction = predict(Setup(**case["setup"]))
    for name in case.keys() - {"setup"}:
        assert getattr(prediction, name) == pytest.approx(case[name], abs=1e-11, rel=0)


@pytest.mark.parametrize(
    "state",
    [
        qutip.basis(4, 3),
        (qutip.basis(4, 0) + 1j * qutip.basis(4, 1) - 2 * qutip.basis(4, 2)).unit(),
        0.3 * qutip.fock_dm(4, 1) + 0.7 * (qutip.basis(4, 0) + qutip.basis(4, 1)).unit().proj(),
    ],
)
def test_against_qutip_operators(state):
    setup = setup_of(
        splitters=[0.62, 0.35], loop_delays_ns=[100], loop_loss_db=0.7, efficiency=[0.9, 0.55]
    )
    expected = qutip_patterns(state, [0.62, 0.35], 0.7, [0.9, 0.55])
    lit = setup.with_light(Source.from_qutip(state))
    assert predict(lit).pattern_distribution == pytest.approx(expected, abs=1e-9, rel=0)
    assert qutip.expect(povm(setup, 4, patterns=True), state) == pytest.approx(
        expected, abs=1e-9, rel=0
    )


def test_the_povm_is_complete():
    assert (sum(povm(setup_of("paper-8", dead_time_ns=150), 20)) - qutip.qeye(20)).norm() < 1e-12


def test_the_response_of_equal_bins_is_the_papers():
    expected = click_matrix(8, 200) @ loss_matrix(201, 0.605)
    assert response_matrix(setup_of(efficiency=0.605), 200) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    ("preset", "keys", "witness", "value", "pulses"),
    [
        ("paper-8", {}, "click_mandel_q", -0.0623, 3600),
        ("paper-4", {}, "photon_mandel_q", -7.12e-4, 6.3e7),
        ("paper-8", {"dark_rate_hz": 0}, "photon_mandel_q", -1.1e-9, None),
        ("paper-4", {"mean_photons": 2}, "photon_mandel_q", -0.0153, 1.5e5),
        ("paper-4", {"dead_time_ns": 150}, "click_binomial_q", -0.128, 440),
        ("paper-8", {"dead_time_ns": 150}, "click_binomial_q", -0.090, 1300),
    ],
)
def test_the_known_fakes(preset, keys, witness, value, pulses):
    """The expected figures were computed independently, and are given to two or three digits."""
    found = forecast(setup_of(preset, **keys))
    assert found.witnesses[witness] == pytest.approx(value, rel=0.005 if pulses else 0.05, abs=0)
    assert pulses is None or found.pulses_to_alarm[witness] == pytest.approx(pulses, rel=0.04)


@pytest.mark.parametrize("mean", [1e-6, 0.85, 1000])
def test_laser_light_keeps_its_relative_accuracy(mean):
    load, k = mean * 0.3 / 8, np.arange(9)
    expected = stats.binom.pmf(k, 8, 0.5) * 2**8 * (-np.expm1(-load)) ** k * np.exp(-load * (8 - k))
    assert predict(setup_of(mean_photons=mean, efficiency=0.3)).click_distribution == pytest.approx(
        expected, rel=1e-11, abs=0
    )


@pytest.mark.parametrize("mean", [1e-6, 0.85, 1000])
@pytest.mark.parametrize(
    ("keys", "silent"),
    [
        ({"state": "thermal"}, lambda n, w: 1 / (1 + n * w)),
        ({"state": "thermal", "modes": 7}, lambda n, w: (1 + n * w / 7) ** -7),
        ({"intensity_noise": 2}, lambda n, w: (1 + 4 * n * w) ** (Decimal(-1) / 4)),
        ({"state": "squeezed"}, lambda n, w: 1 / (1 + n * w * (2 - w)).sqrt()),
    ],
)
def test_other_light_against_inclusion_exclusion_in_80_digits(mean, keys, silent):
    with localcontext(prec=80):
        expected = [
            float(
                comb(8, k)
                * sum(
                    (-1) ** j * comb(k, j) * silent(Decimal(mean), Decimal("0.5") * (8 - k + j) / 8)
                    for j in range(k + 1)
                )
            )
            for k in range(9)
        ]
    assert predict(
        setup_of(mean_photons=mean, efficiency=0.5, **keys)
    ).click_distribution == pytest.approx(expected, rel=1e-9, abs=0)


def test_vacuum_and_many_photons():
    assert predict(setup_of(mean_photons=0)).click_distribution.tolist() == [1] + [0] * 8
    assert predict(two_bins(state="fock", photons=300, efficiency=0.01)).click_distribution[
        0
    ] == pytest.approx(0.99**300)


def test_sixteen_bins_and_a_thousand():
    four_loops = {"splitters": [0.4, 0.5, 0.6, 0.3], "loop_delays_ns": [200, 50, 100]}
    setup = setup_of(state="thermal", **four_loops)
    w = setup.apparatus.weights.ravel()
    only_bin_11 = 1 / (1 + 0.85 * (1 - w[11])) - 1 / 1.85
    assert predict(setup).pattern_distribution[2**11] == pytest.approx(only_bin_11, rel=1e-10)
    large = predict(
        setup_of(
            splitters=[0.5] * 8,
            loop_delays_ns=100 * 2 ** np.arange(7),
            fanout=4,
            repetition_rate_hz=5e4,
            mean_photons=100,
        )
    )
    assert large.click_distribution == pytest.approx(
        stats.binom.pmf(range(1025), 1024, 1 - np.exp(-100 / 1024)), abs=1e-12
    )
    assert large.bin_means == pytest.approx(1 - np.exp(-100 / 1024))


def test_a_thousand_bins_that_recover():
    setup = setup_of(
        "paper-8",
        splitters=[0.5] * 8,
        loop_delays_ns=100 * 2 ** np.arange(7),
        fanout=4,
        repetition_rate_hz=5e4,
        mean_photons=300,
        recovery_ns=25,
    )
    assert (
        fit_p_value(counted(setup, 20_000).clicks, predict(setup).click_distribution) > FIVE_SIGMA
    )


def agreement(setup, prediction, pulses):
    """The p-values of the patterns and of the verdict's table, where vetoes are a fifth cell."""
    counts = counted(setup, pulses, seed=int(digest(setup.to_toml())[:8], 16))
    table, chances = counts.coincidences.table, prediction.coincidence_table
    return min(
        fit_p_value(counts.patterns, prediction.pattern_distribution),
        fit_p_value(counts.clicks, prediction.click_distribution),
        fit_p_value([*table, pulses - sum(table)], [*chances, max(1 - chances.sum(), 0)]),
    )


@pytest.mark.slow
@settings(max_examples=max(settings().max_examples, 220), phases=[Phase.generate])
@given(strategies.setups(memory=False))
def test_the_engines_agree(setup):
    try:
        assume(accuracy_of(setup.apparatus).bias_in_sigmas(PULSES) < 1)  # before the costly part
        prediction = predict(setup)
        assert prediction.coincidence_table.sum() <= 1 + 1e-12
    except Declined:
        reject()
    assert agreement(setup, prediction, PULSES) > FIVE_SIGMA


@settings(
    max_examples=max(settings().max_examples, 50), suppress_health_check=[HealthCheck.too_slow]
)
@given(strategies.predictable_setups(kinds=("tree", "loop", "array", "custom")))
def test_predictable_setups_are_never_declined_and_the_engines_agree_on_them(setup):
    prediction = predict(setup)
    assert prediction.coincidence_table.sum() <= 1 + 1e-12
    if prediction.accuracy.bias_in_sigmas(PULSES) < 1:
        assert agreement(setup, prediction, PULSES) > FIVE_SIGMA


@pytest.mark.parametrize(
    "fault", [{"efficiency": 0.99 * 0.8}, {"dead_time_ns": 0}, {"splitters": [0.45, 0.5, 0.5]}]
)
def test_that_test_rejects_planted_faults(fault):
    setup = setup_of(
        "paper-8", mean_photons=3, efficiency=0.8, dead_time_ns=150, splitters=[0.55, 0.5, 0.5]
    )
    assert agreement(setup, predict(setup), PULSES) > FIVE_SIGMA
    assert agreement(setup, predict(setup_of(setup, **fault)), PULSES) < FIVE_SIGMA


@pytest.mark.parametrize(
    "keys",
    [
        {"pulse_width_ps": 900, "jitter_ps": 300},
        {"pulse_width_ps": 500, "jitter_ps": 900, "state": "fock", "photons": 9},
        {"jitter_ps": 900, "dead_time_ns": 0, "crosstalk_probability": 0.2, "pulse_width_ps": 0},
        {"dead_time_ns": 150, "paralyzable": True, "recovery_ns": 60, "state": "squeezed"},
        {"dark_rate_hz": 3e4, "dead_time_ns": 150, "window_ns": 40},
        {"crosstalk_probability": [0.3, 0.1], "fibre_delay_ns": [0, 5]},
        {"dark_rate_hz": 3e4, "recovery_ns": 100, "dead_time_ns": 10},
        {"resolution_ps": 400, "jitter_ps": 700},
        {"lifetime_ps": 700, "jitter_ps": 400, "jitter_tail_ps": [300, 0], "state": "thermal"},
        {"lifetime_ps": 400, "jitter_tail_ps": 400, "dead_time_ns": [0, 50], "state": "squeezed"},
        {"background_hz": 1e5, "dead_time_ns": 150, "window_ns": 40, "efficiency": [0.3, 0.7]},
        {"polarisation_noise": 0.8, "polarisation_contrast": [0.6, -0.2], "state": "heralded"},
        {"pick_every": 3, "tagger_dead_time_ns": 40, "jitter_tail_ps": 500},
    ],
)
def test_strong_imperfections_one_by_one(keys):
    setup = setup_of("paper-4", mean_photons=4, repetition_rate_hz=2e5, **keys)
    assert agreement(setup, predict(setup), 2 * 10**6) > FIVE_SIGMA


@pytest.mark.parametrize(
    ("keys", "effect"),
    [
        ({"afterpulse_probability": 0.1}, "afterpulses"),
        ({"dead_time_ns": 250, "mean_photons": 0.3}, "earlier pulses"),
        ({"dead_time_ns": 100, "mean_photons": 0.5}, "pulse width"),
        ({"dark_rate_hz": 4e5, "dead_time_ns": 130, "window_ns": 40}, "dark counts"),
        ({"dead_time_ns": 0.05, "pulse_width_ps": 900, "mean_photons": 0.5}, "second clicks"),
        ({"lifetime_ps": 2e4, "window_ns": 60, "dead_time_ns": 0, "mean_photons": 0.3}, "lifetime"),
        (
            {"lifetime_ps": 2e3, "window_ns": 8, "dead_time_ns": 97, "mean_photons": 0.5},
            "dead time",
        ),
    ],
)
def test_what_is_left_out_is_stated_and_no_larger_than_stated(keys, effect):
    setup = setup_of("paper-8", **keys)
    prediction, counts = predict(setup), counted(setup, 2e7)
    assert effect in prediction.warnings[0]
    assert "tags engine" in prediction.warnings[0]
    missed = np.abs(counts.clicks / counts.pulses - prediction.click_distribution).sum() / 2
    assert missed < prediction.accuracy.size + 5 / counts.pulses**0.5 / 2


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": 0.1},
        {"shared_dead_time_ns": 5},
        {"shared_sag": 0.01},
        {"herald_detectors_shared_sag": 0.01},
        {"dead_time_ns": 750, "mean_photons": 4},
        {"fanout": 4, "crosstalk_probability": 0.01},
    ],
)
def test_it_declines_what_it_cannot_do(keys):
    with pytest.raises(Declined, match="use the tags engine"):
        predict(setup_of("paper-8", **keys))


@pytest.mark.parametrize("pulses", [1e3, 1e12])
def test_whole_experiments_are_drawn(pulses):
    prediction = predict("paper-4")
    counts = prediction.sample(pulses, seed=1)
    assert isinstance(counts + counted(prediction.setup, 100), ClickCounts)
    assert counts.pulses == pulses
    assert counts == prediction.sample(pulses, seed=1)
    assert fit_p_value(counts.patterns, prediction.pattern_distribution) > FIVE_SIGMA
    table = prediction.coincidence_table
    assert fit_p_value(counts.coincidences.table, table / table.sum()) > FIVE_SIGMA


@given(
    strategies.sources(classical=True, drifting=False),
    strategies.networks(balanced=True, max_bins=8),
)
def test_classical_light_on_equal_bins_is_never_sub_binomial(source, network):
    found = forecast(Setup(source=source, network=network))
    assert found.witnesses["click_binomial_q"] > -1e-12
    assert found.witnesses["moment_matrix"] > -1e-12
