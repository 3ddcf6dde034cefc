"""Lifetime, jitter tail, background, polarisation noise, picker and tagger in the exact engine."""

import numpy as np
import pytest
from scipy import integrate, stats

from experiments import Search, Study, setup_response
from experiments.design.run import _lab
from reconstruction import Undefined
from simulator import Declined, predict, response_matrix

from helpers import setup_of, two_bins

LATE_EDGE_PS = 499.5  # of a 1 ns window, as tags are rounded to whole picoseconds
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def clipped_mean(function, sigma):
    """Over a Gaussian that is clipped to ±1."""
    gaussian = stats.norm(scale=sigma)
    inside = integrate.quad_vec(lambda s: function(s) * gaussian.pdf(s), -1, 1, epsrel=1e-12)[0]
    return inside + gaussian.sf(1) * (function(-1) + function(1))


@pytest.mark.parametrize("dead_time_ns", [0, 50])
@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"lifetime_ps": 700}, stats.expon(scale=700).cdf(LATE_EDGE_PS)),
        ({"jitter_tail_ps": 200}, stats.expon(scale=200).cdf(LATE_EDGE_PS)),
        ({"lifetime_ps": 300, "jitter_tail_ps": 300}, stats.gamma(2, scale=300).cdf(LATE_EDGE_PS)),
        (
            {"lifetime_ps": 400, "jitter_tail_ps": 200},
            stats.expon(scale=400).cdf(LATE_EDGE_PS) ** 2,
        ),
        (
            {"lifetime_ps": 250, "pulse_width_ps": 300 / SIGMA_PER_FWHM},
            np.diff(stats.exponnorm(250 / 300, scale=300).cdf([-500.5, LATE_EDGE_PS]))[0],
        ),
        (
            {"jitter_tail_ps": 250, "pulse_width_ps": 3 / SIGMA_PER_FWHM, "jitter_ps": 900},
            np.diff(
                stats.exponnorm(
                    250 / (sigma := np.hypot(3, 900 * SIGMA_PER_FWHM)), scale=sigma
                ).cdf([-500.5, LATE_EDGE_PS])
            )[0],
        ),
    ],
)
def test_the_share_of_a_tail_in_its_window(keys, share, dead_time_ns):
    light = {"state": "fock", "photons": 1, "pulse_width_ps": 0}
    setup = two_bins(**light | keys, efficiency=0.8, dead_time_ns=dead_time_ns)
    assert setup.efficiency == pytest.approx(0.8 * share, rel=1e-9)
    assert predict(setup).bin_means == pytest.approx(0.4 * share, rel=1e-9)
    assert predict(setup).coincidence_table == pytest.approx([0.2, 0.4, 0.4, 0], abs=1e-8)


@pytest.mark.parametrize("mean", [1e-6, 3, 1000])
@pytest.mark.parametrize(
    ("state", "clicks"),
    [("coherent", lambda n: -np.expm1(-n)), ("thermal", lambda n: n / (1 + n))],
)
def test_a_bin_clicks_if_any_photon_is_emitted_in_time(mean, state, clicks):
    setup = two_bins(
        state=state, mean_photons=mean, lifetime_ps=5000, pulse_width_ps=0, dead_time_ns=200
    )
    in_time = mean / 2 * stats.expon(scale=5000).cdf(LATE_EDGE_PS)
    assert predict(setup).bin_means == pytest.approx(clicks(in_time), rel=1e-9, abs=0)


def test_the_first_of_several_photons_makes_the_tag():
    """The first of n waits is exponential with 1/n of the lifetime; the jitter's tail comes on top."""
    setup = two_bins(
        splitters=[1.0], lifetime_ps=900, jitter_tail_ps=170, pulse_width_ps=0, dead_time_ns=50
    )
    first = 900 / np.arange(1, 41)
    late = (first * np.exp(-LATE_EDGE_PS / first) - 170 * np.exp(-LATE_EDGE_PS / 170)) / (
        first - 170
    )
    assert response_matrix(setup, 40)[1, 1:] == pytest.approx(1 - late, rel=1e-9)


def test_late_light_of_the_previous_pulse_enters_the_guard():
    """The guard lasts 98 ns and ends as the window opens, so it starts 1.5 ns after that light."""
    setup = two_bins(
        mean_photons=1,
        pulse_width_ps=0,
        lifetime_ps=2000,
        repetition_rate_hz=1e7,
        dead_time_ns=18,
        recovery_ns=8,
    )
    first_is_late = np.exp(-0.5 * stats.expon(scale=2000).cdf(1500)) - np.exp(-0.5)
    assert predict(setup).coincidence_table.sum() == pytest.approx((1 - first_is_late) ** 2)


def test_background_passes_the_network_and_the_efficiency():
    setup = two_bins(
        splitters=[0.7], mean_photons=0, background_hz=1e6, input_loss_db=10, efficiency=[0.5, 0.9]
    )
    in_window = 1e6 * 1e-9 * 0.1 * np.array([0.7 * 0.5, 0.3 * 0.9])
    assert predict(setup).bin_means == pytest.approx(-np.expm1(-in_window), rel=1e-12)


