"""What PicoQuant's headers say about their records, in PTU and in the older formats."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from ptufile import PtuStopReason
from vendor_files import (
    HYDRAHARP_T2,
    HYDRAHARP_T3,
    OVERFLOW,
    entry,
    hydraharp_bytes,
    picoharp_bytes,
    ptu_bytes,
    qutag_bytes,
    random_records,
    tags_in,
)

from experiments import Reading, analyze_files
from reconstruction import InputError, read_tags
from reconstruction.files import binary

PICOHARP_T3 = 0x10303
OLDER = {  # the record type, the tick in seconds, and how to make the file
    "pt2": (0x10203, 4e-12, partial(picoharp_bytes, mode=2)),
    "pt3": (PICOHARP_T3, 1e-7, picoharp_bytes),
    "ht2 1.0": (0x10204, 0.5e-12, partial(hydraharp_bytes, mode=2, version=b"1.0")),
    "ht3 1.0": (0x10304, 1e-7, partial(hydraharp_bytes, version=b"1.0", inputs=8)),
    "ht2": (HYDRAHARP_T2, 1e-12, partial(hydraharp_bytes, mode=2)),
    "ht3": (HYDRAHARP_T3, 1e-7, hydraharp_bytes),
}


def opened(tmp_path, content):
    (path := tmp_path / "run.dat").write_bytes(content)
    return read_tags(path)


def entries(**values):
    return b"".join(map(entry, values, values.values()))


@pytest.mark.parametrize("name", OLDER)
def test_an_older_file_gives_the_tags_of_the_same_records_in_ptu_even_if_cut_off(tmp_path, name):
    kind, tick, make = OLDER[name]
    words = random_records(kind, np.random.default_rng(1))[:-2]
    expected, _ = tags_in(tmp_path, ptu_bytes(kind, words, tick=tick))
    assert tags_in(tmp_path, make(words)) == (expected, [])
    assert opened(tmp_path, make(words)).format == name[:3]
    tags, warnings = tags_in(tmp_path, make(words)[:-3])
    assert (len(tags), set(tags) < set(expected), "cut off" in warnings[0]) == (599, True, True)


@pytest.mark.parametrize("make", [picoharp_bytes, hydraharp_bytes])
def test_only_t2_files_pass_their_divider_on(tmp_path, make):
    dividers = [opened(tmp_path, make([], mode=mode, divider=8)).sync_divider for mode in (2, 3)]
    assert dividers == [8, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (picoharp_bytes([], mode=0), "histograms"),
        (hydraharp_bytes([], mode=0), "histograms"),
        (hydraharp_bytes([], version=b"3.0"), "convert it to PTU"),
        (hydraharp_bytes([], rate=0), "sync rate of 0 Hz"),
        (picoharp_bytes([])[:730], "cut off"),
        (hydraharp_bytes([])[:700], "cut off"),
        (ptu_bytes(HYDRAHARP_T3, [], extra=entry("MeasDesc_Offset", np.nan)), "no usable time"),
    ],
    ids=range(7),
)
def test_a_header_that_cannot_be_used(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "steps"),
    [
        (ptu_bytes(HYDRAHARP_T3, [7 << 10 | 3], extra=entry("MeasDesc_Offset", 15)), 32768),
        (hydraharp_bytes([7 << 10 | 3], offset=15), 32768),
        (picoharp_bytes([1 << 28 | 7 << 16 | 3], offset=15), 4096),
    ],
    ids=["ptu", "ht3", "pt3"],
)
def test_the_offset_moves_t3_times_and_the_span(tmp_path, content, steps):
    assert tags_in(tmp_path, content) == ([(1, 3 * 100_000 + 15_000 + 7 * 2)], [])
    assert opened(tmp_path, content).recorded_ps == (15_000, 15_000 + 2 * steps)


@pytest.mark.parametrize(
    ("kind", "tick", "offset", "span"),
    [
        (HYDRAHARP_T3, 65_536e-12, 0, None),
        (HYDRAHARP_T3, 65_537e-12, 0, (0, 65_536)),
        (HYDRAHARP_T3, 5e-8, 15, (15_000, 50_000)),
        (HYDRAHARP_T2, 1e-12, 15, None),
    ],
)
def test_the_span_is_given_if_it_is_not_the_whole_period(tmp_path, kind, tick, offset, span):
    content = ptu_bytes(kind, [0], tick=tick, extra=entry("MeasDesc_Offset", offset))
    assert opened(tmp_path, content).recorded_ps == span
    assert tags_in(tmp_path, content)[0] == [(1, span[0] if span else 0)]


@pytest.mark.parametrize(
    ("kind", "header", "failed", "warning"),
    [
        (HYDRAHARP_T3, {"HW_MainFilt_Inverse": 1, "TTResult_MDescWarningFlags": 0x200}, [], None),
        (PICOHARP_T3, {}, ["no shared dead time"], None),
        (HYDRAHARP_T3, {"HW_MainFilt_Enabled": -1}, ["no event filter"], "kept only"),
        (HYDRAHARP_T3, {"TTResult_MDescWarningFlags": 0x80}, ["no dropped events"], "dropped"),
        (HYDRAHARP_T3, {"TTResult_StopReason": -2}, ["no dropped events"], "overran"),
        (
            HYDRAHARP_T3,
            {"TTResult_MDescWarningFlags": 0x400},
            ["all light recorded"],
            "recorded range",
        ),
        (
            PICOHARP_T3,
            {"TTResult_StopReason": -2},
            ["no shared dead time", "no dropped events"],
            "dropped",
        ),
    ],
)
def test_each_admitted_fault_fails_its_own_check(tmp_path, kind, header, failed, warning):
    """The two inputs take turns at random, as for single photons."""
    inputs = np.random.default_rng(1).integers(0, 2, 1000)
    codes = inputs + 1 << 28 | 100 << 16 if kind == PICOHARP_T3 else inputs << 25 | 100 << 10
    content = ptu_bytes(kind, codes + np.arange(1000), tick=8e-9, extra=entries(**header))
    (path := tmp_path / "run.ptu").write_bytes(content)
    (found,) = analyze_files(path, Reading(windows=["1:0:1", "2:0:1"], guard_ns=1))
    assert [check.name for check in found.verdict.checks if check.status == "failed"] == failed
    assert found.verdict.result == ("cannot tell" if failed else "nonclassical")
    assert warning is None or any(warning in told for told in found.warnings)


@pytest.mark.parametrize("reason", [*PtuStopReason, -99])
def test_a_run_that_an_error_stopped_is_in_doubt(tmp_path, reason):
    """`ptufile` names PicoQuant's reasons."""
    is_error = getattr(reason, "name", "") not in ("TIME_OVER", "MANUAL", "OVERFLOW")
    extra = entry("TTResult_StopReason", int(reason))
    stream = opened(tmp_path, ptu_bytes(HYDRAHARP_T2, [5], extra=extra))
    assert [doubt.fault for doubt in stream.doubts] == ["dropped events"] * is_error
    assert len(stream.warnings) == is_error


