"""Counting two arms, against a count by sets of pulses."""

from dataclasses import replace

import numpy as np
import pytest

from reconstruction import BinLayout, ClickCounter, analyze, count_clicks

from benches import SLOTS, alive, arrivals, dump, split, stream, sync, twins
from helpers import assert_agrees, tmdbench


def layout_of(slots=SLOTS, guard_ns=50):
    bins = BinLayout.parse(f"{c}:{t - 0.5}:{t + 0.5}" for c in (1, 2) for t in slots)
    return replace(bins, guard_ns=guard_ns)


def clicked(times, starts, pulses, period=500, width=1):
    """[pulse, window]"""
    edges = np.rint(1000 * np.add.outer(np.arange(pulses) * period, starts))
    ps = np.rint(times * 1000)
    return ps.searchsorted(edges + 1000 * width) > ps.searchsorted(edges)


@pytest.mark.parametrize("wanted", [None, 0, 1, 2])
@pytest.mark.parametrize("slots", [SLOTS, tuple(range(1020, 1420, 40))])
def test_the_counts_are_those_of_the_selected_pulses(wanted, slots):
    pulses, rng = 4000, np.random.default_rng(1)
    tags = twins(rng, pulses, 1.5, herald_slots=(610, 680), slots=slots, dead=30)
    tags[1] = alive(np.append(tags[1], rng.uniform(0, 500 * pulses, 300)), 30)
    signal = np.hstack([clicked(tags[c], np.subtract(slots, 0.5), pulses) for c in (1, 2)])
    herald = clicked(tags[3], [609.5, 679.5], pulses).sum(axis=1)
    chosen = herald > 0 if wanted is None else herald == wanted
    joint = np.zeros((2 * len(slots) + 1, 3), int)
    np.add.at(joint, (signal.sum(axis=1), herald), 1)

    keys = {"heralds": ["3:609.5:610.5", "3:679.5:680.5"], "herald_clicks": wanted}
    layout = layout_of(slots, guard_ns=700)
    counts, again = (
        count_clicks(stream(tags | sync(pulses), n), layout, **keys) for n in (10**6, 97)
    )
    assert counts == again
    assert np.array_equal(counts.heralds.joint, joint)
    assert np.array_equal(counts.pairs, signal[chosen].T @ signal[chosen].astype(int))

    span = layout.spans_for(500_000)[0]
    in_guard, in_span = (
        np.hstack([clicked(tags[c], [start], pulses, width=length) for c in (1, 2)])
        for start, length in (
            (span.start_ns - 700, 700),
            (span.start_ns, span.stop_ns - span.start_ns),
        )
    )
    table = np.bincount(in_span[chosen & ~in_guard.any(axis=1)] @ [1, 2], minlength=4)
    assert counts.coincidences.table == tuple(table)


@pytest.fixture(scope="module")
def pairs():
    return twins(np.random.default_rng(2), 300_000)


def assert_finds_the_pairs(heralding):
    for name, truth in (
        ("signal_efficiency", 0.6),
        ("herald_efficiency", 0.5),
        ("mean_pairs", 0.05),
    ):
        assert abs(heralding[name]["value"] - truth) < 5 * heralding[name]["error"] < 0.1 * truth


@pytest.mark.parametrize(
    ("has_sync", "without", "options"),
    [
        (True, "", "--herald 3"),
        (True, "", "--herald 3:9.5:10.5 --setup paper-8"),
        (False, "--sync-channel 3", "--herald 3"),
        (False, "--sync-channel 3", "--sync-channel 3 --herald 3:-1:1"),
        (False, "--period-ns 500", "--period-ns 500.03 --herald 3"),
    ],
)
def test_pairs_are_certified_with_the_option_and_warned_of_without(
    pairs, tmp_path, has_sync, without, options
):
    path = dump(pairs | (sync(300_000) if has_sync else {}), tmp_path / "a.dump")
    plain = tmdbench(f"analyze --json {without}", path).measurement
    assert plain["verdict"]["result"] != "nonclassical" and plain["heralding"] is None
    assert any("--herald 3" in warning for warning in plain["warnings"])
    found = tmdbench(f"analyze --json {options}", path).measurement
    assert (found["verdict"]["result"], found["bins"]) == ("nonclassical", 8)
    assert found["pulses"] == found["heralding"]["heralds"] == len(pairs[3])
    assert found["heralding"]["all_pulses"] == pytest.approx(300_000, abs=300)
    assert not any("herald" in warning for warning in found["warnings"])
    assert_finds_the_pairs(found["heralding"])


def test_dark_heralds_and_a_drifting_laser_need_no_sync():
    rng = np.random.default_rng(3)
    tags = twins(rng, 10**6)
    tags[3] = alive(np.append(tags[3], rng.uniform(0, 5e8, 5000)))
    tags = {
        c: times * (1 + 2e-15 * times) for c, times in tags.items()
    }  # a whole period in the end
    counted = ClickCounter(heralds=3).count(stream(tags))
    assert counted.warnings == ()
    assert_finds_the_pairs(analyze(counted.counts).heralding.to_dict())


