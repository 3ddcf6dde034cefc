"""How long-running functions report progress: the command line shows it, a notebook may not."""

from collections.abc import Iterator
from dataclasses import replace

from reconstruction.base.turns import Step, Steps
from reconstruction.records.tags import InPieces, TagStream, TimeTags


class Progress:
    """Says nothing. Override its methods to follow a run."""

    def say(self, message: str) -> None:
        """A line for the user."""

    def start(self, task: str, total: float | None) -> None:
        """A new stage, of `total` steps if that is known."""

    def advance(self, steps: float = 1) -> None:
        """Some steps of the current stage are done."""


QUIET = Progress()


def followed(stream: TagStream, task: str, progress: Progress) -> TagStream:
    """The same tags, reporting how far they have been read."""
    sync = stream.sync

    def pieces() -> Iterator[Steps[TimeTags]]:
        progress.start(task, sync.pulses * sync.period_ps if sync and sync.pulses else None)
        reached = 0

        def reported(piece: Steps[TimeTags]) -> Steps[TimeTags]:
            nonlocal reached
            tags = yield from piece
            yield Step.IN_TURN
            if len(tags):
                progress.advance(int(tags.times_ps[-1]) - reached)
                reached = int(tags.times_ps[-1])
            return tags

        return map(reported, stream.pieces())

    return replace(stream, read=InPieces(pieces))
