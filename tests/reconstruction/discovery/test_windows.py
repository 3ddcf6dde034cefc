"""Windows fit the peaks, and every channel is counted throughout."""

import re
from dataclasses import replace

import numpy as np
import pytest

from reconstruction import ClickCounter, RegularSync, find_plan, judge
from reconstruction.verdicts.exact_tails import lower_tail

from benches import alive, merged, split, stream, sync

PULSES = 400_000


def decays(rng, lifetime, period=100.0, mean=0.1):
    starts = (np.flatnonzero(rng.random(PULSES) < mean) * period + 10 for _ in range(2))
    return {c + 1: t + rng.exponential(lifetime, len(t)) for c, t in enumerate(starts)}


def test_a_decay_gets_a_window_that_leaves_out_its_afterpulses():
    rng = np.random.default_rng(1)
    tags = decays(rng, 3)
    for channel, times in tags.items():
        echoes = times[rng.random(len(times)) < 0.03]
        tags[channel] = alive(np.append(times, echoes + 45 + rng.exponential(30, len(echoes))), 45)
    plan = find_plan(stream(tags | sync(PULSES, 100)))
    assert len(plan.bins) == 2
    for window in plan.bins:  # 99% of the light, and no more than 12 lifetimes
        assert 4 < window.start_ns < 10 and 10 + 4.6 * 3 < window.stop_ns < 10 + 12 * 3


def test_a_weak_echo_is_named_and_is_no_bin():
    rng = np.random.default_rng(2)
    tags = {c: np.sort(t + 17 * (rng.random(len(t)) < 0.03)) for c, t in decays(rng, 0.2).items()}
    plan = find_plan(stream(tags | sync(PULSES, 100)))
    assert len(plan.bins) == 2 and [f.code for f in plan.findings].count("echo") == 1


@pytest.mark.parametrize("tick_ns", [0.016, 0.080955, 0.25, 1.0])
@pytest.mark.parametrize("kept_syncs", [1, 0.8])
def test_a_step_of_the_tagger_s_grid_is_no_bin(tick_ns, kept_syncs):
    rng = np.random.default_rng(3)
    tags = decays(rng, 1.5, 100.003) | {
        0: sync(PULSES, 100.003)[0][rng.random(PULSES) < kept_syncs]
    }
    plan = find_plan(stream({c: t // tick_ns * tick_ns for c, t in tags.items()}))
    assert (len(plan.bins), [f for f in plan.findings if f.code == "echo"]) == (2, [])


@pytest.fixture(scope="module")
def late_detector():
    rng, pulses = np.random.default_rng(4), 6 * 10**6
    starts = {c: np.flatnonzero(rng.random(pulses) < 0.45) for c in (1, 2, 3)}
    starts[3] = starts[3][starts[3] > 0.9 * pulses]
    tags = merged({c: n * 100.0 + rng.normal(10, 0.1, len(n)) for c, n in starts.items()})
    chunks = [tags[i : i + 2**18] for i in range(0, len(tags), 2**18)]
    return replace(
        stream({0: np.zeros(1)}), read=chunks.__iter__, sync=RegularSync(100_000)
    ), starts


def test_a_detector_that_starts_late_in_a_file_gets_its_bin(late_detector):
    tags, starts = late_detector
    counted = ClickCounter().count(replace(tags, is_stored=True))
    assert counted.counts.pairs.diagonal() == pytest.approx([*map(len, starts.values())], rel=1e-3)
    (warning,) = counted.warnings
    assert warning.code == "channel-off" and re.search("channel 3 is silent for (89|90)%", warning)


def test_in_a_live_stream_it_is_at_least_named(late_detector):
    tags, starts = late_detector
    (warning,) = ClickCounter().count(tags).warnings
    assert f"the {len(starts[3]):,} tags of channel 3" in warning


def test_a_lag_that_the_data_chose_is_paid_for():
    rng = np.random.default_rng(5)
    tags = split(rng, rng.binomial(1, 0.05, PULSES), period=12.5, slots=[5], dead=10)
    p_values = []
    for late in (0, 5):
        later = {1: tags[1], 2: tags[2] + late * 12.5} | sync(PULSES, 12.5)
        counts = ClickCounter().count(stream(later)).counts
        p_values.append(judge(counts).p_value / lower_tail(counts.coincidences.blocks, 0))
    # 5 µs hold 801 lags, which share a hundredth of alpha.
    assert p_values == pytest.approx([1, 801 * 100])
