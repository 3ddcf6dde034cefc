"""The p-value that holds whenever a run is stopped."""

import numpy as np
import pytest
from scipy import stats

from reconstruction import ClickCounter, ClickCounts, InputError, judge
from reconstruction.verdicts.exact_tails import log_e_value, tail_is_within
from simulator import simulate

from helpers import counted, setup_of

BETS = np.exp(-5.0 / 2.5 ** np.arange(12))


def test_against_the_formula():
    rows, both, x = [(100, 30, 25, 3), (100, 90, 80, 1), (100, 0, 7, 2)], 80, np.arange(101)
    means = [
        np.prod([(psi**x @ stats.hypergeom.pmf(x, n, a, b)) ** r for n, a, b, r in rows])
        for psi in BETS
    ]
    assert log_e_value(np.array(rows), both) == pytest.approx(np.log(np.mean(BETS**both / means)))


def test_many_looks_keep_its_level_but_not_that_of_the_plain_p_value():
    """Independent sides, looked at after each block, at a large alpha so that few runs can tell."""
    rng, runs, looks, alpha = np.random.default_rng(1), 200, 300, 0.05
    anytime = plain = 0
    for _ in range(runs):
        both = rng.hypergeometric(23, 77, 23, looks).cumsum()
        seen = [(np.array([[100, 23, 23, look + 1]]), both[look]) for look in range(looks)]
        anytime += any(log_e_value(*look) >= -np.log(alpha) for look in seen)
        plain += any(tail_is_within(*look, alpha) for look in seen)
    assert anytime <= stats.binom.isf(1e-3, runs, alpha) < plain


def test_a_block_that_still_grows_is_left_out():
    setup = setup_of("paper-8", state="fock", photons=2)
    found = [judge(counted(setup, pulses)).anytime_p_value for pulses in (1000, 1050, 1099, 1100)]
    assert found[0] == found[1] == found[2] != found[3]


def test_a_live_run_of_single_photons_stops_early():
    setup = setup_of("paper-8", state="fock", photons=1)
    counter, results = ClickCounter(setup.layout), []
    for tags in simulate(setup, 600, seed=1, chunk_tags=20).with_sync_tags():
        counter.add(tags.channels, tags.times_ps)
        results.append(judge(counter.result().counts, anytime=True).result)
    assert (results[0] != "nonclassical", results[-1]) == (True, "nonclassical")


def test_a_table_has_none():
    counts = ClickCounts.from_patterns([400, 300, 300, 0], detectors=2)
    assert judge(counts).to_dict()["anytime_p_value"] is None
    with pytest.raises(InputError, match="time tags"):
        judge(counts, anytime=True)
