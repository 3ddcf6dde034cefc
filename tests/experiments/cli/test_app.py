import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from reconstruction import WITNESSES, load_device
from simulator import load_setup

from helpers import COMMAND, setup_of, tmdbench

pytestmark = pytest.mark.usefixtures("in_tmp")


def within_errors(estimate, truth):
    return np.all(np.abs(np.subtract(estimate["value"], truth)) < 5 * np.array(estimate["error"]))


def test_simulate_and_its_json():
    found = tmdbench(
        "simulate paper-4 --pulses 1e6 --seed 1 --set source.mean_photons=0.3 --fit --json"
    ).measurement
    assert (
        found["bins"],
        found["pulses"],
        sum(found["click_counts"]),
        len(found["pattern_counts"]),
    ) == (4, 10**6, 10**6, 16)
    assert within_errors(found["bin_means"], 1 - np.exp(-0.3 * 0.608 / 4))
    assert np.shape(found["bin_covariance"]["error"]) == (4, 4)
    assert within_errors(
        {k: v[:3] for k, v in found["photon_distribution"].items()},
        stats.poisson.pmf(range(3), 0.3 * 0.608),
    )
    assert within_errors(
        {k: v[:3] for k, v in found["lossless_distribution"].items()},
        stats.poisson.pmf(range(3), 0.3),
    )
    assert (
        found["fitted_distribution"]["low"][1]
        < 0.3 * np.exp(-0.3)
        < found["fitted_distribution"]["high"][1]
    )
    assert tuple(found["witnesses"]) == WITNESSES
    for verdict in (found["verdict"], found["device_verdict"]):
        assert (verdict["result"], set(verdict)) == (
            "no evidence",
            {"result", "p_value", "reason", "assumes", "checks", "anytime_p_value"}
            | {"robust_p_value", "question", "herald_crosstalk_needed"},
        )


@pytest.mark.parametrize("suffix", ["csv", "h5", "ptu", "dump"])
def test_a_file_gives_what_the_stream_gave(suffix):
    streamed = tmdbench(
        f"simulate paper-8 --pulses 2e4 --seed 3 --out run.{suffix} --json"
    ).measurement
    for options in ("--setup paper-8", ""):
        assert (
            tmdbench(f"analyze run.{suffix} {options} --json").measurement["pattern_counts"]
            == streamed["pattern_counts"]
        )
    inspected = tmdbench(f"inspect run.{suffix} --json").json
    assert inspected["channels"]["0"] | {"rate_hz": 0} == {
        "tags": 20_000,
        "first_ps": 0,
        "last_ps": 19_999 * 500_000,
        "rate_hz": 0,
    }
    assert (inspected["period_ns"], len(inspected["windows"])) == (500, 8)


def test_predict():
    found = tmdbench("predict spatial-4 --set detectors.dark_rate_hz=0 --json").json
    assert found["click_distribution"] == pytest.approx(
        stats.binom.pmf(range(5), 4, 1 - np.exp(-0.85 * 0.608 / 4))
    )
    assert found["witnesses"]["click_binomial_q"]["value"] == pytest.approx(0, abs=1e-13)
    assert (len(found["pattern_distribution"]), found["warnings"]) == (16, [])


def test_a_thousand_bins():
    setup_of(
        "paper-8",
        splitters=[0.5] * 8,
        loop_delays_ns=100 * 2 ** np.arange(7),
        fanout=4,
        repetition_rate_hz=5e4,
        state="fock",
        photons=4,
    ).save("large.toml")
    found = tmdbench("simulate large.toml --pulses 2e4 --seed 1 --json").measurement
    assert (found["bins"], found["pattern_counts"], found["verdict"]["result"]) == (
        1024,
        None,
        "nonclassical",
    )
    assert within_errors(found["witnesses"]["lossless_mandel_q"], -1)
    assert within_errors(
        found["witnesses"]["poisson_binomial_q"],
        tmdbench("predict large.toml --json").json["witnesses"]["poisson_binomial_q"]["value"],
    )


