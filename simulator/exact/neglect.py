"""What the exact engine leaves out, and whether that is little enough."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from simulator.apparatus import Apparatus
from simulator.effects import EFFECTS
from simulator.exact.bounds import Bounds
from simulator.exact.polarisation import gain_variance

MAX_NEGLECT = 0.05  # of the pulses with a click; past this the engine declines
TOLERATED_BIAS = 0.1  # σ
_LONG_RUN = 1e9  # pulses, or minutes to hours; a prediction warns of what would show in such a run
_EARLIER_PULSES = "dead time left from earlier pulses"
_DARK_TIMING = "the timing of dark counts within a dead time"
_SCALING = (_EARLIER_PULSES, _DARK_TIMING)  # these scale the click chances, and add no new pairs


class Declined(InputError):
    """The exact engine cannot do this setup justice; use `simulate` instead.

    Attributes:
        reason: The effect that it cannot compute, or the limit that the setup passes.
    """

    def __init__(self, reason: str) -> None:
        self.reason = reason
        super().__init__(
            f"the exact engine declines: {reason}; "
            'use the tags engine (simulate, or engine = "tags")'
        )

    def __reduce__(self) -> tuple[type["Declined"], tuple[str]]:
        return type(self), (self.reason,)


@dataclass(frozen=True)
class Neglect:
    """An effect that a `Prediction` leaves out, although `simulate` includes it.

    Attributes:
        effect: What is left out, in words.
        size: A leading-order bound on the share of all pulses whose pattern it changes.
    """

    effect: str
    size: float

    def __str__(self) -> str:
        return (
            f"the exact engine leaves out {self.effect}, which may change {self.size:.1e} of the "
            "pulses"
        )


@dataclass(frozen=True)
class Accuracy:
    """How far to trust the exact engine on one setup. Cheap, as it needs no prediction."""

    neglected: tuple[Neglect, ...]  # largest first
    clicking: float  # about the chance of any click
    pairs: float  # of a coincidence
    silent: float  # and of the weakest bin staying silent

    @property
    def size(self) -> float:
        return sum(neglect.size for neglect in self.neglected)

    def warnings(self, pulses: float = _LONG_RUN) -> list[Finding]:
        """For the effects that could show in a run of this length."""
        return [
            warning(
                "neglected-effect",
                str(neglect),
                "check with simulate, as the tags engine includes it",
            )
            for neglect in self.neglected
            if self._bias_of(neglect, pulses) > TOLERATED_BIAS
        ]

    def _bias_of(self, neglect: Neglect, pulses: float) -> float:
        rare = min(self.clicking if neglect.effect in _SCALING else self.pairs, self.silent)
        return neglect.size * math.sqrt(pulses / max(rare, neglect.size, 1 / pulses))

    def bias_in_sigmas(self, pulses: float) -> float:
        """How far the neglect moves a test if it all falls on the rarest events that it can touch."""
        return sum(self._bias_of(neglect, pulses) for neglect in self.neglected)


def _rough_chances(apparatus: Apparatus) -> tuple[float, float, float]:
    weights = apparatus.weights * apparatus.kept_despite_tails
    p = apparatus.source.photon_distribution()
    darks, half = apparatus.dark_clicks, len(weights) // 2
    a, b = weights[:half].sum(), weights[half:].sum()
    logs = np.log1p(-np.minimum([a, b, a + b, weights[apparatus.is_bin].min()], 1 - 1e-16))
    lit_a, lit_b, lit, lit_weakest = -np.expm1(np.outer(logs, np.arange(len(p)))) @ p
    clicking = min(lit + darks, 1)
    pairs = max(lit_a + lit_b - lit, 0) * (1 - gain_variance(apparatus))
    pairs += clicking * min(darks + apparatus.bank.crosstalk.min(), 1)
    return max(clicking, 1e-20), pairs, 1 - lit_weakest


def _check_covered(apparatus: Apparatus) -> None:
    """Decline what ties pulses together, and what the recursion has no step for."""
    for effect in EFFECTS.values():
        if reason := effect.obstacle(apparatus):
            raise Declined(reason)


def _joined(neglected: list[Neglect]) -> list[Neglect]:
    """Both arms' shares of each effect together."""
    effects = dict.fromkeys(neglect.effect for neglect in neglected)
    return [Neglect(e, min(sum(n.size for n in neglected if n.effect == e), 1)) for e in effects]


@lru_cache(maxsize=64)
def accuracy_of(apparatus: Apparatus) -> Accuracy:
    """Raises `Declined` for effects that are too large, or have no place in a single pulse."""
    _check_covered(apparatus)
    has_crosstalk, has_tail = apparatus.bank.crosstalk.any(), apparatus.tag_scatter.has_tail
    bounds = Bounds(apparatus)
    tails = " (through source.lifetime_ps or detectors.jitter_tail_ps)" if has_tail else ""
    sizes = {
        _EARLIER_PULSES: bounds.earlier_pulses(),
        "afterpulses": bounds.afterpulses() if apparatus.followers else 0,
        "the pulse width where a dead time ends": bounds.dead_time_edges(),
        "second clicks within one bin": bounds.second_clicks(),
        "the timing of cross-talk": bounds.crosstalk_order() if has_crosstalk else 0,
        _DARK_TIMING: bounds.dark_count_timing(),
        f"tags that stray into another window{tails}": bounds.stray_tags(),
        f"tags that leave their pulse's span{tails}": bounds.late_tags() if has_tail else 0,
        "light that still circulates when the next pulse comes": bounds.circulating_light(),
        "tagger.dead_time_ns": bounds.tagger_dead_time() if apparatus.channel_dead_ps else 0,
    }
    found = [Neglect(effect, min(size, 1)) for effect, size in sizes.items() if size > 1e-30]
    if apparatus.herald:
        own = accuracy_of(apparatus.herald).neglected
        found = _joined([*found, *own])
    found.sort(key=lambda neglect: -neglect.size)
    clicking, pairs, silent = _rough_chances(apparatus)
    either_arm = clicking + (accuracy_of(apparatus.herald).clicking if apparatus.herald else 0)
    if found and found[0].size > MAX_NEGLECT * either_arm:
        raise Declined(
            f"it leaves out {found[0].effect}, which may change {found[0].size:.2g} of the pulses"
        )
    return Accuracy(tuple(found), clicking, pairs, silent)
