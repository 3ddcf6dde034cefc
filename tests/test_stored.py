"""What users stored with a release opens in every later one. Never regenerate these files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from experiments import Reading, analyze_files, run_study, run_sweep, setup_response, twin_setup
from reconstruction import load_device, load_plan, read_tags
from simulator import load_setup

from helpers import assert_agrees, setup_of

V1 = Path(__file__).parent / "stored" / "v1"
V2 = V1.with_name("v2")
V3 = V1.with_name("v3")
V4 = V1.with_name("v4")
WRITTEN = V1.with_name("150090c")  # by that release itself, with every key spelled out


def test_the_setup_of_version_5():
    setup = load_setup(V1.with_name("v5") / "setup.toml")
    assert setup.apparatus.bin_weights == pytest.approx([0.5 * 0.8, 0.03 * 0.2, 0.2])


def test_the_study_of_version_3():
    """Two bins on each detector, 60 ns apart, leave room for a pulse every 120 ns."""
    best = run_study(V3 / "study.toml", jobs=1).best
    assert (best.setup.source.repetition_rate_hz, best.setup.source.pick_every) == (8_333_333, 1)
    assert best.pulse_share == pytest.approx(8.333333 / 2)
    low, high = np.divide(best.spread["efficiency"], best.figures["efficiency"]) - 1
    sigma = 0.02 / 0.8 / 2**0.5
    assert -5 * sigma < low < -sigma and sigma < high < 5 * sigma


def test_the_setup_of_version_4():
    sag = {"shared_sag": [0.1, 0.2], "shared_sag_ns": 150}
    assert load_setup(V4 / "setup.toml") == setup_of(None, **sag)


def test_the_setup_of_version_3():
    setup = load_setup(V3 / "setup.toml")
    assert (setup.source.state, setup.bins, len(setup.layout.heralds)) == ("pairs", 4, 4)
    assert setup.apparatus.herald.efficiency == pytest.approx(0.5)


def test_the_storage_loop_of_version_3():
    setup = load_setup(V3 / "loop.toml")
    assert (setup.bins, setup.apparatus.weights[0, 0]) == (60, pytest.approx(0.9 * 0.605 / 2))


def test_the_setup():
    assert load_setup(V1 / "setup.toml") == setup_of("paper-4", mean_photons=2)


def test_the_setup_of_version_2():
    assert load_setup(V2 / "setup.toml") == setup_of(
        "paper-4",
        mean_photons=2,
        repetition_rate_hz=80e6,
        intensity_noise=0.1,
        lifetime_ps=60,
        noise_memory_pulses=30,
        alternation=0.05,
        on_share=0.8,
        blink_time_ns=2000,
        polarisation_noise=0.2,
        background_hz=5000,
        pick_every=40,
        pick_leakage=0.001,
        crosstalk_probability=0.01,
        polarisation_contrast=[0.3, -0.3],
        crosstalk_delay_ns=104,
        jitter_tail_ps=20,
        tagger_dead_time_ns=80,
    )


@pytest.mark.parametrize("name", ["tags.csv", "tags.h5"])
def test_the_tags(name):
    tags = read_tags(V1 / name).collect()
    expected = np.loadtxt(V1 / "tags.csv", np.int64, delimiter=",", skiprows=1)
    assert np.array_equal(np.column_stack([tags.channels, tags.times_ps]), expected)


def test_hdf5_brings_its_setup_and_seed():
    (analysis,) = analyze_files(V1 / "tags.h5")
    assert (analysis.counts.pulses, analysis.counts.bins, read_tags(V1 / "tags.h5").seed) == (
        50,
        4,
        7,
    )


def test_the_plan():
    plan = load_plan(V1 / "plan.toml")
    assert (plan.clock, plan.period_ns, plan.sync_channel, plan.divider) == ("sync", 500, 0, 1)
    assert (len(plan.bins), len(plan.layout.spans), plan.layout.herald_clicks) == (8, 2, 1)
    by_plan, by_setup = (
        analyze_files(WRITTEN / "pairs.ptu", reading)[0].counts
        for reading in (Reading(counting_plan=plan), Reading(setup=WRITTEN / "setup.toml"))
    )
    assert by_plan.clicks[1] and np.array_equal(by_plan.patterns, by_setup.patterns)


def test_the_device():
    efficiency = load_device(V1 / "device.toml").efficiency
    assert (efficiency.value, efficiency.error) == pytest.approx((0.6, 0.001))
    assert twin_setup(V1 / "device.toml").detectors.dead_time_ns == 40


def test_the_device_and_the_twin_of_version_2_stay_vouched_for():
    device, twin = load_device(V2 / "device.toml"), load_setup(V2 / "twin.toml")
    assert [sum(clicks) for clicks in device.histograms] == [100_000] * 3
    assert device.response().checked == setup_response(twin).checked == tuple(device.checked)
    assert twin_setup(device).pedigree.deviance == pytest.approx(twin.pedigree.deviance, abs=0.01)
    assert twin_setup(V1 / "device.toml").pedigree is None


def test_the_setup_that_a_release_wrote():
    assert load_setup(WRITTEN / "setup.toml") == load_setup("down-conversion")


def test_the_device_and_the_twin_that_a_release_wrote():
    """They come from three runs of paper-4, whose efficiency is 0.608."""
    device, twin = load_device(WRITTEN / "device.toml"), load_setup(WRITTEN / "twin.toml")
    assert_agrees(device.efficiency, 0.608)
    assert device.response().checked == setup_response(twin).checked == tuple(device.checked)


def test_the_study_and_the_folder_that_a_release_wrote(tmp_path):
    folder = shutil.copytree(WRITTEN / "study-folder", tmp_path / "out")
    stored = load_setup(folder / "best.toml")
    best = run_study(WRITTEN / "study.toml", folder, jobs=1).best
    assert (best.bins, best.loop_delays_ns) == (stored.bins, [*stored.network.loop_delays_ns])


@pytest.mark.parametrize("stored", [V1, WRITTEN], ids=lambda folder: folder.name)
def test_the_sweep_and_its_folder(tmp_path, stored):
    folder = shutil.copytree(stored / "sweep-folder", tmp_path / "out")
    run_sweep(stored / "sweep.toml", folder, report=False)
    tables = [
        [
            (row.get("case"), row["test"], row["status"], row["cause"])
            for row in csv.DictReader(text.splitlines())
        ]
        for text in (
            (place / "results.csv").read_text() for place in (folder, stored / "sweep-folder")
        )
    ]
    assert tables[0] == tables[1]


def test_the_sweep_of_version_2():
    rows = run_sweep(V2 / "sweep.toml", jobs=1).rows()
    assert [(row["test"], row["repeats"], row["alarms"]) for row in rows] == [
        ("plain_coincidences", 20, 20),
        ("verdict", 20, 0),
        ("plain_coincidences", 10, 10),
        ("verdict", 10, 0),
    ]


def test_the_sweep_of_version_3():
    result = run_sweep(V3 / "sweep.toml", jobs=1)
    assert (result.engines, result.alarms.tolist()) == (["tags"], [[10, 10]])


def test_the_sweep_of_version_4():
    result = run_sweep(V4 / "sweep.toml", jobs=1)
    assert [row["test"] for row in result.pulses_for_power] == ["plain_coincidences"] * 2
    assert all(0.5 <= row["detectors.efficiency"] <= 0.7 for row in result.pulses_for_power)


def test_the_study():
    assert run_study(V1 / "study.toml", jobs=1).best.bins == 4


def test_the_study_of_version_2():
    best = run_study(V2 / "study.toml", jobs=1).best
    assert (best.kind, best.detectors, best.loop_delays_ns) == ("loop", 1, [75])
    assert best.splitters in ([0.3], [0.7])
    assert best.setup.network.input_loss_db == pytest.approx(2 * 0.25 + 0.15)
    assert best.setup.source.pick_every > 1
