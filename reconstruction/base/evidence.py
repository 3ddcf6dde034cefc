"""The one likelihood by which the structure of a run is chosen, and its penalty for complexity.

Tags in the cells of a histogram are Poisson counts. A feature, such as a peak, a lit pulse or an odd
lag, gives some cells a rate of their own. It is accepted if that raises the log-likelihood by more
than a penalty, its `price`. All scores are natural logarithms of likelihood ratios.
"""

import math
from typing import Any

import numpy as np

FALSE_ALARM = 1e-4  # the chance that one search through pure noise finds a feature
CLOSE_CALL = math.log(20)  # below odds of 20 to 1, the second best choice is reported too


def contrast(count: Any, exposure: Any, other_count: Any, other_exposure: Any) -> Any:
    """The log-likelihood ratio of two Poisson rates against a common one: Σ n·ln(n / expected)."""
    rate = np.maximum(count + other_count, 1e-9) / (exposure + other_exposure)
    own = count * np.log(np.maximum(count, 1e-9) / (rate * exposure))
    return own + other_count * np.log(np.maximum(other_count, 1e-9) / (rate * other_exposure))


def price(places: float) -> float:
    """The threshold on the log-likelihood ratio for a search in so many places (Bonferroni).

    In one place, noise exceeds x with a chance of about e⁻ˣ.
    """
    return math.log(max(places, 1) / FALSE_ALARM)
