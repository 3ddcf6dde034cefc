"""The one kind of message that a result carries."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

Severity = Literal["note", "warning"]

# Notes that any healthy run may have. They change nothing, and are printed only with the details.
ROUTINE = frozenset(
    {"clock", "bins-found", "guard-found", "outside-share", "echo", "recorded-span", "tick"}
    | {"live-pulses", "errors-widened", "klyshko-background", "equal-bins-fail", "detector-memory"}
)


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
        return self.code, self.severity, self.text  # the remedy comes back with the attributes

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        finding = cls(entries["code"], entries["severity"], entries["text"])
        vars(finding).update(remedy=entries["remedy"])
        return finding

    def extended(self, more: str) -> Self:
        """With more of what was seen. The remedy stays last, as it may end in options to paste."""
        seen = self.text.removesuffix(f"; {self.remedy}")
        return type(self)(self.code, self.severity, seen + more, self.remedy)

    def reworded(self, text: str) -> Self:
        """The same finding with another text, such as one that begins with a file's name."""
        return self.from_dict(vars(self) | {"text": text})


def warning(code: str, text: str, remedy: str | None) -> Finding:
    """A printed figure may be wrong. Only where the user can do nothing is there no `remedy`."""
    return Finding(code, "warning", text, remedy)


def warning_with_reason(code: str, text: str, reason: str, remedy: str | None = None) -> Finding:
    """A reason is worded like a finding: the cause, and then any remedy, which replaces this one."""
    cause, _, own_remedy = reason.partition("; ")
    return Finding(code, "warning", text + cause, own_remedy or remedy)


def note(code: str, text: str, remedy: str | None = None) -> Finding:
    return Finding(code, "note", text, remedy)


def slug(name: str) -> str:
    """The code for a check or a fault of this name."""
    return name.replace(" ", "-")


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


def findings_to_json(warnings: Iterable[str], notes: Iterable[str] = ()) -> list[dict[str, Any]]:
    return [finding.to_dict() for finding in findings_of(warnings, notes)]


def warnings_about(name: str, warnings: Iterable[str]) -> list[Finding]:
    """Each with the name of its file or measurement in front."""
    return [found.reworded(f"{name}: {found}") for found in findings_of(warnings, ())]
