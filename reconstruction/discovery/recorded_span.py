"""In T3 mode and in lists, a tagger keeps only the tags within a range of times after each sync."""

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.counting.plan import CountingPlan
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.tags import TagStream

_LEAST_RECORDED = 0.5  # of a window; one with less is refused
_SLACK = 0.02  # of a window, which may lie outside the range without a warning


def _short_range(stream: TagStream) -> tuple[int, int] | None:
    range_ps, sync = stream.recorded_ps, stream.sync
    is_short = range_ps and sync and range_ps[1] - range_ps[0] < (1 - _SLACK) * sync.period_ps
    return range_ps if is_short else None


def confining(stream: TagStream, period_ps: float) -> tuple[int, int] | None:
    """The range to which each pulse's tags are confined, if no train can wrap around the sync."""
    if not stream.sync or abs(period_ps / stream.sync.period_ps - 1) > _SLACK:
        return None
    return _short_range(stream) or (None if stream.has_pulse_times else (0, int(period_ps)))


def _in_words(range_ps: tuple[int, int]) -> str:
    start, stop = (edge / 1000 for edge in range_ps)
    return f"the file holds only the tags from {start:.4g} to {stop:.4g} ns after each sync"


def caveat(stream: TagStream) -> str:
    return f", but {_in_words(range_ps)}" if (range_ps := _short_range(stream)) else ""


def _recorded_share(window: Bin, range_ps: tuple[int, int], period_ps: float) -> float:
    start = (window.start_ps - range_ps[0]) % period_ps
    length, kept = window.stop_ps - window.start_ps, range_ps[1] - range_ps[0]
    inside = sum(max(min(start + length, at + kept) - max(start, at), 0) for at in (0, period_ps))
    return inside / length


def check_recorded(layout: BinLayout, stream: TagStream) -> list[Finding]:
    """Refuse windows that lie outside the recorded range, and warn of those that are cut by it."""
    range_ps, windows = stream.recorded_ps, layout.bins + layout.heralds
    if not range_ps or not stream.sync or layout.pick_every > 1:
        return []
    shares = {
        window: _recorded_share(window, range_ps, stream.sync.period_ps) for window in windows
    }
    if missing := [window for window, share in shares.items() if share < _LEAST_RECORDED]:
        raise InputError(
            f"{len(missing)} of the {len(windows)} windows, such as {missing[0]}, lie past what was "
            f"recorded: {_in_words(range_ps)}. Record again with a coarser resolution or in T2 mode"
        )
    cut = [window for window, share in shares.items() if share < 1 - _SLACK]
    text = "the window {} was not recorded in full: " + _in_words(range_ps)
    remedy = "narrow it, or record with a coarser resolution"
    return [warning("cut-window", text.format(window), remedy) for window in cut[:1]]


def _lost_light(layout: BinLayout, stream: TagStream) -> list[Finding]:
    """For bins that were found: whether a peak is cut off, or its train would go on past the range."""
    if not (range_ps := _short_range(stream)) or layout.pick_every > 1:
        return []
    assert stream.sync
    for channel in layout.channels:
        windows = layout.on(channel)[-2:]
        middles = [(window.start_ps + window.stop_ps) / 2 for window in windows]
        next_ps = max(windows[-1].stop_ps, 2 * middles[-1] - middles[0])
        if next_ps - middles[-1] // stream.sync.period_ps * stream.sync.period_ps >= range_ps[1]:
            text = (
                f"{_in_words(range_ps)}, and the light of channel {channel} may go on beyond that, so "
                "bins may be missing"
            )
            return [warning("short-span", text, "if none are, give them with --bin or --setup")]
    return []


def review(plan: CountingPlan, stream: TagStream) -> list[Finding]:
    cut = check_recorded(plan.layout, stream)
    return _lost_light(plan.layout, stream) if plan.is_found("bins") else cut
