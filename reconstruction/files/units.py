"""The units that a table states: in a row under its header, or in a comment above it."""

import re
from collections.abc import Sequence
from decimal import Decimal

from reconstruction.base.errors import InputError

_TIME = re.compile(r"[pnum]?s|ticks?")
_SPELLED = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "µ": "u", "μ": "u"}
_NUMBER = re.compile(
    r"|[-–—#]+|a\.? ?u\.?|n/?a|no\.?|none|units?|number|id|index|int(eger)?|bits?|binary|text"
    r"|(count|cnt|ct|click|pulse|event|photon|herald|channel|bin)s?( ?(/|per) ?pulse)?"
)
_RATE = re.compile(r"%|[km]?(hz|cps)|.*(/|per) ?[mu]?s(ec(ond)?)?|s\^?-1|percent")
TIME_POWERS = {"ps": 0, "ns": 3, "us": 6, "ms": 9, "s": 12}  # of ten, in picoseconds
_TICK = re.compile(
    r"(?i)\b(?:unit[ _](?:of[ _])?time(?:[ _]?(?:tag|stamp))?s?|time(?:[ _]?(?:tag|stamp))?[ _]?unit"
    r"|time[ _]?base|tick(?:[ _](?:length|size))?)[\s\"]*[:=][\s\";,]*"
    r"(?P<number>\d{1,13}(?:[.,]\d{1,20})?(?:e[+-]?\d\d?)?)?\s*(?P<unit>[a-zµμ]+)"
)


def _unit(cell: str) -> str:
    unit = cell.lower().strip("()[]{} ").removeprefix("in ")
    for word, letter in _SPELLED.items():
        unit = unit.replace(word, letter)
    return re.sub(r"^([pnum]?)sec(ond)?s?$", r"\1s", "" if unit == "1" != cell else unit)


def is_unit_row(cells: Sequence[str]) -> bool:
    """Some unit that we know, and no number. Columns that are ignored may have any unit."""
    units = [_unit(cell) for cell in cells if cell]
    is_known = (kind.fullmatch(unit) for unit in units for kind in (_TIME, _NUMBER, _RATE))
    return any(is_known) and not any(re.match(r"[-+.]?\d[^/]*$", unit) for unit in units)


def with_unit(name: str, cell: str) -> str:
    """The name of a column that we use, once its unit is taken into account."""
    unit = _unit(cell)
    if _NUMBER.fullmatch(unit):
        return name
    if not name.startswith(("time", "tick")):
        raise InputError(
            f"the column {name} has the unit {cell[:20]!r}; give plain counts, not rates or shares"
        )
    if name in ("time", "ticks") and unit.startswith("tick"):
        return "ticks"
    if name != "time" and name != f"time_{unit}" and re.fullmatch(r"time_[pnum]?s|ticks", name):
        raise InputError(f"the column {name} has the unit {cell[:20]!r}; correct one of the two")
    return f"time_{unit}"


def stated_tick_ps(lines: Sequence[str]) -> Decimal | None:
    """The unit of the times, from a line such as the quTAU's `# Unit Time Tag: 80.955ps`."""
    ticks = {
        Decimal((found["number"] or "1").replace(",", ".")) * 10 ** TIME_POWERS[unit]
        for line in lines
        if (found := _TICK.search(line)) and (unit := _unit(found["unit"])) in TIME_POWERS
    }
    if len(ticks) > 1:
        raise InputError("the comments state different units of time; keep the right one")
    return ticks.pop() if ticks else None
