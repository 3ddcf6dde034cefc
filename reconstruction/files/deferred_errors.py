"""A file for libraries that do not survive a failed write.

After one, HDF5 cannot close its file, and ends the process with a segmentation fault.
"""

import io
from pathlib import Path
from typing import Any


class DeferringFile(io.RawIOBase):
    """Writes never fail. From the first error on they stay in memory, until `check` raises it."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w+b", buffering=0)
        self._place = self._size = 0
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        try:
            self._file.seek(self._place)
            while len(left) and not self._error:
                left = left[self._file.write(left) :]
        except OSError as error:
            self._error = self._error or error
        if self._error:
            self._unwritten.append((self._place, bytes(whole)))
        self._place += len(whole)
        self._size = max(self._size, self._place)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._place
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        self._place += len(view)
        for place, data in self._unwritten:
            low, high = max(place, start), min(place + len(data), self._place)
            if low < high:
                view[low - start : high - start] = data[low - place : high - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._place if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._error = self._error or error
        return self._size

    def close(self) -> None:
        super().close()
        self._file.close()
