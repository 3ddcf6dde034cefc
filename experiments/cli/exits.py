"""How the command starts, and with which status and last line it ends."""

import atexit
import gc
import io
import os
import signal
import sys

from experiments.cli.app import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every console has ± and η
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so files are tidied
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small; threads only wait
    atexit.register(gc.freeze)  # a last collection of Numba's objects would take most of a second
    try:
        app(prog_name="tmdbench")
    except Exception as error:
        from experiments.cli.terminal import say
        from reconstruction import InputError

        if not isinstance(error, InputError):
            import traceback

            traceback.print_exc()
            sys.exit(70)  # not 1, which means that a verdict faked
        say(f"Error: {error}")
        sys.exit(2)
