import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, strategies as st

from reconstruction import (
    Bin,
    BinLayout,
    ClickCounter,
    InputError,
    RegularSync,
    TagStream,
    TimeTags,
    count_clicks,
)
from simulator import simulate, strategies

from helpers import counted, setup_of
from oracles import slow_counts, slow_far_lags, slow_strays


def pieces(tags, size):
    return [tags[i : i + size] for i in range(0, len(tags), size)]


def assert_lags(table, clicked):
    assert (table is None) == (clicked is None)
    for lag in range(33) if table else ():
        earlier, later = clicked[: len(clicked) - lag].astype(int), clicked[lag:].astype(int)
        assert np.array_equal(table.pairs[lag], earlier.T @ later)
        assert table.chances[lag] == len(later)
        assert np.array_equal(
            [table.earlier[lag], table.later[lag]], [earlier.sum(0), later.sum(0)]
        )


def assert_questions(counts, bits, is_clean):
    """Summed over the stretches, each question's table is that of the clean pulses."""
    if not (tables := counts.coincidences.further):
        return
    early, is_b = tables.sheet.slots[:, None] < tables.sheet.asked[:, 0], tables.sheet.sides > 0
    for number, (_, early_clicks, least) in enumerate(tables.sheet.questions):
        kept = bits[is_clean & (bits[:, early[:, number]].sum(axis=1) == early_clicks)]
        a, b = (kept[:, ~early[:, number] & side].sum(axis=1) >= least for side in (~is_b, is_b))
        found = tables.blocks[tables.owners == number].sum(axis=0)
        assert found.tolist() == [len(kept), a.sum(), b.sum(), (a & b).sum()]


def assert_as_slow(counts, tags, syncs, layout, period_ps):
    bits, sides, passed = slow_counts(
        tags.channels,
        tags.times_ps,
        syncs,
        layout,
        layout.spans_for(period_ps) if len(layout.channels) > 1 else None,
    )
    k = bits.sum(axis=1)
    assert counts.clicks.tolist() == np.bincount(k, minlength=counts.bins + 1).tolist()
    assert np.array_equal(counts.pairs, bits.T.astype(int) @ bits)
    assert np.array_equal(counts.squares, k**2 @ bits)
    if counts.bins <= 16:
        assert np.array_equal(
            counts.patterns,
            np.bincount(bits @ 2 ** np.arange(counts.bins), minlength=2**counts.bins),
        )
    if passed is not None:
        live, alive = counts.live or counts, bits[passed].astype(int)
        assert live.clicks.tolist() == np.bincount(k[passed], minlength=live.bins + 1).tolist()
        assert np.array_equal(live.pairs, alive.T @ alive)
        stretch = np.flatnonzero(passed) // live.stretches.length
        by_stretch = np.zeros_like(live.stretches.clicks)
        np.add.at(by_stretch, (stretch, k[passed]), 1)
        assert np.array_equal(live.stretches.clicks, by_stretch)
    assert (counts.coincidences is None) == (sides is None)
    assert_lags(counts.click_pairs.bins, bits if counts.bins <= 16 else None)
    assert_lags(counts.click_pairs.sides, sides)
    assert np.array_equal(counts.click_pairs.side_lags.far, slow_far_lags(bits, layout.detectors))
    if sides is not None:
        blocks = Counter(
            (len(block), *block.sum(axis=0).tolist()) for block in pieces(sides[passed], 100)
        )
        assert sorted(counts.coincidences.blocks.tolist()) == sorted(
            [*margins, n] for margins, n in blocks.items()
        )
        assert counts.coincidences.both == sides[passed].all(axis=1).sum()
        strays = slow_strays(
            tags.channels, tags.times_ps, syncs, layout, layout.spans_for(period_ps)
        )
        assert_questions(counts, bits, passed & ~strays)
        a, b = sides.T
        assert counts.coincidences.neighbours == (
            sum(a & b),
            sum(a[1:] & b[:-1]),
            sum(b[1:] & a[:-1]),
        )


