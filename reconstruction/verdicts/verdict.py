"""What a verdict says, and how it is printed."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.layout import Block
from reconstruction.base.wording import number
from reconstruction.verdicts.exact_tails import SMALLEST_P

DEFAULT_ALPHA = 0.00135  # one-sided 3σ
Result = Literal["nonclassical", "no evidence", "cannot tell"]


@dataclass(frozen=True)
class Check:
    """One of the verdict's assumptions, and what the data say of it.

    `status` is "passed", "failed" or "not testable", and `detail` says what was seen. A failed check
    `finds_fault` if its sign is plain, and no harmless effect gives it too. One that is not testable
    `waits` if a longer run would test it.
    """

    name: str
    status: Literal["passed", "failed", "not testable"]
    detail: str
    finds_fault: bool = field(default=False, compare=False)
    waits: bool = field(default=False, compare=False)

    def __repr__(self) -> str:
        return f"{self.name}: {self.status}; {self.detail}"


def faults_in(checks: Iterable[Check]) -> str:
    """What the failed checks saw, for a verdict's reason. Empty if none failed."""
    return "; also, ".join(check.detail for check in checks if check.status == "failed")


@dataclass(frozen=True, eq=False)
class Verdict(Displayed):
    """Whether classical light can explain the counts, and on what that rests.

    `result` is "nonclassical", "no evidence" or "cannot tell", and a verdict compares equal to that
    text. `reason` says why, `checks` what the data say of each assumption, and `assumes` what is
    taken on trust.

    `p_value` holds if the run's length was fixed beforehand. `anytime_p_value` also holds if you
    watch the run and stop when you like; it needs time tags. `robust_p_value` also holds under any
    fault that spares one class of pairs, and `apparatus` says whether that excludes the apparatus.
    `question` is the one that gave the evidence. With a herald, `herald_crosstalk_needed` is the
    share of the signal's clicks that would have to fire it to explain the result.

    >>> verdict = Verdict("no evidence", 0.4, "the shortfall is within chance")
    >>> verdict == "no evidence", verdict.is_nonclassical
    (True, False)
    """

    result: Result
    p_value: float | None
    reason: str
    assumes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    anytime_p_value: float | None = None
    robust_p_value: float | None = None
    question: str | None = None
    herald_crosstalk_needed: float | None = None
    apparatus: str | None = None

    @property
    def is_nonclassical(self) -> bool:
        """Whether the light is certified."""
        return self.result == "nonclassical"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return self.result == other
        return isinstance(other, Verdict) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.result)

    def __bool__(self) -> bool:
        """True like any object, so that `if device_verdict:` still tells it from None."""
        warnings.warn(
            f'a verdict is always true, also this one of "{self.result}"; ask verdict.is_nonclassical, '
            'or write "is not None"',
            stacklevel=2,
        )
        return True

    def to_dict(self) -> dict[str, Any]:
        checks = [{"name": c.name, "status": c.status, "detail": c.detail} for c in self.checks]
        figures = {key: value for key, value in vars(self).items() if key != "apparatus"}
        return {**figures, "assumes": list(self.assumes), "checks": checks}

    def to_columns(self) -> Columns:
        """One row for each check, with its name, status and detail."""
        headings = ("name", "status", "detail")
        return {key: [getattr(check, key) for check in self.checks] for key in headings}

    def caveats(self) -> list[str]:
        """A failed check that the reason leaves out. Under a certificate, what is not excluded."""
        failed = [
            f'Check "{c.name}" failed: {c.detail}'
            for c in self.checks
            if c.status == "failed" and c.detail not in self.reason
        ]
        untested = [c for c in self.checks if c.status == "not testable" and self.is_nonclassical]
        lines = [f'Check "{c.name}" was not testable: {c.detail}' for c in untested if not c.waits]
        return [*failed, *filter(None, [self.apparatus]), *lines]

    def grounds(self) -> list[str]:
        """What the verdict takes on trust, and what each check saw, if it came to test any."""
        checks = (
            [f'Check "{c.name}", {c.status}: {c.detail}' for c in self.checks]
            if self.assumes
            else []
        )
        return [f"It assumes that {assumption}." for assumption in self.assumes] + checks

    def _blocks(self) -> list[Block]:
        return [[f"Verdict: {self}"], self.caveats()]

    def _details(self) -> list[Block]:
        return [self.grounds()]

    def __repr__(self) -> str:
        p_value = "" if self.p_value is None else f" (p = {number(self.p_value)})"
        if self.p_value == SMALLEST_P:
            p_value = p_value.replace("=", "≤")
        return f"{self.result}{p_value}: {self.reason}"
