"""Warnings about a setup that can be simulated, but is hardly what its author meant."""

import numpy as np

from reconstruction.base.findings import Finding, warning
from simulator.apparatus import Apparatus
from simulator.network import Network
from simulator.network_parts import count_paths
from simulator.quantities import ROUNDING_SLACK
from simulator.readout import Detectors
from simulator.sources import Source

_KEYS_OF_LOOPS = ("splitters", "loop_delays_ns", "loop_loss_db", "loop_phases_rad")
_SHORTEST_LOOP_NS = 0.001
_IDLE = "remove it, or check the other keys"
_DARK_BIN = 0.01  # of the mean share


def _idle_keys(apparatus: Apparatus, detectors: Detectors) -> list[tuple[str, str]]:
    """Each key that is set but does nothing, with what it needs."""
    source, bank = apparatus.source, apparatus.bank
    has_blink_time = source.blink_time_ns != Source.model_fields["blink_time_ns"].default
    is_noisy = source.has_slow_noise or source.polarisation_noise
    has_sag_time = detectors.shared_sag_ns != Detectors.model_fields["shared_sag_ns"].default
    has_sag = np.any(detectors.shared_sag)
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
        ("detectors.shared_sag_ns", "a shared_sag"): has_sag_time and not has_sag,
        ("detectors.shared_sag", "a shared_sag_ns above 0"): has_sag and not bank.sag.any(),
    }
    return [key_and_need for key_and_need, is_idle in idle.items() if is_idle]


def _unused_network_keys(network: Network) -> list[Finding]:
    def is_set(key: str) -> bool:
        return getattr(network, key) not in (Network.model_fields[key].default, ())

    unused = {"tree": ["round_trips"], "array": ["round_trips", *_KEYS_OF_LOOPS], "loop": []}
    unused["custom"] = [*unused["array"], "input_loss_db", "fanout"]
    found = [
        warning("idle-key", f'network.{key} has no effect with kind = "{network.kind}"', _IDLE)
        for key in unused[network.kind]
        if is_set(key)
    ]
    return found + [
        warning(
            "idle-key",
            f"a storage loop uses only the first value of network.{key}",
            "give only that",
        )
        for key in _KEYS_OF_LOOPS[:2]
        if network.kind == "loop" and is_set(key) and len(getattr(network, key)) > 1
    ]


def _of_network(network: Network) -> list[Finding]:
    found, shares = _unused_network_keys(network), network.shares()[network.is_bin]
    if network.kind not in ("tree", "custom"):
        return found
    key, delays = "network.loop_delays_ns", network.loop_delays_ns
    paths_meet = len(network.delays_ps) < 2 ** len(delays)
    if network.parts:
        key, delays = "network.parts", [part.delay_ns or 0 for part in network.parts]
        paths_meet = count_paths(network.parts) > network.bins
    if tiny := [delay for delay in delays if 0 < delay < _SHORTEST_LOOP_NS]:
        return [
            *found,
            warning(
                "tiny-loop",
                f"{key} has a loop of {tiny[0]:g} ns, which delays nothing",
                f"if that is in seconds, write {tiny[0] * 1e9:g}",
            ),
        ]
    if (
        paths_meet
        and network.bin_shares is None
        and (dark := shares < _DARK_BIN * shares.mean()).any()
    ):
        found.append(
            warning(
                "dark-bins",
                f"paths of equal length in {key} interfere, and leave "
                f"{dark.sum()} of the {dark.size} bins dark",
                "make each loop longer than all shorter ones together",
            )
        )
    return found


def cautions(apparatus: Apparatus, detectors: Detectors, network: Network) -> list[Finding]:
    source = apparatus.source
    found = [
        warning("idle-source-key", f"source.{key} has no effect on a {source.state} state", _IDLE)
        for key in source.ignored_keys
    ]
    for key, need in _idle_keys(apparatus, detectors):
        text, is_of_source = f"{key} has no effect without {need}", key.startswith("source.")
        found.append(warning("idle-source-key" if is_of_source else "idle-key", text, _IDLE))
    found += _of_network(network)
    peaks = np.multiply(detectors.efficiency, 1 + np.abs(apparatus.bank.contrast))
    if apparatus.sees_polarisation and peaks.max() > 1 + ROUNDING_SLACK:
        found.append(
            warning(
                "efficiency-above-one",
                "detectors.polarisation_contrast raises the efficiency of detector "
                f"{peaks.argmax() + 1} to {peaks.max():.6g} at its best polarisation; that is "
                "simulated as a change in the splitting ratio, since no detector passes 1",
                "lower the contrast or the efficiency",
            )
        )
    return found
