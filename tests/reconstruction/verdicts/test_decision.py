import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st, target
from scipy import stats

from experiments import Sweep, run_sweep
from reconstruction import BinLayout, ClickCounts, certifies, count_clicks, judge
from reconstruction.verdicts.exact_tails import lower_tail, tail_is_within
from simulator import simulate, strategies

from helpers import counted, setup_of, two_bins

ALPHA = 0.00135


@st.composite
def blocks(draw):
    rows = []
    for _ in range(draw(st.integers(1, 4))):
        pulses = draw(st.integers(1, 100))
        rows.append(
            [
                pulses,
                draw(st.integers(0, pulses)),
                draw(st.integers(0, pulses)),
                draw(st.integers(1, 5)),
            ]
        )
    return rows


@given(blocks())
def test_the_tail_against_exact_integers(rows):
    ways, total = np.array([1], object), 1
    for pulses, a, b, repeats in rows:
        for _ in range(repeats):
            ways = np.convolve(
                ways,
                np.array(
                    [math.comb(a, x) * math.comb(pulses - a, b - x) for x in range(min(a, b) + 1)],
                    object,
                ),
            )
            total *= math.comb(pulses, b)
    for both in np.flatnonzero(ways):
        exact = float(Fraction(sum(ways[: both + 1]), total))
        assert lower_tail(np.array(rows), both) == pytest.approx(max(exact, 1e-300), rel=1e-8)
        for alpha in (ALPHA, 0.0517, 0.413):
            assert tail_is_within(np.array(rows), both, alpha) == (exact <= alpha)


@pytest.mark.parametrize("sigmas", [-20, -3, -1, 1])
def test_the_tail_of_very_many_pulses(sigmas):
    """Blocks with one click on each side add up to a binomial, and one huge block is normal."""
    both = int(1e8 + sigmas * (0.99e8) ** 0.5)
    assert lower_tail(np.array([[100, 1, 1, 10**10]]), both) == pytest.approx(
        stats.binom.cdf(both, 10**10, 0.01), rel=1e-4
    )
    both = int(0.25e12 + sigmas * 0.25e6)
    assert lower_tail(np.array([[10**12, 10**12 // 2, 10**12 // 2, 1]]), both) == pytest.approx(
        stats.norm.cdf(sigmas), rel=1e-4
    )


def test_a_pattern_table_gets_fishers_exact_test():
    verdict = judge(ClickCounts.from_patterns([40, 30, 28, 2], detectors=2))
    assert verdict.p_value == pytest.approx(stats.fisher_exact([[40, 30], [28, 2]], "less").pvalue)
    assert verdict.result == "nonclassical"
    assert any("memory" in assumption for assumption in verdict.assumes)


def test_the_first_half_of_the_detectors_is_set_against_the_second():
    patterns = np.zeros(16)
    patterns[[0b0011, 0b1100]] = 50
    assert judge(ClickCounts.from_patterns(patterns, detectors=4)).result == "nonclassical"
    assert (
        judge(ClickCounts.from_patterns(patterns, detectors=[1, 3, 2, 4])).result == "cannot tell"
    )


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: ClickCounts.from_histogram([400, 600, 0]), "record time tags or click patterns"),
        (lambda: ClickCounts.from_patterns([400, 300, 300, 0]), "--detectors"),
        (lambda: ClickCounts.from_patterns([400, 300, 300, 0], detectors=1), "two detectors"),
        (lambda: ClickCounts.from_patterns([0, 0, 0, 0], detectors=2), "no pulses"),
        (
            lambda: count_clicks(simulate("paper-8", 100, seed=1), BinLayout.parse(["1:0:50"])),
            "two detectors",
        ),
        (lambda: counted(setup_of(mean_photons=0), 100), "more light"),
        (lambda: counted(setup_of(mean_photons=1000, dead_time_ns=5), 100), "attenuate"),
        (lambda: counted(setup_of(mean_photons=1000, dead_time_ns=750), 100), "attenuate"),
        (lambda: counted(setup_of(repetition_rate_hz=1e9 / 130), 100), "lower the repetition rate"),
    ],
)
def test_cannot_tell_says_what_to_measure(build, advice):
    verdict = judge(build())
    assert (verdict.result, verdict.p_value) == ("cannot tell", None)
    assert advice in verdict.reason
    assert not certifies(build())


def alarms(setup, pulses, repeats, alpha=ALPHA, **keys):
    sweep = Sweep(
        setup=setup,
        engine="tags",
        tests=["verdict"],
        repeats=repeats,
        alpha=alpha,
        grid={"pulses": pulses},
    )
    return run_sweep(sweep, jobs=1, **keys).alarms[0]


def allowed(repeats, alpha):
    return stats.binom.isf(3e-7, repeats, alpha)


def plain_test(counts):
    """Fisher's test on the windowed patterns, as a witness whose value is its z."""
    patterns = ClickCounts.from_patterns(counts.patterns, detectors=2)
    return stats.norm.ppf(judge(patterns).p_value or 1), 1


