"""The faults that a PicoQuant file declares, each of which loses tags."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.findings import Finding, warning
from reconstruction.files.ptu_header import Header
from reconstruction.files.ptu_records import LAYOUTS, PICOHARP_T3
from reconstruction.records.doubts import Doubt

ROUTER = Doubt("shared dead time", "the router of a PicoHarp 300 in T3 mode")
_HEADER = "the file's header"
_EVENTS_DROPPED, _SPAN_TOO_SMALL = 0x80, 0x400  # among the warning flags
_STOPPED_BY_ERROR = 3  # the one positive reason to stop that is an error; all negative ones are
_OVERRUNS = {-2: "the tagger's buffer overran", -9: "the software's buffer overran"}


def has_router(kind: int, chunks: Iterable[NDArray[np.uint32]]) -> bool:
    """A PicoHarp 300 has one T3 input, so two channels mean a router, whatever the header says."""
    if kind != PICOHARP_T3:
        return False
    layout = LAYOUTS[kind]
    is_seen = np.zeros(len(layout.channels), bool)
    for records in chunks:
        is_seen[records >> layout.code_shift] = True
        if is_seen[layout.channels >= 0].sum() > 1:
            return True
    return False


def _lost_events(header: Header) -> Finding | None:
    """Why events may be missing from the run. An error need not have stopped it at once."""
    reason = header.integer("TTResult_StopReason")
    if reason in _OVERRUNS:
        what, remedy = f"{_OVERRUNS[reason]} and events were dropped", "lower the count rate"
    elif reason < 0 or reason == _STOPPED_BY_ERROR:
        what = f"an error (stop reason {reason}) ended the run, so events may have been dropped"
        remedy = "record again"
    elif header.integer("TTResult_MDescWarningFlags") & _EVENTS_DROPPED:
        what, remedy = "the tagger dropped events", "lower the count rate"
    else:
        return None
    return warning(
        "dropped-events",
        f"{what}, and the file does not say when, so pulses whose tags were lost count as empty",
        remedy,
    )


def admitted_faults(header: Header, *, seems_whole_period: bool) -> dict[Doubt, Finding]:
    """Each doubt for the verdict, with a warning for all the other numbers.

    `seems_whole_period` says that a T3 file's resolution lets its delays reach the next sync.
    """
    flags, faults = header.integer("TTResult_MDescWarningFlags"), {}
    if header.is_on("HW_MainFilt_Enabled"):
        verb = "dropped" if header.is_on("HW_MainFilt_Inverse") else "kept only"
        faults[Doubt("event filter", _HEADER)] = warning(
            "event-filter",
            f"the tagger's event filter {verb} tags that had close neighbours, so the click "
            "statistics are not those of the light",
            "record again with the filter off",
        )
    if lost := _lost_events(header):
        faults[Doubt("dropped events", _HEADER)] = lost
    if flags & _SPAN_TOO_SMALL and seems_whole_period:
        faults[Doubt("short span", _HEADER)] = warning(
            "short-span",
            "the tagger warned that its recorded range was shorter than the sync's period, so late "
            "tags may be missing",
            "record with a coarser resolution, or in T2 mode",
        )
    return faults
