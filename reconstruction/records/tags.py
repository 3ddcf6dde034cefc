"""Time tags: int64 picoseconds with a channel, streamed in chunks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Booleans, Channels, Integers
from reconstruction.base.compiling import kernel, loop
from reconstruction.base.errors import InputError
from reconstruction.base.turns import Steps, at_once
from reconstruction.records.doubts import Doubt, Doubts

SYNC_CHANNEL = 0
MAX_TIME_PS = 4 * 10**18  # 46 days; the difference of two times still fits in 64 bits
MIN_PERIOD_PS, MAX_PERIOD_PS = 100, 1e12  # repetition rates from 1 Hz to 10 GHz
MAX_CHANNEL = 2**15 - 1
END_OF_TIME = 2**63 - 1
# Tags on these two channels enclose a stretch in which the tagger lost data.
LOSS_BEGINS, LOSS_ENDS = MAX_CHANNEL + 1, MAX_CHANNEL + 2


def _integers(values: Any, dtype: type[np.signedinteger], name: str) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype == dtype and array.flags.carray:
        return array
    if array.dtype != dtype and array.size:
        if array.dtype.kind not in "iuf":
            raise InputError(f"{name} must be integers, got {array.dtype}")
        is_float = array.dtype.kind == "f"
        exact_below = 2 ** np.finfo(array.dtype).nmant if is_float else np.iinfo(dtype).max
        if not max(array.max().item(), -array.min().item()) < exact_below or np.any(array % 1):
            raise InputError(
                f"{name} must be whole numbers that {array.dtype} and {np.dtype(dtype)} both hold "
                "exactly; keep them as integers from the tagger on"
            )
    return np.require(array, dtype, ["C", "W"])


@kernel
def _first_times(channels: Channels, times: Integers, channel: int, most: int) -> Integers:
    found, size = np.empty(most + 1, np.int64), 0
    for i in range(len(channels)):
        found[size] = times[i]
        size += channels[i] == channel
        if size == most:
            break
    return found[:size]


def are_allowed(channels: NDArray[np.signedinteger]) -> bool:
    return int(channels.min()) >= -MAX_CHANNEL and int(channels.max()) <= MAX_CHANNEL


def check_channels(channels: Channels) -> None:
    if not are_allowed(channels):
        raise InputError(f"a channel is past the limit of {MAX_CHANNEL}")


@loop
def _mark_seen(channels: Channels, lowest: int, is_seen: Booleans) -> None:
    for channel in channels:
        is_seen[np.uint64(channel - lowest)] = True


def channels_of(channels: Channels) -> list[int]:
    """Those that occur, in order. Far quicker than `np.unique`, as their range is short."""
    lowest, highest = (int(channels.min()), int(channels.max())) if len(channels) else (0, -1)
    if highest - lowest > 4 * MAX_CHANNEL:
        return np.unique(channels).tolist()
    _mark_seen(channels, lowest, is_seen := np.zeros(highest - lowest + 1, bool))
    return (np.flatnonzero(is_seen) + lowest).tolist()


def inputs_of(channels: Channels) -> list[int]:
    """The channels that occur, in order, without the two that mark lost stretches."""
    return [channel for channel in channels_of(channels) if channel <= MAX_CHANNEL]


@dataclass(frozen=True, eq=False)
class TimeTags:
    """One chunk of tags, in the order of their times.

    Attributes:
        channels: The tagger's input for each tag.
        times_ps: Whole picoseconds since the start of the run.

    Example:
        >>> len(TimeTags([0, 1, 0], [0, 20_000, 1_000_000]))
        3
    """

    channels: Channels
    times_ps: Integers

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", _integers(self.channels, np.int32, "channels"))
        object.__setattr__(self, "times_ps", _integers(self.times_ps, np.int64, "times_ps"))
        if self.channels.ndim != 1 or self.channels.shape != self.times_ps.shape:
            raise InputError(
                "channels and times_ps must be flat and equally long, got shapes "
                f"{self.channels.shape} and {self.times_ps.shape}"
            )

    @classmethod
    def joined(cls, chunks: Sequence["TimeTags"]) -> "TimeTags":
        """A copy of the chunks, one after the other."""
        return cls(
            np.concatenate([np.empty(0, np.int32), *(chunk.channels for chunk in chunks)]),
            np.concatenate([np.empty(0, np.int64), *(chunk.times_ps for chunk in chunks)]),
        )

    def first_times(self, channel: int, most: int) -> Integers:
        """Those of one channel's first tags."""
        return _first_times(self.channels, self.times_ps, channel, most)

    def _sort(self) -> None:
        """Sort in place, quickly if the tags are nearly in order. Equal times keep their order."""
        if not _insertion_sort(self.channels, self.times_ps):
            order = np.argsort(self.times_ps, kind="stable")
            self.channels[:], self.times_ps[:] = self.channels[order], self.times_ps[order]

    def __len__(self) -> int:
        return len(self.times_ps)

    def __getitem__(self, where: Any) -> "TimeTags":
        return TimeTags(self.channels[where], self.times_ps[where])