@given(strategies.setups(max_bins=64, max_mean_photons=2), st.integers(5, 3000))
def test_simulated_tags_against_the_slow_count(setup, chunk_tags):
    setup = setup.changed(
        {
            "source.repetition_rate_hz": 1e12 / round(setup.apparatus.laser_period_ps),
            "tagger.resolution_ps": 1,
        }
    )
    stream = simulate(setup, 1200, seed=1, chunk_tags=chunk_tags)
    found = ClickCounter(setup.layout).count(replace(stream, read=stream.__iter__))
    lit = re.search(r"from sync (\d+) on", found.notes[0])  # a few dark counts may choose it
    assert_as_slow(
        found.counts,
        stream.collect(),
        stream.sync.times_ps(int(lit[1]) if lit else 0, stream.sync.pulses)[
            :: setup.source.pick_every
        ],
        setup.layout,
        setup.apparatus.period_ps,
    )


@given(st.data(), st.integers(1, 4), st.integers(0, 2500), st.integers(1, 400))
def test_any_windows_against_the_slow_count(data, channels, guard_ps, size):
    """Windows before the sync, across it and periods later; tags on every edge."""
    bins = []
    for channel in range(1, channels + 1):
        edges = sorted(data.draw(st.sets(st.integers(0, 10), min_size=2, max_size=7)))
        shift, stride = data.draw(st.integers(-30, 30)), data.draw(st.sampled_from([0, 0, 10]))
        bins += [
            Bin(channel, (a + shift + i * stride) / 10, (b + shift + i * stride) / 10)
            for i, (a, b) in enumerate(pairwise(edges))
        ]
    layout, rng = BinLayout(bins, guard_ns=guard_ps / 1000), np.random.default_rng(size)
    tags = TimeTags(
        rng.integers(1, 6, 700),
        np.sort(100 * rng.integers(-50, 5050, 700) - rng.integers(0, 2, 700)),
    )
    counts = count_clicks(
        TagStream(lambda: iter(pieces(tags, size)), RegularSync(1000, 500)), layout
    )
    assert_as_slow(counts, tags, 1000 * np.arange(500), layout, 1000)


@pytest.mark.parametrize("keys", [{}, {"fanout": 2}, {"mean_photons": 0.2}, {"mean_photons": 0.01}])
def test_long_runs_of_dense_and_sparse_light(keys):
    """Bit planes or the list, over several lots and pieces, with the far lags up to 36,864."""
    setup = setup_of("paper-8", on_share=0.8, blink_time_ns=3e6, dark_rate_hz=3e3, **keys)
    stream = simulate(setup, 70_000, seed=1, chunk_tags=20_000)
    counts = count_clicks(list(stream.with_sync_tags()), setup.layout, jobs=2)
    assert_as_slow(counts, stream.collect(), stream.sync.times_ps(0, 70_000), setup.layout, 500_000)


def test_many_bins_whose_pairs_outgrow_a_byte():
    setup = setup_of(fanout=4, mean_photons=40)
    stream = simulate(setup, 3000, seed=1, chunk_tags=5000)
    counts = count_clicks(stream, setup.layout)
    assert counts.bins == 32 and counts.pairs.min() > 512
    assert_as_slow(counts, stream.collect(), stream.sync.times_ps(0, 3000), setup.layout, 500_000)


@pytest.mark.parametrize("channels", [(1, 3), (-18, 5, 1018), (-32767, 32767)])
def test_channels_far_apart_and_the_share_outside_their_windows(channels):
    bins = [Bin(channel, start, start + 0.01) for channel in channels for start in (0.1, 0.12, 0.5)]
    layout, rng = BinLayout(bins, guard_ns=0.7), np.random.default_rng(1)
    tags = TimeTags(
        rng.choice([*channels, -20, 2, 2000], 3000), np.sort(rng.integers(0, 10**7, 3000))
    )
    stream = TagStream(lambda: iter(pieces(tags, 70)), RegularSync(1000, 10_000))
    result = ClickCounter(layout).count(stream)
    assert_as_slow(result.counts, tags, 1000 * np.arange(10_000), layout, 1000)
    tenths = tags.times_ps[np.isin(tags.channels, channels)] % 1000 // 10
    assert result.outside_share == pytest.approx(1 - np.isin(tenths, [10, 12, 50]).mean())


