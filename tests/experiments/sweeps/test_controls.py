"""Simulated control runs, and the two error rates of a sweep."""

from pathlib import Path

import numpy as np
import pytest

from experiments import Sweep, run_sweep
from experiments.sweeps.controls import BRIGHTER, control_setup
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import repeat
from simulator import Source

from helpers import assert_share, setup_of, tmdbench, two_bins


def side_clicks(runs):
    """The clicks of each side, and the pulses."""
    neither, only_a, only_b, both = np.sum([run.coincidences.table for run in runs], axis=0)
    return np.array([only_a, only_b]) + both, neither + only_a + only_b + both


def test_a_control_keeps_the_readout_and_none_of_the_sources_fluctuations():
    noise = {"state": "thermal", "alternation": 0.3, "on_share": 0.5, "polarisation_noise": 0.2}
    setup = two_bins(mean_photons=2, lifetime_ps=80, shared_sag=0.1, shared_dead_time_ns=5, **noise)
    control = control_setup(setup)
    assert control.source.mean_photons == pytest.approx(BRIGHTER * 2 * 0.5)
    assert control.source == Source.coherent(control.source.mean_photons, lifetime_ps=80)
    assert (control.detectors, control.tagger) == (setup.detectors, setup.tagger)


@pytest.mark.parametrize("is_blind", [False, True])
def test_a_control_outdoes_a_single_photon_on_each_side(is_blind):
    """The sides click in 60% and 20% of the pulses. The first needs n̄ = −ln(0.4) / 0.6."""
    setup = two_bins(state="fock", photons=1, splitters=[0.75], efficiency=0.8, dead_time_ns=50)
    (runs,) = repeat(Point((), setup, 30_000, 3, is_blind, has_control=True), "tags", 3, seed=1)
    (alone,) = repeat(Point((), setup, 30_000, 3, is_blind), "tags", 3, seed=1)
    assert list(runs.counts) == list(alone.counts)
    assert [one.pulses for one in runs.controls] == [one.pulses for one in runs.counts]
    clicks, pulses = side_clicks(runs.counts)
    assert_share(clicks, pulses, np.array([0.6, 0.2]))
    mean = -BRIGHTER * np.log(1 - clicks[0] / pulses) / 0.6
    assert_share(*side_clicks(runs.controls), 1 - np.exp(-mean * np.array([0.6, 0.2])))


def test_a_control_is_brighter_than_the_heralded_pulses():
    setup = setup_of("paper-8", state="pairs", mean_photons=0.05)
    (runs,) = repeat(Point((), setup, 10**5, 1, has_control=True), "tags", 1, seed=1)
    signal, control = (np.divide(*side_clicks(part)) for part in (runs.counts, runs.controls))
    assert np.all(signal < control) and np.all(control < 1.3 * signal)


def test_a_control_unmasks_a_router_on_two_bins_and_spares_a_single_photon():
    router = {"tagger.shared_dead_time_ns": 20, "assumed.tagger.shared_dead_time_ns": 0}
    sweep = Sweep(
        setup=two_bins(efficiency=0.6, dead_time_ns=20),
        tests=["verdict"],
        repeats=10,
        cases=[router, {"source.state": "fock", "source.photons": 1}],
        grid={"control": [False, True], "pulses": 3000},
    )
    result = run_sweep(sweep, jobs=1)
    assert result.alarms[:, 0].tolist() == [10, 0, 10, 10]
    assert result.engines[2:] == ["exact", "tags"]


@pytest.mark.usefixtures("in_tmp")
def test_both_error_rates_are_shown():
    """A stated router is always refused, and one pulse is too few for any alarm or answer."""
    Path("s.toml").write_text(
        'setup = "paper-8"\nrepeats = 10\ntests = ["verdict", "robust_verdict"]\n'
        "[[cases]]\npulses = 1\n"
        '[[cases]]\nsource = {state = "fock", photons = 1}\npulses = [1e4, 2e4, 3e4]\n'
        '[[cases]]\nsource = {state = "fock", photons = 1}\npulses = 1e3\n'
        "tagger.shared_dead_time_ns = 5\n"
    )
    rates = {"false_alarms": 0, "missed": 0.25, "refused": 0.25}
    rates |= {"highest_false_alarms": 0, "highest_missed": 1, "highest_refused": 1}
    found = tmdbench("sweep s.toml --out out --json").json
    assert found["error_rates"] == {"verdict": rates, "robust_verdict": rates}
    assert "the robust_verdict misses 25% of the runs (25% are refused)" in found["answer"]
    assert "Both kinds of error" in Path("out/report.html").read_text(encoding="utf-8")
    assert Path("out/refusals.png").exists()
    printed = " ".join(str(run_sweep("s.toml", "out", report=False)).split())
    assert "robust_verdict 0.000% 0.000% 25.0% 100.0% 25.0% 100.0%" in printed
