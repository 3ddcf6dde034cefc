"""Every warning and note has a code of its own, and the manual lists all codes."""

import ast
import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from vendor_files import HYDRAHARP_T3, entry, ptu_bytes

from experiments import (
    Reading,
    Study,
    Sweep,
    analyze_files,
    analyze_simulation,
    calibrate_files,
    compare_setups,
    forecast,
    inspect_file,
    run_study,
    run_sweep,
)
from reconstruction import ClickCounts, Finding, analyze
from reconstruction.base.findings import slug
from reconstruction.verdicts.withheld import DAMAGE
from simulator import Source

from benches import dump, sync, twins
from helpers import setup_of

ROOT = Path(__file__).parents[1]
TABLES = {
    "total.csv": "clicks,count\n0,9.0E+5\n1,900\n2,3\nTotal,17\n",
    "counters.csv": "NG,NGT,NGR,NGTR\n" + "40000,2000,2000,2\n" * 4 + "40000,2000,2000,90\n",
    "patterns.csv": "0,1\n" + "1,0\n0,1\n" * 50,
    "series.csv": "mean_photons,c0,c1,c2\n0.1,9000,950,50\n0.2,8200,1700,100\n0.4,5000,4000,1000\n"
    "9,0,0,1E+4\n",
}


def codes_in_source():
    codes = {slug(fault) for fault, damage in DAMAGE.items() if damage.figures}
    for package in ("reconstruction", "simulator", "experiments"):
        for path in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Call) and getattr(node.func, "id", "") in {
                    "warning",
                    "warning_with_reason",
                    "note",
                }:
                    code = node.args[0]
                    if isinstance(code, ast.IfExp):
                        codes |= {code.body.value, code.orelse.value}
                    elif getattr(getattr(code, "func", None), "id", "") != "slug":
                        codes.add(code.value)  # so no code may be hidden in a variable
    return codes


def codes_in_manual():
    text = (ROOT / "docs" / "findings.md").read_text(encoding="utf-8")
    return re.findall(r"`(.*?)`", "".join(re.findall(r"^\| `.*? \|", text, re.MULTILINE)))


def test_the_manual_lists_each_code_once():
    assert sorted(codes_in_manual()) == sorted(codes_in_source())
    assert all(re.fullmatch(r"[a-z]+(-[a-z]+)*", code) for code in codes_in_manual())


def pairs():
    return dump(twins(np.random.default_rng(1), 20_000, 0.1) | sync(20_000), "pairs.dump")


def cut_off():
    Path("cut.dump").write_bytes(Path(pairs()).read_bytes()[:-3])
    return "cut.dump"


def filtered():
    words = [i % 2 << 25 | 5000 + i % 7 << 10 | i for i in range(1000)]
    content = ptu_bytes(HYDRAHARP_T3, words, stated=5, extra=entry("HW_MainFilt_Enabled", 1))
    Path("filtered.ptu").write_bytes(content)
    return "filtered.ptu"


def idle():
    return setup_of("paper-4", blink_time_ns=7, afterpulse_probability=0.01)


def custom_light():
    setup = setup_of("paper-4").with_light(Source.custom([0.5, 0.5]))
    sweep = Sweep(setup=setup, repeats=2, tests=["click_binomial_q"], grid={"pulses": [1000]})
    return run_sweep(sweep, jobs=1)


# Each result, with some of the codes that it must have.
RESULTS = {
    "total": (lambda: analyze_files("total.csv")[0], "wrong-total rounded-counts bins-assumed"),
    "counters": (lambda: analyze_files("counters.csv")[0], "burst rows-are-intervals"),
    "patterns": (lambda: analyze_files("patterns.csv")[0], "numbered-header no-empty-pulses"),
    "no herald": (lambda: analyze_files(pairs())[0], "hidden-herald clock bins-found"),
    "herald": (lambda: analyze_files(pairs(), Reading(heralds=[3]))[0], "klyshko-background"),
    "pooled": (lambda: analyze_files([cut_off(), pairs()], pool=True)[0], "file-cut-off pooled"),
    "header": (lambda: analyze_files(filtered())[0], "event-filter record-count recorded-span"),
    "inspection": (lambda: inspect_file(filtered()), "event-filter guard-found"),
    "saturated": (lambda: analyze(ClickCounts.from_histogram([0, 0, 9])), "undefined-figure"),
    "fit": (
        lambda: analyze(ClickCounts.from_histogram([100, 9000, 100]), efficiency=0.1, fit=True),
        "poor-fit negative-probability",
    ),
    "shared dead time": (
        lambda: analyze_simulation(setup_of("paper-4", shared_dead_time_ns=5), 1e4, seed=1),
        "shared-dead-time",
    ),
    "curve": (lambda: calibrate_files("series.csv", order=1), "points-left-out rounded-counts"),
    "device": (lambda: calibrate_files("series.csv", model="bins"), "bins-unordered"),
    "forecast": (lambda: forecast(idle()), "idle-source-key neglected-effect"),
    "sweep": (custom_light, "light-nonclassical"),
    "comparison": (lambda: compare_setups([idle()], 1e4), "neglected-effect"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_message_has_a_listed_code(name, in_tmp):
    for file, text in TABLES.items():
        (in_tmp / file).write_text(text)
    make, expected = RESULTS[name]
    entries = make().to_dict()
    findings = entries["findings"]
    assert set(expected.split()) <= {found["code"] for found in findings} <= {*codes_in_manual()}
    assert [(found["severity"], found["text"]) for found in findings] == [
        (kind, text) for kind in ("warning", "note") for text in entries.get(f"{kind}s", ())
    ]
    assert all((found["remedy"] or "") in found["text"] for found in findings)


def test_a_study_keeps_its_codes_through_the_store():
    search = {"bins": [2], "fanout": [1]}
    setup = setup_of("paper-4", afterpulse_probability=0.001)
    study = Study(setup=setup, pulses=1e12, search=search, parts={"splitter_tolerance": 0})
    codes = {found.code for found in run_study(study, jobs=1).warnings}
    assert {"neglected-effect", "poor-reconstruction"} <= codes <= {*codes_in_manual()}


def test_a_callers_plain_text_is_the_only_one_without_a_code():
    result = analyze(ClickCounts.from_histogram([900, 90, 2]), warnings=["the lid was open"])
    assert [found.text for found in result.findings if found.code == "other"] == [
        "the lid was open"
    ]


def test_a_finding_survives_rewording_and_copying():
    found = Finding("burst", "warning", "line 3 stands out", "check it")
    named = found.reworded(f"a.csv: {found}. Really")
    for same in (pickle.loads(pickle.dumps(named)), copy.deepcopy(named)):
        assert same == "a.csv: line 3 stands out; check it. Really"
        assert same.to_dict() == found.to_dict() | {"text": same}