def test_polarisation_noise_anticorrelates_a_laser():
    """g2 = 1 − V²σ² across the detectors, in weak light and where s is hardly ever clipped."""
    prediction = predict(
        two_bins(mean_photons=1e-8, polarisation_noise=0.15, polarisation_contrast=[0.8, -0.8])
    )
    g2 = prediction.pattern_distribution[3] / prediction.bin_means.prod()
    assert g2 == pytest.approx(1 - 0.8**2 * 0.15**2, abs=1e-9)


@pytest.mark.parametrize("sigma", [0.05, 0.7, 10])
@pytest.mark.parametrize(
    ("keys", "silent"),
    [
        ({"mean_photons": 40}, lambda w: np.exp(-40 * w)),
        ({"state": "thermal", "mean_photons": 30}, lambda w: 1 / (1 + 30 * w)),
        ({"state": "fock", "photons": 7}, lambda w: (1 - w) ** 7),
        ({"state": "squeezed", "mean_photons": 1}, lambda w: (1 + w * (2 - w)) ** -0.5),
    ],
)
def test_polarisation_noise_on_any_state(sigma, keys, silent):
    def patterns(s):
        a, b = 0.25 * (1 + s), 0.25 * (1 - 0.3 * s)
        neither, not_b, not_a = silent(a + b), silent(b), silent(a)
        return np.array([neither, not_b - neither, not_a - neither, 1 - not_a - not_b + neither])

    setup = two_bins(
        efficiency=0.5, polarisation_noise=sigma, polarisation_contrast=[1, -0.3], **keys
    )
    prediction, expected = predict(setup), clipped_mean(patterns, sigma)
    assert prediction.pattern_distribution == pytest.approx(expected, rel=1e-9, abs=1e-14)
    assert prediction.coincidence_table == pytest.approx(expected, rel=1e-9, abs=1e-14)


def test_the_response_is_that_of_the_bench_whatever_its_source_does():
    bench = two_bins(
        efficiency=0.5,
        pulse_width_ps=0,
        lifetime_ps=400,
        background_hz=1e6,
        polarisation_noise=0.5,
        polarisation_contrast=[0.5, 0.2],
    )
    in_time, n = stats.expon(scale=400).cdf(LATE_EDGE_PS), np.arange(6)
    silent = np.exp(-1e6 * 1e-9 * 0.5) * clipped_mean(
        lambda s: (1 - in_time * 0.25 * (2 + 0.7 * s)) ** n, 0.5
    )
    unsteady = setup_of(bench, on_share=0.5, alternation=0.1, noise_memory_pulses=9, drift=0.1)
    assert response_matrix(bench, 5)[0] == pytest.approx(silent, rel=1e-9)
    assert setup_response(unsteady).to_photons(6)[0] == pytest.approx(silent, rel=1e-9)
    leaking = setup_response(setup_of(bench, pick_every=2, pick_leakage=0.01))
    assert isinstance(leaking, Undefined)
    assert "source.pick_leakage" in leaking.reason


def test_a_design_study_takes_its_light_as_steady():
    steady = setup_of("paper-8", lifetime_ps=100)
    unsteady = setup_of(steady, on_share=0.5, alternation=0.1, noise_memory_pulses=9, drift=0.1)
    lab = _lab(Study(setup=unsteady, search=Search(bins=[4])), "")
    assert lab.source == steady.source


@pytest.mark.parametrize(
    "keys",
    [
        {"pick_every": 40, "repetition_rate_hz": 80e6},
        {"tagger_dead_time_ns": 45},
        {"noise_memory_pulses": 9, "polarisation_noise": 0.3},
        {"polarisation_contrast": 0.3},
        {"pick_leakage": 0.1},
        {"crosstalk_delay_ns": 5},
    ],
)
def test_what_changes_no_pulse_changes_no_prediction(keys):
    plain, changed = predict("paper-8"), predict(setup_of("paper-8", **keys))
    assert changed.pattern_distribution == pytest.approx(plain.pattern_distribution, rel=1e-12)
    assert changed.accuracy.size == pytest.approx(plain.accuracy.size, rel=1e-9)


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("source.alternation", {"alternation": 0.1}),
        ("source.on_share", {"on_share": 0.9, "state": "fock", "photons": 1}),
        ("source.noise_memory_pulses", {"noise_memory_pulses": 3, "intensity_noise": 0.1}),
        (
            "source.noise_memory_pulses",
            {"noise_memory_pulses": 3, "polarisation_noise": 0.1, "polarisation_contrast": 0.1},
        ),
        ("source.pick_leakage", {"pick_every": 2, "pick_leakage": 0.01}),
        ("source.lifetime_ps", {"lifetime_ps": 1e5, "dead_time_ns": 0}),
        ("detectors.jitter_tail_ps", {"jitter_tail_ps": 1e5}),
        ("detectors.crosstalk_delay_ns", {"crosstalk_delay_ns": 5, "crosstalk_probability": 0.01}),
        ("tagger.dead_time_ns", {"tagger_dead_time_ns": 60}),
        ("tagger.dead_time_ns", {"tagger_dead_time_ns": 50}),
    ],
)
def test_it_names_the_key_that_it_declines(key, keys):
    with pytest.raises(Declined, match=key):
        predict(setup_of("paper-8", **keys))
