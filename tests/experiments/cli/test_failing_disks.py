"""A disk that is full or read-only costs one line, and never the blame of the input."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from reconstruction import InputError, read_tags
from simulator import simulate, write_tags

from helpers import COMMAND, tmdbench

posix = pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")

# Past this limit a write fails as on a full disk, in compiled libraries too.
WITH_ROOM = """
import resource
def leave_room(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
"""
WRITE = """
import sys
from reconstruction import InputError
from simulator import simulate, write_tags
stream = simulate("paper-4", 1e6, seed=1)
write_tags(stream, sys.argv[1])
for size in (4_000_000, 300_000, 5000, 100, 0):
    leave_room(size)
    try:
        write_tags(stream, sys.argv[1])
    except InputError as error:
        print(error)
"""


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", WITH_ROOM + code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@posix
@pytest.mark.parametrize("name", ["run.h5", "run.ptu", "run.csv", "run.dump"])
def test_a_disk_that_fills_up_leaves_the_old_file(in_tmp, name):
    ended = python(WRITE, name)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.splitlines() == [f"cannot write {name}: {os.strerror(errno.EFBIG)}"] * 5
    assert [path.name for path in in_tmp.iterdir()] == [name]
    assert np.sum(read_tags(name).collect().channels == 0) == 10**6


@pytest.fixture(params=[errno.EROFS, errno.EACCES], ids=errno.errorcode.get)
def _read_only(request, in_tmp, monkeypatch):
    """Permissions would not stop the superuser, so the folder's refusals are put in here."""
    (in_tmp / "locked").mkdir()

    def refusing(method):
        def attempt(path, *arguments, **keys):
            if path.parent.name == "locked":
                raise OSError(request.param, os.strerror(request.param))
            return method(path, *arguments, **keys)

        return attempt

    for name in ("open", "touch", "unlink"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))


@pytest.mark.usefixtures("_read_only")
@pytest.mark.parametrize(
    "option", ["--out a.h5", "--out a.ptu", "--out a.csv", "--report a.html", "--csv a.csv"]
)
def test_a_read_only_folder_is_refused_before_any_work(option):
    outcome = tmdbench("simulate paper-4 --pulses 100 --seed 1 " + option.replace(" ", " locked/"))
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert outcome.err.startswith("Error: cannot write locked")


def test_a_name_that_is_too_long_is_refused(in_tmp):
    with pytest.raises(InputError, match="cannot write"):
        write_tags(simulate("paper-4", 100, seed=1), "a" * 300 + ".h5")


@posix
@pytest.mark.slow
def test_a_cache_that_is_full_or_cut_off_only_costs_time(in_tmp):
    Path("run.csv").write_text("channel,time_ps\n1,7\n2,5\n")
    read = "import tmdbench; print(tmdbench.read_tags('run.csv').collect().times_ps)"

    def times(prelude=""):
        ended = python(prelude + read, NUMBA_CACHE_DIR=str(in_tmp / "cache"))
        return ended.stdout, ended.stderr

    assert times("leave_room(3000);") == ("[5 7]\n", "")
    assert not list(in_tmp.rglob("*.nbi")), "an index must not outlive the failure of its code"
    times()
    indexes = list(in_tmp.rglob("*.nbi"))
    assert indexes
    for index in indexes:
        index.write_bytes(b"")
    assert times() == ("[5 7]\n", "")


@posix
def test_a_full_folder_for_temporary_files_is_named(in_tmp):
    np.savez_compressed("run.npz", patterns=np.zeros((10**5, 4), bool, order="F"))
    ended = python(f"leave_room(5000); {COMMAND[2]}", "analyze", "run.npz")
    assert (ended.returncode, "folder for temporary files" in ended.stderr) == (2, True)