def test_windows_are_half_open_and_bit_j_is_bin_j():
    layout = BinLayout.parse(["2:1:2", "1:5:6", "1:1:2"])
    tags = TimeTags([0, 1, 1, 0, 2, 1, 0], [0, 2000, 5000, 10_000, 11_000, 11_999, 20_000])
    assert {i: n for i, n in enumerate(count_clicks(tags, layout).patterns) if n} == {
        0b000: 1,
        0b010: 1,
        0b101: 1,
    }


@pytest.fixture(scope="module")
def run():
    """A recording with every sync, which starts near 3e17 ps, and its true counts."""
    setup = setup_of("paper-8", mean_photons=0.3, repetition_rate_hz=1.9e6)
    stream = simulate(setup, 64_000, seed=1)
    tags = TimeTags.joined(list(stream.with_sync_tags()))
    tags = TimeTags(tags.channels, tags.times_ps + 342342429999871629)
    truth = count_clicks(stream, setup.layout)
    # The stream states its period, and the recording measures it: to 1 ps in 16,000 syncs.
    measured_ps = count_clicks(tags, setup.layout).click_pairs.period_ps
    assert measured_ps == pytest.approx(truth.click_pairs.period_ps, abs=1 / 16_000)
    pairs = replace(truth.click_pairs, period_ps=measured_ps)
    return setup.layout, tags, replace(truth, click_pairs=pairs)


def result_of(tags, layout, **keys):
    counter = ClickCounter(layout, **keys)
    counter.add(tags.channels, tags.times_ps)
    return counter.result()


def test_a_live_acquisition_can_reuse_its_buffers_and_ask_at_any_time(run):
    layout, tags, truth = run
    counter = ClickCounter(layout)
    channels = np.empty(999, np.int32)
    times = np.empty(999, np.int64)
    for i, piece in enumerate(pieces(tags, 999)):
        channels[: len(piece)], times[: len(piece)] = piece.channels, piece.times_ps
        counter.add(channels[: len(piece)], times[: len(piece)])
        if i == 40:
            assert counter.result().counts.pulses == np.sum(tags.channels[: 41 * 999] == 0)
    assert counter.result().counts == truth


def test_float_times_that_have_lost_digits_are_refused(run):
    with pytest.raises(InputError, match="keep them as integers"):
        count_clicks([(run[1].channels, run[1].times_ps.astype(float))], run[0])


def test_swapped_neighbours_are_put_back(run):
    layout, tags, truth = run
    order = np.arange(len(tags))
    order[:-1:7], order[1::7] = order[1::7].copy(), order[:-1:7].copy()
    assert count_clicks(pieces(tags[order], 5001), layout) == truth
    with pytest.raises(InputError, match="must be sorted by time"):
        count_clicks(tags[np.argsort(tags.channels, kind="stable")], layout)


def thinned_sync(tags, keep):
    is_sync, kept = tags.channels == 0, np.ones(len(tags), bool)
    kept[is_sync] = keep(
        np.cumsum(is_sync)[is_sync] - 1,
        np.roll(~is_sync, -1)[is_sync],
        np.roll(~is_sync, 1)[is_sync],
    )
    return tags[kept]


@pytest.mark.parametrize(
    ("keep", "keys", "told"),
    [
        (lambda n, lit, after: n % 16 == 0, {"period_ns": 526.3}, "divided by 16"),
        (lambda n, lit, after: n % 37 != 5, {}, "inferred from the gaps"),
        (lambda n, lit, after: lit, {}, "inferred from the gaps"),
        (lambda n, lit, after: after, {}, "inferred from the gaps"),
    ],
    ids=["divided", "missing", "kept before the photon", "kept after the photon"],
)
def test_empty_pulses_are_counted_without_their_sync(run, keep, keys, told):
    layout, tags, truth = run
    found = result_of(thinned_sync(tags, keep), layout, **keys)
    assert told in found.notes[0]
    assert (
        np.abs(found.counts.patterns[1:] - truth.patterns[1:]).sum() <= 1
    )  # a last pulse may lack its sync
    assert (
        abs(found.counts.pulses - truth.pulses) < 60
    )  # the empty pulses at both ends leave no trace
    assert not found.warnings


@pytest.mark.parametrize("keep", [lambda n, lit, after: n >= 0, lambda n, lit, after: lit])
def test_a_drifting_laser_is_followed(run, keep):
    layout, tags, truth = run
    since = tags.times_ps - tags.times_ps[0]
    drifting = TimeTags(
        tags.channels, tags.times_ps + (1e-4 * since * (since / since[-1])).astype(int)
    )
    assert np.array_equal(
        count_clicks(thinned_sync(drifting, keep), layout, period_ns=526.3).patterns[1:],
        truth.patterns[1:],
    )


