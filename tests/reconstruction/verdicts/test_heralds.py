"""Selecting pulses by a herald leaves classical light classical, unless the signal can fire it."""

import numpy as np
import pytest
from hypothesis import assume, given, strategies as st

from reconstruction import (
    BinLayout,
    ClickCounts,
    InputError,
    analyze,
    count_clicks,
    judge,
    pseudo_invert,
)
from reconstruction.statistics.summary import summarise
from reconstruction.verdicts.decision import plain_result
from simulator import load_setup, predict, simulate, strategies

from benches import SLOTS, alive, arrivals, split, stream, sync, twins
from helpers import counted, setup_of, statuses, tmdbench

CHECK = "no cross-talk into the herald"


def status(verdict):
    return statuses(verdict)[CHECK]


def with_crosstalk(rng, tags, chance=0.01, delay=3.0, spread=0.1):
    signal = np.append(tags[1], tags[2])
    echoes = signal[rng.random(len(signal)) < chance]
    return tags | {
        3: alive(np.append(tags[3], echoes + delay + rng.exponential(spread, len(echoes))))
    }


@pytest.mark.parametrize(
    ("slots", "herald", "keys"),
    [
        (SLOTS, "3", {}),
        (SLOTS, "3:0:400", {}),
        (SLOTS, "3:122:125", {}),
        (SLOTS, "3:0:490", {"spread": 60}),
        (SLOTS, "3:9:11", {"delay": -110}),  # long cables on the signal's detectors
        (SLOTS, "3", {"chance": 0.3}),
        ((20,), "3", {}),
    ],
)
@pytest.mark.parametrize("pulses", [10**5, 10**6])
def test_crosstalk_from_laser_light_is_never_certified(slots, herald, keys, pulses):
    rng = np.random.default_rng(1)
    tags = split(rng, rng.poisson(0.2, pulses), slots=slots)
    tags[3] = arrivals(rng, rng.poisson(1e-4, pulses), slots=[10])
    counts = count_clicks(stream(with_crosstalk(rng, tags, **keys) | sync(pulses)), heralds=herald)
    assert plain_result(counts) == "nonclassical"
    assert (judge(counts).result, status(judge(counts))) == ("cannot tell", "failed")


@pytest.mark.parametrize(
    ("slots", "herald_at", "efficiency", "expected"),
    [
        (SLOTS, 10, 0.5, "passed"),
        (SLOTS, 123, 0.02, "passed"),
        ((20,), 23, 0.5, "not testable"),
    ],
)
def test_true_pairs_are_certified_wherever_their_herald_comes(
    slots, herald_at, efficiency, expected
):
    rng = np.random.default_rng(2)
    tags = twins(rng, 10**6, herald=efficiency, herald_slots=[herald_at], slots=slots)
    verdict = judge(count_clicks(stream(tags | sync(10**6)), heralds=3))
    assert (verdict.result, status(verdict)) == ("nonclassical", expected)


def test_a_weak_herald_on_two_bins_needs_a_bound_on_its_crosstalk():
    """One signal click in 50 has a herald, so cross-talk of about 2% would explain it."""
    rng = np.random.default_rng(2)
    tags = twins(rng, 3 * 10**6, herald=0.02, slots=[20]) | sync(3 * 10**6)
    counts = count_clicks(stream(tags), heralds=3)
    unknown, stated = judge(counts), judge(counts, herald_crosstalk=0.005)
    assert (unknown.result, status(unknown)) == ("cannot tell", "failed")
    assert (stated.result, status(stated)) == ("nonclassical", "passed")
    assert 0.01 < stated.herald_crosstalk_needed < 0.022
    assert judge(counts, herald_crosstalk=1.01 * stated.herald_crosstalk_needed) == "cannot tell"
    with pytest.raises(InputError, match=r"write 0\.5% as"):
        judge(counts, herald_crosstalk=5)


def test_the_order_of_the_tags_does_not_excuse_crosstalk():
    rng = np.random.default_rng(7)
    tags = split(rng, rng.poisson(0.2, 10**6), slots=[120]) | {3: np.empty(0)}
    counts = count_clicks(stream(with_crosstalk(rng, tags, 0.02, -100) | sync(10**6)), heralds=3)
    assert (plain_result(counts), status(judge(counts))) == ("nonclassical", "failed")


def test_pairs_outweigh_a_little_crosstalk():
    rng = np.random.default_rng(3)
    tags = with_crosstalk(rng, twins(rng, 10**6), chance=0.03) | sync(10**6)
    assert judge(count_clicks(stream(tags), heralds="3:0:400")).result == "nonclassical"


