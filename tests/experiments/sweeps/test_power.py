"""The pulses for a power, sampled ranges, and what a user's witness may return."""

import numpy as np
import pytest
from scipy import stats

from experiments import PValue, Sweep, plot, run_sweep
from experiments.sweeps.catalogue import TESTS
from reconstruction import WITNESSES, InputError
from simulator import Setup, Source

from helpers import Work, assert_share, setup_of, tmdbench


def plain_power(pulses, photons, alpha=0.00135):
    """Fisher's test on `paper-8`, summed over all tables."""
    neither, silent = 0.395**photons, (1 - 0.605 / 2) ** photons
    chances = [neither, silent - neither, silent - neither, 1 - 2 * silent + neither]
    _, a, b, both = np.random.default_rng(1).multinomial(pulses, chances, 20_000).T
    return np.mean(stats.hypergeom.cdf(both, pulses, a + both, b + both) <= alpha)


def test_the_pulses_for_one_photon_and_five(in_tmp):
    (in_tmp / "p.toml").write_text(
        'setup = "paper-8"\npower = 0.9\ntests = ["plain_coincidences", "click_mandel_q"]\n'
        '[grid]\n"source.state" = "fock"\n"source.photons" = [1, 5]\n'
    )
    rows = tmdbench("sweep p.toml --out o --json --jobs 1").json["pulses_for_power"]
    for row in rows[::2]:
        assert row["low"] <= row["pulses"] <= row["high"] < 1.2 * row["low"] and not row["fakes_on"]
        assert plain_power(row["pulses"], row["source.photons"]) == pytest.approx(0.9, abs=0.025)
    assert all("laser light" in row["fakes_on"] for row in rows[1::2])
    assert "<title>Pulses for 90% power" in (in_tmp / "o" / "report.html").read_text()
    assert (in_tmp / "o" / "power.csv").read_text().count("\n") == 5


def test_the_interval_covers_a_closed_form():
    """One click in each pulse with the chance 0.01, so any in M with 1 − 0.99^M: 229.1 pulses."""
    setup, covered = setup_of(state="fock", photons=1, efficiency=0.01), 0
    for seed in range(12):
        sweep = Sweep(setup=setup, tests=[], power=0.9, repeats=100, seed=seed)
        result = run_sweep(sweep, witnesses={"any": lambda c: bool(c.clicks[1])}, jobs=1)
        covered += result.pulses_for_power[0]["low"] <= 229.1 <= result.pulses_for_power[0]["high"]
    assert covered >= stats.binom.ppf(1e-3, 12, 0.95)


def test_a_power_that_is_never_reached():
    sweep = Sweep(tests=["g2"], power=0.9, grid={"source": {"squeezed": Source.squeezed(1)}})
    result = run_sweep(sweep, jobs=1)
    assert (result.pulses_for_power[0]["pulses"], result.pulses_for_power[0]["low"]) == (
        None,
        10**12,
    )
    assert "not within the limit" in str(result) and len(plot(result).axes) == 1


def test_sampled_points_fill_their_ranges_and_are_kept_when_more_are_added(tmp_path):
    def run(points):
        ranges = {
            "source.mean_photons": {"low": 0.01, "high": 1, "log": True},
            "detectors": {"efficiency": {"low": [0.2, 0.5], "high": [0.4, 0.5]}},
        }
        sweep = Sweep(
            tests=["g2"], repeats=5, grid={"pulses": [10, 20]}, sample={"points": points, **ranges}
        )
        return run_sweep(
            sweep, tmp_path, jobs=1, report=False, progress=(work := Work())
        ), work.parts

    (few, _), (more, parts) = run(5), run(16)
    assert more.cells[:10] == few.cells and parts == 2 * 11
    assert np.array_equal(more.estimates.mean[:10], few.estimates.mean, equal_nan=True)
    means, efficiencies, _ = zip(*more.cells[::2], strict=True)
    assert np.histogram(np.log10(means), 4, (-2, 0))[0].tolist() == [4] * 4
    assert all(0.2 <= first <= 0.4 and second == 0.5 for first, second in efficiencies)
    assert plot(more, "sample-source.mean_photons").axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"source.drift": {"low": 0.5, "high": 0.1}}, "reversed"),
        ({"source.drift": {"low": 0.5, "high": 0.5}}, "empty"),
        ({"source.drift": {"low": 0, "high": 1, "log": True}}, "above 0"),
        ({"source.drift": {"low": 0}}, "both low and high"),
        ({"source.drift": {"low": 0, "hihg": 1}}, "did you mean high"),
        ({"source.drift": {"low": 0, "high": float("inf")}}, "should be a number"),
        ({"source.drift": [0, 1]}, "should be a range"),
        ({"source.drfit": {"low": 0, "high": 1}}, "unknown key source.drfit"),
        ({"source.photons": {"low": 1.2, "high": 1.8}}, "no whole number"),
        ({"pulses": {"low": 1, "high": 9}}, "both in"),
        ({"points": 8}, "no range"),
        ({"points": 0, "source.drift": {"low": 0, "high": 1}}, "points"),
    ],
)
def test_a_bad_range_is_named(sample, message):
    with pytest.raises(InputError, match=message):
        Sweep(grid={"pulses": 10}, sample=sample)


def test_a_witness_may_give_a_bool_or_a_p_value():
    mine = {
        "bool": lambda counts: counts.clicks[0] % 4 == 0,
        "p": lambda counts: PValue(counts.clicks[0] % 10 / 10 + 0.05),
        "none": lambda counts: None,
    }
    sweep = Sweep(tests=[], alpha=0.3, repeats=4000, grid={"pulses": 1e4})
    result = run_sweep(sweep, witnesses=mine, jobs=1)
    assert_share(result.alarms[0, :2], 4000, np.array([0.25, 0.3]), resolves=0.15)
    assert result.declined.tolist() == [[0, 0, 4000]] and np.isnan(result.estimates.mean).all()
    with pytest.raises(InputError, match="from 0 to 1"):
        PValue(1.5)


def test_exact_draws_of_the_sides_on_64_bins():
    setup = setup_of(fanout=8, state="fock", photons=1, efficiency=0.605)
    sweep = Sweep(setup=setup, tests=["plain_coincidences", "click_mandel_q"], grid={"pulses": 60})
    result = run_sweep(sweep, jobs=1)
    assert (setup.bins, result.engines) == (64, ["exact"])
    assert_share(result.alarms[0, 0], 1000, plain_power(60, 1))
    assert result.estimates.mean[0, 1] == pytest.approx(-0.605, abs=0.01)


def test_a_slow_test_is_cut_into_parts_so_that_progress_moves():
    sweep = Sweep(setup=Setup(), tests=["device_verdict"], repeats=100, grid={"pulses": 100})
    run_sweep(sweep, jobs=1, progress=(work := Work()))
    assert work.parts == 4


def test_every_setting_is_drawn():
    grid = {
        "source.state": "squeezed",
        "detectors.efficiency": np.linspace(0.1, 1, 13),
        "pulses": [10, 99],
    }
    result = run_sweep(Sweep(tests=["plain_coincidences"], repeats=5, grid=grid), jobs=1)
    assert [len(plot(result, kind).axes[0].lines) - 1 for kind in ("power", "power-2")] == [10, 3]


def test_every_witness_is_a_test_with_a_label_in_words():
    assert set(WITNESSES) <= set(TESTS)
    assert not [test.label for test in TESTS.values() if "_" in test.label]
