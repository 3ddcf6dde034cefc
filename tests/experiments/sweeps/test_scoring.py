"""Bias, coverage and evidence: what a sweep says of a test besides its alarms."""

from pathlib import Path

import numpy as np
import pytest
import qutip

from experiments import Sweep, run_sweep
from experiments.sweeps.outcomes import Outcomes, Score
from reconstruction import InputError
from simulator import Source

from helpers import ONE_SIGMA, assert_share, setup_of, tmdbench, two_bins

pytestmark = pytest.mark.usefixtures("in_tmp")
NUMBERS = [
    "click_mandel_q",
    "click_binomial_q",
    "photon_mandel_q",
    "photon_binomial_q",
    "lossless_mandel_q",
    "poisson_binomial_q",
    "mean_photons",
]


def rows_of(setup, tests, pulses, repeats, witnesses=None, **keys):
    sweep = Sweep(setup=setup, tests=tests, repeats=repeats, grid={"pulses": pulses}, **keys)
    return {row["test"]: row for row in run_sweep(sweep, jobs=1, witnesses=witnesses).rows()}


def assert_mean(row, expected):
    assert abs(row["mean"] - expected) < 5 * row["spread"] / row["repeats"] ** 0.5, row


@pytest.mark.parametrize(
    ("keys", "tests", "engine", "repeats"),
    [
        ({}, [*NUMBERS, "g2"], "exact", 5000),
        ({"state": "fock", "photons": 3}, NUMBERS, "exact", 5000),
        ({"state": "thermal", "mean_photons": 0.3}, NUMBERS, "exact", 5000),
        ({}, [*NUMBERS, "g2"], "tags", 1000),
        ({"fanout": 4}, ["g2", "mean_photons"], "tags", 1000),
    ],
)
@pytest.mark.slow
def test_on_ideal_devices_one_sigma_covers_68_percent(keys, tests, engine, repeats):
    pulses = 1e5 if engine == "exact" else 2e4
    rows = rows_of(setup_of(efficiency=0.6, **keys), tests, pulses, repeats, engine=engine)
    for row in rows.values():
        assert_share(row["coverage"] * repeats, repeats, ONE_SIGMA, resolves=0.11)
        assert row["mean_error"] == pytest.approx(row["spread"], rel=5 / (2 * repeats) ** 0.5)


def test_true_values_against_closed_forms():
    x = 0.6 * 2 / 8  # thermal light of 2 photons leaves a bin dark with the chance 1 / (1 + x)
    q, both = x / (1 + x), 1 - 2 / (1 + x) + 1 / (1 + 2 * x)
    excess = 7 * (both - q**2)
    rows = rows_of(
        setup_of(state="thermal", mean_photons=2, efficiency=0.6), [*NUMBERS, "g2"], 1e3, 2
    )
    assert {name: row["true_value"] for name, row in rows.items()} == pytest.approx(
        {
            "click_mandel_q": excess / q - q,
            "click_binomial_q": excess / (q * (1 - q)),
            "poisson_binomial_q": excess / (q * (1 - q)),
            "photon_mandel_q": 1.2,
            "photon_binomial_q": 8 * 1.2 * 2.2 / (1.2 * 6.8) - 1,
            "lossless_mandel_q": 2,
            "mean_photons": 2,
            "g2": 2,
        }
    )


def test_a_planted_bias_shows_in_the_mean():
    told = {"detectors.efficiency": 0.5}
    (row,) = rows_of(setup_of(efficiency=0.6), ["mean_photons"], 1e6, 500, assumed=told).values()
    assert (row["true_value"], row["coverage"], row["alarms"]) == (0.85, 0, 0)
    assert_mean(row, 0.85 * 0.6 / 0.5)
    (row,) = rows_of(setup_of("paper-8", dead_time_ns=150), ["click_binomial_q"], 1e6, 500).values()
    assert (row["true_value"], row["mean"]) == (0, pytest.approx(-0.090, abs=5e-4))


def test_g2_is_biased_by_saturation_as_the_closed_form_says():
    (row,) = rows_of(setup_of("paper-8", state="thermal"), ["g2"], 1e7, 1000).values()
    assert_mean(row, 1.886083)
    assert row["mean_error"] == pytest.approx(row["spread"], rel=5 / 2000**0.5)
    (row,) = rows_of(setup_of(state="fock", photons=1), ["g2"], 1e3, 50).values()
    assert (row["mean"], row["true_value"], row["rate"]) == (0, 0, 1)


