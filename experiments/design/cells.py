"""Figures of merit as text, for terminals and reports."""

from collections.abc import Sequence

from experiments.design.designs import Design
from experiments.design.merits import PAPER_WITNESSES
from experiments.reports import tables
from reconstruction.statistics.figure_names import in_words

LABELS = {
    "efficiency": "efficiency",
    "imbalance": "imbalance of the bins",
    "resolving_chance": "chance of 2 clicks from 2 photons",
    "reconstruction_error": "reconstruction error",
    "reconstruction_bias": "reconstruction bias",
    "reconstruction_noise": "reconstruction noise",
    "dynamic_range_db": "dynamic range / dB",
    "least_mean_photons": "least mean photon number",
    "most_mean_photons": "most mean photon number",
    "pulses_to_certify": "pulses to certify one photon",
    "pulses_to_certify_source": "pulses to certify this light",
    "pulses_to_fake": "pulses to fake",
}


def short(value: float | None) -> str:
    if value is None:
        return "never"
    return f"{value:,.0f}" if 999.5 <= value < 1e5 else tables.short(float(round(value, 14)))


def with_spread(nominal: float | None, ends: Sequence[float | None] | None) -> str:
    """Where some builds never get there, only the soonest of the others is worth a number."""
    if not ends or ends[0] is None or short(ends[0]) == short(ends[1]):
        return short(nominal)
    if ends[1] is None:
        return f"{short(nominal)}; some builds {short(ends[0]) if nominal is None else 'never'}"
    return f"{short(nominal)} ({short(ends[0])} to {short(ends[1])})"


def cell(design: Design, key: str, *, has_spread: bool = False) -> str:
    value, ends = design.figures[key], design.spread.get(key) if has_spread else None
    if key in design.figures["unavailable"]:
        return "n/a"
    if key == "resolving_chance":
        return with_spread(value[2], ends and ends[2])
    if key.endswith("mean_photons") and value is None:
        return "none"
    if key.endswith("mean_photons") or key == "dynamic_range_db":
        is_floor = design.figures["dynamic_range_is_capped"] and key != "least_mean_photons"
        return "≥ " * is_floor + with_spread(value, None if ends and None in ends else ends)
    return with_spread(value, ends)


def _fake_cell(design: Design, witness: str) -> str:
    if {"pulses_to_fake", f"pulses_to_fake.{witness}"} & set(design.figures["unavailable"]):
        return "n/a"
    ends = design.spread.get("pulses_to_fake", {}).get(witness)
    return with_spread(design.figures["pulses_to_fake"][witness], ends)


def figure_rows(designs: Sequence[Design]) -> list[list[str]]:
    """One row for each figure, and one column for each design."""
    keys = [key for key in LABELS if key != "pulses_to_fake"]
    if all(design.setup.source.is_classical for design in designs):
        keys.remove("pulses_to_certify_source")
    return [
        ["layout, detectors × bins on each", *(d.short_name for d in designs)],
        ["mean photon number of the light", *(short(d.setup.source.mean) for d in designs)],
        ["pulse rate / MHz", *(short(1e6 / d.setup.apparatus.period_ps) for d in designs)],
        ["highest pulse rate / MHz", *(short(d.max_repetition_rate_hz / 1e6) for d in designs)],
        *([LABELS[key], *(cell(d, key, has_spread=True) for d in designs)] for key in keys),
        *(
            [f"pulses to fake {in_words(witness)}", *(_fake_cell(d, witness) for d in designs)]
            for witness in PAPER_WITNESSES
        ),
    ]
