"""Atomic writing: every output appears whole or not at all, and destroys nobody's file."""

import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reconstruction.base.errors import InputError
from reconstruction.files.keeping import put_in_place

PathLike = str | os.PathLike[str]
_REMEDIES = {
    errno.ENOSPC: "; make free space, or choose another disk",
    errno.EROFS: "; choose another folder",
}


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    """A free name, of which nothing is left afterwards. The system's errors name the target."""
    scratch = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        yield scratch
    except OSError as error:
        cause = f"{error.strerror or error}{_REMEDIES.get(error.errno or 0, '')}"
        raise InputError(f"cannot write {target}: {cause}") from None
    finally:
        with suppress(OSError):  # a read-only disk refuses even to remove what is not there
            scratch.unlink()


def check_writable(path: PathLike) -> None:
    """Refuse a hopeless output path before any work is spent on it."""
    target = Path(path)
    with _scratch_beside(target) as trial:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {target}: it is a folder or a device; name a file")
        if not target.parent.is_dir():
            raise InputError(
                f"cannot write {target}: there is no folder {target.parent}; create it"
            )
        trial.touch()


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Likewise, and refuse an output that would replace an input or another output."""
    taken = set(map(_identity, inputs))
    for path in outputs:
        check_writable(path)
        if _identity(path) in taken:
            raise InputError(
                f"cannot write {path}: this command also reads or writes it; choose another name"
            )
        taken.add(_identity(path))


def check_folder(folder: PathLike | None, names: Iterable[str], inputs: Iterable[PathLike]) -> None:
    """Likewise for the files of an output folder, which need not exist yet."""
    if folder is not None and os.path.isdir(folder):  # noqa: PTH112  (Path.is_dir may raise)
        check_outputs((Path(folder, name) for name in names), inputs)


def _identity(path: PathLike) -> object:
    """The same for all names of one file, links included."""
    with suppress(OSError):
        if (status := Path(path).stat()).st_ino:  # some network drives number no files
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block ends well.

    A file already there is kept under another name, unless it is our own unchanged output.
    """
    check_writable(path)
    target = Path(path)
    with _scratch_beside(target) as scratch:
        yield scratch
        put_in_place(scratch, target)


def write_text(path: PathLike, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_bytes(text.encode(errors="replace"))


def make_folder(path: PathLike) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
