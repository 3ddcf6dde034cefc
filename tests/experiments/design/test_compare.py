"""Rating the user's own setups, and the dynamic range."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from experiments import compare_setups, plot
from experiments.design.confirmation import RangeConfirmation
from experiments.design.dynamic_range import PowerCurve
from experiments.design.inversions import true_distribution
from experiments.design.long_runs import LongRun
from simulator import predict

from helpers import setup_of, tmdbench

pytestmark = pytest.mark.usefixtures("in_tmp")
LOOP = {"dark_rate_hz": 0, "round_trips": 9}


@pytest.mark.parametrize(
    ("setup", "weights", "dark"),
    [
        (setup_of(efficiency=0.5), np.full(8, 0.5 / 8), 0),
        (setup_of(efficiency=0.5, dark_rate_hz=1e6), np.full(8, 0.5 / 8), 0.001),
        (
            setup_of("storage-loop", **LOOP, loop_loss_db=10 * np.log10(2)),
            np.tile([0.9, *(0.005 * 0.45 ** np.arange(9))], 2) * 0.605 / 2,
            0,
        ),
    ],
)
def test_the_dynamic_range_of_independent_bins(setup, weights, dark):
    def excess(photons):
        silent = np.exp(-weights * photons - dark)
        return np.sqrt(silent @ (1 - silent) / 1e6) / (photons * weights @ silent) - 0.01

    span = PowerCurve(setup).dynamic_range(10**6, 0.01)
    expected = brentq(excess, 1e-4, 1), brentq(excess, 1, 30 / weights.min())
    assert span == (pytest.approx(expected[0], 2e-3), pytest.approx(expected[1], 2e-3), None)


def test_dead_time_that_hides_bins_narrows_the_range():
    """Each detector then clicks once at most, like a single bin."""
    dead = PowerCurve(setup_of(dead_time_ns=400, repetition_rate_hz=1e6)).dynamic_range(10**6, 0.01)
    single = PowerCurve(setup_of(splitters=[0.5], loop_delays_ns=[])).dynamic_range(10**6, 0.01)
    assert dead[:2] == pytest.approx(single[:2], rel=1e-3)


def test_light_that_still_circulates_caps_the_range():
    span = PowerCurve(setup_of("storage-loop", repetition_rate_hz=3e5)).dynamic_range(10**6, 0.01)
    late = 0.605 * 0.009 * 0.81**32 / 0.19  # from round trip 33 on
    assert (span.high, "circulates" in span.cap) == (pytest.approx(0.01 / late, 1e-3), True)


def test_time_tags_confirm_a_range_unless_the_prediction_is_wrong(monkeypatch):
    unit = RangeConfirmation(setup_of("storage-loop", **LOOP), 5000, 1, "loop", 3, 300)
    assert [row["agrees"] for row in unit.run()] == [True] * 6
    monkeypatch.setattr(
        PowerCurve,
        "mean_clicks",
        lambda curve, n, true=PowerCurve.mean_clicks: true(curve, 1.1 * n),
    )
    assert not all(row["agrees"] for row in unit.run())


def test_heralded_light_is_rated_as_it_is_heralded():
    setup = setup_of(state="pairs", mean_photons=0.5)
    n = np.arange(1, 6)
    assert true_distribution(predict(setup))[n] == pytest.approx(2 / 3**n)


def test_any_layout_in_the_order_given():
    setup_of("paper-8", kind="array", fanout=1).save("<b>$one$.toml")
    setup_of("paper-8", kind="array", fanout=3, drift=0.1).save("drifts.toml")
    names = ["drifts.toml", "<b>$one$.toml", "down-conversion"]
    found = tmdbench("compare --pulses 1e6 --json --report page.html", *names).json["designs"]
    assert [(d["name"], d["bins"]) for d in found] == list(zip(names, (3, 1, 8), strict=True))
    drifts, one, heralded = found
    assert drifts["resolving_chance"][3] == pytest.approx(0.605**3 * 2 / 9, rel=1e-4)
    assert (drifts["reconstruction_error"], drifts["loop_delays_ns"]) == (None, [])
    assert "source.drift" in drifts["unavailable"]["reconstruction_error"]
    assert "one detector" in one["unavailable"]["pulses_to_certify"]
    assert heralded["pulses_to_certify_source"] > heralded["pulses_to_certify"] / 0.025
    assert "<b>" not in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_array_at_80_mhz_is_rated_and_the_answer_names_the_winners():
    """A detector is dead for two pulses after a click, so it clicks with the chance p / (1 + 2p)."""
    fast = setup_of("paper-8", kind="array", fanout=4, repetition_rate_hz=80e6, dead_time_ns=30)
    slow = setup_of(fast, repetition_rate_hz=1e6, input_loss_db=1)
    slow = slow.model_copy(update={"network": slow.network.written_out()})
    found = compare_setups([fast, slow], 1e6)
    p = -np.expm1(-0.85 * 0.605 / 4)
    q = p / (1 + 2 * p)
    assert LongRun(fast).click_distribution[0] == pytest.approx((1 - q) ** 4, abs=1e-3)
    assert (
        found.designs[0].figures["pulses_to_certify"]
        > found.designs[1].figures["pulses_to_certify"]
    )
    assert found.answer.startswith("setup 2 has the least reconstruction error")
    assert found.answer.endswith("setup 1 has the highest efficiency.")
    texts = [text.get_text() for text in plot(found, "network-2").axes[0].texts]
    assert sum(text.endswith("\ndetector") for text in texts) == 4


def test_the_text_fits_a_terminal():
    found = compare_setups("quantum-dot", 1e4)
    text = repr(replace(found, designs=found.designs * 4))
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("paper-8 --relative-error 1", "write 1% as 0.01"),
        ("paper-8 --pulses 0", "pulses"),
        ("paper-8 paper-9", "neither a file nor a preset"),
    ],
)
def test_bad_input(line, message):
    status, _, err = tmdbench(f"compare {line}")
    assert (status, message in err) == (2, True), err