def test_late_cables_are_found_from_the_herald_or_warned_of():
    tags = twins(np.random.default_rng(4), 10**6, period=12.5, slots=(5,), dead=10)
    tags = {1: tags[1] + 25, 2: tags[2] + 87.5, 3: tags[3] + 50} | sync(10**6, 12.5)
    found = analyze(count_clicks(stream(tags), heralds=3))
    assert found.verdict.result == "nonclassical"
    assert_finds_the_pairs(found.heralding.to_dict())
    given = ClickCounter(BinLayout.parse(["1:29:31", "2:91.5:93.5"]), heralds="3:9:11")
    assert any("--herald 3:59:61" in warning for warning in given.count(stream(tags)).warnings)


def steady_twins(rng, pairs, rate_per_ns=1e-4, slots=(30,)):
    born = np.sort(rng.uniform(0, pairs / rate_per_ns, pairs))
    port = rng.choice(3, pairs, p=[0.7, 0.15, 0.15])
    tags = {c: born[port == c] + rng.choice(slots, np.sum(port == c)) for c in (1, 2)}
    tags[3] = born[rng.random(pairs) < 0.25]
    return {c: alive(times + rng.normal(0, 0.2, len(times)), 25) for c, times in tags.items()}


@pytest.mark.parametrize("slots", [(-40,), (30, 130, 230, 330)])
def test_a_steady_pump(slots):
    counted = ClickCounter(heralds=3).count(
        stream(steady_twins(np.random.default_rng(5), 400_000, slots=slots))
    )
    for window, slot in zip(counted.layout.bins, slots * 2, strict=True):
        assert slot - 10 < window.start_ns < slot - 1 < slot + 1 < window.stop_ns < slot + 10
    found = analyze(counted.counts)
    assert found.verdict.result == "nonclassical" and found.g2.high < 0.02
    assert found.heralding.all_pulses is found.heralding.mean_pairs.value is None
    assert_agrees(found.heralding.signal_efficiency, 0.3)
    assert_agrees(found.heralding.herald_efficiency, 0.25)
    assert_agrees(found.heralding.herald_rate_hz, 25_000)


def test_steady_laser_light_at_random_heralds_shows_chance():
    rng = np.random.default_rng(6)
    tags = {c: alive(rng.uniform(0, 1e8, 400_000), 25) for c in (1, 2, 3)}
    found = analyze(count_clicks(stream(tags), BinLayout.parse(["1:10:20", "2:10:20"]), heralds=3))
    assert found.verdict.result == "no evidence" and found.g2.error < 0.05
    assert_agrees(found.g2, 1)
    assert_agrees(found.heralding.signal_efficiency, 0)


@pytest.mark.parametrize("light", ["thermal", "squeezed", "cross-talk", "dead time"])
def test_no_bin_of_one_arm_is_called_a_herald(light):
    rng = np.random.default_rng(7)
    n = rng.geometric(1 / 1.02, 10**6) - 1
    tags = split(rng, 2 * n if light == "squeezed" else n, dead=250 if light == "dead time" else 50)
    if light == "cross-talk":
        tags[2] = alive(np.append(tags[2], tags[1][rng.random(len(tags[1])) < 0.05]))
    warnings = analyze(count_clicks(stream(tags | sync(10**6)))).warnings
    assert not any("herald" in warning for warning in warnings)


def test_a_second_tmd_is_called_a_herald():
    rng = np.random.default_rng(8)
    n = rng.geometric(1 / 1.1, 10**5) - 1
    tags = split(rng, n) | {c + 2: times for c, times in split(rng, n).items()} | sync(10**5)
    assert "--herald 3 --herald 4" in analyze(count_clicks(stream(tags))).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--herald 7", "channel 7 has no tags; the detectors' tags are on channels 1, 2, 3"),
        ("--herald 7:9:11", "channel 7 has no tags; the detectors' tags are on channels 1, 2, 3"),
        ("--herald 3:50:51", "the herald never clicked"),
        ("--herald 2 --setup paper-8", "channel 2 is both a herald and a bin"),
        ("--herald 3 --bin 3:9:11", "channel 3 is both a herald and a bin"),
        ("--herald 3 --herald-clicks 2", "only 1 bin"),
        ("--herald 3:9:11 --herald 3:50:51 --herald-clicks 2", "never clicked exactly 2 times"),
        ("--herald-clicks 1", "name one with --herald"),
        ("--herald 3:9", "write CHANNEL or CHANNEL:START_NS:STOP_NS"),
        ("--herald 4", "no clear peak"),
        ("--herald 1 --herald 2 --herald 3 --herald 4", "there is no signal"),
    ],
)
def test_each_slip_gets_one_clear_message(tmp_path, options, message):
    rng = np.random.default_rng(9)
    tags = twins(rng, 5000, 0.5) | sync(5000) | {4: arrivals(rng, [20], sigma=1e5) % 1e6}
    outcome = tmdbench(f"analyze {options}", dump(tags, tmp_path / "a.dump"))
    assert (outcome.status, outcome.err.count("\n")) == (2, 1) and message in outcome.err
