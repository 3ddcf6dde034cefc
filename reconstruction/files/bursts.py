"""The intervals of a coincidence counter that hold far more counts than the others."""

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.evidence import FALSE_ALARM
from reconstruction.base.findings import Finding, warning

_COUNTERS = (
    "heralds",
    "heralds with the first detector",
    "heralds with the second detector",
    "heralds with both detectors",
)
_FEWEST_ROWS = 3  # of two, either may be the odd one
_MOST_NAMED = 5


def _excess(counts: Floats, exposures: Floats, chance: float) -> tuple[Booleans, Floats]:
    """The rows that exceed the median rate, and the counts that this rate predicts.

    A row must stand out twice. Its share of all counts must be improbable for a steady rate, by
    the exact binomial tail. It must also lie beyond the rows' own scatter, which a drift widens.
    That is judged on square roots, whose Poisson noise is the same for any count, and by their
    median absolute deviation, which other bursts do not inflate.
    """
    from scipy.special import betainc, ndtri

    predicted = exposures * np.median(counts / exposures)
    residuals = np.sqrt(counts) - np.sqrt(predicted)
    scatter = np.median(np.abs(residuals)) / ndtri(0.75)
    tail = betainc(np.maximum(counts, 1), counts.sum() - counts + 1, exposures / exposures.sum())
    return (counts > 0) & (tail < chance) & (residuals > -ndtri(chance) * scatter), predicted


def burst_warnings(lines: Integers, rows: Integers) -> list[Finding]:
    """Name the lines with a burst. `rows` holds the four counters of each line."""
    lines, counts = lines[rows[:, 0] > 0], rows[rows[:, 0] > 0].astype(float)
    if len(counts) < _FEWEST_ROWS:
        return []
    found = {}
    for j, name in enumerate(_COUNTERS):
        exposures = counts[:, 0] if j else np.ones(len(counts))
        is_burst, predicted = _excess(counts[:, j], exposures, FALSE_ALARM / counts.size)
        for i in np.flatnonzero(is_burst):
            found[int(lines[i])] = (
                f"line {lines[i]} has {counts[i, j]:,.0f} {name}, where the typical row predicts "
                f"{predicted[i]:,.0f}"
            )
    named = [found[line] for line in sorted(found)[:_MOST_NAMED]]
    named += [f"{len(found) - len(named):,} more lines stand out"] * (len(found) > len(named))
    bursts = warning(
        "burst",
        f"{'; '.join(named)}. Such a burst counts like any other row and can dominate g2",
        "delete its row only if you know that the measurement was disturbed",
    )
    return [bursts] if found else []
