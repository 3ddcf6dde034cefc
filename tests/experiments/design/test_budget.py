from pathlib import Path

import pytest

from experiments import error_budget

from helpers import setup_of, tmdbench

pytestmark = pytest.mark.usefixtures("in_tmp")


def shifts(budget, figure):
    return {one.cause: one for one in budget.causes[figure]}


def test_dead_time_that_hides_a_bin_comes_first():
    line = "budget paper-8 --set detectors.dead_time_ns=150 --pulses 1e6 --json --report b.html"
    figures = tmdbench(line).json["figures"]
    for name in ("mean_photons", "click_binomial_q", "reconstruction_error"):
        assert figures[name]["causes"][0]["cause"] == "dead time"
    assert figures["click_binomial_q"]["causes"][0]["shift"] == pytest.approx(-0.090, abs=5e-4)
    assert abs(figures["g2"]["causes"][0]["shift"]) < 1e-9  # the two detectors stay independent
    assert "dead time" in Path("b.html").read_text(encoding="utf-8")


def test_against_closed_forms():
    setup = setup_of(efficiency=0.5, dark_rate_hz=1e5, mean_photons=0.2)
    budget = error_budget(setup, 1e6, tolerances={"detectors.efficiency": 0.01})
    mean = shifts(budget, "mean_photons")
    assert mean["dark counts"].shift == pytest.approx(8 * 1e-4 / 0.5, rel=1e-3)
    # Each of two detectors errs by 2%, and has half of the light.
    assert mean["tolerance of detectors.efficiency"].shift == pytest.approx(
        0.2 * 0.01 * 2**0.5, 0.01
    )
    assert budget.noise["mean_photons"] == pytest.approx((0.2 / 0.5 / 1e6) ** 0.5, rel=0.02)
    assert budget.noise["click_binomial_q"] == pytest.approx((1.75 / 1e6) ** 0.5, rel=0.01)


def test_what_the_exact_engine_lacks_is_found_from_tags():
    """Light that is on for a share b of the time has g2 = 1/b."""
    budget = error_budget(setup_of(on_share=0.8, mean_photons=0.3, dark_rate_hz=100), 1e6)
    g2 = shifts(budget, "g2")
    assert 0 < g2["blinking"].error < 0.005 and g2["dark counts"].error == 0
    assert g2["blinking"].shift == pytest.approx(0.25, abs=5 * g2["blinking"].error)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--tolerance detectors.eficiency=0.1", "did you mean efficiency"),
        ("--tolerance detectors.efficiency=-1", "0 or more"),
        ("--tolerance detectors.efficiency=nan", "0 or more"),
        ("--tolerance network.fanout=1", "no real number"),
        ("--tolerance network.parts.a.ratio=0.1", "no such value"),
        ("--set detectors.efficiency=0", "no light"),
    ],
)
def test_bad_input(option, message):
    status, _, err = tmdbench(f"budget paper-8 {option}")
    assert (status, message in " ".join(err.split())) == (2, True), err
