"""Each check against its fault, and against real light that shows the same sign."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from experiments import Reading
from reconstruction import ClickCounts, Coincidences, TagStream, judge
from reconstruction.verdicts.checks.weighing import Pairs
from reconstruction.verdicts.decision import plain_result
from simulator import predict, simulate

from helpers import TWO_BINS, counted, setup_of, statuses

FAST = TWO_BINS | {"repetition_rate_hz": 80e6, "first_bin_ns": 5, "dead_time_ns": 10}
SCRAMBLED = {"polarisation_noise": 0.6, "polarisation_contrast": [0.6, -0.6]}
LATE = FAST | {"cable_delay_ns": [0, 12.5]}
PARALYSED = {
    "mean_photons": 4,
    "drift": 0.5,
    "drift_period_s": 2e-5,
    "efficiency": [0.968, 0.242],
    "dead_time_ns": 600,
    "paralyzable": True,
}
FOUR_BINS = {"splitters": [0.5, 0.5], "loop_delays_ns": [100]}
RECOVERING = {"recovery_ns": 21, "polarisation_noise": 1}
NO_ROUTER, NO_CABLE = {"shared_dead_time_ns": 0}, {"cable_delay_ns": 0}


def lab_counts(keys, believed, pulses, base="paper-8"):
    """`believed` is what the lab has wrong, or None if it is told nothing."""
    setup = setup_of(base, **keys)
    stream, told = simulate(setup, pulses, seed=1), believed is not None
    reading = Reading(setup_of(setup, **believed) if told else None)
    return reading.count(TagStream(stream.read, stream.sync)).counts


@pytest.mark.parametrize(
    ("keys", "believed", "pulses", "check", "words"),
    [
        ({"shared_dead_time_ns": 87}, None, 1e5, "no shared dead time", "independent input"),
        ({"shared_dead_time_ns": 250}, NO_ROUTER, 1e4, "no shared dead time", "independent input"),
        ({"shared_dead_time_ns": 400}, NO_ROUTER, 1e4, "no shared dead time", "close in time"),
        (
            FAST | {"shared_dead_time_ns": 87, "mean_photons": 0.1},
            None,
            1e5,
            "no shared dead time",
            "does not help",
        ),
        (
            TWO_BINS | {"shared_dead_time_ns": 3, "lifetime_ps": 4000, "window_ns": 30},
            NO_ROUTER,
            1e5,
            "no shared dead time",
            "ns apart",
        ),
        (SCRAMBLED, None, 3e5, "fixed splitting ratio", "polariser"),
        (SCRAMBLED | {"dead_time_ns": 150}, {"dead_time_ns": 50}, 3e5, "fixed splitting ratio", ""),
        (SCRAMBLED | {"recovery_ns": 40}, {"recovery_ns": 0}, 1e6, "fixed splitting ratio", ""),
        (SCRAMBLED | RECOVERING | FOUR_BINS, None, 3e6, "fixed splitting ratio", "polariser"),
        (
            SCRAMBLED | TWO_BINS | {"fanout": 2, "polarisation_contrast": [0.6, 0, -0.6, 0]},
            None,
            3e6,
            "fixed splitting ratio",
            "some pairs of detectors",
        ),
        (SCRAMBLED | FAST | {"noise_memory_pulses": 5}, None, 3e6, "no paralysis", "ratio drifts"),
        (LATE | {"alternation": 0.3}, NO_CABLE, 3e5, "no late cable", "+12.5 ns"),
        (LATE | {"alternation": 0.3}, None, 3e5, "no late cable", "one period"),
        (
            LATE | {"state": "thermal", "mean_photons": 3, "recovery_ns": [5, 0]},
            NO_CABLE | {"recovery_ns": 0},
            1e5,
            "no late cable",
            "+12.5 ns",
        ),
        (
            FAST | {"on_share": 0.3, "blink_time_ns": 250, "cable_delay_ns": [0, 500]},
            NO_CABLE,
            3e6,
            "no late cable",
            "or further",
        ),
        (PARALYSED, {"paralyzable": False}, 1e5, "no paralysis", "attenuate"),
        (
            TWO_BINS
            | {"mean_photons": 0.002, "crosstalk_probability": 0.01, "crosstalk_delay_ns": 500},
            None,
            3e9,
            "no late cross-talk",
            "one period after the other",
        ),
    ],
)
def test_a_fault_that_fools_the_plain_test_is_named(keys, believed, pulses, check, words):
    counts = lab_counts(keys, believed, pulses)
    verdict = judge(counts)
    assert (plain_result(counts), verdict.result) == ("nonclassical", "cannot tell")
    assert (verdict.p_value, verdict.anytime_p_value) == (None, None)
    (own,) = (found for found in verdict.checks if found.name == check)
    assert (own.status, own.detail in verdict.reason) == ("failed", True), verdict
    assert words in verdict.reason


def test_the_remedy_for_a_late_cable_works():
    counts = lab_counts(LATE | {"alternation": 0.3}, {}, 3e5)
    verdict = judge(counts)
    assert (verdict.result, "failed" in statuses(verdict).values()) == ("no evidence", False)


def test_a_guard_that_is_too_short_is_reported_without_an_alarm():
    verdict = judge(lab_counts({"dead_time_ns": 150}, {"dead_time_ns": 50}, 1e5))
    assert (verdict.result, statuses(verdict)["guard long enough"]) == ("no evidence", "failed")
    assert "longer than the guard" in verdict.reason


def test_a_setup_switches_no_check_off():
    setup = setup_of("paper-8", **PARALYSED)
    assert judge(lab_counts(PARALYSED, {"paralyzable": False}, 1e5)) == judge(counted(setup, 1e5))


def test_steady_light_that_interferes_is_not_certified():
    """Its share on each detector swings quickly, while that of the pulses stays fixed."""
    rng, pulses, setup = np.random.default_rng(1), 300_000, setup_of("paper-8")
    stream, swing = simulate(setup, pulses, seed=1), rng.choice([0.02, 0.98], pulses)
    tags, lit = stream.collect(), np.repeat(np.arange(pulses), rng.poisson(0.3, pulses))
    times = np.append(tags.times_ps, lit * 500_000 + rng.integers(0, 500_000, len(lit)))
    channels = np.append(tags.channels, 1 + (rng.random(len(lit)) < swing[lit]))
    mixed = type(tags)(channels, times)[np.argsort(times)]
    counts = Reading(setup).count(TagStream(lambda: iter([mixed]), stream.sync)).counts
    assert (plain_result(counts), judge(counts).result) == ("nonclassical", "cannot tell")
    assert statuses(judge(counts))["no stray light"] == "failed"


def test_a_table_of_patterns_is_checked_for_a_drifting_ratio_and_a_router():
    def table(*setups):
        return ClickCounts.from_patterns(sum(counts.patterns for counts in setups), detectors=2)

    drifting = (
        predict(setup_of(efficiency=e)).sample(5e7, seed=1) for e in ([0.66, 0.54], [0.54, 0.66])
    )
    routed = counted(setup_of("paper-8", shared_dead_time_ns=87), 1e5)
    for counts, check in (
        (table(*drifting), "fixed splitting ratio"),
        (table(routed), "no shared dead time"),
    ):
        assert (plain_result(counts), statuses(judge(counts))[check]) == ("nonclassical", "failed")
    photons = judge(table(counted(setup_of("paper-8", state="fock", photons=3), 1e5)))
    assert (photons.result, statuses(photons)["no late cable"]) == ("nonclassical", "not testable")


@pytest.mark.parametrize(
    ("keys", "believed", "pulses"),
    [
        ({"afterpulse_probability": 0.03}, None, 1e4),
        ({"afterpulse_probability": 0.03, "efficiency": 0.01, "window_ns": 90}, {}, 2e7),
        ({"photons": 2} | SCRAMBLED, None, 1e5),
        ({"photons": 2, "shared_dead_time_ns": 20}, None, 1e5),
        ({"photons": 2, "cable_delay_ns": [0, 7]} | TWO_BINS, None, 1e5),
        ({"dead_time_ns": 750}, {"dead_time_ns": 50}, 1e4),
        ({"dark_rate_hz": 2e5}, None, 1e5),
        ({"fanout": 4}, None, 1e4),
        (
            FAST | {"efficiency": 0.01, "crosstalk_probability": 0.01, "crosstalk_delay_ns": 25},
            None,
            3e7,
        ),
    ],
)
def test_real_light_passes_although_it_shows_a_sign(keys, believed, pulses):
    verdict = judge(lab_counts({"state": "fock", "photons": 1} | keys, believed, pulses))
    assert verdict.result == "nonclassical", verdict


def test_the_blinking_dot_is_certified_blind_and_says_what_it_could_not_test():
    verdict = judge(lab_counts({}, None, 1e6, "quantum-dot"))
    assert (verdict.result, statuses(verdict)["fixed splitting ratio"]) == (
        "nonclassical",
        "not testable",
    )


def test_a_shared_dead_time_that_looks_just_like_one_photon_is_called_not_testable():
    verdict = judge(lab_counts(TWO_BINS | {"shared_dead_time_ns": 87}, None, 1e4))
    assert (verdict.result, statuses(verdict)["no shared dead time"]) == (
        "nonclassical",
        "not testable",
    )


def test_a_recovery_that_evens_out_polarisation_noise_is_called_not_testable():
    verdict = judge(lab_counts(SCRAMBLED | FOUR_BINS | {"recovery_ns": 40}, None, 1e6))
    assert (verdict.result, statuses(verdict)["fixed splitting ratio"]) == (
        "nonclassical",
        "not testable",
    )
    photons = judge(lab_counts({"state": "fock", "photons": 2} | FOUR_BINS, None, 1e5))
    assert set(statuses(photons).values()) == {"passed"}


def delayed_afterwards(tags):
    times = tags.times_ps + 100_000 * (tags.channels == 2)
    return type(tags)(tags.channels, times)[np.argsort(times, kind="stable")]


def first_of_each_period(tags):
    return tags[np.diff(tags.times_ps // 500_000, prepend=-1) > 0]


@pytest.mark.parametrize(
    ("keys", "tagger", "words"),
    [
        (TWO_BINS | {"shared_dead_time_ns": 87}, delayed_afterwards, "spread over only"),
        ({"first_bin_ns": 150}, first_of_each_period, "only the first tag"),
    ],
)
def test_one_close_pair_of_dark_counts_does_not_rule_out_a_shared_dead_time(keys, tagger, words):
    stream = simulate(setup_of("paper-8", **keys, dark_rate_hz=2e4), 3e5, seed=1)
    tags = tagger(stream.collect())
    verdict = judge(Reading().count(TagStream(lambda: iter([tags]), stream.sync)).counts)
    shared = verdict.checks[0]
    assert (shared.name, shared.status) == ("no shared dead time", "not testable")
    assert words in shared.detail


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"state": "thermal", "dead_time_ns": 750},
        {"alternation": 0.5},
        {"on_share": 0.3, "blink_time_ns": 2000},
        {"afterpulse_probability": 0.05, "crosstalk_probability": 0.01},
        {"drift": 0.5, "drift_period_s": 1e-5},
    ],
)
def test_harmless_effects_fail_no_check(keys):
    verdict = judge(counted(setup_of("paper-8", **keys), 2e6))
    assert (verdict.result, "failed" in statuses(verdict).values()) == ("no evidence", False), (
        verdict
    )


def test_tables_that_were_built_by_hand_keep_their_vetoes():
    counts = ClickCounts.from_patterns([400, 300, 300, 0], detectors=2)
    table = Coincidences.of_table(400, 300, 300, 0)
    results = [
        judge(replace(counts, coincidences=replace(table, **keys))).result
        for keys in (
            {"neighbours": (0, 90, 90)},
            {"neighbours": (0, 90, 1)},
            {"is_misaligned": True},
        )
    ]
    assert results == ["nonclassical", "cannot tell", "cannot tell"]


def test_the_tail_of_the_checks_is_binomial_poisson_or_normal():
    assert Pairs(25, 40.0, 24.0).shortfall_p() == pytest.approx(stats.binom.cdf(25, 100, 0.4))
    assert Pairs(2, 9.0, 9.0).shortfall_p() == pytest.approx(stats.poisson.cdf(2, 9))
    assert Pairs(1e12 - 3e6, 1e12, 1e12).shortfall_p() == pytest.approx(
        stats.norm.cdf(-3), rel=1e-4
    )
    assert Pairs(3, 1.0, 1.0).rarer_p(Pairs(37, 3.0, 3.0)) == pytest.approx(
        stats.binom.cdf(3, 40, 0.25)
    )
