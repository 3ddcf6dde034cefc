"""qutools quTAG binary files."""

from collections.abc import Iterator

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.binary import read_records, whole_records
from reconstruction.files.text import open_bytes
from reconstruction.records.tags import TagStream, TimeTags

MAGIC = bytes.fromhex("87B391FA")
_HEADER_BYTES = 40
_RECORD = np.dtype([("time", "<i8"), ("channel", "<u2")])
_FIRST_MARKER = 100


def without_markers(tags: TimeTags) -> TimeTags:
    return tags[tags.channels < _FIRST_MARKER]


def read_qutag(path: PathLike) -> TagStream:
    with open_bytes(path) as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES or not header.startswith(MAGIC):
        raise InputError("this is not a quTAG binary file: its 40-byte header is missing")
    count, warnings = whole_records(path, _HEADER_BYTES, _RECORD)

    def chunks() -> Iterator[TimeTags]:
        for records in read_records(path, _HEADER_BYTES, _RECORD, count):
            tags = without_markers(TimeTags(records["channel"], records["time"]))
            yield TimeTags(tags.channels + 1, tags.times_ps)  # the front panel counts from 1

    return TagStream(chunks, format="qutag", warnings=warnings)
