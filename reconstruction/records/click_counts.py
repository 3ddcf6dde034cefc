"""Click counts: the integers from which every estimate is derived."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.base.arrays import Floats, Integers, frozen
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import InputError
from reconstruction.base.layout import Block, Table
from reconstruction.records.arrivals import ArrivalTimes
from reconstruction.records.bins import MAX_BINS
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.doubts import Doubt, Doubts
from reconstruction.records.equality import Record, sum_if_known
from reconstruction.records.heralds import HeraldCounts
from reconstruction.records.sides import on_side_b
from reconstruction.records.stretches import Stretches

MAX_PATTERN_BINS = 16
MAX_PULSES = 10**15
MAX_RUNS = 1024  # that a sum keeps apart


@cache
def pattern_bits(bins: int) -> Integers:
    """Entry [i, j] is 1 where bin j clicked in pattern i. Shape (2^N, N)."""
    return frozen(np.arange(2**bins)[:, None] >> np.arange(bins) & 1, np.int64)


@lru_cache(maxsize=16)
def pattern_sides(detectors: tuple[int, ...]) -> Integers:
    """For each pattern, which sides clicked: 0 neither, 1 only A, 2 only B, 3 both."""
    bits, is_b = pattern_bits(len(detectors)), on_side_b(detectors)
    return frozen((bits @ ~is_b > 0) + 2 * (bits @ is_b > 0), np.int64)


class Tallies(NamedTuple):
    """Sums over pulses, or their expectations; leading axes hold separate experiments.

    k_j is the click of bin j, and k = Σ_j k_j.
    """

    clicks: NDArray[Any]  # (..., N+1): pulses with k clicks
    pairs: NDArray[Any] | None = None  # (..., N, N): Σ k_i k_j, so the diagonal is Σ k_j
    squares: NDArray[Any] | None = None  # (..., N): Σ k_j k²

    @classmethod
    def of_patterns(cls, patterns: NDArray[Any]) -> "Tallies":
        """From counts or chances of whole patterns, shape (..., 2^N)."""
        bins = patterns.shape[-1].bit_length() - 1
        bits, k = _float_bits(bins)
        chances = patterns.astype(np.float64, copy=False)  # exact, since counts end at 1e15
        if patterns.ndim == 1:
            seen = np.flatnonzero(patterns)
            chances, bits, k = chances[seen], bits[seen], k[seen]
            pairs = (bits.T * chances) @ bits
        else:
            products = (bits[:, :, None] * bits[:, None, :]).reshape(len(bits), -1)
            pairs = (chances @ products).reshape(*patterns.shape[:-1], bins, bins)
        return cls(chances @ (k == np.arange(bins + 1)), pairs, chances @ (bits * k**2))


@cache
def _float_bits(bins: int) -> tuple[Floats, Floats]:
    return frozen(pattern_bits(bins)), frozen(pattern_bits(bins).sum(axis=1, keepdims=True))


def _as_counts(values: ArrayLike, name: str) -> Integers:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list of whole numbers") from None
    if array.ndim != 1 or not np.all(np.isfinite(array)) or np.any((array < 0) | (array % 1 != 0)):
        raise InputError(f"{name} must be a list of whole numbers, none negative")
    if array.sum() > MAX_PULSES:
        raise InputError(f"{name} hold {array.sum():g} pulses, past the limit of {MAX_PULSES:g}")
    return array.astype(np.int64)


class Runs(tuple["ClickCounts", ...]):
    """The terms of a sum, whose order does not matter."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple) or len(other) != len(self):
            return False
        unmatched = list(other)
        for run in self:
            if run not in unmatched:
                return False
            unmatched.remove(run)
        return True

    def __ne__(self, other: object) -> bool:
        return not self == other

    def thinned(self) -> "Runs":
        """Beyond `MAX_RUNS`, the runs of the most similar brightness are joined in pairs."""
        if len(self) <= MAX_RUNS:
            return self

        def first_bin_mean(run: "ClickCounts") -> float:
            clicks = run.clicks[1:].sum() if run.pairs is None else run.pairs[0, 0]
            return float(clicks / max(run.pulses, 1))

        alike = sorted(self, key=first_bin_mean)
        return Runs(reduce(ClickCounts.joined, alike[i : i + 2]) for i in range(0, len(alike), 2))


