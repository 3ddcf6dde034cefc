"""What a response says of single bins and of their pairs, and whether the counts agree.

A histogram cannot tell a wrong detector from unusual light, but the bins can. Whatever the state,
its photons spread over them in the same way. So we fit the photon numbers that suit the counts
best, and compare how the clicks and the pairs of clicks are shared out.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, ndtri

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.mixtures import first_guess, improved
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.sides import slots_of

FALSE_WARNINGS = 1e-3  # at most, the chance that the counts contradict a right response
_TOLERANCE = 1e-3  # a relative difference below this is never reported
_CALIBRATION_SIGMAS = 4  # of the calibration's own error, which are allowed for
NEGLECT_FACTOR = 3  # a pulse that is misdescribed may differ in several clicks
_MANY_STRAYS = 0.05  # of the tags
_WIDTH_TOLERANCE = 1.2  # the factor by which a window's width may differ from the stated one
SPLITTER_TOLERANCE = 0.1  # of a bin's share: one splitter of 55:45, or three of 51.5:48.5


class Comparison(NamedTuple):
    """One comparison of the counts with the response.

    Where nothing is amiss but what the splitters' tolerance explains, `gains` holds each bin's
    measured share of the light over its stated one.
    """

    is_contradicted: bool | None  # None: these counts cannot show it
    detail: str
    gains: tuple[float, ...] | None = None


class _PairKind(NamedTuple):
    members: Booleans  # (N, N), above the diagonal
    name: str
    if_fewer: str
    if_more: str


class Windows(NamedTuple):
    """How wide the windows are, and how many tags of a pulse may fall outside them."""

    width_ns: float
    steady_strays: float = math.inf
    strays_per_photon: float = 0.0


def _pair_kinds(detectors: tuple[int, ...], origin: str) -> list[_PairKind]:
    same, slots = np.equal.outer(detectors, detectors), slots_of(detectors)
    kinds = [
        _PairKind(
            same & np.eye(len(same), k=1, dtype=bool),
            "successive bins of one detector",
            f"the dead time or the recovery is longer than {origin} says",
            f"the dead time is shorter than {origin} says, or there are more afterpulses, or the "
            "splitting ratio changes from pulse to pulse",
        ),
        _PairKind(
            np.triu(~same & np.equal.outer(slots, slots)),
            "matching bins of different detectors",
            "the channels share a dead time, or the splitting ratio changes from pulse to pulse",
            f"there is more cross-talk than {origin} says",
        ),
    ]
    return [kind for kind in kinds if 0 < kind.members.sum() < math.comb(len(same), 2)]


def _sigmas(seen: Floats | Integers, expected: Floats, total: float, slack: Floats) -> Floats:
    """How far `seen` of `total` events lie from what is expected, give or take the `slack`."""
    slack = slack + _TOLERANCE * expected + 0.5
    nearest = np.clip(seen, expected - slack, expected + slack)
    return np.sqrt(2 * np.maximum(kl_div(seen, nearest) + kl_div(total - seen, total - nearest), 0))


def _beyond_chance(sigmas: Floats) -> Booleans:
    """Two-sided, with Bonferroni's correction. The bins and their pairs each get half of the rate."""
    return np.asarray(sigmas > -ndtri(FALSE_WARNINGS / 4 / len(sigmas)))


def _may_hide_dead_time(counts: ClickCounts) -> bool:
    """Not with one bin on each detector, nor if several detectors show that photons come singly."""
    detectors = len(set(counts.detectors or ()))
    return detectors < counts.bins and (detectors < 2 or bool(counts.clicks[2:].any()))


