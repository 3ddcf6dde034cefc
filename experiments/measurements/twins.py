"""A calibrated device as a setup, which is tested on the calibration's own laser light."""

from collections.abc import Sequence

import numpy as np

from experiments.measurements.responses import setup_response
from reconstruction import ClickCounts, Device, InputError, Undefined, load_device
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.calibration.goodness import goodness_on_lasers
from reconstruction.files.atomic import PathLike
from simulator import Detectors, Network, Setup, Source, Tagger
from simulator.calibration_record import Pedigree

_REPLICAS = 12  # each costs the exact engine a response
_UNEVEN = 0.05  # of a round trip


def _network(times_ns: Floats, efficiencies: Sequence[float]) -> Network:
    """Any network whose bins come at these times. Their shares are the measured ones."""
    (detectors, slots), delays = times_ns.shape, times_ns[0] - times_ns[0, 0]
    shares = np.divide(efficiencies, sum(efficiencies)).tolist()
    if detectors % 2 == 0 and not slots & slots - 1:
        loops = delays[2 ** np.arange(slots.bit_length() - 1)].round(3)
        splitters = [0.5] * (len(loops) + 1)
        return Network(
            splitters=splitters, loop_delays_ns=loops, fanout=detectors // 2, bin_shares=shares
        )
    if slots == 1:
        return Network(kind="array", fanout=detectors, bin_shares=shares)
    trip_ns = delays[-1] / (slots - 1)
    if np.abs(np.diff(delays) - trip_ns).max() > _UNEVEN * trip_ns:
        raise InputError("a twin needs the bins of a tree of loops, or evenly spaced ones")
    return Network(
        kind="loop",
        splitters=[0.5],
        loop_delays_ns=[round(trip_ns, 3)],
        round_trips=slots - 1,
        fanout=detectors,
        bin_shares=shares,
    )


def _as_setup(device: Device) -> Setup:
    detectors = len(set(device.detectors)) if device.detectors else 2 - device.bins % 2
    slots = device.bins // detectors
    if device.detectors and np.ptp(np.unique(device.detectors, return_counts=True)[1]):
        raise InputError("a twin needs detectors that all have the same number of bins")
    times = np.reshape(
        device.bin_times_ns or np.tile(20 + 100.0 * np.arange(slots), detectors), (detectors, slots)
    )
    period_ns = device.period_ns or max(500.0, 125.0 * slots)
    window_ns = min(
        device.window_ns or 1.0, 0.9 * np.diff(times[0], append=times[0, 0] + period_ns).min()
    )
    crosstalk = device.crosstalk_probability or 0.0
    multiplicity = 1 + crosstalk * (detectors - 1)  # the calibration counted cross-talk too
    return Setup(
        source=Source(repetition_rate_hz=1e9 / period_ns),
        network=_network(times, device.bin_efficiencies),
        detectors=Detectors(
            efficiency=device.efficiency.value / multiplicity,
            dark_rate_hz=device.dark / multiplicity / window_ns * 1e9,
            dead_time_ns=device.dead_time_ns or 0.0,
            afterpulse_probability=device.afterpulse_probability or 0.0,
            afterpulse_delay_ns=device.afterpulse_delay_ns or 50.0,
            crosstalk_probability=crosstalk,
            cable_delay_ns=(times[:, 0] - times[:, 0].min()).round(3),
        ),
        tagger=Tagger(first_bin_ns=round(max(times.min(), 0), 3), window_ns=round(window_ns, 3)),
    )


@explains_arguments
def twin_setup(device: Device | PathLike) -> Setup:
    """A setup that behaves as a calibrated device. What was not measured stays ideal.

    Its `calibration` says how well its own response explains the laser light, and so how far it may
    certify. It has none if the device holds no histograms, or if the exact engine declines.

    Args:
        device: A `Device` or the path of a device file.

    Returns:
        A `Setup`.
    """
    device = load_device(device)
    twin = _as_setup(device)
    if not device.histograms:
        return twin
    response = setup_response(twin, ClickCounts(np.sum(device.histograms, axis=0)))
    if isinstance(response, Undefined):
        return twin
    goodness, best = goodness_on_lasers(response, device.histograms), device.parameters.value
    # The device's errors were widened to match its own misfit, which the twin may have mended.
    deviations = np.reshape(device.replicas[:_REPLICAS], (-1, len(best))) - best
    replicas = best + deviations * min(goodness.widening / device.goodness.widening, 1)
    pedigree = Pedigree(
        bench=twin.bench,
        **goodness._asdict(),
        checked=device.checked,
        bins_in_order=device.detectors is not None,
        replicas=replicas.clip(0, 1).tolist(),
    )
    return twin.model_copy(update={"calibration": pedigree})


def why_unvouched(twin: Setup) -> str | None:
    """What keeps a new twin from certifying light, if anything does."""
    response = setup_response(twin)
    if isinstance(response, Undefined):
        return response.reason
    return response.flaw or (None if response.checked else "it could not be tested on the runs")
