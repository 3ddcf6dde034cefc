"""The one kind of message that a result carries."""

from collections.abc import Iterable
from typing import Any, Literal, Self

Severity = Literal["note", "warning"]


class Finding(str):
    """Something that was noticed on the way to a result.

    A finding is also a string, its text, so the lists `warnings` and `notes` hold findings. Programs
    should go by the `code`, as the words may change.

    Attributes:
        code: What kind of thing was noticed, such as "late-cable".
        severity: "warning" if a printed figure may be wrong, and otherwise "note".
        text: The message as it is printed: what was seen, and then the remedy.
        remedy: What to do about it, or None.

    Example:
        >>> found = Finding("stray-tags", "warning", "the windows miss tags", "check the bins")
        >>> found.code, found.text
        ('stray-tags', 'the windows miss tags; check the bins')
    """

    code: str
    severity: Severity
    text: str
    remedy: str | None

    def __new__(cls, code: str, severity: Severity, seen: str, remedy: str | None = None) -> Self:
        finding = super().__new__(cls, text := f"{seen}; {remedy}" if remedy else seen)
        vars(finding).update(code=code, severity=severity, text=text, remedy=remedy)
        return finding

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a finding cannot be changed")

    def __getnewargs__(self) -> Any:
        seen = self.text.removesuffix(f"; {self.remedy}") if self.remedy else self.text
        return self.code, self.severity, seen, self.remedy

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def warning(code: str, text: str, remedy: str | None = None) -> Finding:
    return Finding(code, "warning", text, remedy)


def note(code: str, text: str, remedy: str | None = None) -> Finding:
    return Finding(code, "note", text, remedy)


def of_severity(severity: Severity, findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.severity == severity)


def findings_of(warnings: Iterable[str], notes: Iterable[str]) -> tuple[Finding, ...]:
    """Both lists as one. Plain text, which a caller may have put into them, gets the code "other"."""
    lists: dict[Severity, Iterable[str]] = {"warning": warnings, "note": notes}
    return tuple(
        line if isinstance(line, Finding) else Finding("other", severity, line)
        for severity, lines in lists.items()
        for line in lines
    )
