"""The one likelihood by which the structure of a run is chosen, and the price of complexity.

Tags in the cells of a histogram are Poisson counts. A feature, such as a peak, a lit pulse or an odd
lag, gives some cells a rate of their own. It is accepted if that raises the log-likelihood by more
than its price. All scores are natural logarithms of odds.
"""

import math
from typing import Any

import numpy as np

FALSE_ALARM = 1e-4  # the chance that one search through pure noise finds a feature
CLOSE_CALL = math.log(20)  # a winner with a smaller lead names its runner-up


def contrast(count: Any, exposure: Any, other_count: Any, other_exposure: Any) -> Any:
    """The log-likelihood that two cells gain by having a rate each: Σ n·ln(n / expected)."""
    rate = np.maximum(count + other_count, 1e-9) / (exposure + other_exposure)
    own = count * np.log(np.maximum(count, 1e-9) / (rate * exposure))
    return own + other_count * np.log(np.maximum(other_count, 1e-9) / (rate * other_exposure))


def price(places: float) -> float:
    """Of a feature that was looked for in so many places. Noise gains x with a chance of e⁻ˣ."""
    return math.log(max(places, 1) / FALSE_ALARM)
