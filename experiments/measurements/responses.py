"""Between the two lower floors: a setup's response as a plain matrix, and a device as a setup."""

from functools import cache, lru_cache

import numpy as np

from reconstruction import ClickCounts, Device, InputError, KnownResponse, Undefined, load_device
from reconstruction.base.arrays import Floats
from reconstruction.files.atomic import PathLike
from reconstruction.fitting.known_response import MAX_COLUMNS, long_enough
from simulator import Declined, Detectors, Network, Setup, Source, Tagger, load_setup
from simulator.exact.neglect import accuracy_of
from simulator.exact.polarisation import least_gain
from simulator.exact.prediction import Response

# The keys of `[source]` that belong to the bench, and hold for any state of light.
_BENCH_KEYS = {
    "repetition_rate_hz",
    "pulse_width_ps",
    "pick_every",
    "pick_leakage",
    "lifetime_ps",
    "background_hz",
    "polarisation_noise",
}


def _lit_by(setup: Setup, state: Source) -> Setup:
    """The same bench with another state, in pulses that are independent of each other."""
    source = state.model_copy(update=setup.source.model_dump(include=_BENCH_KEYS))
    return setup.model_copy(update={"source": source})


@lru_cache(maxsize=8)
def _matrix(detector: Setup, most_clicks: int) -> Floats:
    """A polarisation that almost blinds a detector keeps any light from saturating the response.

    More columns would then take minutes, and still not reach the end.
    """
    columns = MAX_COLUMNS if least_gain(detector.apparatus) > 0.15 else MAX_COLUMNS // 4
    build = cache(Response(detector).to_absorbed)
    return long_enough(lambda size: build(min(size, columns)), most_clicks)


def _silent_detector(setup: Setup, counts: ClickCounts) -> int | None:
    """One that should have clicked a hundred times, going by the others."""
    if counts.pairs is None:
        return None
    clicks = counts.pairs.diagonal().reshape(setup.apparatus.detectors, -1)
    shares = setup.apparatus.weights
    expected = clicks.max() * shares.max(axis=1) / shares.max()
    return min((np.flatnonzero((expected > 100) & ~clicks.any(axis=1)) + 1).tolist(), default=None)


def setup_response(
    setup: Setup | PathLike, counts: ClickCounts | None = None
) -> KnownResponse | Undefined:
    """The response of a setup's detector, dead time included. Its state of light plays no part.

    The lifetime, the background and the polarisation noise do, as they change what a photon does.
    What the exact engine neglects depends on the brightness, which is read from the counts. It is
    sized for thermal light, whose many coincidences bring out the most.
    """
    setup = load_setup(setup)
    bins, apparatus = setup.bins, setup.apparatus
    seen = min(float((apparatus.weights * apparatus.kept_despite_tails).sum()), 1)
    if seen < 1e-12:
        return Undefined("the setup's efficiency is zero")
    mean, most_clicks = 0.0, bins
    if counts is not None and counts.pulses and counts.bins == bins:
        lit = min(float(counts.clicks / counts.pulses @ np.arange(bins + 1)) / bins, 0.999)
        mean = min(-bins * np.log1p(-lit) / seen, 1e3)
        most_clicks = bins if bins <= 16 else int(np.flatnonzero(counts.clicks)[-1])
        if silent := _silent_detector(setup, counts):
            return Undefined(
                f"detector {silent} never clicked, so the setup does not describe these counts"
            )
    try:
        neglect = accuracy_of(_lit_by(setup, Source.thermal(mean)).apparatus).size
        matrix = _matrix(_lit_by(setup, Source.fock(0)), most_clicks)
    except Declined as declined:
        return Undefined(f"the setup's response cannot be computed: {declined.reason}")
    return KnownResponse(matrix, Response(setup).efficiency, neglect=neglect, origin="the setup")


def twin_setup(device: Device | PathLike) -> Setup:
    """A setup that behaves as a calibrated device. What was not measured stays ideal."""
    device = load_device(device)
    detectors = len(set(device.detectors)) if device.detectors else 2
    slots = device.bins // detectors
    owners = np.unique(device.detectors or np.repeat([1, 2], slots), return_counts=True)[1]
    if (
        detectors < 2
        or detectors & detectors - 1
        or slots & slots - 1
        or any(owners * detectors != device.bins)
    ):
        raise InputError("a twin needs 2, 4, 8, ... detectors that have 1, 2, 4, ... bins each")
    times = np.reshape(
        device.bin_times_ns or np.tile(20 + 100.0 * np.arange(slots), detectors), (detectors, slots)
    )
    loops = times[0, 2 ** np.arange(slots.bit_length() - 1)] - times[0, 0]
    period_ns = device.period_ns or max(500.0, 125.0 * slots)
    window_ns = min(
        device.window_ns or 1.0, 0.9 * np.diff(times[0], append=times[0, 0] + period_ns).min()
    )
    crosstalk = device.crosstalk_probability or 0.0
    echoes = 1 + crosstalk * (detectors - 1)  # the calibration counted these clicks too
    return Setup(
        source=Source(repetition_rate_hz=1e9 / period_ns),
        network=Network(
            splitters=[0.5] * (len(loops) + 1),
            loop_delays_ns=loops.round(3),
            fanout=detectors // 2,
            bin_shares=np.divide(device.bin_efficiencies, sum(device.bin_efficiencies)).tolist(),
        ),
        detectors=Detectors(
            efficiency=device.efficiency.value / echoes,
            dark_rate_hz=device.dark / echoes / window_ns * 1e9,
            dead_time_ns=device.dead_time_ns or 0.0,
            afterpulse_probability=device.afterpulse_probability or 0.0,
            afterpulse_delay_ns=device.afterpulse_delay_ns or 50.0,
            crosstalk_probability=crosstalk,
            cable_delay_ns=(times[:, 0] - times[:, 0].min()).round(3),
        ),
        tagger=Tagger(first_bin_ns=round(max(times.min(), 0), 3), window_ns=round(window_ns, 3)),
    )
