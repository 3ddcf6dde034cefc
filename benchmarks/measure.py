"""How the benchmarks time things. Only ratios within one run mean anything."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
import venv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil

COMMAND = [sys.executable, "-c", "from experiments.cli import main; main()"]


class Row(NamedTuple):
    work: str
    value: float
    unit: str  # "×" for a ratio
    detail: str = ""

    def __str__(self) -> str:
        return f"| {self.work} | {self.value:.3g}{self.unit} | {self.detail} |"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(
    first: Callable[[], object], second: Callable[[], object], rounds: int = 9
) -> tuple[float, float]:
    """Each side's median time. They take turns, so that both meet the same load on the machine."""
    first(), second()
    times = [(seconds(first), seconds(second)) for _ in range(rounds)]
    return statistics.median(a for a, _ in times), statistics.median(b for _, b in times)


def peer_python(name: str, *packages: str) -> Path:
    """The interpreter of a peer's own environment, which is made on first use."""
    home = Path(__file__).parent / ".peers" / name
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(home, with_pip=True)
    subprocess.run(
        [python, "-m", "pip", "install", "-q", *packages], check=True, capture_output=True
    )
    return python


def ask_peer(python: Path, script: str, *arguments: object) -> dict[str, Any]:
    """Run one of the scripts beside this file, and read the JSON of its last line."""
    line = [python, Path(__file__).with_name(script), *map(str, arguments)]
    return json.loads(subprocess.run(line, check=True, capture_output=True).stdout.splitlines()[-1])


def require(condition: object, message: str) -> None:
    if not condition:
        raise SystemExit(f"The two sides disagree: {message}")


def command(*arguments: object, output: object = subprocess.DEVNULL) -> tuple[float, float]:
    """Run tmdbench. Returns its seconds, and the peak memory of its main process in MB."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*COMMAND, *map(str, arguments)], stdout=output, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    if process.returncode:
        raise SystemExit(f"tmdbench {arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, peak / 1e6
