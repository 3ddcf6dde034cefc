"""Which engine runs a point."""

from contextlib import suppress
from dataclasses import replace

from experiments.sweeps.catalogue import Reads
from experiments.sweeps.points import Point
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.records.bins import to_ps
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from simulator import Declined, Setup, predict
from simulator.exact.neglect import TOLERATED_BIAS, accuracy_of
from simulator.montecarlo.engine import check_run

LONGEST_RUN_PS = 1e18  # of a run as tags, well within the limit of their times


def _is_counted_alike(true: Setup, told: Setup) -> bool:
    """The same windows and spans, and guards that differ only in the dark counts that they veto."""
    period_ps, layouts = true.apparatus.period_ps, (true.layout, told.layout)
    if (
        told.apparatus.period_ps != period_ps
        or len({(x.bins, x.spans, x.heralds) for x in layouts}) > 1
    ):
        return False
    gap_ps = period_ps - max(span.stop_ps - span.start_ps for span in true.layout.spans or ())
    guards = {to_ps(layout.guard_ns or 0) for layout in layouts}
    return len(guards) == 1 or max(guards) <= gap_ps


def _exact_bias(point: Point, reads: Reads) -> tuple[float, str]:
    """How far the exact engine may bias a test, in σ, and through what. Raises `Declined`."""
    setup, apparatus, told = point.setup, point.setup.apparatus, point.told
    if told is None:
        raise Declined("a blind analysis needs time tags")
    if point.has_control:
        raise Declined("a control run needs time tags")
    if told is not setup and not _is_counted_alike(setup, told):
        raise Declined("the assumed setup has other windows or another guard than the true one")
    if setup.bins > MAX_PATTERN_BINS and (reads > Reads.SIDES or apparatus.herald):
        raise Declined(f"it draws whole patterns on at most {MAX_PATTERN_BINS} bins")
    accuracy = accuracy_of(apparatus)
    if apparatus.herald and (arms := predict(setup).two_arms):
        _ = arms.joint_patterns  # it may find the two arms too large
    has_many_states = apparatus.bank.crosstalk.any() and (setup.bins > 8 or apparatus.detectors > 2)
    if (
        has_many_states
        or setup.bins > MAX_PATTERN_BINS
        or (setup.source.gamma_shape is None and setup.source.mean > 20)
    ):
        _ = predict(setup).coincidence_table  # it may find the setup too large only by trying
    largest = accuracy.neglected[0].effect if accuracy.neglected else ""
    return accuracy.bias_in_sigmas(point.pulses), largest


def exact_serves(point: Point, reads: Reads = Reads.EVERYTHING) -> bool:
    try:
        return _exact_bias(point, reads)[0] <= TOLERATED_BIAS
    except Declined:
        return False


def choose_engine(
    point: Point, wanted: str, reads: Reads = Reads.EVERYTHING
) -> tuple[str, str | None]:
    """The engine and, if "exact" was forced on a point that it may bias, the neglected effect."""
    if wanted == "exact":
        bias, effect = _exact_bias(point, reads)
        return wanted, effect if bias > TOLERATED_BIAS else None
    if wanted == "auto" and exact_serves(point, reads):
        return "exact", None
    try:
        check_run(point.setup.apparatus, point.pulses)
    except InputError as error:
        if wanted != "auto":
            raise
        raise InputError(
            f"what the exact engine neglects could bias a test here, and {error}"
        ) from None
    return "tags", None


def longest_run(point: Point, wanted: str, tests: Tests, most_events: float) -> tuple[int, str]:
    """The point's pulses and their engine, or else the most pulses that either engine can serve."""
    if wanted == "exact":
        return point.pulses, choose_engine(point, wanted, tests.reads)[0]
    apparatus = point.setup.apparatus
    if wanted == "auto":
        with suppress(Declined):
            exactly = point.pulses
            while (
                exactly
                and _exact_bias(replace(point, pulses=exactly), tests.reads)[0] > TOLERATED_BIAS
            ):
                exactly //= 2
            if exactly == point.pulses or exactly * apparatus.events_per_pulse > most_events:
                return exactly, "exact"
    affordable = min(
        most_events / max(apparatus.events_per_pulse, 1e-30), LONGEST_RUN_PS / apparatus.period_ps
    )
    return max(int(min(point.pulses, affordable)), 1), "tags"
