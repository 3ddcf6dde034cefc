"""What many tests share. Statistical checks use 5σ bands that follow from the sample size."""

import contextlib
import io
import json
import signal
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

from experiments import Progress
from experiments.cli import main
from experiments.cli.notices import COMPILING
from reconstruction import count_clicks
from simulator import Setup, load_setup, simulate

FIVE_SIGMA = 5.7e-7
ONE_SIGMA = stats.norm.cdf(1) - stats.norm.cdf(-1)
TWO_BINS = {"splitters": [0.5], "loop_delays_ns": []}
COMMAND = [sys.executable, "-c", "from experiments.cli import main; main()"]
# Computed with The Walrus; the file names the version and the functions.
REFERENCE_CASES = json.loads(Path(__file__).with_name("click_distributions.json").read_text())[
    "cases"
]


def setup_of(base=None, /, **keys):
    """A preset or an ideal device, with keys named without their table.

    Where two tables share a name, the later one's key is written like `tagger_dead_time_ns`.
    """
    tables = {key.partition(".")[2]: key for key in reversed(Setup.keys_known())}
    tables |= {key.replace(".", "_"): key for key in Setup.keys_known()}
    return load_setup(base or Setup(), {tables[key]: value for key, value in keys.items()})


def two_bins(**keys):
    return setup_of(**TWO_BINS | keys)


def counted(setup, pulses, seed=1):
    return count_clicks(simulate(setup, pulses, seed=seed), setup.layout)


def statuses(verdict):
    return {check.name: check.status for check in verdict.checks}


class Work(Progress):
    """Counts the parts that a sweep has to compute."""

    parts = 0

    def start(self, task, total):
        self.parts += total if task == "Repeating experiments" else 0


def assert_share(events, trials, expected, *, resolves=0.1):
    """Within 5σ of a binomial, and the band must be narrow enough to mean something."""
    band = 5 * np.sqrt(np.multiply(expected, np.subtract(1, expected)) / trials)
    assert np.all(band <= resolves * np.asarray(expected)), "the sample is too small to decide"
    assert np.all(np.abs(np.divide(events, trials) - expected) <= band), (
        np.divide(events, trials),
        expected,
    )


def assert_agrees(estimate, truth):
    assert np.all(np.abs(estimate.value - np.asarray(truth)) <= 5 * estimate.error), (
        estimate,
        truth,
    )


def _pooled(expected, *tables):
    """Join the cells in which under 20 counts are expected."""
    rare = expected < 20
    rare[np.where(rare, np.inf, expected).argmin()] |= expected[rare].sum() < 20
    return [np.append(table[~rare], table[rare].sum()) for table in (expected, *tables)]


def fit_p_value(counts, chances):
    """Pearson's test of counts against exact chances."""
    expected, observed = _pooled(np.sum(counts) * np.asarray(chances), np.asarray(counts))
    return stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), max(len(expected) - 1, 1))


def same_p_value(first, second):
    """Pearson's test that two tables of counts come from one distribution."""
    _, *tables = _pooled(
        np.minimum(first.sum(), second.sum()) * (first + second) / (first + second).sum(),
        first,
        second,
    )
    return stats.chi2_contingency(tables, correction=False).pvalue


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err

        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)

    @property
    def measurement(self):
        (only,) = self.json["measurements"]
        return only


def tmdbench(line, *more):
    """Run the command in this process. `more` holds arguments with spaces, and paths."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["tmdbench", *line.split(), *map(str, more)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    said = err.getvalue().replace(f"{COMPILING}\n", "")  # it depends on which test came first
    return Outcome(status, out.getvalue(), said)
