"""The two engines: against NumPy, against Perceval, against each other, and at scale."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

from experiments import forecast
from reconstruction import ClickCounts, count_clicks, judge
from simulator import Setup, Source, load_setup, simulate

from measure import Row, ask_peer, command, peer_python, race, require, seconds

PAPER = load_setup("paper-8")
CLICK_CHANCE = 1 - np.exp(-0.85 * 0.605 / 8)
LARGE = {
    "network.splitters": [0.5] * 8,
    "network.loop_delays_ns": [100 * 2**i for i in range(7)],
    "network.fanout": 4,
    "source.repetition_rate_hz": 5e4,
    "source.mean_photons": 100,
}


def ours(setup: Setup, pulses: float, jobs: int = 1) -> ClickCounts:
    return count_clicks(simulate(setup, pulses, seed=1), setup.layout, jobs=jobs)


def require_same_clicks(first: np.ndarray, second: np.ndarray) -> None:
    require(stats.chi2_contingency([first[:6], second[:6]]).pvalue > 1e-6, f"{first} and {second}")


def baseline() -> np.ndarray:
    """2e6 pulses without any physics."""
    rng = np.random.default_rng(1)
    lots = (np.packbits(rng.random((200_000, 8)) < CLICK_CHANCE, axis=1) for _ in range(10))
    return sum(np.bincount(lot.ravel(), minlength=256) for lot in lots)


def tags(folder: Path) -> Iterator[Row]:
    require_same_clicks(ClickCounts.from_patterns(baseline()).clicks, ours(PAPER, 1e7).clicks)
    plain, full = race(baseline, lambda: ours(PAPER, 1e7), 21)
    detail = f"{1e7 / full:.2g} and {2e6 / plain:.2g} pulses/s"
    work = "`paper-8` simulated and counted, over the NumPy baseline"
    yield Row(work, 5 * plain / full, "×", detail=detail)
    plain, made = race(baseline, lambda: sum(map(len, simulate(PAPER, 1e7, seed=1))))
    yield Row("Simulated only, over that baseline", 5 * plain / made, "×")
    weak = PAPER.changed({"source.mean_photons": 0.027})
    bright, dim = race(lambda: ours(PAPER, 1e7), lambda: ours(weak, 1e8))
    work, detail = "The same at n̄ = 0.027, over n̄ = 0.85", f"{1e8 / dim:.2g} pulses/s"
    yield Row(work, 10 * bright / dim, "×", detail=detail)


def two_jobs(folder: Path) -> Iterator[Row]:
    require(ours(PAPER, 1e7) == ours(PAPER, 1e7, jobs=2), "the counts on one and on two cores")
    one, two = race(lambda: ours(PAPER, 3e7), lambda: ours(PAPER, 3e7, jobs=2))
    work = "`paper-8` simulated and counted on two cores, over one"
    yield Row(work, one / two, "×", detail=f"{3e7 / two:.2g} pulses/s")


def heralded(folder: Path) -> Iterator[Row]:
    """Each arm is `paper-8`, with its light."""
    arm = PAPER.model_dump(include={"network", "detectors"})
    pairs = Setup(**PAPER.with_light(Source.pairs(0.85)).model_dump() | {"herald": arm})
    require((len(pairs.layout.bins), len(pairs.layout.heralds)) == (8, 8), "8 + 8 bins")
    tags_of = [sum(map(len, simulate(setup, 2e7, seed=1))) for setup in (PAPER, pairs)]
    times = race(lambda: ours(PAPER, 2e7), lambda: ours(pairs, 2e7), 5)
    one_arm, two_arms = 1e9 * np.divide(times, tags_of)
    work = "Cost of a tag of heralded pairs on 8 + 8 bins, over `paper-8`"
    detail = f"{two_arms:.0f} and {one_arm:.0f} ns"
    yield Row(work, two_arms / one_arm, "×", detail=detail)


def perceval(folder: Path) -> Iterator[Row]:
    python, ratios = peer_python("perceval", "perceval-quandela"), []
    for _ in range(5):
        peer = ask_peer(python, "perceval_side.py", 0.85 * 0.605, 5_000_000)
        require_same_clicks(np.array(peer["clicks"]), ours(PAPER, 1e7).clicks)
        ratios.append(2 * peer["seconds"] / seconds(lambda: ours(PAPER, 1e7)))
    detail = f"Perceval {5e6 / peer['seconds']:.2g} pulses/s"
    work = "The same, over Perceval's `Detector.ppnr(8)`"
    yield Row(work, statistics.median(ratios), "×", detail=detail)


def exact(folder: Path) -> Iterator[Row]:
    for dead_time in (50, 150):
        setup = PAPER.changed({"detectors.dead_time_ns": dead_time})
        simulated, computed = race(lambda s=setup: ours(s, 2e5), lambda s=setup: forecast(s), 41)
        work = f"An 8-bin prediction with {dead_time} ns dead time, over simulating 2e5 pulses"
        yield Row(work, computed / simulated, "×", detail=f"{1e3 * computed:.1f} ms")


def scale(folder: Path) -> Iterator[Row]:
    command("simulate", "paper-8", "--pulses", 1e4)  # compiles what is not yet cached
    (short, small), (long, large) = (
        command("simulate", "paper-8", "--pulses", m) for m in (1e8, 1e9)
    )
    yield Row("Memory for 1e9 pulses", large, " MB", detail=f"{small:.0f} MB for 1e8")
    work = "Time for 1e9 pulses, over 1e8"
    yield Row(work, long / short, "×", detail=f"{long:.0f} s")
    setup = PAPER.changed(LARGE)
    few, many = ours(PAPER, 1e7), ours(setup, 1e5)
    eight, thousand = race(lambda: judge(ours(PAPER, 1e7)), lambda: judge(ours(setup, 1e5)), 5)
    ratio = thousand / many.pairs.trace() / (eight / few.pairs.trace())
    work, detail = "Cost of a tag on 1,024 bins, over 8 bins", "simulated, counted and judged"
    yield Row(work, ratio, "×", detail=detail)
    setup.save(folder / "large.toml")
    _, memory = command("simulate", folder / "large.toml", "--pulses", 1e6)
    yield Row("Memory for 1,024 bins, 1e6 pulses", memory, " MB")
