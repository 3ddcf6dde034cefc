"""`import tmdbench` and `python -m tmdbench`, as a user meets them."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import experiments
import reconstruction
import simulator
import tmdbench

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_it_gives_every_public_name_of_the_three_packages_once():
    names = [
        (name, home) for home in (reconstruction, simulator, experiments) for name in dir(home)
    ]
    assert sorted(name for name, _ in names) == tmdbench.__all__ == dir(tmdbench)
    assert all(getattr(tmdbench, name) is getattr(home, name) for name, home in names)
    assert tmdbench.strategies.setups is simulator.strategies.setups
    assert not hasattr(tmdbench, "simulat")


def test_nothing_heavy_is_loaded_before_a_name_is_used(in_tmp):
    ask = "print('numpy' in sys.modules)"
    run = python("-c", f"import sys, tmdbench; {ask}; tmdbench.Estimate; {ask}")
    assert run.stdout.split() == ["False", "True"]


def test_the_version(in_tmp):
    version = PROJECT["project"]["version"]
    assert python("-m", "tmdbench", "--version").stdout == f"tmdbench {version}\n"
    assert tmdbench.__version__ == version


@pytest.mark.parametrize(
    ("own", "code"),
    [
        ("simulator.py", "import tmdbench"),
        ("reconstruction.py", "import tmdbench"),
        ("experiments/__init__.py", "import tmdbench"),
        ("simulator.py", "from experiments import run_sweep"),
        ("reconstruction.py", "from simulator import simulate"),
    ],
)
def test_a_users_module_that_shadows_ours_is_named_and_not_run(in_tmp, own, code):
    (in_tmp / own).parent.mkdir(exist_ok=True)
    (in_tmp / own).write_text("print('the user’s code ran')", encoding="utf-8")
    message = f"{in_tmp / own.removesuffix('/__init__.py')} shadows tmdbench's own package"
    imported, command = python("-c", code), python("-m", "tmdbench", "--help")
    assert imported.stderr.splitlines()[-1].startswith(f"ImportError: {message}")
    assert (command.returncode, command.stderr.count("\n")) == (2, 1)
    assert message in command.stderr
    assert imported.stdout == command.stdout == ""


def test_a_users_module_that_is_not_in_the_way_is_left_alone(in_tmp):
    (in_tmp / "experiments.py").write_text("mine = 1")
    assert python("-c", "from simulator import Loss; from experiments import mine").stderr == ""


def test_a_data_folder_of_our_name_shadows_nothing(in_tmp):
    (in_tmp / "experiments").mkdir()
    assert python("-m", "tmdbench", "example", "quick").stdout.startswith("# A first sweep")
