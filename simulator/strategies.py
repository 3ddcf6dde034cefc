"""Hypothesis strategies for our devices, so that you can test your own analysis against them.

Needs the `hypothesis` package. Every example is valid and quick to simulate, and shrinks towards
an ideal device.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from hypothesis import assume, strategies as st

from simulator.exact.neglect import Declined, accuracy_of
from simulator.herald import Herald
from simulator.network import Network
from simulator.readout import Detectors, Tagger
from simulator.setups import Setup
from simulator.sources import Source

_SPACING_NS = 100
_USUAL_KINDS = ("tree", "loop", "array")


def _between(low: float, high: float) -> st.SearchStrategy[float]:
    return st.floats(low, high, allow_subnormal=False)


def _often_zero(high: float) -> st.SearchStrategy[float]:
    return st.just(0.0) | _between(high / 100, high)


def _one_or_each(values: st.SearchStrategy[Any], count: int) -> st.SearchStrategy[Any]:
    return values | st.lists(values, min_size=count, max_size=count)


def _length_ns(network: Network) -> float:
    return float(network.delays_ps[-1]) / 1000


def distributions(max_photons: int = 6) -> st.SearchStrategy[list[float]]:
    """A strategy for lists p0, p1, ... that sum to 1 and end at or before `max_photons`."""
    weights = st.lists(st.integers(0, 100), min_size=1, max_size=max_photons + 1).filter(any)
    return weights.map(lambda some: [weight / sum(some) for weight in some])


def _without_memory(*, background_hz: float) -> dict[str, Any]:
    """What any state of light may have while its pulses stay independent."""
    return {
        "lifetime_ps": st.sampled_from([0.0, 0.0, 40.0, 800.0]),
        "polarisation_noise": _often_zero(1),
        "background_hz": _often_zero(background_hz),
    }


def sources(
    *, classical: bool | None = None, drifting: bool = True, max_mean_photons: float = 5
) -> st.SearchStrategy[Source]:
    """A strategy for a `Source`.

    Args:
        classical: True for laser and thermal light, False for Fock, squeezed, heralded and custom
            states, and None for all of them.
        drifting: Whether the light may drift, alternate or blink, and have slow noise, a lifetime,
            polarisation noise and a background. Otherwise it comes in plain, independent pulses.
        max_mean_photons: The largest mean photon number. For heralded light it limits the pairs.
    """
    mean = _between(min(0.01, max_mean_photons), max_mean_photons)
    any_state: dict[str, Any] = {"pulse_width_ps": st.sampled_from([100, 0, 300])}
    if drifting:
        any_state |= _without_memory(background_hz=1e6)
        any_state |= {
            "noise_memory_pulses": _often_zero(100),
            "on_share": st.just(1.0) | _between(0.1, 1),
            "blink_time_ns": st.sampled_from([1000, 50, 1e5]),
        }
    drift = {
        "drift": _often_zero(1),
        "drift_period_s": st.sampled_from([0.1, 1e-3, 1e-4, 1e-5, 2e-6]),
        "alternation": _often_zero(1),
    }
    steady = any_state | (drift if drifting else {})
    kinds = []
    if classical is not False:
        kinds += [
            st.builds(Source.coherent, mean, intensity_noise=_often_zero(0.5), **steady),
            st.builds(Source.thermal, mean, modes=st.integers(1, 20), **steady),
        ]
    if classical is not True:
        most = max(int(max_mean_photons), 1)
        kinds += [
            st.builds(Source.fock, st.integers(1, most), **any_state),
            st.builds(Source.squeezed, mean, **any_state),
            st.builds(Source.heralded, mean, herald_efficiency=_between(0.05, 1), **any_state),
            st.builds(Source.custom, distributions(most).filter(lambda p: any(p[1:])), **any_state),
        ]
    return st.one_of(kinds)


def networks(
    *,
    max_bins: int = 8,
    lossless: bool = False,
    balanced: bool = False,
    kinds: Collection[str] = _USUAL_KINDS,
    min_detectors: int = 2,
) -> st.SearchStrategy[Network]:
    """A strategy for a `Network`, with loops of multiples of 100 ns.

    A storage loop is never `balanced` or `lossless`, since some light comes after its last bin.

    Args:
        max_bins: The largest number of bins.
        lossless: Whether to leave out all loss.
        balanced: Whether all bins get the same share. Otherwise paths may also interfere.
        kinds: Which of "tree", "loop", "array" and "custom" to draw. The last comes only if you ask.
        min_detectors: The fewest detectors of a loop or an array. The others have at least two.
    """
    loss = st.just(0.0) if lossless else _often_zero(3)
    counts = st.integers(min_detectors, max(min(max_bins, 5), min_detectors))
    choices = {
        "tree": _trees(max_bins, lossless, balanced),
        "array": st.builds(Network, kind=st.just("array"), fanout=counts, input_loss_db=loss),
        "loop": st.nothing() if lossless or balanced else _loops(max_bins, min_detectors),
        "custom": _trees(max_bins, lossless, balanced).map(Network.written_out)
        if balanced
        else _customs(max_bins, lossless),
    }
    return st.one_of([strategy for kind, strategy in choices.items() if kind in kinds])


@st.composite
def _loops(draw: st.DrawFn, max_bins: int, min_detectors: int) -> Network:
    """They empty within a few round trips."""
    count = draw(st.integers(min_detectors, max(min(max_bins // 2, 3), min_detectors)))
    return Network(
        kind="loop",
        splitters=[draw(_between(0.05, 0.5))],
        loop_delays_ns=[_SPACING_NS],
        loop_loss_db=draw(_often_zero(2)),
        round_trips=draw(st.integers(0, max(max_bins // count - 1, 0))),
        fanout=count,
    )


@st.composite
def _customs(draw: st.DrawFn, max_bins: int, lossless: bool) -> Network:
    """Each part is joined to loose ends, and each end that is left gets a detector."""
    parts: list[Any] = []
    ends = {"input": {0}}  # the delays in each loose end

    def join(kind: str, inputs: list[str], outputs: int, **values: Any) -> None:
        name = f"{kind}_{len(parts)}"
        delays = {ns + values.get("delay_ns", 0) for end in inputs for ns in ends[end]}
        if sum(len(ends[end]) for end in ends if end not in inputs) + outputs * len(delays) <= max(
            max_bins, 2
        ):
            loss_db = 0.0 if lossless else draw(_often_zero(2))
            parts.append(
                {"name": name, "kind": kind, "inputs": inputs, "loss_db": loss_db} | values
            )
            for end in inputs:
                del ends[end]
            ends.update({f"{name}.{i}": delays for i in range(outputs)})

    ratios = st.just(0.5) | _between(0.05, 0.95)
    join("splitter", ["input"], 2, ratio=draw(ratios))
    for kind in draw(st.lists(st.sampled_from(["loop", "splitter", "star"]), max_size=4)):
        first, second, *_ = draw(st.permutations(list(ends)))
        if kind == "star":
            join(kind, [first], 3, ratios=[0.5, 0.3, 0.2])
        elif kind == "splitter":
            join(kind, [first], 2, ratio=draw(ratios))
        else:
            delay_ns = _SPACING_NS * draw(st.integers(1, 2))
            join("fibre", [first], 1, delay_ns=delay_ns, phase_rad=draw(_often_zero(6.3)))
            join("splitter", [second, list(ends)[-1]], 2, ratio=draw(ratios))
    for end in list(ends):
        join("detector", [end], 0)
    return Network(kind="custom", parts=parts)


@st.composite
def _trees(draw: st.DrawFn, max_bins: int, lossless: bool, balanced: bool) -> Network:
    fanout = draw(st.sampled_from([1, 2, 3][: max(max_bins // 2, 1)]))
    loops = draw(st.integers(0, max(max_bins // (2 * fanout), 1).bit_length() - 1))
    delays = [_SPACING_NS * 2**i for i in range(loops)]
    input_loss_db = 0.0 if lossless else draw(_often_zero(3))
    if balanced:
        return Network(
            splitters=[0.5] * (loops + 1),
            loop_delays_ns=delays,
            input_loss_db=input_loss_db,
            fanout=fanout,
        )

    def several(values: st.SearchStrategy[float], count: int) -> list[float]:
        return draw(st.lists(values, min_size=count, max_size=count))

    return Network(
        splitters=several(st.just(0.5) | _between(0.05, 0.95), loops + 1),
        loop_delays_ns=draw(st.permutations(delays) | st.just([_SPACING_NS] * loops)),
        loop_loss_db=0.0 if lossless else several(_often_zero(2), loops),
        loop_phases_rad=several(_often_zero(6.3), loops),
        input_loss_db=input_loss_db,
        fanout=fanout,
    )


def detectors(
    count: int = 2, *, memory: bool = True, sag: bool = False
) -> st.SearchStrategy[Detectors]:
    """A strategy for `Detectors`.

    Args:
        count: The number of detectors, which must be that of your network.
        memory: Whether dead time, recovery and afterpulses may outlast a pulse, and cross-talk
            may come late. The exact engine covers none of that.
        sag: Whether they may have a `shared_sag`, which makes any light look antibunched.
    """

    def each(values: st.SearchStrategy[Any]) -> st.SearchStrategy[Any]:
        return _one_or_each(values, count)

    def build(efficiency: Any, polarisation_contrast: Any, **keys: Any) -> Detectors:
        """The drawn efficiency is that at the best polarisation, so that none passes 1."""
        mean = np.divide(efficiency, 1 + np.abs(polarisation_contrast))
        return Detectors(efficiency=mean, polarisation_contrast=polarisation_contrast, **keys)

    sagging = {"shared_sag": each(_often_zero(1)), "shared_sag_ns": each(_between(1, 1000))}
    return st.builds(
        build,
        efficiency=each(st.just(1.0) | _between(0.1, 1)),
        dark_rate_hz=each(_often_zero(1e6 if memory else 1e4)),
        dead_time_ns=each(_often_zero(1500) if memory else st.sampled_from([0, 30, 70, 150, 250])),
        paralyzable=each(st.booleans()),
        recovery_ns=_often_zero(200) if memory else st.sampled_from([0, 20]),
        jitter_ps=each(st.sampled_from([0, 50, 600])),
        afterpulse_probability=each(_often_zero(0.2)) if memory else st.just(0.0),
        afterpulse_delay_ns=st.sampled_from([50, 500]),
        crosstalk_probability=each(_often_zero(0.05)) if count <= 4 else st.just(0.0),
        fibre_delay_ns=each(st.sampled_from([0, 5])),
        cable_delay_ns=each(st.sampled_from([0, 7, 1300])),
        polarisation_contrast=each(st.just(0.0) | st.sampled_from([0.05, -0.05, 0.5, -1.0])),
        crosstalk_delay_ns=each(st.sampled_from([0, 4, 104])) if memory else st.just(0.0),
        jitter_tail_ps=each(st.sampled_from([0, 0, 30, 400])),
        **(sagging if sag else {}),
    )


@st.composite
def setups(
    draw: st.DrawFn,
    *,
    classical: bool | None = None,
    memory: bool = True,
    max_bins: int = 8,
    max_mean_photons: float = 5,
    kinds: Collection[str] = _USUAL_KINDS,
) -> Setup:
    """A strategy for a whole `Setup`, for `simulate`. Its channels share no dead time and no sag.

    `predict` declines most of these, so use `predictable_setups` where you need it.

    Args:
        classical: True for classical light only, False for nonclassical light only, None for both.
        memory: Whether dead time and afterpulses may reach into later pulses, and the light may
            drift. There may then be a pulse picker too, late cross-talk, and a dead time on each
            tagger channel.
        max_bins: The largest number of bins.
        max_mean_photons: The largest mean photon number, as in `sources`.
        kinds: The kinds of network, as in `networks`.
    """
    network = draw(networks(max_bins=max_bins, kinds=kinds))
    source = draw(sources(classical=classical, drifting=memory, max_mean_photons=max_mean_photons))
    period_ns = _length_ns(network) + (draw(st.sampled_from([200, 100, 12.7])) if memory else 2000)
    bank = draw(detectors(network.detectors, memory=memory))
    every = draw(st.sampled_from([1, 1, 2, 5])) if memory else 1
    light: dict[str, Any] = {
        "repetition_rate_hz": every * 1e9 / period_ns,
        "pick_every": every,
        "pick_leakage": draw(_often_zero(0.2)) if every > 1 else 0.0,
    }
    if not memory:
        light |= draw(st.fixed_dictionaries(_without_memory(background_hz=1e4)))
        if np.any(bank.crosstalk_probability):  # together, the two make a prediction slow
            light["polarisation_noise"] = 0.0
    return Setup(
        source=source.model_copy(update=light),
        network=network,
        detectors=bank,
        tagger=Tagger(
            resolution_ps=draw(st.sampled_from([1, 25])),
            dead_time_ns=draw(_often_zero(300)) if memory else 0.0,
        ),
    )


@st.composite
def heralded_setups(
    draw: st.DrawFn,
    *,
    classical: bool | None = None,
    memory: bool = True,
    max_bins: int = 8,
    max_mean_photons: float = 5,
) -> Setup:
    """A strategy like `setups`, with a second arm of one detector or up to four bins.

    Args:
        classical: True for laser or thermal light that is split between the arms, False for
            pairs, and None for both.
        memory: Whether pulses may affect later ones, as in `setups`.
        max_bins: The largest number of bins in the signal arm.
        max_mean_photons: The largest mean photon number in each arm.
    """
    setup = draw(
        setups(classical=True, memory=memory, max_bins=max_bins, max_mean_photons=max_mean_photons)
    )
    fits = _length_ns(setup.network) >= _SPACING_NS or not memory
    network = draw(st.none() | networks(max_bins=4 if fits else 2, kinds=("tree", "array")))
    bank = draw(detectors(network.detectors if network else 1, memory=memory))
    source = setup.source
    if not (draw(st.booleans()) if classical is None else classical):
        source = source.model_copy(update={"state": "pairs", "intensity_noise": 0.0})
    return Setup(
        source=source,
        network=setup.network,
        detectors=setup.detectors,
        tagger=setup.tagger,
        herald=Herald(detectors=bank, network=network),
    )


@st.composite
def _forgetful_detectors(draw: st.DrawFn, network: Network) -> Detectors:
    """Detectors whose dead time ends between two bins, and long before the next pulse."""

    def each(values: st.SearchStrategy[Any]) -> Any:
        return draw(_one_or_each(values, network.detectors))

    dead_time_ns = each(st.sampled_from([0, 30, 70, 150, 250]))
    contrast = each(st.sampled_from([0, 0.1, -0.1, 0.5, -0.5]))
    highest = 1 / (1 + float(np.abs(contrast).max()))  # so that no polarisation lifts it above 1
    has_crosstalk = network.detectors == 2 and network.bins <= 8
    return Detectors(
        efficiency=each(st.just(highest) | _between(0.1, highest)),
        dark_rate_hz=each(_often_zero(1e4)),
        dead_time_ns=dead_time_ns,
        paralyzable=each(st.booleans()),
        recovery_ns=draw(st.sampled_from([0, 20])) if np.all(dead_time_ns) else 0,
        jitter_ps=each(st.sampled_from([0, 50, 600])),
        jitter_tail_ps=each(st.sampled_from([0, 30, 150])),
        crosstalk_probability=each(_often_zero(0.04 / network.bins)) if has_crosstalk else 0,
        fibre_delay_ns=each(st.sampled_from([0, 5])),
        cable_delay_ns=each(st.sampled_from([0, 7, 1300])),
        polarisation_contrast=contrast,
    )


def _is_covered(setup: Setup) -> bool:
    try:
        accuracy_of(setup.apparatus)
    except Declined:
        return False
    return True


@st.composite
def predictable_setups(
    draw: st.DrawFn,
    *,
    classical: bool | None = None,
    max_bins: int = 8,
    max_mean_photons: float = 5,
    kinds: Collection[str] = _USUAL_KINDS,
) -> Setup:
    """A strategy for a `Setup` that `predict` accepts, with the effects that the exact engine covers.

    Pulses are independent and far apart. So that predictions stay quick, cross-talk comes only on
    two detectors, and on more than 8 bins there is neither cross-talk nor polarisation noise.

    Args:
        classical: True for classical light only, False for nonclassical light only, None for both.
        max_bins: The largest number of bins.
        max_mean_photons: The largest mean photon number, as in `sources`. It is held to 20, and
            to 1 on more than 8 bins.
        kinds: The kinds of network, as in `networks`.
    """
    network = draw(networks(max_bins=max_bins, kinds=kinds))
    brightest = min(max_mean_photons, 20 if network.bins <= 8 else 1)
    source = draw(sources(classical=classical, drifting=False, max_mean_photons=brightest))
    bank = draw(_forgetful_detectors(network))
    period_ns = 2500  # its doublings are whole numbers of the tagger's steps
    while period_ns < _length_ns(network) + 2000:
        period_ns *= 2
    pick_every = draw(st.sampled_from([1, 4]))
    light = {
        "repetition_rate_hz": 1e9 / period_ns * pick_every,
        "pick_every": pick_every,
        "lifetime_ps": draw(_often_zero(300)),
        "background_hz": draw(_often_zero(1e4)),
        "polarisation_noise": draw(_often_zero(1)) if network.bins <= 8 else 0.0,
    }
    tagger = Tagger(
        resolution_ps=draw(st.sampled_from([1, 25])),
        dead_time_ns=draw(st.sampled_from([0, 10])) if np.all(bank.dead_time_ns) else 0,
    )
    setup = Setup(
        source=source.model_copy(update=light), network=network, detectors=bank, tagger=tagger
    )
    assume(_is_covered(setup))  # a safeguard: the ranges above are chosen to pass
    return setup
