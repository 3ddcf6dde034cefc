"""Numbers and sentences as text that fits a terminal."""

import re
import sys
from collections.abc import Iterable

WIDTH = 80
_INDENT = "  "
_UNITS = {"ns": "ns", "ps": "ps", "hz": "Hz", "db": "dB"}
_PADDED_POWER = re.compile(r"(?<![^\s(])(-?\d+(?:\.\d+)?e)\+?(-?)0*(\d+)(?=[,;:.)]?(?:\s|$))")
_OPTION = r"--[a-z-]+ -?\d[^\s,;]*"
_TO_PASTE = re.compile(rf"((?<=run: )tmdbench .*|{_OPTION}(?: {_OPTION})*\S*)")
_ARGUMENT = re.compile(rf"""{_OPTION}\S*|(?:'[^']*'|"[^"]*"|\S)+""")


def _with_short_powers(text: str) -> str:
    return _PADDED_POWER.sub(r"\1\2\3", text)


def number(value: float, digits: int = 3) -> str:
    """A number with so many significant digits, and its power of ten written as one types it.

    >>> number(0.012345), number(1e5), number(-2.5e-7)
    ('0.0123', '1e5', '-2.5e-7')
    """
    return _with_short_powers(f"{value:z.{digits}g}")


def _filled(words: list[str], width: int, indent: str) -> list[str]:
    lines = words[:1]
    for word in words[1:]:
        if len(lines[-1]) + 1 + len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(indent + word)
    return lines


def _continued(command: str, width: int, indent: str) -> str:
    """A shell joins lines that end in a backslash. Those of Windows agree on no such mark."""
    if len(indent + command) <= width or sys.platform == "win32":
        return command
    lines = _filled(_ARGUMENT.findall(command), width - len(f"{indent} \\"), "")
    return f" \\\n{indent}".join(lines)


def wrapped(sentence: str, width: int = WIDTH, indent: str = _INDENT) -> str:
    """Break a sentence into lines, and indent all but the first.

    A command or a row of options stays in one piece, so that it can be pasted into a shell. No word
    is ever cut, as it may be the name of a file.
    """
    words = []
    for i, part in enumerate(_TO_PASTE.split(sentence)):
        words += [_continued(part, width, indent)] if i % 2 else _with_short_powers(part).split()
    return "\n".join(_filled(words, width, indent))


def listed(names: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def key_in_words(key: str) -> str:
    """A key of a file, for a heading: "detectors.dead_time_ns" is "detectors: dead time / ns"."""
    stem, _, unit = key.rpartition("_")
    words = f"{stem} / {_UNITS[unit]}" if stem and unit in _UNITS else key
    return words.replace(".", ": ").replace("_", " ")
