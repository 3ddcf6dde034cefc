import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from experiments import Study, run_study
from experiments.design.confirmation import Confirmation
from experiments.design.inversions import best_inversion
from experiments.design.merits import Merits, ShortestLoop
from experiments.design.networks import Shape
from experiments.design.study import Parts
from reconstruction import ClickCounts, pseudo_invert, remove_loss
from simulator import load_setup, predict

from helpers import assert_share, counted, setup_of, tmdbench

pytestmark = pytest.mark.usefixtures("in_tmp")
PERFECT = {"fibre_loss_db_per_km": 0, "splitter_loss_db": 0, "splitter_tolerance": 0}


def merits(lab, bins, parts=PERFECT, pulses=10**7):
    shape = Shape(lab, Parts(**parts), bins, 1)
    return Merits(shape.setup(shape.spacings_ns()[0]), pulses).run()


@pytest.mark.parametrize(
    "light",
    [
        {},
        {"mean_photons": 5, "efficiency": 0.6},
        {"state": "thermal", "efficiency": 0.5},
        {"state": "thermal", "mean_photons": 5},
        {"state": "fock", "photons": 3, "efficiency": 0.7},
        {"state": "squeezed", "efficiency": 0.8},
    ],
)
def test_with_perfect_parts_more_bins_never_do_worse(light):
    figures = [merits(setup_of(**light), bins) for bins in (2, 4, 8, 16, 32, 64)]
    assert np.all(np.diff([f["reconstruction_error"] for f in figures]) < 1e-12)
    two_bins, *more = (f["pulses_to_certify"] for f in figures)
    # More bins allow further questions, which take half of alpha: ln(2) / ln(1 / alpha) is 10.5%.
    assert np.all(np.diff(more) <= 0) and more[0] <= 1.105 * two_bins
    assert np.all(np.diff([f["resolving_chance"] for f in figures], axis=0) > -1e-12)


def test_bright_light_wants_many_bins_even_of_lossy_parts():
    lab = setup_of("paper-8", mean_photons=40, repetition_rate_hz=1e5)
    few, many = (merits(lab, bins, {})["reconstruction_error"] for bins in (4, 64))
    assert many < few / 10


def test_figures_against_closed_forms():
    found = merits(setup_of(efficiency=0.6), 4, PERFECT | {"splitter_loss_db": 0.5})
    eta = 0.6 * 10**-0.1
    assert found["efficiency"] == pytest.approx(eta)
    assert found["resolving_chance"][:6] == pytest.approx(
        [1, eta, eta**2 * 3 / 4, eta**3 * 3 / 8, eta**4 * 3 / 32, 0]
    )
    assert found["pulses_to_fake"]["click_binomial_q"] is None


def test_bias_and_noise_are_those_of_repeated_inversions():
    prediction = predict(setup_of("paper-4"))
    bias, noise, _ = best_inversion(prediction, 10**6)
    draws = np.random.default_rng(1).multinomial(10**6, prediction.click_distribution, 1000)
    found = np.array(
        [
            remove_loss(pseudo_invert(ClickCounts.from_histogram(c)), efficiency=0.608).value
            for c in draws
        ]
    )
    assert np.linalg.norm(found.std(axis=0)) == pytest.approx(noise, rel=5 / 2000**0.5)
    missed = np.pad(found.mean(axis=0), (0, 30)) - stats.poisson.pmf(range(35), 0.85)
    assert np.linalg.norm(missed) == pytest.approx(bias, abs=5 * noise / 1000**0.5)


def test_the_lossiest_loop_goes_first_where_its_splitter_makes_up_for_it():
    parts = Parts(fibre_loss_db_per_km=20, splitter_ratios=[])
    network = Shape(setup_of(), parts, 8, 1).setup(100).network
    long, short = (10 ** (-parts.loss_db(ns) / 10) for ns in (200, 100))
    assert network.loop_delays_ns == (200, 100)
    assert network.splitters == pytest.approx([long / (1 + long), 0.5, 0.5], abs=1e-4)
    assert network.shares().std() / network.shares().mean() == pytest.approx(
        (1 - short) / (1 + short), rel=1e-3
    )


