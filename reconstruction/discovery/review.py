"""Once the whole run is counted: what in the counts speaks against the plan."""

from dataclasses import replace
from itertools import compress

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.evidence import price
from reconstruction.base.findings import Finding, note, warning
from reconstruction.counting.plan import CountingPlan
from reconstruction.discovery.alignment import align
from reconstruction.discovery.lags import LAG_PRICE, LagHistogram, Standing, both_ways
from reconstruction.discovery.planner import no_such_herald
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import MAX_LAG, ClickPairs
from reconstruction.records.sides import on_side_b

# Of the tags. Windows that were found hold every peak, so only steady background lies outside them.
_MANY_OUTSIDE, _MOSTLY_BACKGROUND = 0.1, 0.5
_OFF = 0.1  # of its usual share of the clicks: a detector below that is off


def _has_odd_lag(table: Integers) -> bool:
    """A quick look, which spares most runs the search: does any lag but 0 lie far from the mean?"""
    roots = 2 * np.sqrt(np.delete(table, MAX_LAG, axis=-1) + 3 / 8)  # of unit variance
    return bool(np.abs(roots - roots.mean(axis=-1, keepdims=True)).max() ** 2 > 1.5 * LAG_PRICE)


def misalignment(plan: CountingPlan, pairs: ClickPairs) -> list[Finding]:
    """The windows that the whole run's coincidences would choose, if they are other ones."""
    detectors, table = np.array(plan.layout.detectors), pairs.bins or pairs.sides
    if table is None or len(plan.layout.channels) < 2:
        return []
    cells = np.arange(len(detectors)) if pairs.bins else on_side_b(plan.layout.detectors) * 1
    channels = detectors if pairs.bins else np.arange(2)
    across = (
        both_ways(table.pairs.transpose(1, 2, 0))
        * np.not_equal.outer(channels, channels)[..., None]
    )
    on = np.equal.outer(np.unique(channels), channels)
    if not any(map(_has_odd_lag, (across, np.einsum("ai,ijl,bj->abl", on, across, on)))):
        return []
    found = align(across, channels.tolist(), longest_train=1).lags
    lags = [found.get(cell, 0) - found.get(0, 0) for cell in cells.tolist()]
    return _advice(plan, lags, pairs.period_ps)


def late_cables(plan: CountingPlan, lags: list[LagHistogram], period_ps: float) -> list[Finding]:
    """As `misalignment`, from each channel's lag histogram against the first channel."""
    best = {histogram.channel: Standing.of(histogram.counts).best for histogram in lags}
    late = {channel: lag for channel, (lag, score) in best.items() if score > LAG_PRICE}
    return _advice(plan, [late.get(channel, 0) for channel in plan.layout.detectors], period_ps)


def _advice(plan: CountingPlan, lags: list[int], period_ps: float) -> list[Finding]:
    if not any(lags):
        return []
    moved = (window.later(lag * period_ps) for window, lag in zip(plan.bins, lags, strict=True))
    better = replace(plan, layout=replace(plan.layout, bins=tuple(moved), spans=None))
    remedy = f"if so, use {better.options()}"
    late = dict(zip(plan.layout.detectors, lags, strict=True))
    if lags != [late[channel] for channel in plan.layout.detectors]:
        text = (
            "one detector's bins hold the light of different pulses, as when the loops are longer "
            "than the period, so g2 and the distributions are wrong"
        )
        return [warning("long-loops", text, remedy)]
    listed = ", ".join(f"channel {channel} by {lag:+d}" for channel, lag in late.items() if lag)
    text = (
        f"the coincidences stand out at another pulse than the same ({listed} periods), so a cable "
        "may delay the signal"
    )
    return [warning("late-cable", text, remedy)]


def stray_tags(plan: CountingPlan, outside: float) -> list[Finding]:
    text = f"{outside:.0%} of the tags lie outside all windows"
    remedy = (
        "unless they are dark counts, check the bins and the period, and block any steady light, "
        "which can interfere in the loops or paralyse a detector"
    )
    told = [note("outside-share", f"Tags outside all windows: {outside:.3%}")]
    most = _MOSTLY_BACKGROUND if plan.is_found("bins") else _MANY_OUTSIDE
    return told + [warning("stray-tags", text, remedy)] * (outside > most)


def silent_channels(plan: CountingPlan, counts: ClickCounts) -> list[Finding]:
    """Detectors that were off, for the whole run or for a part in which the others clicked."""
    assert counts.pairs is not None
    layout, when = plan.layout, " in a heralded pulse" * bool(counts.heralds)
    silent = set(layout.channels) - set(compress(layout.detectors, counts.pairs.diagonal()))
    found = [
        warning(
            "silent-channel",
            f"no window of channel {channel} holds a tag{when}",
            "check the detector, and its windows with tmdbench inspect",
        )
        for channel in sorted(silent)
    ]
    if counts.stretches is None:
        return found
    clicks = counts.stretches.singles @ np.equal.outer(layout.detectors, layout.channels)
    for channel, own in zip(layout.channels, clicks.T, strict=True):
        others = clicks.sum(axis=1) - own
        expected = others * (own.sum() / max(others.sum(), 1))
        is_off = own <= _OFF * expected
        # Consecutive quiet stretches are pooled, and count only if they lack clearly many tags.
        edges = np.flatnonzero(np.diff(is_off, prepend=False, append=False)).reshape(-1, 2)
        missing = [(expected[a:b].sum() - own[a:b].sum(), b - a) for a, b in edges]
        if off := sum(length for tags, length in missing if tags > 2 * price(len(own) ** 2)):
            text = (
                f"channel {channel} is silent for {off / len(own):.0%} of the run while others "
                "click, so its bins are less efficient on average and the distributions are biased"
            )
            found.append(warning("channel-off", text, "cut the file, or leave it out with --bin"))
    return found


def unplanned_channels(plan: CountingPlan, channel_tags: dict[int, int]) -> list[Finding]:
    """With given bins, other channels are the user's choice. Otherwise they came too late."""
    known = plan.channels | set(plan.ignored_channels)
    texts = [
        f"the {size:,} tags of channel {channel} were not counted, as it has no window"
        for channel, size in channel_tags.items()
        if channel not in known
    ][:8]
    if not plan.is_found("bins"):
        return [note("unplanned-channel", text.capitalize()) for text in texts]
    return [warning("unplanned-channel", text, "give all the bins with --bin") for text in texts]


def check_is_heralded(plan: CountingPlan, counts: ClickCounts, channels: list[int]) -> None:
    all_pulses, layout = counts.heralds and counts.heralds.all_pulses, plan.layout
    if not counts.heralds or not all_pulses or counts.pulses:
        return
    if not all_pulses.herald_tags:
        raise no_such_herald(layout.heralds[0].channel, channels)
    if layout.herald_clicks is not None and counts.heralds.joint[:, 1:].any():
        raise InputError(
            f"the herald never clicked exactly {layout.herald_clicks} times in a pulse; change "
            "--herald-clicks, or take more pulses"
        )
    raise InputError(
        f"the herald never clicked: none of its {all_pulses.herald_tags:,} tags lies in its windows "
        f"({', '.join(map(str, layout.heralds[:4]))}); correct them, or give --herald "
        f"{layout.heralds[0].channel} alone to have them found"
    )
