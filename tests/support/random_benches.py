"""Healthy benches drawn at random, with NumPy alone. Times are in ns."""

from typing import NamedTuple

import numpy as np

from benches import alive

SYNCS = ("whole", "gapped", "divided", "filtered", "divided and filtered", "absent")


class Bench(NamedTuple):
    tags: dict
    period: float
    bins: int
    g2: float
    story: str


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _light(rng, pulses, mean, g2):
    """The pulse of each photon. Up to g2 = 1 a pulse has at most two."""
    if g2 >= 1:
        n = rng.poisson(mean, pulses) if g2 == 1 else rng.geometric(1 / (1 + mean), pulses) - 1
    else:
        draw, double = rng.random(pulses), g2 * mean**2 / 2
        n = 1 * (draw < mean - double) + (draw < double)
    return np.repeat(np.arange(pulses), n)


def _sync(rng, kind, pulses, period, clicks):
    """`clicks` are the detectors' times, beside which a filter keeps a sync."""
    step = period * (rng.choice([2, 3, 4, 8, 16]) if "divided" in kind else 1)
    numbers = np.arange(int(pulses * period / step))
    if "filtered" in kind:
        numbers = np.unique(clicks // step) + rng.integers(2)
    if kind == "gapped":
        numbers = numbers[rng.random(len(numbers)) > rng.uniform(0.01, 0.3)]
    return numbers * step + rng.normal(0, 0.005, len(numbers))


def random_bench(rng, coincidences=2000):
    """So many `coincidences` are expected by chance between any two pulses."""
    period, dead = log_uniform(rng, 3, 1e6), rng.uniform(10, 50)
    detectors, spacing = rng.choice([2, 2, 2, 3, 4]), dead * rng.uniform(1.3, 4)
    slots = rng.choice(
        [n for n in (1, 2, 4, 8) if n == 1 or (n * detectors <= 16 and n * spacing < period)]
    )
    lifetime, jitter = (log_uniform(rng, 0.02, min(period / 20, most)) for most in (2, 0.3))
    g2 = rng.choice([rng.uniform(0, 0.1), rng.uniform(0, 0.5), 1, 2], p=[0.4, 0.4, 0.1, 0.1])
    mean = min(log_uniform(rng, 0.03, 0.3), 0.1 * period / dead)
    pulses = int(4 * coincidences / mean**2)
    start = _light(rng, pulses, mean, g2) * period
    weights = rng.uniform(0.8, 1) ** np.arange(slots) * rng.uniform(0.9, 1.1, slots)
    times = start + spacing * rng.choice(slots, len(start), p=weights / weights.sum())
    times += rng.exponential(lifetime, len(times))
    shares = rng.uniform(0.6, 1, detectors)
    goes_to = rng.choice(detectors, len(times), p=shares / shares.sum())
    sync_channel, *channels = rng.permutation(9)[: detectors + 1].tolist()
    common, spread = rng.uniform(0, period), log_uniform(rng, 1, 1000)
    tags, darks = {}, rng.poisson(len(times) * log_uniform(rng, 1e-4, 0.02))
    for k, channel in enumerate(channels):
        own = alive(np.append(times[goes_to == k], rng.uniform(0, pulses * period, darks)), dead)
        tags[channel] = own + common + rng.uniform(0, spread) + rng.normal(0, jitter, len(own))
    if (kind := rng.choice(SYNCS)) != "absent":
        clicks = np.concatenate(list(tags.values()))
        tags[sync_channel] = _sync(rng, kind, pulses, period, clicks)
    story = (
        f"{period:.6g} ns, {detectors}×{slots} bins {spacing:.4g} ns apart, g2 {g2:.2f}, mean "
        f"{mean:.3f}, cables within {spread:.3g} ns, sync {kind} on {sync_channel}"
    )
    return Bench(tags, period, int(detectors * slots), float(g2), story)


def is_read_rightly(bench, counted, g2):
    """Clicks saturate, which takes up to a tenth off the g2 of bunched light."""
    return (
        counted.counts.bins == bench.bins
        and abs(counted.period_ns / bench.period - 1) < 1e-5
        and g2.value is not None
        and abs(g2.value - bench.g2)
        < 5 * g2.error + 0.1 * bench.g2 + 0.15 * counted.outside_share + 0.03
    )