NO_TAGS = TimeTags.joined([])


@loop
def _insertion_sort(channels: Channels, times: Integers) -> bool:
    """Sort nearly sorted tags in place; give up, returning False, if they are far from it."""
    moves_left = 16 * len(times)
    for i in range(len(times) - 1):
        if times[i + 1] < times[i]:
            time, channel, j = times[i + 1], channels[i + 1], i + 1
            while j > 0 and times[j - 1] > time:
                times[j], channels[j] = times[j - 1], channels[j - 1]
                j -= 1
            times[j], channels[j] = time, channel
            moves_left -= i + 1 - j
            if moves_left < 0:
                return False
    return True


class TagSorter:
    """Holds tags back until nothing earlier can follow."""

    def __init__(self) -> None:
        self.held = NO_TAGS

    def release(self, new: TimeTags, before_ps: int, *, is_scratch: bool = False) -> TimeTags:
        """Take in new tags, and hand out all that are earlier than `before_ps`.

        With `is_scratch`, the new tags may be sorted in place.
        """
        tags = TimeTags.joined([self.held, new]) if len(self.held) or not is_scratch else new
        tags._sort()
        cut = tags.times_ps.searchsorted(before_ps)
        self.held = tags[cut:]
        return tags[:cut]


@loop
def pulse_time(pulse: int, period_ps: float) -> int:
    """round(pulse · period), exact to the picosecond where a float product would not be."""
    whole = int(period_ps)
    if whole == period_ps:
        return pulse * whole
    return pulse * whole + int(np.floor(pulse * (period_ps - whole) + 0.5))


