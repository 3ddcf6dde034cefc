"""Build the wheel, install it outside the checkout, and use it as a stranger would.

By default the new environment borrows this one's dependencies. With `--clean` it installs its own,
and also runs the paper, a design study and the tutorial.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
PACKAGES = ("tmdbench", "experiments", "reconstruction", "simulator")
# With these, the checkout or its kernels could stand in for the installed ones.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}


def run(*command: object, folder: Path) -> None:
    words = list(map(str, command))
    subprocess.run(words, cwd=folder, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)


def build(scratch: Path) -> Path:
    """From a copy, so that no stale build folder can hide a missing file."""
    source = scratch / "source"
    for package in PACKAGES:
        shutil.copytree(
            PROJECT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "_tmdbench_shadows.py"):
        shutil.copy(PROJECT / name, source)
    wanted = {p.relative_to(source).as_posix() for p in source.glob("*/**/*") if p.is_file()}
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", source, folder=scratch)
    (wheel,) = scratch.glob("*.whl")
    if missing := wanted - set(zipfile.ZipFile(wheel).namelist()):
        raise SystemExit(f"The wheel lacks {sorted(missing)}")
    return wheel


def install(wheel: Path, home: Path, *pins: str, is_clean: bool) -> Path:
    """Make an environment in `home`, and give the path of its `tmdbench` command."""
    venv.create(home)
    scripts = home / ("Scripts" if os.name == "nt" else "bin")
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python", "install", "-q"]
    run(*pip, *([] if is_clean else ["--no-deps"]), wheel, *pins, folder=home)
    if not is_clean:
        (next(home.rglob("site-packages")) / "borrowed.pth").write_text(
            sysconfig.get_path("purelib")
        )
    return scripts / "tmdbench"


def tutorial_code() -> str:
    cells = json.loads((PROJECT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        tmdbench = install(build(scratch), scratch / "env", is_clean="--clean" in sys.argv)
        (lab := scratch / "lab" / "experiments").mkdir(parents=True)
        for decoy in (lab / "__init__.py", lab.with_name("simulator.py")):
            decoy.write_text("raise SystemExit('the lab has its own module of this name')")
        (lab / "sweep.toml").write_text('setup = "paper-4"\nrepeats = 20\n[grid]\npulses = [1e4]')
        run(tmdbench, "sweep", lab / "sweep.toml", "--out", "sweep", "--jobs", 2, folder=lab.parent)
        run(tmdbench, "example", "data-sheet", folder=lab.parent)
        if "--clean" in sys.argv:
            run(tmdbench, "paper", "--pulses", "1e5", folder=lab.parent)
            run(tmdbench, "design", "four-or-eight", "--out", "study", folder=lab.parent)
            (scratch / "tutorial.py").write_text(tutorial_code(), encoding="utf-8")
            run(tmdbench.with_name("python"), "tutorial.py", folder=scratch)
    print("The wheel works.")


if __name__ == "__main__":
    main()
