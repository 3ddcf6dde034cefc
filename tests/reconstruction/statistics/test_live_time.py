"""Dead time that outlasts the period, against the light that went in."""

import numpy as np
import pytest

from experiments import analyze_simulation
from experiments.measurements.analyses import analyze_measurement
from reconstruction import BinLayout, InputError, Measurement, analyze, count_clicks

from benches import alive, merged, split, stream, sync, twins
from helpers import assert_agrees, setup_of, two_bins

FAST = {"period": 12.5, "slots": (4,), "dead": 45.0}  # 80 MHz; three more pulses find it dead
BINS = BinLayout.parse(["1:3:5", "2:3:5"])


def counts_of(photons, rng, guard_ns=45.5, **where):
    where = FAST | where
    tags = split(rng, photons, **where) | sync(len(photons), where["period"])
    return count_clicks(stream(tags), BINS, guard_ns=guard_ns)


@pytest.mark.parametrize("guard_ns", [45.5, None])
def test_the_mean_of_laser_light(guard_ns):
    rng = np.random.default_rng(1)
    counts = counts_of(rng.poisson(0.1, 10**6), rng, guard_ns)
    found = analyze(counts, efficiency=1)
    assert_agrees(found.mean_photons, 0.1)
    assert found.mean_photons.error < 1e-3
    assert_agrees(found.bin_means, -np.expm1(-0.05))
    said = found.to_dict()
    assert (said["pulses"], sum(said["click_counts"])) == (10**6, 10**6)
    assert said["live_pulses"] == counts.coincidences.pulses < 8e5
    assert ("estimated guard" in found.notes[0]) == (guard_ns is None)


def test_g2_and_the_side_peaks_of_thermal_light():
    """Two bins that each take x photons give g2 = 2(1 + x)/(1 + 2x)."""
    rng = np.random.default_rng(2)
    found = analyze(counts_of(rng.geometric(1 / 1.3, 2 * 10**6) - 1, rng))
    for g2 in (found.g2, found.g2_side_peaks):
        assert_agrees(g2, 2 * 1.15 / 1.3)
    assert not any("paralysed" in warning for warning in found.warnings)


def test_single_photons_do_not_pass_for_blinking():
    rng = np.random.default_rng(3)
    found = analyze(counts_of(rng.binomial(1, 0.2, 10**6), rng), efficiency=0.2)
    assert_agrees(found.mean_photons, 1)
    assert "bunched" not in found.notes[0]


def test_blinking_light_is_normalised_by_its_live_time():
    """The live pulses alone would give 0.0158 and a g2 of 6.2."""
    rng = np.random.default_rng(4)
    is_on = np.arange(2 * 10**6) % 1250 < 250
    found = analyze(counts_of(rng.poisson(0.1 * is_on), rng), efficiency=1)
    assert_agrees(found.mean_photons, 0.02)
    assert_agrees(found.g2, 5)
    assert found.mean_photons.error < 2e-4


def test_an_emitter_that_blinks_fast_keeps_its_nearest_side_peaks():
    """For each 8 pulses it is on with the chance 1/5, so the peak at lag m is 1 + 4(1 − m/8)."""
    rng = np.random.default_rng(9)
    is_on = np.repeat(rng.random(500_000) < 0.2, 8)
    photons = is_on * rng.choice(3, len(is_on), p=[0.9503, 0.0494, 0.0003])
    found = analyze(counts_of(photons, rng))
    peaks = 1 + 4 * np.maximum(1 - np.arange(1, 11) / 8, 0)
    assert_agrees(found.g2_side_peaks, 5 * 2 * 0.0003 / 0.05**2 / peaks.mean())
    assert found.g2_side_peaks.error < 0.1


def test_light_that_leaves_no_live_pulses_gives_no_figures():
    rng = np.random.default_rng(5)
    found = analyze(counts_of(rng.poisson(30, 2000), rng, 60), efficiency=1)
    assert "found all detectors alive" in found.mean_photons.reason == found.g2.reason


def test_a_guard_that_only_reflects_the_period_costs_no_pulses():
    """The shortest gap is a period, although the dead time is far shorter."""
    rng = np.random.default_rng(6)
    found = analyze(counts_of(rng.poisson(6, 20_000), rng, 200, period=200.0))
    assert found.live_pulses is None and found.counts.live.pulses < 100
    assert_agrees(found.bin_means, -np.expm1(-3))


