"""Faults that a file admits to, in both verdicts."""

import pytest

from experiments import setup_response
from reconstruction import Doubt, judge, judge_with_device
from reconstruction.verdicts.decision import result_of

from helpers import counted, setup_of

SETUP = setup_of("paper-8", state="fock", photons=1)
NEED_TIMES = {"no paralysis", "no late cable", "no late cross-talk", "guard long enough"}


@pytest.fixture(scope="module")
def photons():
    return counted(SETUP, 20_000)


def verdicts(counts, *faults):
    counts = counts.doubted(frozenset(Doubt(fault, "the list") for fault in faults))
    plain = judge(counts)
    assert result_of(counts) == plain.result
    return plain, judge_with_device(counts, setup_response(SETUP), trust_setup=True)


def named(verdict, status):
    return {check.name for check in verdict.checks if check.status == status}


@pytest.mark.parametrize(
    ("faults", "names"),
    [
        (["shared dead time"], {"no shared dead time"}),
        (["event filter", "unknown pulse times"], {"no event filter"}),
        (["dropped events", "short span"], {"no dropped events", "all light recorded"}),
    ],
)
def test_each_fault_fails_its_own_check(photons, faults, names):
    for verdict in verdicts(photons, *faults):
        assert (verdict.result, named(verdict, "failed")) == ("cannot tell", names)
        assert verdict.reason.count("the list") == len(names)


def test_unknown_pulse_times_leave_checks_untested_and_the_certificate_standing(photons):
    timed, untimed = verdicts(photons), verdicts(photons, "unknown pulse times")
    for before, after in zip(timed, untimed, strict=True):
        assert (after.result, after.p_value) == ("nonclassical", before.p_value)
        # One photon has no close pairs but those of successive pulses.
        untested = named(after, "not testable") - {"no shared dead time"}
        assert untested == named(before, "not testable") - {"no shared dead time"} | NEED_TIMES
        assert named(before, "passed") & NEED_TIMES
    (added,) = set(untimed[0].assumes) - set(timed[0].assumes)
    assert "times are unknown" in added
