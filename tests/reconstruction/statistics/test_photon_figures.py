"""The photons' own figures on unequal bins and under afterpulses, and those of pooled runs."""

import math

import numpy as np
import pytest

from experiments import Reading, analyze_files
from reconstruction import BinLayout, ClickCounts, KnownResponse, Undefined, analyze, count_clicks
from reconstruction.records.click_counts import MAX_RUNS

from benches import SLOTS, alive, arrivals, dump, split, stream, sync
from helpers import assert_agrees

SILENT = {  # the chance of no photon in a share w of the light, and g(m)
    "laser": (lambda w: np.exp(-0.5 * w), lambda m: 1),
    "thermal": (lambda w: 1 / (1 + 0.5 * w), math.factorial),
    "three photons": (lambda w: (1 - w / 6) ** 3, lambda m: math.perm(3, m) / 3**m),
}
WINDOWS = [f"{channel}:{slot - 20}:{slot + 20}" for channel in (1, 2) for slot in SLOTS]


def expected_counts(silent, shares, pulses=1e12):
    """By inclusion and exclusion, from the chances that sets of bins stay silent."""
    bits = np.arange(2 ** len(shares))[:, None] >> np.arange(len(shares)) & 1
    chances = silent((1 - bits) @ shares).reshape((2,) * len(shares))
    for axis in range(len(shares)):
        chances = np.diff(chances, axis=axis, prepend=0)
    return ClickCounts.from_patterns(np.rint(pulses * chances.ravel()).clip(0), detectors=2)


def tree(ratio):
    return np.repeat([ratio, 1 - ratio], 4) / 4


@pytest.mark.parametrize("light", SILENT)
def test_unequal_bins(light):
    silent, order = SILENT[light]
    found = analyze(expected_counts(silent, tree(0.75)), efficiency=1)
    assert found.mean_photons.value == pytest.approx(0.5, rel=1e-3)
    for m in (2, 3):
        assert found.photon_correlations[m].value == pytest.approx(order(m), rel=0.01)
    assert not any("two bins of one detector" in warning for warning in found.warnings)


def test_a_laser_on_a_75_to_25_splitter():
    """Two bins cannot show a third photon, which costs less than the share ⟨n⟩ of the pairs."""
    counts = expected_counts(lambda w: np.exp(-0.02 * w), np.array([0.75, 0.25]))
    g2 = analyze(counts).photon_correlations[2]
    assert abs(g2.value - 1) < min(0.02, g2.error)


def test_the_errors_on_unequal_bins_cover():
    rng, silent = np.random.default_rng(1), SILENT["thermal"][0]
    chances = expected_counts(silent, tree(0.85)).patterns
    drawn = rng.multinomial(100_000, chances / chances.sum(), 60)
    found = [
        analyze(ClickCounts.from_patterns(row, detectors=2)).photon_correlations for row in drawn
    ]
    sigmas = [(g[2].value - 2) / g[2].error for g in found]
    assert abs(np.mean(sigmas)) < 5 / 60**0.5 and np.std(sigmas) < 1 + 5 / 120**0.5


def test_afterpulses_are_not_counted_as_photons():
    rng = np.random.default_rng(2)
    tags = split(rng, rng.choice(3, 10**6, p=[0.7, 0.2995, 0.0005]))
    for channel, times in tags.items():
        parents = times[rng.random(len(times)) < 0.2]
        tags[channel] = alive(np.append(times, parents + 50 + rng.exponential(60, len(parents))))
    found = analyze(count_clicks(stream(tags | sync(10**6)), BinLayout.parse(WINDOWS)))
    assert "afterpulses" in found.photon_correlations[2].reason
    assert all(isinstance(g, Undefined) for g in found.photon_correlations.values())
    assert any("afterpulses" in warning for warning in found.warnings)


def laser(mean, shares, pulses=1e9):
    return expected_counts(lambda w: np.exp(-mean * w), shares, pulses)


@pytest.mark.parametrize("runs", [[(0.5, 0.7), (0.5, 0.3)], [(0.2, 0.5), (1, 0.5), (0, 0.5)]])
def test_each_run_of_a_sum_is_normalised_by_itself(runs):
    first, *others = (laser(mean, tree(ratio)) for mean, ratio in runs)
    found = analyze(sum(others, first), efficiency=1)
    for g in (found.g2, found.correlations[3], *(found.photon_correlations[m] for m in (2, 3))):
        assert_agrees(g, 1)
        assert g.error < 0.01
    assert_agrees(found.mean_photons, np.mean(runs, axis=0)[0])
    assert found.verdict == "no evidence" and any("runs differ" in note for note in found.notes)


def test_runs_of_different_brightness_as_histograms_and_through_a_response():
    dim, bright = (ClickCounts(laser(mean, tree(0.5)).clicks) for mean in (0.2, 1))
    found = analyze(dim + bright, response=KnownResponse.of_equal_bins(8, 1))
    for g in (found.g2, found.photon_correlations[2]):
        assert g.value == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("slots", [(20,), SLOTS])
def test_pooled_files_at_70_to_30_and_30_to_70(tmp_path, slots):
    rng, paths = np.random.default_rng(3), []
    for ratio in (0.7, 0.3):
        shares = {1: ratio, 2: 1 - ratio}
        tags = {
            c: alive(arrivals(rng, rng.poisson(0.5 * share, 200_000), slots=slots))
            for c, share in shares.items()
        }
        paths.append(dump(tags | sync(200_000, channel=5), tmp_path / f"{ratio}.dump"))
    windows = [f"{channel}:{slot - 1}:{slot + 1}" for channel in (1, 2) for slot in slots]
    [found] = analyze_files(paths, Reading(windows=windows), pool=True)
    for g in (found.g2, found.g2_side_peaks, found.g2_by_lag):
        assert_agrees(g, 1)
    assert found.g2.error < 0.01 and found.g2_by_lag.lags[-1] == 32


def test_a_sum_of_very_many_runs_stays_small_and_right():
    runs = [laser(0.5, np.array([ratio, 1 - ratio]), 1e5) for ratio in (0.7, 0.3)] * MAX_RUNS
    total = sum(runs[1:], runs[0])
    assert len(total.runs) <= MAX_RUNS
    assert sum(run.pulses for run in total.runs) == total.pulses
    assert_agrees(analyze(total).g2, 1)
