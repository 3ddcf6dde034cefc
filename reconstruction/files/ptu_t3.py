"""The clock of a T3 file: which delays it could record, and whether its records agree with it."""

import math
from collections.abc import Iterator

from reconstruction.base.findings import Finding, warning
from reconstruction.files.ptu_header import Header, unusable
from reconstruction.files.ptu_records import Layout, Scale
from reconstruction.records.tags import MAX_PERIOD_PS, MIN_PERIOD_PS

_MOST_OFFSET_NS = 10**9
# The sync jitters, so sound files hold a few delays just past the period.
_PERIOD_SLACK, _JITTER_PS, _MANY_LATE = 1.02, 500, 1e-3
# The rate meter counts for a tenth of a second, and the computer times the run.
_RATE_SLACK, _RATE_STEP_HZ = 0.02, 10
_DURATION_SLACK, _DURATION_STEP_S = 0.1, 0.5
_REMEDY = "check the sync's cable, trigger level and divider, or record in T2 mode"


def t3_scale(header: Header) -> Scale:
    period_ps = header.picoseconds("MeasDesc_GlobalResolution", MIN_PERIOD_PS, MAX_PERIOD_PS)
    step_ps = header.picoseconds("MeasDesc_Resolution", 0.01, 1e10)
    offset_ns = header.entries.get("MeasDesc_Offset", 0)
    if not isinstance(offset_ns, int | float) or not abs(offset_ns) <= _MOST_OFFSET_NS:
        raise unusable("MeasDesc_Offset", offset_ns)
    latest_ps = round(period_ps * _PERIOD_SLACK + _JITTER_PS)
    return Scale(period_ps, step_ps, round(offset_ns * 1000), latest_ps)


def recorded_range(layout: Layout, scale: Scale) -> tuple[int, int] | None:
    """The delays after each sync that a record can hold, in ps; None if that is the whole period."""
    start, period = scale.offset_ps, math.ceil(scale.tick_ps)
    stop = start + round(layout.delay_steps * scale.step_ps)
    if start <= 0 and stop >= period:
        return None
    return start, min(stop, period) if start < period else stop


def wrong_sync_rate(header: Header, scale: Scale) -> Iterator[Finding]:
    """A warning, if the sync's rate and its period are stated and do not match."""
    stated, expected = header.integer("TTResult_SyncRate"), 1e12 / scale.tick_ps
    if stated > 0 and abs(stated - expected) > _RATE_SLACK * expected + _RATE_STEP_HZ:
        yield warning(
            "sync-rate",
            f"the header states a sync rate of {stated:,} Hz but a period of "
            f"{scale.tick_ps / 1000:.6g} ns, so times and rates may be wrong",
            _REMEDY,
        )


def late_tags(scale: Scale, late: int, tags: int) -> Iterator[Finding]:
    """A warning, if more than a few delays are longer than the period."""
    if late > _MANY_LATE * tags:
        yield warning(
            "wrong-period",
            f"{late:,} of the {tags:,} tags come later after their sync than the period of "
            f"{scale.tick_ps / 1000:.6g} ns, so the sync is irregular or its period is wrong, and "
            "they were given to later pulses",
            _REMEDY,
        )


def wrong_duration(header: Header, layout: Layout, scale: Scale, syncs: int) -> Iterator[Finding]:
    """A warning, if the syncs that a whole file's overflows count do not fill the stated time."""
    stated_s = header.integer("TTResult_StopAfter") / 1000
    unwritten = layout.wrap_ticks * (2**layout.tick_bits if layout.counts_wraps else 1)
    least_s, most_s = (count * scale.tick_ps * 1e-12 for count in (syncs, syncs + unwritten))
    slack_s = _DURATION_SLACK * stated_s + _DURATION_STEP_S
    if stated_s > 0 and not least_s - slack_s <= stated_s <= most_s + slack_s:
        yield warning(
            "sync-count",
            f"the file counts {syncs / stated_s:,.0f} syncs a second over its {stated_s:g} s, but "
            f"its header's period means {1e12 / scale.tick_ps:,.0f}, so times and rates may be "
            "wrong",
            _REMEDY,
        )
