import re

import numpy as np
import pytest
from hypothesis import given

from experiments.sweeps.grid import Sweep
from reconstruction import InputError
from simulator import Detectors, Setup, load_setup, strategies

from helpers import setup_of

TEXT = (
    '# Détecteur n°2\n[source]\nstate = "thermal"\n[detectors]\nefficiency = [0.6, 0.5]\n'
    "paralyzable = true\n"
)


@given(strategies.setups())
def test_a_setup_survives_its_file(setup):
    assert Setup.from_toml(setup.to_toml()) == setup


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac-roman")
        ),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().encode(),
        TEXT.replace(" = ", "\xa0=\t").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content)
    assert load_setup(tmp_path / "s.toml") == setup_of(
        state="thermal", efficiency=[0.6, 0.5], paralyzable=True
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[detectors]\nefficiency = 0,6", "line 2.*decimals with a point"),
        ("[detector]\nefficiency = 0.6", "did you mean detectors"),
        ("efficiency = 0.6", "did you mean detectors.efficiency"),
        ("[detectors]\nefficiency = 0.6\nEfficiency = 0.5", "twice"),
        ('[detectors]\nefficiency = "high"', "should be a valid number"),
        ("source = 3", "should be a table"),
        ("format_version = 6", "upgrade"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=f"s.toml: .*{message}"):
        load_setup(tmp_path / "s.toml")


def test_changes_are_checked_together():
    setup = load_setup(
        "paper-8",
        ["network.splitters=[0.5,0.5]", "network.loop_delays_ns=[80]", "source.state=thermal"],
    )
    assert (setup.bins, setup.source.state, setup.detectors.dead_time_ns) == (4, "thermal", 50)


def test_numpy_values_are_welcome():
    assert Detectors(efficiency=np.array([0.5, 0.25]), dead_time_ns=np.int64(3)) == Detectors(
        efficiency=[0.5, 0.25], dead_time_ns=3
    )


def test_a_key_of_another_state_earns_a_warning():
    assert setup_of(state="fock", photons=1, drift=0.1).warnings == [
        "source.drift has no effect on a fock state; remove it, or check the other keys"
    ]
    assert setup_of(drift=0.1).warnings == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise_memory_pulses": 5}, "noise_memory_pulses has no effect without"),
        ({"state": "thermal", "noise_memory_pulses": 5}, "noise_memory_pulses has no effect"),
        ({"state": "squeezed", "alternation": 0.1}, "alternation has no effect on a squeezed"),
        ({"blink_time_ns": 5}, "blink_time_ns has no effect without"),
        ({"pick_leakage": 0.1}, "pick_leakage has no effect without"),
        ({"polarisation_noise": 0.1}, "polarisation_noise has no effect without"),
        ({"polarisation_contrast": 0.1}, "polarisation_contrast has no effect without"),
        ({"shared_sag_ns": 5}, "shared_sag_ns has no effect without"),
        ({"shared_sag": 0.1, "shared_sag_ns": 0}, "shared_sag has no effect without"),
        ({"crosstalk_delay_ns": 5}, "crosstalk_delay_ns has no effect without"),
        ({"polarisation_noise": 0.1, "polarisation_contrast": [0.2, -0.2]}, "detector 1 to 1.2 "),
    ],
)
def test_a_doubtful_key_earns_one_warning(keys, message):
    (warning,) = setup_of(**keys).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"on_share": 0}, "source.on_share should be greater than 0"),
        ({"alternation": 8}, "source.alternation should be at most 1.*write 8% as 0.08"),
        ({"pick_every": 2.5}, "source.pick_every should be a valid integer"),
        ({"pick_every": 100, "repetition_rate_hz": 10}, "less than one pulse a second"),
        ({"pick_every": 8, "repetition_rate_hz": 8e7}, "overlaps.*every 100 ns"),
        (
            {"pick_every": 1000, "repetition_rate_hz": 1e9, "resolution_ps": 500},
            "resolution_ps is coarser than a quarter",
        ),
        ({"lifetime_ps": 6e6}, "source.lifetime_ps.*longer than 10 periods"),
        ({"jitter_tail_ps": [0, 6e6]}, "detectors.jitter_tail_ps.*longer than 10 periods"),
        ({"polarisation_contrast": [0.1] * 3}, "polarisation_contrast has 3 values for 2"),
        (
            {"polarisation_noise": 0.01, "polarisation_contrast": -0.3, "efficiency": 0.8},
            "absorbed would reach 1.04;",
        ),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        setup_of(**keys)


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("dead_time_ns", "detectors.dead_time_ns"),
        ("tagger.deadtime_ns", "dead_time_ns"),
        ("tagger.shared_dead_time", "shared_dead_time_ns"),
        ("detectors.shared_dead_time_ns", "tagger.shared_dead_time_ns"),
        ("source.polarization_noise", "polarisation_noise"),
    ],
)
def test_a_misplaced_key_gets_the_right_hint(key, hint):
    with pytest.raises(InputError, match=rf"did you mean {hint}\?"):
        load_setup("paper-8", {key: 1})


def test_numbers_in_quotes_are_numbers():
    plain = (
        "format_version = 2\n[source]\nrepetition_rate_hz = 1e6\n[detectors]\n"
        "efficiency = [0.6, 0.5]\n[herald.detectors]\ndead_time_ns = 20\n"
    )
    quoted = re.sub(r"(\d[\d.e]*)", r'"\1"', plain)
    assert Setup.from_toml(quoted).to_toml() == Setup.from_toml(plain).to_toml()
    with pytest.raises(InputError, match="upgrade"):
        Setup.from_toml('format_version = "99"')


@pytest.mark.parametrize("text", ["", "# to do\n", "[source]\n"])
def test_an_empty_file_is_an_ideal_device_with_a_warning(tmp_path, text):
    (path := tmp_path / "s.toml").write_text(text)
    setup, ideal = load_setup(path), Setup()
    assert "ideal device" in setup.warnings[0]
    assert load_setup(setup, ["source.mean_photons=2"]).file_warnings == setup.warnings[:1]
    assert (setup, hash(setup), setup.to_toml()) == (ideal, hash(ideal), ideal.to_toml())
    assert not ideal.file_warnings + load_setup("paper-4").file_warnings


def test_a_sweep_takes_numbers_in_quotes_but_keeps_names():
    sweep = Sweep(seed="7", grid={"pulses": ["1e4"]}, cases=[{"name": "1", "source.drift": "0.1"}])
    assert (sweep.seed, sweep.grid) == (7, {"pulses": [1e4]})
    assert sweep.cases == ({"name": "1", "source.drift": 0.1},)
