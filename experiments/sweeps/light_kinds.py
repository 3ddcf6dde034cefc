"""What a sweep decided about its custom light: whether an alarm on it is false, or is power."""

from collections import defaultdict

from experiments.sweeps.points import Point
from reconstruction.base.findings import Finding, note, warning

_LISTED = 6
_CLASSICAL = note(
    "light-classical",
    "counts as classical, so alarms on it are false: its photon distribution is a mixture of "
    "Poissonians, up to its cutoff",
)
_DECLARED = warning(
    "light-declared-classical",
    "counts as classical only because it is declared so: its photon distribution is no mixture of "
    "Poissonians, so alarms on it may be right",
    "check the distribution",
)
_NONCLASSICAL = note(
    "light-nonclassical",
    "counts as nonclassical, so alarms on it are power: its photon distribution is no mixture of "
    "Poissonians",
)
_TOO_CLOSE = warning(
    "light-nearly-classical",
    "counts as nonclassical, but lies too close to a mixture of Poissonians for any detector to "
    "tell in so few pulses, so its alarms are no measure of power",
    "if rounding is all that separates it, give classical = true",
)


def _decision(point: Point) -> Finding | None:
    source = point.setup.source
    if not (found := source.classicality):
        return None
    if found.is_classical:
        return _CLASSICAL
    if source.classical:
        return _DECLARED
    return _TOO_CLOSE if found.divergence * point.pulses < 1 else _NONCLASSICAL


class LightKinds:
    """Gathers the names of the custom light under each decision, for one sentence each."""

    def __init__(self, columns: list[str]) -> None:
        self._naming = [columns.index(key) for key in ("case", "source") if key in columns]
        self._names = defaultdict[str, dict[str, None]](dict)

    def add(self, point: Point) -> None:
        if decision := _decision(point):
            name = " ".join(str(point.cells[i]) for i in self._naming)
            self._names[decision][name or f"of {point.setup.source.mean:.3g} photons"] = None

    def _sentences(self, *decisions: Finding) -> tuple[Finding, ...]:
        def listed(names: list[str]) -> str:
            rest = len(names) - _LISTED
            return ", ".join(names[:_LISTED]) + f" and {rest:,} more" * (rest > 0)

        found = (decision for decision in decisions if decision in self._names)
        return tuple(
            d.reworded(f"the custom light ({listed([*self._names[d]])}) {d}") for d in found
        )

    @property
    def notes(self) -> tuple[Finding, ...]:
        return self._sentences(_CLASSICAL, _NONCLASSICAL)

    @property
    def warnings(self) -> tuple[Finding, ...]:
        return self._sentences(_DECLARED, _TOO_CLOSE)
