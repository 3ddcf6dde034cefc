"""Notice a herald that was taken for a bin: pairs click across two arms far more than within one."""

import math
from typing import Any

import numpy as np

from reconstruction.base.arrays import Booleans
from reconstruction.base.findings import Finding, warning
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.sides import slots_of
from reconstruction.statistics.bin_pairs import pairs_among
from reconstruction.statistics.significance import excess_sigmas

_HERALD_SIGMAS = 5  # by which the coincidences across the arms must exceed their limit
# That limit on g2, over g2 within one arm or by itself:
_OVER_OWN_ARM = 1.5  # where detectors of one arm can be compared, which dead time spares
_OVER_ANY_LIGHT = 6  # otherwise; thermal light gives 2


def _second_arm(counts: ClickCounts, detectors: Any) -> Booleans:
    """The two detectors that click together most are on different arms. Each other joins one."""
    assert counts.pairs is not None
    owner = 1.0 * np.equal.outer(np.unique(detectors), detectors)
    singles = owner @ counts.pairs.diagonal()
    pairs = owner @ counts.pairs @ owner.T
    g2 = (pairs - np.sqrt(pairs)) / np.maximum(np.outer(singles, singles), 1)
    np.fill_diagonal(g2, -np.inf)
    first, second = np.unravel_index(g2.argmax(), g2.shape)
    is_second = (g2[first] > g2[second]) @ owner > 0
    is_smaller = (is_second.sum(), ~is_second[-1]) < ((~is_second).sum(), is_second[-1])
    return is_second if is_smaller else ~is_second


def herald_warnings(counts: ClickCounts) -> list[Finding]:
    if counts.heralds or not counts.click_pairs or len(set(counts.detectors or ())) < 2:
        return []
    if not counts.pulses or counts.pairs is None:
        return []
    detectors = np.array(counts.detectors)
    is_herald, is_own = _second_arm(counts, detectors), np.equal.outer(detectors, detectors)
    across = np.not_equal.outer(is_herald, is_herald)
    slots = slots_of(detectors)
    staggered = across & np.not_equal.outer(slots, slots)  # free of cross-talk
    seen, by_chance = pairs_among(counts, np.triu(staggered if staggered.any() else across, 1))
    within, factor = ~across & ~is_own, _OVER_OWN_ARM
    if not within.any():
        within, factor = ~across, _OVER_ANY_LIGHT / 2
    own_seen, own_chance = pairs_among(counts, np.triu(within, 1))
    if not by_chance:
        return []
    own = max((own_seen + 2 * math.sqrt(own_seen)) / own_chance, 1) if own_chance else 1
    least = max(factor * own, _OVER_ANY_LIGHT * (factor != _OVER_OWN_ARM))
    if excess_sigmas(seen, least * by_chance) < _HERALD_SIGMAS:
        return []
    channels = np.unique(detectors[is_herald]).tolist()
    names = (
        f"channels {', '.join(map(str, channels))} look"
        if channels[1:]
        else f"channel {channels[0]} looks"
    )
    text = (
        f"{names} like a herald, clicking with the others {seen / by_chance:.3g} times as often as "
        "by chance, but was counted among the bins"
    )
    options = " ".join(f"--herald {channel}" for channel in channels)
    return [warning("hidden-herald", text, f"for the heralded statistics, give {options}")]
