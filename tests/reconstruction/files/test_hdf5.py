import subprocess

import h5py
import pytest

from simulator import simulate, write_tags

from helpers import COMMAND


@pytest.mark.parametrize("locking", ["TRUE", "FALSE"])
def test_a_file_that_another_program_writes_is_not_called_damaged(in_tmp, monkeypatch, locking):
    """Where the file system has no locks, a flag in the file says that it is open."""
    write_tags(simulate("paper-4", 100, seed=1), "run.h5")
    with h5py.File("run.h5", "r+", locking=True) as file:
        file.flush()
        monkeypatch.setenv("HDF5_USE_FILE_LOCKING", locking)
        run = subprocess.run([*COMMAND, "inspect", "run.h5"], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert "is locked" in run.stderr
    assert "damaged" not in run.stderr
