"""The shipped sweep `traps` in a small form: one long run of each fault, a few times."""

from experiments import Sweep, example_text, run_sweep
from reconstruction.files.text import parse_toml

CAUSES = {
    "shared dead time, 87 ns": (2e4, "shared dead time"),
    "router on two bins, 80 MHz": (1e5, "shared dead time"),
    "late cable, alternating pulses": (5e5, "late cable"),
    "unstated paralysis": (5e4, "paralysis"),
    "late cross-talk, 1%": (1e9, "late cross-talk"),
    "polarisation noise": (1e5, "polarisation noise"),
    "cross-talk into the herald, on two bins": (5e5, "cross-talk into the herald"),
}


def test_the_plain_test_falls_into_each_trap_and_the_verdict_into_none():
    tables = parse_toml(example_text("traps"))
    for point in Sweep(**tables).points():
        assert point.setup.source.is_classical != point.cells[0].startswith("healthy")
    tables["cases"] = [
        case | {"pulses": CAUSES[case["name"]][0], "repeats": 6}
        for case in tables["cases"]
        if case["name"] in CAUSES
    ]
    rows = list(run_sweep(Sweep(**tables), jobs=1).rows())
    assert {row["alarms"] for row in rows if row["test"].endswith("verdict")} == {0}
    plain = [row for row in rows if row["test"] == "plain_coincidences"]
    named = {row["case"] for row in plain if CAUSES[row["case"]][1] in row["cause"]}
    assert named == set(CAUSES)
    (cable,) = (r for r in plain if r["analysis"] == "known" and "late cable" in r["case"])
    assert "wrong assumption (detectors.cable_delay_ns)" in cable["cause"]
