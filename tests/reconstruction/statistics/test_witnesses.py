import numpy as np
import pytest
from scipy import stats

from reconstruction import (
    WITNESSES,
    ClickCounts,
    Tallies,
    analyze,
    binomial_q,
    click_distribution,
    evaluate_witnesses,
    fit_response,
    mandel_q,
    pseudo_invert,
    remove_loss,
    witness_estimates,
)
from simulator import predict

from helpers import ONE_SIGMA, assert_share, counted, setup_of


def independent_bins(chances):
    bits = np.arange(2 ** len(chances))[:, None] >> np.arange(len(chances)) & 1
    return np.where(bits, chances, 1 - np.array(chances)).prod(axis=1)


def test_values_by_hand():
    found = witness_estimates(ClickCounts.from_patterns([40, 30, 20, 10]), efficiency=0.5)
    mean, variance = 0.7, 0.9 - 0.49  # of the clicks; the photons have p = (0.4, 0.4, 0.2)
    assert {name: found[name].value for name in WITNESSES[:6]} == pytest.approx(
        {
            "click_mandel_q": variance / mean - 1,
            "click_binomial_q": 2 * variance / (mean * (2 - mean)) - 1,
            "photon_mandel_q": 0.56 / 0.8 - 1,
            "photon_binomial_q": 2 * 0.56 / (0.8 * 1.2) - 1,
            "lossless_mandel_q": (0.56 / 0.8 - 1) / 0.5,
            "poisson_binomial_q": variance / (0.4 * 0.6 + 0.3 * 0.7) - 1,
        }
    )


def test_loss_removal_scales_the_mandel_q_and_its_error_alike():
    """σ√M was computed independently; variances alone would give 3.5, 30 and 161."""
    counts = predict(setup_of(efficiency=0.6)).expected_counts(1e14)
    errors = [
        mandel_q(remove_loss(pseudo_invert(counts), efficiency=0.6, target=t)).error * 1e7
        for t in (0.6, 0.8, 1)
    ]
    assert errors == pytest.approx([1.59, 2.12, 2.65], abs=0.005)
    assert witness_estimates(counts, efficiency=0.6)[
        "lossless_mandel_q"
    ].error * 1e7 == pytest.approx(2.65, abs=0.005)


def test_both_routes_to_the_q_parameters_agree():
    counts = predict(setup_of(state="thermal")).sample(1e5, seed=1)
    found = witness_estimates(counts)
    for kind, distribution in (
        ("click", click_distribution(counts)),
        ("photon", pseudo_invert(counts)),
    ):
        for form, q in (("mandel", mandel_q), ("binomial", binomial_q)):
            assert q(distribution).to_dict() == pytest.approx(found[f"{kind}_{form}_q"].to_dict())


def test_unequal_bins_fool_q_b_but_not_q_pb():
    q = np.array([0.131, 0.109, 0.131, 0.109])
    found = evaluate_witnesses(Tallies.of_patterns(independent_bins(q)), expected=True)
    assert found["click_binomial_q"][0] == pytest.approx(-(0.011**2) / (0.12 * 0.88))
    assert found["poisson_binomial_q"][0] == pytest.approx(0, abs=1e-14)


def test_the_matrix_of_moments_of_one_photon():
    """m_0 = 1, m_1 = η/N, and all higher moments vanish."""
    value = evaluate_witnesses(Tallies(np.array([0.4, 0.6, 0, 0, 0])), expected=True)[
        "moment_matrix"
    ][0]
    assert value == pytest.approx(0.5 - np.hypot(0.5, 0.15))
    counts = ClickCounts.from_histogram([4000, 6000, 0, 0, 0])
    first, again = (witness_estimates(counts)["moment_matrix"] for _ in range(2))
    assert first.value == again.value < -10 * first.error


