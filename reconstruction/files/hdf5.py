"""Our own HDF5 tag files; docs/formats.md has the layout."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.binary import CHUNK_RECORDS
from reconstruction.files.deferred_errors import DeferringFile
from reconstruction.records.tags import (
    MAX_PERIOD_PS,
    MIN_PERIOD_PS,
    TagStream,
    TimeTags,
    check_channels,
)

MAGIC = b"\x89HDF\r\n\x1a\n"
FORMAT, FORMAT_VERSION = "tmdbench time tags", 1


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(_why_unreadable(error)) from None


def _why_unreadable(error: Exception) -> str:
    if "unable to lock" in str(error) or "already open" in str(error):
        return (
            "the HDF5 file is locked, since another program has it open for writing; close it "
            "there, or wait until that program has finished. If that program crashed, release "
            "the file with h5clear -s"
        )
    if "signature not found" in str(error):
        return "this is not an HDF5 file; leave out --format to have it recognised"
    if isinstance(error, PermissionError):
        return "there is no permission to read the HDF5 file"
    return f"the HDF5 file is damaged or cut off: {error!s:.200}"


def _columns(file: Any, size_bytes: int) -> tuple[Any, Any]:
    channels, times = file["channel"], file["time_ps"]
    for column in (channels, times):
        is_plain = getattr(column, "ndim", 0) == 1 and column.dtype.kind == "i"
        if not is_plain or len(column) != len(times) or (column.chunks or (0,))[0] > 2**24:
            raise InputError("channel and time_ps must be equally long lists of integers")
    if len(times) > 100 * size_bytes:
        raise InputError(f"the HDF5 file is damaged: it is too small for {len(times):,} tags")
    return channels, times


def read_hdf5(path: PathLike) -> TagStream:
    size_bytes = Path(path).stat().st_size
    with _opened(path) as file:
        attrs = file.attrs
        if _text(attrs.get("format")) != FORMAT:
            raise InputError(
                "this HDF5 file was not written by tmdbench; export its tags as channel,time_ps, "
                "or save them with np.savez(path, channel=..., time_ps=...)"
            )
        if (version := int(attrs["format_version"])) != FORMAT_VERSION:
            raise InputError(f"it has format version {version}; upgrade tmdbench to read it")
        _columns(file, size_bytes)
        period = float(attrs["period_ps"]) if "period_ps" in attrs else None
        if period is not None and not MIN_PERIOD_PS <= period <= MAX_PERIOD_PS:
            raise InputError(f"the HDF5 file is damaged: it states a period of {period:g} ps")
        setup, bench = _text(attrs.get("setup")), _text(attrs.get("bench"))
        seed = int(attrs["seed"]) if "seed" in attrs else None

    def chunks() -> Iterator[TimeTags]:
        with _opened(path) as file:
            channels, times = _columns(file, size_bytes)
            for start in range(0, len(times), CHUNK_RECORDS):
                part = slice(start, start + CHUNK_RECORDS)
                tags = TimeTags(channels[part], times[part])
                check_channels(tags.channels)
                yield tags

    return TagStream(chunks, period_ps=period, format="hdf5", setup=setup, seed=seed, bench=bench)


def _text(attribute: object) -> str | None:
    if isinstance(attribute, bytes):
        return attribute.decode(errors="replace")
    return attribute if isinstance(attribute, str) else None


class _Writer:
    def __init__(self, target: DeferringFile, stream: TagStream) -> None:
        self._target, self._stream, self._opened = target, stream, ExitStack()

    def open(self) -> None:
        import h5py

        file = self._opened.enter_context(h5py.File(self._target, "w", libver="v110"))
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
        for name in ("setup", "seed", "period_ps", "bench"):
            if (value := getattr(self._stream, name)) is not None:
                file.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
        # Checksums make a damaged file fail rather than give other tags.
        self._columns = [
            file.create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(2**13,), fletcher32=True
            )
            for name, dtype in (("channel", "<i2"), ("time_ps", "<i8"))
        ]

    def append(self, tags: TimeTags) -> None:
        for column, values in zip(self._columns, (tags.channels, tags.times_ps), strict=True):
            column.resize((len(column) + len(tags),))
            column[len(column) - len(tags) :] = values
        self._target.check()

    def close(self) -> None:
        self._opened.close()


def write_hdf5(path: Path, stream: TagStream) -> None:
    """HDF5 works in a thread of its own, where Ctrl-C cannot make one of its writes fail."""
    with DeferringFile(path) as target, ThreadPoolExecutor(1) as thread:
        writer = _Writer(target, stream)
        try:
            thread.submit(writer.open).result()
            for tags in stream:
                thread.submit(writer.append, tags).result()
        finally:
            thread.submit(writer.close).result()
        target.check()
