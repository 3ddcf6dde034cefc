"""The pulse picker, from the light that it passes to the counting of a file."""

import numpy as np
import pytest
from scipy import stats

from experiments import Reading, analyze_files, analyze_simulation, inspect_file
from reconstruction import BinLayout, ClickCounter, InputError, count_clicks
from reconstruction.counting.counter import count_regular
from simulator import Source, simulate, write_tags

from helpers import FIVE_SIGMA, assert_share, counted, fit_p_value, setup_of, two_bins

# The network's 300 ns are 24 periods of the laser, so that leaked light lands in its windows.
PICKED = setup_of("paper-8", repetition_rate_hz=8e7, pick_every=40, pick_leakage=0.001)


def photons_by_laser_pulse(pulses, **keys):
    """[passed pulse, laser pulses since]"""
    setup = two_bins(pick_every=4, **keys)
    times = simulate(setup, pulses, seed=1).collect().times_ps
    return np.bincount(times // 500_000, minlength=4 * pulses).reshape(pulses, 4)


def test_a_blocked_pulse_is_the_same_light_after_a_loss():
    photons = photons_by_laser_pulse(10**5, state="fock", photons=3, pick_leakage=0.2)
    assert np.all(photons[:, 0] == 3)
    for blocked in photons.T[1:]:
        assert fit_p_value(np.bincount(blocked), stats.binom.pmf(range(4), 3, 0.2)) > FIVE_SIGMA
    assert not photons_by_laser_pulse(1000)[:, 1:].any()


def test_alternation_counts_the_passed_pulses():
    lit = photons_by_laser_pulse(2 * 10**5, mean_photons=1, alternation=0.5, pick_leakage=0.3) > 0
    means = np.outer([1.5, 0.5], [1, 0.3, 0.3, 0.3]).ravel()
    assert_share(lit.reshape(-1, 8).sum(axis=0), 1e5, -np.expm1(-means), resolves=0.05)


def test_the_noises_memory_counts_the_passed_pulses():
    keys = {"mean_photons": 4, "intensity_noise": 0.5, "noise_memory_pulses": 2}
    photons = photons_by_laser_pulse(4 * 10**5, **keys, pick_leakage=0.25)[::20]
    chances = stats.nbinom.pmf(range(60), 4, 1 / (1 + 0.25))
    assert fit_p_value(np.bincount(photons[:, 2], minlength=60), chances) > FIVE_SIGMA
    passed = photons_by_laser_pulse(4 * 10**5, **keys)[:, 0]
    products = (passed[::20] - 4) * (passed[1::20] - 4) / 16
    assert abs(products.mean() - 0.25 * np.exp(-1 / 2)) < 5 * stats.sem(products) < 0.03


def test_a_picked_laser_clicks_like_a_slow_one():
    counts = counted(setup_of(PICKED, pick_leakage=0, dark_rate_hz=0), 2e5)
    chances = stats.binom.pmf(range(9), 8, -np.expm1(-0.85 * 0.605 / 8))
    assert counts.pulses == 2e5 and fit_p_value(counts.clicks, chances) > FIVE_SIGMA


@pytest.mark.parametrize("rate_hz", [8e7, 76.3e6])
def test_every_way_of_counting_gives_the_passed_pulses(tmp_path, rate_hz):
    setup = setup_of(PICKED, repetition_rate_hz=rate_hz)
    stream = simulate(setup, 5000, seed=1)
    assert stream.sync.period_ps == 1e12 / rate_hz and stream.sync.pulses == 200_000
    write_tags(stream, tmp_path / "run.h5")
    write_tags(stream, tmp_path / "run.ptu")
    windows = Reading(setup, [str(window) for window in setup.layout.bins])
    expected = count_clicks(stream, setup.layout)
    for counts in (
        count_regular(stream, stream.sync, setup.layout),
        analyze_simulation(setup, 5000, seed=1).counts,
        analyze_files(tmp_path / "run.h5")[0].counts,
        analyze_files(tmp_path / "run.ptu", Reading(setup))[0].counts,
        analyze_files(tmp_path / "run.ptu", windows)[0].counts,
    ):
        assert counts.pulses == 5000 and np.array_equal(counts.patterns, expected.patterns)
    inspection = inspect_file(tmp_path / "run.ptu", Reading(setup))
    assert inspection.period_ns == pytest.approx(40e9 / rate_hz) and not inspection.warnings


def counted_from(tags, layout, pieces=1):
    counter = ClickCounter(layout)
    for part in zip(*(np.array_split(column, pieces) for column in tags), strict=True):
        counter.add(*part)
    return counter.result()


def recorded(setup, pulses, from_ps=0):
    chunks = list(simulate(setup, pulses, seed=1).with_sync_tags())
    channels = np.concatenate([chunk.channels for chunk in chunks])
    times = np.concatenate([chunk.times_ps for chunk in chunks])
    return channels[times >= from_ps], times[times >= from_ps]


@pytest.mark.parametrize(("skipped", "pieces"), [(1, 1), (8, 7), (39, 300)])
def test_a_recording_need_not_start_with_the_lit_sync(skipped, pieces):
    setup = setup_of(PICKED, mean_photons=12)  # more tags than are held back
    expected = counted_from(recorded(setup, 20_000, 500_000), setup.layout).counts
    found = counted_from(recorded(setup, 20_000, 12_500 * skipped), setup.layout, pieces)
    assert found.counts.pulses == 19_999 and not found.warnings
    assert np.array_equal(found.counts.patterns, expected.patterns)
    assert f"from sync {40 - skipped} on" in found.notes[0]


def test_a_sync_that_was_picked_as_well_is_understood():
    channels, times = recorded(PICKED, 5000)
    kept = (channels > 0) | (times % 500_000 == 0)
    counts = count_clicks([(channels[kept], times[kept])], PICKED.layout, period_ns=12.5)
    assert np.array_equal(counts.patterns, counted(PICKED, 5000).patterns)


def test_the_guard_is_read_from_the_tags_behind_a_picker():
    layout = BinLayout(PICKED.layout.bins, pick_every=40)
    found = counted_from(recorded(PICKED, 20_000), layout)
    assert 50 - 1 < found.layout.guard_ns <= 100 and found.counts.pulses == 20_000


def test_equally_bright_syncs_earn_a_warning():
    setup = two_bins(pick_every=4, pick_leakage=1)
    found = counted_from(recorded(setup, 5000), setup.layout)
    assert found.counts.pulses == 5000 and "which sync in 4" in found.warnings[0]


def test_other_light_goes_through_the_same_picker():
    source = PICKED.with_light(Source.fock(1)).source
    assert (source.pick_every, source.pick_leakage, source.photons) == (40, 0.001, 1)


def test_a_layout_refuses_an_impossible_picker():
    with pytest.raises(InputError, match="pick_every must be at least 1"):
        BinLayout(PICKED.layout.bins, pick_every=0)