def test_the_shortest_safe_loop():
    """Only neighbours matter: Q_B ≈ −(3/2)·μ·exp(−μ)·exp(−(τ − dead)/recovery), with σ = √(7/4M)."""
    setup, load = setup_of("paper-8", recovery_ns=10, dark_rate_hz=0), 0.85 * 0.605 / 8
    expected = 50 + 10 * np.log(1.5 * load * np.exp(-load) / (0.1 * (1.75 / 1e7) ** 0.5))
    assert ShortestLoop(setup, 10**7, 51).run()["spacing_ns"] == pytest.approx(expected, abs=0.1)


def test_a_study_from_its_file_to_a_setup_that_runs():
    setup_of("paper-8", recovery_ns=1, dead_time_ns=[50, 40]).save("lab.toml")
    Path("study.toml").write_text(
        'setup = "lab.toml"\npulses = 1e6\n[parts]\nsplitter_loss_db = 1\nsplitter_tolerance = 0\n'
        '[search]\nbins = [2, 4, 8, 16, 32]\nkinds = ["tree"]\nnear_tie = 0'
    )
    found = tmdbench("design study.toml --out out --jobs 1 --json").json
    designs = found["designs"]
    assert designs[0]["bins"] in (4, 8)
    assert [d["reconstruction_error"] for d in designs] == sorted(
        d["reconstruction_error"] for d in designs
    )
    assert [(i["bins"], "repetition_rate_hz" in i["reason"]) for i in found["infeasible"]] == [
        (32, True)
    ]
    for design in designs:
        times = np.array([0.0])
        for delay in design["loop_delays_ns"]:
            times = np.append(times, times + delay)
        assert np.diff(np.sort(times), append=500).min() >= 60 - 1e-9
        assert 1e9 / design["max_repetition_rate_hz"] > times.max() + 50
        assert design["fibre_lengths_m"] == pytest.approx(
            299792458e-9 * np.array(design["loop_delays_ns"]) / 1.468
        )
    assert found["confirmed"]
    photon = counted(load_setup("out/best.toml", ["source.state=fock", "source.photons=1"]), 1e6)
    assert_share(photon.clicks[1], 1e6, designs[0]["efficiency"], resolves=0.01)
    with Path("out/designs.csv").open(newline="") as file:
        assert [int(row["bins"]) for row in csv.DictReader(file)] == [d["bins"] for d in designs]
    assert {path.stem for path in Path("out").glob("*.png")} == {
        "network",
        "trade-off",
        "shortest-loop",
        "dynamic-range",
    }


@pytest.mark.slow
def test_tolerance_fanout_and_the_other_objective():
    result = run_study(
        Study(
            setup="paper-8",
            pulses=1e5,
            search={"bins": [4], "fanout": [1, 2], "objective": "certification", "kinds": ["tree"]},
        ),
        jobs=1,
    )
    assert sorted(design.fanout for design in result.designs) == [1, 2]
    assert result.best.detectors == 2
    assert result.ranking()[0][1] == "pulses to certify one photon"
    for design in result.designs:
        assert 0.02 < design.spread["imbalance"][1] < 0.04 * 2**0.5 + 1e-3
        assert 1e7 < design.spread["pulses_to_fake"]["click_binomial_q"][0] < 1e10


def test_the_confirmation_can_fail(monkeypatch):
    monkeypatch.setattr(
        "experiments.design.confirmation.predict",
        lambda setup: predict(setup_of(setup, efficiency=0.59)),
    )
    assert not all(row["agrees"] for row in Confirmation(setup_of("paper-4"), 10**6, 1, None).run())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (  # 16 bins on each detector, 60 ns apart
            "[parts]\npulse_picker = false\n[search]\nbins = [32, 64]",
            "lower source.repetition_rate_hz to 1,041,666",
        ),
        ("[parts]\nsplitter_ratios = [50]", "at most 0.99"),
        ("[search]\nbins = [2]\nfanout = [2]", "twice as many"),
        ("[search]\nbins = [12]", "powers of two"),
        ("[search]\nbins = [2048]", "at most 1024"),
        ("[parts]\ngroup_idx = 1.5", "did you mean group_index?"),
    ],
)
def test_studies_that_cannot_work_say_what_to_change(text, message):
    Path("study.toml").write_text(f'setup = "paper-8"\n{text}')
    status, _, err = tmdbench("design study.toml --out out")
    assert (status, message in err) == (2, True), err
