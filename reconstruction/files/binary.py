"""Stream the fixed-size records of a binary file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.files.atomic import PathLike
from reconstruction.files.text import cut_off, open_bytes

CHUNK_RECORDS = 2**18


def whole_records(path: PathLike, offset: int, dtype: np.dtype[Any]) -> tuple[int, list[str]]:
    """How many whole records follow the offset, and a warning if a part of one does too."""
    count, rest = divmod(Path(path).stat().st_size - offset, dtype.itemsize)
    cut = cut_off(f" inside a record; the {count:,} whole ones were read")
    return count, [cut] if rest else []


def read_records(
    path: PathLike, offset: int, dtype: np.dtype[Any], count: int
) -> Iterator[NDArray[Any]]:
    with open_bytes(path) as file:
        file.seek(offset)
        for start in range(0, count, CHUNK_RECORDS):
            yield np.fromfile(file, dtype, min(CHUNK_RECORDS, count - start))


def tell_once(told: list[str], messages: Iterable[str]) -> None:
    """Add what reading has found. A stream may be read many times, and finds the same each time."""
    told.extend([message for message in messages if message not in told])
