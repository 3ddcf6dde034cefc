"""Run tasks in processes on this computer."""

import operator
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import joblib
from joblib.externals.loky.backend import resource_tracker as loky_tracker
from joblib.externals.loky.process_executor import TerminatedWorkerError

from experiments.running.errors import workers_lost


@contextmanager
def _ctrl_c_postponed() -> Iterator[None]:
    """Ctrl-C waits until the block ends, and never reaches a process that is started in it.

    A terminal sends Ctrl-C to the workers too, and each would print a traceback. They inherit the
    blocked signal instead, and it is we who end them.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and hasattr(signal, "pthread_sigmask")):
        yield
        return
    pressed = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        resource_tracker.ensure_running()  # first, because starting these two unblocks the signal
        loky_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


def in_processes(tasks: Iterable[Callable[[], Any]], jobs: int) -> Generator[Any, None, None]:
    """The tasks' results, as they finish. `jobs` is the number of processes, or −1 for all cores."""
    # joblib replaces a worker whose memory has grown, and loses no work by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    results = None
    try:
        with _ctrl_c_postponed():
            results = parallel(joblib.delayed(operator.call)(task) for task in tasks)
        for result in results:  # noqa: UP028, as `yield from` would close `results`; see below
            yield result
    except TerminatedWorkerError:
        raise workers_lost(
            "a worker process was killed, perhaps for lack of memory",
            "free some memory or lower --jobs",
        ) from None
    except BaseException:
        if results is not None:
            # An error makes joblib end its workers. So does closing, but with a long warning.
            with suppress(InterruptedError):
                results.throw(InterruptedError())
        raise
