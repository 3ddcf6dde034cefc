"""A stored plan repeats the counts exactly, its options can be pasted, and a bad one is refused."""

import shlex
from functools import cache

import numpy as np
import pytest
from vendor_files import HYDRAHARP_T3, OVERFLOW, ptu_bytes

from experiments import Reading, analyze_files, calibrate_files, inspect_file
from reconstruction import (
    ClickCounter,
    InputError,
    count_clicks,
    find_plan,
    load_plan,
    read_tags,
)
from simulator import simulate

from benches import alive, dump, split, stream, sync, twins
from helpers import setup_of, tmdbench

PULSES = 30_000


def photons(pulses=PULSES, **where):
    rng = np.random.default_rng(1)
    return split(rng, rng.binomial(1, 0.5, pulses), **where)


def late_cable():
    tags = photons(period=25, slots=[5], dead=10)
    return tags | {2: tags[2] + 50} | sync(PULSES, 25)


def steady_twins():
    rng = np.random.default_rng(2)
    pairs = np.cumsum(rng.exponential(20_000, 10_000))
    arms = rng.integers(1, 3, len(pairs))
    signal = {c: alive(pairs[arms == c] + rng.normal(30, 0.1, np.sum(arms == c))) for c in (1, 2)}
    return signal | {3: alive(pairs)}


def t3_file(path, period_ns=50):
    """One photon in half of the pulses, 10 ns after the sync."""
    rng = np.random.default_rng(3)
    words = []
    for _ in range(20):
        pulses = np.flatnonzero(rng.random(1024) < 0.5)
        inputs, delays = rng.integers(2, size=len(pulses)), rng.normal(5000, 25, len(pulses))
        words += [*(inputs << 25 | delays.astype(int) << 10 | pulses), OVERFLOW + 1]
    path.write_bytes(ptu_bytes(HYDRAHARP_T3, words, tick=period_ns * 1e-9))
    return path


def two_heralds():
    return twins(np.random.default_rng(4), PULSES, 0.5, herald_slots=(10, 110)) | sync(PULSES)


