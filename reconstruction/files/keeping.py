"""Put a new file in its place without destroying one that tmdbench did not write."""

import filecmp
import itertools
import os
import warnings
from contextlib import suppress
from pathlib import Path

from reconstruction.files.receipts import is_ours, mark_as_ours


class KeptFileWarning(UserWarning):
    """A file stood where an output was to go, and now has another name."""


def put_in_place(new: Path, target: Path) -> None:
    """Rename `new` to `target`. Nothing is written through a link, so linked files stay intact."""
    if _holds_nothing(target) or is_ours(target):
        new.replace(target)
        mark_as_ours(target)
    elif _holds_the_same(target, new):
        new.replace(target)  # no receipt: these bytes were someone else's before they were ours
    else:
        kept = _replace_and_keep(new, target)
        mark_as_ours(target)
        notice = f"Kept the old {target} as {kept}, since it may be your own or hold your changes"
        warnings.warn_explicit(notice, KeptFileWarning, "<tmdbench>", 0)  # warn() never repeats


def _holds_nothing(path: Path) -> bool:
    return not path.is_symlink() and not (path.exists() and path.stat().st_size)


def _holds_the_same(path: Path, other: Path) -> bool:
    with suppress(PermissionError):
        return not path.is_symlink() and filecmp.cmp(path, other, shallow=False)
    return False


def _replace_and_keep(new: Path, target: Path) -> Path:
    kept = _reserve_name(target)
    try:
        target.replace(kept)
        new.replace(target)
    except BaseException:
        if not os.path.lexists(target):  # stopped between the two steps
            kept.replace(target)
        elif _holds_nothing(kept):  # stopped before the first
            kept.unlink()
        raise
    return kept


def _reserve_name(target: Path) -> Path:
    """Create the first of run.kept-1.ptu, run.kept-2.ptu, ... that is free, as an empty file."""
    for number in itertools.count(1):
        kept = target.with_name(f"{target.stem}.kept-{number}{target.suffix}")
        with suppress(FileExistsError):
            kept.touch(exist_ok=False)
            break
    return kept
