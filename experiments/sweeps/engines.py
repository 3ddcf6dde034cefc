"""Which engine runs a point."""

from experiments.sweeps.grid import Point
from reconstruction import InputError
from reconstruction.counting.tally import dead_time_may_hide
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from simulator import Declined, Setup, predict
from simulator.exact.neglect import accuracy_of
from simulator.montecarlo.engine import check_run

TOLERATED_BIAS = 0.1  # σ


def _exact_bias(setup: Setup, pulses: float) -> tuple[float, str]:
    """How far the exact engine may bias a test, in σ, and through what. Raises `Declined`."""
    apparatus = setup.apparatus
    if setup.bins > MAX_PATTERN_BINS:
        raise Declined(f"it draws experiments on at most {MAX_PATTERN_BINS} bins")
    accuracy = accuracy_of(apparatus)
    has_many_states = apparatus.bank.crosstalk.any() and (setup.bins > 8 or apparatus.detectors > 2)
    if has_many_states or (setup.source.gamma_shape is None and setup.source.mean > 20):
        _ = predict(setup).coincidence_table  # it may find the setup too large only by trying
    if dead_time_may_hide(setup.layout, apparatus.period_ps):
        return float("inf"), "the verdict's check for paralysed detectors"
    largest = accuracy.neglected[0].effect if accuracy.neglected else ""
    return accuracy.bias_in_sigmas(pulses), largest


def exact_serves(setup: Setup, pulses: float) -> bool:
    try:
        return _exact_bias(setup, pulses)[0] <= TOLERATED_BIAS
    except Declined:
        return False


def choose_engine(point: Point, wanted: str) -> tuple[str, str | None]:
    """The engine and, if "exact" was forced on a point that it may bias, the neglected effect."""
    if wanted == "exact":
        bias, effect = _exact_bias(point.setup, point.pulses)
        return wanted, effect if bias > TOLERATED_BIAS else None
    if wanted == "auto" and exact_serves(point.setup, point.pulses):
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
