"""A figure that a known fault destroys is shown nowhere."""

from dataclasses import fields
from typing import get_args

import numpy as np
import pytest
from vendor_files import HYDRAHARP_T3, OVERFLOW, ptu_bytes

from experiments import Reading, analyze_files
from reconstruction import (
    WITNESSES,
    Analysis,
    BinLayout,
    ClickCounts,
    Estimate,
    Heralding,
    Undefined,
    analyze,
    count_clicks,
)
from reconstruction.records.doubts import Doubt, Fault
from reconstruction.verdicts.checks.causes import CONTROL, HERALD
from reconstruction.verdicts.checks.checklist import CHECKS
from reconstruction.verdicts.withheld import DAMAGE

from benches import SLOTS, alive, arrivals, split, stream, sync
from helpers import assert_agrees, counted, setup_of, tmdbench

EIGHT_BINS = BinLayout.parse([f"{c}:{slot - 1}:{slot + 1}" for c in (1, 2) for slot in SLOTS])


def test_the_table_has_every_fault_and_only_real_figures():
    assert set(DAMAGE) == {*get_args(Fault), *CHECKS, HERALD, CONTROL}
    names = {item.name for kind in (Analysis, Heralding) for item in fields(kind)} | {*WITNESSES}
    assert set().union(*(damage.figures for damage in DAMAGE.values())) <= names


def test_a_dye_behind_a_router_has_no_g2_anywhere(lab_data, tmp_path):
    path, report = lab_data / "router_dye.pt3", tmp_path / "dye.html"
    [found] = analyze_files(path, efficiency=0.5)
    assert "channels share" in found.g2.reason
    assert found.summary_frame()["value"].isna().all()
    assert (found.to_dict()["g2"]["high"], found.to_dict()["g2_by_lag"]) == (None, None)
    shown = tmdbench("analyze --details --report", report, path).out
    assert "0.0036" not in shown and "± 0.0036" not in report.read_text()
    assert found.warnings[0] in report.read_text()


def test_a_shared_dead_time_that_only_the_data_show():
    rng = np.random.default_rng(1)
    tags = split(rng, rng.poisson(0.5, 100_000))
    assert_agrees(analyze(count_clicks(stream(tags | sync(100_000)), EIGHT_BINS)).g2, 1)
    kept = alive(np.concatenate(list(tags.values())), 20)
    routed = {channel: times[np.isin(times, kept)] for channel, times in tags.items()}
    found = analyze(
        count_clicks(stream(routed | sync(100_000)), EIGHT_BINS), efficiency=1, fit=True
    )
    assert all(isinstance(figure, Undefined) for figure in found.figures.values())
    assert "channels share" in found.fitted_distribution.reason
    assert list(found.distributions) == ["clicks"]


def test_a_changing_splitting_ratio_takes_g2():
    rng = np.random.default_rng(3)
    shares = dict(zip((1, 2), rng.dirichlet((2, 2), 100_000).T, strict=True))
    tags = {c: alive(arrivals(rng, rng.poisson(share))) for c, share in shares.items()}
    found = analyze(count_clicks(stream(tags | sync(100_000)), EIGHT_BINS), efficiency=1)
    assert "splitting ratio" in found.g2.reason
    assert isinstance(found.mean_photons, Estimate)


def test_afterpulses_that_fail_the_same_check_leave_g2():
    """On four bins, nothing tells them from a changing ratio."""
    rng = np.random.default_rng(4)
    tags = split(rng, rng.binomial(1, 0.02, 10**6), slots=(20, 120))
    for channel, times in tags.items():
        tags[channel] = alive(np.append(times, times[rng.random(len(times)) < 0.05] + 100))
    layout = BinLayout.parse(["1:19:21", "1:119:121", "2:19:21", "2:119:121"])
    found = analyze(count_clicks(stream(tags | sync(10**6)), layout, guard_ns=51))
    assert [c.name for c in found.verdict.checks if c.status == "failed"] == [
        "fixed splitting ratio"
    ]
    assert found.g2.value == 0 and "afterpulses" in found.photon_correlations[2].reason


@pytest.mark.parametrize(("delay_ns", "is_sound"), [(4, True), (16.5, False)])
def test_a_t3_file_whose_delays_exceed_its_period(tmp_path, delay_ns, is_sound):
    """Single photons, of which half lie a period too late."""
    rng, words = np.random.default_rng(2), []
    for _ in range(50):
        pulses = np.flatnonzero(rng.random(1024) < 0.1)
        channels = rng.integers(0, 2, len(pulses))
        steps = np.where(rng.random(len(pulses)) < 0.5, round(delay_ns * 500), 2000)
        words += [*(channels << 25 | steps << 10 | pulses), OVERFLOW | 1]
    (path := tmp_path / "run.ptu").write_bytes(ptu_bytes(HYDRAHARP_T3, words, tick=12.5e-9))
    [found] = analyze_files(path, Reading(windows=["1:3:5", "2:3:5"], guard_ns=0))
    if is_sound:
        assert (found.g2.value, found.verdict.result) == (0, "nonclassical")
    else:
        assert "exceed its period" in found.g2.reason and found.verdict == "cannot tell"


def test_a_short_span_takes_the_mean_and_leaves_g2():
    counts = counted(setup_of("paper-8"), 1e4).doubted(frozenset([Doubt("short span", "a test")]))
    found = analyze(counts, efficiency=0.6)
    assert isinstance(found.mean_photons, Undefined) and isinstance(found.g2, Estimate)


def test_a_herald_s_figures_go_too():
    doubts = frozenset([Doubt("dropped events", "a test")])
    heralding = analyze(counted(setup_of("down-conversion"), 1e5).doubted(doubts)).heralding
    assert not heralding.rows()


@pytest.mark.parametrize(
    ("patterns", "is_bright"), [([0, 500, 500, 50], False), ([0, 10, 10, 1000], True)]
)
def test_a_list_without_empty_pulses_keeps_its_figures_only_if_none_are_due(patterns, is_bright):
    counts = ClickCounts.from_patterns(patterns, detectors=2)
    found = analyze(counts.doubted(frozenset([Doubt("no empty pulses", "the list")])))
    assert isinstance(found.g2, Estimate) == is_bright
