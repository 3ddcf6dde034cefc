"""Ctrl-C and `kill` end the command at any moment, after it has tidied its files and workers."""

import _thread
import io
import signal
import sys
import time

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _is_tidying() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


class StopSignals:
    """Raises `KeyboardInterrupt` for either signal, and remembers which one was `received`.

    The exception alone is not enough. While libraries load or compile, they may turn it into
    another error, or print it and carry on. So it is raised again until the command has ended.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self.is_over = False

    def listen(self) -> None:
        for number in _SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:  # as it is in a background job
                signal.signal(number, self._stop)

    def ignore(self) -> None:
        """For the moments in which Python shuts down."""
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    def _stop(self, number: int, _: object) -> None:
        if self.is_over:
            return
        if self.received is None:
            self.received = number
            _thread.start_new_thread(self._insist, (number,))  # `threading` would take locks
        sys.stderr = io.StringIO()  # the complaints of an interrupted library help nobody
        if not _is_tidying():
            raise KeyboardInterrupt

    def _insist(self, number: int) -> None:
        while not self.is_over:
            time.sleep(0.2)
            _thread.interrupt_main(signal.Signals(number))
