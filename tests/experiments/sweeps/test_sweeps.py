import csv
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from experiments import Sweep, analyze_simulation, example_text, run_sweep
from experiments.running import store
from reconstruction import InputError, witness_estimates
from reconstruction.files.text import parse_toml

from helpers import Work, setup_of, tmdbench, two_bins

pytestmark = pytest.mark.usefixtures("in_tmp")
SWEEP = """
setup = "paper-8"
seed = 1
repeats = 200
[grid]
"source.mean_photons" = [0.027, 0.85]
detectors.dead_time_ns = [50, 150]
pulses = [1e4, 1e8]
"""


def rows_of(folder):
    with Path(folder, "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def row(setup, test, pulses, repeats=1000, **keys):
    (only,) = run_sweep(
        Sweep(setup=setup, tests=[test], repeats=repeats, grid={"pulses": pulses}, **keys), jobs=1
    ).rows()
    return only


def test_the_table_and_the_report():
    Path("s.toml").write_text(SWEEP)
    assert tmdbench("sweep s.toml --out out --json").json["verdict_fakes"] is False
    rows = rows_of("out")
    assert ",".join(rows[0]) == (
        "source.mean_photons,detectors.dead_time_ns,pulses,classical,engine,test,repeats,alarms,rate,rate_low,rate_high,status,cause,pulses_to_fake"
        ",declined,evidence,mean,spread,mean_error,true_value,coverage"
    )
    assert [tuple(r.values())[:3] for r in rows[::7]] == [
        (m, d, p) for m in ("0.027", "0.85") for d in ("50", "150") for p in ("10000", "100000000")
    ]
    for r in rows:
        test = stats.binomtest(int(r["alarms"]), 200, 0.00135, "greater")
        interval = stats.binomtest(int(r["alarms"]), 200).proportion_ci(1 - 2 * 0.001 / 8)
        assert (float(r["rate_low"]), float(r["rate_high"])) == pytest.approx(interval, abs=1e-8)
        assert (r["status"] == "fake") == (test.pvalue < 0.001 / 8) == bool(r["cause"])
        assert (r["engine"], r["classical"]) == ("exact", "true")
    assert "The verdict fakes nonclassicality at none of the 8" in Path(
        "out/report.html"
    ).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("preset", "keys", "test", "pulses", "cause", "pulses_to_fake"),
    [
        ("paper-8", {}, "click_mandel_q", 1e5, "clicks as photons", 3600),
        ("paper-4", {}, "photon_mandel_q", 1e9, "truncation", 6.3e7),
        (
            "paper-4",
            {"efficiency": [0.608 * 1.0975, 0.608 * 0.9025], "mean_photons": 0.84},
            "click_binomial_q",
            1e8,
            "unequal bins",
            1e7,
        ),
        ("paper-8", {"jitter_ps": [50, 1500]}, "photon_mandel_q", 1e8, "unequal bins", ...),
        ("paper-8", {"dead_time_ns": 150}, "poisson_binomial_q", 1e5, "dead time", 1300),
        ("paper-8", {"mean_photons": 0.027}, "click_binomial_q", 1e4, "few counts", None),
        (
            "paper-4",
            {"dead_time_ns": 150},
            "click_mandel_q",
            1e5,
            "clicks as photons + dead time",
            ...,
        ),
    ],
)
def test_each_cause_is_found_and_named(preset, keys, test, pulses, cause, pulses_to_fake):
    found = row(setup_of(preset, **keys), test, pulses)
    assert (found["status"], found["cause"]) == ("fake", cause)
    assert pulses_to_fake is ... or found["pulses_to_fake"] == (
        pulses_to_fake and pytest.approx(pulses_to_fake, rel=0.1)
    )
    assert row(setup_of(preset, **keys), "verdict", pulses)["status"] == "ok"


@pytest.mark.parametrize("engine", ["exact", "tags"])
@pytest.mark.parametrize(("pulses", "rate"), [(1e3, 0.87), (1e4, 0.32)])
@pytest.mark.slow
def test_both_engines_give_the_known_rates_of_few_counts(engine, pulses, rate):
    found = row(
        setup_of("paper-8", mean_photons=0.027), "click_binomial_q", pulses, 2000, engine=engine
    )
    assert abs(found["rate"] - rate) < 0.005 + 5 * (rate * (1 - rate) / 2000) ** 0.5
    assert (found["engine"], found["cause"]) == (engine, "few counts")


