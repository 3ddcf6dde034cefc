"""Benches that nobody has looked at are read rightly, or at least not wrongly in silence."""

import os

import numpy as np

from reconstruction import ClickCounter, InputError, analyze

from benches import stream
from random_benches import is_read_rightly, random_bench

BENCHES = 600 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 60


def test_random_benches():
    wrong, silent = [], []
    for rng in np.random.default_rng(1).spawn(BENCHES):
        bench = random_bench(rng, coincidences=600)
        try:
            counted = ClickCounter().count(stream(bench.tags))
        except InputError:
            wrong.append(bench.story)
            continue
        if not is_read_rightly(bench, counted, analyze(counted.counts).g2):
            (wrong if counted.warnings else silent).append(bench.story)
    assert not silent
    assert len(wrong) <= 0.05 * BENCHES, wrong