@dataclass(frozen=True, eq=False)
class ClickCounts(Displayed, Record):
    """What an experiment counted. Counts of the same bins add.

    Build them with `from_histogram`, `from_patterns` or `count_clicks`. The fields are those of
    `Tallies`, the whole patterns up to 16 bins (bit j of the index is bin j), the detector of
    each bin, the verdict's tables, and the evidence for its checks. What the source of the
    counts cannot know is None.

    With `heralds`, all other fields are of the heralded pulses alone, numbered one after the other.

    `live` counts only the pulses that found all detectors alive, if any did not. A sum keeps its
    terms in `runs`, so that each can be normalised by itself.

    Example:
        >>> counts = ClickCounts.from_histogram([50, 40, 10])
        >>> counts.bins, (counts + counts).pulses
        (2, 200)
    """

    clicks: Integers
    pairs: Integers | None = None
    squares: Floats | None = None
    patterns: Integers | None = None
    detectors: tuple[int, ...] | None = None
    coincidences: Coincidences | None = None
    timed: bool = False  # the counts come from times, not from a table
    doubts: Doubts = frozenset()
    click_pairs: ClickPairs | None = None
    stretches: Stretches | None = None  # their scatter widens the errors of unsteady light
    fingerprint: str | None = field(default=None, compare=False)  # of a simulated bench
    heralds: HeraldCounts | None = None
    arrivals: ArrivalTimes | None = field(default=None, compare=False)  # of the first tags
    live: "ClickCounts | None" = None
    runs: Runs = field(default_factory=Runs)

    def __post_init__(self) -> None:
        for name in ("clicks", "pairs", "squares", "patterns"):
            if (array := getattr(self, name)) is not None:
                dtype = np.float64 if name == "squares" else np.int64
                object.__setattr__(self, name, frozen(array, dtype))

    @classmethod
    def from_histogram(cls, clicks: ArrayLike) -> "ClickCounts":
        """From the numbers of pulses with 0, 1, ..., N clicks."""
        counts = _as_counts(clicks, "the click counts")
        if not 2 <= len(counts) <= MAX_BINS + 1:
            raise InputError(f"a histogram covers 1 to {MAX_BINS} bins, got {len(counts) - 1}")
        return cls(counts)

    @classmethod
    def from_patterns(
        cls, patterns: ArrayLike, *, detectors: int | Sequence[int] | None = None
    ) -> "ClickCounts":
        """From 2^N pattern counts. `detectors` is their number, or the detector of each bin."""
        counts = _as_counts(patterns, "the pattern counts")
        bins = len(counts).bit_length() - 1
        if not 1 <= bins <= MAX_PATTERN_BINS or len(counts) != 2**bins:
            raise InputError(
                f"there must be 2^N pattern counts with N from 1 to {MAX_PATTERN_BINS}, "
                f"got {len(counts)}"
            )
        return cls(*Tallies.of_patterns(counts), counts, detector_of_bins(detectors, bins))

    @property
    def bins(self) -> int:
        return len(self.clicks) - 1

    @property
    def pulses(self) -> int:
        return int(self.clicks.sum())

    @property
    def tallies(self) -> Tallies:
        return Tallies(self.clicks, self.pairs, self.squares)

    @property
    def pairs_of_all_pulses(self) -> ClickPairs | None:
        """`click_pairs`, or under a herald those of all pulses, whose lags are true times."""
        all_pulses = self.heralds and self.heralds.all_pulses
        return all_pulses.click_pairs if all_pulses else self.click_pairs

    def doubted(self, doubts: Doubts | set[Doubt]) -> "ClickCounts":
        """The same counts, with these doubts added to their own."""
        return replace(self, doubts=self.doubts | doubts) if doubts else self

    def bare(self) -> "ClickCounts":
        """The clicks alone, without the verdict's evidence."""
        return ClickCounts(
            *self.tallies, self.patterns, self.detectors, timed=self.timed, stretches=self.stretches
        )

    def __add__(self, other: "ClickCounts") -> "ClickCounts":
        total = self.joined(other)
        runs = Runs((*(self.runs or [self]), *(other.runs or [other])))
        return replace(total, runs=runs.thinned())

    def joined(self, other: "ClickCounts") -> "ClickCounts":
        """The sum of two parts of one run, which unlike `+` does not keep them apart."""
        if self.bins != other.bins:
            raise InputError(f"cannot add counts of {self.bins} and of {other.bins} bins")
        if self.detectors and other.detectors and self.detectors != other.detectors:
            raise InputError("cannot add counts whose bins belong to different detectors")
        if (self.heralds is None) != (other.heralds is None):
            raise InputError("cannot add heralded counts to counts without a herald")
        if self.pulses + other.pulses > MAX_PULSES:
            raise InputError(f"the sum is past the limit of {MAX_PULSES:g} pulses")

        def total(name: str) -> Any:
            return sum_if_known(getattr(self, name), getattr(other, name))

        live = None
        if self.live or other.live:
            live = (self.live or self.bare()).joined(other.live or other.bare())
        return ClickCounts(
            **{name: total(name) for name in ("clicks", "pairs", "squares", "patterns")},
            detectors=self.detectors or other.detectors,
            coincidences=total("coincidences"),
            timed=self.timed and other.timed,
            doubts=self.doubts | other.doubts,
            click_pairs=total("click_pairs"),
            stretches=total("stretches"),
            fingerprint=self.fingerprint if self.fingerprint == other.fingerprint else None,
            heralds=total("heralds"),
            arrivals=self.arrivals or other.arrivals,
            live=live,
        )

    def to_columns(self) -> Columns:
        """One row for each number of `clicks`, with the `count` of pulses that had so many."""
        return {"clicks": list(range(self.bins + 1)), "count": self.clicks.tolist()}

    def _blocks(self) -> list[Block]:
        rows = [(k, f"{count:,}") for k, count in enumerate(self.clicks.tolist()) if count]
        return [
            [f"{self.pulses:,} pulses on {self.bins} bins"],
            Table([("clicks", "count"), *rows]),
        ]

    def __repr__(self) -> str:
        return f"ClickCounts({self.bins} bins, {self.pulses:,} pulses: {self.clicks.tolist()})"


def detector_of_bins(detectors: int | Sequence[int] | None, bins: int) -> tuple[int, ...] | None:
    if detectors is None:
        return None
    if isinstance(detectors, int | np.integer):
        if detectors < 1 or bins % detectors:
            raise InputError(f"{bins} bins cannot be shared equally by {detectors} detectors")
        return tuple(1 + j * int(detectors) // bins for j in range(bins))
    if len(detectors) != bins:
        raise InputError(f"name a detector for each of the {bins} bins, got {len(detectors)}")
    return tuple(map(int, detectors))
