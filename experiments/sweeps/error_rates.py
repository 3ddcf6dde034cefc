"""The two ways in which a test errs: it certifies classical light, or fails nonclassical light."""

from typing import NamedTuple

from reconstruction.base.arrays import Booleans, Floats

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
