"""Faults that a file's header or a setup states, and what they mean for the verdicts' checks."""

from reconstruction.records.doubts import Doubts, Fault
from reconstruction.verdicts.checks.causes import BETWEEN_PULSES, SHARED, SHARED_REMEDY
from reconstruction.verdicts.verdict import Check

# The check that each fault fails, and why.
_FAILS: dict[Fault, tuple[str, str]] = {
    "shared dead time": (
        SHARED,
        "{source} has a dead time shared between channels, which anticorrelates the detectors for "
        f"any light; {SHARED_REMEDY}",
    ),
    "event filter": (
        "no event filter",
        "by {source}, an event filter kept or dropped tags by their neighbours, which can remove "
        "the coincidences of any light; record again with the filter off",
    ),
    "dropped events": (
        "no dropped events",
        "by {source}, the tagger dropped events, and it drops most where they crowd, which can "
        "remove the coincidences of any light; record again at a lower count rate",
    ),
    "no empty pulses": (
        "all pulses listed",
        "{source} has no pulse without a click, and any light looks nonclassical if those are left "
        "out; give each of them a row too",
    ),
    "wrong period": (
        "right period",
        "by {source}, tags come later after their sync than the period, so they are given to the "
        "wrong pulses; check the sync's cable, trigger level and divider, or record in T2 mode",
    ),
    "short span": (
        "all light recorded",
        "by {source}, only a part of each period was recorded, and clicks outside it can leave a "
        "detector dead unseen; record with a coarser resolution and no offset, or in T2 mode",
    ),
}
_ASSUMED_WITHOUT_TIMES = (
    "the pulses, whose times are unknown, lie too far apart to affect each other"
)


def failed(doubts: Doubts) -> tuple[Check, ...]:
    """One check for each admitted fault that withholds a certificate."""
    checks = []
    for fault, (name, text) in _FAILS.items():
        if sources := [doubt.source for doubt in doubts if doubt.fault == fault]:
            checks.append(Check(name, "failed", text.format(source=min(sources))))
    return tuple(checks)


def untestable(doubts: Doubts) -> dict[str, str]:
    """The checks that would read made-up times between the pulses, each with that reason."""
    sources = [doubt.source for doubt in doubts if doubt.fault == "unknown pulse times"]
    if not sources:
        return {}
    why = f"it takes the times between the pulses, which {min(sources)} does not record"
    return dict.fromkeys(BETWEEN_PULSES, why)


def assumed(doubts: Doubts) -> tuple[str, ...]:
    """What must be taken on trust in place of the `untestable` checks."""
    return (_ASSUMED_WITHOUT_TIMES,) if untestable(doubts) else ()