@pytest.mark.parametrize(
    "command", ["simulate paper-8 --pulses 500 --seed 1 --fit", "predict paper-8"]
)
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ("source.mean_photons=0", "nothing clicked"),
        ("detectors.efficiency=0", "nothing clicked"),
        ("source.mean_photons=1e4", "every bin clicked"),
    ],
)
def test_vacuum_and_saturation_give_null_with_a_reason(command, changes, reason):
    line = (
        f"{command} --set detectors.dark_rate_hz=0 --set {changes} --set source.pulse_width_ps=0 "
        "--report r.html"
    )
    found = tmdbench(line + " --json").json
    found = found.get("measurements", [found])[0]
    assert all(witness["value"] is None for witness in found["witnesses"].values())
    assert any(reason in warning for warning in found["warnings"])
    assert "nan" not in tmdbench(line).out.lower()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict paper-8 --set detectors.dead_tme_ns=5", "did you mean dead_time_ns?"),
        ("predict paper-8 --set source.dead_time_ns=5", "did you mean detectors.dead_time_ns?"),
        ("predict paper-8 --set detectors.efficiency=60", "write 60% as 0.6"),
        (
            "predict paper-8 --set source.mean_photons=nan",
            "source.mean_photons should be a finite number",
        ),
        ("predict paper-8 --set source.mean_photons=1e9", "at most 10000"),
        ("predict paper-8 --set source.state=termal", "did you mean thermal?"),
        ("predict paper-8 --set source.state=fock", "source.photons"),
        ("predict paper-8 --set detectors.efficiency=[0.5,0.5,0.5]", "3 values for 2 detectors"),
        ("predict paper-8 --set network.splitters=[0.5]", "need 3"),
        ("predict paper-8 --set network.loop_loss_db=[1]", "1 values for 2 loops"),
        ("predict paper-8 --set network.fanout=33", "limit of 64"),
        ("predict paper-8 --set network.fanout=1024", "limit"),
        ("predict paper-8 --set tagger.window_ns=150", "overlap"),
        ("predict paper-8 --set source.repetition_rate_hz=1e7", "another pulse"),
        ("predict paper-8 --set detectors.afterpulse_probability=1", "limit"),
        ("predict paper-8 --set source.drift=0.1", "tags engine"),
        ("predict paper-8 --set drift", "source.mean_photons=2"),
        ("predict paper8", "did you mean paper-8?"),
        ("predict missing.toml", "no file missing.toml"),
        ("predict paper-8 --report missing/r.html", "no folder missing"),
        ("simulate paper-8 --pulses 1e30", "limit"),
        ("simulate paper-8 --pulses nan", "whole number"),
        ("simulate paper-8 --pulses 10 --seed -1", "at least 0"),
        ("simulate paper-8 --pulses 10 --alpha 5", "alpha"),
        ("simulate paper-8 --pulses 10 --out run.xyz", ".csv, .h5"),
        ("analyze missing.csv", "no file missing.csv"),
        ("analyze .", "folder"),
        ("analyze counts.csv --efficiency 60", "write 60% as 0.6"),
        ("analyze counts.csv --fit", "--device, --setup or --efficiency"),
        ("analyze counts.csv --setup paper-8", "has 2 bins, but"),
        ("analyze counts.csv --report counts.csv", "also reads"),
        ("analyze counts.csv --set source.drift=0", "--setup"),
        ("inspect counts.csv", "no time tags"),
        ("calibrate counts.csv", "needs 3 different"),
        ("calibrate counts.csv --model bin", "did you mean bins?"),
        ("calibrate counts.csv --power-w 1", "--attenuation-db"),
        ("paper --pulses 5", "at least 1000"),
        ("example atlass", "did you mean atlas?"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(in_tmp, line, message):
    (table := in_tmp / "counts.csv").write_text("mean_photons,c0,c1,c2\n1,50,40,10\n")
    status, out, err = tmdbench(line)
    assert (status, out, err.count("\n"), list(in_tmp.iterdir())) == (2, "", 1, [table])
    assert message in err


def test_a_known_shared_dead_time_silences_the_verdict():
    found = tmdbench(
        "simulate paper-8 --pulses 1e5 --seed 1 --set tagger.shared_dead_time_ns=20 --json"
    ).measurement
    assert found["verdict"]["result"] == found["device_verdict"]["result"] == "cannot tell"


def test_a_setup_that_is_plainly_another_certifies_nothing():
    tmdbench("simulate paper-8 --pulses 2e5 --seed 1 --out run.ptu")
    found = tmdbench("analyze run.ptu --setup spatial-4 --json").measurement
    assert found["device_verdict"]["result"] == "cannot tell"


def test_a_report_lists_the_checks(in_tmp):
    tmdbench("simulate paper-8 --pulses 1e4 --seed 1 --out run.h5")
    checks = tmdbench("analyze run.h5 --report r.html --json").json["measurements"][0]["verdict"][
        "checks"
    ]
    page = (in_tmp / "r.html").read_text(encoding="utf-8")
    assert len(checks) == 7
    assert all(f">{check['name']}<" in page for check in checks)


def test_users_text_stays_text(in_tmp):
    name = "<script>$x^$[red]\x1b[2J.csv" if sys.platform != "win32" else "$x^$[red].csv"
    (in_tmp / name).write_text("clicks,count\n0,50\n1,40\n2,10\n")
    out = tmdbench("analyze --report r.html", name).out
    assert "$x^$[red]" in out
    assert "\x1b" not in out + tmdbench("analyze", "\x1b[2J").err
    assert "<script>" not in (in_tmp / "r.html").read_text(encoding="utf-8")


def test_calibration_from_tag_files_to_a_device_and_its_twin(in_tmp):
    setup_of(
        "paper-4",
        splitters=[0.6, 0.45],
        dead_time_ns=40,
        afterpulse_probability=0.03,
        afterpulse_delay_ns=25,
        crosstalk_probability=0.02,
        dark_rate_hz=2000,
    ).save("lab.toml")
    files = [f"{loss}.ptu" for loss in (0, 3, 6, 10)]
    for seed, file in enumerate(files):
        tmdbench(
            f"simulate lab.toml --pulses 2e6 --seed {seed} --out {file} --set "
            f"source.mean_photons={10 ** (-int(file[:-4]) / 10)}"
        )
    one_photon_w = 2e6 * 6.62607015e-34 * 299792458 / 1550e-9
    meter = f"--power-w {one_photon_w * 1e6} --attenuation-db 60,63,66,70 --wavelength-nm 1550"
    assert tmdbench(f"calibrate {meter} --report r.html --json", *files).json["efficiency"][
        "value"
    ] == pytest.approx(0.608 * 1.02, rel=0.01)
    found = tmdbench(
        f"calibrate {meter} --model bins --out d.toml --twin twin.toml --report r.html --json",
        *files,
    ).json
    truths = {
        "dead_time_ns": 40,
        "afterpulse_probability": 0.03,
        "afterpulse_delay_ns": 25,
        "crosstalk_probability": 0.02,
    }
    twin = load_setup("twin.toml")
    for key, truth in truths.items():
        assert within_errors(found[key], truth), key
        assert (
            getattr(twin.detectors, key)
            == getattr(load_device("d.toml"), key)
            == pytest.approx(truth, rel=0.1)
        )
    assert twin.apparatus.weights == pytest.approx(
        load_setup("lab.toml").apparatus.weights, rel=0.02
    )
    assert twin.network.loop_delays_ns == pytest.approx([100], abs=0.2)
    (in_tmp / "two.csv").write_text("clicks,count\n0,50\n1,40\n2,10\n")
    assert (
        "for 4 bins, but the counts have 2" in tmdbench("analyze two.csv --device d.toml --fit").err
    )


def test_the_paper(in_tmp):
    found = tmdbench("paper --pulses 3e6 --out paper --json").json
    for bins, efficiency in (("4", 0.608), ("8", 0.605)):
        assert within_errors(found["calibration"][bins]["efficiency"], efficiency)
        assert found["calibration"][bins]["r_squared"] > 0.9999
    assert [m["bins"] for m in found["measurements"]] == [4] * 16 + [8] * 6
    assert all(
        within_errors(m["witnesses"][name], 0)
        for m in found["measurements"]
        for name in ("click_binomial_q", "photon_mandel_q")
    )
    assert (
        found["sweep"]["fake_points"]["verdict"]
        == 0
        < found["sweep"]["fake_points"]["photon_mandel_q"]
    )
    page = (in_tmp / "paper" / "report.html").read_text(encoding="utf-8")
    assert (
        page.count('src="data:image/png')
        == page.count("src=")
        == len(list((in_tmp / "paper").glob("*.png")))
        == 7
    )
    assert (
        tmdbench("calibrate paper/counts-8.csv --json").json["efficiency"]
        == found["calibration"]["8"]["efficiency"]
    )


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [COMMAND[0], "-X", "importtime", *COMMAND[1:], "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "simulate" in run.stdout
    assert "numpy" not in run.stderr
