"""The physical effects, each with its keys, its place in the exact engine, and how to remove it.

The tags engine has them all. Each key of a setup belongs to one effect, or else to `LAYOUT_KEYS`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from simulator.apparatus import Apparatus

MAX_CROSSTALK_DETECTORS = 4  # of the exact engine
# These say what is built and what light is sent, and both engines follow them exactly.
LAYOUT_KEYS = (
    *(
        "source.state",
        "source.mean_photons",
        "source.photons",
        "source.distribution",
        "source.modes",
    ),
    *(
        "source.herald_efficiency",
        "source.classical",
        "source.repetition_rate_hz",
        "source.pick_every",
    ),
    *("network.kind", "network.loop_delays_ns", "network.fanout", "network.round_trips"),
    "network.parts",
    *(
        "network.input_loss_db",
        "detectors.fibre_delay_ns",
        "tagger.first_bin_ns",
        "tagger.window_ns",
    ),
)


class Effect(NamedTuple):
    """`exact` says whether that engine computes it, leaves it out within a stated bound, or has no
    place for it. Where it `declines` an apparatus, it gives the `reason`."""

    removal: dict[str, Any]  # its keys, with the values that take it away
    is_in: Callable[[Apparatus], Any]
    exact: Literal["computed", "bounded", "declined"]
    reason: str = ""
    declines: Callable[[Apparatus], Any] | None = None  # by default wherever it is "declined"
    shaped_by: tuple[str, ...] = ()  # further keys, which do nothing without it
    can_fake: bool = True  # False: it only adds clicks, or thins them out alike

    def obstacle(self, apparatus: Apparatus) -> str:
        declines = self.declines or (lambda own: self.exact == "declined" and self.is_in(own))
        return self.reason if declines(apparatus) else ""


def has_unequal_weights(arm: Apparatus) -> bool:
    """By more than rounding."""
    return bool(np.ptp(arm.bin_weights) > 1e-12 * arm.weights.max())


def _is_unequal(apparatus: Apparatus) -> bool:
    """Bins differ through their light, their dark counts, and the tags that jitter loses."""
    return any(
        has_unequal_weights(arm) or np.ptp(arm.bank.dark_per_ps) or np.ptp(arm.bank.jitter_sigma_ps)
        for arm in apparatus.arms
    )


def _has_late_crosstalk(apparatus: Apparatus) -> bool:
    return bool((apparatus.bank.crosstalk * apparatus.bank.crosstalk_ps).any())


_NO_CROSSTALK = {"detectors.crosstalk_probability": 0}
EFFECTS = {
    # No fixed values make bins equal, so `remedies` works them out.
    "unequal bins": Effect(
        {},
        _is_unequal,
        "computed",
        shaped_by=(
            *("network.splitters", "network.loop_loss_db", "network.loop_phases_rad"),
            *("network.bin_shares", "detectors.efficiency"),
        ),
    ),
    "dead time": Effect(
        {"detectors.dead_time_ns": 0, "detectors.recovery_ns": 0},
        lambda a: a.whole_bank.dead_ps.any() or a.whole_bank.recovery_ps.any(),
        "computed",
    ),
    "shared sag": Effect(
        {"detectors.shared_sag": 0},
        lambda a: a.whole_bank.sag.any(),
        "declined",
        "it has no detectors.shared_sag",
        shaped_by=("detectors.shared_sag_ns",),
    ),
    "paralysis": Effect(
        {"detectors.paralyzable": False}, lambda a: a.whole_bank.paralyzable.any(), "computed"
    ),
    "late cross-talk": Effect(
        _NO_CROSSTALK,
        lambda a: not a.herald and _has_late_crosstalk(a),
        "declined",
        "it has no detectors.crosstalk_delay_ns",
        _has_late_crosstalk,
        shaped_by=("detectors.crosstalk_delay_ns",),
    ),
    "cross-talk into the herald": Effect(
        _NO_CROSSTALK,
        lambda a: a.herald and a.bank.crosstalk.any(),
        "declined",
        "it has no cross-talk between the signal and the herald",
        lambda a: a.herald and a.whole_bank.crosstalk.any(),
    ),
    "cross-talk": Effect(
        _NO_CROSSTALK,
        lambda a: a.bank.crosstalk.any() and not (a.herald or _has_late_crosstalk(a)),
        "computed",
        f"it follows cross-talk among at most {MAX_CROSSTALK_DETECTORS} detectors",
        lambda a: a.bank.crosstalk.any() and a.detectors > MAX_CROSSTALK_DETECTORS,
        can_fake=False,
    ),
    "blinking": Effect(
        {"source.on_share": 1},
        lambda a: a.source.on_share < 1,
        "declined",
        "source.on_share below 1 makes the source blink, which ties pulses together",
        shaped_by=("source.blink_time_ns",),
    ),
    "shared dead time": Effect(
        {"tagger.shared_dead_time_ns": 0},
        lambda a: a.shared_dead_ps,
        "declined",
        "it has no tagger.shared_dead_time_ns",
    ),
    "tagger dead time": Effect(
        {"tagger.dead_time_ns": 0},
        lambda a: a.channel_dead_ps,
        "bounded",
        "tagger.dead_time_ns outlasts a detector's own dead time",
        lambda a: a.channel_dead_ps > a.bank.dead_ps.min(),
    ),
    "late cable": Effect(
        {"detectors.cable_delay_ns": 0}, lambda a: a.whole_bank.cable_ps.any(), "computed"
    ),
    "jitter tail": Effect(
        {"detectors.jitter_tail_ps": 0}, lambda a: a.whole_bank.jitter_tail_ps.any(), "bounded"
    ),
    "polarisation noise": Effect(
        {"source.polarisation_noise": 0},
        lambda a: a.source.polarisation_noise,
        "computed",
        shaped_by=("detectors.polarisation_contrast",),
    ),
    "noise memory": Effect(
        {"source.noise_memory_pulses": 0},
        lambda a: a.source.noise_memory_pulses,
        "declined",
        "source.noise_memory_pulses ties pulses together",
        lambda a: a.source.has_slow_noise or (a.sees_polarisation and a.source.noise_memory_pulses),
    ),
    "alternation": Effect(
        {"source.alternation": 0},
        lambda a: a.source.alternation_amplitude,
        "declined",
        "source.alternation makes the pulses differ",
    ),
    "drift": Effect(
        {"source.drift": 0},
        lambda a: a.source.drift_amplitude,
        "declined",
        "source.drift makes the pulses differ",
        shaped_by=("source.drift_period_s",),
    ),
    "lifetime": Effect({"source.lifetime_ps": 0}, lambda a: a.source.lifetime_ps, "bounded"),
    "background": Effect({"source.background_hz": 0}, lambda a: a.source.background_hz, "computed"),
    "picker leakage": Effect(
        {"source.pick_leakage": 0},
        lambda a: a.source.leaks,
        "declined",
        "source.pick_leakage lets light through between the pulses",
    ),
    "afterpulses": Effect(
        {"detectors.afterpulse_probability": 0},
        lambda a: a.followers,
        "bounded",
        shaped_by=("detectors.afterpulse_delay_ns",),
        can_fake=False,
    ),
    "dark counts": Effect(
        {"detectors.dark_rate_hz": 0},
        lambda a: any(arm.bank.dark_per_ps.any() for arm in a.arms),
        "computed",
        can_fake=False,
    ),
    "intensity noise": Effect(
        {"source.intensity_noise": 0},
        lambda a: a.source.intensity_noise,
        "computed",
        can_fake=False,
    ),
    "timing spread": Effect(
        {"detectors.jitter_ps": 0, "source.pulse_width_ps": 0, "tagger.resolution_ps": 1},
        lambda a: a.tag_sigma_ps.any() or a.resolution_ps > 1,
        "bounded",
        can_fake=False,
    ),
}