def test_without_a_sync_given_windows_need_the_period():
    setup = setup_of("paper-8")
    tags, truth = simulate(setup, 1e4, seed=1).collect(), counted(setup, 1e4)
    late = TimeTags(tags.channels, tags.times_ps + 6 * 10**11 * 500_000)
    found = count_clicks(late, setup.layout, period_ns=500)
    assert np.array_equal(found.patterns[1:], truth.patterns[1:])
    assert abs(found.pulses - 1e4) < 30
    with pytest.raises(InputError, match="no sync on channel 0"):
        count_clicks(late, setup.layout)
    assert "period is off" in result_of(late, setup.layout, period_ns=501.3).warnings[0]


@pytest.mark.parametrize(
    ("period_ns", "message"), [(400, "no multiple"), (1052.6, "no multiple"), (263.16, "too short")]
)
def test_a_wrong_period_is_refused(run, period_ns, message):
    with pytest.raises(InputError, match=message):
        count_clicks(run[1], BinLayout.parse(["1:19.5:20.5", "2:19.5:20.5"]), period_ns=period_ns)


def test_a_ringing_sync_and_a_pause_are_reported(run):
    layout, tags, truth = run
    echoes = tags.times_ps[tags.channels == 0][50::100] + 480_000
    ringing = TimeTags.joined([tags, TimeTags(0 * echoes, echoes)])
    found = result_of(ringing[np.argsort(ringing.times_ps)], layout)
    assert (found.counts.pulses, "off the beat" in found.warnings[0]) == (truth.pulses, True)
    assert (
        "pauses" in result_of(TimeTags.joined([tags[:20_000], tags[30_000:]]), layout).warnings[0]
    )


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"jitter_ps": 0, "pulse_width_ps": 0},
        {"jitter_ps": 3000, "window_ns": 20},
        {"splitters": [0.8, 0.3, 0.6], "dark_rate_hz": 1e5, "afterpulse_probability": 0.05},
        {"cable_delay_ns": [0, 7], "resolution_ps": 250},
        {"cable_delay_ns": 250},
        {"cable_delay_ns": 479.95},
        {"mean_photons": 0.005},
    ],
)
def test_bins_are_found_from_the_peaks(keys):
    setup = setup_of("paper-8", **keys)
    stream = simulate(setup, 1e5, seed=1)
    found, truth = ClickCounter().count(stream), counted(setup, 1e5)
    assert found.counts.bins == 8
    for window, true in zip(found.layout.bins, setup.layout.bins, strict=True):
        assert window.start_ns < (true.start_ns + true.stop_ns) / 2 < window.stop_ns
    assert found.counts.pairs.diagonal() == pytest.approx(
        truth.pairs.diagonal(), rel=0.01 if "dark_rate_hz" not in keys else 0.05
    )
    assert (
        count_clicks(stream, BinLayout.parse(str(found.layout).split()[1::2])).clicks.tolist()
        == found.counts.clicks.tolist()
    )


def with_copies(tags, source, channel, delay_ps):
    times = tags.times_ps[tags.channels == source] + delay_ps
    joined = TimeTags.joined([tags, TimeTags(np.full(len(times), channel), times)])
    return joined[np.argsort(joined.times_ps, kind="stable")]


def test_what_is_no_detector_gets_no_bin(run):
    _, tags, truth = run
    found = result_of(with_copies(tags, 1, -1, 10_000), None)
    assert (found.counts.bins, "falling edges" in found.warnings[0]) == (8, True)
    assert found.counts.pulses == truth.pulses
    with pytest.raises(InputError, match="channel 5 fires once in every pulse"):
        count_clicks(with_copies(tags, 0, 5, 3000))


@pytest.mark.parametrize("period_ns", [None, 526.3])
def test_a_sync_that_always_triggers_twice_is_refused(run, period_ns):
    with pytest.raises(InputError, match=r"no period|trigger twice"):
        count_clicks(with_copies(run[1], 0, 0, 10_526), run[0], period_ns=period_ns)


