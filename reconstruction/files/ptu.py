"""Open PicoQuant's files, T2 and T3: PTU, and the older formats that have the same records."""

from collections.abc import Iterator
from dataclasses import replace

from reconstruction.base.errors import InputError
from reconstruction.base.findings import note, warning
from reconstruction.files import ptu_older, ptu_t3
from reconstruction.files.atomic import PathLike
from reconstruction.files.binary import read_records, tell_once, whole_records
from reconstruction.files.ptu_faults import ROUTER, admitted_faults, has_router
from reconstruction.files.ptu_header import MAGIC, Header, ptu_header
from reconstruction.files.ptu_records import LAYOUTS, RECORD, Scale, decode
from reconstruction.files.text import IF_CUT_OFF, open_bytes
from reconstruction.records.doubts import Doubt
from reconstruction.records.tags import MAX_TIME_PS, RegularSync, TagStream, TimeTags

_PARSERS = {
    MAGIC: ptu_header,
    ptu_older.PICOHARP_MAGIC: ptu_older.picoharp_header,
    ptu_older.HYDRAHARP_MAGIC: ptu_older.hydraharp_header,
}
MAGICS = tuple(_PARSERS)
_MAX_HEADER_BYTES = 2**22
_MAX_DIVIDER = 1024


def _read_header(path: PathLike) -> Header:
    with open_bytes(path) as file:
        head = file.read(_MAX_HEADER_BYTES)  # so that a damaged length cannot ask for more
    for magic, parse in _PARSERS.items():
        if head.startswith(magic):
            return parse(head)
    raise InputError(
        "this is not a PTU file, nor an older one of PicoQuant: it starts with none of PQTTTR, "
        "PicoHarp 300 and HydraHarp"
    )


def _record_type(header: Header) -> int:
    kind = header.integer("TTResultFormat_TTTRRecType")
    if kind not in LAYOUTS:
        shown = hex(kind) if kind else "missing"
        raise InputError(f"the PTU record type ({shown}) is none of the T2 and T3 types we know")
    return kind


def _record_count(path: PathLike, header: Header) -> tuple[int, list[str]]:
    count, warnings = whole_records(path, header.size, RECORD)
    if (stated := header.integer("TTResult_NumberOfRecords")) != count:
        warnings.append(
            warning(
                "record-count",
                f"the header states {stated} records but the file holds {count:,}, as after an "
                "aborted run or when a file is cut off; all that it holds were read",
                IF_CUT_OFF,
            )
        )
    return count, warnings


def _as_t2(stream: TagStream, header: Header) -> TagStream:
    """The divider belongs to the SYNC input, channel 0, and says nothing of any other."""
    stated = header.integer("HWSync_Divider")
    divider = stated if 1 < stated <= _MAX_DIVIDER else 1
    return replace(stream, sync_divider=divider, format=header.format or "ptu-t2")


def _as_t3(stream: TagStream, header: Header, scale: Scale) -> TagStream:
    """The instrument has undone its divider: the records count every pulse."""
    stream.warnings.extend(ptu_t3.wrong_sync_rate(header, scale))
    if stream.recorded_ps:
        start, stop = stream.recorded_ps
        stream.notes.append(
            note(
                "recorded-span",
                f"Only the delays from {start / 1000:g} to {stop / 1000:g} ns were recorded, of a "
                f"period of {scale.tick_ps / 1000:g} ns",
            )
        )
    return replace(stream, sync=RegularSync(scale.tick_ps), format=header.format or "ptu-t3")


def read_ptu(path: PathLike) -> TagStream:
    header = _read_header(path)
    layout = LAYOUTS[kind := _record_type(header)]
    if layout.is_t3:
        scale = ptu_t3.t3_scale(header)
        recorded = ptu_t3.recorded_range(layout, scale)
    else:
        scale = Scale(header.picoseconds("MeasDesc_GlobalResolution", 0.01, 1e12))
        recorded = None
    count, warnings = _record_count(path, header)
    is_whole = not warnings
    faults = admitted_faults(header, seems_whole_period=layout.is_t3 and not recorded)
    warnings += faults.values()
    doubts = set(faults)  # like the warnings, they grow as the records are read
    if has_router(kind, read_records(path, header.size, RECORD, count)):
        doubts |= {ROUTER}

    def chunks() -> Iterator[TimeTags]:
        base = tags = late = 0
        for records in read_records(path, header.size, RECORD, count):
            channels, times, base, newly_late = decode(records, layout, scale, base)
            if (base + layout.wrap_ticks) * max(scale.tick_ps, 1) > MAX_TIME_PS:
                raise InputError(f"the times pass the limit of {MAX_TIME_PS:g} ps; it is damaged")
            tags, late = tags + len(times), late + newly_late
            yield TimeTags(channels, times)
        if layout.is_t3:
            tell_once(warnings, too_late := list(ptu_t3.late_tags(scale, late, tags)))
            doubts.update([Doubt("wrong period", "the file's records")] if too_late else [])
            if is_whole:
                tell_once(warnings, ptu_t3.wrong_duration(header, layout, scale, base))

    stream = TagStream(
        chunks, warnings=warnings, doubts=doubts, recorded_ps=recorded, **header.simulation()
    )
    return _as_t3(stream, header, scale) if layout.is_t3 else _as_t2(stream, header)
