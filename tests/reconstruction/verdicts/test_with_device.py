import numpy as np
import pytest
from scipy import stats

from experiments import setup_response
from reconstruction import (
    ClickCounts,
    KnownResponse,
    analyze,
    certifies_with_device,
    judge_with_device,
)
from simulator import Source, predict

from helpers import setup_of

PAPER = setup_of("paper-8")
N = np.arange(300)


def sample(source, pulses, seed=1, setup=PAPER):
    return predict(setup.with_light(source)).sample(pulses, seed=seed)


@pytest.mark.parametrize("pulses", [100, 1e6, 1e12])
@pytest.mark.parametrize(
    "source",
    [Source.coherent(0.027), Source.coherent(0.85), Source.coherent(30), Source.thermal(2)],
)
def test_the_device_verdict_holds_its_level(source, pulses):
    """On unequal bins with dead time, and at a large alpha so that few runs can tell."""
    setup = setup_of(PAPER, splitters=[0.4, 0.6, 0.55], dead_time_ns=150, dark_rate_hz=0)
    prediction, response = predict(setup.with_light(source)), setup_response(setup)
    found = sum(
        certifies_with_device(prediction.sample(pulses, seed=seed), response, alpha=0.1)
        for seed in range(100)
    )
    assert found <= stats.binom.isf(1e-3, 100, 0.1)


def test_its_distance_is_the_deviance_of_the_best_laser():
    """Two ideal bins: for antibunched counts, the closest classical light is a laser."""
    counts, q = np.array([400, 590, 10]), 0.305
    deviance = 2 * counts @ np.log(counts / 1000 / stats.binom.pmf(range(3), 2, q))
    verdict = judge_with_device(
        ClickCounts.from_histogram(counts), KnownResponse.of_equal_bins(2, 1)
    )
    assert f"{deviance**0.5:.1f}σ" in verdict.reason
    assert np.log(verdict.p_value) == pytest.approx(
        2 * np.log(np.e * deviance / 4) - deviance / 2, rel=2e-3
    )


def test_it_reaches_squeezed_light_and_bare_histograms():
    counts = sample(Source.squeezed(0.3), 1e7)
    analysis = analyze(counts, response=setup_response(PAPER, counts))
    assert (analysis.verdict.result, analysis.device_verdict.result) == (
        "no evidence",
        "nonclassical",
    )
    assert certifies_with_device(ClickCounts.from_histogram(counts.clicks), setup_response(PAPER))


def test_it_trusts_its_device_and_so_a_wrong_one_fools_it():
    counts = sample(Source.coherent(2), 1e7, setup=setup_of(PAPER, dead_time_ns=150))
    assert judge_with_device(counts, setup_response(PAPER)).result == "nonclassical"


@pytest.mark.parametrize("keys", [{"jitter_ps": 150}, {"pulse_width_ps": 700, "jitter_ps": 400}])
def test_window_losses_are_part_of_the_response(keys):
    setup = setup_of(PAPER, **keys)
    counts = sample(Source.coherent(4), 1e7, setup=setup)
    analysis = analyze(counts, response=setup_response(setup, counts), fit=True)
    assert analysis.fitted_distribution.fidelity(stats.poisson.pmf(N, 4)) > 0.999
    assert analysis.device_verdict.result == "no evidence"
