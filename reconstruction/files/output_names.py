"""Refuse an output whose name is plainly a mistake.

In `analyze --report *.ptu` the shell makes the first measured file the report. Keeping that file
under another name would save it, but the analysis would still miss it.
"""

import re
from pathlib import Path

from reconstruction.base.errors import InputError
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import SNIFFED_BYTES, text_encoding

_HTML = r"(?is)\s*(<!--.*?-->\s*)?<(!doctype html|html)"
_SETTINGS = r"(\s|#.*\n)*([{\[]|[\w.]+ *=)"  # after any comments: JSON, a TOML table or a key
_OUR_TABLE = r"label,(n,click_counts|bins,pulses,verdict),"


def check_report_name(path: PathLike) -> None:
    _check_name(Path(path), "a report", (".html", ".htm"), _HTML)


def check_settings_name(path: PathLike) -> None:
    _check_name(Path(path), "a setup or a device", (".toml", ".json"), _SETTINGS)


def check_table_name(path: PathLike) -> None:
    """Measurements end in .csv too, so only its content shows that a file is a table of results."""
    if _holds_other_data(Path(path), _OUR_TABLE):
        raise InputError(
            f"cannot write a table to {path}: that file holds other data; choose another name"
        )


def _check_name(path: Path, kind: str, suffixes: tuple[str, ...], beginning: str) -> None:
    """Refuse an existing file if neither its name nor its content is of this kind."""
    if path.suffix.lower() not in suffixes and _holds_other_data(path, beginning):
        raise InputError(
            f"cannot write {kind} to {path}: that file holds other data; "
            f"name a file that ends in {suffixes[0]}"
        )


def _holds_other_data(path: Path, beginning: str) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(SNIFFED_BYTES)
    except OSError:
        return False  # what cannot be read is no plain case, and will be kept
    text = head.decode(text_encoding(head) or "ascii", "replace")
    return bool(head) and not re.match(beginning, text)
