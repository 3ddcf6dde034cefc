"""The hunt must find what a grid misses, and must not find what is not there."""

import numpy as np
import pytest
from scipy import stats

from experiments import Progress, PValue, Sweep, hunt
from reconstruction import InputError, witness_estimates
from simulator import load_setup, predict
from tmdbench.testing import ORDINARY_RANGES, assert_no_fakes

from helpers import tmdbench

BRIGHTNESS = {"source.mean_photons": {"low": 0.02, "high": 3, "log": True}}
DARKS = {"detectors.dark_rate_hz": {"low": 10, "high": 1000}}


def hunted(test, ranges, setup="paper-8", points=32, out=None, **keys):
    ours, users = ([test], None) if isinstance(test, str) else ([], {"mine": test})
    sweep = Sweep(setup=setup, tests=ours, repeats=300, sample={"points": points, **ranges}, **keys)
    (catch,) = hunt(sweep, out, witnesses=users, jobs=1, report=False).tests.values()
    return catch


@pytest.mark.parametrize(
    ("cause", "test", "setup", "ranges", "pulses"),
    [
        ("clicks as photons", "click_mandel_q", "paper-8", {}, 1e5),
        ("truncation", "photon_mandel_q", "paper-4", {}, 1e8),
        (
            "unequal bins",
            "click_binomial_q",
            "paper-4",
            {"detectors.efficiency": {"low": [0.5] * 2, "high": [0.7] * 2}},
            1e7,
        ),
        (
            "dead time",
            "poisson_binomial_q",
            "paper-8",
            {"detectors.dead_time_ns": {"low": 0, "high": 120}},
            1e4,
        ),
        ("few counts", "click_binomial_q", "paper-8", {}, 1000),
    ],
)
def test_the_five_classic_fakes(cause, test, setup, ranges, pulses):
    catch = hunted(test, BRIGHTNESS | DARKS | ranges, setup, grid={"pulses": pulses})
    assert catch.fakes and catch.cause == cause and catch.rate > 0.5
    assert "detectors.dark_rate_hz" not in catch.changes


def test_a_fault_in_a_fiftieth_of_the_ranges_and_its_setup(tmp_path):
    ranges = BRIGHTNESS | DARKS | {"detectors.dead_time_ns": {"low": 0, "high": 102}}
    catch = hunted("poisson_binomial_q", ranges, points=256, out=tmp_path, grid={"pulses": 1e8})
    assert list(catch.changes) == ["detectors.dead_time_ns"] and catch.rate == 1
    written = load_setup(catch.file)
    assert written == catch.setup and 100 <= written.detectors.dead_time_ns <= 102
    assert witness_estimates(predict(written).expected_counts())["poisson_binomial_q"].value < -0.01


def test_it_climbs_to_a_corner_that_the_survey_misses():
    """The bias rises towards the corner, but alarms only in its last 0.3%."""

    def fakes_when_very_bright(counts):
        return 0.99985 - (counts.clicks @ np.arange(9) / counts.pulses) / 2.52, 1e-3

    ranges = {"source.mean_photons": {"low": 0, "high": 5.1}} | DARKS
    catch = hunted(fakes_when_very_bright, ranges, points=8, grid={"pulses": 1e9})
    assert catch.fakes and catch.changes["source.mean_photons"] > 5


@pytest.mark.slow
def test_the_confirmed_rate_of_a_sound_test_is_not_inflated():
    """Its p-value is uniform, so it alarms at exactly alpha wherever it is tried."""

    def uniform(counts):
        return PValue(np.random.default_rng(counts.patterns).random())

    catch = hunted(uniform, BRIGHTNESS, alpha=0.1, grid={"pulses": 1e4})
    assert not catch.fakes and catch.setup is None
    assert stats.binomtest(round(catch.rate * catch.repeats), catch.repeats, 0.1).pvalue > 1e-4
    assert 0.1 < catch.detectable_rate < 0.25


def test_the_command_finds_a_router_on_tags_and_resumes(in_tmp):
    (in_tmp / "h.toml").write_text(
        'setup = "paper-4"\nrepeats = 30\ntests = ["plain_coincidences"]\n'
        '[assumed]\n"tagger.shared_dead_time_ns" = 0\n[grid]\npulses = 5000\n'
        '[sample]\npoints = 4\n"tagger.shared_dead_time_ns" = {low = 1, high = 90}\n'
    )
    first, again = (tmdbench("hunt h.toml --out o --json --jobs 1") for _ in range(2))
    found = first.json["tests"]["plain_coincidences"]
    assert found["fakes"] and found["cause"] == "shared dead time" and again.json == first.json
    assert load_setup(found["setup"]).tagger.shared_dead_time_ns > 0
    assert "Surveying" in first.err and "Surveying" not in again.err
    assert "shared dead time" in (in_tmp / "o" / "report.html").read_text()


class NoWork(Progress):
    def start(self, task, total):
        raise AssertionError(task)


@pytest.mark.parametrize(
    ("keys", "witness", "message"),
    [
        ({"grid": {"pulses": 10}}, None, "needs ranges"),
        ({"sample": BRIGHTNESS, "tests": ["mean_photons"]}, None, "nothing to hunt"),
        ({"sample": DARKS, "grid": {"source.state": "squeezed"}}, None, "not classical"),
        ({"sample": {"detectors.efficiency": {"low": 2, "high": 3}}}, None, "at most 1"),
        ({"sample": DARKS}, lambda counts: 1 / 0, "mine raised ZeroDivisionError"),
    ],
)
def test_what_cannot_be_hunted_is_refused_before_any_work(keys, witness, message):
    with pytest.raises(InputError, match=message):
        hunt(Sweep(**keys), witnesses=witness and {"mine": witness}, progress=NoWork())


def test_a_witness_of_any_name_gets_a_file_inside_the_folder(tmp_path):
    always = dict.fromkeys(["../a b", "../A/b"], lambda counts: True)
    sweep = Sweep(tests=[], repeats=20, sample={"points": 2, **DARKS}, grid={"pulses": 10})
    hunt(sweep, tmp_path / "o", witnesses=always, jobs=1, report=False)
    assert sorted(path.name for path in tmp_path.rglob("*.toml")) == ["a-b.2.toml", "a-b.toml"]


@pytest.mark.slow
def test_one_line_of_a_test_suite():
    few = {"points": 32, **ORDINARY_RANGES}
    assert_no_fakes("plain_coincidences", ranges=few)
    with pytest.raises(AssertionError, match="through dead time") as failure:
        assert_no_fakes(
            lambda counts: witness_estimates(counts)["poisson_binomial_q"], ranges=few, pulses=1e8
        )
    assert str(failure.value).count("\n") < 8 and "dead_time_ns" in str(failure.value)
