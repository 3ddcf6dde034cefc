"""What it takes to repeat a result: the version, the options and the files."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any


@cache
def version() -> str:
    from importlib import metadata  # slow to load

    try:
        return metadata.version("tmdbench")
    except metadata.PackageNotFoundError:  # run from a folder that was never installed
        return "unknown"


@dataclass(frozen=True)
class FileIdentity:
    name: str
    bytes: int
    sha256: str | None = None

    @classmethod
    def of(cls, path: str | PathLike[str], *, checksum: bool) -> "FileIdentity":
        """A checksum reads the whole file."""
        found = cls(Path(path).name, Path(path).stat().st_size)
        if not checksum:
            return found
        with Path(path).open("rb") as file:
            return replace(found, sha256=hashlib.file_digest(file, "sha256").hexdigest())


@dataclass(frozen=True)
class Provenance:
    """Where a result comes from.

    Attributes:
        options: What the analysis was told, by the names of the command's options. Those that were
            not given are left out, as are those that cannot change a figure.
        files: Each file that was read, with its `name`, its size in `bytes` and, if checksums were
            asked for, its `sha256`. The measurement's own come first.
        version: That of tmdbench.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[FileIdentity, ...] = ()
    version: str = field(default_factory=version)

    def with_options(self, **options: Any) -> "Provenance":
        given = {
            key: x for key, x in options.items() if x is not None and x is not False and x != []
        }
        return replace(self, options={**self.options, **given})

    def to_dict(self) -> dict[str, Any]:
        files = [asdict(file) for file in self.files]
        return {"version": self.version, "options": dict(self.options), "files": files}
