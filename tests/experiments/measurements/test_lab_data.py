"""Files measured in other laboratories, against the figures that other software gives for them."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from reconstruction import (
    ClickCounter,
    InputError,
    find_plan,
    fit_device,
    fit_distribution,
    judge,
    judge_with_device,
    read_counts,
    read_tags,
)

from helpers import tmdbench

TABLE = "tmd8_coherent_counts.csv"


def test_an_eight_bin_detector_under_laser_light(lab_data):
    assert (
        0.5
        < tmdbench("calibrate --bins 8 --max-mean-photons 1 --json", lab_data / TABLE).json[
            "efficiency"
        ]["value"]
        < 0.53
    )
    rows = tmdbench("analyze --bins 8 --json", lab_data / TABLE).json["measurements"]
    assert [(row["pulses"], row["verdict"]["result"]) for row in rows] == [
        (38_084, "cannot tell")
    ] * 374
    for name, expected in (("click_binomial_q", 157), ("photon_mandel_q", 218)):
        assert (
            sum(
                row["witnesses"][name]["value"] < -3 * row["witnesses"][name]["error"]
                for row in rows
            )
            == expected
        )


def least_deviance(clicks, device):
    def deviance(log_intensity):
        chances = [1.0]
        for silent in np.exp(
            -np.exp(log_intensity) * np.array(device.bin_efficiencies) - device.dark
        ):
            chances = np.convolve(chances, [silent, 1 - silent])
        return 2 * special.rel_entr(clicks, clicks.sum() * chances).sum()

    return optimize.minimize_scalar(deviance, bounds=(-3, 5), method="bounded").fun


def test_calibrated_on_the_even_rows_it_explains_the_odd(lab_data):
    rows = read_counts(lab_data / TABLE, bins=8)
    device = fit_device(
        [row.mean_photons for row in rows[::2]], [row.counts for row in rows[::2]]
    ).device
    odd, response = rows[1::2], device.response()
    assert sum(least_deviance(row.counts.clicks, device) for row in odd) < 1000
    fidelities = [
        fit_distribution(row.counts, response, bounds=False).fidelity(
            stats.poisson.pmf(range(200), row.mean_photons)
        )
        for row in odd
        if row.mean_photons <= 15
    ]
    assert np.mean(fidelities) >= 0.997
    verdicts = [judge_with_device(row.counts, response).result for row in odd]
    assert verdicts.count("no evidence") >= len(odd) - 2


@pytest.mark.parametrize(
    ("second", "patterns", "result"),
    [
        ("2:25:37.4", [160_952, 235_372, 1], "nonclassical"),
        ("2:0:12.4", [160_597, 235_017, 356], "no evidence"),
    ],
)
def test_single_photons(lab_data, second, patterns, result):
    found = tmdbench(
        f"analyze --bin 1:0:12.4 --bin {second} --json", lab_data / "single_photons_t3.ptu"
    ).measurement
    assert (found["pulses"], found["pattern_counts"][1:], found["verdict"]["result"]) == (
        400_137_391,
        patterns,
        result,
    )
    assert any("channel 2 by +2" in warning for warning in found["warnings"]) == (
        result == "no evidence"
    )


@pytest.mark.parametrize(
    ("name", "tags", "first_ps"),
    [
        ("single_photons_t3.ptu", {"1": 160_953, "2": 235_373}, None),
        ("filtered_sync.qutag", {"2": 43_736, "3": 62_437, "6": 105_600}, 342342429999871629),
        ("hydraharp_t2.ptu", {"1": 305_565}, 24433765),
    ],
)
def test_inspect(lab_data, tmp_path, name, tags, first_ps):
    channels = tmdbench("inspect --json --report", tmp_path / "r.html", lab_data / name).json[
        "channels"
    ]
    assert {channel: summary["tags"] for channel, summary in channels.items()} == tags
    assert first_ps in (None, min(summary["first_ps"] for summary in channels.values()))
    assert name != "hydraharp_t2.ptu" or channels["1"]["last_ps"] == 4999964931763


def test_a_filtered_sync(lab_data):
    path = lab_data / "filtered_sync.qutag"
    found = tmdbench("analyze --period-ns 12.5126 --json", path).measurement
    assert found["bins"] == 8
    assert found["pulses"] == pytest.approx(0.286696 / 12.5e-9, rel=0.002)
    assert "sync tags on channel 6" in tmdbench("inspect", path).out


def test_single_photons_are_certified_with_no_options(lab_data):
    files = lab_data / "single_photons_t3.ptu", lab_data / "filtered_sync.qutag"
    late, divided = tmdbench("analyze --json", *files).json["measurements"]
    for found in (late, divided):
        assert (found["verdict"]["result"], found["bins"]) == ("nonclassical", 2)
    assert late["g2"]["value"] == pytest.approx(0.0106, abs=1e-4)
    assert late["g2_side_peaks"]["value"] == pytest.approx(0.0027, abs=1e-4)
    assert (divided["plan"]["sync_channel"], divided["plan"]["divider"]) == (6, 4)


@pytest.mark.parametrize("size", [60_000, None])
def test_dim_bursts_without_a_sync(lab_data, size):
    plan = find_plan(read_tags(lab_data / "dim_no_sync.npz").collect()[:size])
    assert plan.layout.detectors == (0, 1, 8, 9)
    assert plan.period_ns == pytest.approx(13.5, rel=1e-6)


@pytest.mark.parametrize("name", ["hydraharp_t2.ptu", "hydraharp_v1.ht2", "hydraharp_v2.ht3"])
def test_steady_light_is_called_steady(lab_data, name):
    with pytest.raises(InputError, match="seems steady"):
        find_plan(lab_data / name)


def test_two_detectors_without_a_sync(lab_data):
    counted = ClickCounter().count(read_tags(lab_data / "picoharp_two_inputs.ptu"))
    assert (counted.layout.detectors, counted.warnings) == ((0, 1), ())
    assert counted.period_ns == pytest.approx(12.539, abs=5e-4)
    assert counted.counts.pairs.diagonal() == pytest.approx([531_477, 388_700], rel=1e-3)


def test_a_dye_behind_a_router(lab_data):
    found = tmdbench("analyze --json", lab_data / "router_dye.pt3").measurement
    assert (found["bins"], found["verdict"]["result"]) == (2, "cannot tell")
    assert "router" in found["verdict"]["reason"]
    assert not any("period" in warning for warning in found["warnings"])


def test_the_raw_tags_of_a_real_tmd(lab_data):
    counted = ClickCounter().count(read_tags(lab_data / "tmd8_started.lst"))
    peaks = np.add.outer([382, 245], 265.4 * np.arange(4)).ravel()
    for window, peak in zip(counted.layout.bins, peaks, strict=True):
        assert window.start_ns < peak - 40 < peak + 40 < window.stop_ns
    assert (counted.counts.pulses, judge(counted.counts).result) == (864_273, "no evidence")
