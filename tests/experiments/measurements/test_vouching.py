"""What may vouch for a response: our own simulated files, and twins."""

from dataclasses import replace
from functools import cache

import pytest

from experiments import (
    PowerMeter,
    Reading,
    analyze_files,
    calibrate_files,
    setup_response,
    twin_setup,
)
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import repeat
from experiments.sweeps.scoring import Tests as SweepTests
from reconstruction import (
    ClickCounts,
    certifies_with_device,
    count_clicks,
    fit_device,
    judge_with_device,
    read_tags,
)
from simulator import Setup, Source, load_setup, predict, simulate, write_tags

from helpers import assert_agrees, setup_of, tmdbench

PAPER = setup_of("paper-4")
PHOTON = PAPER.with_light(Source.fock(1))
MEANS = [0.1, 0.3, 0.85, 2]


def device_result(path, setup=None, **keys):
    (analysis,) = analyze_files(path, Reading(setup), **keys)
    return None if analysis.device_verdict is None else analysis.device_verdict.result


@pytest.mark.parametrize("name", ["run.ptu", "run.h5"])
@pytest.mark.parametrize("has_fingerprint", [True, False])
def test_our_files_vouch_for_the_setup_that_made_them(tmp_path, name, has_fingerprint):
    stream, path = simulate(PHOTON, 3000, seed=5), tmp_path / name
    write_tags(stream if has_fingerprint else replace(stream, bench=None), path)
    read = read_tags(path)
    assert (Setup.from_toml(read.setup), read.seed) == (PHOTON, 5)
    assert device_result(path, PAPER) == "nonclassical"
    assert device_result(path, setup_of(PAPER, efficiency=0.6)) == "cannot tell"
    assert device_result(path) == {"run.ptu": None, "run.h5": "nonclassical"}[name]
    counts = count_clicks(read, PAPER.layout)
    assert certifies_with_device(counts, setup_response(PAPER)) == has_fingerprint


def test_another_programs_file_certifies_only_on_trust(in_tmp):
    write_tags(simulate(PHOTON, 3000, seed=5), path := in_tmp / "run.ptu")
    path.write_bytes(path.read_bytes().replace(b"tmdbench", b"SymPhoTi"))
    assert read_tags(path).setup is None
    for option, result in (("", "cannot tell"), ("--trust-setup", "nonclassical")):
        found = tmdbench(f"analyze run.ptu --setup paper-4 {option} --json").measurement
        assert found["device_verdict"]["result"] == result


def test_laser_light_under_an_unstated_dead_time_is_not_certified(in_tmp):
    write_tags(simulate(setup_of("paper-8", dead_time_ns=150), 1e5, seed=1), "run.ptu")
    for option in ("", "--trust-setup"):
        found = tmdbench(f"analyze run.ptu --setup paper-8 {option} --json").measurement
        assert found["device_verdict"]["result"] == "cannot tell"
        assert "longer than the setup says" in found["device_verdict"]["reason"]


@pytest.mark.parametrize("engine", ["exact", "tags"])
@pytest.mark.parametrize(("assumed", "alarms"), [({}, 3), ({"detectors.efficiency": 0.6}, 0)])
def test_a_sweep_is_vouched_for_if_it_is_told_the_truth(engine, assumed, alarms):
    point = Point((), PHOTON, 2000, 3, assumed=assumed)
    scores = SweepTests(("device_verdict",), 0.00135).scores(point, repeat(point, engine, 3, 1))
    assert (scores["device_verdict"].alarms, scores["device_verdict"].answered) == (alarms, alarms)


def drawn(setup, light, pulses, seed=1):
    return predict(setup.with_light(light)).sample(pulses, seed=seed)


@cache
def device_of(setup):
    runs = [drawn(setup, Source.coherent(mean), 1e6, seed) for seed, mean in enumerate(MEANS)]
    dead_time = {"dead_time_ns": setup.detectors.dead_time_ns}
    return fit_device(MEANS, runs).device.model_copy(update=dead_time)


@pytest.mark.parametrize("keys", [{"splitters": [0.55, 0.48]}, {"dead_time_ns": 150}])
def test_a_good_twin_certifies_real_light_only(tmp_path, keys):
    setup = setup_of("paper-8" if "dead_time_ns" in keys else PAPER, **keys)
    twin_setup(device_of(setup)).save(tmp_path / "twin.toml")
    response = setup_response(tmp_path / "twin.toml")
    assert certifies_with_device(drawn(setup, Source.fock(2), 1e5), response)
    assert certifies_with_device(drawn(setup, Source.squeezed(0.3), 1e7), response)
    assert (
        judge_with_device(drawn(setup, Source.coherent(2), 1e11), response).result == "no evidence"
    )


def test_editing_a_twins_detector_voids_it_and_changing_its_light_does_not(tmp_path):
    twin, counts = twin_setup(device_of(PAPER)), drawn(PAPER, Source.fock(1), 1e4)
    relit = [twin.with_light(Source.thermal(3)), twin.changed({"source.mean_photons": 2})]
    assert all(certifies_with_device(counts, setup_response(setup)) for setup in relit)
    (path := tmp_path / "twin.toml").write_text(
        twin.to_toml().replace("jitter_ps = 0.0", "jitter_ps = 1.0")
    )
    for edited in (load_setup(path), twin.changed({"detectors.dead_time_ns": 40})):
        assert (
            "vouch for the edited twin" in judge_with_device(counts, setup_response(edited)).reason
        )
    released = twin.model_copy(update={"calibration": None})
    assert judge_with_device(counts, setup_response(released)).result == "cannot tell"


@pytest.mark.parametrize(("pulses", "result"), [(1e4, "no evidence"), (1e7, "cannot tell")])
def test_a_twin_that_lacks_the_recovery_certifies_no_laser_light(pulses, result):
    """A long calibration shows the fault, and a short one allows for it. Neither has noise."""
    setup = setup_of(PAPER, recovery_ns=20)
    runs = [predict(setup_of(setup, mean_photons=mean)).expected_counts(pulses) for mean in MEANS]
    twin = twin_setup(fit_device(MEANS, runs).device)
    laser = ClickCounts.from_histogram(drawn(setup, Source.coherent(0.85), 1e9).clicks)
    assert judge_with_device(laser, setup_response(twin)).result == result
    untested = setup_response(twin.model_copy(update={"calibration": None}))
    assert certifies_with_device(laser, untested, trust_setup=True)
    assert certifies_with_device(drawn(twin, Source.fock(1), 1e4), setup_response(twin))


@pytest.mark.parametrize(
    ("keys", "has_meter"),
    [({"repetition_rate_hz": 8e6, "pick_every": 4}, True), ({"on_share": 0.5}, False)],
)
def test_a_calibration_allows_for_the_picker_and_for_blinking(tmp_path, keys, has_meter):
    means = [0.01, 0.02, 0.04]
    for i, mean in enumerate(means):
        setup = setup_of(PAPER, mean_photons=mean, **keys)
        write_tags(simulate(setup, 5e5, seed=i), tmp_path / f"{i}.h5")
    one_photon_w = 2e6 * 6.62607015e-34 * 299792458 / 1550e-9
    meter = PowerMeter([mean * one_photon_w for mean in means], [0], 1550) if has_meter else None
    found = calibrate_files(sorted(tmp_path.iterdir()), power_meter=meter, order=1)
    assert_agrees(found.efficiency, 0.608)
    assert found.efficiency.error < 0.05
