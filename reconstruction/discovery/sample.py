"""The tags from which a plan is made: excerpts that are spread evenly over the run."""

from collections.abc import Iterable, Iterator

from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.timebase import Clock
from reconstruction.records.tags import NO_TAGS, TimeTags

EXCERPT_TAGS = 2**16
_MOST_EXCERPTS = 32


def first_tags(chunks: Iterable[TimeTags], most: int) -> TimeTags:
    parts = []
    for tags in chunks:
        parts.append(tags[:most])
        if (most := most - len(tags)) <= 0:
            break
    return TimeTags.joined(parts)


def placed(chunks: Iterable[TimeTags], clock: Clock) -> Iterator[PlacedTags]:
    yield from map(clock.place, chunks)
    yield clock.flush()


def sample_of(chunks: Iterable[TimeTags], clock: Clock, first: int | None = None) -> PlacedTags:
    """Every nth excerpt of the run, with the lowest power of two that leaves few enough.

    Given `first`, it is just so many first tags. Neither depends on how the run was cut into chunks.
    """
    kept = [(0, PlacedTags(NO_TAGS.channels, NO_TAGS.times_ps, NO_TAGS.times_ps))]
    seen, stride = 0, 1
    for tags in placed(chunks, clock):
        start, seen = seen, seen + len(tags.pulses)
        for excerpt in range(start // EXCERPT_TAGS, -(-seen // EXCERPT_TAGS)):
            if not first and excerpt >= stride * _MOST_EXCERPTS:
                stride *= 2
                kept = [(number, part) for number, part in kept if number % stride == 0]
            if excerpt % stride == 0:
                begin = excerpt * EXCERPT_TAGS - start
                part = tags.between(max(begin, 0), begin + EXCERPT_TAGS)
                kept.append((excerpt, PlacedTags.joined([part])))
        if first and seen >= first:
            break
    return PlacedTags.joined([part for _, part in kept]).between(0, first)
