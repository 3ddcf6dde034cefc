import numpy as np
import pytest
from hypothesis import given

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
        ('[detectors]\nefficiency = "0.6"', "should be a valid number"),
        ("source = 3", "should be a table"),
        ("format_version = 3", "upgrade"),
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
        "source.drift has no effect on a fock state"
    ]
    assert setup_of(drift=0.1).warnings == []
