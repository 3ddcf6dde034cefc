"""A sweep says which of its custom light is classical, and counts the alarms accordingly."""

import qutip

from experiments import Sweep, run_sweep
from simulator import Source


def swept(sources, out=None):
    grid = {"source": sources, "detectors.dead_time_ns": [150], "pulses": [1e6]}
    sweep = Sweep(setup="paper-8", repeats=20, tests=["click_binomial_q"], grid=grid)
    return run_sweep(sweep, out, jobs=1, report=False)


def test_alarms_on_qutips_classical_states_are_false_ones():
    states = {"laser": qutip.coherent(13, 1), "lamp": qutip.thermal_dm(30, 1)}
    result = swept(states | {"photon": qutip.basis(3, 1)})
    assert result.classical.tolist() == [True, True, False]
    assert result.fakes[:, 0].tolist() == [True, False, False]  # dead time fools the witness
    classical, nonclassical = result.to_dict()["notes"]
    assert "(laser, lamp) counts as classical" in classical
    assert "(photon) counts as nonclassical" in nonclassical
    assert "(photon) counts as nonclassical" in " ".join(str(result).split())


def test_a_doubtful_filing_is_warned_of():
    declared, faint = Source.custom([0.5, 0.5], classical=True), Source.custom([1 - 1e-4, 1e-4])
    result = swept({"declared": declared, "faint": faint})
    assert result.classical.tolist() == [True, False]
    assert "(declared) counts as classical only because" in result.warnings[-2]
    assert "(faint) counts as nonclassical, but" in result.warnings[-1]
