"""Standard output and standard error, which can fail: a pipe closes, or a disk fills up."""

import errno
import io
import os
import sys
from collections.abc import Callable
from typing import Any, TextIO


class OutputLost(BaseException):
    """No `OSError`, because Typer and Rich would turn that into exit status 1."""

    def __init__(self, cause: OSError) -> None:
        super().__init__(cause.strerror or str(cause))
        self.is_closed_pipe = isinstance(cause, ConnectionError) or (
            sys.platform == "win32" and cause.errno == errno.EINVAL  # its word for a closed pipe
        )


class Guarded:
    """A text stream that raises `OutputLost` when it fails, and discards all text from then on."""

    buffer = None  # so that nobody writes past the guard

    def __init__(self, stream: TextIO | None) -> None:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every console has ± and η
        self._stream = stream or io.StringIO()  # None if the command was started without it

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        return self._attempt(self._stream.write, text) if text != "" else 0

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *arguments: str) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            # Python flushes once more as it exits, and that must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            raise OutputLost(error) from None
