"""The further questions: what they see, and what they must not."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from reconstruction import ClickCounts, analyze, count_clicks, judge
from reconstruction.records.questions import questionnaire
from reconstruction.verdicts.answers import Answers, weights_of
from reconstruction.verdicts.decision import may_alarm, plain_result, results_of
from simulator import Setup, Source, load_setup, predict, simulate, strategies

from helpers import counted, setup_of, tmdbench

PAPER = load_setup("paper-8")
N = np.arange(200)
EVEN_CAT = Source.custom(stats.poisson.pmf(N[:40], 2) * (N[:40] % 2 == 0) * 2 / (1 + math.exp(-4)))
ADDED = Source.custom(N * (2 / 3) ** N / 6)  # a photon added to thermal light of n̄ = 2
# Each with its best question, that one's exact odds ratio, and the pulses for 90% power. The figures
# come from an independent calculation, which had none of the checks.
LIGHT = {
    "one photon": (Source.fock(1), None, 0, 77),
    "five photons": (Source.fock(5), (0, 0, 2), 0.31774, 380),
    "ten photons": (Source.fock(10), (0, 0, 3), 0.44677, 710),
    "weak squeezing": (Source.squeezed(0.1), (2, 1, 1), 0.19658, 24_000),
    "squeezing": (Source.squeezed(1), (3, 1, 1), 0.75992, 130_000),
    "even cat": (EVEN_CAT, (2, 1, 1), 0.58130, 6400),
    "photon-added": (ADDED, (2, 0, 1), 0.86648, 70_000),
}
TWINS = Setup(
    **PAPER.with_light(Source.pairs(3)).model_dump()
    | {"herald": PAPER.model_dump(include={"network", "detectors"})}
)


def odds(counts):
    """For each question, the two sums of Mantel and Haenszel."""
    tables = counts.coincidences.further
    pulses, a, b, both = tables.blocks.T.astype(float)
    terms = np.array([both * (pulses - a - b + both), (a - both) * (b - both)]) / pulses.clip(1)
    sums = np.transpose([np.bincount(tables.owners, term) for term in terms])
    return dict(zip(tables.sheet.questions, sums, strict=True))


def power(setup, pulses, repeats=1000):
    prediction, rng = predict(setup), np.random.default_rng(1)
    patterns, tables = prediction.draw(pulses, repeats, rng)
    further = prediction.further_tables(patterns[:, None], rng)

    def one(i):
        return prediction.as_counts(patterns[i], tables[i], further.of_runs(i))

    return np.mean(results_of(tables, one, patterns, further) == "nonclassical")


def test_four_slots_get_the_eight_questions():
    detectors = PAPER.layout.detectors
    early = [(2, 0, 1), (3, 0, 1), (2, 1, 1), (3, 1, 1)]
    assert questionnaire(detectors).questions == [*early, (0, 0, 2), (0, 0, 3), (0, 0, 4)]
    plain, further = weights_of(detectors)
    assert [plain, *further] == pytest.approx([1 / 2, *[1 / 14] * 7])


@given(st.integers(2, 64), st.integers(1, 16), st.booleans())
def test_any_layout_has_few_questions_which_share_alpha(detectors, slots, by_herald):
    plain, further = weights_of(tuple(np.repeat(range(detectors), slots).tolist()), by_herald)
    assert plain + further.sum() == pytest.approx(1) and len(further) <= 13


@pytest.mark.parametrize("name", LIGHT)
def test_the_exact_odds_ratios_and_the_power(name):
    source, question, ratio, pulses = LIGHT[name]
    if question:
        alike, unlike = odds(predict(PAPER.with_light(source)).expected_counts())[question]
        assert alike / unlike == pytest.approx(ratio, abs=2e-5)
    assert power(PAPER.with_light(source), int(1.5 * pulses)) > 0.9


def test_no_question_sees_bright_squeezed_vacuum():
    found = odds(predict(PAPER.with_light(Source.squeezed(3))).expected_counts())
    assert all(alike > unlike for alike, unlike in found.values())


@given(strategies.predictable_setups(classical=True))
def test_classical_light_has_no_odds_ratio_below_one(setup):
    counts = predict(setup).expected_counts()
    if (
        not (counts.coincidences and counts.coincidences.further)
        or setup.apparatus.sees_polarisation
    ):
        return
    answers = Answers(counts.coincidences.further, lambda: counts.pairs)
    for (alike, unlike), is_asked in zip(
        odds(counts).values(), answers.safe_weights()[0], strict=True
    ):
        assert not is_asked or alike >= unlike - 0.1 * math.sqrt(unlike) - 100  # counts are rounded


def test_tags_patterns_and_the_exact_engine_ask_alike():
    setup = PAPER.with_light(EVEN_CAT)
    tags = counted(setup, 1e5)
    for counts in (
        tags,
        ClickCounts.from_patterns(tags.patterns, detectors=2),
        predict(setup).sample(1e5, seed=1),
    ):
        verdict = judge(counts)
        assert verdict == "nonclassical" and verdict.robust_p_value < 1e-3
        assert "after exactly one click in the first" in verdict.question
        assert plain_result(counts) == "no evidence"
    assert judge(tags, anytime=True) == "nonclassical"


@pytest.mark.parametrize(
    "setup",
    [
        setup_of(PAPER, fanout=4, state="fock", photons=40),
        setup_of("spatial-4", fanout=8, state="fock", photons=8),
    ],
    ids=["32 bins", "array"],
)
def test_bright_fock_light_on_other_layouts(setup):
    verdict = judge(counted(setup, 1e4))
    assert verdict == "nonclassical" and "or more clicks" in verdict.question


def test_bright_pairs_are_sorted_by_the_second_arm():
    for counts in (counted(TWINS, 2e4), predict(TWINS).sample(2e4, seed=1)):
        verdict = judge(counts)
        assert verdict == "nonclassical" and "for each number of herald clicks" in verdict.question
        assert plain_result(counts) == "no evidence"


def test_split_thermal_light_stays_classical_in_every_stratum():
    counts = predict(TWINS.with_light(Source.thermal(3))).expected_counts()
    assert all(alike > unlike for alike, unlike in odds(counts).values())


def test_paralysis_across_the_bins_is_not_asked_about():
    setup = setup_of(
        PAPER,
        state="thermal",
        mean_photons=20,
        dead_time_ns=150,
        paralyzable=True,
        efficiency=[0.968, 0.1],
    )
    counts = counted(setup, 2e5)
    alike, unlike = odds(counts)[0, 0, 2]
    assert alike < 0.9 * unlike and judge(counts) == "no evidence"


def test_thermal_light_on_a_shared_dead_time_is_refused():
    setup = setup_of(PAPER, state="thermal", mean_photons=3, shared_dead_time_ns=87)
    counts = count_clicks(simulate(setup, 1e5, seed=1), PAPER.layout)
    verdict = judge(counts)
    assert plain_result(counts) == "no evidence" and verdict == "cannot tell"
    assert [c.name for c in verdict.checks if c.status == "failed"] == ["no shared dead time"]


@pytest.mark.parametrize(
    "keys",
    [
        {"mean_photons": 6, "recovery_ns": 100},
        {"mean_photons": 4, "drift": 0.5, "drift_period_s": 1e-3, "afterpulse_probability": 0.1},
    ],
    ids=["recovery", "drift and afterpulses"],
)
def test_long_stretches_keep_their_level(keys):
    """With all questions together, a p-value of 0.1 or less may come in a tenth of the runs."""
    runs = (counted(setup_of(PAPER, **keys), 2e4, seed) for seed in range(300))
    assert sum(may_alarm(counts, 0.1) for counts in runs) <= stats.binom.isf(1e-4, 300, 0.1)


def test_the_screen_says_once_why_the_two_verdicts_differ():
    said = " ".join(tmdbench("simulate quantum-dot --pulses 1e6 --seed 1").out.split())
    assert "Verdict: nonclassical" in said and "known device: no evidence" in said
    assert said.count("They do not disagree") == 1
    assert "disagree" not in str(analyze(predict(PAPER).sample(1e4, seed=1)))
