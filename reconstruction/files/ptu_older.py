"""The headers that PicoQuant wrote before PTU: .pt2 and .pt3, .ht2 and .ht3.

They keep each number at a fixed place. Here the numbers get the names that PTU has for them, so
that all files are treated alike from then on.
"""

import struct
from typing import Any

from reconstruction.base.errors import InputError
from reconstruction.files.ptu_header import Header
from reconstruction.files.ptu_records import PICOHARP_T2, PICOHARP_T3, RECORD

PICOHARP_MAGIC, HYDRAHARP_MAGIC = b"PicoHarp 300\0", b"HydraHarp\0"
_HYDRAHARP_TYPES = {
    "1.0": {2: 0x00010204, 3: 0x00010304},
    "2.0": {2: 0x01010204, 3: 0x01010304},
}
_HYDRAHARP_T2_TICK_S = {"1.0": 0.5e-12, "2.0": 1e-12}
_MOST_INPUTS = 64
_DAMAGED = "the header is damaged or cut off; copy the file again from the instrument's computer"


def _number(head: bytes, place: int, code: str = "i") -> Any:
    if place + struct.calcsize(code) > len(head):
        raise InputError(_DAMAGED)
    return struct.unpack_from(f"<{code}", head, place)[0]


def _version(head: bytes, known: list[str]) -> str:
    version: str = _number(head, 16, "6s").split(b"\0")[0].decode("latin-1")
    if version not in known:
        raise InputError(
            f"this PicoQuant file has format version {version!r}, and we read "
            f"{' and '.join(known)}; convert it to PTU with PicoQuant's software"
        )
    return version


def _mode(head: bytes, place: int) -> int:
    mode: int = _number(head, place)
    if mode not in (2, 3):
        raise InputError(
            f"this PicoQuant file was recorded in mode {mode}, which gives histograms and no time "
            "tags; record in T2 or T3 mode"
        )
    return mode


def _tick_seconds(mode: int, sync_rate: int, t2_tick: float) -> float:
    """These headers state no T3 period, only the sync's rate in whole hertz."""
    if mode == 2:
        return t2_tick
    if sync_rate <= 0:
        raise InputError(
            f"the header states a sync rate of {sync_rate} Hz, so the period of this T3 file is "
            "unknown; let the laser run before the recording starts"
        )
    return 1 / sync_rate


def _size(head: bytes, fixed_bytes: int, imaging_words: int) -> int:
    """A scanning microscope appends a header of its own."""
    size = fixed_bytes + RECORD.itemsize * imaging_words
    if not fixed_bytes <= size <= len(head):
        raise InputError(_DAMAGED)
    return size


def picoharp_header(head: bytes) -> Header:
    """From the first bytes of a .pt2 or .pt3 file."""
    _version(head, ["2.0"])
    mode, sync_rate = _mode(head, 348), _number(head, 704)
    step_ns = float(f"{_number(head, 584, 'f'):.6g}")  # stored in single precision
    entries = {
        "TTResultFormat_TTTRRecType": PICOHARP_T3 if mode == 3 else PICOHARP_T2,
        "MeasDesc_GlobalResolution": _tick_seconds(mode, sync_rate, 4e-12),
        "MeasDesc_Resolution": step_ns * 1e-9,
        "MeasDesc_Offset": _number(head, 360),
        "HWSync_Divider": _number(head, 564),
        "TTResult_StopAfter": _number(head, 712),
        "TTResult_StopReason": _number(head, 716),
        "TTResult_NumberOfRecords": _number(head, 720),
    }
    return Header(entries, _size(head, 728, _number(head, 724)), f"pt{mode}")


def hydraharp_header(head: bytes) -> Header:
    """From the first bytes of an .ht2 or .ht3 file."""
    version, mode = _version(head, list(_HYDRAHARP_TYPES)), _mode(head, 340)
    if not 0 < (inputs := _number(head, 664)) <= _MOST_INPUTS:
        raise InputError(_DAMAGED)
    results = 696 + 20 * inputs  # past the settings and the rate of each input
    tick_s = _tick_seconds(mode, _number(head, results), _HYDRAHARP_T2_TICK_S[version])
    entries = {
        "TTResultFormat_TTTRRecType": _HYDRAHARP_TYPES[version][mode],
        "MeasDesc_GlobalResolution": tick_s,
        "MeasDesc_Resolution": _number(head, 352, "d") * 1e-12,
        "MeasDesc_Offset": _number(head, 360),
        "HWSync_Divider": _number(head, 680),
        "TTResult_StopAfter": _number(head, results + 4),
        "TTResult_StopReason": _number(head, results + 8),
        "TTResult_NumberOfRecords": _number(head, results + 16, "q"),
    }
    return Header(entries, _size(head, results + 24, _number(head, results + 12)), f"ht{mode}")
