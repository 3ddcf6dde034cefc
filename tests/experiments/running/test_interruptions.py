"""Real processes: killed, interrupted, and on a Dask cluster. Everything binds to 127.0.0.1."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from helpers import COMMAND, tmdbench

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SWEEP = """
setup = "paper-4"
repeats = 40
engine = "tags"
tests = ["click_mandel_q", "verdict"]
alpha = 0.3
[grid]
"source.mean_photons" = [0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]
"source.state" = ["thermal", "squeezed"]
pulses = [3e5]
"""


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """A sweep file, and its results.csv from one undisturbed process."""
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "s.toml").write_text(SWEEP)
    assert tmdbench("sweep --jobs 1 --out", folder, folder / "s.toml").status == 0
    return folder / "s.toml", (folder / "results.csv").read_bytes()


@pytest.fixture
def start():
    """Starts processes, and at the end kills them with all that they started."""
    with ExitStack() as stack:
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGINT, inherited)

        def started(*command, output=subprocess.DEVNULL):
            process = psutil.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=output,
                text=True,
                start_new_session=True,  # a process group of its own, as in a terminal
            )
            stack.callback(kill_tree, process)
            return process

        yield started


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_results(folder):
    log = folder / "progress.sqlite-wal"
    return log.exists() and b"alarms" in log.read_bytes()


@pytest.mark.parametrize("how", [pytest.param("kill", marks=pytest.mark.slow), "interrupt"])
def test_a_stopped_sweep_resumes_to_the_same_bytes(sweep, start, tmp_path, how):
    if how == "interrupt" and os.name == "nt":
        pytest.skip("Windows cannot send Ctrl-C to one process")
    file, expected = sweep
    process = start(*COMMAND, "sweep", file, "--out", tmp_path, "--jobs", 2)
    wait_for(lambda: has_results(tmp_path))
    if how == "kill":
        kill_tree(process)
    else:
        process.send_signal(signal.SIGINT)
    assert process.wait(60) != 0
    assert not (tmp_path / "results.csv").exists()
    resumed = tmdbench("sweep --jobs 2 --out", tmp_path, file)
    assert 0 < int(resumed.err.partition(" of 16 parts")[0].split()[-1]) < 16
    assert (tmp_path / "results.csv").read_bytes() == expected


def assert_one_last_line(process, status, words):
    """The pipes close only when the workers are gone too."""
    out, err = process.communicate(timeout=120)
    said = [line for line in err.splitlines() if not line.endswith(("...", "%", ")."))]
    assert (process.returncode, out, len(said)) == (status, "", 1), err
    assert words in said[0]
    assert "resume" in said[0]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("command", "event", "status", "words"),
    [
        ("sweep quick", "os.killpg(0, signal.SIGINT)", 130, "Interrupted"),
        ("design four-or-eight", "signal.raise_signal(signal.SIGKILL)", 75, "was killed"),
    ],
)
def test_trouble_as_a_worker_starts(start, tmp_path, monkeypatch, command, event, status, words):
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, signal, sys\nif 'LokyProcess-1' in sys.orig_argv: {event}"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    arguments = *command.split(), "--out", tmp_path / "out", "--jobs", 2
    assert_one_last_line(start(*COMMAND, *arguments, output=subprocess.PIPE), status, words)


@pytest.fixture
def scheduler(start, tmp_path):
    """Its process and its address."""
    card = tmp_path / "scheduler.json"
    options = [*LOCAL, "--port", 0, "--scheduler-file", card]
    process = start(sys.executable, "-m", "distributed.cli.dask_scheduler", *options)
    wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    return process, address


def test_a_lost_scheduler(scheduler, start, tmp_path):
    server, address = scheduler
    arguments = "sweep", "quick", "--out", tmp_path / "out", "--scheduler", address
    process = start(*COMMAND, *arguments, output=subprocess.PIPE)
    assert any(line.startswith("Waiting") for line in process.stderr)
    server.kill()
    assert_one_last_line(process, 75, "lost the Dask scheduler")


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(sweep, scheduler, start, tmp_path):
    from distributed import Client

    (file, expected), (_, address) = sweep, scheduler
    options = [*LOCAL, "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
    workers = [
        start(sys.executable, "-m", "distributed.cli.dask_worker", address, *options)
        for _ in range(2)
    ]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        process = start(*COMMAND, "sweep", file, "--out", tmp_path / "out", "--scheduler", address)
        wait_for(lambda: has_results(tmp_path / "out") and all(client.processing().values()))
        workers[0].kill()
        assert process.wait(180) == 0
    assert Path(tmp_path, "out", "results.csv").read_bytes() == expected
