"""Write tags, sync included, in the format that a file's extension names."""

import shutil
from collections.abc import Callable
from pathlib import Path

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.errors import InputError
from reconstruction.files import hdf5, ptu_writer, swabian, tag_tables
from reconstruction.files.atomic import PathLike, check_writable, whole_file
from reconstruction.records.tags import MAX_CHANNEL, TagStream, TimeTags

MAX_FILE_PULSES = 10**11
_WRITERS: dict[str, tuple[Callable[[Path, TagStream], None], int]] = {  # with the bytes of a tag
    ".csv": (tag_tables.write_tag_table, 12),
    ".h5": (hdf5.write_hdf5, 10),
    ".hdf5": (hdf5.write_hdf5, 10),
    ".ptu": (ptu_writer.write_ptu, 4),
    ".dump": (swabian.write_swabian, 16),
}


def _without_losses(tags: TimeTags) -> TimeTags:
    if tags.channels.max() > MAX_CHANNEL:
        raise InputError(
            "these tags have lost stretches, which a copy would turn into empty pulses"
        )
    return tags


@explains_arguments
def write_tags(stream: TagStream, path: PathLike) -> None:
    """Write time tags to a file, sync included. The file appears whole or not at all.

    Args:
        stream: The tags, as `simulate` returns them.
        path: Its extension chooses the format: `.csv`, `.h5` or `.hdf5`, `.ptu` (PicoQuant T2) or
            `.dump` (Swabian).

    Raises:
        InputError: The extension is unknown, the file cannot be written or would not fit on the
            disk, or the tags have lost stretches or an unknown number of pulses.
    """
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
        bench=stream.bench,
    )
    with whole_file(path) as scratch:
        write(scratch, as_tagged)
