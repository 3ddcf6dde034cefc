"""A pipeline that takes the pieces of a run on several cores, with the same result as on one.

The work on a piece is a generator, and each `yield` begins a step. A step that reads what earlier
pieces left behind, such as a detector's dead time or an unfinished block, waits until they have all
done that step. So the cores follow one another through the steps, each with a piece of its own. The
kernels release the GIL.

All pieces must pass the same steps in the same order, though one may end early.
"""

from collections.abc import Generator, Iterable
from enum import Enum
from itertools import count
from threading import Condition, Lock, Thread
from typing import Any, TypeVar

MOST_CORES = 8  # a run has too few steps to keep more busy


class Step(Enum):
    IN_TURN = "after the same step of all earlier pieces"
    ANY_TIME = "at once"
    ALONE = "when all earlier pieces have ended; later ones stay behind the step that has begun"


_Result = TypeVar("_Result")
Steps = Generator[Step, None, _Result]


def at_once(steps: Steps[_Result]) -> _Result:
    """Do all the steps of one piece, where no other is under way."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: _Result = end.value
        return result


class _Pipeline:
    def __init__(self, pieces: Iterable[Steps[Any]]) -> None:
        self._pieces, self._numbers = iter(pieces), count()
        self._taking, self._moved = Lock(), Condition()
        self._steps: dict[int, int] = {}  # the step that each piece under way has reached
        self.errors: dict[int, BaseException] = {}

    def _may_go(self, number: int, step: Step) -> bool:
        earlier = [reached for other, reached in self._steps.items() if other < number]
        if step is Step.ALONE:
            return not earlier
        return step is Step.ANY_TIME or all(reached > self._steps[number] for reached in earlier)

    def _follow(self, number: int, piece: Steps[Any]) -> None:
        for step in piece:
            with self._moved:
                self._steps[number] += step is not Step.ALONE
                self._moved.notify_all()
                while not self._may_go(number, step):
                    self._moved.wait()
                if min(self.errors, default=number) < number:
                    return

    def work(self) -> None:
        while not self.errors:
            number = -1
            try:
                with self._taking:
                    with self._moved:
                        self._steps[number := next(self._numbers)] = 0
                    piece = next(self._pieces, None)
                if piece is None:
                    return
                self._follow(number, piece)
            except BaseException as error:  # an interrupt, too, must stop the other threads
                with self._moved:
                    self.errors[number] = error
            finally:
                with self._moved:
                    self._steps.pop(number, None)
                    self._moved.notify_all()


def in_turns(pieces: Iterable[Steps[Any]], cores: int) -> None:
    """Run the pipeline. If pieces fail, the error of the earliest reaches the caller."""
    if cores == 1:
        for piece in pieces:
            at_once(piece)
        return
    pipeline = _Pipeline(pieces)
    helpers = [Thread(target=pipeline.work) for _ in range(min(cores, MOST_CORES) - 1)]
    for helper in helpers:
        helper.start()
    pipeline.work()
    for helper in helpers:
        helper.join()
    if pipeline.errors:
        raise pipeline.errors[min(pipeline.errors)]
