"""The coincidence histogram, on tags made with NumPy alone. Times are in ns."""

import numpy as np
import pytest
from scipy import stats

from reconstruction import InputError, TimeTags, count_arrivals, count_delays, find_plan
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS
from tmdbench import Reading, analyze_files, plot

from benches import alive, dump, merged, stream, sync, twins
from helpers import FIVE_SIGMA, tmdbench

PERIOD = 12.5


def two_detectors(rng, times, late=0.0):
    is_first = rng.random(len(times)) < 0.55
    return {1: np.sort(times[is_first]) + 3, 2: np.sort(times[~is_first]) + 3 + late}


def emitter(rng, late=0.0, pulses=400_000, on=None):
    """One photon in a tenth of the pulses, or of those in which it is `on`."""
    is_lit = (rng.random(pulses) < 0.1) & (True if on is None else on(np.arange(pulses)))
    times = np.flatnonzero(is_lit) * PERIOD + rng.exponential(0.3, is_lit.sum())
    return two_detectors(rng, times, late) | sync(pulses, PERIOD)


def steady_emitter(rng, late, pump=30, lifetime=12):
    """g2(τ) = 1 − exp(−|τ|·(1/pump + 1/lifetime))."""
    times = np.cumsum(rng.exponential(pump, 10**6) + rng.exponential(lifetime, 10**6))
    return two_detectors(rng, times[rng.random(len(times)) < 0.3], late)


def steady_laser(rng, duration=2e7):
    return two_detectors(rng, rng.uniform(0, duration, 200_000))


def peak(delays, lag):
    return delays.value[np.rint(delays.delay_ns / PERIOD) == lag].mean()


def misfit_p(delays, g2):
    expected = delays.by_chance * g2
    return stats.chi2.sf(np.sum((delays.coincidences - expected) ** 2 / expected), len(expected))


@pytest.mark.parametrize("chunk", [1000, 2**17])
def test_every_pair_is_counted_once_as_by_a_slow_search(chunk):
    tags = {
        c: np.rint(t * 10) / 10 + 0.001 * c
        for c, t in steady_laser(np.random.default_rng(1)).items()
    }
    tags[1][::2] += 0.001  # so that the tick is 1 ps, and no delay lies on an edge
    found = count_delays(stream(tags, chunk), range_ns=200, bin_ns=0.1)
    first, stop = (tags[2].searchsorted(tags[1] + edge) for edge in (-201, 201))
    pairs = np.concatenate([tags[2][a:b] - t for a, b, t in zip(first, stop, tags[1], strict=True)])
    assert found.zeros_ns is None
    assert found.coincidences.tolist() == np.histogram(pairs, 4001, (-200.05, 200.05))[0].tolist()


@pytest.mark.parametrize("late", [0.6, -1.5, 31.2])
def test_the_missing_peak_lies_at_zero_whatever_the_cable(late):
    found = count_delays(stream(emitter(np.random.default_rng(2), late)))
    assert found.zeros_ns[2] - found.zeros_ns[1] == pytest.approx(late, abs=0.02)
    assert peak(found, 0) == 0
    sides = [peak(found, lag) for lag in (-2, -1, 1, 2)]
    assert sides == pytest.approx([1] * 4, abs=5 / np.sqrt(found.by_chance.sum() / 11))
    assert found.delay_ns[found.value.argmax()] / PERIOD % 1 == pytest.approx(0, abs=1e-9)


