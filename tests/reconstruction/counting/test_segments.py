import numpy as np
import pytest

from reconstruction import BinLayout, ClickCounter, count_clicks
from reconstruction.records.stretches import MAX_STRETCHES
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS

from helpers import counted, setup_of

PERIOD_PS = 500_000


def experiment(slots, pulses):
    """Random clicks[pulse, detector, slot] on three detectors, and their tags. Each comes twice."""
    clicks = np.random.default_rng(1).random((pulses, 3, slots)) < 0.15
    clicks[[0, -1], 0, 0] = True
    pulse, slot, detector = np.nonzero(clicks.transpose(0, 2, 1))
    times = (pulse + 7) * PERIOD_PS + slot * 10_000 + 1000
    layout = BinLayout.parse(
        [f"{d}:{10 * s}:{10 * s + 2}" for d in (1, 2, 3) for s in range(slots)]
    )
    return clicks, np.repeat(detector + 1, 2), np.repeat(times, 2), layout


def by_hand(clicks, length):
    k = clicks.sum(axis=(1, 2))
    across = (k**2 - (clicks.sum(axis=2) ** 2).sum(axis=1)) // 2
    flat = clicks.reshape(len(k), -1)
    rows = np.column_stack([k[:, None] == np.arange(flat.shape[1] + 1), flat, across])
    return np.add.reduceat(rows, np.arange(0, len(k), length))


@pytest.mark.parametrize("slots", [2, 7])
@pytest.mark.parametrize(("pulses", "length"), [(256, 1), (257, 2), (50_001, 256)])
def test_each_stretch_holds_its_own_pulses_wherever_chunks_are_cut(slots, pulses, length):
    clicks, channels, times, layout = experiment(slots, pulses)
    counter = ClickCounter(layout, period_ns=500, guard_ns=50)
    for i, part in enumerate(np.array_split(np.arange(len(times)), 23)):
        counter.add(channels[part], times[part])
        if i == 11:
            so_far = counter.result().counts
            assert np.array_equal(so_far.stretches.clicks.sum(axis=0), so_far.clicks)
    stretches = counter.result().counts.stretches
    assert stretches.length == length
    assert np.array_equal(stretches.sums, by_hand(clicks, length))


def test_lost_pulses_leave_the_others_in_their_stretches():
    clicks, channels, times, layout = experiment(2, 5000)
    marks = (np.array([1000, 2000]) + 7) * PERIOD_PS + 250_000
    where = times.searchsorted(marks)
    tags = np.insert(channels, where, [LOSS_BEGINS, LOSS_ENDS]), np.insert(times, where, marks)
    counts = count_clicks([tags], layout, period_ns=500, guard_ns=50)
    sums, expected = counts.stretches.sums, by_hand(clicks, 32)
    assert np.array_equal(sums[:31], expected[:31])
    assert not sums[32:62].any()
    assert np.array_equal(sums[63:], expected[63:])
    assert np.array_equal(counts.stretches.clicks.sum(axis=0), counts.clicks)


def test_the_stretches_of_runs_add_in_any_order_and_stay_few():
    a, b, c = (counted(setup_of("paper-4"), pulses) for pulses in (3, 700, 200_000))
    total = (a + b) + c
    assert total.stretches == (a + (c + b)).stretches
    assert len(total.stretches.sums) <= MAX_STRETCHES
    assert np.array_equal(total.stretches.clicks.sum(axis=0), total.clicks)
    assert np.array_equal(total.stretches.singles.sum(axis=0), total.pairs.diagonal())
