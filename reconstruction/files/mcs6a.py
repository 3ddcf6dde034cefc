"""FAST ComTec MCS6A lists: one hexadecimal word for each stop, timed from its start.

The instrument does not record when a start came. Each start, which the vendor's field `sweeps`
counts, becomes one pulse, and the pulses are laid out at a made-up period.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, note, warning
from reconstruction.files.atomic import PathLike
from reconstruction.files.text import SNIFFED_BYTES, open_bytes
from reconstruction.records.doubts import Doubt
from reconstruction.records.tags import MAX_PERIOD_PS, MAX_TIME_PS, RegularSync, TagStream, TimeTags

MAGICS = (b"[MCS6A]", b"[MPA4A]")
_TICKS_PS = (100, 200, 400, 800)  # of the models
_UNITS_PS = {"psec": 1, "nsec": 1e3, "usec": 1e6, "µsec": 1e6, "msec": 1e9, "sec": 1e12}
_CALIBRATION_DECIMALS = 6
_INPUTS = 6  # the last is the start input
_EARLY_TICKS = 1024  # a time this close to the top of its field came just before the start
_BLOCK_BYTES = 2**20
_FIELD = re.compile(r"^; *bit *(\d{1,2}) *(?:\.\. *(\d{1,2}))? *: *([a-z_]+)", re.MULTILINE)
_UNLIKELY_TAIL = 20  # so many tags, at the run's mean rate, are not missing by chance


@dataclass(frozen=True)
class _Header:
    offset: int  # of the first word
    word_bytes: int
    fields: dict[str, range]  # the bits of each part of a word
    range_ticks: int
    is_delayed: bool  # the recorded range does not begin at the start
    tick_ps: int | None  # None: the header does not tell

    def part(self, words: NDArray[np.uint64], name: str) -> Integers:
        """One field of each word; zeros if the words have no such field."""
        bits = self.fields.get(name, range(0))
        return (words >> np.uint64(bits.start) & np.uint64(2 ** len(bits) - 1)).astype(np.int64)


def _setting(text: str, key: str, digits: str = r"\d{1,12}") -> str:
    if found := re.search(rf"^;?{key} *= *({digits})\b", text, re.MULTILINE):
        return found[1]
    raise InputError(f"the MCS6A header has no readable {key}; use the list as it was saved")


def _bin_shift(text: str) -> int:
    """A spectrum's bin is 2^shift ticks."""
    return int(_setting(text, "bitshift", "[0-9a-f]{1,8}"), 16) & 0xFF


def _stated_tick_ps(text: str) -> int | None:
    """Each spectrum's calibration gives the width of its bins: calfact = tick · 2^bitshift.

    A user may have calibrated a spectrum in other terms, so only a model's tick is believed.
    """
    ticks = set()
    for section in re.split(r"^\[", text, flags=re.MULTILINE):
        with suppress(InputError):
            width = float(_setting(section, "calfact", r"\d{1,12}(?:[.,]\d*)?").replace(",", "."))
            name, bin_ticks = _setting(section, "calunit", r"\w+"), 2 ** _bin_shift(section)
            if section.startswith("chn") and (
                unit := _UNITS_PS.get(name, _UNITS_PS.get(name + "ec"))
            ):
                printed = {t: round(t * bin_ticks / unit, _CALIBRATION_DECIMALS) for t in _TICKS_PS}
                ticks |= {tick for tick in _TICKS_PS if printed[tick] == width > 0}
    return ticks.pop() if len(ticks) == 1 else None


def _read_header(path: PathLike) -> _Header:
    with open_bytes(path) as file:
        head = file.read(SNIFFED_BYTES)
    if not head.startswith(MAGICS):
        raise InputError("this is not an MCS6A list, which begins with [MCS6A] or [MPA4A]")
    if not (data := re.search(rb"\[DATA\][ \t]*\r?\n", head)):
        raise InputError(
            "this MCS6A file has no [DATA] section with time tags. An .mpa holds only spectra; "
            "name the .lst of the same run, or record with the list file switched on"
        )
    text = head[: data.start()].decode("latin-1").lower()
    if re.search(r"^mpafmt=dat", text, re.MULTILINE) and b"\0" in head[data.end() :]:
        raise InputError("this MCS6A list is binary, which is not read; save it in ASCII format")
    word_bytes = int(_setting(text, "datalength"))
    fields = {
        name: range(int(low), int(high or low) + 1) for low, high, name in _FIELD.findall(text)
    }
    if missing := [name for name in ("channel", "timedata", "sweeps") if name not in fields]:
        raise InputError(
            f"the MCS6A header names no bits for {missing[0]}; record with a time_patch whose "
            "words hold the channel, the time and a sweep counter, such as 1a"
        )
    bits = [bit for part in fields.values() for bit in part]
    if (
        not all(0 < len(part) <= 54 for part in fields.values())
        or len(set(bits)) < len(bits)
        or not max(bits) < 8 * word_bytes <= 64
    ):
        raise InputError(
            f"the bits that the MCS6A header names do not make up a word of {word_bytes} bytes; "
            "use the list as it was saved"
        )
    range_ticks = min(
        int(_setting(text, "range")) << _bin_shift(text), 2 ** len(fields["timedata"])
    )
    is_delayed = bool(re.search(r"^fstchan=0*[1-9]", text, re.MULTILINE))
    return _Header(
        data.end(), word_bytes, fields, max(range_ticks, 1), is_delayed, _stated_tick_ps(text)
    )


