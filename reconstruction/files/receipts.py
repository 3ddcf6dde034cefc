"""Which files tmdbench wrote, and whether they have changed since.

Content cannot tell: a lab's CSV looks like ours, and so does our setup after someone has edited it.
So each output leaves a receipt, the SHA-256 of its bytes filed under its full path. Receipts lie in
the user's home, so that folders of data hold only data. Without one, a file is someone else's.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_OUT_OF_REACH = (OSError, RuntimeError)  # the second is for a user without a home folder


def _receipt(path: Path) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    name = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()
    return Path(state, "tmdbench", "receipts", name)


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def is_ours(path: Path) -> bool:
    """Whether the file holds exactly what we last wrote there. We never write a symbolic link."""
    with suppress(*_OUT_OF_REACH):
        return not path.is_symlink() and _receipt(path).read_bytes() == _checksum(path)
    return False


def mark_as_ours(path: Path) -> None:
    """A failure here is no error: it only means that the file will be kept, not replaced."""
    with suppress(*_OUT_OF_REACH):
        receipt = _receipt(path)
        receipt.parent.mkdir(parents=True, exist_ok=True)
        receipt.write_bytes(_checksum(path))
