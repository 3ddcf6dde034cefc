"""How the pairs of first clicks are sorted into classes: by their delay and their detectors."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_counts import pattern_bits
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.sides import on_side_b, slots_of
from reconstruction.verdicts.checks import causes

# Shares of the pairs, in the order of their delays. The farthest 2% are mostly background, or cross-talk.
BANDS = np.array([0.2, 0.45, 0.7, 0.9, 0.98])
LEAST_SHARE = 0.05  # a smaller class counts only where it stands out
_FEWEST_PARTS = 5  # of a window, which show its background beside the peak
_MOST_CLASSES = 16  # of one kind
# How often chance may set a class apart from the rest. Most faults spare one end of the delays.
_NEAREST_LEVEL, FARTHER_LEVEL, _CLASS_LEVEL = 0.04, 0.01, 0.002


class _Side(NamedTuple):
    """One entry for each cell."""

    detectors: Integers
    times_ns: Floats  # without tags, the slot
    delays_ns: Floats  # the same, after the detector's own first bin or its peak
    is_inside: Booleans  # a window
    light: Floats  # the share of its clicks that is not steady background


class PairClass(NamedTuple):
    cells: Booleans  # [i, j]
    words: str
    check: str = causes.SHARED
    level: float = _CLASS_LEVEL
    is_main: bool = True  # the second grade always needs it to be significant
    is_beyond: bool = False  # it holds all delays past some limit


def middles_ns(windows: Sequence[Bin]) -> Floats:
    return np.array([(window.start_ns + window.stop_ns) / 2 for window in windows])


def _by_delay(delays: Floats, weights: Floats, resolution: float, unit: str) -> Iterator[PairClass]:
    """Bands of the delays. Given a `resolution`, they come in groups that no band may cut."""
    is_used, apart = weights > 0, np.abs(delays)
    values = np.unique(apart[is_used])
    firsts = values[np.diff(values, prepend=-np.inf) > resolution]
    group = np.where(is_used, firsts.searchsorted(apart, "right") - 1, -1)
    shares = np.bincount(group[is_used], weights[is_used]) / weights.sum()
    bands = BANDS.searchsorted(shares.cumsum() - shares / 2)
    if resolution:  # the bins at the same time are a class, however few they are
        bands[1:] += 1
    starts = np.flatnonzero(np.diff(bands, prepend=-1))
    edges = [*starts.tolist(), len(firsts)]
    if not resolution and bands[-1] == len(BANDS):
        edges.pop()
    if resolution and len(firsts) <= _MOST_CLASSES:
        edges = list(range(len(firsts) + 1))
    for k, (start, stop) in enumerate(pairwise(edges) if len(edges) > 2 else ()):
        cells, low = (group >= start) & (group < stop), firsts[start]
        high = apart[cells].max()
        words = f"{low:.3g}" + f" to {high:.3g}" * bool(high - low > resolution) + f" {unit} apart"
        is_large = shares[start:stop].sum() >= LEAST_SHARE
        yield PairClass(
            cells, words, level=_CLASS_LEVEL if k else _NEAREST_LEVEL, is_main=is_large or not k
        )
        if k:
            level, words = FARTHER_LEVEL / k, f"at least {low:.3g} {unit} apart"
            beyond = (group >= start) & (group < edges[-1])
            yield PairClass(beyond, words, level=level, is_main=False, is_beyond=True)


def classes_of(
    a: _Side, b: _Side, weights: Floats, resolution: float, unit: str
) -> list[PairClass]:
    weights = weights * np.outer(a.is_inside * a.light, b.is_inside * b.light)
    if not weights.any():
        return []
    # A fault may act before the cables or after them.
    own, at_tagger = b.delays_ns - a.delays_ns[:, None], b.times_ns - a.times_ns[:, None]
    found = list(_by_delay(own, weights, resolution, unit))
    if found:  # no class holds the farthest pairs if these do not
        weights = weights * np.logical_or.reduce([one.cells for one in found])
    spread = np.average(np.abs(own), weights=weights)
    if np.average(np.abs(at_tagger - own), weights=weights) > spread / 4 > 0:
        later = _by_delay(at_tagger, weights, resolution, unit)
        found += [one._replace(level=min(one.level, FARTHER_LEVEL)) for one in later]

    def other(
        cells: Booleans, words: str, check: str = causes.SHARED, level: float = _CLASS_LEVEL
    ) -> PairClass:
        is_large = weights[cells].sum() >= LEAST_SHARE * weights.sum()
        return PairClass(cells & (weights > 0), words, check, level, is_large)

    for sign, side in ((1, "A"), (-1, "B")):
        found.append(other(sign * own > resolution, f"in which side {side} clicks first"))
    pairs: list[tuple[Any, Any]] = [
        ([x], [y]) for x in np.unique(a.detectors) for y in np.unique(b.detectors)
    ]
    if len(pairs) > _MOST_CLASSES:
        pairs = [([x], b.detectors) for x in np.unique(a.detectors)]
        pairs += [(a.detectors, [y]) for y in np.unique(b.detectors)]
    for x, y in pairs if len(pairs) > 1 else ():
        cells = np.outer(np.isin(a.detectors, x), np.isin(b.detectors, y))
        names = " and ".join(str(own[0]) for own in (x, y) if len(own) == 1)
        found.append(
            other(cells, f"of the detectors {names}", causes.RATIO, 2 * FARTHER_LEVEL / len(pairs))
        )
    return [one for one in found if 0 < weights[one.cells].sum() < (1 - 1e-9) * weights.sum()]


@lru_cache(maxsize=8)
def classes_of_bins(detectors: tuple[int, ...], layout: BinLayout | None) -> list[PairClass]:
    """For all pairs of a bin of side A with one of side B, which count alike."""
    times, resolution, unit = slots_of(detectors).astype(float), 0.5, "bins"
    delays, is_b = times, on_side_b(detectors)
    if layout and times.any():
        times, unit = middles_ns(layout.bins), "ns"
        delays = times - times[np.searchsorted(detectors, detectors)]
        resolution = float(np.diff(times)[np.diff(detectors) == 0].min()) / 4
    owners, ones = np.array(detectors), np.ones(len(detectors))
    a, b = (_Side(owners[j], times[j], delays[j], ones[j] > 0, ones[j]) for j in (~is_b, is_b))
    return classes_of(a, b, np.outer(a.light, b.light), resolution, unit)


@lru_cache(maxsize=8)
def classes_of_patterns(
    detectors: tuple[int, ...],
) -> tuple[Integers, list[PairClass], tuple[int, int]]:
    """Each pattern's place in the table of first clicks, the classes, and that table's shape."""
    slots, is_b, bits = slots_of(detectors), on_side_b(detectors), pattern_bits(len(detectors))
    order = np.argsort(slots, kind="stable")
    bins = order[~is_b[order]], order[is_b[order]]
    first_a, first_b = (np.argmax(np.c_[bits[:, own], bits[:, 0] * 0 + 1], axis=1) for own in bins)
    times = slots.astype(float)
    a, b = (
        _Side(np.take(detectors, own), times[own], times[own], own >= 0, np.ones(len(own)))
        for own in bins
    )
    shape = len(bins[0]) + 1, len(bins[1]) + 1
    classes = classes_of(a, b, np.ones((len(bins[0]), len(bins[1]))), 0.5, "bins")
    return first_a * shape[1] + first_b, classes, shape


def _light_shares(cells: Any, clicks: Integers) -> Floats:
    """The background is each detector's rate in the emptiest tenth of its windows."""
    if np.bincount(cells["bin"][cells["bin"] >= 0]).max() < _FEWEST_PARTS:
        return np.ones(len(cells))
    widths, shares = np.maximum(cells["stop_ps"] - cells["start_ps"], 1), np.ones(len(cells))
    for channel in np.unique(cells["channel"]):
        own = np.flatnonzero(cells["channel"] == channel)
        inside = own[cells["bin"][own] >= 0]
        inside = inside[np.argsort((clicks[inside] + 1) / widths[inside])]
        emptiest = inside[: 1 + widths[inside].cumsum().searchsorted(widths[inside].sum() / 10)]
        # Twice that, as chance and the dead time after the peak lower the emptiest cells.
        background = 2 * clicks[emptiest].sum() / widths[emptiest].sum() * widths[own]
        shares[own] = np.clip(1 - background / np.maximum(clicks[own], 1), 1e-3, 1)
    return shares


def timed_sides(evidence: ClickPairs) -> tuple[_Side, _Side, float]:
    """With several bins on a detector, a pair's delay is that of its bins, to a resolution."""
    assert evidence.first_clicks
    cells, layout = evidence.first_clicks.cells, evidence.layout
    is_inside, times = cells["bin"] >= 0, (cells["start_ps"] + cells["stop_ps"]) / 2000
    weights, resolution = evidence.first_clicks.clicks * is_inside + 1e-9 * is_inside, 0.0
    owners = np.where(is_inside, cells["bin"], len(layout.bins))
    peaks = np.bincount(owners, weights * times) / np.maximum(np.bincount(owners, weights), 1e-300)
    if len(layout.bins) > len(layout.channels):
        gaps = np.diff([window.start_ns for window in layout.bins])[np.diff(layout.detectors) == 0]
        times, resolution = peaks[owners], float(gaps.min()) / 4
    light = _light_shares(cells, evidence.first_clicks.clicks)
    zeros = peaks[np.searchsorted(layout.detectors, cells["channel"])]
    a, b = (
        _Side(cells["channel"][own], times[own], (times - zeros)[own], is_inside[own], light[own])
        for own in (~cells["is_on_b"], cells["is_on_b"])
    )
    return a, b, resolution
