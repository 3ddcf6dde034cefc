"""One pattern for each pulse, as a NumPy array or a SciPy sparse matrix: pulses × bins."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding
from reconstruction.files.atomic import PathLike
from reconstruction.files.npy import StoredArray, contents, rows_at_a_time, stored_arrays
from reconstruction.files.pulse_tally import Clicks, PulseRecord, check_bins
from reconstruction.files.tag_arrays import HOW_TO_SAVE_TAGS
from reconstruction.files.text import cut_off

_ADVICE = (
    "save patterns as one array of zeros and ones, with a row for each pulse and a column for "
    f"each bin; {HOW_TO_SAVE_TAGS}; save histograms as text with the header clicks,count"
)
_SPARSE_PARTS = ("indptr", "indices", "data")
_SPARSE_CELLS = 2**22  # pulses × bins at a time
_UNSOUND = "the sparse matrix is cut off or inconsistent; save it again with save_npz"


def _check_clicks(values: NDArray[Any]) -> None:
    if len(odd := values[values != 1]):
        raise InputError(f"the array holds {odd[0]}, so it is no list of patterns; {_ADVICE}")


def _dense_parts(array: StoredArray) -> Iterator[Clicks]:
    for block in array.blocks(rows_at_a_time(array)):
        pulse, bin = np.nonzero(block)
        _check_clicks(block[pulse, bin])
        yield Clicks(len(block), pulse, bin)


def _sparse_shape(arrays: dict[str, StoredArray]) -> tuple[int, int]:
    def small(name: str, kinds: str, shape: tuple[int, ...]) -> NDArray[Any]:
        array = arrays.get(name)
        if array and array.shape == shape and array.dtype.kind in kinds:
            with array.opened() as cursor:
                count = sum(shape) or 1
                if 0 < array.dtype.itemsize < 99:
                    values = cursor.take(count, array.dtype)
                    if len(values) == count:
                        return values
        raise InputError(_UNSOUND)

    if small("format", "SU", ())[0] not in (b"csr", "csr"):
        raise InputError(
            "only a sparse matrix in CSR format can be read pulse by pulse; save it with "
            "save_npz(path, matrix.tocsr())"
        )
    pulses, bins = small("shape", "iu", (2,)).tolist()
    for name, kinds in zip(_SPARSE_PARTS, ("iu", "iu", "biuf"), strict=True):
        if name not in arrays or arrays[name].dtype.kind not in kinds:
            raise InputError(_UNSOUND)
    if arrays["indptr"].shape != (pulses + 1,):
        raise InputError(_UNSOUND)
    return pulses, bins


def _sparse_parts(arrays: dict[str, StoredArray], bins: int) -> Iterator[Clicks]:
    """Row r has the entries from `indptr[r]` up to `indptr[r + 1]`."""
    indptr, indices, data = (arrays[name] for name in _SPARSE_PARTS)
    before = np.zeros(0, np.int64)
    with indices.opened() as columns, data.opened() as values:
        for block in filter(len, indptr.blocks(_SPARSE_CELLS // max(bins, 16))):
            edges = np.concatenate([before, block.astype(np.int64)])
            sizes = np.diff(edges)
            if np.any((sizes < 0) | (sizes > bins)) or (edges[0] and not len(before)):
                raise InputError(_UNSOUND)
            before, count = edges[-1:], int(sizes.sum())
            bin, value = columns.take(count, indices.dtype), values.take(count, data.dtype)
            pulses = int(np.searchsorted(edges[1:] - edges[0], min(len(bin), len(value)), "right"))
            pulse = np.repeat(np.arange(pulses), sizes[:pulses])
            is_lit = np.flatnonzero(value[: len(pulse)])
            pulse, bin = pulse[is_lit], bin[is_lit].astype(np.int64)
            if np.any((bin < 0) | (bin >= bins)):
                raise InputError(_UNSOUND)
            _check_clicks(value[is_lit])
            if np.any(np.diff(np.sort(pulse * bins + bin)) == 0):
                raise InputError(f"the matrix lists a bin twice in one pulse; {_ADVICE}")
            yield Clicks(pulses, pulse, bin)
            if pulses < len(sizes):
                return


def open_pattern_array(path: PathLike, bins: int | None) -> PulseRecord:
    arrays = stored_arrays(path)
    if "format" in arrays or "indptr" in arrays:
        pulses, width = _sparse_shape(arrays)
        parts = _sparse_parts(arrays, width)
    else:
        found = [a for name, a in arrays.items() if len(arrays) == 1 or name == "patterns"]
        if found:
            found[0].check_is_plain()
        if not found or len(found[0].shape) != 2 or found[0].dtype.kind not in "biuf":
            raise InputError(f"the file holds {contents(arrays)}. To be read, {_ADVICE}")
        (pulses, width), parts = found[0].shape, _dense_parts(found[0])
    if pulses < width and bins != width:
        raise InputError(
            f"{pulses:,} rows of {width:,} columns would be fewer pulses than bins, so the array "
            f"may be transposed; {_ADVICE}. If the shape is right, confirm it with --bins"
        )
    check_bins(width, bins)
    warnings: list[Finding] = []

    def counted_parts() -> Iterator[Clicks]:
        count = 0
        for part in parts:
            count += part.pulses
            yield part
        if count < pulses:
            warnings.append(cut_off(f"; {count:,} of its {pulses:,} pulses were read"))

    return PulseRecord(width, counted_parts(), warnings)
