"""Stream the arrays of a NumPy `.npy` or `.npz` file, row by row. Nothing is ever unpickled."""

import io
import lzma
import math
import struct
import tempfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import SNIFFED_BYTES, open_bytes

_NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"
_ZIP_ENTRY = struct.Struct("<8xH4xIIIHH")  # method, checksum, two sizes, lengths of name and extra
_ZIP64_SIZES = struct.Struct("<4xQQ")
_MAX_ARRAYS, _MAX_ITEM_BYTES, _BLOCK_BYTES = 256, 2**12, 2**21
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, ValueError, OverflowError)
_BAD_HEADER = (ValueError, TypeError, LookupError, SyntaxError, tokenize.TokenError, RecursionError)


def is_numpy(head: bytes) -> bool:
    """An array, or a zip archive whose first member is one."""
    if head.startswith(_ZIP_MAGIC) and len(head) >= _ZIP_ENTRY.size:
        name_bytes = _ZIP_ENTRY.unpack_from(head)[-2]
        return head[_ZIP_ENTRY.size :][:name_bytes].endswith(b".npy")
    return head.startswith(_NPY_MAGIC)


@dataclass(frozen=True)
class _Member:
    """An array in an archive, and where its bytes begin."""

    entry: zipfile.ZipInfo
    offset: int


def _walk(file: IO[bytes], size_bytes: int) -> Iterator[zipfile.ZipInfo]:
    """A cut-off archive has lost its table of contents, but each member still describes itself."""
    offset = 0
    while file.seek(offset) < size_bytes - _ZIP_ENTRY.size:
        if not (start := file.read(_ZIP_ENTRY.size)).startswith(_ZIP_MAGIC):
            return
        method, checksum, packed, size, name_bytes, extra_bytes = _ZIP_ENTRY.unpack(start)
        entry = zipfile.ZipInfo(file.read(name_bytes).decode(errors="replace"))
        extra = file.read(extra_bytes)
        if packed == 2**32 - 1 and len(extra) >= _ZIP64_SIZES.size:
            size, packed = _ZIP64_SIZES.unpack_from(extra)
        entry.header_offset, entry.compress_type, entry.CRC = offset, method, checksum
        entry.compress_size, entry.file_size = packed or 2**62, size or 2**62  # 0: never finished
        offset = min(file.tell() + entry.compress_size, size_bytes)
        yield entry


def _members(path: PathLike) -> dict[str, _Member]:
    found, size_bytes = {}, Path(path).stat().st_size
    with open_bytes(path) as file:
        try:
            entries = zipfile.ZipFile(file).infolist()
        except (*_BAD_ZIP, OSError):
            entries = list(_walk(file, size_bytes))
        for entry in entries[:_MAX_ARRAYS]:
            is_there = 0 <= entry.header_offset <= size_bytes - _ZIP_ENTRY.size
            if is_there and entry.filename.endswith(".npy"):
                file.seek(entry.header_offset)
                lengths = _ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size))[-2:]
                found[entry.filename[:-4].lower()] = _Member(entry, file.tell() + sum(lengths))
    return found


