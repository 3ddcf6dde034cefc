"""The storage loop: what it costs beside the paper's tree, and how well it measures the mean."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments import setup_response
from reconstruction import ClickCounts
from reconstruction.fitting.known_photons import KnownPhotons
from simulator import Setup, load_setup

from measure import Row, command, race

LOOP = load_setup("storage-loop")
LOOPS = {"2 × 30": LOOP, "1 × 41": LOOP.changed({"network.fanout": 1, "network.round_trips": 40})}
PULSES, RUNS = 10_000, 30


def loop_cost(folder: Path) -> Iterator[Row]:
    """Whole commands, so that no side finds its response already computed."""
    for flags in ((), ("--fit",)):
        loop, tree = race(
            *(
                lambda name=name, flags=flags: command("simulate", name, "--pulses", "1e5", *flags)
                for name in ("storage-loop", "paper-8")
            ),
            rounds=1,
        )
        work = " ".join(["`simulate storage-loop --pulses 1e5", *flags]) + "`, over `paper-8`"
        yield Row(work, loop / tree, "×", detail=f"{loop:.1f} s and {tree:.1f} s")


def _counts(setup: Setup, photons: np.ndarray, rng: np.random.Generator) -> ClickCounts:
    """Photons thrown into the bins, which is far faster than tags. No dead time reaches another bin."""
    weights = setup.apparatus.weights.ravel()
    weights = weights * setup.efficiency / weights.sum()
    lit = rng.multinomial(photons, [*weights, 1 - weights.sum()])[:, :-1] > 0
    dark = setup.detectors.dark_rate_hz * setup.tagger.window_ns * 1e-9
    clicks = 1.0 * (lit | (rng.random(lit.shape) < dark))
    histogram = np.bincount(clicks.sum(axis=1).astype(int), minlength=setup.bins + 1)
    return ClickCounts(histogram, clicks.T @ clicks, detectors=setup.layout.detectors)


def loop_table() -> Iterator[str]:
    yield "| Bins | Light | Error of the mean | By click numbers alone | Within 1σ, 3σ | g(2) |"
    yield "|---|---|---|---|---|---|"
    rng = np.random.default_rng(1)
    for name, setup in LOOPS.items():
        response = setup_response(setup)
        for mean in (0.1, 5, 300, 10_000):
            lights = {
                "Coherent": (rng.poisson(mean, (RUNS, PULSES)), 1),
                "Thermal": (rng.geometric(1 / (1 + mean), (RUNS, PULSES)) - 1, 2),
                "Fock": (np.full((RUNS, PULSES), int(mean)), 1 - 1 / mean),
            }
            for light, (runs, g2) in list(lights.items())[: 2 if mean < 1 else 3]:
                rows = []
                for photons in runs:
                    counts = _counts(setup, photons, rng)
                    known = KnownPhotons(counts, response)
                    alone = KnownPhotons(ClickCounts(counts.clicks), response).mean
                    g = known.correlations([2])[2]
                    rows.append([known.mean.value, known.mean.error, alone.error, g.value, g.error])
                values, errors, alone, g_values, g_errors = np.array(rows, float).T
                shares = (
                    f"{np.mean(sigmas < 1):.0%}, {np.mean(sigmas < 3):.0%}"
                    for sigmas in (abs(values - mean) / errors, abs(g_values - g2) / g_errors)
                )
                sizes = (f"{error.mean() / mean:.2%}" for error in (errors, alone))
                yield "| " + " | ".join([name, f"{light} {mean:,}", *sizes, *shares]) + " |"
