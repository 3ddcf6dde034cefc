"""Status 1 means that a verdict faked. No other ending may give it, or a traceback."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import typer

import experiments
from experiments.cli.streams import OutputLost

from helpers import COMMAND, tmdbench

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


def run(line, prelude="", **streams):
    return subprocess.run(
        [*COMMAND[:2], f"{prelude}\n{COMMAND[2]}", *line.split()],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
        env=os.environ | {"PYTHONUNBUFFERED": ""},
        text=True,
        timeout=120,
    )


@posix
@pytest.mark.parametrize(
    ("line", "stream"),
    [("--help", "stdout"), ("--version", "stdout"), ("--no-such-flag", "stderr")],
)
def test_a_closed_pipe_ends_quietly(line, stream):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        ended = run(line, **{stream: pipe})
    assert (ended.returncode, ended.stdout or "", ended.stderr or "") == (141, "", "")


@pytest.mark.parametrize(("platform", "is_closed"), [("win32", True), ("linux", False)])
def test_windows_calls_a_closed_pipe_an_invalid_argument(platform, is_closed):
    with mock.patch.object(sys, "platform", platform):
        assert OutputLost(OSError(errno.EINVAL, "Invalid argument")).is_closed_pipe == is_closed
        assert not OutputLost(OSError(errno.ENOSPC, "No space")).is_closed_pipe


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["--help", "--version"])
def test_output_on_a_full_disk_gets_one_line(line):
    with Path("/dev/full").open("w") as full:
        ended = run(line, stdout=full)
    assert (ended.returncode, ended.stderr.count("\n")) == (74, 1)
    assert "cannot write the output: No space left" in ended.stderr


@pytest.mark.parametrize(
    "error",
    [
        typer.Abort(),
        EOFError(),
        BrokenPipeError(32, "of a library"),
        SystemExit(1),
        SystemExit("no"),
    ],
    ids=repr,
)
def test_a_library_cannot_claim_that_a_verdict_faked(error):
    with mock.patch.object(experiments, "example_text", side_effect=error):
        assert tmdbench("example quick").status == 70


@pytest.mark.parametrize(("fakes", "status"), [(False, 0), (True, 1)])
def test_a_sweep_can(fakes, status):
    with mock.patch.object(experiments, "run_sweep", return_value=mock.Mock(verdict_fakes=fakes)):
        assert tmdbench("sweep quick --out nowhere").status == status


@pytest.mark.parametrize("library", ["typer", "numpy"])
def test_a_broken_installation_is_not_a_fake(library):
    assert run("predict paper-4", f"import sys; sys.modules['{library}'] = None").returncode == 70


DURING_AN_IMPORT = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def ctrl_c():
    signal.raise_signal(signal.SIGINT)

def kill():
    signal.raise_signal(signal.SIGTERM)

def ctrl_c_that_becomes_another_error():
    try:
        ctrl_c()
    except KeyboardInterrupt:
        pass
    raise ImportError("initialization failed")

def ctrl_c_that_is_printed_and_ignored():
    type("Garbage", (), dict(__del__=lambda self: ctrl_c()))()
    for _ in range(1000):
        time.sleep(0.01)
    print("carried on")

class Finder:
    def find_spec(name, *_):
        if name == "typer":
            {}()

sys.meta_path.insert(0, Finder)
"""


@posix
@pytest.mark.parametrize(
    ("event", "status"),
    [
        ("ctrl_c", 130),
        ("ctrl_c_that_becomes_another_error", 130),
        ("ctrl_c_that_is_printed_and_ignored", 130),
        ("kill", 143),
    ],
)
def test_an_early_signal_gets_one_line(event, status):
    ended = run("--version", DURING_AN_IMPORT.format(event))
    assert (ended.returncode, ended.stdout, ended.stderr.count("\n")) == (status, "", 1)
    assert "Run the same command again" in ended.stderr
