"""Time tags as NumPy arrays, or as the fields of one array, named `channel` and `time_ps`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from numpy.typing import NDArray

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.npy import StoredArray, contents, rows_at_a_time, stored_arrays
from reconstruction.files.text import cut_off
from reconstruction.records.tags import TagStream, TimeTags, check_channels

_NAMES = ("channel", "time_ps")
HOW_TO_SAVE_TAGS = "save time tags with np.savez(path, channel=..., time_ps=...), in whole ps"


class _Column(NamedTuple):
    array: StoredArray
    field: str | None

    def blocks(self, rows: int) -> Iterator[NDArray[Any]]:
        return (block[self.field] if self.field else block for block in self.array.blocks(rows))


def _columns(arrays: dict[str, StoredArray], name: str) -> list[_Column]:
    found = [_Column(arrays[name], None)] if name in arrays else []
    for array in arrays.values():
        found += [_Column(array, key) for key in array.dtype.names or () if key.lower() == name]
    return found


def holds_tag_arrays(path: PathLike) -> bool:
    arrays = stored_arrays(path)
    return any(_columns(arrays, name) for name in _NAMES)


def read_tag_arrays(path: PathLike) -> TagStream:
    arrays = stored_arrays(path)
    found = [_columns(arrays, name) for name in _NAMES]
    if any(len(columns) != 1 for columns in found):
        raise InputError(
            f"time tags need one channel and one time_ps, but the file holds {contents(arrays)}; "
            f"{HOW_TO_SAVE_TAGS}"
        )
    (channels,), (times,) = found
    if len(times.array.shape) != 1 or channels.array.shape != times.array.shape:
        raise InputError(
            "channel and time_ps must be flat and equally long, but have the shapes "
            f"{channels.array.shape} and {times.array.shape}"
        )
    rows, stated = min(map(rows_at_a_time, (channels.array, times.array))), times.array.shape[0]
    warnings: list[str] = []

    def chunks() -> Iterator[TimeTags]:
        warnings.clear()
        count, all_times = 0, times.blocks(rows)
        for some_channels in channels.blocks(rows):
            some_times = next(all_times, some_channels[:0])
            if whole := min(len(some_channels), len(some_times)):
                tags = TimeTags(some_channels[:whole], some_times[:whole])
                check_channels(tags.channels)
                count += whole
                yield tags
        next(all_times, None)  # lets it check its end
        if count < stated:
            warnings.append(cut_off(f"; {count:,} of its {stated:,} tags were read"))

    return TagStream(chunks, format="numpy", warnings=warnings)
