"""The fit prefers classical light, and says when it has found nothing but its reference."""

import numpy as np
from scipy import stats

from experiments import write_report
from reconstruction import ClickCounts, KnownResponse, analyze, fit_distribution
from simulator import Source, predict

from helpers import FIVE_SIGMA, setup_of

LOSSY = KnownResponse.of_equal_bins(8, 0.1)


def sample(source, pulses, seed=1):
    return predict(setup_of(efficiency=0.1).with_light(source)).sample(pulses, seed=seed)


def test_weak_data_on_laser_light_are_not_fitted_as_nonclassical():
    """Each of 8 bins sees laser light of 5 × 0.1 / 8 photons, by itself."""
    chances, runs, narrow = stats.binom.pmf(range(9), 8, -np.expm1(-0.5 / 8)), 100, 0
    for clicks in np.random.default_rng(1).multinomial(1000, chances, runs):
        p = fit_distribution(ClickCounts.from_histogram(clicks), LOSSY, bounds=False).value
        n = np.arange(len(p))
        narrow += n**2 @ p - (n @ p) ** 2 < 0.99 * n @ p
    assert narrow <= stats.binom.isf(FIVE_SIGMA, runs, 0.00135)


def test_fock_light_is_found_once_the_data_reject_laser_light():
    for seed in range(5):
        fit = fit_distribution(sample(Source.fock(5), 1e5, seed), LOSSY, bounds=False)
        assert fit.value[5] > 0.999


def test_every_output_says_when_the_fit_is_merely_the_reference(tmp_path):
    for source, expected in ((Source.coherent(5), True), (Source.squeezed(0.3), False)):
        analysis = analyze(sample(source, 1e7), efficiency=0.1, fit=True)
        write_report(analysis, tmp_path / "fit.html")
        assert analysis.to_dict()["fitted_distribution"]["is_reference"] is expected
        for text in (repr(analysis), (tmp_path / "fit.html").read_text(encoding="utf-8")):
            assert ("merely the best member" in text) is expected
            assert f"Fitted g2: {analysis.fitted_distribution.g2}" in text
