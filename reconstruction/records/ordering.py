"""Real taggers deliver tags slightly out of order. This puts them back, within a stated limit."""

from collections.abc import Iterable, Iterator

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import loop
from reconstruction.base.errors import InputError
from reconstruction.records.tags import END_OF_TIME, MAX_TIME_PS, NO_TAGS, TagSorter, TimeTags

MAX_DISPLACEMENT = 2**14  # in tags


@loop
def _is_sorted(times: Integers) -> bool:
    descents = 0
    for i in range(len(times) - 1):
        descents += times[i + 1] < times[i]
    return descents == 0


class Reorderer:
    """Sorts a stream in which no tag comes more than `MAX_DISPLACEMENT` places late."""

    def __init__(self) -> None:
        self._small: list[TimeTags] = []
        self._waiting = self._seen = 0
        self._sorter = TagSorter()
        self._latest = np.full(MAX_DISPLACEMENT, -END_OF_TIME)  # the end of the running maximum

    def push(self, tags: TimeTags) -> TimeTags:
        """Take in tags, and hand out those whose place is certain."""
        self._small.append(tags)
        self._waiting += len(tags)
        return self._advance() if self._waiting >= MAX_DISPLACEMENT else NO_TAGS

    def flush(self) -> TimeTags:
        return TimeTags.joined([self._advance(), self._sorter.held])

    def _advance(self) -> TimeTags:
        tags = self._small[0] if len(self._small) == 1 else TimeTags.joined(self._small)
        times, self._small, self._waiting = tags.times_ps, [], 0
        if not len(tags):
            return NO_TAGS
        if len(tags) >= MAX_DISPLACEMENT and times[0] >= self._latest[-1] and _is_sorted(times):
            _check_range(times[0], times[-1])
            self._latest = times[-MAX_DISPLACEMENT:]
            ready, self._sorter.held = self._sorter.held, tags
        else:
            _check_range(times.min(), times.max())
            latest = np.maximum.accumulate(np.concatenate([self._latest, times]))
            if len(late := np.flatnonzero(times < latest[: len(times)])):
                raise InputError(
                    f"tag {self._seen + late[0] + 1:,}, at {times[late[0]]} ps, comes more than "
                    f"{MAX_DISPLACEMENT:,} tags after one at {latest[late[0]]} ps; the tags must "
                    "be sorted by time, with one run in each file"
                )
            self._latest = latest[-MAX_DISPLACEMENT:]
            ready = self._sorter.release(tags, self._latest[0])
        self._seen += len(tags)
        return ready


def _check_range(earliest: int, latest: int) -> None:
    if earliest < -MAX_TIME_PS or latest > MAX_TIME_PS:
        raise InputError(
            f"the times run from {earliest} to {latest} ps, past the limit of ±{MAX_TIME_PS:g} ps; "
            "check the format and the unit, or subtract the start of the run"
        )


def in_order(chunks: Iterable[TimeTags]) -> Iterator[TimeTags]:
    reorderer = Reorderer()
    yield from filter(len, map(reorderer.push, chunks))
    yield from filter(len, [reorderer.flush()])
