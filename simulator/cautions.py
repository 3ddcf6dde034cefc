"""Warnings about a setup that can be simulated, but is hardly what its author meant."""

import numpy as np

from simulator.apparatus import Apparatus
from simulator.readout import Detectors
from simulator.sources import Source


def _idle_keys(apparatus: Apparatus) -> list[tuple[str, str]]:
    """Each key that is set but does nothing, with what it needs."""
    source, bank = apparatus.source, apparatus.bank
    has_blink_time = source.blink_time_ns != Source.model_fields["blink_time_ns"].default
    is_noisy = source.has_slow_noise or source.polarisation_noise
    idle = {
        ("source.noise_memory_pulses", "a laser's intensity_noise or polarisation_noise"): (
            source.noise_memory_pulses and not is_noisy
        ),
        ("source.blink_time_ns", "an on_share below 1"): has_blink_time and source.on_share == 1,
        ("source.pick_leakage", "a pick_every above 1"): source.pick_leakage and not source.leaks,
        ("source.polarisation_noise", "detectors.polarisation_contrast"): (
            source.polarisation_noise and not bank.contrast.any()
        ),
        ("detectors.polarisation_contrast", "source.polarisation_noise"): (
            bank.contrast.any() and not source.polarisation_noise
        ),
        ("detectors.crosstalk_delay_ns", "a crosstalk_probability"): (
            bank.crosstalk_ps.any() and not bank.crosstalk.any()
        ),
    }
    return [key_and_need for key_and_need, is_idle in idle.items() if is_idle]


def cautions(apparatus: Apparatus, detectors: Detectors) -> list[str]:
    source = apparatus.source
    found = [f"source.{key} has no effect on a {source.state} state" for key in source.ignored_keys]
    found += [f"{key} has no effect without {need}" for key, need in _idle_keys(apparatus)]
    peaks = np.multiply(detectors.efficiency, 1 + np.abs(apparatus.bank.contrast))
    if apparatus.sees_polarisation and peaks.max() > 1 + 1e-9:
        found.append(
            f"detectors.polarisation_contrast raises the efficiency of detector "
            f"{peaks.argmax() + 1} to {peaks.max():.6g} at its best polarisation; that is "
            "simulated as a change in the splitting ratio, since no detector passes 1"
        )
    return found