def test_the_fit_has_a_fidelity_and_no_error():
    (row,) = rows_of("paper-8", ["fit_fidelity"], 1e6, 5).values()
    assert (row["mean"] > 0.999, row["mean_error"], row["coverage"]) == (True, None, None)
    (wrong,) = rows_of(
        "paper-8", ["fit_fidelity"], 1e8, 5, assumed={"detectors.efficiency": 0.3025}
    ).values()
    assert wrong["mean"] == pytest.approx(np.exp(-((1.7**0.5 - 0.85**0.5) ** 2)), abs=1e-3)


def test_a_users_witness_gets_all_but_the_truth():
    def empty(counts):
        return None if counts.clicks[0] % 4 == 0 else (counts.clicks[0] / counts.pulses, 0.25)

    row = rows_of(setup_of(), [], 1e4, 2000, {"empty": empty})["empty"]
    p = np.exp(-0.85)
    assert_mean(row, p)
    assert_share(row["declined"], 2000, 0.25, resolves=0.2)
    assert row["spread"] == pytest.approx((p * (1 - p) / 1e4) ** 0.5, rel=5 / 3000**0.5)
    assert (row["mean_error"], row["true_value"], row["coverage"]) == (0.25, None, None)


def test_scores_of_parts_join_to_the_score_of_the_whole():
    values = 1e6 + np.random.default_rng(1).normal(size=100)
    parts = [
        Score.of(Outcomes.of_values(v, 0 * v + 1, 0, 0.00135), 1e6)
        for v in (values[:30], values[:0], values[30:])
    ]
    whole = parts[0].joined(parts[1]).joined(parts[2])
    assert (whole.mean, whole.scatter) == pytest.approx(
        (values.mean(), 100 * values.var()), rel=1e-9
    )


@pytest.mark.parametrize(
    ("setup", "repeats", "evidence", "words"),
    [
        (setup_of(repetition_rate_hz=1e9 / 130), 100, "declined", "declined by verdict at 1"),
        (two_bins(), 1, "too few repeats", "too few repeats to judge at 1"),
    ],
)
def test_what_was_not_tested_is_not_called_safe(setup, repeats, evidence, words):
    setup.save("setup.toml")
    Path("s.toml").write_text(
        f'setup = "setup.toml"\ntests = ["verdict"]\nrepeats = {repeats}\n[grid]\npulses = 1e4'
    )
    out = tmdbench("sweep s.toml --out out").out
    assert f",{evidence}," in Path("out/results.csv").read_text()
    for text in (" ".join(out.split()), Path("out/report.html").read_text(encoding="utf-8")):
        assert ("No test fakes" in text, words in text) == (False, True)
    assert rows_of(two_bins(), ["verdict"], 1e4, 30)["verdict"]["evidence"] == "tested"


def test_named_sources_label_rows_and_their_numbers_are_printed():
    cat = (qutip.coherent(30, 1.2) - qutip.coherent(30, -1.2)).unit()
    sweep = Sweep(
        setup=setup_of("paper-8", repetition_rate_hz=1e6),
        tests=["g2", "mean_photons", "verdict"],
        repeats=30,
        grid={"source": {"odd $cat$": cat, "two photons": Source.fock(2)}, "pulses": [1e3, 1e5]},
    )
    assert {point.setup.source.repetition_rate_hz for point in sweep.points()} == {1e6}
    result = run_sweep(sweep, "out", jobs=1)
    truths = {(row["source"], row["test"]): row["true_value"] for row in result.rows()}
    assert truths["odd $cat$", "g2"] == pytest.approx(np.tanh(1.44) ** 2)
    assert truths["two photons", "mean_photons"] == 2
    bright = repr(result).partition("source = two photons, pulses = 1e5")[2]
    assert "verdict       100.0%" in bright and max(map(len, repr(result).splitlines())) <= 80
    frame = result.to_frame()
    assert (list(frame), frame["alarms"].tolist()) == (
        result.header,
        result.alarms.ravel().tolist(),
    )
    figures = ["power", "bias", "coverage"] + ["refusals"] * bool(result.declined[:, 2].any())
    assert {path.stem for path in Path("out").glob("*.png")} == set(figures)
    with pytest.raises(InputError, match=r"the source cut: .*cut off"):
        Sweep(grid={"source": {"cut": qutip.coherent(5, 2)}, "pulses": 10})
