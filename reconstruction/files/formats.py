"""Recognise a file by its content, and open its tags."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError, suggest
from reconstruction.files import hdf5, mcs6a, ptu, qutag, swabian
from reconstruction.files.atomic import PathLike
from reconstruction.files.delimited import sniff_table
from reconstruction.files.npy import is_numpy
from reconstruction.files.pattern_lists import sniff_patterns
from reconstruction.files.tag_arrays import holds_tag_arrays, read_tag_arrays
from reconstruction.files.tag_tables import (
    holds_tags,
    is_qutag_text,
    read_qutag_text,
    read_tag_table,
)
from reconstruction.files.text import SNIFFED_BYTES, naming, open_bytes, text_encoding
from reconstruction.files.unread import advice_by_start, advice_by_suffix
from reconstruction.records.ordering import in_order
from reconstruction.records.tags import TagStream, TimeTags

COUNTS = "counts"
_READERS: dict[str, Callable[[PathLike], TagStream]] = {
    "csv": read_tag_table,
    "hdf5": hdf5.read_hdf5,
    "ptu": ptu.read_ptu,
    "swabian": swabian.read_swabian,
    "qutag": qutag.read_qutag,
    "qutag-text": read_qutag_text,
    "mcs6a": mcs6a.read_mcs6a,
    "numpy": read_tag_arrays,
}
_TICK_READERS = {"csv": read_tag_table, "qutag-text": read_qutag_text, "mcs6a": mcs6a.read_mcs6a}
FORMATS = (*_READERS, COUNTS)
_ALIASES = {
    "h5": "hdf5",
    "dump": "swabian",
    "text": "csv",
    "lst": "mcs6a",
    **dict.fromkeys(("ptu-t2", "ptu-t3", "pt2", "pt3", "ht2", "ht3"), "ptu"),
    **dict.fromkeys(("npy", "npz"), "numpy"),
}
_MAGIC = {
    hdf5.MAGIC: "hdf5",
    qutag.MAGIC: "qutag",
    **dict.fromkeys(mcs6a.MAGICS, "mcs6a"),
    **dict.fromkeys(ptu.MAGICS, "ptu"),
}


def _text_format(path: PathLike) -> str:
    if sniff_patterns(path):
        return COUNTS
    table = sniff_table(path)
    return "qutag-text" if is_qutag_text(table) else "csv" if holds_tags(table) else COUNTS


def _named_format(path: PathLike, format: str) -> str:
    """Text and arrays may hold counts, although their format was named as one of tags."""
    name = _ALIASES.get(format.lower(), format.lower())
    if name not in FORMATS:
        raise InputError(f"there is no format {format!r}; {suggest(format, FORMATS)}")
    if name == "csv" and _text_format(path) == COUNTS:
        return COUNTS
    return COUNTS if name == "numpy" and not holds_tag_arrays(path) else name


def _shown_format(path: PathLike, head: bytes) -> str:
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    if is_numpy(head):
        return _named_format(path, "numpy")
    if swabian.looks_like_dump(head):
        return "swabian"
    if text_encoding(head) is None:
        raise InputError(
            advice_by_suffix(path)
            or f"this is none of the formats {', '.join(FORMATS)}; name its format with --format, "
            "or export its tags as text with the header channel,time_ps"
        )
    return _text_format(path)


@explains_arguments
def file_format(path: PathLike, format: str | None = None) -> str:
    """One of `FORMATS`: the one named, or else the one that the content shows.

    Args:
        path: The file.
        format: One of `FORMATS`, for a file whose content does not show it.
    """
    with naming(path):
        with open_bytes(path) as file:
            head = file.read(SNIFFED_BYTES)
        if not head:
            raise InputError("the file is empty")
        is_foreign = not is_numpy(head) and text_encoding(head) is None
        if is_foreign and (advice := advice_by_start(head)):
            raise InputError(advice)
        return _shown_format(path, head) if format is None else _named_format(path, format)


@explains_arguments
def read_tags(
    path: PathLike, format: str | None = None, *, tick_ps: float | None = None
) -> TagStream:
    """Open a tag file as a stream of sorted chunks, with channels as on the front panel.

    Args:
        path: The file.
        format: One of `FORMATS`, for a file whose content does not show it.
        tick_ps: The unit of the times in a text file that states none, such as 80.955 for a quTAU.

    Returns:
        A `TagStream`. Nothing but the header is read until it is used.

    Example:
        >>> write_tags(simulate("paper-8", 1e4, seed=1), "laser.ptu")
        >>> sorted(set(read_tags("laser.ptu").collect().channels.tolist()))
        [0, 1, 2]
    """
    name = file_format(path, format)
    with naming(path):
        if name == COUNTS:
            raise InputError(
                "this file holds no time tags, which have the columns or arrays channel,time_ps"
            )
        if tick_ps is None:
            raw = _READERS[name](path)
        elif name in _TICK_READERS:
            raw = _TICK_READERS[name](path, tick_ps)
        else:
            raise InputError(f"the format {name} states its own unit of time; leave out --tick-ps")

    def chunks() -> Iterator[TimeTags]:
        with naming(path):
            yield from in_order(raw)

    return replace(raw, read=chunks, is_stored=True)
