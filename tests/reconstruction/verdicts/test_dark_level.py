"""The dark counts of a measurement need not be those of the calibration."""

from functools import cache, reduce

import numpy as np
import pytest

from experiments import setup_response
from reconstruction import (
    ClickCounts,
    Device,
    KnownResponse,
    Undefined,
    analyze,
    certifies_with_device,
    fit_device,
    judge_with_device,
)
from simulator import Source, predict

from helpers import setup_of

WEIGHTS = np.array([0.2, 0.17, 0.13, 0.1])
ROOM_LIGHT = 1e-4  # in one bin and pulse
MEANS = [0.1, 0.3, 0.85, 2]


def laser_chances(mean, dark, weights=WEIGHTS):
    """The bins click independently."""
    return reduce(np.convolve, ([1 - q, q] for q in -np.expm1(-mean * weights - dark)))


def drawn(chances, pulses, rng):
    return ClickCounts.from_histogram(rng.multinomial(int(pulses), chances))


@cache
def calibrated_in_room_light():
    rng = np.random.default_rng(1)
    runs = [drawn(laser_chances(mean, ROOM_LIGHT), 1e8, rng) for mean in MEANS]
    return fit_device(MEANS, runs).device


@pytest.mark.parametrize("dark", [0, ROOM_LIGHT / 2, 30 * ROOM_LIGHT])
def test_a_dim_laser_is_not_certified_when_the_room_light_changes(dark):
    rng, response = np.random.default_rng(2), calibrated_in_room_light().response()
    runs = [drawn(laser_chances(1e-4, dark), 1e7, rng) for _ in range(5)]
    assert not any(certifies_with_device(counts, response) for counts in runs)


@pytest.mark.parametrize("dark", [0, 30 * ROOM_LIGHT])
def test_dim_single_photons_still_are(dark):
    """A photon in one pulse of ten makes a bin click; the others have only their dark counts."""
    chances = (1 - WEIGHTS.sum() / 10) * laser_chances(0, dark)
    for weight in WEIGHTS:
        chances[1:] += weight / 10 * laser_chances(0, dark, np.zeros(3))
    response = calibrated_in_room_light().model_copy(update={"replicas": ()}).response()
    assert certifies_with_device(drawn(chances, 1e6, np.random.default_rng(3)), response)


def test_more_dark_counts_on_very_unequal_bins_are_no_evidence():
    """They light the weak bins as no mixture of lasers does."""
    weights = 0.2 * 0.66 ** np.arange(8)
    counts = drawn(laser_chances(30, 0.03, weights), 1e13, np.random.default_rng(1))
    response = Device(bin_efficiencies=weights.tolist()).response()
    assert judge_with_device(counts, response, trust_setup=True).result == "no evidence"


@pytest.mark.parametrize("key", ["dark_rate_hz", "background_hz"])
def test_a_trusted_setup_with_memory_may_state_too_much_steady_light(key):
    true = setup_of("paper-4", dark_rate_hz=0, crosstalk_probability=0.02, dead_time_ns=120)
    response = setup_response(setup_of(true, **{key: 1e4}))
    for light, is_quantum in ((Source.coherent(1e-6), False), (Source.fock(1), True)):
        counts = ClickCounts(predict(true.with_light(light)).sample(1e7, seed=1).clicks)
        assert certifies_with_device(counts, response, trust_setup=True) == is_quantum


def test_a_bare_matrix_may_too():
    stated = calibrated_in_room_light().response()
    counts = drawn(laser_chances(1e-4, 0), 1e7, np.random.default_rng(1))
    bare = KnownResponse(stated.matrix, stated.efficiency)
    assert not certifies_with_device(counts, bare, trust_setup=True)


def test_fewer_clicks_than_dark_counts_give_no_figures():
    counts = drawn(laser_chances(1e-4, 0), 1e7, np.random.default_rng(1))
    found = analyze(counts, response=calibrated_in_room_light().response())
    for figure in (found.mean_photons, found.lossless_distribution):
        assert isinstance(figure, Undefined)
        assert "dark counts" in figure.reason
