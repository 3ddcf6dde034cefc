"""What a verdict says, and how it is printed."""

from dataclasses import dataclass
from typing import Any, Literal

from reconstruction.verdicts.exact_tails import SMALLEST_P

DEFAULT_ALPHA = 0.00135  # one-sided 3σ
Result = Literal["nonclassical", "no evidence", "cannot tell"]


@dataclass(frozen=True)
class Check:
    """One of the verdict's assumptions, and what the data say of it."""

    name: str
    status: Literal["passed", "failed", "not testable"]
    detail: str

    def __repr__(self) -> str:
        return f"{self.name}: {self.status}; {self.detail}"


@dataclass(frozen=True)
class Verdict:
    """Whether classical light can explain the counts, and on what that rests.

    `p_value` holds if the run's length was fixed beforehand. `anytime_p_value` also holds if you
    watch the run and stop when you like; it needs time tags.
    """

    result: Result
    p_value: float | None
    reason: str
    assumes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    anytime_p_value: float | None = None

    def to_dict(self) -> dict[str, Any]:
        checks = [dict(vars(check)) for check in self.checks]
        return {**vars(self), "assumes": list(self.assumes), "checks": checks}

    def __repr__(self) -> str:
        p_value = "" if self.p_value is None else f" (p = {self.p_value:.3g})"
        if self.p_value == SMALLEST_P:
            p_value = p_value.replace("=", "≤")
        return f"{self.result}{p_value}: {self.reason}"
