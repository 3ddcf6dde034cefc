"""What is known against a measurement before its counts are looked at."""

from dataclasses import dataclass
from typing import Literal

Fault = Literal[
    "shared dead time",
    "event filter",
    "dropped events",
    "short span",
    "wrong period",
    "no empty pulses",
    "unknown pulse times",
]


@dataclass(frozen=True, order=True)
class Doubt:
    """A fault that a setup or a file declares. It travels with the counts to the verdict.

    Each fault withholds a certificate, except for "unknown pulse times", which only leaves some of
    the verdict's assumptions untested.
    `verdicts.withheld` lists the figures that each destroys.
    """

    fault: Fault
    source: str  # what declares it, such as "the setup's tagger"


Doubts = frozenset[Doubt]
