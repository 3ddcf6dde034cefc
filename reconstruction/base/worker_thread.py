"""Hand work on to a second thread, in order. The kernels release the GIL, so both threads run."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

_MOST_WAITING = 4  # so that memory stays bounded where the second thread is the slower one


class WorkerThread:
    """Without a thread it does the work at once. Errors reach the caller either way."""

    def __init__(self, has_thread: bool) -> None:
        self._thread = ThreadPoolExecutor(1) if has_thread else None
        self._waiting: deque[Future[Any]] = deque()

    def hand_on(self, work: Callable[..., Any], *arguments: Any) -> None:
        if self._thread is None:
            work(*arguments)
            return
        self._waiting.append(self._thread.submit(work, *arguments))
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft().result()

    def wait(self) -> None:
        while self._waiting:
            self._waiting.popleft().result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread:
            self._thread.shutdown(cancel_futures=True)
        self._thread, self._waiting = None, deque()
