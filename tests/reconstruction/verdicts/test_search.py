"""A search for classical light that the verdict certifies, when it is told nothing or is misled."""

import math

import numpy as np
from hypothesis import given, reject, strategies as st, target

from experiments import Reading
from reconstruction import InputError, TagStream, judge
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
    """Evenly over the decades. Plain floats would crowd at the ends."""
    return st.sampled_from(np.geomspace(high, low, 12).tolist())


def faults(setup):
    """Each is a set of changes. They are combined freely, on top of whatever the bench has."""
    period, detectors = 1e9 / setup.source.repetition_rate_hz, setup.network.detectors

    on_b = np.arange(detectors) >= detectors // 2

    def each(values):
        return st.lists(values, min_size=detectors, max_size=detectors)

    def changes(**values):
        return st.fixed_dictionaries(values)

    def late(periods):
        return on_b * round(periods * period, 3)

    fluctuation = st.one_of(
        changes(alternation=scale(0.1, 1)),
        changes(
            drift=scale(0.1, 1), drift_period_s=scale(2.2, 300).map(lambda n: n * period / 1e9)
        ),
        changes(intensity_noise=scale(0.1, 1), noise_memory_pulses=scale(0.1, 100)),
        changes(on_share=scale(0.1, 0.9), blink_time_ns=scale(period, 300 * period)),
        changes(state=st.just("thermal")),
    )

    def with_fluctuation(fault):
        return st.tuples(fault, fluctuation).map(lambda both: both[0] | both[1])

    return st.one_of(
        changes(shared_dead_time_ns=scale(0.1, 3 * period), lifetime_ps=st.sampled_from([0, 1000])),
        changes(
            polarisation_noise=scale(0.1, 1),
            polarisation_contrast=each(st.sampled_from([0.6, 0.3, 0])).map(
                lambda v: (1 - 2 * on_b) * v
            ),
            noise_memory_pulses=st.sampled_from([0, 1, 30]),
        ),
        with_fluctuation(changes(cable_delay_ns=scale(1, 40).map(round).map(late))),
        with_fluctuation(
            changes(
                paralyzable=st.just(True),
                dead_time_ns=scale(period / 2, 4 * period),
                mean_photons=scale(1, 10),
                efficiency=each(st.sampled_from([0.6, 0.15])),
            )
        ),
        changes(
            crosstalk_probability=scale(0.003, 0.1),
            crosstalk_delay_ns=scale(1, 60).map(lambda n: round(n) * period),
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
    return setup, draw(st.sampled_from([told, None])), draw(scale(1e4, 1e6))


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
    untestable = {check.name for check in verdict.checks if check.status == "not testable"}
    is_excused = (setup.tagger.shared_dead_time_ns and "no shared dead time" in untestable) or (
        setup.apparatus.sees_polarisation and "fixed splitting ratio" in untestable
    )
    if is_excused:
        return False
    failed = sum(check.status == "failed" for check in verdict.checks)
    target(-math.log(verdict.p_value or 1), label="the verdict's p-value")
    target(min(-math.log(plain_p), 30) / (1 + failed), label="that of the test without checks")
    return verdict.result == "nonclassical"


@given(misled_labs())
def test_no_classical_light_is_certified(lab):
    assert not is_fooled(*lab)
