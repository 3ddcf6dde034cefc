"""The averages and standard deviations that close a table of counts, and are no data."""

import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.errors import InputError
from reconstruction.base.evidence import FALSE_ALARM
from reconstruction.files.cells import NumberStyle

_STATISTIC = re.compile(
    r"(?i:averages?|avg|ave|means?|median|variance|mittelwert|moyenne|media|promedio"
    r"|st(an)?d?(ard)?[ ._]*(dev(iation)?|err(or)?|abw(eichung)?)([ ._]?[sp])?|std|s\.?[de]|sem"
    r"|sigma|[ée]cart[ -]type)[.:= ]*(\(.*\))?|σ"
)
# These words may also be a run's name or a remark.
_VAGUE = re.compile(
    r"(?i)(min(imum)?|max(imum)?|var|err(or)?|uncertainty|range|count|n|\d\d?%)[.:= ]*"
)
_MOST_UNLABELLED = 3  # a sum, a mean and a standard deviation
_FEWEST_ROWS = 2
_EXTREMES = {"min", "max"}
Cells = Sequence[Sequence[str]]  # the counted columns of each row


def is_statistic(cells: Sequence[str]) -> bool:
    """Whether a row is labelled as an average, a standard deviation or the like."""
    return any(map(_STATISTIC.fullmatch, cells))


def may_be_statistic(cells: Sequence[str]) -> bool:
    """Likewise for labels such as Min, which need a clear label beside them, or numbers that fit."""
    return any(map(_VAGUE.fullmatch, cells))


def _statistics(counts: Floats) -> dict[str, Floats]:
    return {
        "sum": counts.sum(axis=0),
        "mean": counts.mean(axis=0),
        "sample deviation": counts.std(axis=0, ddof=1),
        "deviation": counts.std(axis=0),
        "min": counts.min(axis=0),
        "max": counts.max(axis=0),
    }


def _numbers(rows: Cells, style: NumberStyle) -> Floats:
    return np.array([[float(c if c.isdecimal() else style.read(c)) for c in row] for row in rows])


def _shown(data: Floats, row: Sequence[str], style: NumberStyle) -> tuple[set[str], float]:
    """The statistics of the data that a row shows, and the chance of that by accident.

    A number agrees with a statistic to its last digit. A count that scatters by σ does so with a
    chance of at most that digit's step over σ.
    """
    steps = 10.0 ** np.array([style.read(cell).as_tuple().exponent for cell in row], float)
    known, numbers = _statistics(data), _numbers([row], style)[0]
    names = {name for name, values in known.items() if np.all(2 * abs(numbers - values) <= steps)}
    return names, float(np.prod(steps / np.maximum(known["sample deviation"], steps)))


def closing_extremes(rows: Cells, count: int, style: NumberStyle) -> bool:
    """Whether the last `count` rows of counts repeat each column's least or greatest."""
    with suppress(InputError), np.errstate(all="ignore"):  # a spoilt cell is named later
        if len(data := _numbers(rows[:-count], style)) >= _FEWEST_ROWS:
            return all(_shown(data, row, style)[0] & _EXTREMES for row in rows[-count:])
    return False


def closing_statistics(rows: Cells, most: int, style: NumberStyle) -> int:
    """How many of the last rows of counts, up to `most`, are a summary by their numbers alone.

    They are the sum, the mean or the standard deviation of the rows above them, each once.
    """
    most = min(most, _MOST_UNLABELLED, len(rows) - _FEWEST_ROWS)
    with suppress(InputError), np.errstate(all="ignore"):
        numbers = _numbers(rows if most > 0 else [], style)
        for count in range(most, 0, -1):
            shown = [_shown(numbers[:-count], row, style) for row in rows[-count:]]
            is_clear = math.prod(chance for _, chance in shown) <= FALSE_ALARM
            for choice in itertools.product(*(names - _EXTREMES for names, _ in shown)):
                if len(set(choice)) == count and (is_clear or "sum" in choice):
                    return count
    return 0
