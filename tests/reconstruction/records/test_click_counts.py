import numpy as np
import pytest
from hypothesis import given, strategies as st

from reconstruction import (
    ClickCounts,
    InputError,
)
from simulator import strategies

from helpers import counted, setup_of


@given(strategies.setups(max_bins=32), st.integers(1, 300), st.integers(1, 300))
def test_counts_add(setup, first, second):
    a, b, c = counted(setup, first), counted(setup, second, seed=2), counted(setup, 50, seed=3)
    assert (a + b) + c == a + (c + b)
    assert (a + b).pulses == first + second
    assert np.array_equal((a + b).pairs, a.pairs + b.pairs)
    assert (a + b).coincidences.table == tuple(np.add(a.coincidences.table, b.coincidences.table))


def test_counts_of_other_bins_do_not_add():
    with pytest.raises(InputError, match="4 and of 8 bins"):
        counted(setup_of("paper-4"), 10) + counted(setup_of("paper-8"), 10)
    with pytest.raises(InputError, match="different detectors"):
        counted(setup_of("paper-4"), 10) + counted(setup_of("spatial-4"), 10)


@pytest.mark.parametrize(
    "counts", [[1.5, 2], [-1, 2], [np.nan, 1], [5], [[1, 2]], [1e15, 1e15], ["a", "b"]]
)
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError):
        ClickCounts.from_histogram(counts)
