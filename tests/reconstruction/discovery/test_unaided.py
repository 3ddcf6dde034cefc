"""An ordinary file needs no options: its sync, picker and loops are found, or the fix is named."""

from dataclasses import replace

import numpy as np
import pytest

from reconstruction import BinLayout, ClickCounter, InputError, RegularSync, analyze, count_clicks

from benches import SLOTS, alive, dump, split, stream, sync
from helpers import assert_share, tmdbench

PULSES = 100_000


def laser(pulses=PULSES, mean=0.5, seed=1, **where):
    rng = np.random.default_rng(seed)
    return split(rng, rng.poisson(mean, pulses), **where)


def photons(pulses, efficiency, **where):
    rng = np.random.default_rng(2)
    return split(rng, rng.binomial(1, efficiency, pulses), **where)


def on(tags, *channels):
    return dict(zip(channels, tags.values(), strict=True))


def assert_is_the_laser(counted, bins=8, pulses=PULSES):
    assert (counted.counts.bins, counted.warnings) == (bins, ())
    assert counted.counts.pulses == pytest.approx(pulses, abs=20)
    assert_share(counted.counts.clicks[0], pulses, np.exp(-0.5))


@pytest.mark.parametrize("slots", [SLOTS, (20,)])
@pytest.mark.parametrize(
    ("detectors", "channel", "is_filtered"),
    [
        ((1, 2), 5, False),
        ((0, 1), 4, False),
        ((0, 1), 4, True),
        ((0, 1), None, False),
        ((2, 3), None, False),
    ],
)
def test_the_sync_is_found_on_any_channel_or_done_without(slots, detectors, channel, is_filtered):
    tags = on(laser(slots=slots), *detectors)
    if channel:
        lit = np.unique(np.concatenate(list(tags.values())) // 500) * 500
        tags |= {channel: lit} if is_filtered else sync(PULSES, channel=channel)
    counted = ClickCounter().count(stream(tags))
    assert_is_the_laser(counted, 2 * len(slots))
    assert counted.layout.channels == detectors
    assert (f"channel {channel}" if channel else "without a sync") in counted.notes[0]
    assert counted.counts == count_clicks(stream(tags, chunk=5000))


def test_a_bright_detector_on_channel_0_can_be_declared(tmp_path):
    path = dump(on(laser(20_000, mean=5, slots=[20]), 0, 1), tmp_path / "a.dump")
    assert tmdbench("analyze --json", path).measurement["bins"] == 1
    assert tmdbench("analyze --json --sync-channel none", path).measurement["bins"] == 2


def test_steady_light_has_no_sync_and_no_detector_is_suggested():
    rng = np.random.default_rng(3)
    tags = {c: alive(rng.uniform(0, 1e8, 50_000)) for c in (0, 1)}
    with pytest.raises(InputError, match=r"no sync on channel 0 or any other.*Nor does the light"):
        count_clicks(stream(tags))


@pytest.mark.parametrize(
    ("every", "slots", "leakage"),
    [
        (40, (20, 123, 226, 329), 0),
        (40, SLOTS, 1e-3),
        (2, (5,), 0),
        (997, (220, 323), 0),
        (10, (5, 17.5, 30), 0),
    ],
)
def test_a_pulse_picker_is_found(every, slots, leakage):
    pulses, rng = 2 * 10**6 // every // (1 + 9 * (every < 40)), np.random.default_rng(4)
    mean = np.where(np.arange(pulses * every) % every == 1, 0.5, 0.5 * leakage)
    tags = split(rng, rng.poisson(mean), period=12.5, slots=slots, dead=10)
    counted = ClickCounter().count(stream(tags | sync(pulses * every, 12.5)))
    assert (counted.layout.pick_every, counted.counts.bins) == (every, 2 * len(slots))
    assert counted.counts.pulses == pytest.approx(pulses, abs=1)
    assert_share(counted.counts.clicks[0], pulses, np.exp(-0.5))


def test_a_picker_can_be_named_or_denied_and_is_warned_of_with_given_bins():
    tags = stream(laser(5000, slots=[5]) | sync(200_000, 12.5))
    assert count_clicks(tags, pick_every=40).pulses == 5000
    assert count_clicks(tags, pick_every=1).pulses == 200_000
    layout = BinLayout.parse(["1:4:6", "2:4:6"])
    assert "--pick-every 40" in ClickCounter(layout).count(tags).warnings[0]
    assert count_clicks(tags, layout, pick_every=40).pulses == 5000


@pytest.mark.parametrize("period", [3, 7, 40, 1000])
def test_light_that_swells_and_fades_is_no_picker(period):
    rng = np.random.default_rng(5)
    mean = 0.3 * (1 + (0.7 if period < 9 else 1) * np.sin(2 * np.pi * np.arange(PULSES) / period))
    assert count_clicks(stream(split(rng, rng.poisson(mean)) | sync(PULSES))).pulses == PULSES


@pytest.mark.parametrize(("divider", "period", "slots"), [(2, 500, SLOTS), (4, 12.5, (5,))])
def test_an_undeclared_divider_is_found(divider, period, slots):
    tags = photons(PULSES, 0.2, period=period, slots=slots, dead=10)
    tags[2] += 7 * period * (divider == 4)
    counted = ClickCounter().count(stream(tags | sync(PULSES // divider, period * divider, 6)))
    assert (counted.counts.bins, counted.plan.divider) == (2 * len(slots), divider)
    found = analyze(counted.counts)
    assert (found.verdict.result, found.g2.value, counted.warnings) == ("nonclassical", 0, ())


def test_loops_that_fill_the_period_are_no_divider():
    tags = photons(PULSES, 0.2, slots=(20, 145, 270, 395))
    counted = ClickCounter().count(stream(tags | sync(PULSES)))
    assert (counted.counts.bins, counted.period_ns, counted.warnings) == (8, 500, ())


def test_a_large_divider_adds_no_pulses_after_the_end():
    pulses = 3 * 65_535 + 1000
    tags = stream(laser(pulses) | sync(4, 500 * 65_535))
    assert_is_the_laser(ClickCounter(period_ns=500).count(tags), pulses=pulses)
    found = ClickCounter().count(tags)
    assert (found.plan.divider, found.counts.bins, found.period_ns) == (65_535, 8, 500)


def test_loops_longer_than_the_period_are_unfolded_or_warned_of():
    where = {"period": 12.5, "slots": (1.5, 54.6, 107.7, 160.8), "dead": 20}
    tags = stream(photons(2 * 10**6, 0.1, **where) | sync(2 * 10**6, 12.5))
    counted = ClickCounter().count(tags)
    middles = [(b.start_ns + b.stop_ns) / 2 for b in counted.layout.bins]
    assert middles == pytest.approx(where["slots"] * 2, abs=0.2)
    assert analyze(counted.counts).g2.value == 0
    folded = BinLayout.parse(
        f"{c}:{t % 12.5 - 1}:{t % 12.5 + 1}" for c in (1, 2) for t in where["slots"]
    )
    assert "1:159.8:161.8" in ClickCounter(folded).count(tags).warnings[0]
    unclear = stream(laser(10**6, 0.05, **where) | sync(10**6, 12.5))
    assert "long-loops" in [warning.code for warning in ClickCounter().count(unclear).warnings]


def test_a_smooth_decay_with_a_tagger_s_ripple_is_one_bin():
    rng = np.random.default_rng(6)
    pulses, delays = rng.integers(0, 10**8, 10**6), 1 + rng.exponential(4, 10**6)
    delays += 0.015 * np.sin(2 * np.pi * delays / 1.5)  # the rate ripples by 6%
    times = np.sort(pulses * 12.5 + delays)
    tags = {1: times[::2], 2: times[1::2]} | sync(10**5, 12_500)
    counted = ClickCounter(period_ns=12.5).count(stream(tags))
    assert (counted.counts.bins, counted.warnings) == (2, ())


def test_lost_data_give_one_warning(tmp_path):
    tags = {c: t[(t < 1e7) | (t > 2e7)] for c, t in (laser() | sync(PULSES)).items()}
    path = dump(tags | {98: np.array([1e7]), 99: np.array([2e7])}, tmp_path / "a.dump")
    records = np.fromfile(path, "<i4").reshape(-1, 4)
    records[records[:, 1] == 98, 0], records[records[:, 1] == 99, 0] = (
        2,
        3,
    )  # an overflow's two ends
    records.tofile(path)
    found = tmdbench("analyze --json", path).measurement
    about_pulses = [warning for warning in found["warnings"] if "pulses" in warning]
    assert len(about_pulses) == 1 and "left out" in about_pulses[0]
    assert found["pulses"] == pytest.approx(80_000, abs=3)


def test_pooling(tmp_path):
    def file(name, pulses=20_000, period=500, **where):
        tags = laser(pulses, seed=len(name), period=period, **where) | sync(pulses, period)
        return dump(tags, tmp_path / name)

    a, b = file("a.dump"), file("bb.dump", 30_000)
    single = [m["click_counts"] for m in tmdbench("analyze --json", a, b).json["measurements"]]
    both = tmdbench("analyze --json --pool", a, b).measurement
    assert (both["click_counts"], both["verdict"]["result"]) == (
        np.add(*single).tolist(),
        "no evidence",
    )
    for other, message in [
        (file("c.dump", period=510), "its period is 510 ns"),
        (file("d.dump", slots=(20, 120)), "4 bins in place of 8"),
        (file("e.dump", slots=(20, 110, 220, 310)), "it has the bin 1:109"),
    ]:
        outcome = tmdbench("analyze --pool", a, other)
        assert outcome.status == 2 and message in outcome.err


def recorded_until(stop_ns, slots=SLOTS):
    """Single photons and dark counts in T3 mode, whose delay field ends early."""
    tags, rng = photons(PULSES, 0.3, slots=slots), np.random.default_rng(7)
    tags = {c: alive(np.append(t, rng.uniform(0, 500 * PULSES, 500))) for c, t in tags.items()}
    kept = stream({c: t[t % 500 < stop_ns] for c, t in tags.items()})
    return replace(kept, sync=RegularSync(500_000), recorded_ps=(0, stop_ns * 1000))


def test_light_beyond_the_recorded_span_withholds_the_certificate():
    counted = ClickCounter().count(recorded_until(164))
    assert counted.counts.bins == 4 and "bins may be missing" in counted.warnings[0]
    assert "only a part of each period" in analyze(counted.counts).verdict.reason
    with pytest.raises(InputError, match="1 of the 2 windows"):
        count_clicks(recorded_until(164), BinLayout.parse(["1:19:21", "1:219:221"]))


def test_a_span_that_holds_all_the_light_does_no_harm():
    counted = ClickCounter().count(recorded_until(164, slots=[20]))
    assert (counted.warnings, analyze(counted.counts).verdict.result) == ((), "nonclassical")


def test_the_unit_of_a_text_file_and_an_empty_setup_reach_the_command(in_tmp):
    tags = stream(laser(2000) | sync(2000)).collect()
    rows = np.column_stack([tags.times_ps // 81, tags.channels])
    np.savetxt("a.txt", rows, "%d", delimiter=" ; ")
    (in_tmp / "empty.toml").write_text("# nothing\n")
    found = tmdbench("analyze a.txt --tick-ps 81 --setup empty.toml --json").measurement
    assert found["pulses"] == 2000 and any("ideal device" in text for text in found["warnings"])
    assert_share(found["click_counts"][0], 2000, np.exp(-0.5))
