"""What is easily mixed up in a notebook either works, or gets an error that names the argument."""

import inspect

import numpy as np
import pytest
import qutip
from scipy import stats

import tmdbench
from reconstruction.base.argument_errors import explains_arguments
from tmdbench import (
    ClickCounts,
    InputError,
    Source,
    Sweep,
    analyze,
    click_distribution,
    count_clicks,
    fit_response,
    judge,
    judge_with_device,
    load_setup,
    setup_response,
    simulate,
)

SETUP = load_setup("paper-8")
COUNTS = ClickCounts.from_histogram([6000, 3200, 700, 90, 10, 0, 0, 0, 0])
FUNCTIONS = {
    name: function
    for name in tmdbench.__all__
    if inspect.isfunction(function := getattr(tmdbench, name))
}


@pytest.fixture(scope="module")
def right_arguments():
    stream = simulate(SETUP, 1000, seed=1)
    return {
        "counts": COUNTS,
        "response": setup_response(SETUP),
        "setup": SETUP,
        "stream": stream,
        "tags": stream,
        "tallies": COUNTS.tallies,
        "distribution": click_distribution(COUNTS),
        "lossy": click_distribution(COUNTS),
        "result": analyze(COUNTS),
        "path": "file.csv",
        "mean_photons": [1.0],
        "efficiency": 0.5,
    }


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_required_argument_of_the_wrong_kind_ends_in_a_raw_error(name, right_arguments, in_tmp):
    parameters = inspect.signature(FUNCTIONS[name]).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty]
    right = {key: right_arguments.get(key, 4) for key in required}
    for key in required:
        for wrong in (Source.fock(1), qutip.basis(3, 1), np.ones((3, 2)), {"no": "such"}, [len]):
            with pytest.raises(InputError):
                FUNCTIONS[name](**right | {key: wrong})


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: judge_with_device(COUNTS, SETUP), "response must be .*got Setup.*setup_response"),
        (lambda: analyze(COUNTS, response=SETUP), "response must be .*got Setup.*setup_response"),
        (lambda: judge(analyze(COUNTS)), r"counts must be ClickCounts, got Analysis.*\.counts"),
        (lambda: judge(COUNTS, alpha="0.01"), "alpha must be float, got str"),
        (lambda: fit_response([1, 2], [[5, 1], [4, 2]]), "each of counts must be ClickCounts"),
        (lambda: tmdbench.Reading(bins=["1:19:21", "2:19:21"]), "windows="),
        (lambda: SETUP.with_light("thermal"), "pass a Source"),
        (lambda: simulate(SETUP, np.logspace(2, 4, 3)), "pulses must be a whole number"),
        (lambda: count_clicks(np.arange(10)), r"pair of arrays \(channels, times_ps\)"),
    ],
)
def test_the_error_says_what_to_pass(slip, message):
    with pytest.raises(InputError, match=message):
        slip()


def test_a_fault_of_our_own_is_not_blamed_on_the_arguments():
    @explains_arguments
    def faulty(pulses: int, means: list[float] | None = None) -> None:
        raise AttributeError("ours")

    with pytest.raises(AttributeError, match="ours"):
        faulty(1e6, [0.5])
    with pytest.raises(TypeError, match="missing 1 required"):
        faulty()


@pytest.mark.parametrize("kind", [np.asarray, np.ndarray.tolist])
def test_one_pair_of_arrays_counts_as_two_chunks_do(kind):
    channels, times = np.array([0, 1, 0, 2, 0, 1]), np.array([0, 20, 1000, 1120, 2000, 2020]) * 1000
    halves = [(kind(channels[part]), kind(times[part])) for part in (slice(2), slice(2, None))]
    for tags in ((kind(channels), kind(times)), halves):
        counts = count_clicks(tags, SETUP.layout, sync_channel=0, period_ns=1000)
        assert counts.clicks[:3].tolist() == [0, 3, 0]


def test_the_output_of_mesolve_is_light():
    """A decaying number state is binomial."""
    lowering = qutip.destroy(8)
    solved = qutip.mesolve(0 * lowering.dag() * lowering, qutip.basis(8, 4), [0, 0.7], [lowering])
    state = solved.states[-1] + 1e-8 * (qutip.fock_dm(8, 0) - qutip.fock_dm(8, 6))
    light = SETUP.with_light(state).source
    assert light.repetition_rate_hz == SETUP.source.repetition_rate_hz
    expected = stats.binom.pmf(range(5), 4, np.exp(-0.7))
    assert light.photon_distribution()[:5] == pytest.approx(
        expected, abs=1e-5
    )  # the solver's error


def test_pulses_from_logspace_are_rounded():
    pulses = np.logspace(2, 3, 3)
    for sweep in (Sweep(grid={"pulses": pulses}), Sweep(cases=[{"pulses": pulses}])):
        assert [point.pulses for point in sweep.points()] == [100, 316, 1000]
