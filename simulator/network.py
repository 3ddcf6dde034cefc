"""The fibre network, and the bins that follow from propagating amplitudes through it."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.base.errors import InputError
from reconstruction.base.settings import Settings, Whole
from reconstruction.records.bins import MAX_BINS, to_ps
from simulator.components import (
    DEFAULT_ROUND_TRIPS,
    BeamSplitter,
    Chain,
    Component,
    DelayLoop,
    Loss,
    StorageLoop,
)
from simulator.network_parts import MAX_PARTS, SOURCE, NetworkPart, propagate
from simulator.quantities import ROUNDING_SLACK, Decibels, Losses, Nanoseconds, Phases, Share, each

MAX_LOOPS = 16
MAX_DETECTORS = 64
MAX_FANOUT = MAX_DETECTORS // 2  # of a tree


class Network(Settings):
    """The fibres that spread a pulse over the bins: the `[network]` table of a setup.

    Give its keys by name, or build it from components with `Network.of`.

    Attributes:
        kind: A "tree" has splitters with a loop between each two, and two outputs. A storage "loop"
            has one coupler, one loop and one output. An "array" is just detectors side by side.
            A "custom" network is any arrangement of `parts` without a closed loop.
        splitters: For each splitter, the share of the power that stays in its port. A tree needs
            one more splitter than it has loops.
        loop_delays_ns: The delay of each loop.
        loop_loss_db: One loss for all loops, or one for each.
        loop_phases_rad: One phase for all loops, or one for each. It matters where paths meet.
        input_loss_db: The loss before the first splitter.
        fanout: The number of detectors that share each output equally.
        bin_shares: Each bin's measured share of the light, in place of the ratios and losses.
        round_trips: For a storage loop, each detector's bins after the first; 40 by default.
        parts: For a custom network, each `NetworkPart`. Its detectors take their channels in this
            order, and each has a bin for every length of path that leads to it.

    Example:
        >>> from tmdbench import Network
        >>> network = Network(splitters=[0.6, 0.5], loop_delays_ns=[100])
        >>> network.detectors, network.bins
        (2, 4)
        >>> network.shares().round(3).tolist()
        [[0.3, 0.2], [0.3, 0.2]]
    """

    section: ClassVar[str] = "network"

    kind: Literal["tree", "loop", "array", "custom"] = "tree"
    splitters: Annotated[Sequence[Share], Field(max_length=MAX_LOOPS + 1)] = (0.5, 0.5, 0.5)
    loop_delays_ns: Annotated[Sequence[Nanoseconds], Field(max_length=MAX_LOOPS)] = (100.0, 200.0)
    loop_loss_db: Losses = 0.0
    loop_phases_rad: Phases = 0.0
    input_loss_db: Decibels = 0.0
    fanout: Annotated[Whole, Field(ge=1, le=MAX_DETECTORS)] = 1
    bin_shares: Sequence[Share] | None = None
    round_trips: Annotated[Whole, Field(ge=0, lt=MAX_BINS)] | None = None
    parts: Annotated[Sequence[NetworkPart], Field(max_length=MAX_PARTS)] | None = None

    @classmethod
    def of(cls, bench: Component, *, fanout: int = 1) -> Self:
        """The network that a chain of components forms.

        Args:
            bench: Components joined by `>>`. They must end with a `BeamSplitter` or a `StorageLoop`.
            fanout: The number of detectors behind each output.

        Example:
            >>> from tmdbench import BeamSplitter, DelayLoop, Network
            >>> Network.of(BeamSplitter() >> DelayLoop(100) >> BeamSplitter(), fanout=2).bins
            8
        """
        *before, last = bench.parts
        if isinstance(last, StorageLoop) and all(isinstance(part, Loss) for part in before):
            return cls(
                kind="loop",
                splitters=[last.coupler.ratio],
                loop_delays_ns=[last.loop.delay_ns],
                loop_loss_db=last.loop.loss_db,
                input_loss_db=sum(part.loss_db for part in before if isinstance(part, Loss)),
                round_trips=last.round_trips,
                fanout=fanout,
            )
        splitters: list[float] = []
        loops: list[Floats] = []  # delay, loss and phase after each splitter
        loss_db = 0.0
        for part in bench.parts:
            if isinstance(part, BeamSplitter):
                splitters.append(part.ratio)
                loops.append(np.zeros(3))
            elif isinstance(part, DelayLoop) and loops:
                loops[-1] += astuple(part)
            elif isinstance(part, Loss):
                loss_db += part.loss_db
            else:
                raise InputError(f"{part!r} cannot stand here; begin with a BeamSplitter or a Loss")
        if not loops or loops[-1].any():
            raise InputError(
                "the network must end with a BeamSplitter; for fibre before a detector, use "
                "detectors.fibre_delay_ns"
            )
        delays, losses, phases = np.array(loops)[:-1].T
        return cls(
            splitters=splitters,
            loop_delays_ns=delays,
            loop_loss_db=losses,
            loop_phases_rad=phases,
            input_loss_db=loss_db,
            fanout=fanout,
        )

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        loops = len(self.loop_delays_ns)
        if self.kind == "loop" and not (self.splitters and loops):
            raise InputError(
                "a storage loop needs one value in network.splitters and one in network.loop_delays_ns"
            )
        if self.kind == "tree" and len(self.splitters) != loops + 1:
            raise InputError(
                f"network.splitters has {len(self.splitters)} values, but the {loops} loops of "
                f"network.loop_delays_ns need {loops + 1}"
            )
        self._loops()
        if (self.kind == "custom") != bool(self.parts):
            raise InputError('kind = "custom" and network.parts go together; give both or neither')
        if not self.detectors:
            raise InputError('network.parts has no detector; add a part with kind = "detector"')
        if self.detectors > MAX_DETECTORS:
            raise InputError(
                f"network.{'parts' if self.parts else 'fanout'} gives {self.detectors} detectors, "
                f"past the limit of {MAX_DETECTORS}"
            )
        if self.bins > MAX_BINS:
            raise InputError(
                f"the network has {self.bins} bins, past the limit of {MAX_BINS}; lower "
                "network.fanout, or use fewer loops, fibres or round trips"
            )
        if self.bin_shares is not None and (
            len(self.bin_shares) != self.bins or sum(self.bin_shares) > 1 + ROUNDING_SLACK
        ):
            raise InputError(f"network.bin_shares needs {self.bins} values that sum to at most 1")
        return self

    def _loops(self) -> list[DelayLoop]:
        count = len(self.loop_delays_ns)
        losses = each(self.loop_loss_db, count, "network.loop_loss_db", "loops")
        phases = each(self.loop_phases_rad, count, "network.loop_phases_rad", "loops")
        return list(map(DelayLoop, self.loop_delays_ns, losses.tolist(), phases.tolist()))

    @property
    def _trips(self) -> int:
        return DEFAULT_ROUND_TRIPS if self.round_trips is None else self.round_trips

    @property
    def components(self) -> Chain:
        """All that stands before the fanout. A custom network is no such chain."""
        if self.parts:
            raise InputError("a custom network is no chain of components; read its parts instead")
        if self.kind == "array":
            return Chain((Loss(self.input_loss_db),))
        first = BeamSplitter(self.splitters[0])
        if self.kind == "loop":
            return Loss(self.input_loss_db) >> StorageLoop(first, self._loops()[0], self._trips)
        bench = Loss(self.input_loss_db) >> first
        for loop, ratio in zip(self._loops(), self.splitters[1:], strict=True):
            bench = bench >> loop >> BeamSplitter(ratio)
        return bench

    def written_out(self) -> "Network":
        """This tree or array as a custom network, in which each part can be changed by its name.

        Example:
            >>> from tmdbench import Network
            >>> tree = Network(splitters=[0.6, 0.5], loop_delays_ns=[100])
            >>> [part.name for part in tree.written_out().parts]
            ['splitter_1', 'loop_1', 'splitter_2', 'detector_1', 'detector_2']
        """
        if self.kind == "loop":
            raise InputError("a storage loop is closed, and so cannot be written as parts")
        parts: Any = [part.model_dump() for part in self.parts or self._as_parts()]
        return Network(kind="custom", parts=parts, bin_shares=self.bin_shares)

    def _as_parts(self) -> list[NetworkPart]:
        parts: list[NetworkPart] = []

        def add(kind: str, *inputs: str, name: str = "", **values: Any) -> str:
            name = name or kind
            name += f"_{1 + sum(part.name.startswith(name) for part in parts)}"
            values.setdefault("loss_db", 0.0 if parts else self.input_loss_db)
            parts.append(NetworkPart.model_construct(name=name, kind=kind, inputs=inputs, **values))
            return name

        ends = [SOURCE]
        if self.kind == "tree":
            last = add("splitter", SOURCE, ratio=self.splitters[0])
            for loop, ratio in zip(self._loops(), self.splitters[1:], strict=True):
                fibre = add("fibre", f"{last}.1", name="loop", **vars(loop))
                last = add("splitter", f"{last}.0", fibre, ratio=ratio)
            ends = [f"{last}.0", f"{last}.1"]
        if self.fanout > 1:
            stars = [add("star", end, ratios=(1 / self.fanout,) * self.fanout) for end in ends]
            ends = [f"{star}.{i}" for star in stars for i in range(self.fanout)]
        for end in ends:
            add("detector", end)
        return parts

    @property
    def detectors(self) -> int:
        """The number of detectors."""
        if self.parts:
            return sum(part.kind == "detector" for part in self.parts)
        return self.fanout * (2 if self.kind == "tree" else 1)

    @property
    def delays_ps(self) -> Integers:
        """Each length of path that leads to a bin, shortest first."""
        return _paths(self).delays_ps.copy()

    @property
    def is_bin(self) -> Booleans:
        """Which detector has a bin at which of those delays. Only a custom network can lack one."""
        return _paths(self).is_bin.copy()

    @property
    def bins(self) -> int:
        """The number of bins, N, on all detectors together."""
        return int(_paths(self).is_bin.sum())

    def shares(self) -> Floats:
        """The share of the input power at each detector and delay. Shape (detectors, delays)."""
        paths = _paths(self)
        shares = paths.powers[:, : len(paths.delays_ps)].copy()
        if self.bin_shares is not None:
            shares[paths.is_bin] = self.bin_shares
        return shares

    def late_shares(self) -> Floats:
        """Likewise for each round trip after a storage loop's last bin. Measured shares have none."""
        if self.bin_shares is not None:
            return np.empty((self.detectors, 0))
        return _paths(self).powers[:, len(self.delays_ps) :].copy()


class _Paths(NamedTuple):
    delays_ps: Integers
    is_bin: Booleans  # [detector, delay]
    powers: Floats  # likewise, followed by a storage loop's late round trips


@lru_cache(maxsize=64)
def _paths(network: Network) -> _Paths:
    if network.kind == "loop":
        delays = to_ps(network.loop_delays_ns[0]) * np.arange(network._trips + 1)
        leaving = np.abs(list(network.components.propagate().values()))[:, 0] ** 2
        powers = np.tile(leaving / network.fanout, (network.fanout, 1))
        return _Paths(delays, np.ones((network.fanout, len(delays)), bool), powers)
    arriving = propagate(network.parts or network._as_parts())
    delays = np.array(sorted(set().union(*arriving)))
    is_bin = np.array([np.isin(delays, list(pulses)) for pulses in arriving])
    powers = np.zeros(is_bin.shape)
    powers[is_bin] = [abs(pulses[delay]) ** 2 for pulses in arriving for delay in sorted(pulses)]
    return _Paths(delays, is_bin, powers)
