"""A setup's response as the matrix that the reconstruction takes, with its errors and its checks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from reconstruction import ClickCounts, KnownResponse, Undefined
from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Floats
from reconstruction.calibration.goodness import Goodness, calibrated, relative_errors
from reconstruction.files.atomic import PathLike
from reconstruction.fitting.bin_response import BinResponse, Windows
from reconstruction.fitting.known_response import MAX_COLUMNS, BrightResponse, long_enough, reaches
from reconstruction.records.fingerprints import counted_on
from reconstruction.statistics.inversion import are_unequal
from simulator import Declined, Setup, Source, load_setup
from simulator.calibration_record import Pedigree
from simulator.exact.illumination import Illumination, PhotonNumbers
from simulator.exact.neglect import accuracy_of
from simulator.exact.polarisation import least_gain
from simulator.exact.response import Response
from simulator.setups import BENCH_KEYS

_MAX_PAIRED_BINS, _MAX_COMPARED_BINS = 8, 64  # past these, the exact engine takes too long
MAX_UNASKED_DEVICE_BINS = 64  # with more bins, the setup's response is computed only for a fit
MAX_UNASKED_UNEQUAL_BINS = 256  # unless they are so unequal that nothing else gives their mean
_BRIGHT_STEP, _BRIGHTEST = 1.03, 1e12


def _lit_by(setup: Setup, state: Source) -> Setup:
    """The same signal arm with another state, in pulses that are independent of each other."""
    source = state.model_copy(update=setup.source.model_dump(include=BENCH_KEYS))
    return setup.model_copy(update={"source": source, "herald": None})


def _matrix(detector: Setup, most_clicks: int) -> Floats:
    """A polarisation at which a detector is almost dead keeps any light from saturating the response.

    More columns would then take minutes, and still not reach the end. Nor would they on very
    unequal bins, which laser light shows at little cost.
    """
    columns = MAX_COLUMNS if least_gain(detector.apparatus) > 0.15 else MAX_COLUMNS // 4
    response = Response(detector.apparatus)
    if columns == MAX_COLUMNS and are_unequal(detector.apparatus.bin_weights):
        ends = response.to_light(response.lasers(np.array([0.875, 1]) * columns), patterns=False)
        if np.abs(np.diff(ends[: most_clicks + 1])).max() > 1e-6:
            columns //= 2
    build = cache(response.to_absorbed)
    return long_enough(lambda size: build(min(size, columns)), most_clicks)


def _silent_detector(setup: Setup, counts: ClickCounts) -> int | None:
    """One that should have clicked a hundred times, going by the others."""
    if counts.pairs is None:
        return None
    shares = setup.apparatus.weights
    clicks = np.zeros(shares.shape)
    clicks[setup.apparatus.is_bin] = counts.pairs.diagonal()
    expected = clicks.max() * shares.max(axis=1) / shares.max()
    return min((np.flatnonzero((expected > 100) & ~clicks.any(axis=1)) + 1).tolist(), default=None)


def _crosstalk_clicks(setup: Setup) -> float:
    """At most how many clicks one click induces on the other detectors."""
    return (setup.apparatus.detectors - 1) * setup.apparatus.bank.crosstalk.max()


def _windows(setup: Setup) -> Windows:
    """The tags expected outside the windows. A twin sets no limit, as its jitter is unknown."""
    apparatus = setup.apparatus
    if setup.pedigree:
        return Windows(setup.tagger.window_ns)
    secondaries = apparatus.followers + _crosstalk_clicks(setup)
    growth = 1 / (1 - min(secondaries, 0.95))
    return Windows(
        setup.tagger.window_ns,
        steady_strays=growth * apparatus.unlit_per_ps.sum() * apparatus.period_ps,
        strays_per_photon=growth * (secondaries + apparatus.window_losses.max()),
    )


def _by_bin(detector: Setup, light: Illumination) -> BinResponse | None:
    if detector.bins > _MAX_COMPARED_BINS:
        return None
    if detector.bins > _MAX_PAIRED_BINS:
        return BinResponse(
            Response(detector.apparatus).bins_to_light(light), windows=_windows(detector)
        )
    pairs = Response(detector.apparatus).pairs_to_light(light)
    return BinResponse(pairs.diagonal().T, pairs, windows=_windows(detector))


def _bright(detector: Setup, matrix: Floats, most_clicks: int) -> BrightResponse | None:
    """From the end of the matrix to where the weakest bin always clicks, if the counts need it."""
    if reaches(matrix, most_clicks):
        return None
    response, weights = Response(detector.apparatus), detector.apparatus.weights
    first = matrix.shape[1]
    last = min(max(100 * response.efficiency / weights[weights > 0].min(), 2 * first), _BRIGHTEST)
    means = np.geomspace(first, last, math.ceil(math.log(last / first, _BRIGHT_STEP)))
    light = response.lasers(means)
    try:
        return BrightResponse(means, response.to_light(light, False), _by_bin(detector, light))
    except Declined:
        return None


@lru_cache(maxsize=16)  # a twin and its replicas
def _without_dark(detector: Setup, size: int) -> Floats:
    unlit = detector.changed({"detectors.dark_rate_hz": 0, "source.background_hz": 0})
    return Response(unlit.apparatus).to_absorbed(size)


def _like(nominal: KnownResponse, detector: Setup) -> KnownResponse:
    """The response of a slightly different detector, for the photon numbers of `nominal`."""
    response, size = Response(detector.apparatus), nominal.matrix.shape[1]
    bright = nominal.bright and BrightResponse(
        nominal.bright.means, response.to_light(response.lasers(nominal.bright.means), False)
    )
    return KnownResponse(
        response.to_absorbed(size),
        response.efficiency,
        bright=bright,
        without_dark=partial(_without_dark, detector, size),
    )


def _with_gains(detector: Setup, nominal: KnownResponse, gains: Floats) -> KnownResponse:
    """The bins share the same light differently."""
    weights = detector.apparatus.bin_weights
    shares = weights * gains / (weights @ gains)
    changed = detector.changed(
        {"network.bin_shares": shares.tolist(), "detectors.efficiency": min(weights.sum(), 1)}
    )
    other = _like(nominal, changed)
    bright = other.bright and other.bright._replace(
        by_bin=_by_bin(changed, Response(changed.apparatus).lasers(other.bright.means))
    )
    by_bin = _by_bin(changed, PhotonNumbers(other.matrix.shape[1], lost=0))
    return replace(other, by_bin=by_bin, bright=bright)


def _replica(twin: Setup, row: Sequence[float], nominal: KnownResponse) -> KnownResponse:
    """The twin that another calibration of the same detector might have given."""
    *weights, dark = row
    multiplicity = 1 + _crosstalk_clicks(twin)
    changes = {
        "network.bin_shares": np.divide(weights, sum(weights)).tolist(),
        "detectors.efficiency": min(sum(weights), 1) / multiplicity,
        "detectors.dark_rate_hz": dark / multiplicity / twin.tagger.window_ns * 1e9,
    }
    return _like(nominal, twin.changed(changes))


def _of_twin(response: KnownResponse, twin: Setup, pedigree: Pedigree) -> KnownResponse:
    goodness = Goodness(pedigree.deviance, pedigree.degrees_of_freedom)
    flaw = (
        f"the twin does not explain its own calibration data ({goodness}), so the detector has an "
        "effect that was not measured, such as a slow recovery; lengthen the loops, or rely on the "
        "verdict that needs no device"
    )
    response = replace(
        response,
        alternatives=tuple(_replica(twin, r, response) for r in pedigree.replicas),
        origin="the twin",
        flaw=flaw if goodness.is_poor else None,
        by_bin=response.by_bin if pedigree.bins_in_order else None,
    )
    # The calibration booked cross-talk to the bins that it fired, which blurs their efficiencies.
    crosstalk = _crosstalk_clicks(twin)
    replicas = np.reshape(pedigree.replicas, (-1, twin.bins + 1))[:, :-1]
    errors = relative_errors(twin.apparatus.bin_weights * (1 + crosstalk), replicas)
    return calibrated(response, goodness, pedigree.checked, errors + crosstalk / 4)


def _seen_share(setup: Setup) -> float:
    return min(float((setup.apparatus.weights * setup.apparatus.kept_despite_tails).sum()), 1)


def _bunching_of_pulses(counts: ClickCounts) -> float:
    """A lower bound on g2 between different pulses, from the highest side peak: 1/b for blinking."""
    sides = counts.click_pairs and counts.click_pairs.sides
    if not sides or not (clicks := float(sides.pairs[0].trace())):
        return 1.0
    most = float(sides.pairs[1:].sum(axis=(1, 2)).max())
    return max((most - 4 * math.sqrt(most)) * counts.pulses / clicks**2, 1)


def _photons_to_light(setup: Setup, share: float) -> float:
    """The mean photon number of laser light that clicks this share of the bins, up to a limit."""
    weights = setup.apparatus.bin_weights
    even = -setup.bins * math.log1p(-share) / _seen_share(setup)
    if not (even and are_unequal(weights)):
        return min(even, 1e3)
    means = np.geomspace(min(even, 1e3), 1e4, 200)
    return float(np.interp(share, -np.expm1(-np.outer(means, weights)).mean(axis=1), means))


def _neglect(setup: Setup, counts: ClickCounts | None) -> float:
    """A bound on the exact engine's error, for thermal light, which has the most coincidences.

    Light that blinks or drifts gathers its photons in fewer pulses, where the detector's memory
    weighs more. Raises `Declined`.
    """
    if counts is None or not counts.pulses:
        return accuracy_of(_lit_by(setup, Source.thermal(0)).apparatus).size
    bins, bunching = counts.bins, _bunching_of_pulses(counts)
    lit = min(bunching * float(counts.clicks / counts.pulses @ np.arange(bins + 1)) / bins, 0.999)
    mean = _photons_to_light(setup, lit)
    return accuracy_of(_lit_by(setup, Source.thermal(mean)).apparatus).size / bunching


def _neglect_or_all(setup: Setup, counts: ClickCounts) -> float:
    try:
        return _neglect(setup, counts)
    except Declined:
        return 1.0


@lru_cache(maxsize=8)
def _response(detector: Setup, most_clicks: int) -> KnownResponse:
    matrix = _matrix(detector, most_clicks)
    response = KnownResponse(
        matrix,
        Response(detector.apparatus).efficiency,
        origin="the edited twin" if detector.calibration else "the setup",
        fingerprint=counted_on(detector.bench, detector.layout),
        by_bin=_by_bin(detector, PhotonNumbers(matrix.shape[1], lost=0)),
        bright=_bright(detector, matrix, most_clicks),
        quoted_efficiency=detector.efficiency,
        neglect_for=partial(_neglect_or_all, detector),
        without_dark=partial(_without_dark, detector, matrix.shape[1]),
    )
    response = replace(response, with_gains=partial(_with_gains, detector, response))
    return _of_twin(response, detector, detector.pedigree) if detector.pedigree else response


@explains_arguments
def setup_response(
    setup: Setup | PathLike, counts: ClickCounts | None = None
) -> KnownResponse | Undefined:
    """The response of a setup's detector, dead time included. Its state of light plays no part.

    The lifetime, the background and the polarisation noise do, as they change what a photon does.
    What the exact engine neglects depends on the brightness, which is read from the counts. If
    their bins contradict the setup, the response has a `flaw`.

    Args:
        setup: A `Setup`, a preset's name or the path of a setup file.
        counts: The counts that the response is to explain, if any.

    Returns:
        A `KnownResponse`, or `Undefined` if the exact engine declines the setup.
    """
    setup = load_setup(setup)
    if _seen_share(setup) < 1e-12:
        return Undefined("the setup's efficiency is zero")
    if (herald := setup.apparatus.herald) and herald.bank.crosstalk.any():
        return Undefined("the setup's response leaves out cross-talk from the herald")
    most_clicks = setup.bins
    if counts is None or not counts.pulses or counts.bins != setup.bins:
        counts = None
    elif silent := _silent_detector(setup, counts):
        return Undefined(
            f"detector {silent} never clicked, so the setup does not describe these counts"
        )
    elif setup.bins > 16:
        most_clicks = int(np.flatnonzero(counts.clicks)[-1])
    try:
        neglect = _neglect(setup, counts)
        response = replace(_response(_lit_by(setup, Source.fock(0)), most_clicks), neglect=neglect)
    except Declined as declined:
        return Undefined(f"the setup's response cannot be computed: {declined.reason}")
    return response if counts is None else response.confronted(counts)


def affordable_response(setup: Setup, counts: ClickCounts) -> KnownResponse | Undefined:
    """The response that an analysis makes when no fit is asked for."""
    is_unequal = are_unequal(setup.apparatus.bin_weights)
    most = MAX_UNASKED_UNEQUAL_BINS if is_unequal else MAX_UNASKED_DEVICE_BINS
    if counts.bins > most:
        return Undefined(f"with more than {most} bins it is made only with --fit")
    return setup_response(setup, counts)
