"""Channels of a Swabian dump that only repeat others, and would pass for more detectors.

A dump holds every active channel. That may be both edges of one input, the falling one under the
negative number, and virtual channels that the software derives from the inputs. Under the older
numbering, the falling edge of input c is channel c + 8, which may be an input of a larger tagger.
Only the tags can tell these two apart.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from reconstruction.base.findings import note
from reconstruction.files.binary import tell_once
from reconstruction.records.tags import LOSS_BEGINS, TagStream, TimeTags, inputs_of

_FIRST_VIRTUAL = 1000
_OLDER_INPUTS = 8
_LOST_EDGES = 0.01  # a tagger loses fewer; a detector misses far more of another's clicks
_FEWEST_TURNS = 20  # independent channels alternate so often with a chance of 1e-6
_ENOUGH_TURNS = round(_FEWEST_TURNS / _LOST_EDGES)


def _take_turns(stream: TagStream, first: int, second: int) -> bool:
    """Whether two channels alternate, as the rising and falling edges of one signal must."""
    turns = repeats = 0
    last = np.zeros(0, np.int32)
    for tags in stream:
        own = np.append(last, tags.channels[np.isin(tags.channels, (first, second, LOSS_BEGINS))])
        steps = np.abs(np.diff(own))[own[1:] != LOSS_BEGINS]
        turns += int(np.sum(steps == abs(first - second)))
        repeats += int(np.sum(steps == 0))
        last = own[-1:]
        if turns + repeats >= _ENOUGH_TURNS:
            break
    return turns >= _FEWEST_TURNS and repeats <= _LOST_EDGES * turns


class _Sieve:
    """Decides on each channel when it first appears, and keeps to that for the whole run."""

    def __init__(self, stream: TagStream, named: Collection[int]) -> None:
        self._stream, self._kept = stream, set(named)
        self._has_inputs: bool | None = None
        self.left_out: dict[int, str] = {}  # with the reason

    def _other_edge(self, channel: int) -> int | None:
        """The kept channel that shows the same input, if any."""
        if -channel in self._kept:
            return -channel
        older = (channel + _OLDER_INPUTS) % (2 * _OLDER_INPUTS)
        may_be_edge = 0 <= channel < 2 * _OLDER_INPUTS and older in self._kept
        return older if may_be_edge and _take_turns(self._stream, channel, older) else None

    def sift(self, tags: TimeTags) -> TimeTags:
        present = inputs_of(tags.channels)
        if self._has_inputs is None and present:
            # With fewer than two inputs, the virtual channels must be the detectors themselves.
            self._has_inputs = len({abs(c) for c in present if abs(c) < _FIRST_VIRTUAL}) > 1
        new = {*present} - self._kept - {*self.left_out}
        for channel in sorted(new, key=lambda c: (c < 0, abs(c))):  # rising edges first
            if abs(channel) >= _FIRST_VIRTUAL and self._has_inputs:
                self.left_out[channel] = "a virtual channel"
            elif (other := self._other_edge(channel)) is not None:
                self.left_out[channel] = f"the other edge of channel {other}"
            else:
                self._kept.add(channel)
        return tags[~np.isin(tags.channels, list(self.left_out))] if self.left_out else tags


def without_copies(stream: TagStream, named: Collection[int] = ()) -> TagStream:
    """A dump with one edge of each input and no virtual channels; any other stream as it is.

    The `named` channels, which the user chose as bins, sync or herald, are always kept. Otherwise
    the rising edge is preferred. Reading adds a note for each channel that it leaves out.
    """
    if stream.format != "swabian":
        return stream
    notes = list(stream.notes)

    def chunks() -> Iterator[TimeTags]:
        sieve = _Sieve(stream, named)
        for tags in map(sieve.sift, stream):
            told = (
                note(
                    "copied-channel",
                    f"Channel {channel} was left out as {reason}",
                    "name it with --bin to count it",
                )
                for channel, reason in sieve.left_out.items()
            )
            tell_once(notes, told)
            if len(tags):
                yield tags

    return replace(stream, read=chunks, notes=notes)
