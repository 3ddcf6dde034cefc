"""Slow and obvious versions of the physics. They share no code with the product."""

import heapq
import math
import random

import numpy as np
import qutip

SIGMA = 1 / 2.354820045


def qutip_patterns(state, splitters, loop_loss_db, efficiencies):
    """The 16 pattern chances of the 4-bin network, from unitaries, loss channels and projectors.

    The modes are in the order of the bins: port 0 early and late, port 1 early and late.
    """
    size = state.dims[0][0]
    a = [
        qutip.tensor([qutip.destroy(size) if i == j else qutip.qeye(size) for j in range(4)])
        for i in range(4)
    ]

    def split(rho, i, j, ratio):
        unitary = (math.acos(math.sqrt(ratio)) * (a[i].dag() * a[j] - a[j].dag() * a[i])).expm()
        return unitary * rho * unitary.dag()

    def lose(rho, i, eta):
        damping = (0.5 * math.log(eta) * a[i].dag() * a[i]).expm()
        kraus = [
            math.sqrt((1 - eta) ** k / math.factorial(k)) * damping * a[i] ** k for k in range(size)
        ]
        return sum(operator * rho * operator.dag() for operator in kraus)

    vacuum = qutip.fock_dm(size, 0)
    rho = qutip.tensor(state.proj() if state.isket else state, vacuum, vacuum, vacuum)
    rho = lose(
        split(rho, 0, 3, splitters[0]), 3, 10 ** (-loop_loss_db / 10)
    )  # the loop makes it late
    rho = split(split(rho, 0, 2, splitters[1]), 1, 3, splitters[1])
    for i in range(4):
        rho = lose(rho, i, efficiencies[i // 2])
    click = [vacuum, qutip.qeye(size) - vacuum]
    return np.array(
        [qutip.expect(qutip.tensor([click[p >> j & 1] for j in range(4)]), rho) for p in range(16)]
    )


def _laser_pulses(source, pulses, rng):
    """(time in ns, mean photon number, Stokes parameter) of each laser pulse, blocked or not."""
    period, every = 1e9 / source.repetition_rate_hz, source.pick_every
    memory = source.noise_memory_pulses * every
    holds = math.exp(-1 / memory) if memory else 0
    is_on, energy, stokes = rng.random() < source.on_share, 1, 0

    def dwell():
        rate = (1 - source.on_share if is_on else source.on_share) / source.blink_time_ns
        return rng.expovariate(rate) if rate else math.inf

    next_switch = dwell()
    for pulse in range(pulses * every):
        time = pulse * period
        while next_switch <= time:
            is_on = not is_on
            next_switch += dwell()
        if source.intensity_noise and (not pulse or rng.random() >= holds):
            energy = rng.gammavariate(source.intensity_noise**-2, source.intensity_noise**2)
        if source.polarisation_noise and (not pulse or rng.random() >= holds):
            stokes = min(max(rng.gauss(0, source.polarisation_noise), -1), 1)
        mean = source.mean_photons * energy * is_on
        mean *= 1 + source.drift * math.sin(2 * math.pi * time * 1e-9 / source.drift_period_s)
        mean *= 1 + source.alternation * (-1) ** (pulse // every)
        yield time, mean * (source.pick_leakage if pulse % every else 1), stokes


def _at_the_input(setup, pulses, rng):
    """(time in ns, Stokes parameter) of each photon of laser light and of the background."""
    source, poisson = setup.source, np.random.default_rng(rng.getrandbits(32)).poisson
    for time, mean, stokes in _laser_pulses(source, pulses, rng):
        for _ in range(poisson(mean)):
            late_ps = rng.gauss(0, source.pulse_width_ps * SIGMA)
            late_ps += source.lifetime_ps * rng.expovariate(1)
            yield time + setup.tagger.first_bin_ns + late_ps / 1000, stokes
    time, rate = 0, source.background_hz * 1e-9
    while rate and (time := time + rng.expovariate(rate)) < _duration_ns(source, pulses):
        yield time, 0


def _duration_ns(source, pulses):
    return pulses * source.pick_every * 1e9 / source.repetition_rate_hz


def _photons(setup, pulses, rng):
    """(time in ns, detector) of each absorbed photon, on paths that do not meet."""
    network = setup.network
    for time, stokes in _at_the_input(setup, pulses, rng):
        port, loss_db = 0, network.input_loss_db
        for ratio, delay in zip(network.splitters, [*network.loop_delays_ns, None], strict=True):
            port ^= rng.random() > ratio
            if port and delay is not None:
                time, loss_db = time + delay, loss_db + network.loop_loss_db
        detector = port * network.fanout + rng.randrange(network.fanout)
        efficiency = _of(setup, "efficiency", detector)
        efficiency *= 1 + _of(setup, "polarisation_contrast", detector) * stokes
        if rng.random() < 10 ** (-loss_db / 10) * efficiency:
            yield time + _of(setup, "fibre_delay_ns", detector), detector


def _of(setup, key, detector):
    value = getattr(setup.detectors, key)
    return value[detector] if isinstance(value, tuple) else value


def slow_tags(setup, pulses, seed):
    """(channel, time in ps) of each tag: photon by photon, in plain Python."""
    rng, detectors = random.Random(seed), range(2 * setup.network.fanout)
    end = _duration_ns(setup.source, pulses)
    events = [(time, detector, "photon") for time, detector in _photons(setup, pulses, rng)]
    for detector in detectors:
        time, rate = 0, _of(setup, "dark_rate_hz", detector) * 1e-9
        while rate and (time := time + rng.expovariate(rate)) < end:
            events.append((time, detector, "dark"))
    heapq.heapify(events)
    dead_until, signals = [-math.inf for _ in detectors], []

    latest_click = -math.inf

    def is_lost_to_sag(time, detector):
        sag, fades = _of(setup, "shared_sag", detector), _of(setup, "shared_sag_ns", detector)
        return sag and rng.random() < sag * math.exp((latest_click - time) / fades)

    def fire(time, detector):
        nonlocal latest_click
        latest_click = time
        dead_until[detector] = time + _of(setup, "dead_time_ns", detector)
        jitter = rng.gauss(0, _of(setup, "jitter_ps", detector) * SIGMA / 1000)
        jitter += _of(setup, "jitter_tail_ps", detector) / 1000 * rng.expovariate(1)
        signals.append((time + jitter + _of(setup, "cable_delay_ns", detector), detector + 1))
        if rng.random() < _of(setup, "afterpulse_probability", detector):
            wait = rng.expovariate(1 / _of(setup, "afterpulse_delay_ns", detector))
            heapq.heappush(events, (dead_until[detector] + wait, detector, "afterpulse"))

    while events:
        time, detector, kind = heapq.heappop(events)
        recovery = _of(setup, "recovery_ns", detector)
        if kind == "late cross-talk":
            if time >= dead_until[detector]:
                fire(time, detector)
        elif time < dead_until[detector]:
            if _of(setup, "paralyzable", detector):
                dead_until[detector] = time + _of(setup, "dead_time_ns", detector)
        elif kind != "afterpulse" and is_lost_to_sag(time, detector):
            continue
        elif (
            kind == "afterpulse"
            or not recovery
            or rng.random() > math.exp((dead_until[detector] - time) / recovery)
        ):
            fire(time, detector)
            delay = _of(setup, "crosstalk_delay_ns", detector)
            for other in detectors:
                if other != detector and rng.random() < _of(
                    setup, "crosstalk_probability", detector
                ):
                    if delay:
                        heapq.heappush(events, (time + delay, other, "late cross-talk"))
                    elif time >= dead_until[other]:
                        fire(time, other)

    tags, ready, channel_ready = [], -math.inf, {}
    for time, channel in sorted(signals):
        if time < channel_ready.get(channel, -math.inf):
            continue
        channel_ready[channel] = time + setup.tagger.dead_time_ns
        if time >= ready:
            tags.append((channel, round(1000 * time)))
            ready = time + setup.tagger.shared_dead_time_ns
    return tags


def slow_counts(channels, times, syncs, layout, spans):
    """For each pulse: the clicked bins, whether each side clicked, and whether it passed the guard."""

    def any_in(channel, start, stop):
        own = times[channels == channel]
        return own.searchsorted(syncs + start) < own.searchsorted(syncs + stop)

    bits = np.array([any_in(b.channel, b.start_ps, b.stop_ps) for b in layout.bins]).T
    if spans is None:
        return bits, None, None
    clicked = np.array([any_in(s.channel, s.start_ps, s.stop_ps) for s in spans])
    guard = round(1000 * layout.guard_ns)
    vetoed = np.any([any_in(s.channel, s.start_ps - guard, s.start_ps) for s in spans], axis=0)
    half = len(spans) // 2
    return bits, np.column_stack([clicked[:half].any(axis=0), clicked[half:].any(axis=0)]), ~vetoed


def slow_strays(channels, times, syncs, layout, spans):
    """For each pulse, whether a tag lay in a span but in none of that pulse's windows."""

    def inside(window, span):
        own = times[channels == span.channel]
        start, stop = np.clip([window.start_ps, window.stop_ps], span.start_ps, span.stop_ps)
        return own.searchsorted(syncs + stop) - own.searchsorted(syncs + start)

    return np.any(
        [inside(s, s) > sum(inside(b, s) for b in layout.on(s.channel)) for s in spans], 0
    )


def slow_far_lags(bits, detectors):
    """[level, groups apart, order]: products of the sides' clicks in groups of 16·4^level pulses."""
    channels = sorted(set(detectors))
    is_b = np.greater_equal(detectors, channels[len(channels) // 2])
    far = np.zeros((13, 7, 2))
    for level in range(13):
        group = np.arange(len(bits)) // (16 * 4**level)
        a, b = (np.bincount(group, bits[:, side].sum(axis=1)) for side in (~is_b, is_b))
        for apart in range(3, 10):
            far[level, apart - 3] = a[:-apart] @ b[apart:], b[:-apart] @ a[apart:]
    return far
