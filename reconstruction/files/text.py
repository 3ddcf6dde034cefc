"""Open files as people save them. All text input is decoded here."""

import codecs
import io
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.files.atomic import PathLike

SNIFFED_BYTES = 2**16
MAX_SETTINGS_CHARACTERS = 2**24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
IF_CUT_OFF = "unless the run was aborted, copy the file again"


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any error, once."""
    try:
        yield
    except InputError as error:
        if str(path) not in str(error):
            error.args = (f"{path}: {error}",)
        raise error from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def cut_off(where: str) -> Finding:
    return warning("file-cut-off", f"the file is cut off{where}", IF_CUT_OFF)


def open_bytes(path: PathLike) -> BinaryIO:
    if not Path(path).exists():
        raise InputError(f"there is no file {path}; check the name and the folder")
    if not Path(path).is_file():
        raise InputError(f"{path} is a folder or a device; name a file")
    return Path(path).open("rb")


def text_encoding(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes; None if it is not text.

    Legacy code pages agree on digits and keys, so any of them can be read as Windows-1252.
    """
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding is None and high_bytes.count(0) > 0.7 * len(high_bytes):
            encoding = name
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8"
        except UnicodeDecodeError:
            encoding = "cp1252"
    controls = re.findall(r"[\x00-\x06\x0e-\x19]", head.decode(encoding, errors="replace"))
    return None if controls else encoding


def open_text(path: PathLike) -> io.TextIOWrapper:
    file = open_bytes(path)
    encoding = text_encoding(file.read(SNIFFED_BYTES))
    if encoding is None:
        file.close()
        raise InputError(f"{path} is not a text file")
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors="replace")


def read_text(path: PathLike) -> str:
    with naming(path), open_text(path) as file:
        text = file.read(MAX_SETTINGS_CHARACTERS + 1)
    if len(text) > MAX_SETTINGS_CHARACTERS:
        raise InputError(
            f"{path} is past the limit of {MAX_SETTINGS_CHARACTERS:,} characters for its kind"
        )
    return text


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.strip().lower()) in lowered:
            raise InputError(f"the key {name} is given twice; keep one")
        lowered[name] = _lower_keys(value) if isinstance(value, dict) else value
    return lowered


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, with keys and true or false in any letter case."""
    text = text.replace("\xa0", " ").rstrip("\x1a")
    boolean = r"(?im)(^[\w .\"]+=\s*\[?|,)\s*(true|false)\b"
    text = re.sub(boolean, lambda match: match[0][: -len(match[2])] + match[2].lower(), text)
    try:
        return _lower_keys(tomllib.loads(text))
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = "write key = value, with text in straight quotes"
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "write decimals with a point"
        raise InputError(f"not valid TOML: {error}: {line[:80]!r}; {hint}") from None


def read_toml(path: PathLike) -> dict[str, Any]:
    with naming(path):
        return parse_toml(read_text(path))