@dataclass(frozen=True, eq=False)
class BinResponse:
    """`means[j, n]` is the chance that n surviving photons click bin j; `pairs[i, j, n]`, both bins.

    A calibration leaves each bin's efficiency uncertain by the relative `errors`, and cannot see
    faults that add or remove fewer than `pair_error` pairs for each click.
    """

    means: Floats
    pairs: Floats | None = None
    errors: Floats | float = 0.0
    pair_error: float = 0.0
    windows: Windows | None = None

    @classmethod
    def of_independent_bins(cls, shares: Floats, dark: float, size: int) -> "BinResponse":
        """A set of bins stays silent with the chance (1 − its share)^n · exp(−its dark counts)."""

        def clicks(share: Floats, darks: float) -> Floats:
            logs = np.log1p(-np.minimum(share, 1 - 1e-16))
            return -np.expm1(np.multiply.outer(logs, np.arange(size)) - darks)

        means = clicks(shares, dark)
        if len(shares) > 16:
            return cls(means)
        either = clicks(np.add.outer(shares, shares), 2 * dark)
        return cls(means, np.maximum(means[:, None] + means - either, 0))

    def followed_by(self, brighter: "BinResponse") -> "BinResponse":
        """With the columns of `brighter` after its own."""
        pairs = None
        if self.pairs is not None and brighter.pairs is not None:
            pairs = np.dstack([self.pairs, brighter.pairs])
        return replace(self, means=np.hstack([self.means, brighter.means]), pairs=pairs)

    def compare(
        self, counts: ClickCounts, matrix: Floats, numbers: Floats, neglect: float, origin: str
    ) -> dict[str, Comparison]:
        """`matrix` has a column for each of the photon `numbers`. The likeliest cause comes first."""
        if counts.pairs is None or not counts.pairs.any():
            return {}
        is_known = self.pairs is not None and counts.detectors
        kinds = _pair_kinds(counts.detectors or (), origin) if is_known else []
        photons = self._best_photons(counts, matrix, kinds)
        slack = NEGLECT_FACTOR * neglect * counts.pulses
        pairs = self._compare_pairs(counts.pairs, photons, kinds, slack, origin)
        means = self._compare_means(counts.pairs.diagonal(), photons, numbers, slack, origin)
        if pairs.is_contradicted is None and _may_hide_dead_time(counts):
            means = means._replace(gains=None)  # dead time weakens later bins too
        if pairs.is_contradicted and means.is_contradicted:
            means = Comparison(None, "they are off, but the fault in the pairs moves them too")
        windows = self._compare_windows(counts, float(photons @ numbers), origin)
        return {"windows": windows, "pairs of bins": pairs, "bin means": means}

    def _best_photons(self, counts: ClickCounts, matrix: Floats, kinds: list[_PairKind]) -> Floats:
        """The distribution that best explains the histogram, the bins and the pairs together."""
        assert counts.pairs is not None
        seen, chances = list(counts.pairs.diagonal()), list(self.means)
        for kind in kinds:
            assert self.pairs is not None
            seen.append(counts.pairs[kind.members].mean())
            chances.append(self.pairs[kind.members].mean(axis=0))
        events = np.concatenate([counts.clicks, seen, counts.pulses - np.array(seen)])
        columns = np.vstack([matrix, chances, 1 - np.array(chances)]).clip(0) / (1 + len(seen))
        rows = (events > 0) & (columns.max(axis=1) > 1e-30)
        frequencies, columns = events[rows] / events[rows].sum(), columns[rows]
        photons = first_guess(frequencies, columns)
        for _ in range(30):
            previous, photons = photons, improved(frequencies, columns, photons)
            if np.abs(columns @ (photons - previous) / frequencies).max() < _TOLERANCE / 100:
                break
        return photons

    def _gains(self, ratios: Floats, photons: Floats, numbers: Floats) -> Floats:
        """The factors on the bins' shares that change their clicks by these `ratios`.

        A bin that saturates follows its share w only by d ln q / d ln w = ⟨n · dq/dn⟩ / q.
        """
        slopes = np.diff(self.means) / np.diff(numbers) @ (photons * numbers)[1:]
        return 1 + (ratios - 1) * (self.means @ photons) / np.maximum(slopes, 1e-100)

    def _compare_means(
        self, seen: Integers, photons: Floats, numbers: Floats, slack: float, origin: str
    ) -> Comparison:
        shares = self.means @ photons + 1e-300
        expected = seen.sum() * (shares / shares.sum())
        allowed = slack + _CALIBRATION_SIGMAS * self.errors * expected
        sigmas = _sigmas(seen, expected, seen.sum(), allowed)
        if not _beyond_chance(sigmas).any():
            return Comparison(False, f"the clicks spread over the bins as {origin} says")
        j, gains = int(sigmas.argmax()), self._gains(seen / expected, photons, numbers)
        is_off, lit = _beyond_chance(sigmas), np.maximum(shares - self.means[:, 0], 1e-300)
        by_dark = np.ptp(lit / lit.sum() * shares.sum() / shares)  # were there no dark counts
        is_slight = (
            np.abs(gains - 1)[is_off].max() <= SPLITTER_TOLERANCE
            and np.abs(seen / expected - 1)[is_off].max() > by_dark
        )
        gains = gains.clip(1 - SPLITTER_TOLERANCE, 1 + SPLITTER_TOLERANCE)  # more is noise
        return Comparison(
            True,
            f"the bin means contradict {origin}: bin {j} clicked {seen[j]:,} times in place of "
            f"about {expected[j]:,.0f}, so the splitters, efficiencies, dark counts or "
            "windows differ",
            tuple(gains.tolist()) if is_slight else None,
        )

    def _compare_pairs(
        self, pairs: Integers, photons: Floats, kinds: list[_PairKind], slack: float, origin: str
    ) -> Comparison:
        if self.pairs is None or not kinds:
            return Comparison(
                None, "it takes several kinds of pairs, on few bins of known detectors"
            )
        # Each bin enters with the clicks that it really had, so that a weak bin is no dead time.
        gains = pairs.diagonal() / np.maximum(self.means @ photons, 1e-100)
        chances = np.triu(self.pairs @ photons * np.outer(gains, gains), 1)
        total = np.triu(pairs, 1)
        if not (total.any() and chances.any()):
            return Comparison(None, "there are no pairs of clicks")
        seen = np.array([pairs[kind.members].sum() for kind in kinds])
        expected = np.array([chances[k.members].sum() for k in kinds]) / chances.sum() * total.sum()
        allowed = slack + _CALIBRATION_SIGMAS * self.pair_error * pairs.trace()
        sigmas = _sigmas(seen, expected, total.sum(), allowed)
        if not _beyond_chance(sigmas).any():
            return Comparison(False, f"the pairs of clicks spread over the bins as {origin} says")
        i = int(sigmas.argmax())
        cause = kinds[i].if_fewer if seen[i] < expected[i] else kinds[i].if_more
        return Comparison(
            True,
            f"the pairs of bins contradict {origin}: {kinds[i].name} clicked together "
            f"{seen[i]:,} times in place of about {expected[i]:,.0f}, so {cause}",
        )

    def _compare_windows(self, counts: ClickCounts, mean: float, origin: str) -> Comparison:
        tags, windows = counts.click_pairs, self.windows
        if tags is None or windows is None:
            return Comparison(None, "it takes time tags and a setup")
        for window in tags.layout.bins:
            ratio = (window.stop_ns - window.start_ns) / windows.width_ns
            if max(ratio, 1 / ratio) > _WIDTH_TOLERANCE:
                return Comparison(
                    True,
                    f"the windows contradict {origin}: {window} is not {windows.width_ns:g} ns "
                    "wide, which changes the losses and the dark counts",
                )
        expected = counts.pulses * (windows.steady_strays + windows.strays_per_photon * mean)
        is_saturated = counts.clicks[-1] > counts.pulses / 10  # the mean is then unknown
        seen = f"{tags.stray_tags / max(tags.tags, 1):.1%} of the tags lie outside the windows"
        if is_saturated or tags.stray_tags < 2 * expected + _MANY_STRAYS * tags.tags + 20:
            return Comparison(None if is_saturated else False, seen)
        return Comparison(
            True,
            f"the windows contradict {origin}: {seen}, far more than it explains, so the delays, "
            "the jitter or the background differ",
        )
