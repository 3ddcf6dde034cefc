"""Hashes by which simulated counts are matched to the response of the bench that made them."""

import hashlib
import json
from typing import Any

from reconstruction.records.bins import BinLayout


def fingerprint_of(*parts: Any) -> str:
    """Files store these, so equal parts must give the same text in every release."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def counted_on(bench: str | None, layout: BinLayout) -> str | None:
    """The fingerprint of a simulated bench's counts. It includes the windows, as the response does."""
    return bench and fingerprint_of(
        bench, [(b.channel, b.start_ps, b.stop_ps) for b in layout.bins]
    )