def test_blinking_raises_the_side_peaks_unless_they_normalise():
    tags = emitter(np.random.default_rng(3), pulses=10**6, on=lambda pulse: pulse // 1000 % 4 == 0)
    found = count_delays(stream(tags))
    error = 1 / np.sqrt(found.coincidences.sum() / 10)
    assert peak(found, 1) == pytest.approx(4, rel=5 * error)
    assert peak(found.normalised("side-peaks"), 1) == pytest.approx(1, rel=5 * error)
    with pytest.raises(InputError, match="no side peak"):
        count_delays(stream(tags), range_ns=10, normalise="side-peaks")


@pytest.mark.parametrize("late", [0, 4.4, -310])
def test_the_dip_of_a_steady_emitter_is_found_and_has_its_closed_form(late):
    found = count_delays(stream(steady_emitter(np.random.default_rng(4), late)), bin_ns=2)
    assert found.zeros_ns[2] == pytest.approx(late, abs=0.5)
    within = found.delay_ns[:, None] + np.linspace(-1, 1, 21) + found.zeros_ns[2] - late
    g2 = 1 - np.exp(-np.abs(within) * (1 / 30 + 1 / 12)).mean(axis=1)
    assert misfit_p(found, g2) > FIVE_SIGMA > misfit_p(found, 1)


def test_backflash_on_both_sides_does_not_pass_for_zero():
    rng = np.random.default_rng(5)
    tags = steady_laser(rng)
    flashes = {c: (t := tags[3 - c])[rng.random(len(t)) < 0.01] for c in tags}
    tags = {
        c: np.append(tags[c], t + rng.normal(18, 0.5, len(t))) + 7 * c for c, t in flashes.items()
    }
    assert count_delays(stream(tags)).zeros_ns[2] == pytest.approx(7, abs=0.3)


@pytest.mark.parametrize("tick", [0.001, 0.080955, 0.25])
def test_steady_laser_light_is_flat_on_any_ticks(tick):
    tags = {c: t // tick * tick for c, t in steady_laser(np.random.default_rng(6), 4e6).items()}
    found = count_delays(stream(tags), range_ns=30, bin_ns=0.1)
    assert found.zeros_ns is None and misfit_p(found, 1) > FIVE_SIGMA


def test_a_stretch_that_the_tagger_lost_is_no_part_of_the_run():
    tags = {c: t[(t < 5e6) | (t > 1e7)] for c, t in steady_laser(np.random.default_rng(7)).items()}
    marked = count_delays(stream(tags | {LOSS_BEGINS: [5e6], LOSS_ENDS: [1e7]}))
    assert misfit_p(marked, 1) > FIVE_SIGMA > misfit_p(count_delays(stream(tags)), 1)


def test_under_a_herald_the_twins_peak_at_zero():
    tags = stream(twins(np.random.default_rng(8), 50_000, slots=(20,)) | sync(50_000))
    found = count_delays(tags, find_plan(tags, heralds=[3]), range_ns=20, bin_ns=1)
    assert found.is_after_herald and found.coincidences.max() == found.coincidences[20] > 100


def test_arrival_times_cover_the_whole_run_and_give_the_lifetime():
    tags = emitter(np.random.default_rng(9), pulses=3 * 10**6)
    frame = count_arrivals(stream(tags), bin_ns=0.02).to_frame()
    assert frame[["channel_1", "channel_2"]].sum().tolist() == [len(tags[1]), len(tags[2])]
    lifetime = np.average(frame["time_ns"], weights=frame["channel_1"]) - 3
    assert lifetime == pytest.approx(0.3, abs=0.001 + 5 * 0.3 / np.sqrt(len(tags[1])))


def test_it_leads_for_two_detectors_and_is_made_only_where_it_is_wanted(in_tmp):
    file = dump(emitter(np.random.default_rng(10)), "dot.dump")
    assert tmdbench(f"analyze {file} --json").measurement["g2_by_delay"] is None
    asked = tmdbench(f"analyze {file} --json --delays 30:0.5").measurement["g2_by_delay"]
    assert asked["delay_ns"] == (np.arange(-60, 61) / 2).tolist()
    assert list(asked) == ["delay_ns", "coincidences", "value", "error"]
    assert tmdbench(f"analyze {file} --json --report dot.html").measurement["g2_by_delay"]
    assert "<h2>Coincidences against" in (page := (in_tmp / "dot.html").read_text())
    assert page.index("<h2>Coincidences against") == page.index("<h2>")
    [one], [two] = analyze_files(file), analyze_files([file, file], pool=True)
    assert plot(one).axes[0].get_xlabel() == "delay / ns"
    assert two.g2_by_delay.coincidences.tolist() == (2 * one.g2_by_delay.coincidences).tolist()
    assert two.g2_by_delay.value == pytest.approx(one.g2_by_delay.value)


@pytest.mark.parametrize("has_sync", [False, True])
def test_steady_light_gets_its_histogram_and_no_verdict(in_tmp, has_sync):
    tags = {c: alive(t, 22) for c, t in steady_emitter(np.random.default_rng(11), 1).items()}
    file = dump(tags | sync(42_000 * has_sync, 1000), "steady.dump")
    found = tmdbench(
        f"analyze {file} --json --report r.html --summary-csv s.csv --csv n.csv"
    ).measurement
    assert "no verdict without pulses or a herald" in found["verdict"]["reason"]
    assert (found["verdict"]["result"], found["warnings"], found["g2"]["value"]) == (
        "cannot tell",
        [],
        None,
    )
    assert found["g2_by_delay"]["value"][200] < 0.1
    assert "2403.11673" not in (in_tmp / "r.html").read_text()
    with pytest.raises(InputError, match="no clear peak"):  # pulses that were stated must show
        analyze_files(file, Reading(period_ns=1000))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--delays 10:20", "holds 0 bins"),
        ("--delays 1e6:0.001", "must hold 1 to"),
        ("--delays 1e6", "past the limit"),
        ("--delays -5", "must lie between"),
        ("--delays nan", "must lie between"),
        ("--delays 1:2:3", "RANGE_NS:BIN_NS"),
        ("--normalise sides", "did you mean side-peaks"),
        ("--delays 50 --bin 1:2:6", "two detectors"),
    ],
)
def test_a_slip_gets_one_clear_message(in_tmp, options, words):
    file = dump(emitter(np.random.default_rng(12), pulses=40_000), "dot.dump")
    status, _, err = tmdbench(f"analyze {file} {options}")
    assert (status, words in err) == (2, True), err


