"""What blinking, saturation and dead time do to the correlations, where that exceeds their errors."""

from reconstruction.base.estimate import Estimate
from reconstruction.base.findings import Finding, note, warning
from reconstruction.base.wording import number
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_pairs import Memory, has_two_detectors, saturation_shift
from reconstruction.statistics.live_time import guarded_lags
from reconstruction.statistics.runs import mean_clicks
from reconstruction.statistics.side_peaks import SIDE_LAGS
from reconstruction.statistics.significance import CLEAR_SIGMAS, excess_sigmas
from reconstruction.statistics.summary import CorrelationSummary, nearest_side_peak
from reconstruction.statistics.widening import widening_warnings


def _side_peaks(
    counts: ClickCounts, light: ClickCounts, found: CorrelationSummary
) -> Finding | None:
    if not found.g2_by_lag or not isinstance(found.g2_side_peaks, Estimate):
        return None
    nearest = nearest_side_peak(counts, light, found.g2_by_lag)
    seen, by_chance = found.g2_by_lag.pooled(nearest, nearest + SIDE_LAGS - 1)
    leeway = 0.0
    if nearest <= guarded_lags(counts):  # dead time alone moves these; see `nearest_side_peak`
        q = mean_clicks(light) / len(set(light.detectors or ()))
        leeway = q * abs(found.g2_side_peaks.value - 1) * by_chance
    explained = min(max(seen, by_chance - leeway), by_chance + leeway)
    if abs(excess := excess_sigmas(seen, explained)) < CLEAR_SIGMAS:
        return None
    cause = "the source blinks or drifts"
    remedy = "for the source while it is on, quote and plot g2 over the side peaks"
    if excess < 0:
        cause, remedy = "the detectors are paralysed", "attenuate the light"
    text = (
        f"the two values of g2 differ because the side peaks are {seen / by_chance:.4g} times as "
        f"high as by chance, as when {cause}"
    )
    lags, value = found.g2_by_lag.lags, found.g2_by_lag.value
    is_halved = (lags > SIDE_LAGS) & ((value - 1) / (seen / by_chance - 1) < 0.5)
    if excess > 0 and is_halved.any() and excess > 10 * CLEAR_SIGMAS:
        lag, pairs = lags[is_halved][0], counts.click_pairs
        time = (
            f", or {number(lag * pairs.period_ps / 1e6)} µs" if pairs and not counts.heralds else ""
        )
        text += f" (their excess has halved by lag {lag:,}{time})"
    if widening_warnings(light):  # the same cause, so one finding tells of both
        text += ". The light also has slower changes, so the errors may still be too small"
        remedy += ", and measure for longer"
    return warning("side-peaks-differ", text, remedy)


def _saturation(counts: ClickCounts, found: CorrelationSummary) -> Finding | None:
    if not isinstance(g2 := found.g2, Estimate) or abs(g2.value - 1) < CLEAR_SIGMAS * g2.error:
        return None
    if (shift := saturation_shift(counts, g2)) <= g2.error:
        return None
    own = found.photon_correlations.get(2)
    remedy = "attenuate the light"
    if isinstance(own, Estimate) and own.error < shift:
        remedy = f"quote the photons' own g2, which is {own}"
    return warning(
        "saturation",
        f"the bins saturate, which moves g2 towards 1 by roughly {shift:.1g}, and the higher "
        f"orders by more",
        remedy,
    )


def _memory(counts: ClickCounts, found: CorrelationSummary, on_equal_bins: bool) -> Finding | None:
    memory = Memory.of(counts)
    if not (memory and memory.is_clear and isinstance(found.g2, Estimate)):
        return None
    text = (
        f"two bins of one detector click together {memory.same / memory.same_by_chance:.3g} times "
        f"as often as by chance, against {found.g2.value:.3g} for bins of different ones, as with "
        f"{memory.cause}. g2 leaves those pairs out, but that "
        f"{'raises' if memory.is_raised else 'lowers'} g(3) and above of the clicks"
    )
    if not on_equal_bins:
        return note("detector-memory", text)
    text += ", and biases the mean and the distributions of photons, whose own g(m) are withheld"
    return warning("detector-memory", text, "describe the detector with --setup")


def distortions(
    counts: ClickCounts, light: ClickCounts, found: CorrelationSummary, *, on_equal_bins: bool
) -> list[Finding]:
    """`on_equal_bins` says that the photons' figures come from an inversion, not from a response."""
    texts = _saturation(light, found), _memory(light, found, on_equal_bins)
    return list(filter(None, [_side_peaks(counts, light, found), *texts]))


def assumptions(
    counts: ClickCounts, light: ClickCounts, found: CorrelationSummary
) -> list[Finding]:
    """A note where g2 cannot keep to bins of different detectors, or to the nearest side peaks."""
    by_lag = found.g2_by_lag if isinstance(found.g2_side_peaks, Estimate) else None
    if by_lag and (nearest := nearest_side_peak(counts, light, by_lag)) > 1:
        return [
            note(
                "far-side-peaks",
                "Dead time distorts the nearest side peaks, so g2 over the side peaks uses the lags "
                f"{nearest} to {nearest + SIDE_LAGS - 1}",
            )
        ]
    if has_two_detectors(counts) or not isinstance(found.g2, Estimate):
        return []
    also = " and unequal bins lower" if counts.pairs is None else " lowers"
    return [
        note(
            "all-pairs-of-bins",
            "g2 and the photons' g(m) are taken from all pairs of bins, so afterpulses raise "
            f"each, and dead time{also} it",
        )
    ]
