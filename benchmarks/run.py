"""Run all benchmarks, or those named, on one core unless they say otherwise.

python benchmarks/run.py [NAME ...]
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

import engines
import files
import fits
import layouts
import sweeps

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(engines.tags, engines.two_jobs, engines.heralded),
        *(engines.perceval, engines.exact, engines.scale),
        *(files.ptu, files.eta, files.first_run, files.large_file, files.start_up),
        *(sweeps.on_tags, sweeps.blind, sweeps.exact_point, sweeps.cores, sweeps.grid),
        fits.fit_cost,
        layouts.loop_cost,
    )
}
TABLES = {
    "fidelity": fits.fidelity_table,
    "coverage": fits.coverage_table,
    "loop_errors": layouts.loop_table,
}


def main(names: list[str]) -> None:
    known = [*BENCHMARKS, *TABLES]
    if unknown := set(names) - set(known):
        raise SystemExit(f"There is no benchmark {unknown.pop()}; choose from {', '.join(known)}")
    print("| Work | Measured | Detail |\n|---|---|---|")
    for name, benchmark in BENCHMARKS.items():
        if name in (names or known):
            with tempfile.TemporaryDirectory() as folder:
                for row in benchmark(Path(folder)):
                    print(row, flush=True)
    for name, table in TABLES.items():
        if name in (names or known):
            print("", *table(), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