def test_a_herald_is_not_taken_for_a_filtered_sync_in_silence(run):
    layout, tags, _ = run
    is_heralded = np.random.default_rng(1).random(64_000) < 0.05
    pulse = np.cumsum(tags.channels == 0) - 1
    assert "herald" in result_of(tags[is_heralded[pulse]], layout).warnings[0]


def test_dark_counts_alone_give_no_bins():
    with pytest.raises(InputError, match="no clear peak"):
        count_clicks(simulate(setup_of(mean_photons=0, dark_rate_hz=1e5), 1e6, seed=1))


def test_a_late_cable_is_aligned_unless_the_bins_are_given():
    setup = setup_of("paper-4", state="fock", photons=1, cable_delay_ns=[0, 1500])
    stream = simulate(setup, 1e5, seed=1)
    found = ClickCounter().count(stream)
    assert (found.warnings, found.counts.clicks[2]) == ((), 0)
    assert any("channel 2 by +3" in note for note in found.notes)
    (warning,) = ClickCounter(setup_of("paper-4").layout).count(stream).warnings
    assert warning.code == "late-cable" and "channel 2 by +3" in warning
    assert count_clicks(stream, BinLayout.parse(warning.split("use ")[1])).clicks[2] == 0


@pytest.mark.parametrize(
    ("keys", "low", "high"),
    [({"dead_time_ns": 750}, 750, 800), ({"recovery_ns": 1500}, 3000, 20_000)],
)
def test_the_guard_is_read_from_the_tags(keys, low, high):
    setup = setup_of("paper-8", **keys)
    assert (
        low
        <= ClickCounter(replace(setup.layout, guard_ns=None))
        .count(simulate(setup, 1e6, seed=1))
        .layout.guard_ns
        <= high
    )


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (["1:0:2", "1:1:3"], "overlap"),
        (["1:0:2", "1:501:503"], "another pulse"),
        (["1:0:600"], "another pulse"),
        (["1:2:1"], "empty"),
        (["1:a:2"], "CHANNEL:START_NS"),
        (["1:0:nan"], "edges"),
    ],
)
def test_bad_windows_are_refused(bins, message):
    with pytest.raises(InputError, match=message):
        count_clicks(simulate("paper-8", 10, seed=1), BinLayout.parse(bins))


def test_the_plan_does_not_depend_on_how_the_sync_is_recorded():
    """The sync tags outnumber the light a hundred times, and must not crowd it out."""
    stream = simulate(setup_of("paper-8", mean_photons=0.015), 4e6, seed=1)
    implied, tagged = (ClickCounter().count(s) for s in (stream, TagStream(stream.with_sync_tags)))
    assert (tagged.layout, tagged.counts) == (implied.layout, implied.counts)


@pytest.mark.parametrize("chunk_tags", [7, 10**5])
def test_first_clicks_against_a_slow_count(chunk_tags):
    keys = {"lifetime_ps": 9000, "window_ns": 30, "fanout": 2}
    setup = setup_of("paper-4", **keys, cable_delay_ns=[0, 3, 1003, 1000], mean_photons=2)
    stream = simulate(setup, 3000, seed=1, chunk_tags=chunk_tags)
    tags, found = stream.collect(), count_clicks(stream, setup.layout).click_pairs.first_clicks
    firsts = np.full((2, 3000), -1)
    for side, cells in enumerate(found.sides):
        for i, cell in reversed(list(enumerate(cells))):
            pulses, delays = np.divmod(tags.times_ps - cell["start_ps"], 500_000)
            is_inside = (tags.channels == cell["channel"]) & (pulses >= 0) & (pulses < 3000)
            firsts[side, pulses[is_inside & (delays < cell["stop_ps"] - cell["start_ps"])]] = i
    expected = np.zeros_like(found.pairs)
    for lag in range(-5, 6):
        a, b = (
            firsts[0, max(-lag, 0) :][: 3000 - abs(lag)],
            firsts[1, max(lag, 0) :][: 3000 - abs(lag)],
        )
        both = (a >= 0) & (b >= 0)
        np.add.at(expected[{0: 0, 1: 1, -1: 2}.get(lag, 3)], (a[both], b[both]), 1)
    assert expected[0].sum() > 300 and np.array_equal(found.pairs, expected)
