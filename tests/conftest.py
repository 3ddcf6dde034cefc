import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel processes

import pytest
from hypothesis import HealthCheck, settings

_shared = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **_shared)
settings.register_profile("long", max_examples=1000, derandomize=False, **_shared)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session", autouse=True)
def _receipts_stay_out_of_the_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def lab_data():
    """The folder of measured files, which carry their own licences and are not in the project."""
    default = Path(__file__).parents[2] / "shared" / "lab-data"
    folder = Path(os.environ.get("TMDBENCH_LAB_DATA", default)).resolve()
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("TMDBENCH_REQUIRE_LAB_DATA") else pytest.skip
        stop(f"no measured files in {folder}; set TMDBENCH_LAB_DATA")
    return folder


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