@pytest.mark.parametrize(
    ("keys", "pulses", "repeats"),
    [
        ({"mean_photons": 4, "dead_time_ns": 750}, 2000, 2000),
        ({"mean_photons": 10, "dead_time_ns": 1050}, 2000, 1000),
        (
            {
                "mean_photons": 10,
                "dead_time_ns": 45,
                "repetition_rate_hz": 80e6,
                "splitters": [0.5],
                "loop_delays_ns": [],
            },
            2000,
            300,
        ),
        (
            {
                "state": "thermal",
                "mean_photons": 100,
                "pulse_width_ps": 1000,
                "efficiency": [0.605, 0.0672],
            },
            2000,
            50,
        ),
        ({"crosstalk_probability": 0.1, "fibre_delay_ns": [0, 5]}, 1e6, 20),
        (
            {
                "mean_photons": 4,
                "drift": 0.2,
                "efficiency": [0.968, 0.242],
                "dead_time_ns": 600,
                "paralyzable": True,
            },
            1e6,
            15,
        ),
        (
            {
                "mean_photons": 4,
                "drift": 0.5,
                "drift_period_s": 2e-5,
                "efficiency": [0.968, 0.242],
                "dead_time_ns": 600,
                "paralyzable": True,
            },
            1e5,
            20,
        ),
    ],
)
def test_the_verdict_holds_where_the_plain_test_fails(keys, pulses, repeats):
    ours, plain = alarms(
        setup_of("paper-8", **keys), pulses, repeats, witnesses={"plain": plain_test}
    )
    assert ours <= allowed(repeats, ALPHA) < plain


def test_it_is_the_neighbours_that_stop_a_fast_drift():
    setup = setup_of(
        "paper-8",
        mean_photons=4,
        drift=0.5,
        drift_period_s=2e-5,
        efficiency=[0.968, 0.242],
        dead_time_ns=600,
        paralyzable=True,
    )
    assert judge(counted(setup, 1e5)).result == "cannot tell"
    assert (
        judge(
            count_clicks(simulate(setup, 1e5, seed=1), replace(setup.layout, may_paralyze=False))
        ).result
        == "nonclassical"
    )
    assert judge(counted(setup_of(setup, state="fock", photons=1), 1e4)).result == "nonclassical"


def test_saturation_needs_the_exact_tail():
    sweep = Sweep(
        setup=setup_of("paper-8", mean_photons=18, splitters=[0.99], loop_delays_ns=[]),
        engine="exact",
        tests=["verdict"],
        repeats=50_000,
        grid={"pulses": 2e5},
    )
    assert run_sweep(sweep, jobs=1).alarms[0, 0] <= allowed(50_000, ALPHA)


def test_the_level_is_used_and_not_just_kept():
    """A verdict that never alarmed would pass every test of false alarms."""
    found = alarms(two_bins(mean_photons=1.5, dead_time_ns=5), 20_000, 1500, alpha=0.2)[0]
    assert stats.binom.ppf(3e-7, 1500, 0.19) < found < allowed(1500, 0.2)


@given(strategies.setups(classical=True, max_mean_photons=30))
def test_no_classical_setup_fools_it(setup):
    """Many short runs look for too wide a scatter, and one long run for a bias."""
    short = alarms(setup, 300, 100, alpha=0.1)[0]
    p_value = (
        judge(counted(setup, 10**6 // (1 + math.ceil(setup.apparatus.events_per_pulse)))).p_value
        or 1
    )
    target(-math.log(p_value) + short / 3)
    assert short <= allowed(100, 0.1)
    assert p_value > 3e-7


@pytest.mark.parametrize(
    ("keys", "pulses", "power"),
    [
        ({"photons": 1}, 100, 0.99),
        ({"photons": 2, "efficiency": 0.1}, 1e4, 0.99),
        ({"photons": 5}, 1000, 0.9),
    ],
)
def test_power(keys, pulses, power):
    assert alarms(setup_of("paper-8", state="fock", **keys), pulses, 3000)[0] >= power * 3000


@pytest.mark.parametrize(
    ("keys", "pulses"),
    [
        (
            {
                "mean_photons": 5,
                "dead_time_ns": [50, 3000],
                "paralyzable": True,
                "drift": 0.7,
                "drift_period_s": 5e-5,
            },
            3e4,
        ),
        (
            {
                "state": "thermal",
                "mean_photons": 40,
                "dead_time_ns": [0, 500],
                "paralyzable": True,
                "first_bin_ns": 0,
            },
            2e4,
        ),
        (
            {
                "state": "thermal",
                "mean_photons": 5,
                "recovery_ns": 100,
                "cable_delay_ns": [0, 30],
                "first_bin_ns": 480,
            },
            1e5,
        ),
        (
            {"state": "thermal", "mean_photons": 5, "recovery_ns": 100, "cable_delay_ns": [0, 500]},
            3e5,
        ),
    ],
    ids=[
        "a paralysed detector has few tags",
        "peaks on the sync",
        "peaks around the sync",
        "a cable of one period",
    ],
)
def test_it_holds_with_bins_and_guard_read_from_the_tags(keys, pulses):
    runs = [
        count_clicks(simulate(setup_of("paper-4", **keys), pulses, seed=seed)) for seed in range(10)
    ]
    assert sum(judge(counts).result == "nonclassical" or certifies(counts) for counts in runs) <= 1
    assert (
        judge(
            count_clicks(simulate(setup_of("paper-4", state="fock", photons=1), 1000, seed=1))
        ).result
        == "nonclassical"
    )
