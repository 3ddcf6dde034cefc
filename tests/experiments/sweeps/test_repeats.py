"""Sweeps that take a lab's path: told nothing, or told something wrong."""

import pytest

from experiments import Reading, Sweep, analyze_files, run_sweep
from experiments.sweeps import repeats
from experiments.sweeps.audit import Audit
from experiments.sweeps.scoring import Tests as SweepTests
from reconstruction.verdicts.decision import may_alarm
from simulator import write_tags

from helpers import setup_of, two_bins

pytestmark = pytest.mark.usefixtures("in_tmp")


@pytest.mark.parametrize(
    ("keys", "told", "pulses"),
    [
        ({"state": "fock", "photons": 5}, {"analysis": "blind"}, 300),
        ({"repetition_rate_hz": 1.9e6, "dead_time_ns": 750}, {"analysis": "blind"}, 3000),
        ({"mean_photons": 0.02}, {"analysis": "blind"}, 3e6),
        ({"shared_dead_time_ns": 87}, {"assumed": {"tagger.shared_dead_time_ns": 0}}, 100),
    ],
)
def test_a_sweep_and_analyze_agree_on_the_same_tags(monkeypatch, keys, told, pulses):
    """At a large alpha, so that the results differ from run to run."""
    runs, seen = 12 if pulses < 1e6 else 2, []
    sweep = Sweep(
        setup=setup_of("paper-8", **keys),
        tests=["verdict"],
        repeats=runs,
        alpha=0.3,
        grid={"pulses": pulses},
        **told,
    )
    monkeypatch.setattr(repeats.Repeats, "__init__", spy(repeats.Repeats.__init__, seen))
    result = run_sweep(sweep, jobs=1)
    (point,) = sweep.points()
    (audit,) = Audit.parts(point, "tags", SweepTests(("verdict",), 0.3), sweep.seed)
    analyses = []
    for _, stream in zip(range(runs), repeats.recordings(point, audit.run_seed), strict=False):
        write_tags(stream, "run.ptu")
        analyses += analyze_files("run.ptu", Reading(point.told), alpha=0.3)
    for analysis in analyses:  # only a run that alarms has all its evidence counted
        counts = analysis.counts
        assert counts in seen or not may_alarm(counts, 0.3)
        assert (counts.bare(), counts.coincidences.table) in [
            (c.bare(), c.coincidences.table) for c in seen
        ]
    results = [analysis.verdict.result for analysis in analyses]
    assert results.count("nonclassical") == result.alarms[0, 0]
    assert results.count("cannot tell") == result.declined[0, 0]


def spy(initialise, seen):
    def recording(self, counts, *controls):
        seen.extend(counts)
        initialise(self, counts, *controls)

    return recording


def test_a_blind_analysis_knows_no_efficiency_and_may_refuse():
    sweep = Sweep(
        setup="paper-8",
        tests=["verdict", "mean_photons"],
        repeats=20,
        grid={"analysis": ["known", "blind"], "pulses": [2, 1e4]},
    )
    result = run_sweep(sweep, jobs=1)
    assert result.engines == ["exact", "exact", "tags", "tags"]
    assert result.declined[1:].tolist() == [[0, 0], [20, 20], [0, 20]]


def test_an_assumed_window_is_the_one_that_is_counted():
    sweep = Sweep(
        setup=setup_of("paper-8", cable_delay_ns=[0, 7]),
        tests=["mean_photons"],
        repeats=20,
        grid={"assumed.detectors.cable_delay_ns": [[0, 7], 0], "pulses": 1e5},
    )
    right, wrong = run_sweep(sweep, jobs=1).rows()
    assert right["mean"] == pytest.approx(0.85, rel=0.005)
    assert (right["declined"], wrong["declined"]) == (0, 20)  # one detector's windows are empty


def test_a_sag_is_refused_if_stated_and_named_if_it_fools_the_verdict():
    sweep = Sweep(
        setup=two_bins(shared_sag=0.8),
        tests=["verdict"],
        repeats=10,
        grid={"assumed.detectors.shared_sag": [0.8, 0], "pulses": 3000},
    )
    stated, hidden = run_sweep(sweep, jobs=1).rows()
    assert (stated["engine"], stated["declined"]) == ("tags", 10)
    assert hidden["cause"] == "shared sag + wrong assumption (detectors.shared_sag)"


def test_a_wrong_assumption_is_named_beside_the_effect_that_it_hides():
    sweep = Sweep(
        setup=setup_of("paper-8", dead_time_ns=150, dark_rate_hz=0),
        tests=["plain_coincidences", "lossless_mandel_q"],
        repeats=30,
        cases=[{"tagger.shared_dead_time_ns": 20, "assumed.tagger.shared_dead_time_ns": 0}],
        grid={"pulses": 2e4},
    )
    plain, witness = run_sweep(sweep, jobs=1).rows()
    assert (plain["status"], plain["cause"]) == ("fake", "shared dead time")
    assert witness["cause"] == "dead time + shared dead time"
