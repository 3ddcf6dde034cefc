"""The one rule, against faults that have no name, and with each of its parts taken out."""

import numpy as np
import pytest
from scipy import stats

from experiments import Reading
from reconstruction import ClickCounts, TagStream, count_clicks, judge, read_counts
from reconstruction.verdicts.checks import between_pulses, classes
from reconstruction.verdicts.checks.checklist import Rule
from reconstruction.verdicts.decision import plain_result
from simulator import simulate

from benches import alive, split, stream, sync
from helpers import FIVE_SIGMA, TWO_BINS, counted, setup_of
from random_faults import Readout, counts_behind, random_readout

FAST = TWO_BINS | {"repetition_rate_hz": 80e6, "first_bin_ns": 5, "dead_time_ns": 10}


@pytest.mark.parametrize(("pulses", "runs"), [(200, 300), (3000, 300), (50_000, 100), (10**6, 10)])
def test_the_robust_p_value_keeps_its_level_under_random_faults(pulses, runs):
    rng, alpha, plain, robust = np.random.default_rng(pulses), 0.02, 0, 0
    for _ in range(runs):
        counts = counts_behind(rng, random_readout(rng), rng.poisson(rng.uniform(0.2, 1), pulses))
        plain += plain_result(counts, alpha=alpha) == "nonclassical"
        robust += (judge(counts, alpha=alpha).robust_p_value or 1) <= alpha
    most = stats.binom.isf(FIVE_SIGMA, runs, alpha)
    assert robust <= most < plain


def readout(slots, losses, edges, detectors=2, lifetime=0.02, period=4000):
    losses = np.broadcast_to(1.0 * np.array(losses), (detectors, detectors, len(edges))).copy()
    return Readout(period, slots, lifetime, detectors, 1.0 * np.array(edges), losses)


def laser_behind(fault, pulses=10**5):
    rng = np.random.default_rng(1)
    return counts_behind(rng, fault, rng.poisson(0.5, pulses))


def blind(keys, pulses):
    tags = simulate(setup_of("paper-8", **keys), pulses, seed=1)
    return Reading().count(TagStream(tags.read, tags.sync)).counts


def one_way():
    fault = readout((0, 100), [0.5], [1000])
    fault.losses[1] = 0
    return laser_behind(fault)


def one_pair():
    fault = readout((0,), [0.5], [1000], detectors=4)
    fault.losses[0, 3] = fault.losses[3, 0] = 0
    return laser_behind(fault)


TMD = (0, 100, 200, 300)
SCRAMBLED = {"polarisation_noise": 0.6, "polarisation_contrast": [0.6, -0.6]}
LATE = FAST | {"cable_delay_ns": [0, 12.5], "alternation": 0.3}


def without_classes(words):
    def remove(monkeypatch):
        every = classes.classes_of
        monkeypatch.setattr(
            classes, "classes_of", lambda *a: [c for c in every(*a) if not words(c.words)]
        )

    return remove


def without(owner, name, value=()):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, lambda *_: value)


WITHOUT_ONE_SIDE = without(Rule, "_of_one_side")


def without_close_pulses(monkeypatch):
    monkeypatch.setattr(between_pulses.LagPairs, "_close", between_pulses.Pairs(0, 0, 0))


@pytest.mark.parametrize(
    ("make", "remove"),
    [
        (lambda: laser_behind(readout(TMD, [0, 0.3], [1, 999])), without(Rule, "_of_classes")),
        (lambda: laser_behind(readout(TMD, [1], [250])), without_classes(lambda w: "apart" in w)),
        (
            lambda: laser_behind(readout((0,), [1], [2], lifetime=3)),
            without_classes(lambda w: "apart" in w),
        ),
        (one_way, without_classes(lambda w: "first" in w)),
        (one_pair, without_classes(lambda w: "detectors" in w)),
        (lambda: laser_behind(readout(TMD, [1], [350], period=500)), without_close_pulses),
        (lambda: blind(LATE, 3e5), without(Rule, "_of_lags")),
        (lambda: blind(SCRAMBLED, 3e5), WITHOUT_ONE_SIDE),
    ],
    ids=["sag", "far bins", "decay", "one way", "one pair", "next pulse", "lags", "one side"],
)
def test_each_part_of_the_rule_is_needed(monkeypatch, make, remove):
    counts = make()
    if remove is not WITHOUT_ONE_SIDE:  # those pairs often show the same fault
        WITHOUT_ONE_SIDE(monkeypatch)
    verdict = judge(counts)
    assert (verdict.result, verdict.robust_p_value > 0.00135) == ("cannot tell", True)
    assert [check.status for check in verdict.checks].count("failed") == 1
    assert "passed" not in [check.status for check in verdict.checks]
    remove(monkeypatch)
    assert judge(counts) == "nonclassical"