@pytest.mark.parametrize("pulses", [1e3, 1e6, 1e12])
def test_the_matrix_of_moments_is_not_biased_low(pulses):
    clicks = np.random.default_rng(1).multinomial(
        int(pulses), stats.binom.pmf(range(9), 8, 0.06), 20_000
    )
    value, variance = evaluate_witnesses(Tallies(clicks), ["moment_matrix"])["moment_matrix"]
    assert np.sum(value < -3 * variance**0.5) <= stats.binom.isf(3e-7, 20_000, 0.00135)


@pytest.mark.parametrize(
    "source", [{"mean_photons": 2}, {"state": "thermal", "splitters": [0.3, 0.6, 0.5]}]
)
def test_one_sigma_covers_the_limit_68_percent_of_the_time(source):
    prediction = predict(setup_of("paper-8", **source))
    limit = evaluate_witnesses(prediction.tallies, WITNESSES[:6], efficiency=0.6, expected=True)
    patterns = np.random.default_rng(1).multinomial(10**6, prediction.pattern_distribution, 10_000)
    for name, (value, variance) in evaluate_witnesses(
        Tallies.of_patterns(patterns), WITNESSES[:6], efficiency=0.6
    ).items():
        assert_share(
            np.sum((value - limit[name][0]) ** 2 < variance), 10_000, ONE_SIGMA, resolves=0.04
        )


@pytest.mark.slow
def test_error_bars_from_simulated_tags_cover_the_truth():
    means, q, runs = [0.1, 0.3, 0.5, 0.85], 1 - np.exp(-0.85 * 0.605 / 8), 600
    setups = [setup_of("paper-8", mean_photons=mean) for mean in means]
    covered = []
    for run in range(runs):
        series = [counted(setup, 50_000, seed=4 * run + i) for i, setup in enumerate(setups)]
        fit, a = fit_response(means, series), analyze(series[-1], efficiency=0.605)
        pairs = [
            (fit.efficiency, 0.605),
            (fit.dark, 1e-7),
            (fit.nonlinearity, 0),
            (a.bin_means[3], q),
            (a.photon_distribution[2], stats.poisson.pmf(2, 0.85 * 0.605)),
            (a.lossless_distribution[1], stats.poisson.pmf(1, 0.85)),
            (a.witnesses["click_binomial_q"], 0),
            (a.witnesses["lossless_mandel_q"], 0),
            (a.witnesses["click_mandel_q"], -q),
        ]
        covered.append(
            [
                abs(a.bin_covariance.value[1, 6]) < a.bin_covariance.error[1, 6],
                *(abs(e.value - truth) < e.error for e, truth in pairs),
            ]
        )
    assert_share(np.sum(covered, axis=0), runs, ONE_SIGMA, resolves=0.15)


@pytest.mark.parametrize(
    ("preset", "keys", "pulses", "witness", "cause"),
    [
        ("paper-8", {}, 1e6, "click_mandel_q", "clicks as photons"),
        ("paper-4", {}, 1e10, "photon_mandel_q", "truncation"),
        ("paper-4", {"efficiency": [0.66, 0.55]}, 1e9, "click_binomial_q", "unequal bins"),
        ("paper-8", {"dead_time_ns": 150}, 1e6, "poisson_binomial_q", "dead time"),
        ("paper-8", {"mean_photons": 0.027}, 1e3, "click_binomial_q", "few counts"),
    ],
)
def test_a_negative_witness_has_its_cause_beside_it(preset, keys, pulses, witness, cause):
    found = analyze(predict(setup_of(preset, **keys)).expected_counts(pulses))
    assert found.witness_remarks[witness].partition("causes: ")[2] == cause
    assert "causes" not in f"{found.findings} {found}"
    after = found.describe(details=True).partition(f"({witness})")[2].partition("Q (")[0]
    assert f"causes: {cause}" in " ".join(after.split())


def test_true_antibunching_earns_no_remark():
    counts = predict(setup_of("paper-8", state="fock", photons=2)).expected_counts(1e6)
    assert not analyze(counts).witness_remarks
