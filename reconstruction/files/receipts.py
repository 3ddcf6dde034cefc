"""Which files tmdbench wrote, and whether they have changed since.

Content cannot tell: a lab's CSV looks like ours, and so does our setup after someone has edited it.
So each output leaves a receipt, the SHA-256 of its bytes filed under its full path. Receipts lie in
the user's home, so that folders of data hold only data. Without one, a file is someone else's.
The path follows the hash in the receipt, so that those of deleted files can be pruned.
"""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path

_OUT_OF_REACH = (OSError, RuntimeError)  # the second is for a user without a home folder
_HASH_BYTES = hashlib.sha256().digest_size
_DAY_S = 86_400
_PATHLESS_LIFE_S = 365 * _DAY_S  # of the receipts of version 0.1, which hold only the hash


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
        stated = _receipt(path).read_bytes()[:_HASH_BYTES]
        return not path.is_symlink() and stated == _checksum(path)
    return False


def mark_as_ours(path: Path) -> None:
    """A failure here is no error: it only means that the file will be kept, not replaced."""
    with suppress(*_OUT_OF_REACH):
        receipt = _receipt(path)
        receipt.parent.mkdir(parents=True, exist_ok=True)
        receipt.write_bytes(_checksum(path) + os.fsencode(path.resolve()))
        _prune_daily(receipt.parent)


def _age_s(path: Path) -> float:
    return abs(time.time() - path.stat().st_mtime)


def _is_spent(receipt: Path) -> bool:
    if named := receipt.read_bytes()[_HASH_BYTES:]:
        return not Path(os.fsdecode(named)).exists()
    return _age_s(receipt) > _PATHLESS_LIFE_S


def _prune_daily(folder: Path) -> None:
    """Remove the receipts whose files are gone. At worst, a file that returns is kept once."""
    stamp = folder.with_name("receipts-pruned")
    if stamp.exists() and _age_s(stamp) < _DAY_S:
        return
    stamp.touch()
    for receipt in folder.iterdir():
        with suppress(OSError):  # another run may be pruning too
            if _is_spent(receipt):
                receipt.unlink()