def test_one_photon_is_certified_in_200_pulses_and_robustly_in_1500():
    setup = setup_of("paper-8", state="fock", photons=1)
    short, long = ([judge(counted(setup, n, seed)) for seed in range(300)] for n in (200, 1500))
    assert sum(v.is_nonclassical for v in short) >= 0.97 * 300
    assert sum(v.is_nonclassical and v.robust_p_value <= 0.00135 for v in long) >= 0.97 * 300
    assert "not excluded" in short[0].apparatus and "times as long" in short[0].describe()
    assert {check.status for check in short[0].checks} == {"not testable"}
    assert "apparatus is excluded" in long[0].describe()


@pytest.mark.parametrize("photons", [2, 5, 8])
def test_bright_light_is_antibunched_in_every_class(photons):
    """Without the condition on earlier clicks, the far pairs of five photons would be too many."""
    verdict = judge(counted(setup_of("paper-8", state="fock", photons=photons), 10**6))
    assert (verdict.result, verdict.robust_p_value < 0.00135) == ("nonclassical", True)


def fast_blinking(rng, photons):
    """On for a quarter of the time, for 16 pulses, which makes the nearest side peaks 4 high."""
    edges = np.cumsum(rng.exponential([16, 48], (len(photons) // 60, 2)))
    is_on = edges.searchsorted(np.arange(len(photons))) % 2 == 0
    tags = split(rng, photons * is_on, period=12.5, slots=[5], dead=25)
    return count_clicks(stream(tags | sync(len(photons), 12.5)))


def test_a_source_that_blinks_fast_is_judged_against_its_side_peaks():
    rng, pulses = np.random.default_rng(2), 4 * 10**6
    dot = fast_blinking(rng, rng.choice(3, pulses, p=[0.8932, 0.1050, 0.0018]))  # g2 = 0.3
    assert (plain_result(dot), judge(dot).result) == ("no evidence", "nonclassical")
    assert judge(fast_blinking(rng, rng.poisson(0.1, pulses))) == "no evidence"


def test_slow_crosstalk_does_not_pass_for_blinking():
    rng, pulses = np.random.default_rng(3), 4 * 10**6
    tags = split(rng, rng.poisson(0.03, pulses), period=12.5, slots=[5], dead=10)
    flashes = {c: (t := tags[3 - c])[rng.random(len(t)) < 0.1] for c in tags}
    late = {c: t + 12.5 * rng.geometric(0.3, len(t)) for c, t in flashes.items()}
    tags = {c: alive(np.append(t, late[c]), 10) for c, t in tags.items()}
    assert judge(count_clicks(stream(tags | sync(pulses, 12.5)))) != "nonclassical"


def test_afterpulses_in_the_windows_are_taken_off_the_pairs_on_one_detector():
    """Five emitters have g2 = 0.8, and the afterpulses alone give their detector's pairs 1."""
    keys = {"state": "fock", "photons": 5, "efficiency": 0.02, "window_ns": 25}
    keys |= {"afterpulse_probability": 0.03, "afterpulse_delay_ns": 60}
    assert judge(counted(setup_of("paper-4", **keys), 4e6)) == "nonclassical"


def test_a_counter_s_gates_may_miss_a_quarter_of_the_coincidences(tmp_path):
    def result(share):
        (path := tmp_path / "counters.csv").write_text(
            f"NG,NGT,NGR,NGTR\n1000000,100000,100000,{round(10_000 * share)}\n"
        )
        return judge(read_counts(path)[0].counts).result

    assert (result(0.75), result(0.7)) == ("no evidence", "nonclassical")
    patterns = ClickCounts.from_patterns([807_500, 92_500, 92_500, 7500], detectors=2)
    assert judge(patterns) == "nonclassical"
