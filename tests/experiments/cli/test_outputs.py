"""No command destroys a file that tmdbench did not write, and reruns leave nothing stale."""

import shutil
from pathlib import Path

import pytest

from experiments import forecast, write_report
from reconstruction import InputError
from simulator import load_setup

from helpers import tmdbench

V1 = Path(__file__).parents[2] / "stored" / "v1"
COUNTS = "clicks,count\n0,500\n1,300\n2,40\n"
SWEEP = 'repeats = 2\nengine = "exact"\ntests = ["click_mandel_q"]\n[grid]\npulses = [1e3]\n'


@pytest.fixture(autouse=True)
def _fresh_receipts(in_tmp, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


def contents(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "analyze --report tags.h5 counts.csv",
        "analyze --report tags.csv counts.csv",
        "inspect tags.h5 --report counts.csv",
        "predict paper-4 --report setup.toml",
        "simulate paper-4 --pulses 100 --out new.csv --report device.toml",
        "calibrate --model bins --out tags.h5 counts.csv",
        "calibrate --model bins --twin tags.csv counts.csv",
        "analyze counts.csv --report linked.html",
        "design study.toml --out . --jobs 1",
        "sweep results.csv --out . --jobs 1",
    ],
)
def test_a_slip_is_refused_before_any_work(line):
    for name in ("tags.h5", "tags.csv", "setup.toml", "device.toml"):
        shutil.copy(V1 / name, name)
    shutil.copy("setup.toml", "best.toml")
    Path("study.toml").write_text((V1 / "study.toml").read_text().replace("setup.", "best."))
    Path("results.csv").write_text(SWEEP)
    Path("counts.csv").write_text(COUNTS)
    Path("linked.html").hardlink_to("counts.csv")
    before = contents()
    status, out, err = tmdbench(line)
    assert (status, out, err.count("\n"), contents()) == (2, "", 1, before)
    assert "cannot write" in err


def test_python_refuses_a_report_over_data():
    Path("counts.csv").write_text(COUNTS)
    with pytest.raises(InputError, match="holds other data"):
        write_report(forecast(load_setup("paper-4")), "counts.csv")
    assert contents() == {"counts.csv": COUNTS.encode()}


def test_a_report_of_any_name_replaces_itself_and_keeps_an_edited_one():
    Path("page.txt").touch()
    for preset in ("paper-4", "spatial-4"):
        assert tmdbench(f"predict {preset} --report page.txt").status == 0
    assert set(contents()) == {"page.txt"}
    Path("page.txt").write_bytes(edited := contents()["page.txt"] + b"<p>my note</p>")
    outcome = tmdbench("predict paper-4 --report page.txt --json")
    assert outcome.json
    assert outcome.err.startswith("Kept the old page.txt as page.kept-1.txt")
    assert contents()["page.kept-1.txt"] == edited


@pytest.mark.parametrize("suffix", [".csv", ".h5", ".ptu", ".dump"])
def test_a_labs_tags_are_kept_and_our_own_do_not_pile_up(suffix):
    Path(f"run{suffix}").write_bytes(b"measured")
    runs = [tmdbench(f"simulate paper-4 --pulses 50 --seed {s} --out run{suffix}") for s in (1, 2)]
    assert [(run.status, "Kept" in run.err) for run in runs] == [(0, True), (0, False)]
    assert set(contents()) == {f"run{suffix}", f"run.kept-1{suffix}"}
    assert contents()[f"run.kept-1{suffix}"] == b"measured"


def sweep(key, folder):
    Path("sweep.toml").write_text(f'{SWEEP}"{key}" = [0.1, 0.2]\n')
    assert tmdbench(f"sweep sweep.toml --jobs 1 --out {folder}").status == 0
    return contents(folder)


def test_a_sweep_keeps_what_is_yours_and_clears_its_stale_figures():
    Path("out").mkdir()
    for name in ("results.csv", "report.html", "map-mine.png"):
        Path("out", name).write_text(name)
    first = sweep("source.mean_photons", "out")
    shutil.copy("out/map-source.mean_photons.png", "out/map-for-talk.png")
    second = sweep("detectors.efficiency", "out")
    assert set(first) - set(second) == {"map-source.mean_photons.png"}
    assert set(second) - set(first) == {"map-detectors.efficiency.png", "map-for-talk.png"}
    yours = [second[name] for name in ("results.kept-1.csv", "report.kept-1.html", "map-mine.png")]
    assert yours == [b"results.csv", b"report.html", b"map-mine.png"]


def test_figures_without_receipts_are_known_by_the_page_beside_them():
    first = sweep("source.mean_photons", "out")
    Path("out").rename("moved")
    Path("moved/power.png").write_bytes(b"my own")
    second = sweep("detectors.efficiency", "moved")
    assert set(first) - set(second) == {"map-source.mean_photons.png"}
    assert (second["power.png"], second["results.kept-1.csv"]) == (b"my own", first["results.csv"])


def test_a_study_keeps_an_edited_winner():
    Path("out").mkdir()
    Path("out/best.toml").write_text("# edited")
    assert tmdbench("design --jobs 1 --out out", V1 / "study.toml").status == 0
    assert Path("out/best.kept-1.toml").read_text() == "# edited"
