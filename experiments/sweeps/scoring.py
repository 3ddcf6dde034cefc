"""The tests that one sweep runs, ours and the user's, and what they score at a point."""

import hashlib
import inspect
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import cloudpickle
import numpy as np

from experiments.running.store import digest
from experiments.sweeps.catalogue import NO_FLOOR, TESTS, VERDICTS, Reads
from experiments.sweeps.outcomes import Outcomes, Score, Witness
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import Repeats
from experiments.sweeps.trials import Trial
from experiments.sweeps.truth import Truth, is_steady
from reconstruction import WITNESSES, InputError

_USERS_COST = 1e4  # of one call, in simulated photons


def _fingerprint(witness: Witness) -> str:
    """Changes with the function, with what it captures, and with the file that defines it."""
    try:
        pickled = cloudpickle.dumps(witness)
    except Exception as error:
        raise InputError(f"a witness must be picklable, to be saved and shared: {error}") from None
    with suppress(TypeError, OSError):
        inner = getattr(witness, "func", witness)
        source = inspect.getsourcefile(inner if inspect.isroutine(inner) else type(inner))
        pickled += Path(source or "").read_bytes()
    return hashlib.sha256(pickled).hexdigest()


@dataclass(frozen=True)
class Tests:
    """The tests of a sweep: ours by name, and then the user's."""

    ours: tuple[str, ...]
    alpha: float
    users: Mapping[str, Witness] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if taken := set(self.users) & {*WITNESSES, *VERDICTS, *self.ours}:
            raise InputError(f"{taken.pop()} is one of our tests; give your witness another name")
        for name, witness in self.users.items():
            if not callable(witness):
                raise InputError(f"the witness {name} must be a function, got {witness!r:.60}")

    @property
    def names(self) -> list[str]:
        return [*self.ours, *self.users]

    @property
    def witnesses(self) -> list[str]:
        return [name for name in self.ours if name in WITNESSES]

    @property
    def decisions(self) -> list[str]:
        return [name for name in self.ours if TESTS[name].floor is None]

    @property
    def alarming(self) -> list[str]:
        return [name for name in self.names if self.floor(name) != NO_FLOOR]

    @property
    def reads(self) -> Reads:
        return (
            Reads.EVERYTHING
            if self.users
            else max((TESTS[name].reads for name in self.ours), default=Reads.SIDES)
        )

    @property
    def cost(self) -> float:
        """Of one repeat, beyond making it."""
        return sum(TESTS[name].cost for name in self.ours) + _USERS_COST * len(self.users)

    def floor(self, name: str) -> float:
        """The least value that classical light can give. Estimators have none, and never alarm."""
        return 0.0 if name in self.users else TESTS[name].floor or 0.0

    def only(self, names: Collection[str]) -> "Tests":
        users = {name: witness for name, witness in self.users.items() if name in names}
        return Tests(tuple(name for name in self.ours if name in names), self.alpha, users)

    @cached_property
    def key(self) -> str:
        return digest(
            self.ours, self.alpha, {name: _fingerprint(w) for name, w in self.users.items()}
        )

    def outcomes(self, point: Point, repeats: Repeats) -> dict[str, Outcomes]:
        """A test that needs what it was not told is left out."""
        trial, found = Trial(point, repeats, self.ours, self.alpha), {}
        for name in self.ours:
            if isinstance(result := TESTS[name].evaluate(trial), tuple):
                found[name] = Outcomes.of_values(*result, self.floor(name), self.alpha)
            elif result is not None:
                found[name] = Outcomes.of_results(result)
        for name, witness in self.users.items():
            found[name] = Outcomes.of_witness(name, witness, repeats.counts, self.alpha)
        return found

    def truths(self, point: Point) -> dict[str, float]:
        formulas = {name: formula for name in self.ours if (formula := TESTS[name].truth)}
        if not formulas or not is_steady(point.setup.source, point.pulses):
            return {}
        with np.errstate(all="ignore"):
            truth = Truth(point.setup)
            values = {name: formula(truth) for name, formula in formulas.items()}
        return {
            name: round(float(v), 13) + 0.0
            for name, v in values.items()
            if v is not None and math.isfinite(v)
        }

    def scores(
        self, point: Point, groups: list[Repeats], truths: Mapping[str, float] | None = None
    ) -> dict[str, Score]:
        totals = dict.fromkeys(self.names, Score())
        for repeats in groups:
            for name, found in self.outcomes(point, repeats).items():
                totals[name] = totals[name].joined(
                    Score.of(found, (truths or {}).get(name, math.nan))
                )
        return totals
