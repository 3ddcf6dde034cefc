"""Coincidences against the delay in nanoseconds: the comb of pulsed light, or the dip of steady light."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.errors import InputError, suggest
from reconstruction.base.estimate import Estimate
from reconstruction.base.evidence import price
from reconstruction.base.findings import Finding, note, warning
from reconstruction.base.layout import Block
from reconstruction.base.wording import number
from reconstruction.statistics.side_peaks import SIDE_LAGS
from reconstruction.statistics.significance import CLEAR_SIGMAS, excess_sigmas

Normalisation = Literal["chance", "side-peaks"]
MAX_DELAY_BINS = 100_000  # on each side of zero
MAX_RANGE_NS = 1e9
_SHOWN_PERIODS, _STEADY_RANGE_NS = 5.5, 100
_PULSED_BINS, _STEADY_BINS = 550, 200  # on each side, unless the bin is given
_SAME_BIN = 1e-4  # relative; a laser's period drifts less than this between two runs


def _usual_bin_ns(range_ns: float, period_ns: float | None) -> float:
    """A whole number of bins fills the period, or else equal peaks would differ in height."""
    if not period_ns:
        return max(range_ns / _STEADY_BINS, 0.001)
    if (bin_ns := max(range_ns / _PULSED_BINS, 0.001)) > period_ns:
        return round(bin_ns / period_ns) * period_ns
    return period_ns / round(period_ns / bin_ns)


@dataclass(frozen=True)
class DelayAxis:
    """The histogram that is wanted. What is None follows from the period."""

    range_ns: float | None = None
    bin_ns: float | None = None
    normalisation: Normalisation = "chance"

    def __post_init__(self) -> None:
        if self.normalisation not in (known := get_args(Normalisation)):
            hint = suggest(str(self.normalisation), known)
            raise InputError(f"there is no normalisation {self.normalisation!r}; {hint}")
        for name, width in (("range", self.range_ns), ("bin", self.bin_ns)):
            if width is not None and not 0.001 <= width <= MAX_RANGE_NS:
                raise InputError(
                    f"the {name} of the delays must lie between 0.001 and {MAX_RANGE_NS:g} ns, "
                    f"got {width:g}"
                )
        if self.range_ns:
            self.bins_for(None)

    @classmethod
    def parse(cls, wanted: Any, normalisation: Normalisation = "chance") -> "DelayAxis":
        """From a range, a pair of a range and a bin, or the text `RANGE_NS[:BIN_NS]`."""
        if wanted is None or isinstance(wanted, bool):
            return cls(normalisation=normalisation)
        try:
            parts = wanted.split(":") if isinstance(wanted, str) else np.atleast_1d(wanted)
            range_ns, *bin_ns = map(float, parts)
            [width] = bin_ns or [None]  # type: ignore[list-item]
        except (TypeError, ValueError):
            raise InputError(
                f"cannot read the delays {wanted!r}; write RANGE_NS or RANGE_NS:BIN_NS, as in 60:0.1"
            ) from None
        return cls(range_ns, width, normalisation)

    def bins_for(self, period_ns: float | None) -> tuple[float, int]:
        """The width of a bin in ns, and how many lie on each side of the one around zero."""
        range_ns = self.range_ns or (_SHOWN_PERIODS * period_ns if period_ns else _STEADY_RANGE_NS)
        bin_ns = self.bin_ns or _usual_bin_ns(range_ns, period_ns)
        bins = math.floor(range_ns / bin_ns * (1 + 1e-12))
        if not 1 <= bins <= MAX_DELAY_BINS:
            raise InputError(
                f"a range of {range_ns:g} ns holds {bins:,} bins of {bin_ns:g} ns, and must hold 1 to "
                f"{MAX_DELAY_BINS:,}; change the bin, as in --delays RANGE_NS:BIN_NS"
            )
        return bin_ns, bins


@dataclass(frozen=True, eq=False, repr=False)
class G2ByDelay(Displayed):
    """The coincidence histogram. At a positive delay the higher channel, or the signal, clicks later.

    `value` is g2(τ). For pulsed light its mean over a period is that peak's g2, background included,
    so the top of a narrow peak lies far above 1.
    `to_frame()` gives a table for your own fits. Histograms with the same bins add.

    Attributes:
        delay_ns: The middle of each bin. At 0 both detectors saw the same pulse, or the same instant.
        coincidences: The pairs of tags in each bin.
        by_chance: How many independent, steady clicks at the same rates would give.
        duration_s: The length of the run.
        period_ns: The time between pulses, or None for steady light.
        zeros_ns: What was taken off each channel's times. None where steady light shows no dip or
            peak, so that 0 is the tagger's own.
        is_after_herald: Whether the pairs are of the herald and the signal.
        normalisation: Whether `value` is over "chance", or over the "side-peaks". For steady light
            those are the outer half of the range.
    """

    delay_ns: Floats
    coincidences: Integers
    by_chance: Floats
    duration_s: float
    period_ns: float | None = None
    zeros_ns: Mapping[int, float] | None = None
    is_after_herald: bool = False
    normalisation: Normalisation = "chance"

    def __post_init__(self) -> None:
        if self.normalisation != "chance" and not self.coincidences[self._is_aside].any():
            raise InputError(
                "no side peak with coincidences lies within the range of the delays; widen it with "
                "--delays, or normalise by chance"
            )

    @property
    def bin_ns(self) -> float:
        return float(self.delay_ns[len(self.delay_ns) // 2 + 1])

    @property
    def side_peaks(self) -> int:
        """How many whole ones, of those that normalise, lie on each side."""
        if not self.period_ns:
            return 0
        return min(max(int((self.delay_ns[-1] + self.bin_ns) / self.period_ns - 0.5), 0), SIDE_LAGS)

    @property
    def _is_aside(self) -> Booleans:
        distance = np.abs(self.delay_ns)
        if not self.period_ns:
            return distance > distance[-1] / 2
        lags = np.rint(distance / self.period_ns)
        return (lags >= 1) & (lags <= self.side_peaks)

    @property
    def side_level(self) -> float:
        """The side peaks over chance."""
        aside = self._is_aside
        return float(self.coincidences[aside].sum() / max(self.by_chance[aside].sum(), 1e-300))

    @property
    def unit(self) -> Floats:
        """The coincidences in each bin for which `value` is 1."""
        return self.by_chance * (1 if self.normalisation == "chance" else self.side_level)

    @property
    def value(self) -> Floats:
        return self.coincidences / self.unit

    @property
    def error(self) -> Floats:
        """From counting alone, and at least that of one coincidence."""
        return np.sqrt(np.maximum(self.coincidences, 1)) / self.unit

    @property
    def at_zero(self) -> Estimate:
        middle = len(self.delay_ns) // 2
        return Estimate(self.value[middle], self.error[middle] ** 2)

    def normalised(self, normalisation: Normalisation) -> "G2ByDelay":
        """The same histogram, over "chance" or over its "side-peaks"."""
        return replace(self, normalisation=DelayAxis(normalisation=normalisation).normalisation)

    def __add__(self, other: "G2ByDelay") -> "G2ByDelay":
        """Each run keeps its own chance and its own zero."""
        is_alike = math.isclose(self.bin_ns, other.bin_ns, rel_tol=_SAME_BIN)
        if not is_alike or len(self.delay_ns) != len(other.delay_ns):
            raise InputError(
                "cannot add histograms of different delays; give --delays RANGE_NS:BIN_NS"
            )
        totals = ("coincidences", "by_chance", "duration_s")
        sums = {name: getattr(self, name) + getattr(other, name) for name in totals}
        return replace(self, **sums)

    def to_dict(self) -> dict[str, Any]:
        names = ("delay_ns", "coincidences", "value", "error")
        return {name: getattr(self, name).tolist() for name in names}

    def to_columns(self) -> Columns:
        """One row for each bin: its delay, its coincidences, g2 as `value`, its error, and chance."""
        return self.to_dict() | {"by_chance": self.by_chance.tolist()}

    @property
    def summary(self) -> str:
        return (
            f"{self.coincidences.sum():,} coincidences within ±{number(self.delay_ns[-1], 4)} ns, in "
            f"bins of {self.bin_ns:.4g} ns"
        )

    @property
    def alignment(self) -> str:
        """Where zero lies, in words."""
        if not self.zeros_ns:
            return "No dip or peak stands out, so zero is the tagger's own"
        (first, start), *others = self.zeros_ns.items()
        late = ", ".join(f"channel {c} is {zero - start:z.2f} ns late" for c, zero in others)
        at = (
            "the middle of the windows" if self.is_after_herald else "the middle of the dip or peak"
        )
        at = "the median arrival times" if self.period_ns else at
        return f"Zero was set by {at}: against channel {first}, {late}"

    def _blocks(self) -> list[Block]:
        return [[self.summary, self.alignment]]


def _has_hole(delays: G2ByDelay) -> bool:
    """An emitter's dip rises smoothly, at most as τ². So it cannot be empty out to some delay and hold
    many coincidences in the next quarter of that, but a dead time's can."""
    distance = np.abs(delays.delay_ns)
    if not delays.coincidences.any():
        return bool(delays.by_chance.sum() > price(1))
    edge = distance[delays.coincidences > 0].min()
    return bool(edge and delays.coincidences[distance < 1.25 * edge].sum() > 2 * price(1))


def steady_findings(delays: G2ByDelay, channels: Sequence[int]) -> list[Finding]:
    """What speaks against reading the histogram of steady light as it stands."""
    findings, aside = [], delays.side_level
    if left_out := [str(c) for c in channels if delays.zeros_ns and c not in delays.zeros_ns]:
        text = f"Channel {', '.join(left_out)} shows no dip or peak, and was left out"
        findings.append(note("no-peak", text))
    if _has_hole(delays):
        text = (
            "the dip is empty and has sharp edges, as when the channels share a dead time, which "
            "gives it to any light"
        )
        return [*findings, warning("empty-dip", text, "record laser light to see whether it stays")]
    chance = delays.by_chance.sum() / 2
    is_clear = abs(excess_sigmas(aside * chance, chance)) > CLEAR_SIGMAS
    if is_clear and abs(aside - 1) > np.median(delays.error) and delays.normalisation == "chance":
        text = (
            f"the outer half of the histogram lies at {aside:.3g} times chance, as when the source "
            "blinks or pauses, or the dip or peak is wider than the range"
        )
        remedy = "widen --delays, or use --normalise side-peaks"
        findings.append(warning("side-peaks-differ", text, remedy))
    return findings