def test_tags_that_can_be_read_only_once_are_refused():
    tags = merged(steady_laser(np.random.default_rng(13)))
    assert count_delays((tags.channels, tags.times_ps)).coincidences.any()
    with pytest.raises(InputError, match="not a generator"):
        count_delays(chunk for chunk in [TimeTags([1], [5])])


def test_measured_single_photons(lab_data):
    """Its README counts one coincidence at lag 0, 375.55 in a side peak and 94.7 by chance."""
    found = count_delays(lab_data / "single_photons_t3.ptu", range_ns=131.2)
    assert found.coincidences[np.abs(found.delay_ns) < 6].sum() == 1
    assert found.side_level == pytest.approx(375.55 / 94.7, rel=0.01)


def blinking(tags):
    switches = np.random.default_rng(0).exponential(5000, 10_000).cumsum()
    return {c: t[switches.searchsorted(t) % 2 == 0] for c, t in tags.items()}


def with_a_flash(tags):
    return tags | {2: np.append(tags[2], tags[1][::30] + 37 + 15)}


def with_a_dark_channel(tags):
    return tags | {5: np.random.default_rng(0).uniform(0, tags[1][-1], 300)}


@pytest.mark.parametrize(
    ("change", "codes"),
    [(blinking, ["side-peaks-differ"]), (with_a_flash, []), (with_a_dark_channel, ["no-peak"])],
)
def test_the_dip_sets_the_zero_beside_any_other_feature(in_tmp, change, codes):
    tags = change(steady_emitter(np.random.default_rng(14), 37))
    [found] = analyze_files(dump(tags, "steady.dump"))
    assert found.g2_by_delay.zeros_ns == {1: 0, 2: pytest.approx(37, abs=0.5)}
    assert [finding.code for finding in found.findings] == codes


def test_pooled_runs_show_a_dip_that_none_shows_alone(in_tmp):
    tags = steady_emitter(np.random.default_rng(15), 37)
    parts = [{c: t[t // 2e5 == k] for c, t in tags.items()} for k in range(30)]
    files = [dump(part, f"{k}.dump") for k, part in enumerate(parts)]
    assert analyze_files(files[0])[0].g2_by_delay.zeros_ns is None
    [pooled] = analyze_files(files, pool=True)
    assert pooled.g2_by_delay.zeros_ns[2] == pytest.approx(37, abs=1.5)


def test_a_shared_dead_time_is_no_steady_emitter(in_tmp):
    tags = steady_laser(np.random.default_rng(16))
    kept = alive(np.append(*tags.values()), 80)
    [found] = analyze_files(dump({c: t[np.isin(t, kept)] for c, t in tags.items()}, "laser.dump"))
    assert [warning.code for warning in found.warnings] == ["empty-dip"]


def test_a_late_tag_on_another_channel_does_not_lengthen_the_run():
    tags = steady_laser(np.random.default_rng(17))
    plan = find_plan(stream(emitter(np.random.default_rng(17))))
    found = count_delays(stream(tags | sync(1_600_000, PERIOD) | {9: [8e7]}), plan)
    assert misfit_p(found, 1) > FIVE_SIGMA


def test_a_fault_that_the_file_admits_to_is_told(lab_data):
    with pytest.warns(UserWarning, match="shared dead time"):
        count_delays(lab_data / "router_dye.pt3")