@loop
def on_grid(time_ps: int, resolution_ps: int) -> int:
    """The nearest multiple of a tagger's resolution."""
    if resolution_ps == 1:
        return time_ps
    return (time_ps + resolution_ps // 2) // resolution_ps * resolution_ps


@kernel
def _sync_times(start: int, stop: int, period_ps: float, resolution_ps: int) -> Integers:
    times = np.empty(stop - start, np.int64)
    for i in range(len(times)):
        times[i] = on_grid(pulse_time(start + i, period_ps), resolution_ps)
    return times


@kernel
def _with_syncs(channels: Channels, times: Integers, syncs: Integers) -> tuple[Channels, Integers]:
    """Merge the two in time. A sync comes before a tag of the same time."""
    size, i, j = len(times) + len(syncs), np.uint64(0), np.uint64(0)
    all_channels, all_times = np.full(size, SYNC_CHANNEL, np.int32), np.empty(size, np.int64)
    while i < len(times) and j < len(syncs):
        is_tag = times[i] < syncs[j]
        all_channels[i + j], all_times[i + j] = (
            channels[i] if is_tag else SYNC_CHANNEL,
            min(times[i], syncs[j]),
        )
        i, j = i + np.uint64(is_tag), j + np.uint64(not is_tag)
    if i < len(times):
        all_channels[i + j :], all_times[i + j :] = channels[i:], times[i:]
    else:
        all_times[i + j :] = syncs[j:]
    return all_channels, all_times


@dataclass(frozen=True)
class RegularSync:
    """A sync without tags: pulse k comes at k periods, rounded to the resolution.

    With `pulses=None` the run ends with the pulse of its last tag.
    """

    period_ps: float
    pulses: int | None = None
    resolution_ps: int = 1

    def times_ps(self, start: int, stop: int) -> Integers:
        """The sync tags that a tagger would write for these pulses."""
        return _sync_times(start, stop, float(self.period_ps), self.resolution_ps)


class InPieces:
    """A `TagStream.read` whose chunks are made in steps, so that several cores can make them."""

    def __init__(
        self, pieces: Callable[[], Iterator[Steps[TimeTags]]], most_tags: int = END_OF_TIME
    ) -> None:
        self.pieces, self._most = pieces, most_tags

    def __call__(self) -> Iterator[TimeTags]:
        for tags in map(at_once, self.pieces()):
            for start in range(0, len(tags), self._most):
                yield tags[start : start + self._most]


def _already_made(tags: TimeTags) -> Steps[TimeTags]:
    yield from ()
    return tags


@dataclass(frozen=True, eq=False)
class TagStream:
    """A run of tags that can be read many times, chunk by chunk, and what is known about it.

    `read_tags` and `simulate` make one. Iterate over it to get `TimeTags` in constant memory, or
    call `collect` to get them all at once.
    """

    read: Callable[[], Iterator[TimeTags]]
    sync: RegularSync | None = None  # None: the sync is among the tags, if anywhere
    period_ps: float | None = None  # what the source states for a sync among the tags
    sync_divider: int = 1  # likewise
    format: str = "memory"
    setup: str | None = None  # of a simulated run, as TOML
    seed: int | None = None
    warnings: list[str] = field(default_factory=list)  # reading adds what it finds
    doubts: Doubts | set[Doubt] = frozenset()  # what a file declares; reading it may add more
    bench: str | None = None  # of a simulated run: the fingerprint of its setup, less the light
    notes: list[str] = field(default_factory=list)  # what reading did, which needs no action
    recorded_ps: tuple[int, int] | None = None  # after each sync; tags outside it were not kept
    has_pulse_times: bool = True  # False: the pulses were laid out at a made-up period
    is_stored: bool = False  # in a file or in memory, so that reading it again costs little

    def __iter__(self) -> Iterator[TimeTags]:
        return self.read()

    def pieces(self) -> Iterator[Steps[TimeTags]]:
        """The same tags, as work for `in_turns`."""
        return self.read.pieces() if isinstance(self.read, InPieces) else map(_already_made, self)

    def collect(self) -> TimeTags:
        """The whole run in memory."""
        return TimeTags.joined(list(self))

    def with_sync_tags(self, most: int = 2**18) -> Iterator[TimeTags]:
        """The chunks as a tagger would write them, each with at most `most` added sync tags."""
        if self.sync is None or self.sync.pulses is None:
            yield from self
            return
        chunks, waiting = filter(len, self), NO_TAGS
        for start in range(0, self.sync.pulses, most):
            syncs = self.sync.times_ps(start, min(start + most, self.sync.pulses))
            while len(syncs):
                if not len(waiting):
                    waiting = next(chunks, NO_TAGS)
                last = min(syncs[-1], waiting.times_ps[-1]) if len(waiting) else syncs[-1]
                n_syncs, n_tags = (t.searchsorted(last, "right") for t in (syncs, waiting.times_ps))
                part = waiting[:n_tags]
                yield TimeTags(*_with_syncs(part.channels, part.times_ps, syncs[:n_syncs]))
                syncs, waiting = syncs[n_syncs:], waiting[n_tags:]
        yield waiting
        yield from chunks
