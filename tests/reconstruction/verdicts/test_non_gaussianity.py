"""Quantum non-Gaussianity, against Gaussian states that QuTiP builds on the very boundary."""

import math

import numpy as np
import pytest
import qutip
from scipy import stats

from experiments import Sweep, run_sweep
from reconstruction import ClickCounts, analyze
from reconstruction.verdicts.non_gaussianity import gaussian_floor, is_non_gaussian
from simulator import Source, predict

from helpers import counted, setup_of, two_bins


def of_table(only_a, only_b, both, pulses):
    patterns = [pulses - only_a - only_b - both, only_a, only_b, both]
    return analyze(ClickCounts.from_patterns(patterns, detectors=2))


def on_the_boundary(r):
    """The displaced squeezed state of Filip and Mišta, as its photon numbers."""
    amplitude = math.sqrt(math.expm1(4 * r) / 4)
    state = qutip.squeeze(40, r) * qutip.displace(40, amplitude) * qutip.fock(40, 0)
    return np.abs(state.full().ravel()) ** 2


def test_the_boundary():
    assert [gaussian_floor(0.01), gaussian_floor(0.1)] == pytest.approx([6.618099e-7, 6.285812e-4])
    for r in (1e-3, 0.019, 0.021, 0.4):
        photons = on_the_boundary(r)
        assert gaussian_floor(photons[1:].sum()) == pytest.approx(photons[2:].sum(), rel=1e-5)


def test_the_p_value_and_the_depth_of_an_independent_calculation():
    few, many = (
        of_table(*table).non_gaussianity
        for table in ((300, 300, 0, 1000), (70_000, 30_000, 34, 1e6))
    )
    assert (few.result, few.p_value, few.depth_db) == (
        "non-Gaussian",
        pytest.approx(8.94e-14, rel=1e-2, abs=0),
        None,
    )
    assert many.p_value == pytest.approx(1.11e-54, rel=1e-2, abs=0)
    assert many.depth_db == pytest.approx(9.13, abs=0.01)


@pytest.mark.parametrize("ratio", [0.5, 0.7, 0.95])
@pytest.mark.parametrize(("r", "pulses"), [(0.05, 10**7), (0.15, 10**4), (0.3, 10**9)])
def test_gaussian_states_on_the_boundary_keep_the_level(ratio, r, pulses):
    silent_b, silent_a, neither = (
        on_the_boundary(r) @ np.power.outer([ratio, 1 - ratio, 0], range(40)).T
    )
    chances = [neither, silent_b - neither, silent_a - neither, 1 - silent_a - silent_b + neither]
    tables = np.random.default_rng(1).multinomial(pulses, chances, 1000)
    alarms = sum(is_non_gaussian(*table[1:], pulses, 0.05) for table in tables)
    assert alarms <= stats.binom.isf(1e-4, 1000, 0.05)


def test_it_is_on_the_screen_only_where_it_is_found():
    photon, two, laser = (
        analyze(counted(setup_of("paper-8").with_light(light), 1e5))
        for light in (Source.fock(1), Source.custom(on_the_boundary(0.2)), Source.coherent(1))
    )
    assert "quantum non-Gaussian" in " ".join(str(photon).split())
    assert photon.to_dict()["non_gaussianity"]["result"] == "non-Gaussian"
    assert two.verdict == "nonclassical"
    for result in (two, laser):
        assert result.non_gaussianity.result == "no evidence" and "Gaussian" not in str(result)


def test_runs_with_different_ratios_do_not_add_up_to_it():
    light = Source.custom(on_the_boundary(0.2))
    runs = [
        predict(two_bins(splitters=[t]).with_light(light)).sample(1e7, seed=1) for t in (0.1, 0.9)
    ]
    assert is_non_gaussian(*(runs[0] + runs[1]).coincidences.table[1:], 2e7, 1e-9)
    assert analyze(runs[0] + runs[1]).non_gaussianity.result == "no evidence"


def test_a_sweep_can_ask_for_it():
    grid = {"source.photons": [1, 5], "source.state": "fock", "pulses": 3000}
    result = run_sweep(
        Sweep(setup="paper-8", tests=["non_gaussianity"], repeats=20, grid=grid), jobs=1
    )
    assert result.alarms.ravel().tolist() == [20, 0]
