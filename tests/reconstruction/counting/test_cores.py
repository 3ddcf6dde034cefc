"""More cores change nothing but the time."""

import random
import threading
import time

import pytest

from reconstruction import InputError, TagStream, count_clicks, read_tags
from reconstruction.base.turns import Step, in_turns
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


def dawdling(number, log, fails=()):
    for step, kind in enumerate([Step.ANY_TIME, Step.IN_TURN, Step.IN_TURN]):
        yield kind
        time.sleep(random.random() / 1000)
        if step == 1 and number % 7 == 3:
            yield Step.ALONE
            log[2].append(number)
        if step == 1 and number in fails:
            raise ValueError(number)
        log[step].append(number)
        if step == 1 and number % 7 in (3, 5):
            return


@pytest.mark.parametrize("cores", [1, 2, 5])
def test_steps_in_turn_keep_the_order_of_the_pieces(cores):
    log = [], [], []
    in_turns((dawdling(number, log) for number in range(60)), cores)
    assert sorted(log[0]) == log[1] == list(range(60))
    assert log[2] == [number for number in range(60) if number % 7 != 5]


def test_the_error_of_the_first_piece_that_fails_reaches_the_caller():
    log = [], [], []
    with pytest.raises(ValueError, match=r"^8$"):
        in_turns((dawdling(number, log, fails=(8, 9)) for number in range(60)), 4)
    assert log[1] == list(range(8))
