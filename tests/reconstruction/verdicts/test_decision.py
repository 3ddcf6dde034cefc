import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, target
from scipy import stats

from experiments import Sweep, run_sweep
from experiments.sweeps.repeats import repeat
from reconstruction import BinLayout, ClickCounts, certifies, count_clicks, judge
from reconstruction.verdicts.decision import graded_results, plain_result, result_of, results_of
from simulator import predict, simulate, strategies

from helpers import counted, setup_of, two_bins

ALPHA = 0.00135


def test_a_pattern_table_gets_fishers_exact_test():
    verdict = judge(ClickCounts.from_patterns([40, 30, 28, 2], detectors=2))
    assert verdict.p_value == pytest.approx(stats.fisher_exact([[40, 30], [28, 2]], "less").pvalue)
    assert verdict.result == "nonclassical"
    assert any("memory" in assumption for assumption in verdict.assumes)


def test_the_first_half_of_the_detectors_is_set_against_the_second():
    patterns = np.zeros(16)
    patterns[[0b0011, 0b1100]] = 50
    switched = ClickCounts.from_patterns(patterns, detectors=4)  # as a laser behind a switch
    assert (plain_result(switched), judge(switched).result) == ("nonclassical", "cannot tell")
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
    """Fisher's test on the windowed patterns, without guard or checks."""
    patterns = ClickCounts.from_patterns(counts.patterns, detectors=2)
    return plain_result(patterns) == "nonclassical"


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
@pytest.mark.slow
def test_the_verdict_holds_where_the_plain_test_fails(keys, pulses, repeats):
    sweep = Sweep(setup=setup_of("paper-8", **keys), repeats=repeats, grid={"pulses": pulses})
    (point,) = sweep.points()
    runs = list(repeat(point, "tags", repeats, seed=1)[0].counts)
    ours, plain = sum(map(certifies, runs)), sum(map(plain_test, runs))
    assert ours <= allowed(repeats, ALPHA) < plain


def test_saturation_needs_the_exact_tail():
    sweep = Sweep(
        setup=setup_of("paper-8", mean_photons=18, splitters=[0.99], loop_delays_ns=[]),
        engine="exact",
        tests=["verdict"],
        repeats=50_000,
        grid={"pulses": 2e5},
    )
    assert run_sweep(sweep, jobs=1).alarms[0, 0] <= allowed(50_000, ALPHA)


@pytest.mark.slow
def test_the_level_is_used_and_not_just_kept():
    """A verdict that never alarmed would pass every test of false alarms."""
    found = alarms(two_bins(mean_photons=1.5, dead_time_ns=5), 20_000, 1500, alpha=0.2)[0]
    assert stats.binom.ppf(3e-7, 1500, 0.19) < found < allowed(1500, 0.2)


@given(strategies.setups(classical=True, max_mean_photons=30))
def test_no_classical_setup_fools_it(setup):
    """Many short runs look for too wide a scatter, and one long run for a bias.

    A ratio that changes breaks an assumption; the search for misled labs covers that.
    """
    setup = setup_of(setup, polarisation_noise=0)
    short = alarms(setup, 300, 100, alpha=0.1)[0]
    p_value = (
        judge(counted(setup, 10**6 // (1 + math.ceil(setup.apparatus.events_per_pulse)))).p_value
        or 1
    )
    target(-math.log(p_value) + short / 3)
    assert short <= allowed(100, 0.1)
    assert p_value > 3e-7


@pytest.mark.parametrize(
    ("keys", "pulses"),
    [({"photons": 1}, 200), ({"photons": 2, "efficiency": 0.1}, 2e4), ({"photons": 5}, 2000)],
)
@pytest.mark.slow
def test_power(keys, pulses):
    assert alarms(setup_of("paper-8", state="fock", **keys), pulses, 500)[0] >= 0.9 * 500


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


@pytest.mark.parametrize("pulses", [3, 30, 300])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"state": "fock", "photons": 3},
        {"repetition_rate_hz": 1e9 / 130},
        {"efficiency": 0.5, "polarisation_noise": 1, "polarisation_contrast": [0.9, -0.9]},
    ],
)
def test_the_quick_forms_give_what_judge_gives(keys, pulses):
    prediction = predict(setup_of(**keys))
    patterns, tables = prediction.draw(pulses, 150, np.random.default_rng(1))
    further = prediction.further_tables(patterns[:, None], np.random.default_rng(2))
    repeats = list(map(prediction.as_counts, patterns, tables, map(further.of_runs, range(150))))
    expected = [judge(counts, alpha=0.2).result for counts in repeats]
    quick = partial(results_of, tables, repeats.__getitem__, patterns, further, alpha=0.2)
    assert quick().tolist() == expected
    assert quick(decide=graded_results).tolist() == [
        [*graded_results(c, alpha=0.2)] for c in repeats
    ]
    assert [result_of(counts, alpha=0.2) for counts in repeats] == expected


def test_a_doubt_stays_with_the_counts_when_they_add():
    setup = setup_of("paper-8", state="fock", photons=1)
    sound, doubted = counted(setup, 1000), counted(setup_of(setup, shared_dead_time_ns=20), 1000)
    assert (certifies(sound), certifies(sound + doubted)) == (True, False)
    assert "dead time shared between channels" in judge(doubted + sound).reason