def test_the_device_verdict_is_held_to_the_same_check():
    line = (
        "simulate paper-8 --pulses 1e6 --seed 1 --json --set detectors.crosstalk_probability=0.01"
    )
    found = tmdbench(f"{line} --set herald.detectors.efficiency=0.001").measurement
    clicks = ClickCounts.from_patterns(found["pattern_counts"], detectors=2)
    assert summarise(clicks, pseudo_invert(clicks), None).g2.high < 1  # before any is withheld
    assert found["g2"]["value"] is None
    assert found["verdict"]["result"] == found["device_verdict"]["result"] == "cannot tell"


@pytest.mark.parametrize(
    ("true", "told"),
    [
        ({"shared_dead_time_ns": 87}, {"shared_dead_time_ns": 0}),
        ({"polarisation_noise": 0.6, "polarisation_contrast": [0.6, -0.6]}, {}),
        ({"alternation": 0.5, "cable_delay_ns": [0, 500]}, {"cable_delay_ns": 0}),
    ],
)
def test_the_other_faults_are_caught_under_a_herald(true, told):
    keys = {"herald_detectors_efficiency": 0.2, "herald_detectors_fibre_delay_ns": 400}
    setup, layout = (
        setup_of("paper-8", **true, **keys),
        setup_of("paper-8", **true | told, **keys).layout,
    )
    counts = count_clicks(simulate(setup, 10**6, seed=1), layout)
    assert (plain_result(counts), judge(counts).result) == ("nonclassical", "cannot tell")


def test_pairs_on_avalanche_diodes_at_80_mhz_are_certified():
    keys = {"afterpulse_probability": 0.02, "dead_time_ns": 40, "dark_rate_hz": 500}
    keys |= {f"herald_detectors_{key}": value for key, value in keys.items()}
    hbt = {"splitters": [0.5], "loop_delays_ns": [], "repetition_rate_hz": 80e6}
    setup = setup_of("down-conversion", **keys, **hbt, mean_photons=0.02)
    assert judge(counted(setup, 3e7)).result == "nonclassical"


def test_the_sampled_rate_of_false_alarms_is_alpha():
    prediction = predict(
        load_setup("down-conversion", {"source.state": "coherent", "source.mean_photons": 1})
    )
    samples = [prediction.sample(1e5, seed=seed) for seed in range(500)]
    alarms = sum(plain_result(counts, alpha=0.1) == "nonclassical" for counts in samples)
    assert abs(alarms - 50) < 5 * 45**0.5


@given(strategies.heralded_setups(classical=True, max_mean_photons=2), st.integers(0, 99))
def test_no_classical_bench_with_a_herald_is_certified(setup, seed):
    try:
        counts = counted(setup, 20_000, seed)
    except InputError as error:
        assume("herald" not in str(error))  # a faint one may never click
        raise
    verdict = analyze(counts, alpha=1e-6).verdict
    is_excused = setup.apparatus.sees_polarisation and verdict.checks[1].status == "not testable"
    assert verdict.result != "nonclassical" or is_excused


def test_a_layout_prints_as_its_options():
    layout = BinLayout(BinLayout.parse(["1:0:1"]).bins, heralds=BinLayout.parse(["3:2:4"]).bins)
    assert str(layout) == "--bin 1:0:1 --herald 3:2:4"


def test_slow_crosstalk_keeps_no_step_and_is_allowed_for():
    rng = np.random.default_rng(4)
    tags = split(rng, rng.poisson(0.2, 3 * 10**6)) | {3: np.empty(0)}
    tags = with_crosstalk(rng, tags, 0.03, spread=1000) | sync(3 * 10**6)
    counts = count_clicks(stream(tags), heralds="3:340:490")
    assert (plain_result(counts), status(judge(counts))) == ("nonclassical", "failed")


def test_the_echoes_of_crosstalk_do_not_pass_for_bins_under_a_steady_pump():
    rng = np.random.default_rng(5)
    tags = {c: alive(rng.uniform(0, 1e10, 500_000)) for c in (1, 2)} | {3: np.empty(0)}
    tags = with_crosstalk(rng, with_crosstalk(rng, tags, 0.02, 10), 0.005, 110)
    counts = count_clicks(stream(tags), heralds=3)
    assert (counts.bins, plain_result(counts)) == (4, "nonclassical")
    assert status(judge(counts)) == "failed"


def test_herald_bins_that_fire_different_sides_are_caught():
    rng = np.random.default_rng(6)
    heralds = {c + 2: t for c, t in split(rng, rng.poisson(0.2, 10**6), slots=[19]).items()}
    tags = split(rng, rng.poisson(0.02, 10**6), slots=[20])
    for c in (1, 2):
        fired = heralds[c + 2][rng.random(len(heralds[c + 2])) < 0.1]
        tags[c] = alive(np.append(tags[c], fired + 1))
    counts = count_clicks(stream(tags | heralds | sync(10**6)), heralds=[3, 4])
    assert plain_result(counts) == "nonclassical"
    assert "different bins of the herald" in judge(counts).reason
