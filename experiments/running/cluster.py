"""Run tasks on the workers of a Dask scheduler, however many there are at the moment."""

import itertools
import logging
import pickle
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle

from experiments.running.errors import WorkersLostError, workers_lost
from experiments.running.progress import Progress
from reconstruction.base.errors import InputError

WAIT_FOR_WORKER_S = 30
_WAIT_FOR_ANSWER_S = 30
_WAIT_TO_CONNECT_S = 10
_TASKS_PER_THREAD = 3  # sent ahead, so that no worker waits for us
_NOISY = ("distributed", "tornado", "asyncio")  # they log pages where we say one line


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install ".[cluster]"') from None
    with ExitStack() as stack:
        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] in _NOISY:
                stack.enter_context(_silenced(name))
        try:
            client = Client(address, timeout=_WAIT_TO_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address}: {error}; start it or correct the "
                "address, and run the same command again"
            ) from None
        try:
            yield client
        finally:
            with suppress(OSError):  # a lost scheduler does not answer the goodbye
                client.close(timeout=2)


class _Cluster:
    """The tasks that are under way. No call waits without a limit."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self.running: list[Any] = []

    def _lost(self) -> WorkersLostError:
        return workers_lost(f"lost the Dask scheduler at {self._address}", "restart the cluster")

    def threads(self) -> int:
        try:
            return sum(self._client.nthreads(callback_timeout=_WAIT_FOR_ANSWER_S).values())
        except Exception:  # Dask has many names for a broken connection
            raise self._lost() from None

    def submit(self, task: Callable[[], Any]) -> None:
        # As bytes, so that only a worker opens the task, and can tell us if it lacks tmdbench.
        packed = cloudpickle.dumps(task)
        try:
            future = self._client.submit(lambda data: pickle.loads(data)(), packed, pure=False)
        except Exception:
            raise self._lost() from None
        self.running.append(future)

    def finished(self) -> Iterator[Any]:
        from distributed import KilledWorker

        for future in [future for future in self.running if future.done()]:
            try:
                result = future.result(timeout=_WAIT_FOR_ANSWER_S)
            except KilledWorker:
                raise workers_lost(
                    "several Dask workers died on the same task", "give them more memory"
                ) from None
            except ImportError as error:
                raise InputError(
                    f"a worker cannot load its task: {error}; install the same tmdbench on all"
                ) from None
            except Exception as error:
                if future.status == "error":  # the task's own exception
                    raise
                if isinstance(error, TimeoutError):  # its worker has just died; Dask repeats it
                    return
                raise self._lost() from None
            self.running.remove(future)
            yield result


def on_cluster(
    tasks: Iterable[Callable[[], Any]], address: str, progress: Progress
) -> Generator[Any, None, None]:
    """The tasks' results, as they finish. Workers may come and go meanwhile."""
    waiting = iter(tasks)
    with _client(address) as client:
        cluster, give_up_at = _Cluster(client, address), None
        while True:
            threads = cluster.threads()
            room = _TASKS_PER_THREAD * max(threads, 1) - len(cluster.running)
            for task in itertools.islice(waiting, max(room, 0)):
                cluster.submit(task)
            if not cluster.running:
                return
            if threads:
                give_up_at = None
            elif give_up_at is None:
                give_up_at = time.monotonic() + WAIT_FOR_WORKER_S
                progress.say(f"Waiting up to {WAIT_FOR_WORKER_S:g} s for a Dask worker to join ...")
            elif time.monotonic() > give_up_at:
                raise workers_lost(f"the Dask scheduler at {address} has no worker", "start one")
            time.sleep(0.05)
            yield from cluster.finished()