@pytest.mark.parametrize(
    ("name", "first_ps"),
    [
        ("hydraharp_v1.ht2", [12588053, 17589298, 22719012]),
        ("hydraharp_v2.ht2", [802096, 1803154, 2804286]),
    ],
)
def test_measured_t2_times_are_those_of_libpicoquant(lab_data, name, first_ps):
    """A tick of half a picosecond may be rounded either way."""
    times = read_tags(lab_data / name).collect().times_ps
    assert np.abs(times[:3] - first_ps).max() <= (name == "hydraharp_v1.ht2")


def test_a_measured_t3_file_of_version_1(lab_data):
    stream = read_tags(lab_data / "hydraharp_v1.ht3")
    assert stream.collect().times_ps[0] == round(5425 * stream.sync.period_ps) + 81_920


def test_a_picoharp_with_one_channel_has_no_router(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "CHUNK_RECORDS", 16)
    words = [*(1 << 28 | pulse for pulse in range(50)), 15 << 28]
    assert not opened(tmp_path, picoharp_bytes(words)).doubts
    (doubt,) = opened(tmp_path, picoharp_bytes([*words, 2 << 28])).doubts
    assert "router" in doubt.source


@pytest.mark.parametrize(
    ("delay", "header", "warning"),
    [
        (6300, {"TTResult_SyncRate": 80_001_000, "TTResult_StopAfter": 5000}, None),
        (9000, {}, "382 of the 382 tags come later"),
        (100, {"TTResult_SyncRate": 10**7}, "sync rate of 10,000,000 Hz"),
        (100, {"TTResult_StopAfter": 40_000}, "syncs a second"),
        (100, {"TTResult_StopAfter": 2500}, "syncs a second"),
    ],
)
def test_a_t3_clock_that_contradicts_its_header(tmp_path, delay, header, warning):
    """Five seconds at 80 MHz, with delays in steps of 2 ps."""
    words = [OVERFLOW + 1023, delay << 10] * 382
    stream = opened(tmp_path, ptu_bytes(HYDRAHARP_T3, words, tick=12.5e-9, extra=entries(**header)))
    assert len(stream.collect()) == len(stream.collect()) == 382
    assert [warning in told for told in stream.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "tags", "span"),
    [
        ("router_dye.pt3", [0, 482_775, 490_562], None),
        ("hydraharp_v2.ht3", [0, 7102, 26_648, 3085, 7306], (0, 32768 * 16)),
        ("single_photons_t3.ptu", [0, 160_953, 235_373], None),
        ("picoharp_two_inputs.ptu", [531_477, 388_700], None),
    ],
)
def test_measured_files_draw_no_false_warning(lab_data, name, tags, span):
    stream = read_tags(lab_data / name)
    assert np.bincount(stream.collect().channels).tolist() == tags
    assert (stream.warnings, stream.recorded_ps) == ([], span)
    assert bool(stream.doubts) == name.startswith("router")


