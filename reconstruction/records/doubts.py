"""What is known against a measurement before its counts are looked at."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, order=True)
class Doubt:
    """A fault that a setup or a file admits to. It travels with the counts to the verdict."""

    fault: Literal["shared dead time", "event filter"]
    source: str  # who admits to it, such as "the setup's tagger"


Doubts = frozenset[Doubt]
