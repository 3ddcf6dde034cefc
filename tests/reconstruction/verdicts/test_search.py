"""A search for classical light that the verdict certifies, when it is told nothing or is misled."""

import math

import pytest
from hypothesis import Phase, given, reject, settings, strategies as st, target

from experiments import Reading
from reconstruction import InputError, TagStream, judge
from reconstruction.verdicts.checks import checklist
from reconstruction.verdicts.exact_tails import lower_tail
from simulator import simulate, strategies

from helpers import setup_of

ALPHA = 1e-6  # so that a long search finds nothing by chance
TWO_BINS = {"splitters": [0.5], "loop_delays_ns": [], "repetition_rate_hz": 80e6, "first_bin_ns": 5}
BENCHES = [
    setup_of("paper-8"),
    setup_of("paper-4"),
    setup_of("spatial-4"),
    setup_of("paper-4", **TWO_BINS, dead_time_ns=10),
]
# What a lab may well believe of its bench.
INNOCENCE = {
    "tagger.shared_dead_time_ns": 0,
    "tagger.dead_time_ns": 0,
    "detectors.paralyzable": False,
    "detectors.cable_delay_ns": 0,
    "detectors.crosstalk_probability": 0,
    "detectors.recovery_ns": 0,
    "detectors.dead_time_ns": 5,
    "source.lifetime_ps": 0,
}


def scale(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def faults(setup):
    """Each is a set of changes. They are combined freely, on top of whatever the bench has."""
    period, detectors = 1e9 / setup.source.repetition_rate_hz, setup.network.detectors

    def each(values):
        return st.lists(values, min_size=detectors, max_size=detectors)

    def changes(**values):
        return st.fixed_dictionaries(values)

    def late(periods):
        return [0] * (detectors // 2) + [round(periods * period, 3)] * (detectors // 2)

    fluctuation = st.one_of(
        changes(alternation=st.floats(0.1, 1)),
        changes(
            drift=st.floats(0.1, 1), drift_period_s=scale(2.2, 300).map(lambda n: n * period / 1e9)
        ),
        changes(intensity_noise=st.floats(0.1, 1), noise_memory_pulses=scale(0.1, 100)),
        changes(on_share=st.floats(0.1, 0.9), blink_time_ns=scale(period, 300 * period)),
        changes(state=st.just("thermal")),
    )

    def with_fluctuation(fault):
        return st.tuples(fault, fluctuation).map(lambda both: both[0] | both[1])

    return st.one_of(
        changes(shared_dead_time_ns=scale(0.1, 3 * period), lifetime_ps=st.sampled_from([0, 1000])),
        changes(
            polarisation_noise=st.floats(0.1, 1),
            polarisation_contrast=each(st.sampled_from([0.6, -0.6, 0.2, -0.2, 0])),
            noise_memory_pulses=st.sampled_from([0, 1, 30]),
        ),
        with_fluctuation(changes(cable_delay_ns=st.integers(1, 40).map(late))),
        with_fluctuation(
            changes(
                paralyzable=st.just(True),
                dead_time_ns=scale(period / 2, 4 * period),
                mean_photons=st.floats(1, 10),
                efficiency=each(st.sampled_from([0.6, 0.15])),
            )
        ),
        changes(
            crosstalk_probability=scale(0.003, 0.1),
            crosstalk_delay_ns=st.integers(1, 60).map(lambda n: n * period),
            mean_photons=scale(0.003, 0.3),
        ),
        changes(
            recovery_ns=scale(period / 20, 3 * period), afterpulse_probability=scale(1e-3, 0.1)
        ),
        changes(background_hz=scale(0.01, 10).map(lambda photons: photons * 1e9 / period)),
    )


@st.composite
def misled_labs(draw):
    """A classical setup, what its lab believes (None: nothing), and the photons of its run."""
    setup = draw(st.sampled_from(BENCHES) | strategies.setups(classical=True))
    try:
        for fault in draw(st.lists(faults(setup), min_size=1, max_size=3)):
            setup = setup_of(setup, **fault)
        wrong = draw(st.sets(st.sampled_from(sorted(INNOCENCE))).map(set(INNOCENCE).difference))
        told = setup.changed({key: INNOCENCE[key] for key in wrong})
    except InputError:
        reject()
    return setup, draw(st.sampled_from([told, None])), draw(scale(3e3, 1e6))


def is_fooled(setup, told, photons):
    """A certificate is excused only if it says that the check for the true fault was not testable."""
    pulses = math.ceil(photons / max(setup.apparatus.events_per_pulse, 1e-3))
    stream = simulate(setup, pulses, seed=1)
    try:
        counts = Reading(told).count(TagStream(stream.read, stream.sync)).counts
    except InputError:
        return False
    verdict, tables = judge(counts, alpha=ALPHA), counts.coincidences
    plain_p = lower_tail(tables.blocks, tables.both) if tables and tables.pulses else 1
    failed = sum(check.status == "failed" for check in verdict.checks)
    target(-math.log(verdict.p_value or 1), label="the verdict's p-value")
    target(min(-math.log(plain_p), 30) / (1 + failed), label="that of the test without checks")
    untestable = {check.name for check in verdict.checks if check.status == "not testable"}
    is_excused = (setup.tagger.shared_dead_time_ns and "no shared dead time" in untestable) or (
        setup.apparatus.sees_polarisation and "fixed splitting ratio" in untestable
    )
    return verdict.result == "nonclassical" and not is_excused


@given(misled_labs())
def test_no_classical_light_is_certified(lab):
    assert not is_fooled(*lab)


@pytest.mark.parametrize("name", ["no shared dead time", "fixed splitting ratio"])
def test_the_search_finds_a_fake_when_a_check_is_removed(monkeypatch, name):
    monkeypatch.delitem(checklist.CHECKS, name)

    @settings(max_examples=3000, phases=[Phase.generate, Phase.target], report_multiple_bugs=False)
    @given(misled_labs())
    def search(lab):
        assert not is_fooled(*lab), "certified"

    with pytest.raises(AssertionError, match="certified"):
        search()
