"""Results as data frames, in notebooks, on the screen and in CSV files."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

from experiments import analyze_files, analyze_simulation, compare_setups, forecast
from experiments.cli.notices import COMPILING, saying_when_compiling
from experiments.cli.spelling import printable
from reconstruction import ClickCounts, analyze, fit_device, fit_response, inspect_tags
from reconstruction.base.compiling import on_compiling
from simulator import load_setup, predict, simulate

from helpers import tmdbench

CLICKS = [9000, 950, 48, 2, 0]


@pytest.fixture
def table(in_tmp):
    Path("=run.csv").write_text(
        "clicks,count\n" + "".join(f"{k},{c}\n" for k, c in enumerate(CLICKS))
    )
    return "=run.csv"


def exact(*changes):
    return predict(load_setup("paper-4", changes))


def test_the_frames_of_an_analysis():
    found = analyze(ClickCounts.from_histogram(CLICKS), efficiency=0.5, fit=True, label="<b>")
    frame, fit = found.to_frame(), found.fitted_distribution
    assert frame["click_distribution"][:5].tolist() == pytest.approx(np.divide(CLICKS, 1e4))
    assert frame["click_distribution_error"][0] == pytest.approx(0.003)
    assert frame["lossless_distribution"][:5].tolist() == found.lossless_distribution.value.tolist()
    assert frame["fitted_distribution_high"].tolist() == fit.high.tolist()
    assert frame["photon_distribution"][5:].isna().all() and len(frame) > 5
    figures = found.summary_frame()
    assert figures.loc["g2", "value"] == pytest.approx(54 / 1e4 / 6 / (0.1052 / 4) ** 2)
    assert figures.loc["g2", ["low", "high"]].tolist() == [found.g2.low, found.g2.high]
    assert "does not tell the bins apart" in figures.loc["poisson_binomial_q", "reason"]
    assert "&lt;b&gt;: 10,000 pulses" in found._repr_html_()
    assert found.counts.to_frame()["count"].tolist() == CLICKS


def test_several_measurements_stay_a_list(table):
    found = analyze_files([table] * 4, efficiency=0.5)
    assert isinstance(found, list) and found == list(found)
    assert found.to_frame()["g2_high"].tolist() == [found[0].g2.high] * 4
    assert repr(found).count("1.30 ± 0.18") == found._repr_html_().count("1.30 ± 0.18<") == 4


def test_the_frames_of_predictions_and_calibrations():
    means = [0.1, 0.3, 0.6, 1.0]
    runs = [exact(f"source.mean_photons={mean}").expected_counts(1e8) for mean in means]
    fits = [fit_response(means, runs), fit_device(means, runs)]
    for fit in fits:
        values = fit.to_frame()["value"]
        assert values["efficiency"] == fit.efficiency.value == pytest.approx(0.608, abs=0.002)
        assert values["bin_efficiency_3"] == fit.bin_efficiencies.value[3]
    expected, comparison = forecast("paper-4"), compare_setups(["paper-4"], 1e4)
    assert expected.to_frame()["click_distribution"][0] == pytest.approx(
        np.exp(-0.85 * 0.608), 1e-3
    )
    assert expected.summary_frame().loc["click_mandel_q", "pulses_to_alarm"] == pytest.approx(
        726, abs=1
    )
    assert comparison.to_frame()[["name", "bins"]].to_numpy().tolist() == [["paper-4", 4]]
    for result in (*fits, expected, expected.prediction, comparison):
        assert "<table>" in result._repr_html_()
        assert max(map(len, result.describe().splitlines())) <= 80


def test_the_frames_of_time_tags():
    found = analyze_simulation("down-conversion", 2e4, seed=1)
    arms, by_lag = found.heralding.to_frame(), found.g2_by_lag.to_frame().set_index("lag")
    assert arms.loc["heralds_per_pulse", "value"] == found.counts.pulses / 2e4
    assert by_lag.loc[0, "value"] == pytest.approx(found.g2.value)
    assert "g2 at" in found.g2_by_lag._repr_html_()
    assert max(map(len, found.describe(details=True).splitlines())) <= 80
    stream = simulate("paper-4", 1000, seed=1)
    tags = np.bincount(stream.collect().channels)
    assert inspect_tags(stream).to_frame()["tags"].tolist() == tags[tags > 0].tolist()


def test_a_certified_photon_ends_in_no_doubts_about_classical_light():
    counts = exact("source.state=fock", "source.photons=1").expected_counts(1e6)
    certified, bare = analyze(counts), analyze(ClickCounts.from_histogram(counts.clicks))
    assert certified.verdict.is_nonclassical and bare.verdict == "cannot tell"
    assert bare.witness_remarks and not certified.witness_remarks


def test_the_verdict_leads_and_details_come_on_request(table):
    plain, full = (
        tmdbench(f"analyze {table} --efficiency 0.05 {x}").out for x in ("", "--details")
    )
    marks = ["Verdict:", "mean photon number", "\ng2", "Warning:", "Note:", "click_binomial_q"]
    assert sorted(marks, key=full.index) == marks
    assert full.startswith(plain) and "click_binomial_q" not in plain
    assert max(map(len, full.splitlines())) <= 80


def test_csv_files(table):
    for _ in range(2):  # our own tables may be replaced
        assert tmdbench(f"analyze {table} --csv p.csv --summary-csv s.csv").status == 0
    by_n, summary = pandas.read_csv("p.csv"), pandas.read_csv("s.csv")
    assert (by_n["click_counts"].tolist(), by_n["label"][0]) == (CLICKS, "'=run.csv")
    assert by_n["lossless_distribution"].isna().all()
    assert summary["g2"].tolist() == pytest.approx([54 / 1e4 / 6 / (0.1052 / 4) ** 2])


@pytest.mark.parametrize(
    "line", ["=run.csv --csv =run.csv", "--csv =run.csv b.csv", "b.csv --csv t --summary-csv t"]
)
def test_a_table_replaces_no_measurement(table, line):
    Path("b.csv").write_bytes(before := Path(table).read_bytes())
    status, _, err = tmdbench(f"analyze {line}")
    assert (status, "cannot write" in err, Path(table).read_bytes()) == (2, True, before)


def test_what_a_console_lacks_is_spelled_out():
    assert printable("η ≤ 1 ± σ², Γ 光", "cp1252") == "eta <= 1 ± sigma², Gamma \\u5149"
    assert printable("η ± 1", "ascii") == "eta +/- 1"


def test_compiling_is_announced_once(capsys):
    with saying_when_compiling():
        for tell in on_compiling * 3:
            tell()
    assert (capsys.readouterr().err, on_compiling) == (f"{COMPILING}\n", [])


def test_a_histogram_needs_no_heavy_import_and_no_unicode_console(table):
    Path(table).rename("η.csv")
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tmdbench", "analyze", "η.csv"],
        capture_output=True,
        encoding="cp1252",
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert run.stdout.startswith("eta.csv: 10,000 pulses") and "1.30 ± 0.18" in run.stdout
    heavy = ("numba", "scipy.optimize", "scipy.stats", "matplotlib", "pandas", "rich", "simulator")
    assert [name for name in heavy if f" {name}." in run.stderr] == []