def test_a_sweep_gets_the_verdict_that_a_lab_gets():
    """With a setup that admits to a shared dead time, that is `cannot tell`."""
    setup = setup_of("paper-8", shared_dead_time_ns=20)
    assert analyze_simulation(setup, 2e4, seed=1).verdict.result == "cannot tell"
    found = row(setup, "verdict", 2e4, 30)
    assert (found["alarms"], found["declined"], found["evidence"]) == (0, 30, "declined")


def test_a_verdict_that_is_fooled_gives_status_1():
    """On two bins, a shared dead time that nobody admits to looks just like single photons."""
    two_bins(shared_dead_time_ns=20, dead_time_ns=20).save("lab.toml")
    Path("s.toml").write_text(
        'setup = "lab.toml"\nrepeats = 30\ntests = ["verdict"]\n[grid]\npulses = 2e3\n'
        "[assumed]\ntagger.shared_dead_time_ns = 0"
    )
    status, out, _ = tmdbench("sweep s.toml --out out")
    assert (status, out.startswith("The verdict fakes nonclassicality at 1 of 1")) == (1, True)
    assert (
        rows_of("out")[0]["cause"]
        == "shared dead time + wrong assumption (tagger.shared_dead_time_ns)"
    )


def test_auto_leaves_the_exact_engine_when_the_neglect_would_show():
    setup = setup_of("paper-8", afterpulse_probability=0.01)
    assert [row(setup, "verdict", pulses, 2)["engine"] for pulses in (100, 1e6)] == [
        "exact",
        "tags",
    ]
    forced = run_sweep(Sweep(setup=setup, engine="exact", repeats=2, grid={"pulses": 1e6}))
    assert "afterpulses" in forced.warnings[0]


def test_power_is_never_a_fake():
    found = row(setup_of("paper-8", state="squeezed", mean_photons=0.3), "device_verdict", 1e7, 20)
    assert (found["classical"], found["rate"], found["status"]) == (False, 1, "ok")
    assert row("paper-8", "device_verdict", 1e7, 300)["status"] == "ok"


def test_a_users_witness_gets_the_same_audit():
    def overconfident(counts):
        q = witness_estimates(counts)["poisson_binomial_q"]
        return q.value, q.error / 10

    mine = {
        "copy": lambda counts: witness_estimates(counts)["click_binomial_q"],
        "=1+1$": overconfident,
        "silent": lambda counts: None,
    }
    sweep = Sweep(
        setup=setup_of("paper-4", efficiency=[0.66, 0.55]),
        tests=["click_binomial_q"],
        repeats=100,
        grid={"pulses": 1e8},
    )
    ours, copy, wrong, silent = run_sweep(sweep, "out", witnesses=mine, jobs=2).rows()
    assert copy == ours | {"test": "copy", "true_value": None, "coverage": None}
    assert (ours["cause"], wrong["cause"], silent["alarms"]) == ("unequal bins", "other", 0)
    assert rows_of("out")[2]["test"] == "'=1+1$"
    mine["silent"] = lambda counts: (-1, 0.1)
    assert run_sweep(sweep, "out", witnesses=mine).alarms[0, 3] == 100
    with pytest.raises(InputError, match="must give"):
        run_sweep(sweep, witnesses={"bad": lambda counts: 0.5})


def rerun(text):
    result = run_sweep(Sweep(**parse_toml(text)), "out", report=False, progress=(work := Work()))
    return work.parts, dict(zip(result.cells, map(tuple, result.alarms), strict=True))


def test_finished_points_are_reused_but_never_those_of_another_seed_or_model(monkeypatch):
    parts, first = rerun(SWEEP)
    assert (parts, rerun(SWEEP)) == (8, (0, first))
    parts, extended = rerun(SWEEP.replace("[0.027, 0.85]", "[0.85, 0.3, 0.027]"))
    assert (parts, first.items() <= extended.items()) == (4, True)
    parts, reseeded = rerun(SWEEP.replace("seed = 1", "seed = 2"))
    assert (parts, reseeded != first) == (8, True)
    monkeypatch.setattr(store, "model_digest", lambda: "another model")
    assert rerun(SWEEP.replace("[0.027, 0.85]", "[0.85, 0.027]")) == (8, first)


