"""Behind a pulse picker, the sync ticks with every pulse of the laser, but few of them have light."""

import numpy as np

from reconstruction.base.findings import Finding, warning
from reconstruction.clocks.regular import PlacedTags, RegularClock
from reconstruction.clocks.sync_tags import TaggedClock
from reconstruction.clocks.window_phase import WindowPhase, is_clearly_more
from reconstruction.records.bins import BinLayout
from reconstruction.records.tags import TimeTags

_PHASING_TAGS = 2**14  # the lit sync is found from this many first detector tags


def picked(tags: PlacedTags, every: int, period_ps: float, first_lit: int = 0) -> PlacedTags:
    """The same tags, with only one laser pulse in `every` numbered, from `first_lit` on."""
    pulses, blocked = np.divmod(tags.pulses - first_lit, every)
    since_lit = np.rint(blocked * period_ps).astype(np.int64)
    return PlacedTags(tags.channels, pulses, tags.offsets_ps + since_lit)


class PickedClock:
    """Counts only the pulses that pass a pulse picker, on top of the laser's own clock.

    A run may begin anywhere in the picker's cycle. So the first tags are held back, and the lit
    sync is the first of those that put most of them into the windows.
    """

    def __init__(self, laser: RegularClock | TaggedClock, layout: BinLayout) -> None:
        self._laser, self._every = laser, layout.pick_every
        self._windows = layout.bins + layout.heralds
        self.period_ps: float = laser.period_ps * self._every
        self.first_pulse = 0
        self._held = PlacedTags.empty(0)
        self._first_lit: int | None = None
        self._is_unsure = False

    @property
    def stop_pulse(self) -> int:
        return -(((self._first_lit or 0) - self._laser.stop_pulse) // self._every)

    def place(self, tags: TimeTags) -> PlacedTags:
        return self._renumbered(self._laser.place(tags), may_wait=True)

    def flush(self) -> PlacedTags:
        return self._renumbered(self._laser.flush(), may_wait=False)

    def _renumbered(self, tags: PlacedTags, *, may_wait: bool) -> PlacedTags:
        if self._first_lit is None:
            self._held = tags = PlacedTags.joined([self._held, tags])
            if may_wait and len(tags.pulses) < _PHASING_TAGS:
                return tags.between(0, 0)
            self._first_lit = self._lit_sync(tags.between(0, _PHASING_TAGS))
        return picked(tags, self._every, self._laser.period_ps, self._first_lit)

    def _lit_sync(self, tags: PlacedTags) -> int:
        laser_ps, syncs = self._laser.period_ps, np.arange(self._every, dtype=np.float64)
        offsets = picked(tags, self._every, laser_ps).offsets_ps.astype(float)
        phase = WindowPhase(tags.channels, offsets, self._windows, self.period_ps)
        inside = phase.tags_inside(syncs * laser_ps)
        lit = int(inside.argmax())
        # Syncs that lie within one window of each other catch the same tags, and are no rivals.
        apart_ps = np.minimum((syncs - lit) % self._every, (lit - syncs) % self._every) * laser_ps
        rivals = inside[apart_ps > max(b.stop_ps - b.start_ps for b in self._windows)]
        self._is_unsure = bool(len(rivals)) and not is_clearly_more(inside[lit], rivals.max())
        return lit

    def account(self) -> tuple[str, list[Finding]]:
        """How the pulses were counted, and any warnings about it."""
        how, findings = self._laser.account()
        every, skipped = self._every, self._first_lit or 0
        if self._is_unsure:
            text = (
                f"the first tags do not show clearly which sync in {every} has the light; sync "
                f"{skipped}, counting from 0, was taken"
            )
            findings = [*findings, warning("picker-phase", text, "check the bins and --pick-every")]
        return f"{how}; one in {every} passes the picker, from sync {skipped} on", findings
