"""Small files in the vendors' layouts, made here record by record."""

import json
import sys
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import psutil
import ptufile
import pytest
from hypothesis import given, settings, strategies as st
from vendor_files import (
    HYDRAHARP_T2,
    HYDRAHARP_T3,
    OVERFLOW,
    dump_bytes,
    entry,
    ptu_bytes,
    qutag_bytes,
    random_records,
    tags_in,
)

from experiments import Reading, analyze_files, inspect_file
from reconstruction import ClickCounter, InputError, TimeTags, file_format, read_tags
from reconstruction.files import binary
from simulator import simulate, write_tags

from helpers import counted, setup_of


@pytest.mark.parametrize(
    "kind",
    [
        base + mode
        for base in (0x10003, 0x10004, 0x1010004, 0x10005, 0x10006, 0x10007)
        for mode in (0x200, 0x300)
    ],
    ids=hex,
)
def test_every_record_type_against_ptufile(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(binary, "CHUNK_RECORDS", 37)  # overflows must carry across chunks
    ours, warnings = tags_in(
        tmp_path, ptu_bytes(kind, random_records(kind, np.random.default_rng(kind))), "run.ptu"
    )
    with ptufile.PtuFile(tmp_path / "run.ptu") as file:
        decoded = file.decode_records()
    photons = decoded[decoded["channel"] >= 0]
    times = (
        photons["time"] * 100_000 + 2 * photons["dtime"].astype(np.uint64)
        if kind & 0x100
        else 4 * photons["time"]
    )
    inputs = photons["channel"] + (kind != 0x10203)  # the PicoHarp's panel counts from 0
    assert (ours, warnings) == (list(zip(inputs.tolist(), times.tolist(), strict=True)), [])
    assert len(ours) == 600


def test_the_t2_sync_is_not_the_first_input(tmp_path):
    assert tags_in(tmp_path, ptu_bytes(HYDRAHARP_T2, [0x80000001, 2, 0x82000003]))[0] == [
        (0, 4),
        (1, 8),
    ]


def test_a_t3_period_is_not_rounded(tmp_path):
    tags, _ = tags_in(
        tmp_path, ptu_bytes(HYDRAHARP_T3, [OVERFLOW + 1000] * 400 + [5], tick=1.24955203e-8)
    )
    assert tags == [(1, round((400 * 1000 * 1024 + 5) * 124955203 / 10**4))]


@pytest.mark.parametrize("stated", [0, 10**12, 1, -5])
def test_a_header_that_miscounts_the_records(tmp_path, stated):
    tags, (warning,) = tags_in(tmp_path, ptu_bytes(HYDRAHARP_T2, [1, 2, 3], stated=stated))
    assert (len(tags), "aborted run" in warning) == (3, True)


def test_latin_1_and_entries_out_of_order(tmp_path, capfd):
    extra = (
        entry("File_Comment", "5 µW, Größe".encode("latin-1"))
        + entry("HWInpChan_Offset", 1, 2)
        + entry("HWInpChan_Offset", 1, 0)
    )
    assert tags_in(tmp_path, ptu_bytes(HYDRAHARP_T2, [1], extra=extra)) == ([(1, 4)], [])
    assert capfd.readouterr().err == ""


def test_swapped_neighbours_are_no_rollover(tmp_path):
    assert tags_in(tmp_path, ptu_bytes(HYDRAHARP_T2, [10, 30, 20, 40]))[0] == [
        (1, 40),
        (1, 80),
        (1, 120),
        (1, 160),
    ]


def test_a_t2_sync_divider_in_the_header_is_used(tmp_path):
    events = sorted(
        [(8000 * n, 0x80000000) for n in range(100)]
        + [(1000 * n + 100, 0) for n in range(0, 800, 3)]
    )
    (tmp_path / "run.ptu").write_bytes(
        ptu_bytes(HYDRAHARP_T2, [sum(event) for event in events], extra=entry("HWSync_Divider", 8))
    )
    assert analyze_files(tmp_path / "run.ptu", Reading(windows=["1:0:1"]))[
        0
    ].counts.clicks.tolist() == [532, 267]  # up to the last tag, in pulse 798


def test_a_file_beyond_two_gigabytes(tmp_path):
    """Sparse, and read from its far end: sizes and offsets must not pass through 32 bits."""
    path, dtype = tmp_path / "large", np.dtype("<u4")
    with path.open("wb") as file:
        file.seek(2**32)
        file.write(np.array([7, 8], dtype).tobytes() + b"x")
    count, (warning,) = binary.whole_records(path, 16, dtype)
    assert (count, "cut off" in warning) == (2**30 - 2, True)
    assert next(binary.read_records(path, 2**32, dtype, 2)).tolist() == [7, 8]


def test_qutag_binary_and_text(tmp_path):
    start = 342342429999871629
    rows = [(start + 100_000, 0), (start, 4), (start + 5, 101), (start + 200_001, 1)]
    expected = [(5, start), (1, start + 100_000), (2, start + 200_001)]
    assert tags_in(tmp_path, qutag_bytes(rows)) == (expected, [])
    text = "# quTAG\n" + "".join(f"{time}, {channel + 1}\n" for time, channel in rows)
    assert tags_in(tmp_path, text.encode()) == (expected, [])


def test_swabian_falling_edges_and_errors(tmp_path):
    assert tags_in(tmp_path, dump_bytes([(0, 1, 5), (0, -1, 9)]))[0] == [(1, 5), (-1, 9)]
    with pytest.raises(InputError, match="time base"):
        tags_in(tmp_path, dump_bytes([(0, 1, 5), (1, 0, 0), (0, 1, 9)]))


@pytest.mark.parametrize("chunk", [64, 2**16])
def test_pulses_in_an_overflow_are_left_out(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(binary, "CHUNK_RECORDS", chunk)
    setup = setup_of("paper-8", state="fock", photons=1, efficiency=1, dark_rate_hz=0)
    tags = TimeTags.joined(list(simulate(setup, 3000, seed=1).with_sync_tags()))
    rows = [(0, *tag) for tag in zip(tags.channels.tolist(), tags.times_ps.tolist(), strict=True)]
    lost = [(2, 0, 1000 * 500_000 + 7), (4, 1, 1400 * 500_000), (3, 0, 2000 * 500_000 - 7)]
    (tmp_path / "run.dump").write_bytes(dump_bytes(rows[:2001] + lost + rows[4000:]))
    found = ClickCounter(setup.layout).count(read_tags(tmp_path / "run.dump"))
    assert found.counts.clicks[:2].tolist() == [0, 2000]
    assert any("1,000 pulses are unknown" in warning for warning in found.warnings)
    assert list(inspect_file(tmp_path / "run.dump").channels) == [0, 1, 2]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The bytes of one small run in every format."""
    folder, stream = tmp_path_factory.mktemp("samples"), simulate("paper-4", 300, seed=1)
    for suffix in (".csv", ".h5", ".ptu", ".dump"):
        write_tags(stream, folder / f"run{suffix}")
    tags = TimeTags.joined(list(stream.with_sync_tags()))
    return {path.suffix: path.read_bytes() for path in folder.iterdir()} | {
        ".qutag": qutag_bytes(zip(tags.times_ps.tolist(), tags.channels.tolist(), strict=True)),
        ".t3": ptu_bytes(HYDRAHARP_T3, random_records(HYDRAHARP_T3, np.random.default_rng(1))),
        ".histogram": b"clicks,count\n0,500\n1,300\n2,40\n",
        ".patterns": b"pattern,count\n00,500\n10,300\n01,280\n11,9\n",
        ".histograms": b"mean_photons;c0;c1;c2\n0,5;500;300;40\n1,5;200;300;140\n",
    }


@pytest.mark.parametrize("suffix", [".csv", ".ptu", ".dump", ".qutag"])
def test_a_cut_off_file_gives_what_it_holds(tmp_path, samples, suffix):
    whole, _ = tags_in(tmp_path, samples[suffix])
    tags, warnings = tags_in(tmp_path, samples[suffix][:-3])
    assert tags == whole[:-1]
    assert "cut off" in warnings[0]


def test_formats_are_recognised_by_their_content(tmp_path, samples):
    for suffix, name in {
        ".csv": "csv",
        ".h5": "hdf5",
        ".ptu": "ptu",
        ".dump": "swabian",
        ".qutag": "qutag",
        ".patterns": "counts",
    }.items():
        (tmp_path / "misnamed.ptu").write_bytes(samples[suffix])
        assert file_format(tmp_path / "misnamed.ptu") == name


@pytest.mark.parametrize(
    ("name", "content", "format", "message"),
    [
        ("a.ttbin", b"\x01\x02\x03" * 100, None, "TimeTaggerVirtual"),
        ("a.xlsx", b"PK\x03\x04" + bytes(99), None, "save the sheet as CSV"),
        ("a.ptu", b"\x89PNG\r\n\x1a\n" + bytes(range(200)), None, "none of the formats"),
        ("a.dump", bytes(1600), None, "none of the formats"),
        ("a.ptu", b"", None, "empty"),
        ("a.ptu", b"PQTTTR\0\0" + bytes(30), None, "header is damaged"),
        ("a.ptu", ptu_bytes(0x777, [1]), None, "record type"),
        ("a.csv", b"channel,time_ps\n1,5\n", "ptu", "not a PTU file"),
        ("a.csv", b"channel,time_ps\n1,5\n", "swabian", "not one of a Swabian dump"),
        ("a.csv", b"channel,time_ps\n1,5\n", "qtag", "did you mean qutag"),
        ("a.txt", b"Dear reader,\nthis is prose.\n", None, "found no table"),
    ],
)
def test_a_file_of_the_wrong_kind(tmp_path, name, content, format, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_tags(tmp_path / name, format).collect()


def test_hdf5_of_others_or_of_a_later_version(tmp_path, samples):
    (path := tmp_path / "run.h5").write_bytes(samples[".h5"])
    assert analyze_files(path)[0].counts == counted(setup_of("paper-4"), 300)
    for key, value, message in (
        ("format_version", 2, "upgrade"),
        ("format", "other", "not written by tmdbench"),
    ):
        with h5py.File(path, "r+") as file:
            file.attrs[key] = value
        with pytest.raises(InputError, match=message):
            read_tags(path)


@contextmanager
def at_most_more_memory(size):
    """Beyond it, an allocation raises MemoryError. Unlike tracing, that costs no time."""
    if sys.platform != "linux":
        yield
        return
    process = psutil.Process()
    limits = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + size, limits[1]))
    try:
        yield
    finally:
        process.rlimit(psutil.RLIMIT_DATA, limits)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_limit_on_memory_is_felt():
    with at_most_more_memory(300_000_000), pytest.raises(MemoryError):
        np.zeros(400_000_000, np.uint8)


@pytest.mark.parametrize(
    "suffix",
    [".csv", ".h5", ".ptu", ".dump", ".qutag", ".t3", ".histogram", ".patterns", ".histograms"],
)
@settings(max_examples=max(settings().max_examples, 120))
@given(data=st.data())
def test_damaged_bytes_give_a_result_or_a_clear_error(tmp_path_factory, samples, suffix, data):
    if not (whole := tmp_path_factory.getbasetemp() / f"whole{suffix}").exists():
        whole.write_bytes(samples[suffix])  # compiling takes memory of its own
        for read in (analyze_files, inspect_file):
            with suppress(InputError):
                read(whole)
    content = bytearray(samples[suffix])
    junk = st.binary(max_size=9) | st.sampled_from(
        [b"\xff" * 8, b"\x7f" * 8, bytes(8), b"e999", b'"', b"\n", b",", b"-"]
    )
    for _ in range(data.draw(st.integers(1, 4))):
        place = data.draw(st.integers(0, len(content)) | st.integers(0, min(len(content), 1500)))
        new = data.draw(junk)
        content[place : place + data.draw(st.sampled_from([len(new), len(new), 0, 5, 10**6]))] = new
    (path := tmp_path_factory.getbasetemp() / f"damaged{suffix}").write_bytes(content)
    with at_most_more_memory(300_000_000):
        for read in (analyze_files, inspect_file):
            try:
                json.dumps([result.to_dict() for result in np.ravel(read(path))], allow_nan=False)
            except InputError as error:
                assert path.name in str(error)