def test_another_programs_database_is_left_alone():
    Path("out").mkdir()
    with closing(sqlite3.connect("out/progress.sqlite")) as database:
        database.execute("CREATE TABLE results (shot, clicks)")
    before = Path("out/progress.sqlite").read_bytes()
    with pytest.raises(InputError, match="another program's database"):
        rerun(SWEEP)
    assert Path("out/progress.sqlite").read_bytes() == before


def test_a_folder_in_use_damaged_or_too_new_is_left_alone():
    with closing(store.Store("out")), pytest.raises(InputError, match="another run is using"):
        rerun(SWEEP)
    with closing(sqlite3.connect("out/progress.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="upgrade"):
        rerun(SWEEP)
    Path("out/progress.sqlite").write_bytes(b"damaged" * 500)
    with pytest.raises(InputError, match="delete it"):
        rerun(SWEEP)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source.mean_photons", "source.mean_photon", "did you mean mean_photons?"),
        ("pulses", "puses", "did you mean pulses?"),
        ("repeats", "repeat", "did you mean repeats?"),
        ("[50, 150]", "[50, -1]", "detectors.dead_time_ns = -1"),
        ("[50, 150]", "[]", "empty"),
        ("1e8", "1.5", "whole number"),
        ("1e8", "1e16", "limit"),
        ("[50, 150]", str(list(range(30_000))), "limit of 100,000"),
        ("seed = 1", 'tests = ["verdikt"]', "did you mean verdict?"),
        ("seed = 1", 'engine = "exact"\ncases = [{"source.drift" = 0.1}]', "declines"),
        ("paper-8", "missing.toml", "no file"),
        ("seed = 1", 'engine = "tags"', "--over-budget"),
        ("seed = 1", 'cases = [{control = "laser.ptu"}]', "control should be true or false"),
        ("seed = 1", 'control = true\nengine = "exact"', "control run needs time tags"),
        ("seed = 1", 'control = true\ntests = ["g2"]', "robust_verdict read a control run"),
        ("seed = 1", 'analysis = "blnd"', "did you mean blind?"),
        ("seed = 1", 'cases = [{analysis = "blnd"}]', "did you mean blind?"),
        ("seed = 1", 'analysis = "blind"\nengine = "exact"', "blind analysis needs time tags"),
        ("seed = 1", 'analysis = "blind"\nassumed.tagger.window_ns = 2', "told no setup"),
        ("seed = 1", "assumed.detectors.dead_tme_ns = 2", "did you mean dead_time_ns?"),
        ("seed = 1", "assumed.efficiency = 0.5", "did you mean detectors.efficiency?"),
        ("seed = 1", "assumed.detectors.efficiency = 60", "in the assumed setup, detectors.eff"),
        ("seed = 1", 'cases = [{source = "thermal"}]', "Source or a QuTiP state"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_sweeps_are_refused_before_any_work(old, new, message):
    Path("s.toml").write_text(SWEEP.replace(old, new))
    status, _, err = tmdbench("sweep s.toml --out out")
    assert (status, message in err, "Repeating" in err) == (2, True, False), err


def test_setups_are_found_beside_the_sweep_file():
    Path("lab").mkdir()
    setup_of("paper-4").save("lab/=mine.toml")
    Path("lab/s.toml").write_text(
        'repeats = 5\n[grid]\nsetup = ["=mine.toml", "paper-4"]\npulses = 1e3'
    )
    result = run_sweep("lab/s.toml", "out")
    assert np.array_equal(*result.alarms)
    assert rows_of("out")[0]["setup"] == "'=mine.toml"


def test_the_shipped_sweeps():
    atlas, stress = (Sweep(**parse_toml(example_text(name))) for name in ("atlas", "stress"))
    assert (atlas.size >= 10_000, atlas.repeats) == (True, 1000)
    assert all(point.setup.source.is_classical for point in stress.points())
    quick = run_sweep("quick", "out", jobs=1)
    assert not quick.verdict_fakes
    assert {c for cause in quick.causes.values() for c in cause.split(" + ")} >= {
        "clicks as photons",
        "truncation",
        "few counts",
        "unequal bins",
        "dead time",
    }
    assert Path("out/power.png").exists()
