"""Write tags, sync included, in the format that a file's extension names."""

import shutil
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.files import hdf5, ptu, swabian
from reconstruction.files.atomic import PathLike, check_writable, whole_file
from reconstruction.records.tags import MAX_CHANNEL, SYNC_CHANNEL, TagStream, TimeTags

MAX_FILE_PULSES = 10**11
_MULTIHARP_T2, _TICK_BITS = 0x00010207, 25
_PTU_SYNC, _PTU_OVERFLOW = 64, 127


def _write_csv(path: Path, stream: TagStream) -> None:
    with path.open("w", encoding="ascii", newline="") as file:
        file.write("channel,time_ps\n")
        for tags in stream:
            cells = np.column_stack([tags.channels, tags.times_ps]).ravel().tolist()
            file.write("%d,%d\n" * len(tags) % tuple(cells))


def _write_hdf5(path: Path, stream: TagStream) -> None:
    import h5py

    # Checksums make a damaged file fail rather than give other tags.
    with h5py.File(path, "w", libver="v110") as file:
        known = {"setup": stream.setup, "seed": stream.seed, "period_ps": stream.period_ps}
        file.attrs.update(format=np.bytes_(hdf5.FORMAT), format_version=hdf5.FORMAT_VERSION)
        for name, value in known.items():
            if value is not None:
                file.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
        columns = [
            file.create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(2**13,), fletcher32=True
            )
            for name, dtype in (("channel", "<i2"), ("time_ps", "<i8"))
        ]
        for tags in stream:
            for column, values in zip(columns, (tags.channels, tags.times_ps), strict=True):
                column.resize((len(column) + len(tags),))
                column[len(column) - len(tags) :] = values


def _write_swabian(path: Path, stream: TagStream) -> None:
    with path.open("wb") as file:
        for tags in stream:
            records = np.zeros(len(tags), swabian.RECORD)
            records["channel"], records["time"] = tags.channels, tags.times_ps
            file.write(records.tobytes())


def _ptu_entry(name: str, value: int | float | str | None) -> bytes:
    start = struct.pack("<32si", name.encode(), -1)
    if isinstance(value, str):
        text = value.encode("ascii", "replace")
        text += bytes(8 - len(text) % 8)
        return start + struct.pack("<Iq", 0x4001FFFF, len(text)) + text
    if isinstance(value, float):
        return start + struct.pack("<Id", 0x20000008, value)
    return start + struct.pack("<Iq", 0xFFFF0008 if value is None else 0x10000008, value or 0)


def _ptu_header(stream: TagStream, records: int, last_ps: int) -> bytes:
    entries: dict[str, int | float | str | None] = {
        "CreatorSW_Name": "tmdbench",
        "File_Comment": f"# seed {stream.seed}\n{stream.setup}" if stream.setup else "",
        "HW_Type": "MultiHarp",
        "HWSync_Divider": stream.sync_divider,
        "Measurement_Mode": 2,
        "Measurement_SubMode": 0,
        "MeasDesc_GlobalResolution": 1e-12,
        "MeasDesc_Resolution": 1e-12,
        "MeasDesc_AcquisitionTime": -(-last_ps // 10**9),
        "TTResult_SyncRate": round(1e12 / stream.period_ps) if stream.period_ps else 0,
        "TTResult_NumberOfRecords": records,
        "TTResultFormat_TTTRRecType": _MULTIHARP_T2,
        "TTResultFormat_BitsPerRecord": 32,
        "Header_End": None,
    }
    return ptu.MAGIC + b"1.0.00\0\0" + b"".join(map(_ptu_entry, entries, entries.values()))


def _ptu_records(tags: TimeTags, last_ps: int) -> bytes:
    if tags.channels.min() < 0 or tags.channels.max() > 64:
        raise InputError("a PTU file holds the sync as channel 0 and the inputs 1 to 64")
    codes = np.where(tags.channels == SYNC_CHANNEL, _PTU_SYNC, tags.channels - 1).astype(np.int64)
    records = codes << _TICK_BITS | tags.times_ps & 2**_TICK_BITS - 1
    wraps = np.diff(tags.times_ps >> _TICK_BITS, prepend=last_ps >> _TICK_BITS)
    where = np.flatnonzero(wraps)
    overflows = _PTU_OVERFLOW << _TICK_BITS | wraps[where]
    return np.insert(records, where, overflows).astype("<u4").tobytes()


def _write_ptu(path: Path, stream: TagStream) -> None:
    """PTU times start at zero, so a run that starts earlier, or far later, is shifted there."""
    with path.open("wb") as file:
        header_bytes, last_ps, shift = file.write(_ptu_header(stream, 0, 0)), 0, None
        for tags in stream:
            if shift is None:
                shift = 0 if 0 <= tags.times_ps[0] < 2**49 else -int(tags.times_ps[0])
            times = tags.times_ps + shift
            if np.diff(times, prepend=last_ps).max() >= 2**49:
                raise InputError("a pause between tags is past the limit of 9 minutes for PTU")
            file.write(_ptu_records(TimeTags(tags.channels, times), last_ps))
            last_ps = int(times[-1])
        records = (file.tell() - header_bytes) // 4
        file.seek(0)
        file.write(_ptu_header(stream, records, last_ps))


_WRITERS: dict[str, tuple[Callable[[Path, TagStream], None], int]] = {  # with the bytes of a tag
    ".csv": (_write_csv, 12),
    ".h5": (_write_hdf5, 10),
    ".hdf5": (_write_hdf5, 10),
    ".ptu": (_write_ptu, 4),
    ".dump": (_write_swabian, 16),
}


def _without_losses(tags: TimeTags) -> TimeTags:
    if tags.channels.max() > MAX_CHANNEL:
        raise InputError(
            "these tags have lost stretches, which a copy would turn into empty pulses"
        )
    return tags


def write_tags(stream: TagStream, path: PathLike) -> None:
    """Write `.csv`, `.h5`, `.ptu` (T2) or `.dump` (Swabian). The file appears whole or not at all."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"cannot write {path}: its extension must be one of {', '.join(_WRITERS)}")
    if stream.sync and stream.sync.pulses is None:
        raise InputError(f"cannot write {path}: these tags have no sync tags and no pulse count")
    check_writable(path)
    write, tag_bytes = _WRITERS[suffix]
    pulses = (stream.sync and stream.sync.pulses) or 0
    free = shutil.disk_usage(Path(path).resolve().parent).free
    if pulses > MAX_FILE_PULSES or pulses * tag_bytes > free:
        raise InputError(
            f"cannot write {path}: its sync tags alone take {pulses * tag_bytes / 1e9:,.0f} GB, "
            f"and the limits are {MAX_FILE_PULSES:g} pulses and the {free / 1e9:,.0f} GB that are "
            "free"
        )
    as_tagged = TagStream(
        lambda: map(_without_losses, filter(len, stream.with_sync_tags())),
        period_ps=stream.sync.period_ps if stream.sync else stream.period_ps,
        sync_divider=stream.sync_divider,
        setup=stream.setup,
        seed=stream.seed,
    )
    with whole_file(path) as scratch:
        write(scratch, as_tagged)
