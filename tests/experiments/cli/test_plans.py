"""`--save-plan` and `--plan`, and advice that is pasted from the screen."""

import re
import shlex

import numpy as np
import pytest

from benches import dump, split, sync, twins
from helpers import tmdbench

PULSES = 30_000


def bench(path, period=25, late=2, divider=1):
    """Single photons, with the cable of channel 2 `late` by so many periods."""
    rng = np.random.default_rng(1)
    tags = split(rng, rng.binomial(1, 0.5, PULSES), period=period, slots=[5], dead=10)
    tags[2] += late * period
    return dump(tags | sync(PULSES // divider, period * divider), path)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return bench(tmp_path_factory.mktemp("plans") / "run.dump")


@pytest.fixture(scope="module")
def plan(run):
    path = run.with_name("plan.toml")
    assert tmdbench("inspect", run, "--save-plan", path).status == 0
    return path


def refusal(*arguments):
    outcome = tmdbench("analyze", *arguments)
    assert (outcome.status, outcome.out, outcome.err.count("Error")) == (2, "", 1)
    return " ".join(outcome.err.split())


def pasted(screen, after):
    """The options that follow these words, as a shell reads them."""
    options = re.search(r"--(?:.*\\\n)*.*", screen[screen.index(after) :])[0]
    return shlex.split(options.replace("\\\n", ""))


def test_both_commands_save_the_plan_that_repeats_the_analysis(run, plan, tmp_path):
    found = tmdbench("analyze --json", run, "--save-plan", tmp_path / "own.toml").measurement
    again = tmdbench("analyze --json", run, "--plan", plan).measurement
    assert (tmp_path / "own.toml").read_text() == plan.read_text()
    assert found["verdict"]["result"] == "nonclassical"
    assert {key for key in found if found[key] != again[key]} == {"findings", "notes", "provenance"}


@pytest.mark.parametrize(
    "option",
    [
        "--bin 1:4:6",
        "--herald 3",
        "--sync-channel 0",
        "--period-ns 25",
        "--pick-every 1",
        "--guard-ns 0",
    ],
)
def test_a_plan_takes_no_option_on_how_to_count(run, plan, option):
    assert "leave out those options, or edit the plan" in refusal(
        run, "--plan", plan, *option.split()
    )


def test_a_table_has_no_plan(plan, in_tmp):
    (in_tmp / "counts.csv").write_text("clicks,count\n0,900\n1,90\n2,10\n")
    assert "this file holds counts" in refusal("counts.csv", "--plan", plan)
    assert "no plan to save" in refusal("counts.csv", "--save-plan", "new.toml")
    assert not (in_tmp / "new.toml").exists()


@pytest.mark.parametrize(
    ("period", "message"), [(30, "no multiple of the stated period"), (50, "another experiment")]
)
def test_a_plan_is_refused_for_another_period(plan, tmp_path, period, message):
    assert message in refusal(bench(tmp_path / "other.dump", period), "--plan", plan)


def test_slips_with_the_plans_name(run, plan):
    assert "missing.toml" in refusal(run, "--plan", "missing.toml")
    assert "one file at a time" in refusal(run, run, "--save-plan", "new.toml")
    assert "plan.toml" in refusal(run, "--plan", plan, "--save-plan", plan)


@pytest.mark.parametrize("after", ["Windows (2)", "Bins found"])
def test_the_windows_that_inspect_prints_can_be_pasted(tmp_path, after):
    path = bench(tmp_path / "divided.dump", divider=4)
    options = pasted(tmdbench("inspect", path).out, after)
    found, again = (tmdbench("analyze --json", path, *o).measurement for o in ([], options))
    assert (again["click_counts"], again["plan"]["divider"]) == (found["click_counts"], 4)


def test_the_advice_on_a_late_cable_can_be_pasted(run):
    screen = tmdbench("analyze --bin 1:4:6 --bin 2:4:6", run).out
    better = tmdbench("analyze --json", run, *pasted(screen, "Warning: the coinc")).measurement
    assert (better["verdict"]["result"], better["warnings"]) == ("nonclassical", [])


def test_the_advice_on_a_late_herald_can_be_pasted(tmp_path):
    tags = twins(np.random.default_rng(2), PULSES, 0.1, slots=[20])
    path = dump(tags | {3: tags[3] + 1000} | sync(PULSES), tmp_path / "pairs.dump")
    line = "analyze --json --bin 1:19:21 --bin 2:19:21"
    findings = tmdbench(line, path, "--herald", "3:9:11").measurement["findings"]
    (remedy,) = (found["remedy"] for found in findings if found["code"] == "late-herald")
    better = tmdbench(line, path, *pasted(remedy, "use")).measurement
    assert better["verdict"]["result"] == "nonclassical"


def test_the_report_of_inspect_shows_the_plan_and_what_was_moved(run, in_tmp):
    assert tmdbench("inspect --report run.html", run).status == 0
    page = (in_tmp / "run.html").read_text(encoding="utf-8")
    assert "pick every" in page and "channel 2 by +2 periods" in page