# The tags, what the user says of them, and what the plan must then hold.
BENCHES = {
    "sync": (lambda: photons() | sync(PULSES, channel=5), {}, {"sync_channel": 5}),
    "late cable": (late_cable, {}, {"period_ns": 25}),
    "divided": (
        lambda: photons(period=25, slots=[5], dead=10) | sync(PULSES // 4, 100),
        {},
        {"divider": 4},
    ),
    "no sync": (lambda: photons(slots=(157, 257, 357, 457)), {}, {"clock": "light"}),
    "picker": (
        lambda: photons(5000, period=250, slots=(30, 133)) | sync(50_000, 25),
        {},
        {"pick_every": 10},
    ),
    "herald": (two_heralds, {"heralds": [3]}, {"clock": "sync"}),
    "herald clicks": (two_heralds, {"heralds": [3], "herald_clicks": 2}, {"clock": "sync"}),
    "herald without sync": (
        lambda: twins(np.random.default_rng(5), PULSES, 0.3),
        {"heralds": [3]},
        {"clock": "light"},
    ),
    "steady herald": (steady_twins, {"heralds": [3]}, {"clock": "steady"}),
    "noise on channel 0": (
        lambda: photons() | sync(PULSES, channel=5) | {0: np.linspace(0, 1e7, 200) ** 0.99},
        {},
        {"sync_channel": 5, "ignored_channels": (0,)},
    ),
    "T3": (None, {}, {"period_ns": 50}),
}


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A bench's file, and its counts without a plan."""
    folder = tmp_path_factory.mktemp("benches")

    @cache
    def made(name):
        tags, given, expected = BENCHES[name]
        path = dump(tags(), folder / f"{name}.dump") if tags else t3_file(folder / "run.ptu")
        counted = ClickCounter(**given).count(read_tags(path))
        assert {key: getattr(counted.plan, key) for key in expected} == expected
        assert counted.counts.clicks[1] > 100
        return path, counted

    return made


def stored(plan, folder):
    plan.save(folder / "plan.toml")
    return load_plan(folder / "plan.toml")


@pytest.mark.parametrize("name", BENCHES)
def test_a_stored_plan_repeats_the_counts(bench, name, tmp_path):
    path, counted = bench(name)
    plan = stored(counted.plan, tmp_path)
    assert plan == counted.plan
    assert count_clicks(read_tags(path), plan=plan).differences(counted.counts) == []


def test_a_plan_keeps_the_spans_and_the_doubts_of_a_setup(tmp_path):
    setup = setup_of("paper-4", shared_dead_time_ns=5)
    tags = simulate(setup, 5000, seed=1)
    plan = stored(find_plan(tags, setup.layout), tmp_path)
    assert plan.layout == setup.layout and plan.layout.spans and plan.layout.doubts
    assert count_clicks(tags, plan=plan) == count_clicks(tags, setup.layout)


def test_a_plan_keeps_the_price_of_its_lags(bench, tmp_path):
    path, counted = bench("late cable")
    plan = stored(counted.plan, tmp_path)
    assert count_clicks(read_tags(path), plan=plan).coincidences.lag_trials > 1


def test_an_edited_plan_is_obeyed(bench, tmp_path):
    path, counted = bench("sync")
    counted.plan.save(file := tmp_path / "plan.toml")
    first = f'"{counted.plan.bins[0]}", '
    (tmp_path / "edited.toml").write_text(file.read_text().replace(first, ""))
    (result,) = analyze_files(path, Reading(counting_plan=tmp_path / "edited.toml"))
    assert np.array_equal(result.counts.pairs, counted.counts.pairs[1:, 1:])


@pytest.mark.parametrize("name", BENCHES)
def test_the_printed_options_give_the_same_clicks(bench, name):
    path, counted = bench(name)
    pasted = tmdbench("analyze --json", path, *shlex.split(counted.plan.options())).measurement
    assert pasted["click_counts"] == counted.counts.clicks.tolist()


GOOD = {
    "format": '"tmdbench plan"',
    "clock": '"sync"',
    "period_ns": "500",
    "sync_channel": "0",
    "bins": '["1:19:21", "2:19:21"]',
    "guard_ns": "60",
}


def written(folder, **changes):
    lines = [f"{key} = {value}" for key, value in (GOOD | changes).items() if value is not None]
    (folder / "plan.toml").write_text("\n".join(lines))
    return folder / "plan.toml"


def test_a_plan_can_be_written_by_hand(tmp_path):
    counts = count_clicks(stream(photons(slots=[20]) | sync(PULSES)), load_plan(written(tmp_path)))
    assert (counts.pulses, counts.bins, counts.clicks[2]) == (PULSES, 2, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "this is no plan, as it lacks format"),
        ({"format": '"tmdbench device"'}, "this is no plan"),
        ({"format_version": "2"}, "reads up to 1; upgrade it"),
        ({"period_ns": "12,5"}, "write decimals with a point"),
        ({"period": "500"}, "unknown key period; did you mean period_ns"),
        ({"clock": '"synk"'}, "did you mean sync"),
        ({"period_ns": None}, "the key period_ns is missing"),
        ({"sync_channel": None}, "the key sync_channel is missing"),
        ({"guard_ns": None}, "the key guard_ns is missing"),
        ({"period_ns": "0"}, "period_ns should be greater than or equal to 0.1"),
        ({"divider": "0"}, "divider should be greater than or equal to 1"),
        ({"divider": "1e30"}, "divider should be at most"),
        ({"pick_every": "0"}, "pick_every must be"),
        ({"guard_ns": "-1"}, "the guard must lie between 0 and"),
        ({"lag_trials": "0.5"}, "lag_trials should be greater than or equal to 1"),
        ({"bins": "[]"}, "there must be 1 to 1024 bins"),
        ({"bins": '"1:19:21"'}, "bins should be a list"),
        ({"bins": '["1:19"]'}, "write CHANNEL:START_NS:STOP_NS"),
        ({"bins": '["1:19:21", "1:20:22"]'}, "overlap; narrow them"),
        ({"bins": '["1:0:600"]'}, "of another pulse"),
        ({"heralds": '["3:1:3", "3:2:4"]'}, "overlap; narrow them"),
        ({"heralds": '["1:1:3"]'}, "both a herald and a bin"),
        ({"herald_clicks": "1"}, "herald_clicks needs a window in heralds"),
        ({"spans": '["1:0:100"]'}, "spans must hold one window for each"),
        ({"clock": '"steady"'}, "needs one window in heralds"),
        ({"clock": '"light"', "divider": "4"}, 'divider needs the clock "sync"'),
        ({"doubts": '[["gremlins", "me"]]'}, "doubts should be 'shared dead time'"),
        ({"origins": '{bins = "guessed"}'}, "origins.bins should be 'given'"),
    ],
)
def test_a_bad_plan_gets_one_message_that_names_the_file(tmp_path, changes, message):
    with pytest.raises(InputError) as caught:
        load_plan(path := written(tmp_path, **changes))
    text = str(caught.value)
    assert message in text and text.count(str(path)) == 1 and "\n" not in text


@pytest.mark.parametrize(
    ("channel", "message"), [(1, "channel 1 is the sync"), (0, "there is no sync on channel 0")]
)
def test_a_plan_with_the_wrong_sync_is_refused(bench, tmp_path, channel, message):
    with pytest.raises(InputError, match=message):
        count_clicks(
            read_tags(bench("sync")[0]), load_plan(written(tmp_path, sync_channel=channel))
        )


def test_inspecting_does_not_ignore_a_plan(bench):
    path, counted = bench("sync")
    with pytest.raises(InputError, match="leave out counting_plan"):
        inspect_file(path, Reading(counting_plan=counted.plan))


def test_a_calibration_counts_by_a_plan(tmp_path):
    rng, means = np.random.default_rng(6), [0.2, 0.5, 1.0]
    runs = [split(rng, rng.poisson(mean, 5000)) | sync(5000) for mean in means]
    paths = [dump(tags, tmp_path / f"{i}.dump") for i, tags in enumerate(runs)]
    reading = Reading(counting_plan=written(tmp_path))
    found = calibrate_files(paths, reading, mean_photons=means, model="bins")
    assert found.device.bins == 2  # of the 8 peaks
    assert abs(found.efficiency.value - 2 / 8) < 5 * found.efficiency.error


def test_a_plan_is_refused_for_a_t3_file_of_a_slower_laser(bench, tmp_path):
    with pytest.raises(InputError, match="another experiment"):
        count_clicks(read_tags(t3_file(tmp_path / "slow.ptu", 100)), bench("T3")[1].plan)
