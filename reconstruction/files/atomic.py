"""Output files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reconstruction.base.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse a hopeless output path before any work is spent on it."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {target}: it is a folder or a device; name a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: there is no folder {target.parent}; create it")


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Likewise, and refuse an output that would replace an input or another output."""
    taken = {Path(path).resolve() for path in inputs}
    for path in outputs:
        check_writable(path)
        if Path(path).resolve() in taken:
            raise InputError(
                f"cannot write {path}: this command also reads or writes it; choose another name"
            )
        taken.add(Path(path).resolve())


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it only if the block ends well."""
    check_writable(path)
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_bytes(text.encode(errors="replace"))


def make_folder(path: PathLike) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
