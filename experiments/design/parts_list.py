"""What to order for a design."""

from collections import Counter

import numpy as np

from experiments.design.designs import Design
from experiments.design.study import Study
from simulator import Detectors, Herald

COLUMNS = ("part", "quantity", "specification")
Row = tuple[str, int, str]


def _splitters(design: Design, study: Study) -> list[Row]:
    """A fanout is made of even splitters. One in use the other way round is the same part."""
    larger = [round(max(ratio, 1 - ratio), 6) for ratio in design.splitters]
    counts = Counter([*larger, *[0.5] * design.fanout_splitters])
    reach, loss_db = 200 * study.parts.splitter_tolerance, study.parts.splitter_loss_db
    return [
        (
            "splitter",
            count,
            f"2×2, {100 * ratio:.4g}:{100 - 100 * ratio:.4g} within ±{reach * (1 - ratio):.2g} "
            f"points, excess loss {loss_db:g} dB",
        )
        for ratio, count in counts.items()
    ]


def _fibres(design: Design, study: Study, shortest_ns: float) -> list[Row]:
    """The distance between two bins can take the errors of all loops, which share the slack."""
    delays, parts = design.loop_delays_ns, study.parts
    slack_ns = max(min(delays, default=0) - shortest_ns, design.setup.tagger.window_ns / 2)
    if design.kind == "loop":  # its error adds up over the round trips, towards the next pulse
        slack_ns /= design.bins // design.detectors
    allowed = f"± {parts.length_m(slack_ns / max(len(delays), 1)):.2g} m"
    if sigma_ns := study.sigmas.get("network.loop_delays_ns"):
        allowed = f"± {parts.length_m(sigma_ns):.2g} m (1σ)"
    beside = "more than the direct path" if design.kind == "tree" else "with the coupler's leads"
    return [
        (
            "fibre",
            1,
            f"loop {number}: {parts.length_m(ns):.2f} m {allowed} {beside}, for {ns:g} ns; group "
            f"index {parts.group_index:g}, {parts.fibre_loss_db_per_km:g} dB/km",
        )
        for number, ns in enumerate(delays, 1)
    ]


def _detectors(part: str, detectors: Detectors, count: int) -> list[Row]:
    keys = ("efficiency", "dark_rate_hz", "dead_time_ns", "recovery_ns", "jitter_ps")
    text = "efficiency {:.3g}, {:g} Hz dark counts, {:g} ns dead time, {:g} ns recovery, {:g} ps jitter"
    figures = zip(*(np.resize(getattr(detectors, key), count) for key in keys), strict=True)
    return [(part, number, text.format(*own)) for own, number in Counter(figures).items()]


def parts_list(design: Design, study: Study, shortest_ns: float) -> list[Row]:
    """`shortest_ns` is the least distance between bins that the detectors allow."""
    setup, parts = design.setup, study.parts
    # A tree's loop has two splices, and the direct path beside it one.
    in_loops = len(design.loop_delays_ns) * (3 if design.kind == "tree" else 2)
    rows = [
        *_splitters(design, study),
        *_fibres(design, study, shortest_ns),
        ("splice", in_loops + design.fanout_splitters, f"loss {parts.splice_loss_db:g} dB"),
        (
            "connector",
            1 + design.detectors,
            f"loss {parts.connector_loss_db:g} dB; at the input and each detector",
        ),
        *_detectors("detector", setup.detectors, design.detectors),
    ]
    if herald := setup.apparatus.herald:
        rows += _detectors(
            "herald detector", (setup.herald or Herald()).detectors, herald.detectors
        )
    if (every := setup.source.pick_every) > 1:
        rate_mhz = setup.source.repetition_rate_hz / 1e6
        rows.append(
            ("pulse picker", 1, f"one pulse in {every} at {rate_mhz:g} MHz, before the source")
        )
    return [row for row in rows if row[1]]
