"""What the commands show: results on standard output, progress and errors on standard error."""

import json
import os
import sys
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, TextIO

from experiments.cli.spelling import printable
from experiments.running.progress import Progress
from reconstruction.base.wording import WIDTH, wrapped


def _columns(stream: TextIO) -> int | None:
    """The width of the terminal, or less if COLUMNS says so. A file or a pipe has none.

    Libraries set COLUMNS to the usual 80 without being asked, so for those only less than that counts.
    """
    stated = int(text) if (text := os.environ.get("COLUMNS", "")).isdecimal() else 0
    if not stream.isatty():
        return stated if 0 < stated < WIDTH else None
    own = 0
    with suppress(OSError):
        own = os.get_terminal_size(stream.fileno()).columns
    return min(filter(None, [own, stated]), default=WIDTH)


def fitted(message: str) -> str:
    """Wrapped for a terminal. In a log each message keeps to one line, where a search finds it."""
    text, width = printable(message, sys.stderr.encoding), _columns(sys.stderr)
    return "\n".join(wrapped(line, width) for line in text.split("\n")) if width else text


def say(message: str) -> None:
    print(fitted(message), file=sys.stderr)


def show(result: Any, *, as_json: bool, details: bool) -> None:
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
        return
    spelled = partial(printable, encoding=sys.stdout.encoding)
    width = min(_columns(sys.stdout) or WIDTH, WIDTH)  # longer lines are harder to read
    print(result.describe(details=details, spelled=spelled, width=width))


class _Lines(Progress):
    """For a log file: each long stage, and how far it is every few seconds."""

    def __init__(self, names_stages: bool) -> None:
        self._names_stages = names_stages
        self._task, self._total, self._done, self._shown = "", 0.0, 0.0, time.monotonic()

    def say(self, message: str) -> None:
        say(message)

    def start(self, task: str, total: float | None) -> None:
        self._task, self._total, self._done = task, total or 0, 0
        if self._names_stages:
            say(f"{task} ...")

    def advance(self, steps: float = 1) -> None:
        self._done += steps
        if self._total and time.monotonic() > self._shown + 10:
            self._shown = time.monotonic()
            say(f"{self._task}: {min(self._done / self._total, 1):.0%}")


def progress_display(*, names_stages: bool = False) -> AbstractContextManager[Progress]:
    if not sys.stderr.isatty():
        return nullcontext(_Lines(names_stages))
    from experiments.cli.bars import progress_bars

    return progress_bars(say)
