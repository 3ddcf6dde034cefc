"""Reading tag files, and starting the command."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import ptufile

from reconstruction import count_clicks, read_tags
from simulator import load_setup, simulate, write_tags

from measure import COMMAND, Row, ask_peer, command, peer_python, race, require, seconds

PAPER = load_setup("paper-8")


def ptu(folder: Path) -> Iterator[Row]:
    path, stream = folder / "run.ptu", simulate(PAPER, 2e7, seed=1)
    write_tags(stream, path)

    def decode() -> np.ndarray:
        with ptufile.PtuFile(path) as file:
            return file.decode_records()

    records = decode()
    require(
        np.array_equal(
            records["time"][records["channel"] >= 0], read_tags(path).collect().times_ps
        ),
        "times",
    )
    require(
        count_clicks(read_tags(path), PAPER.layout) == count_clicks(stream, PAPER.layout), "counts"
    )
    theirs, whole = race(decode, lambda: count_clicks(read_tags(path), PAPER.layout))
    detail = f"{len(records) / whole:.2g} and {len(records) / theirs:.2g} tags/s"
    work = "A PTU T2 file to 256 pattern counts, over `ptufile` decoding alone"
    yield Row(work, theirs / whole, "×", detail=detail)
    one, two = race(*(partial(count_clicks, read_tags(path), PAPER.layout, jobs=n) for n in (1, 2)))
    yield Row("That file on two cores, over one", one / two, "×")


def first_run(folder: Path) -> Iterator[Row]:
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    with mock.patch.dict(os.environ, cache):
        first, second = (command("simulate", "paper-8", "--pulses", 1e5)[0] for _ in range(2))
    work = "The first `tmdbench simulate paper-8`, which compiles, over the second"
    yield Row(work, first / second, "×", detail=f"{first:.0f} and {second:.1f} s")


def eta(folder: Path) -> Iterator[Row]:
    python = peer_python("eta", "etabackend==0.9.9", "numpy<2", "setuptools<81")
    path, rounds = folder / "run.ptu", []
    write_tags(simulate(PAPER, 2e7, seed=1), path)

    def patterns() -> list[int]:
        return count_clicks(read_tags(path), PAPER.layout, jobs=2).patterns.tolist()

    for _ in range(5):
        peer = ask_peer(python, "eta_side.py", path)
        require(peer["patterns"] == patterns(), "the 256 pattern counts")
        rounds.append((peer["seconds"], seconds(patterns)))
    theirs, whole = map(statistics.median, zip(*rounds, strict=True))
    work = "That file to 256 pattern counts on all cores, over ETA"
    yield Row(work, theirs / whole, "×", detail=f"{whole:.2f} and {theirs:.2f} s")


def large_file(folder: Path) -> Iterator[Row]:
    path, printed, measured = folder / "large.ptu", folder / "out.json", []
    for pulses in (5e7, 5e8):
        write_tags(simulate(PAPER, pulses, seed=1), path)
        with printed.open("w") as output:
            measured.append(
                (path.stat().st_size / 1e9, *command("analyze", path, "--json", output=output))
            )
        require(json.loads(printed.read_text())["measurements"][0]["pulses"] == pulses, "pulses")
        path.unlink()
    (_, short, small), (size, long, large) = measured
    work = f"Memory to analyse a {size:.1f} GB file"
    yield Row(work, large, " MB", detail=f"{small:.0f} MB for a tenth")
    work = "Time for that file, over a tenth of it"
    yield Row(work, long / short, "×", detail=f"{long:.0f} s")


def start_up(folder: Path) -> Iterator[Row]:
    def against_numpy(*arguments: object) -> tuple[float, float]:
        return race(
            lambda: subprocess.run([sys.executable, "-c", "import numpy"], check=True),
            lambda: subprocess.run([*COMMAND, *arguments], check=True, capture_output=True),
        )

    table = folder / "histogram.csv"
    table.write_text("c0,c1,c2,c3,c4\n600496,326633,66626,6040,205\n")
    numpy, analysed = against_numpy("analyze", table)
    work = "`tmdbench analyze` on a small histogram, over `import numpy`"
    yield Row(work, analysed / numpy, "×", detail=f"{1e3 * analysed:.0f} ms")
    numpy, helped = against_numpy("--help")
    work = "`tmdbench --help`, over `import numpy`"
    yield Row(work, helped / numpy, "×", detail=f"{1e3 * helped:.0f} ms")
