"""Install the lowest versions that pyproject.toml allows, and run the main commands with them.

What those packages need in turn comes in its newest version, as it would for a user. Run this with
the oldest Python that we support, since later ones have no wheels of these versions.
"""

import pickle
import re
import subprocess
import tempfile
import tomllib
from pathlib import Path

from check_wheel import PROJECT, build, install, run

FILES = {
    "sweep.toml": 'setup = "paper-4"\nrepeats = 20\nengine = "tags"\n[grid]\npulses = [1e3, 2e3]',
    "study.toml": "pulses = 1e5\n[search]\nbins = [4]",
}
FORMATS = ("h5", "csv", "ptu", "dump")
COMMANDS = [
    "--help",
    "--version",
    "analyze --help",
    "example paper-8",
    *(f"simulate paper-4 --pulses 1e5 --seed 1 --out run.{suffix}" for suffix in FORMATS),
    *(f"analyze run.{suffix} --setup paper-4 --json" for suffix in FORMATS),
    "inspect run.ptu --report tags.html",
    "analyze run.h5 --fit --report run.html",
    "predict paper-8 --set detectors.dead_time_ns=150 --report exact.html",
    "simulate paper-4 --pulses 1e5 --seed 2 --set source.mean_photons=0.1 --out dim.h5",
    "simulate paper-4 --pulses 1e5 --seed 3 --set source.mean_photons=0.3 --out middle.h5",
    "calibrate dim.h5 middle.h5 run.h5 --order 1 --report curve.html",
    "calibrate dim.h5 middle.h5 run.h5 --model bins --out device.toml --twin twin.toml",
    "analyze run.h5 --device device.toml --fit",
    "sweep sweep.toml --out sweep --jobs 2",
    "design study.toml --out study --jobs 1",
    "paper --pulses 1e5",
]
INCOMPLETE = ["example", "sweep sweep.toml"]  # a typer that is too old for click lets these through
PROGRAMS = {
    "every public name": "from tmdbench import *",
    "a QuTiP state": """
import numpy, qutip, tmdbench
state = qutip.coherent(30, 1.2)
setup = tmdbench.Setup(source=tmdbench.Source.from_qutip(state))
clicks = qutip.expect(tmdbench.povm(setup, 30), state)
assert numpy.allclose(clicks, tmdbench.predict(setup).click_distribution)
assert numpy.isclose(clicks[0], numpy.exp(-1.2**2))
""",
    "a sweep on a cluster": """
import distributed, tmdbench
here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **here) as cluster:
    tmdbench.run_sweep("sweep.toml", scheduler=cluster.scheduler_address)
""",
}


def lowest_versions() -> list[str]:
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    pins = []
    for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
        if not (bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement)):
            raise SystemExit(f"{requirement} has no lower bound")
        pins.append("==".join(bound.groups()))
    return pins


def exit_status(*command: object, folder: Path) -> int:
    try:
        run(*command, folder=folder)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


def kernels_are_cached(home: Path) -> bool:
    """`kernel` reaches into Numba's cache, and silently does without one if that has changed.

    Each index begins with Numba's version, to which `kernel` adds the digest of the sources.
    """
    indexes = [*home.rglob("reconstruction/**/*.nbi"), *home.rglob("simulator/**/*.nbi")]
    versions = [pickle.loads(index.read_bytes()) for index in indexes]
    return bool(versions) and all(re.search(r" [0-9a-f]{64}$", version) for version in versions)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        tmdbench = install(build(scratch), scratch / "env", *lowest_versions(), is_clean=True)
        (lab := scratch / "lab").mkdir()
        for file, text in FILES.items():
            (lab / file).write_text(text)
        failed = [
            f"tmdbench {line} exits with {status}, not {expected}"
            for expected, lines in ((0, COMMANDS), (2, INCOMPLETE))
            for line in lines
            if (status := exit_status(tmdbench, *line.split(), folder=lab)) != expected
        ] + [
            title
            for title, code in PROGRAMS.items()
            if exit_status(tmdbench.with_name("python"), "-c", code, folder=lab)
        ]
        if not kernels_are_cached(scratch / "env"):
            failed.append("the cache of the kernels")
    if failed:
        raise SystemExit("\n  ".join(["With the lowest versions, these fail:", *failed]))
    print("The lowest versions work.")


if __name__ == "__main__":
    main()