def test_a_setup_gives_its_response_to_the_live_pulses():
    keys = {"repetition_rate_hz": 80e6, "dead_time_ns": 50, "first_bin_ns": 4, "efficiency": 0.6}
    found = analyze_simulation(two_bins(**keys, splitters=[0.75], mean_photons=0.1), 1e6, seed=1)
    assert found.uses_response and found.mean_photons.error < 1e-3
    assert_agrees(found.mean_photons, 0.1)


def pulsed_twins(pulses=10**6):
    rng = np.random.default_rng(7)
    return twins(rng, pulses, 0.1, 0.3, 0.5, herald_slots=(2,), **FAST) | sync(pulses, 12.5)


def test_klyshko_at_80_mhz():
    counts = count_clicks(stream(pulsed_twins()), BINS, heralds="3:1:3", guard_ns=45.5)
    found = analyze(counts).heralding
    assert_agrees(found.signal_efficiency, 0.3)
    assert_agrees(found.herald_efficiency, 0.5)
    assert_agrees(found.mean_pairs, 0.1)
    assert found.joint_click_counts.sum() == found.all_pulses == 10**6
    assert "leaked pump light" in analyze(counts).notes[-1]


def test_the_pulses_that_find_both_arms_alive_are_counted_exactly():
    tags, starts = pulsed_twins(20_000), 12.5 * np.arange(20_000)

    def any_in(channel, start, stop):
        return tags[channel].searchsorted(starts + start) < tags[channel].searchsorted(
            starts + stop
        )

    windows = {1: (3, 5), 2: (3, 5), 3: (1, 3)}  # a span begins a window's width before it
    is_live = ~np.any([any_in(c, a - 2 - 45.5, a - 2) for c, (a, _) in windows.items()], axis=0)
    a, b, herald = (any_in(c, *window)[is_live].astype(int) for c, window in windows.items())
    expected = np.zeros((3, 2), int)
    np.add.at(expected, (a + b, herald), 1)
    for chunk in (37, 10**6):
        counts = count_clicks(stream(tags, chunk), BINS, heralds="3:1:3", guard_ns=45.5)
        assert counts.heralds.live_joint.tolist() == expected.tolist()


def test_a_herald_that_outlasts_the_guard_gives_no_efficiency_of_its_own():
    tags = pulsed_twins()
    tags[3] = alive(tags[3], 120)
    found = analyze(count_clicks(stream(tags), BINS, heralds="3:1:3", guard_ns=45.5)).heralding
    assert "outlasts the guard" in found.herald_efficiency.reason
    assert_agrees(found.signal_efficiency, 0.3)


def steady_counts(pairs_hz, dark_hz):
    rng, length_ns = np.random.default_rng(8), 3e5 / pairs_hz * 1e9
    born = rng.uniform(0, length_ns, 300_000)
    port = rng.choice(3, len(born), p=[0.7, 0.15, 0.15])
    tags = {1: born[port == 1] + 30, 2: born[port == 2] + 30, 3: born[rng.random(len(born)) < 0.25]}
    for channel, times in tags.items():
        darks = rng.uniform(0, length_ns, rng.poisson(dark_hz * length_ns / 1e9))
        tags[channel] = alive(np.append(times + rng.normal(0, 0.2, len(times)), darks), 50)
    return count_clicks(merged(tags), BinLayout.parse(["1:28:32", "2:28:32"]), heralds=3)


def test_dead_time_under_a_steady_pump():
    found = analyze(steady_counts(1e7, 0)).heralding
    assert_agrees(found.signal_efficiency, 0.3)
    assert_agrees(found.herald_efficiency, 0.25)


def test_dark_counts_under_a_steady_pump():
    counts = steady_counts(1e5, 5000)
    setup = setup_of(two_bins(state="pairs"), dark_rate_hz=5000, herald_detectors_dark_rate_hz=5000)
    for told in (
        analyze(counts, dark_rates_hz=(10_000, 5000)),
        analyze_measurement(Measurement(counts, ""), setup=setup),
    ):
        assert_agrees(told.heralding.signal_efficiency, 0.3)
        assert_agrees(told.heralding.herald_efficiency, 0.25)
    untold = analyze(counts)
    assert_agrees(untold.heralding.signal_efficiency, 0.3 * 25 / 30)
    assert any("dark count" in note for note in untold.notes)
    with pytest.raises(InputError, match="two rates"):
        analyze(counts, dark_rates_hz=5000)
