"""No key may be left out of the table of effects, and none is silently ignored."""

import numpy as np
import pytest
from hypothesis import given

from experiments.sweeps.remedies import removals
from simulator import Declined, Setup, Source, predict, simulate_pulses, strategies
from simulator.effects import EFFECTS, LAYOUT_KEYS

from helpers import FIVE_SIGMA, assert_share, fit_p_value, setup_of

PRESENT = {
    "unequal bins": {"efficiency": [0.5, 0.6]},
    "dead time": {"dead_time_ns": 150},
    "shared sag": {"shared_sag": 0.1},
    "paralysis": {"dead_time_ns": 150, "paralyzable": True},
    "late cross-talk": {"crosstalk_probability": 0.1, "crosstalk_delay_ns": 5},
    "cross-talk into the herald": {
        "crosstalk_probability": 0.1,
        "herald_detectors_efficiency": 0.5,
    },
    "cross-talk": {"crosstalk_probability": 0.1},
    "blinking": {"on_share": 0.5},
    "shared dead time": {"shared_dead_time_ns": 5},
    "tagger dead time": {
        "dead_time_ns": 20.2,
        "tagger_dead_time_ns": 20,
        "jitter_ps": 99,
        "dark_rate_hz": 99,
    },
    "late cable": {"cable_delay_ns": [0, 5]},
    "jitter tail": {"jitter_tail_ps": 500},
    "polarisation noise": {
        "efficiency": 0.5,
        "polarisation_noise": 0.5,
        "polarisation_contrast": [0.5, -0.5],
    },
    "noise memory": {"intensity_noise": 0.1, "noise_memory_pulses": 5},
    "alternation": {"alternation": 0.1},
    "drift": {"drift": 0.1},
    "lifetime": {"lifetime_ps": 500},
    "background": {"background_hz": 1e5},
    "picker leakage": {"pick_every": 2, "pick_leakage": 0.1},
    "afterpulses": {"afterpulse_probability": 0.01},
    "dark counts": {"dark_rate_hz": 1e5},
    "intensity noise": {"intensity_noise": 0.3},
    "timing spread": {"jitter_ps": 900},
}


def test_every_key_has_its_entry():
    listed = {*LAYOUT_KEYS, *(key for e in EFFECTS.values() for key in (*e.removal, *e.shaped_by))}
    assert listed == {key.removeprefix("herald.") for key in Setup.keys_known()} - {
        "format_version"
    }
    assert set(PRESENT) == set(EFFECTS)


@pytest.mark.parametrize("name", EFFECTS)
def test_the_exact_engine_heeds_each_effect_and_its_removal_takes_it_away(name):
    setup, effect = setup_of(**PRESENT[name]), EFFECTS[name]
    without = setup.changed(removals(setup)[name])
    assert effect.is_in(setup.apparatus) and not effect.is_in(without.apparatus)
    if effect.exact == "declined":
        with pytest.raises(Declined, match=effect.reason):
            predict(setup)
    elif name != "late cable":  # the windows move with it
        found, plain = predict(setup), predict(without)
        is_computed = not np.allclose(
            found.pattern_distribution, plain.pattern_distribution, atol=1e-9
        )
        assert is_computed or (
            effect.exact == "bounded" and found.accuracy.size > plain.accuracy.size
        )


@given(strategies.setups() | strategies.heralded_setups())
def test_a_setup_prints_only_its_own_keys_and_reads_back(setup):
    assert Setup.from_toml(repr(setup)) == setup
    assert repr(setup_of(dead_time_ns=5)) == "[detectors]\ndead_time_ns = 5.0\n"


def test_each_pulse_has_its_true_photons_beside_its_clicks():
    setup = setup_of("paper-8", state="thermal", mean_photons=2, dead_time_ns=150)
    table = simulate_pulses(setup, 2e5, seed=1)
    assert list(table) == ["photons", "clicks", *(f"bin_{j}" for j in range(8))]
    photons = np.bincount(table.photons, minlength=99)
    assert fit_p_value(photons, (2 / 3) ** np.arange(99) / 3) > FIVE_SIGMA
    patterns = table.to_numpy()[:, 2:] @ 2 ** np.arange(8)
    for n in (1, 4):
        chances = predict(setup.with_light(Source.fock(n))).pattern_distribution
        assert (
            fit_p_value(np.bincount(patterns[table.photons == n], minlength=256), chances)
            > FIVE_SIGMA
        )


@pytest.mark.parametrize("state", ["pairs", "coherent"])
def test_the_truth_of_two_arms_behind_a_picker(state):
    keys = {"efficiency": 0.3, "herald_detectors_efficiency": 0.6, "pick_every": 3, "on_share": 0.5}
    table = simulate_pulses(
        setup_of(state=state, mean_photons=1, blink_time_ns=1, **keys), 1e5, seed=1
    )
    assert (
        table.photons.mean() == pytest.approx(0.5, abs=0.02)
        and (table.clicks <= table.photons).all()
    )
    one = table[table.photons == 1]
    assert_share(one.clicks.sum(), len(one), 0.3)
    assert_share(one.herald_clicks.sum(), len(one), 0.6 if state == "pairs" else 1 - np.exp(-0.6))


@pytest.mark.parametrize(
    ("key", "value", "effect"),
    [
        ("jitter_tail_ps", 200, "jitter tail"),
        ("paralyzable", True, "paralysis"),
        ("cable_delay_ns", 3, "late cable"),
    ],
)
def test_a_fault_of_the_herald_alone_can_be_removed(key, value, effect):
    setup = setup_of("down-conversion").changed({f"herald.detectors.{key}": value})
    assert removals(setup)[effect] == {f"herald.detectors.{key}": 0}
