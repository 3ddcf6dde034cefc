"""What the commands show: results on standard output, progress and errors on standard error."""

import json
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

from experiments.running.progress import Progress
from reconstruction import Analysis

_IN_FULL = 3  # more measurements than this become a table


def printable(text: str) -> str:
    """Control characters in users' text would steer the terminal."""
    return re.sub(
        r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]",
        lambda m: ascii(m[0])[1:-1],
        text,
    )


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _text(result: Any) -> str:
    if not isinstance(result, list):
        return repr(result)
    if len(result) <= _IN_FULL:
        return "\n\n".join(map(repr, result))
    from experiments.reports.tables import aligned, overview

    return (
        aligned(overview(result))
        + "\n\nFor the distributions, reasons and warnings, use --json or --report."
    )


def show(result: Any, as_json: bool) -> None:
    result = [result] if isinstance(result, Analysis) else result
    if not as_json:
        print(printable(_text(result)))
        return
    document = (
        {"measurements": [a.to_dict() for a in result]}
        if isinstance(result, list)
        else result.to_dict()
    )
    print(json.dumps(document, allow_nan=False))


class _Bars(Progress):
    def __init__(self, display: bars.Progress) -> None:
        self._display, self._task = display, display.add_task("", visible=False)

    def say(self, message: str) -> None:
        say(message)

    def start(self, task: str, total: float | None) -> None:
        self._display.remove_task(self._task)
        self._task = self._display.add_task(printable(task), total=total)

    def advance(self, steps: float = 1) -> None:
        self._display.advance(self._task, steps)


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


@contextmanager
def progress_display(*, names_stages: bool = False) -> Iterator[Progress]:
    console = Console(file=sys.stderr)  # this very stream, so that Ctrl-C gives the cursor back
    if not console.is_terminal:
        yield _Lines(names_stages)
        return
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=console, transient=True) as display:
        yield _Bars(display)
