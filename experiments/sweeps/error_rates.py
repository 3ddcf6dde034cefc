"""The two ways in which a test errs: it certifies classical light, or fails nonclassical light."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from reconstruction.base.arrays import Booleans, Floats
from reconstruction.base.quantiles import beta_quantile

FAMILY_ERROR = 0.001  # the chance that a sound test is called fake anywhere in a sweep
HEADER = ("false alarms", "at worst", "missed", "at worst", "refused", "at worst")


class ErrorRates(NamedTuple):
    """Shares of one test's runs: the mean over the points, and the highest. None without points."""

    false_alarms: float | None  # on classical light
    highest_false_alarms: float | None
    missed: float | None  # nonclassical light that raised no alarm, for any reason
    highest_missed: float | None
    refused: float | None  # nonclassical light that got no answer, such as `cannot tell`
    highest_refused: float | None

    @classmethod
    def of(cls, alarmed: Floats, declined: Floats, classical: Booleans) -> "ErrorRates":
        """From the shares of each point's runs."""
        rates: list[float | None] = []
        for shares in (alarmed[classical], 1 - alarmed[~classical], declined[~classical]):
            rates += [float(shares.mean()), float(shares.max())] if len(shares) else [None, None]
        return cls(*rates)

    def cells(self) -> list[str]:
        """To go under `HEADER`."""
        digits = (3, 3, 1, 1, 1, 1)
        return ["" if r is None else f"{r:.{d}%}" for r, d in zip(self, digits, strict=True)]


def fewest_fake_alarms(repeats: int, alpha: float, tail: float) -> int | None:
    """From so many on, a test is called fake. A sound one gives them with the chance `tail`."""
    mean = alpha * repeats
    alarms = np.arange(max(int(mean), 1), min(int(mean + 10 * mean**0.5) + 30, repeats) + 1)
    enough = alarms[bdtrc(alarms - 1, repeats, alpha) < tail]
    return int(enough[0]) if len(enough) else None


def detectable_rate(repeats: int, alpha: float, tail: float) -> float | None:
    """The true rate that gives so many nine times out of ten."""
    alarms = fewest_fake_alarms(repeats, alpha, tail)
    return alarms and float(beta_quantile(alarms, repeats - alarms + 1, 0.9))
