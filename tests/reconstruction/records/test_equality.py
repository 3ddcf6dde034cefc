"""The tests of chunks and threads rest on ==, so it must see every field."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from reconstruction import BinLayout

from helpers import counted, setup_of


def altered(value, path=""):
    """Copies of a record that each differ in one number, with the path to it."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        yield path, value[::-1]
    elif isinstance(value, np.ndarray | int | float):
        yield path, value + 1
    elif isinstance(value, tuple) and value:
        yield path, value[1:]
    elif isinstance(value, BinLayout):
        yield path, replace(value, guard_ns=1.0)
    elif is_dataclass(value):
        for name in (item.name for item in fields(value) if item.compare):
            for where, other in altered(getattr(value, name), f"{path}.{name}"):
                yield where, replace(value, **{name: other})


@pytest.mark.parametrize(
    ("preset", "reached"),
    [
        ("paper-8", ".click_pairs.side_lags.far"),
        ("down-conversion", ".heralds.all_pulses.click_pairs.first_clicks.pairs"),
    ],
)
def test_counts_that_differ_in_any_field_are_unequal(preset, reached):
    counts, again = (counted(setup_of(preset, mean_photons=0.5), 3000) for _ in range(2))
    others = dict(altered(counts))
    assert counts == again and reached in others
    assert [path for path, other in others.items() if other == counts] == []
