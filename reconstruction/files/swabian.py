"""Swabian Instruments `Dump` files: 16-byte records and no header."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Booleans
from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.binary import read_records, whole_records
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS, MAX_CHANNEL, TagStream, TimeTags

RECORD = np.dtype(
    [("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")]
)
_TAG, _ERROR, _OVERFLOW_BEGINS, _OVERFLOW_ENDS, _MISSED_EVENTS = range(5)


def _is_valid(records: NDArray[Any]) -> Booleans:
    is_channel = (records["channel"] >= -MAX_CHANNEL) & (records["channel"] <= MAX_CHANNEL)
    return np.where(records["type"] == _TAG, is_channel, records["type"] <= _MISSED_EVENTS)


def looks_like_dump(head: bytes) -> bool:
    """Valid records, on a few channels, whose times mostly rise."""
    records = np.frombuffer(head, RECORD, len(head) // RECORD.itemsize)
    tags = records[records["type"] == _TAG]
    rises = tags["time"][1:] > tags["time"][:-1]
    return bool(
        _is_valid(records).all()
        and tags["time"].any()
        and len(np.unique(tags["channel"])) <= 128
        and rises.sum() >= len(rises) / 4
    )


def _with_losses(records: NDArray[Any], is_lost: bool, last_ps: int) -> tuple[TimeTags, bool]:
    """Turn the special records into the edges of lost stretches."""
    parts, start = [], 0
    for i in np.flatnonzero(records["type"] != _TAG).tolist():
        parts.append(TimeTags(records["channel"][start:i], records["time"][start:i]))
        last_ps = int(records["time"][i - 1]) if i > start else last_ps
        kind, time, start = records["type"][i], int(records["time"][i]), i + 1
        edges = []
        if kind == _OVERFLOW_BEGINS:
            edges, is_lost = [(LOSS_BEGINS, time)], True
        elif kind == _OVERFLOW_ENDS:  # without a beginning, it began after the last tag
            edges, is_lost = [(LOSS_BEGINS, last_ps)] * (not is_lost) + [(LOSS_ENDS, time)], False
        elif kind == _ERROR:
            raise InputError(
                f"the tagger reports an error after the tag at {last_ps} ps, so its time base is "
                "no longer valid; check its clock input, and keep only the records before that"
            )
        elif not is_lost:
            edges = [(LOSS_BEGINS, last_ps), (LOSS_ENDS, max(time, last_ps))]
        parts.append(TimeTags(*np.array(edges, np.int64).reshape(-1, 2).T))
    parts.append(TimeTags(records["channel"][start:], records["time"][start:]))
    return parts[0] if len(parts) == 1 else TimeTags.joined(parts), is_lost


def read_swabian(path: PathLike) -> TagStream:
    count, warnings = whole_records(path, 0, RECORD)

    def chunks() -> Iterator[TimeTags]:
        seen, is_lost, last_ps = 0, False, None
        for records in read_records(path, 0, RECORD, count):
            if not (valid := _is_valid(records)).all():
                raise InputError(
                    f"record {seen + valid.argmin() + 1:,} is not one of a Swabian dump; the file "
                    "is damaged or of another format"
                )
            last_ps = int(records["time"][0]) if last_ps is None else last_ps
            tags, is_lost = _with_losses(records, is_lost, last_ps)
            seen, last_ps = seen + len(records), int(tags.times_ps[-1]) if len(tags) else last_ps
            yield tags

    return TagStream(chunks, format="swabian", warnings=warnings)


def write_swabian(path: Path, stream: TagStream) -> None:
    with path.open("wb") as file:
        for tags in stream:
            records = np.zeros(len(tags), RECORD)
            records["channel"], records["time"] = tags.channels, tags.times_ps
            file.write(records.tobytes())
