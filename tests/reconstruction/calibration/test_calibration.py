import numpy as np
import pytest
from scipy import stats

from experiments import calibrate_files
from reconstruction import (
    ClickCounts,
    Device,
    InputError,
    Undefined,
    certifies_with_device,
    fit_device,
    fit_response,
    judge_with_device,
    load_device,
    mean_photons_from_power,
)
from simulator import Source, predict, response_matrix, simulate, write_tags

from helpers import assert_agrees, setup_of

UNEQUAL = setup_of(splitters=[0.42, 0.55, 0.6], efficiency=[0.7, 0.5], dark_rate_hz=1e5)
MEANS = [0.1, 0.3, 0.6, 1, 3, 6, 12, 25]


def series(setup=UNEQUAL, means=MEANS, pulses=1e6, seed=0, bare=False):
    counts = [
        predict(setup.with_light(Source.coherent(mean))).sample(pulses, seed=100 * seed + i)
        for i, mean in enumerate(means)
    ]
    return [ClickCounts.from_histogram(c.clicks) for c in counts] if bare else counts


def test_the_photon_flux_of_the_papers_power_and_attenuation():
    keys = {"wavelength_nm": 1549.8, "repetition_rate_hz": 2e6}
    found = [
        mean_photons_from_power(1.5e-5, attenuation_db=33.4 + loss, **keys) for loss in (55, 70)
    ]
    assert found == pytest.approx([0.0846, 0.00267], rel=2e-3)


def test_the_response_fit_recovers_a_planted_curve():
    means, rng = np.linspace(0.1, 4, 12), np.random.default_rng(1)
    gamma = 2e-3 + 0.55 * means / 4 + 0.03 * (means / 4) ** 2
    counts = [
        ClickCounts.from_histogram(rng.multinomial(10**7, stats.binom.pmf(range(5), 4, q)))
        for q in -np.expm1(-gamma)
    ]
    fit = fit_response(means, counts)
    assert_agrees(fit.coefficients, [2e-3, 0.55, 0.03])
    assert (fit.nonlinearity.error < 0.003, fit.r_squared > 0.99999, fit.warnings) == (
        True,
        True,
        (),
    )
    linear = fit_response(means, counts, order=1)
    assert isinstance(linear.nonlinearity, Undefined)
    assert "scatter" in linear.warnings[0]
    with pytest.raises(InputError, match="needs 3 different"):
        fit_response(means[:2], counts[:2])
    with pytest.raises(InputError, match="check their order"):
        fit_device(means[::-1], counts)


def test_both_models_find_each_bins_efficiency():
    truth = UNEQUAL.apparatus.weights.ravel()
    assert_agrees(fit_response(MEANS[:4], series()[:4], order=1).bin_efficiencies, truth)
    found = fit_device(MEANS, series())
    assert_agrees(found.bin_efficiencies, truth)
    assert_agrees(found.dark, 1e-4)
    assert (found.bin_efficiencies.error.max() < 3e-4, found.warnings) == (True, ())
    assert stats.chi2.sf(found.device.deviance, found.device.degrees_of_freedom) > 1e-4


def test_bare_histograms_give_the_spread_of_the_bins():
    found, truth = fit_device(MEANS, series(bare=True, pulses=1e7)), UNEQUAL.apparatus.weights
    assert_agrees(found.efficiency, truth.sum())
    assert found.bin_efficiencies.value.std() == pytest.approx(truth.std(), rel=0.02)


def test_the_power_meter_is_not_trusted_at_high_power():
    stated = [mean * (1 + 0.02 * mean * (mean > 1)) for mean in MEANS]
    found = fit_device(stated, series())
    assert_agrees(found.efficiency, UNEQUAL.apparatus.weights.sum())
    assert found.intensities == pytest.approx(MEANS, rel=0.01)
    assert "nonlinear" in found.warnings[0]


def test_the_errors_of_the_bins_model_are_honest():
    truth = UNEQUAL.apparatus.weights.ravel()
    fits = [fit_device(MEANS, series(pulses=1e5, seed=seed)).bin_efficiencies for seed in range(25)]
    assert np.std([(fit.value - truth) / fit.error for fit in fits]) == pytest.approx(1, abs=0.3)


