import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import reconstruction

PLACE_A_TAG = """
import numpy as np
from reconstruction.clocks.regular import place_regularly as place
print(place(np.array([1007]), 100.0, 1)[1][0], sum(place._made.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_kernel_is_compiled_anew_when_one_that_it_calls_changes(tmp_path):
    package = shutil.copytree(
        Path(reconstruction.__file__).parent,
        tmp_path / "reconstruction",
        ignore=shutil.ignore_patterns("__pycache__"),
    )

    def offset_and_cache_hits():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", PLACE_A_TAG]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    def edit(file, old, new):
        text = (package / file).read_text(encoding="utf-8")
        assert old in text
        (package / file).write_text(text.replace(old, new), encoding="utf-8")

    assert offset_and_cache_hits() == ["7", "0"]
    edit("analysis.py", "_NO_VERDICT", "_UNTESTED")  # which no kernel calls
    assert offset_and_cache_hits() == ["7", "1"]
    edit("records/tags.py", "return pulse * whole\n", "return pulse * whole + 2\n")
    assert offset_and_cache_hits() == ["5", "0"]
