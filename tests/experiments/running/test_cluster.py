"""Where the work runs. The scheduler and its workers are threads here, bound to 127.0.0.1."""

import threading

import pytest
from distributed import LocalCluster

from experiments import Progress, Sweep, run_sweep
from reconstruction import InputError

from helpers import tmdbench


@pytest.fixture
def cluster(tmp_path):
    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
    ) as started:
        yield started


def alarms_on_a_worker(counts):
    return (-9 if "Dask" in threading.current_thread().name else 0), 1


def fails(counts):
    raise InputError("a slip in the witness")


def alarms(cluster, witness, **options):
    sweep = Sweep(setup="paper-4", repeats=5, tests=["verdict"], grid={"pulses": [100, 200]})
    result = run_sweep(
        sweep, witnesses={"own": witness}, scheduler=cluster.scheduler_address, **options
    )
    return result.alarms[:, result.tests.index("own")].tolist()


def test_the_only_worker_does_all_the_work(cluster):
    cluster.scale(1)
    cluster.wait_for_workers(1)
    assert alarms(cluster, alarms_on_a_worker) == [5, 5]


def test_so_does_a_worker_that_joins_later(cluster):
    class StartsAWorker(Progress):
        def say(self, message):
            if message.startswith("Waiting"):
                cluster.scale(1)

    assert alarms(cluster, alarms_on_a_worker, progress=StartsAWorker()) == [5, 5]


def test_a_failing_task_is_not_blamed_on_the_cluster(cluster):
    cluster.scale(1)
    with pytest.raises(InputError, match="a slip in the witness"):
        alarms(cluster, fails)


def test_no_worker(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.running.cluster.WAIT_FOR_WORKER_S", 0)
    status, _, err = tmdbench(
        "sweep quick --out", tmp_path, "--scheduler", cluster.scheduler_address
    )
    assert status == 75
    assert "has no worker; start one" in err.splitlines()[-1]
    assert "resume" in err.splitlines()[-1]
