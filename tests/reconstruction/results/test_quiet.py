"""A healthy run has no warning, a fault has one, and a result says how it was made."""

import hashlib
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas
import pytest

import tmdbench as tmd

from benches import dump, split, sync
from helpers import COMMAND, setup_of, tmdbench

LASERS = ["paper-4", "paper-8", "spatial-4", "storage-loop"]


@pytest.fixture
def run(in_tmp):
    tmd.simulate_to_file("paper-4", 2e4, "run.ptu", seed=1)
    return "run.ptu"


@pytest.fixture
def series(in_tmp):
    rows = [
        tmd.predict(setup_of("paper-4", mean_photons=n)).expected_counts(1e5)
        for n in (0.1, 0.2, 0.4, 0.8)
    ]
    lines = ["c0,c1,c2,c3,c4", *(",".join(map(str, counts.clicks)) for counts in rows)]
    Path("series.csv").write_text("\n".join(lines))
    return "series.csv"


@pytest.mark.parametrize("pulses", [1e5, pytest.param(1e3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("preset", LASERS)
def test_no_laser_preset_warns(preset, pulses):
    found = tmd.analyze_simulation(preset, pulses, seed=1)
    assert [*found.warnings, *tmd.forecast(preset).warnings] == []
    assert "Pulses counted" in found.describe(details=True) and "Pulses counted" not in repr(found)


def test_a_router_is_one_finding(lab_data, in_tmp):
    found = tmdbench("analyze --json --report r.html", lab_data / "router_dye.pt3").measurement
    [warning] = [finding for finding in found["findings"] if finding["severity"] == "warning"]
    assert warning["code"] == "shared-dead-time" and "router" in warning["remedy"]
    assert Path("r.html").read_text().count('class="warning"') == 1
    assert found["g2_by_delay"] is None  # its hole at zero would look like antibunching


def test_a_detector_that_is_off_is_not_also_a_drift(in_tmp):
    rng = np.random.default_rng(1)
    tags = split(rng, rng.poisson(0.5, 100_000))
    tags[2] = tags[2][tags[2] > 3e7]
    [found] = tmd.analyze_files(dump(tags | sync(100_000), "off.dump"))
    assert [(warning.code, bool(warning.remedy)) for warning in found.warnings] == [
        ("channel-off", True)
    ]


def test_coarse_ticks_that_beat_against_the_period_are_no_pulse_picker(in_tmp):
    rng = np.random.default_rng(2)
    tags = split(rng, rng.poisson(0.3, 200_000), dead=25, period=13.158, slots=(3,)) | sync(
        200_000, 13.158
    )
    [found] = tmd.analyze_files(
        dump({c: t // 0.081 * 0.081 for c, t in tags.items()}, "ticks.dump")
    )
    assert found.warnings == ()


def test_the_methods_claim_no_control_that_does_not_match(in_tmp):
    tmd.simulate_to_file(setup_of("paper-4", state="fock", photons=1), 1e4, "one.ptu", seed=1)
    for mean, is_used in ((0.1, False), (1.5, True)):
        tmd.simulate_to_file(setup_of("paper-4", mean_photons=mean), 1e4, "laser.ptu", seed=2)
        [found] = tmd.analyze_files("one.ptu", control="laser.ptu")
        assert ("less often than for a control run" in found.methods) == is_used


def test_a_series_says_once_why_it_cannot_tell(series):
    screen = " ".join(tmdbench(f"analyze {series} --report s.html").out.split())
    assert screen.count("cannot tell") == screen.count("a click histogram proves nothing") == 1
    assert Path("s.html").read_text().count("a click histogram proves nothing") == 1


def test_a_series_gets_a_numeric_axis(series):
    powers = [1, 2, 4, 8]
    entries = tmdbench(
        f"analyze {series} --json --summary-csv s.csv --x", "power / µW=1,2,4,8"
    ).json
    assert [entry["x"]["value"] for entry in entries["measurements"]] == powers
    assert pandas.read_csv("s.csv")["power / µW"].tolist() == powers
    [axes] = tmd.plot(tmd.analyze_files(series, x={"g2": powers}, efficiency=0.608), "mean").axes
    x, y = axes.containers[0][0].get_data()
    assert (axes.get_xlabel(), list(x)) == ("g2", powers)
    assert list(y) == pytest.approx([0.1, 0.2, 0.4, 0.8], rel=0.01)


@pytest.mark.parametrize("axis", ["p=1,2", "1,2,3,4", "p=1,2,three,4", "p=1,2,nan,4", "=1,2,3,4"])
def test_a_bad_axis_is_refused(series, axis):
    status, _, err = tmdbench(f"analyze {series} --x {axis}")
    assert (status, "--x" in err) == (2, True)


@pytest.mark.parametrize(
    ("options", "label", "mean"),
    [
        ({}, "photons, with loss", 0.8 * 0.608),
        ({"efficiency": 0.608}, "photons, loss removed", 0.8),
        ({"efficiency": 0.608, "fit": True}, "photons at the input, fitted", 0.8),
    ],
)
def test_a_comparison_plots_the_distribution_that_was_asked_for(series, options, label, mean):
    [axes] = tmd.plot(tmd.analyze_files(series, **options), "distribution").axes
    assert axes.get_xlabel() == label
    assert axes.containers[-1][0].get_ydata()[0] == pytest.approx(np.exp(-mean), abs=0.005)


def test_provenance_names_the_version_the_options_and_the_files(run):
    content, line = Path(run).read_bytes(), f"analyze {run} --efficiency 0.6 --guard-ns 70 --json"
    found = tmdbench(f"{line} --report r.html --control {run}").measurement["provenance"]
    digest = hashlib.sha256(content).hexdigest()
    assert found == {
        "version": metadata.version("tmdbench"),
        "options": {"alpha": 0.00135, "efficiency": 0.6, "guard_ns": 70, "control": run},
        "files": [{"name": run, "bytes": len(content), "sha256": digest}] * 2,
    }
    assert digest in Path("r.html").read_text()
    assert tmdbench(line).measurement["provenance"]["files"][0]["sha256"] is None


def test_a_simulation_can_be_repeated_from_its_provenance():
    first = tmd.analyze_simulation(setup_of("paper-4", dead_time_ns=120), 1e4)
    options = first.provenance.options
    setup = tmd.Setup.from_toml(options["setup"])
    assert (
        tmd.analyze_simulation(setup, options["pulses"], seed=options["seed"]).counts
        == first.counts
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--fit --efficiency 0.6", "maximum likelihood"),
        ("--efficiency 0.61", "efficiency of 0.61"),
        ("--setup paper-4", "response (the setup)"),
        ("--control run.ptu", "control run"),
        ("--setup paper-4 --efficiency 0.3", "efficiency of 0.3"),
        ("--alpha 0.01", "rate of 0.01"),
        ("--delays 50:0.5", "bins of 0.5 ns"),
        ("--herald 2", "on the herald"),
        ("run.ptu --pool", "several runs"),
        ("--bin 1:19:21 --bin 2:19:21", "were stated"),
    ],
)
def test_the_methods_tell_of_a_step_only_where_it_was_taken(run, options, words):
    assert words in tmdbench(f"analyze {run} {options} --json").measurement["methods"]
    assert words not in tmdbench(f"analyze {run} --json").measurement["methods"]


def test_the_footer_credits_the_paper_only_for_its_methods(run):
    for command, is_used in (("analyze", True), ("inspect", False)):
        assert tmdbench(f"{command} {run} --report r.html").status == 0
        assert ("2403.11673" in Path("r.html").read_text().partition("<footer>")[2]) == is_used


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
@pytest.mark.parametrize(
    "line",
    [
        "predict paper-8 --set detectors.efficiency=60",
        "sweep quick --out a --jobs many-more-than-one",
    ],
)
def test_an_error_wraps_at_the_terminals_width(line):
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 50))
    subprocess.run([*COMMAND, *line.split()], stderr=theirs, check=False)
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        lines = terminal.read(4096).decode().partition("Error:")[2].splitlines()
    assert len(lines) > 1 and max(map(len, [f"Error:{lines[0]}", *lines])) <= 50


def test_a_note_sizes_the_bias_of_unequal_bins():
    """On 80:20, two photons share a bin in 68% of the pulses, where the inversion allows for 50%."""
    for splitter, notes in ((0.5, []), (0.8, ["36.0%"])):
        setup = setup_of(splitters=[splitter], loop_delays_ns=[], mean_photons=1e-3)
        found = tmd.analyze(tmd.predict(setup).expected_counts(1e10))
        told = [note for note in found.notes if note.code == "equal-bins-assumed"]
        assert [note.partition("about ")[2][:5] for note in told] == notes


@pytest.mark.parametrize(
    ("dead_ns", "on_share", "codes"), [(120, 1, []), (40, 0.8, ["side-peaks-differ"])]
)
def test_dead_time_that_raises_the_side_peaks_is_not_called_blinking(dead_ns, on_share, codes):
    keys = {
        "input_loss_db": 7,
        "dead_time_ns": dead_ns,
        "on_share": on_share,
        "distribution": [0, 1],
    }
    tags = tmd.simulate(setup := setup_of("quantum-dot", **keys), 2e6, seed=1)
    found = tmd.analyze(tmd.count_clicks(tags, setup.layout))
    seen, by_chance = found.g2_by_lag.pooled(1, 10)
    assert seen > by_chance + 5 * by_chance**0.5
    assert [warning.code for warning in found.warnings] == codes