class Cursor:
    """Reads the bytes of one array in order, unpacking them on the way."""

    def __init__(self, file: IO[bytes], member: _Member | None) -> None:
        self._file, self._member = file, member
        self._source: io.BufferedIOBase | None = None

    def _open(self) -> io.BufferedIOBase:
        if not self._member:
            return cast(io.BufferedIOBase, self._file)
        self._file.seek(self._member.offset)
        return zipfile.ZipExtFile(self._file, "r", self._member.entry)

    def read(self, size: int) -> bytes:
        """Fewer bytes only where the file ends."""
        parts = []
        try:
            self._source = self._source or self._open()
            while size > 0 and (part := self._source.read1(min(size, _BLOCK_BYTES))):
                parts.append(part)
                size -= len(part)
        except EOFError:
            pass
        except _BAD_ZIP as error:
            raise InputError(f"cannot unpack the archive: {error!s:.100}; save it again") from None
        return b"".join(parts)

    def take(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        data = self.read(count * dtype.itemsize)
        return np.frombuffer(data, dtype, len(data) // dtype.itemsize)

    def check_end(self) -> None:
        if self.read(1):
            raise InputError(
                "more data follow than the array's header states, as when several arrays are "
                "saved into one .npy; join them and save once"
            )


@dataclass(frozen=True)
class StoredArray:
    """An array that stays on the disk."""

    path: PathLike
    member: _Member | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_by_column: bool  # Fortran order
    header_bytes: int

    def check_is_plain(self) -> None:
        if self.dtype.hasobject:
            raise InputError(
                "the array holds Python objects, and unpickling them could run any code; save it "
                "with a numeric dtype, as in array.astype(np.int64)"
            )

    @contextmanager
    def opened(self) -> Iterator[Cursor]:
        """A cursor at the first value."""
        self.check_is_plain()
        with open_bytes(self.path) as file:
            cursor = Cursor(file, self.member)
            cursor.read(self.header_bytes)
            yield cursor

    def blocks(self, rows: int) -> Iterator[NDArray[Any]]:
        """So many rows at a time. Those of a cut-off file end early."""
        if self.is_by_column and len(self.shape) == 2:
            yield from self._blocks_of_columns(rows)
            return
        width = math.prod(self.shape[1:])
        with self.opened() as cursor:
            for start in range(0, self.shape[0], rows):
                wanted = min(rows, self.shape[0] - start)
                values = cursor.take(wanted * width, self.dtype)
                whole = len(values) // width
                yield values[: whole * width].reshape(whole, *self.shape[1:])
                if whole < wanted:
                    return
            cursor.check_end()

    def _blocks_of_columns(self, rows: int) -> Iterator[NDArray[Any]]:
        """This needs jumps, so a member of an archive is first unpacked to a scratch file."""
        (length, width), size = self.shape, self.dtype.itemsize
        with ExitStack() as stack:
            cursor, origin = stack.enter_context(self.opened()), 0
            file: IO[bytes]
            if self.member:
                file = stack.enter_context(_unpacked(cursor))
            else:
                file, origin = stack.enter_context(open_bytes(self.path)), self.header_bytes
            in_last = (file.seek(0, io.SEEK_END) - origin) // size - (width - 1) * length
            if in_last > length:
                cursor.check_end()
            for start in range(0, whole := min(in_last, length), rows):
                block = np.empty((width, min(rows, whole - start)), self.dtype)
                for j, column in enumerate(block):
                    file.seek(origin + (j * length + start) * size)
                    column[:] = np.frombuffer(file.read(column.nbytes), self.dtype)
                yield block.T

    def __str__(self) -> str:
        kind = ", ".join(self.dtype.names) if self.dtype.names else self.dtype
        return f"shape {self.shape} of {kind!s:.60}"


@contextmanager
def _unpacked(cursor: Cursor) -> Iterator[IO[bytes]]:
    """A scratch copy of the rest. If there is no room for it, the input is not to blame."""

    def on_scratch_disk(action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            raise InputError(
                f"the folder for temporary files cannot take the unpacked array: {error.strerror}; "
                "make free space there, or set TMPDIR to another folder"
            ) from None

    file = on_scratch_disk(tempfile.TemporaryFile)
    try:
        while block := cursor.read(_BLOCK_BYTES):
            on_scratch_disk(file.write, block)
        on_scratch_disk(file.flush)
        yield file
    finally:
        with suppress(OSError):
            file.close()


def _stored(path: PathLike, member: _Member | None) -> StoredArray:
    with open_bytes(path) as file:
        head = io.BytesIO(Cursor(file, member).read(SNIFFED_BYTES))
    layout = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers of old versions
            is_first = layout.read_magic(head)[0] == 1
            read = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
            shape, is_by_column, dtype = read(head)
        is_sound = min(shape, default=0) >= 0 and not dtype.shape
    except _BAD_HEADER:
        is_sound = False
    if not is_sound:
        raise InputError("a NumPy array's header is cut off or unreadable; save the array again")
    return StoredArray(path, member, shape, dtype, is_by_column, head.tell())


def stored_arrays(path: PathLike) -> dict[str, StoredArray]:
    """The arrays of a file by their names, in lower case. That of an `.npy` has the name ""."""
    with open_bytes(path) as file:
        head = file.read(len(_NPY_MAGIC))
    if head.startswith(_ZIP_MAGIC):
        return {name: _stored(path, member) for name, member in _members(path).items()}
    if head != _NPY_MAGIC:
        raise InputError("this is not a NumPy file, as np.save or np.savez writes it")
    return {"": _stored(path, None)}


def rows_at_a_time(array: StoredArray) -> int:
    """As many as fill a few megabytes."""
    if not 0 < array.dtype.itemsize <= _MAX_ITEM_BYTES:
        raise InputError(f"the array has {array}; save plain numbers")
    return max(_BLOCK_BYTES // (max(array.dtype.itemsize, 8) * math.prod(array.shape[1:])), 1)


def contents(arrays: dict[str, StoredArray]) -> str:
    """For an error message."""
    named = [f"{name or 'an array'} with {array}" for name, array in arrays.items()]
    return "; ".join(named[:6]) or "no array"