def test_dead_time_biases_no_efficiency_but_stops_the_verdict():
    setup = setup_of(UNEQUAL, dead_time_ns=150, dark_rate_hz=0)
    found = fit_device(MEANS, series(setup))
    assert_agrees(found.bin_efficiencies, setup.apparatus.weights.ravel())
    assert "do not explain" in found.warnings[0]
    assert judge_with_device(series(setup)[3], found.device.response()).result == "cannot tell"


@pytest.mark.parametrize("bare", [False, True])
def test_the_verdict_allows_for_a_poor_calibration(bare):
    """The measurement is a million times longer than the calibration."""
    setup = setup_of(UNEQUAL, splitters=[0.45, 0.55], loop_delays_ns=[100])
    fooled = 0
    fooled_without = 0
    for seed in range(8):
        device = fit_device(MEANS, series(setup, pulses=1e4, seed=seed, bare=bare)).device
        (laser,) = series(setup, [2], 1e10, seed)
        fooled += judge_with_device(laser, device.response()).result == "nonclassical"
        by_hand = device.model_copy(update={"replicas": (), "checked": ()}).response()
        histogram = ClickCounts.from_histogram(laser.clicks)
        fooled_without += certifies_with_device(histogram, by_hand, trust_setup=True)
    assert (fooled, fooled_without > 0) == (0, True)
    assert (
        judge_with_device(
            predict(setup.with_light(Source.fock(2))).sample(1e5, seed=1), device.response()
        ).result
        == "nonclassical"
    )


def test_a_devices_response_is_that_of_the_simulator():
    device = Device(bin_efficiencies=UNEQUAL.apparatus.weights.ravel(), dark=1e-4)
    assert device.response().to_photons(60) == pytest.approx(
        response_matrix(UNEQUAL, 59), abs=1e-12
    )


@pytest.mark.parametrize("name", ["device.toml", "device.json"])
def test_the_device_file(tmp_path, name):
    device, path = fit_device(MEANS, series()).device, tmp_path / name
    device.save(path)
    assert load_device(path) == device
    path.write_text(
        path.read_text()
        .replace("format_version = 2", "format_version = 3")
        .replace('"format_version": 2', '"format_version": 3')
    )
    with pytest.raises(InputError, match="upgrade"):
        load_device(path)
    UNEQUAL.save(path)
    with pytest.raises(InputError, match="no device file"):
        load_device(path)


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize(
    ("keys", "means", "pulses"),
    [
        ({"recovery_ns": 15}, [0.027, 0.1, 0.2, 0.4, 0.6, 0.85], 1e5),
        ({"dead_time_ns": 150}, [0.027, 0.05, 0.1, 0.2], 1e4),
    ],
)
def test_the_verdict_allows_for_faults_that_the_calibration_could_not_see(
    keys, means, pulses, bare
):
    setup = setup_of("paper-8", **keys)
    device = fit_device(means, series(setup, means, pulses, bare=bare)).device
    for laser in series(setup, [0.1, 0.85, 4], 1e9):
        assert judge_with_device(laser, device.response()).result != "nonclassical"


@pytest.mark.parametrize(
    "keys",
    [
        {"jitter_ps": 500},
        {"crosstalk_probability": 0.01, "fibre_delay_ns": [0, 5]},
        {"dark_rate_hz": 1e4},
        {"afterpulse_probability": 0.05},
    ],
)
def test_only_afterpulses_are_taken_for_afterpulses(tmp_path, keys):
    for seed, mean in enumerate([0.1, 0.3, 0.6, 0.85]):
        write_tags(
            simulate(setup_of("paper-8", mean_photons=mean, **keys), 5e5, seed=seed),
            tmp_path / f"{seed}.h5",
        )
    found = calibrate_files(sorted(tmp_path.iterdir()), model="bins")
    assert_agrees(found.timing["afterpulse_probability"], keys.get("afterpulse_probability", 0))
    assert found.device.afterpulse_probability == pytest.approx(
        keys.get("afterpulse_probability", 0), rel=0.1
    )
    assert isinstance(found.timing["crosstalk_probability"], Undefined) == (
        "fibre_delay_ns" in keys
    )


def test_dead_time_covers_only_a_bin_of_the_same_detector():
    keys = {"bin_efficiencies": [0.3, 0.3], "bin_times_ns": [10, 12], "dead_time_ns": 50}
    assert Device(detectors=[1, 2], **keys).flaw is None
    assert Device(detectors=[1, 1], **keys).flaw.code == "dead-time-covers-bin"
