"""The cost of a sweep point, and how sweeps scale with cores and with the grid."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from engines import baseline

from experiments import Sweep, run_sweep
from simulator import predict

from measure import Row, command, race, require


def exact_point(folder: Path) -> Iterator[Row]:
    """Whole sweeps, causes included, in which no two points share a prediction."""
    chances = predict("paper-8").pattern_distribution
    rng = np.random.default_rng(1)
    fresh = itertools.count()

    def twenty_points(pulses: int) -> None:
        means = [0.85 + 1e-6 * next(fresh) for _ in range(20)]
        run_sweep(
            Sweep(
                setup="paper-8",
                engine="exact",
                grid={"source.mean_photons": means, "pulses": pulses},
            ),
            jobs=1,
        )

    for pulses in (10**2, 10**4, 10**8, 10**12):
        bare, whole = race(
            lambda m=pulses: [rng.multinomial(m, chances, 1000) for _ in range(20)],
            lambda m=pulses: twenty_points(m),
            5,
        )
        work = f"An exact point of 1,000 repeats of {pulses:.0e} pulses, over its bare draws"
        yield Row(work, whole / bare, "×", detail=f"{50 * whole:.0f} ms")


def on_tags(folder: Path) -> Iterator[Row]:
    sweep = Sweep(
        setup="paper-8", engine="tags", repeats=200, tests=["verdict"], grid={"pulses": 1e5}
    )
    plain, whole = race(baseline, lambda: run_sweep(sweep, jobs=1))
    work = "A sweep of the verdict on tags, 1e5 pulses a repeat, over the NumPy baseline"
    yield Row(work, 10 * plain / whole, "×", detail=f"{5 * whole:.1f} ms a repeat")


def blind(folder: Path) -> Iterator[Row]:
    def twenty_runs(analysis: str) -> None:
        keys = {"engine": "tags", "repeats": 20, "tests": ["verdict"], "analysis": analysis}
        result = run_sweep(Sweep(setup="paper-8", grid={"pulses": 3e5}, **keys), jobs=1)
        require(not result.declined.any(), f"the {analysis} analysis gave no verdict")

    known, found = race(lambda: twenty_runs("known"), lambda: twenty_runs("blind"))
    work = "A blind run of 3e5 pulses, simulated and judged, over the same with known bins"
    detail = f"{50 * found:.0f} and {50 * known:.1f} ms"
    yield Row(work, found / known, "×", detail=detail)


def _write(path: Path, header: str, points: int, pulses: float) -> Path:
    means = np.linspace(0.5, 1, points).tolist()
    path.write_text(
        f'setup = "paper-8"\n{header}\n[grid]\n"source.mean_photons" = {means}\npulses = {pulses}\n'
    )
    return path


def cores(folder: Path) -> Iterator[Row]:
    sweep = _write(
        folder / "cores.toml", 'engine = "tags"\nrepeats = 100\ntests = ["verdict"]', 40, 1e6
    )
    tables, fresh = set(), itertools.count()

    def on(jobs: int) -> None:
        out = folder / f"run{next(fresh)}"
        command("sweep", sweep, "--jobs", jobs, "--out", out)
        tables.add((out / "results.csv").read_bytes())

    one, two = race(lambda: on(1), lambda: on(2), 5)
    require(len(tables) == 1, "results.csv")
    work = "A sweep on two cores, over one"
    yield Row(work, one / two, "×", detail=f"the whole command; {one:.0f} s on one")


def grid(folder: Path) -> Iterator[Row]:
    (short, small), (long, large) = (
        command(
            "sweep",
            _write(folder / "grid.toml", "repeats = 100", points, 1e6),
            "--jobs",
            1,
            "--out",
            folder / f"grid{points}",
        )
        for points in (300, 3000)
    )
    work = "Memory for 3,000 sweep points, over 300"
    yield Row(work, large / small, "×", detail=f"{large:.0f} MB")
    work = "Time for 3,000 sweep points, over 300"
    yield Row(work, long / short, "×", detail=f"{long:.0f} s")
