"""A second thread changes nothing but the time."""

import threading

import pytest

from reconstruction import InputError, TagStream, count_clicks, read_tags
from reconstruction.base.worker_thread import WorkerThread
from simulator import load_setup, simulate, write_tags


@pytest.mark.parametrize("preset", ["paper-8", "down-conversion"])
def test_the_counts_are_the_same(preset, tmp_path):
    setup = load_setup(preset, {"source.mean_photons": 0.8})
    stream = simulate(setup, 4e5, seed=1, chunk_tags=4096)
    write_tags(stream, tmp_path / "run.ptu")
    for tags in (stream, read_tags(tmp_path / "run.ptu")):
        assert count_clicks(tags, setup.layout, jobs=2) == count_clicks(tags, setup.layout)


def test_an_error_while_reading_leaves_no_thread_behind():
    setup = load_setup("paper-8")
    stream = simulate(setup, 4e5, seed=1, chunk_tags=4096)

    def read():
        yield from stream
        raise InputError("the disk is gone")

    threads = threading.active_count()
    with pytest.raises(InputError, match="the disk is gone"):
        count_clicks(TagStream(read, stream.sync), setup.layout, jobs=2)
    assert threading.active_count() == threads


def test_an_error_in_the_second_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), WorkerThread(has_thread=True) as worker:
        worker.hand_on(divmod, 1, 0)
        worker.wait()