def test_a_measured_router_is_never_nonclassical(lab_data):
    path = lab_data / "router_dye.pt3"
    assert round(np.diff(read_tags(path).collect().times_ps).min() / 1000) == 87
    (found,) = analyze_files(path, Reading(windows=["1:0:12.7", "2:0:12.7"]))
    assert (found.verdict.result, "router" in found.verdict.reason) == ("cannot tell", True)


@pytest.mark.parametrize("name", ["pt3", "ht2", "ht3"])
def test_older_files_stream_in_constant_memory(tmp_path, name):
    def peak(blocks):
        wrap, first = (15 << 28, 1 << 28) if name == "pt3" else (OVERFLOW + 1, 0)
        block = np.append(first + np.arange(1023), wrap)
        (path := tmp_path / "run.dat").write_bytes(OLDER[name][2](np.tile(block, blocks)))
        tracemalloc.start()
        try:
            assert sum(map(len, read_tags(path))) == 1023 * blocks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # loads the kernels
    assert peak(5000) < 1.5 * peak(500)


def _mutable_files():
    rng, flags = np.random.default_rng(1), {"TTResult_MDescWarningFlags": 0, "HWSync_Divider": 1}
    extra = entries(MeasDesc_Offset=1, TTResult_SyncRate=10**7, TTResult_StopAfter=1, **flags)
    files = {name: make(random_records(kind, rng)[:44]) for name, (kind, _, make) in OLDER.items()}
    files["ptu"] = ptu_bytes(PICOHARP_T3, random_records(PICOHARP_T3, rng)[:44], extra=extra)
    return files | {"qutag": qutag_bytes((1000 * n, n % 2) for n in range(20))}


@pytest.mark.parametrize(("name", "whole"), _mutable_files().items(), ids=_mutable_files())
@settings(max_examples=max(settings().max_examples, 80))
@given(data=st.data())
def test_a_mutated_header_gives_tags_or_one_clear_error(tmp_path_factory, name, whole, data):
    content = bytearray(whole)
    filled = [place for place in range(0, len(whole) - 176, 4) if any(whole[place : place + 4])]
    places = st.sampled_from([*filled, 12, 360]) | st.integers(0, len(whole))
    junk = st.binary(min_size=1, max_size=8) | st.sampled_from(
        [bytes(8), b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\0\0\x80\x7f", b"\x01\0\0\0"]
    )
    for place, new in data.draw(st.lists(st.tuples(places, junk), min_size=1, max_size=3)):
        content[place : place + len(new)] = new
    content = content[: data.draw(st.just(len(content)) | st.integers(0, len(content)))]
    (path := tmp_path_factory.getbasetemp() / "mutated.dat").write_bytes(content)
    try:
        tags = read_tags(path, "qutag" if name == "qutag" else "ptu").collect()
    except InputError as error:
        assert str(error).count(path.name) == 1
    else:
        assert np.all(np.diff(tags.times_ps) >= 0)