class _Stops(NamedTuple):
    channels: Integers
    edges: Integers
    ticks: Integers  # after the start
    sweeps: Integers  # as the counter would show them if it did not wrap
    follows_loss: Integers

    @property
    def are_starts(self) -> NDArray[np.bool_]:
        """A list may hold the starts themselves, which are no clicks."""
        return (self.channels == _INPUTS) & (self.ticks == 0)


class _List:
    """The stops of a list, block by block."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.header = path, _read_header(path)
        self.is_cut_off = False

    def _words(self) -> Iterator[NDArray[np.uint64]]:
        size = self.header.word_bytes
        with open_bytes(self.path) as file:
            file.seek(self.header.offset)
            while block := file.read(_BLOCK_BYTES) + file.readline(64):
                lines = block.decode("latin-1").split()
                if lines and len(lines[-1]) < 2 * size and not file.read(1):
                    self.is_cut_off = bool(lines.pop())
                digits = "".join(lines)
                if set(map(len, lines)) - {2 * size} or re.search("[^0-9a-fA-F]", digits):
                    word = re.compile(f"[0-9a-fA-F]{{{2 * size}}}")
                    odd = next(line for line in lines if not word.fullmatch(line))
                    raise InputError(
                        f"{odd[:40]!r} is no word of {2 * size} hexadecimal digits; use the list "
                        "as it was saved, in ASCII format and with one run in each file"
                    )
                padded = np.zeros((len(lines), 8), np.uint8)
                padded[:, 8 - size :] = np.frombuffer(bytes.fromhex(digits), "u1").reshape(-1, size)
                words = padded.view(">u8").ravel().astype(np.uint64)
                yield words[words > 0]  # the rest is filler

    def __iter__(self) -> Iterator[_Stops]:
        header, last = self.header, None
        wrap, top = (2 ** len(header.fields[name]) for name in ("sweeps", "timedata"))
        slack = min(wrap // 1024, 64)  # a step back by so few starts is disorder, and no wrap
        for words in filter(len, self._words()):
            counter, ticks = header.part(words, "sweeps"), header.part(words, "timedata")
            last = int(counter[0]) if last is None else last
            sweeps = last + np.cumsum((np.diff(counter, prepend=last) + slack) % wrap - slack)
            if (last := int(sweeps[-1])) > MAX_TIME_PS // 2**20:
                raise InputError(f"the sweep counter reaches {last:,}, which is past the limit")
            ticks[ticks >= max(top - _EARLY_TICKS, header.range_ticks)] -= top
            channels, edges = header.part(words, "channel"), header.part(words, "edge")
            yield _Stops(channels, edges, ticks, sweeps, header.part(words, "data_lost"))


@dataclass
class _Overview:
    """What must be known of the whole list before its first tag can be placed."""

    stops: int = 0
    kept: int = 0
    starts: int = 0
    first_sweep: int = 1  # the number of the run's first start
    last_sweep: int = 0
    longest_gap: int = 0  # in starts
    earliest: int = 0  # in ticks
    latest: int = 0
    has_losses: bool = False
    edges: dict[int, int] = field(default_factory=dict)  # the first that each input showed

    def wanted(self, stops: _Stops) -> NDArray[np.bool_]:
        """One edge of each input, so that no click counts twice."""
        is_wanted = np.zeros(len(stops.channels), np.bool_)
        for channel, edge in self.edges.items():
            is_wanted |= (stops.channels == channel) & (stops.edges == edge)
        return is_wanted & ~stops.are_starts

    def add(self, stops: _Stops) -> None:
        for channel, i in zip(*np.unique(stops.channels, return_index=True), strict=True):
            if 1 <= channel <= _INPUTS:
                self.edges.setdefault(int(channel), int(stops.edges[i]))
        gaps = np.diff(stops.sweeps, prepend=self.last_sweep)
        ticks = stops.ticks[self.wanted(stops)]
        self.stops, self.kept = self.stops + len(stops.ticks), self.kept + len(ticks)
        self.starts += int(stops.are_starts.sum())
        self.first_sweep = min(self.first_sweep, int(stops.sweeps.min()))
        self.last_sweep = max(self.last_sweep, int(stops.sweeps.max()))
        self.longest_gap = max(self.longest_gap, int(gaps.max()))
        self.earliest = int(ticks.min(initial=self.earliest))
        self.latest = int(ticks.max(initial=self.latest))
        self.has_losses |= bool(stops.follows_loss.any())


def _sweeps(path: Path, seen: _Overview, is_cut_off: bool) -> tuple[int, list[Finding]]:
    """How many starts the run had. Only the .mpa knows of the empty ones after the last tag."""
    listed = seen.last_sweep - seen.first_sweep + 1
    beside = (path.with_suffix(suffix) for suffix in (".mpa", ".MPA"))
    report, text = next(filter(Path.is_file, beside), path.with_suffix(".mpa")), ""
    if report.is_file():
        with open_bytes(report) as file:
            text = file.read(SNIFFED_BYTES).decode("latin-1")
    stated = re.search(r"^SWEEPS: *(\d{1,12})\s", text, re.MULTILINE)
    in_spectra = sum(map(int, re.findall(r"^TOTALSUM: *(\d{1,15})\s", text, re.MULTILINE)))
    if is_cut_off:
        why = "the file is cut off inside a word"
    elif not stated:
        why = f"there is no {report.name} beside the list that gives the number of SWEEPS"
    elif (
        (tail := int(stated[1]) - listed) < 0
        or in_spectra > seen.stops
        or tail > max(_UNLIKELY_TAIL * listed / seen.stops, 2 * seen.longest_gap)
    ):
        why = (
            f"{report.name} states {int(stated[1]):,} starts and {in_spectra:,} tags, which do not "
            f"fit the list's {seen.stops:,} tags: the list is cut off, lost data or is of another run"
        )
    else:
        return int(stated[1]), []
    return listed, [
        warning(
            "sweeps-unknown",
            f"{why}; the run was taken to end with its last tag, after {listed:,} starts",
            "keep the whole list, and the .mpa of the same run beside it",
        )
    ]


def _flaws(seen: _Overview, header: _Header) -> Iterator[Finding]:
    if seen.longest_gap > (wrap := 2 ** len(header.fields["sweeps"])) // 2:
        yield warning(
            "sweep-counter-wraps",
            f"up to {seen.longest_gap:,} starts pass without a tag, and their counter wraps "
            f"after {wrap:,}, so empty starts may be missing",
            "record with a wider counter",
        )
    if seen.has_losses:
        yield warning(
            "dropped-events",
            "the MCS6A marked data as lost, so some starts lack their tags",
            "lower the count rate",
        )
    if left_out := seen.stops - seen.kept - seen.starts:
        yield warning(
            "words-left-out",
            f"{left_out:,} words were left out, as they are the second edge of an input or belong "
            "to no input",
            "record one edge of each input",
        )


def _tick_ps(stated: int | None, given: float | None) -> tuple[int, list[Finding]]:
    """The tick, and a warning if it had to be assumed."""
    models = ", ".join(map(str, _TICKS_PS))
    if given is None:
        assumed = warning(
            "tick-assumed",
            f"the header's calibration does not give the tick, so it was taken as {_TICKS_PS[0]} "
            "ps and times may be up to 8 times too short",
            f"give your model's with --tick-ps ({models})",
        )
        return (stated, []) if stated else (_TICKS_PS[0], [assumed])
    if stated not in (None, given):
        raise InputError(f"the header states a tick of {stated} ps; leave out --tick-ps")
    if given not in _TICKS_PS:
        raise InputError(f"--tick-ps must be one of {models} for an MCS6A, got {given}")
    return int(given), []


def read_mcs6a(path: PathLike, tick_ps: float | None = None) -> TagStream:
    words, seen = _List(path), _Overview()
    tick, assumed = _tick_ps(words.header.tick_ps, tick_ps)
    for stops in words:
        seen.add(stops)
    if not seen.kept:
        raise InputError("the MCS6A list holds no time tags")
    header = words.header
    sweeps, warnings = _sweeps(Path(path), seen, words.is_cut_off)
    range_ps = (max(header.range_ticks, seen.latest + 1) - seen.earliest) * tick
    # With twice the range, a window one period wide around the light holds no other start's tags.
    period_ps = -(-2 * range_ps // 1000) * 1000
    if period_ps > MAX_PERIOD_PS or sweeps * period_ps > MAX_TIME_PS:
        raise InputError(
            f"{sweeps:,} starts of {range_ps / 1e12:.3g} s are past the limit of 0.5 s each and "
            f"{MAX_TIME_PS:g} ps in all; record with a shorter range"
        )

    def chunks() -> Iterator[TimeTags]:
        for stops in words:
            times_ps = (stops.sweeps - seen.first_sweep) * period_ps + stops.ticks * tick
            kept = seen.wanted(stops)
            yield TimeTags(stops.channels[kept].astype(np.int32), times_ps[kept])

    return TagStream(
        chunks,
        RegularSync(period_ps, sweeps),
        format="mcs6a",
        warnings=[*assumed, *warnings, *_flaws(seen, header)],
        notes=[
            note(
                "made-up-period",
                f"Each of the {sweeps:,} starts is one pulse. Their times were not recorded, so "
                f"the period of {period_ps // 1000:,} ns is made up",
            )
        ],
        recorded_ps=None if header.is_delayed else (0, header.range_ticks * tick),
        has_pulse_times=False,
        doubts=frozenset([Doubt("dropped events", "the MCS6A's own mark")] * seen.has_losses),
    )
