"""What two arms say together: the heralding rate, the efficiencies and the joint statistics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.displayed import Columns, Displayed
from reconstruction.base.estimate import Estimate, MatrixEstimate, Undefined, figure_columns
from reconstruction.base.findings import Finding, note
from reconstruction.base.layout import Block, Figures
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.figure_names import in_words
from reconstruction.statistics.inversion import as_efficiency
from reconstruction.statistics.klyshko import DarkRates, klyshko, live_tables
from reconstruction.statistics.significance import chances_differ
from reconstruction.statistics.two_arms import joint_photons, noise_reduction


@dataclass(frozen=True, eq=False, repr=False)
class Heralding(Displayed):
    """The figures of a measurement with a herald. Tables run over [signal, herald].

    `heralds` counts the selected pulses, and `all_pulses` is None where there are none to count.
    The efficiencies are Klyshko's, from the source to a click, and hold for a source of pairs.
    `unheralded_g2` is 1 + 1/K for K modes. The noise reduction factor Var(k − l) / ⟨k + l⟩ is a
    witness like the others: classical light can push that of the clicks below 1.
    """

    _index = "figure"

    heralds: int
    all_pulses: int | None
    heralds_per_pulse: Estimate | Undefined
    herald_rate_hz: Estimate | Undefined
    signal_efficiency: Estimate | Undefined
    herald_efficiency: Estimate | Undefined
    mean_pairs: Estimate | Undefined
    unheralded_g2: Estimate | Undefined
    noise_reduction_factor: Estimate | Undefined
    photon_noise_reduction_factor: Estimate | Undefined
    joint_click_counts: Integers
    joint_photon_distribution: MatrixEstimate | Undefined  # the pseudo-inverse, loss still in it
    joint_lossless_distribution: MatrixEstimate | Undefined

    def to_dict(self) -> dict[str, Any]:
        figures = {name: x.to_dict() for name, x in vars(self).items() if hasattr(x, "to_dict")}
        return vars(self) | figures | {"joint_click_counts": self.joint_click_counts.tolist()}

    def rows(self) -> list[tuple[str, Estimate]]:
        """The single figures that are defined, by their names."""
        return [(name, x) for name, x in vars(self).items() if isinstance(x, Estimate)]

    @property
    def figures(self) -> dict[str, Estimate | Undefined]:
        """All single figures by their names, the undefined ones too."""
        single = {name: x for name, x in vars(self).items() if not name.startswith("joint")}
        return {name: x for name, x in single.items() if isinstance(x, Estimate | Undefined)}

    def to_columns(self) -> Columns:
        """One row for each single figure. The joint distributions have tables of their own."""
        return figure_columns(self.figures)

    def _blocks(self) -> list[Block]:
        among = f" in {self.all_pulses:,} pulses" if self.all_pulses else ""
        return [
            Figures(
                [
                    ("Heralds", f"{self.heralds:,}{among}"),
                    *((in_words(name), x) for name, x in self.rows()),
                ]
            )
        ]


def _noise_reduction(joint: Integers, *, photons: bool) -> Estimate | Undefined:
    value, variance = noise_reduction(joint, photons=photons)
    return Estimate(value, variance) if math.isfinite(value) else Undefined("nothing clicked")


def _lossless(
    joint: Integers, signal: Estimate | Undefined, herald: Estimate | Undefined
) -> MatrixEstimate | Undefined:
    if min(joint.shape) < 3:
        return Undefined("an arm of one bin cannot count photons")
    if isinstance(signal, Undefined) or isinstance(herald, Undefined):
        return Undefined("the efficiencies are not known")
    return joint_photons(joint, (signal, herald))


def _pump_differs(counts: ClickCounts) -> bool:
    """Between the runs of a sum. Their mixture is more bunched than the source."""
    tables = [run.heralds.joint for run in counts.runs if run.heralds]
    lit = np.array([[table[1:].sum(), table[:, 1:].sum()] for table in tables], float)
    return len(tables) > 1 and chances_differ(lit, np.sum(tables, axis=(1, 2)))


def klyshko_notes(
    counts: ClickCounts, found: Heralding | None, dark_rates_hz: DarkRates
) -> list[Finding]:
    """What the efficiencies cannot tell from pairs that lost their partner."""
    heralds = counts.heralds
    if not (
        found and heralds and heralds.all_pulses and isinstance(found.signal_efficiency, Estimate)
    ):
        return []
    kind = "Background that comes with the pulses, such as leaked pump light or fluorescence,"
    if not heralds.is_pulsed:
        kind = "Stray light" if dark_rates_hz else "Without a setup's dark rates, each dark count"
    return [
        note(
            "klyshko-background",
            f"{kind} passes for a photon that lost its partner. It lowers the other arm's Klyshko "
            "efficiency by its share of the clicks",
        )
    ]


def heralding_of(
    counts: ClickCounts,
    efficiency: float | Estimate | None,
    herald_efficiency: float | Estimate | None,
    dark_rates_hz: DarkRates = None,
) -> Heralding | None:
    """Loss is removed with the efficiencies that are given, and otherwise with Klyshko's."""
    if not (heralds := counts.heralds):
        return None
    found, joint, selected = klyshko(heralds, dark_rates_hz), live_tables(heralds)[0], counts.pulses
    if heralds.is_pulsed and _pump_differs(counts):
        mixed = Undefined("the runs differ in brightness; analyse them one by one")
        found = found._replace(unheralded_g2=mixed)
    pulses = int(heralds.joint.sum()) if heralds.is_pulsed else None
    no_pulses = Undefined("the pulses without a herald are not counted")
    rate: Estimate | Undefined = Undefined("the duration is not known")
    per_pulse: Estimate | Undefined = no_pulses
    if pulses:
        share = selected / pulses
        per_pulse = Estimate(share, max(selected, 1) * (1 - share) / pulses**2)
    if heralds.all_pulses and (seconds := heralds.all_pulses.seconds):
        clicks = selected if pulses else heralds.all_pulses.herald_tags
        rate = Estimate(clicks / seconds, clicks * (1 - clicks / (pulses or math.inf)) / seconds**2)
    etas = [
        own if given is None else as_efficiency(given)
        for given, own in zip((efficiency, herald_efficiency), found, strict=False)
    ]
    return Heralding(
        selected,
        pulses,
        per_pulse,
        rate,
        *found,
        noise_reduction_factor=_noise_reduction(joint, photons=False) if pulses else no_pulses,
        photon_noise_reduction_factor=_noise_reduction(joint, photons=True)
        if pulses
        else no_pulses,
        joint_click_counts=heralds.joint,
        joint_photon_distribution=joint_photons(joint) if pulses else no_pulses,
        joint_lossless_distribution=_lossless(joint, *etas) if pulses else no_pulses,
    )
