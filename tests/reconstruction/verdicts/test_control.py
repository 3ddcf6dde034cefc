"""A control run excludes a fault of the readout, if it matches the signal."""

import numpy as np
import pytest
from scipy import stats

from reconstruction import ClickCounts, InputError, judge
from reconstruction.verdicts.exact_tails import zelen_p_value

from benches import alive, dump, split, sync, twins
from helpers import FIVE_SIGMA, statuses, tmdbench
from random_faults import Readout, counts_behind


def readout(loss, until_ns=87.0, slots=(0,), lifetime=0.02):
    return Readout(500.0, slots, lifetime, 2, np.array([until_ns]), np.full((2, 2, 1), loss))


def slow_zelen(blocks, both, control, control_both):
    def chances(rows):
        total = np.ones(1)
        for pulses, a, b, repeats in rows:
            for _ in range(repeats):
                total = np.convolve(
                    total, stats.hypergeom.pmf(np.arange(min(a, b) + 1), pulses, a, b)
                )
        return np.append(total, np.zeros(both + control_both))[: both + control_both + 1]

    terms = chances(blocks) * chances(control)[::-1]
    return terms[: both + 1].sum() / terms.sum()


def test_zelen_s_test_against_a_convolution():
    one = np.array([[1000, 300, 300, 1]])
    assert zelen_p_value(one, 45, one, 72) == pytest.approx(1.104946e-3, rel=1e-6)
    rng = np.random.default_rng(1)
    for _ in range(20):
        runs = [
            np.c_[np.full(5, 100), rng.integers(1, 40, (5, 2)), rng.integers(1, 20, 5)]
            for _ in "ab"
        ]
        means = [np.sum(run[:, 1:].prod(axis=1)) / 100 for run in runs]
        both, control_both = (int(mean * rng.uniform(0, 1)) for mean in means)
        expected = slow_zelen(runs[0], both, runs[1], control_both)
        found = zelen_p_value(runs[0], both, runs[1], control_both)
        assert found == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("loss", [0.3, 1.0])
def test_on_two_bins_only_a_control_shows_a_shared_fault(loss):
    rng, runs, alpha = np.random.default_rng(2), 200, 0.05
    pairs = [
        [counts_behind(rng, readout(loss), rng.poisson(0.5, 10**4)) for _ in "ab"]
        for _ in range(runs)
    ]
    alone = judge(pairs[0][0])
    assert (alone.result, statuses(alone)["no shared dead time"]) == (
        "nonclassical",
        "not testable",
    )
    assert "--control" in alone.apparatus
    fakes = sum(
        judge(signal, control=laser, alpha=alpha).is_nonclassical for signal, laser in pairs
    )
    assert fakes <= stats.binom.isf(FIVE_SIGMA, runs, alpha)


@pytest.mark.parametrize(("loss", "slots"), [(0, (0,)), (0.3, (0,)), (1, (0, 100, 200, 300))])
def test_real_light_is_certified_beside_its_control(loss, slots):
    rng, fault = np.random.default_rng(3), readout(loss, slots=slots)
    signal = counts_behind(rng, fault, rng.binomial(2, 0.2, 10**5))
    verdict = judge(signal, control=counts_behind(rng, fault, rng.poisson(0.5, 10**5)))
    assert verdict.result == "nonclassical" and "apparatus is excluded" in verdict.apparatus
    assert statuses(verdict)["control run"] == statuses(verdict)["no shared dead time"] == "passed"


@pytest.mark.parametrize(
    ("fault", "energies", "lifetime", "words"),
    [
        (readout(1, slots=(0, 100, 200, 300)), [0.8], 0.02, "brighter"),
        (readout(1, slots=(0, 100, 200, 300)), [0.7, 1.7], 0.02, "differ in energy"),
        (readout(1, 2.0, lifetime=0.3), [1.2], 1.0, "longer time"),
    ],
)
def test_a_control_that_does_not_match_excludes_nothing(fault, energies, lifetime, words):
    rng, pulses = np.random.default_rng(4), 10**5
    signal = counts_behind(rng, fault, rng.poisson(2, pulses))
    photons = rng.poisson(2 * rng.choice(energies, pulses))
    control = counts_behind(rng, fault._replace(lifetime=lifetime), photons, fault.layout)
    verdict = judge(signal, control=control)
    assert verdict.result != "nonclassical" and statuses(verdict)["control run"] != "passed"
    assert words in verdict.checks[-1].detail


def test_a_dim_control_that_shows_no_fault_leaves_the_certificate():
    rng, sound = np.random.default_rng(5), readout(0)
    signal = counts_behind(rng, sound, rng.binomial(1, 0.3, 10**4))
    verdict = judge(signal, control=counts_behind(rng, sound, rng.poisson(0.01, 10**4)))
    assert (verdict.result, statuses(verdict)["control run"]) == ("nonclassical", "not testable")
    assert "a matching control" in verdict.apparatus
    with pytest.raises(InputError, match="same plan"):
        judge(signal, control=ClickCounts.from_patterns(np.ones(16), detectors=2))


@pytest.mark.parametrize(("crosstalk", "result"), [(0, "nonclassical"), (0.03, "cannot tell")])
def test_a_control_measures_the_crosstalk_into_a_weak_herald(tmp_path, crosstalk, result):
    rng, pulses = np.random.default_rng(6), 10**6
    signal = twins(rng, pulses, herald=0.03, slots=[20]) | sync(pulses)
    laser = split(rng, rng.poisson(1.2, pulses // 10), slots=[20]) | sync(pulses // 10)
    clicks = np.append(laser[1], laser[2])
    laser[3] = alive(clicks[rng.random(len(clicks)) < crosstalk] - 10)
    files = dump(signal, tmp_path / "pairs.dump"), dump(laser, tmp_path / "laser.dump")
    line = ("analyze --json --herald 3", files[0])
    assert tmdbench(*line).measurement["verdict"]["result"] == "cannot tell"
    assert tmdbench(*line, "--control", files[1]).measurement["verdict"]["result"] == result
    stated = tmdbench(*line, "--herald-crosstalk", 0.002).measurement["verdict"]
    assert stated["result"] == "nonclassical" and 0.01 < stated["herald_crosstalk_needed"] < 0.035
