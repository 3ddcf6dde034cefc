"""The times of the two sides' first clicks, correlated within a pulse and between nearby pulses.

No afterpulse and no window can change a side's first click. The verdict's rule sorts these pairs into
classes, in each of which true antibunching must show.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers, frozen
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.equality import Record
from reconstruction.records.sides import on_side_b

SIDE_PEAKS = 5  # on each side of lag 0; they are the reference of every class
SAME_PULSE, B_NEXT, A_NEXT, FURTHER = range(4)  # the lags 0, +1, −1 and ±2 to ±SIDE_PEAKS
_DETECTOR_CELLS, _SIDE_CELLS = 64, 128  # at most
_AROUND = 3  # cells outside each window: the gap before it, and a margin on either side
NO_BIN = -1
CELL = np.dtype(
    [
        ("channel", np.int64),
        ("start_ps", np.int64),
        ("stop_ps", np.int64),
        ("bin", np.int64),  # the one that it is a part of
        ("beside", np.int64),  # the bin whose margin it is
        ("is_on_b", np.bool_),
    ]
)


def _part_starts(start_ps: int, stop_ps: int, parts: int) -> Integers:
    """Of about equal parts. They lie on a binary grid, where a table finds them most quickly."""
    grid = 1 << max(int((stop_ps - start_ps) // parts).bit_length() - 3, 0)
    even = start_ps + (stop_ps - start_ps) * np.arange(parts) // parts
    return np.maximum(even // grid * grid, start_ps)


def _cells_of(span: Bin, layout: BinLayout, most: int, is_on_b: bool) -> Any:
    first, windows = layout.detectors.index(span.channel), layout.on(span.channel)
    starts, stops = np.transpose([(b.start_ps, b.stop_ps) for b in windows])
    rows = [(span.start_ps, NO_BIN, NO_BIN)]
    if (parts := most // len(windows) - _AROUND) < 1:  # so many bins are taken in groups
        step = -(-len(windows) // most)
        rows += [(starts[j], first + j, NO_BIN) for j in range(0, len(windows), step)]
        rows += [(stops[-1], NO_BIN, NO_BIN)]
    else:
        gaps = np.append(starts, 2 * span.stop_ps - stops[-1]) - np.append(span.start_ps, stops)
        for j, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            before, after = np.clip(gaps[j : j + 2] // 2, 0, stop - start)
            rows += [(start - before, NO_BIN, first + j)]
            rows += [(edge, first + j, NO_BIN) for edge in _part_starts(start, stop, parts)]
            rows += [(stop, NO_BIN, first + j), (stop + after, NO_BIN, NO_BIN)]
    cells = np.zeros(len(rows), CELL)
    edges, cells["bin"], cells["beside"] = np.transpose(rows)
    cells["start_ps"] = np.clip(edges, span.start_ps, span.stop_ps)
    cells["stop_ps"] = np.append(cells["start_ps"][1:], span.stop_ps)
    cells["channel"], cells["is_on_b"] = span.channel, is_on_b
    return cells


@lru_cache(maxsize=16)
def time_cells(layout: BinLayout, period_ps: float) -> Any:
    """The spans, cut into cells. Side A's come first, and each side's are in the order of time.

    That order counts from each detector's first window, so that no cable changes it.
    """
    spans, is_b = layout.spans_for(period_ps) or (), on_side_b(layout.channels)
    most = min(_DETECTOR_CELLS, _SIDE_CELLS // int(is_b.sum()))
    parts = []
    for span, b in zip(spans, is_b, strict=True):  # each with room for its last bin's margin
        last, latest_ns = layout.on(span.channel)[-1], (span.start_ps + int(period_ps)) / 1000
        stop_ns = max(span.stop_ns, min(2 * last.stop_ns - last.start_ns, latest_ns))
        parts.append(_cells_of(replace(span, stop_ns=stop_ns), layout, most, b))
    times = [own["start_ps"] - layout.hull(int(own["channel"][0])).start_ps for own in parts]
    cells = np.concatenate(parts)
    return frozen(cells[np.lexsort([np.concatenate(times), cells["is_on_b"]])], CELL)


def with_silence(pairs: Floats, a: Floats, b: Floats, chances: float) -> Floats:
    """A table of pairs, with a last row and column for a side that did not click.

    `a` and `b` are each cell's clicks in all the `chances`.
    """
    table = np.zeros((len(a) + 1, len(b) + 1))
    table[:-1, :-1] = pairs
    table[:-1, -1], table[-1, :-1] = a - pairs.sum(axis=1), b - pairs.sum(axis=0)
    table[-1, -1] = chances - table.sum()
    return np.maximum(table, 0)


@dataclass(frozen=True, eq=False)
class FirstClicks(Record):
    """`pairs[lags, i, j]` is how often side A first clicked in its cell i, and side B in its cell j.

    `lags` is one of `SAME_PULSE`, `B_NEXT`, `A_NEXT` and `FURTHER`, of which the run holds
    `chances[lags]`. The `cells` are those of `time_cells`.
    """

    cells: Any
    clicks: Integers  # the first clicks in each cell
    pairs: Integers
    chances: Integers
    in_margins: Integers  # [i, j, before or after]: tags beside bin j in pulses where bin i clicked

    @property
    def sides(self) -> tuple[Any, Any]:
        return self.cells[~self.cells["is_on_b"]], self.cells[self.cells["is_on_b"]]

    def table(self, *lags: int) -> Floats:
        """Summed over these lags, `with_silence`."""
        chances = self.chances[list(lags)].sum()
        clicks, size = self.clicks * (chances / max(self.chances[0], 1)), self.pairs.shape[1]
        pairs = self.pairs[list(lags)].sum(axis=0, dtype=float)
        return with_silence(pairs, clicks[:size], clicks[size:], chances)

    def __add__(self, other: "FirstClicks") -> "FirstClicks":
        names = "clicks", "pairs", "chances", "in_margins"
        first = min(self, other, key=lambda run: run.cells["start_ps"].tolist())
        return replace(
            first, **{name: getattr(self, name) + getattr(other, name) for name in names}
        )
