"""Channels of a Swabian dump that are no detectors, and the quTAG files that we cannot read."""

import numpy as np
import pytest
from vendor_files import dump_bytes, qutag_bytes, tags_in

from reconstruction import InputError, count_clicks, read_tags
from reconstruction.files import binary
from reconstruction.files.swabian_copies import without_copies
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS


@pytest.mark.parametrize(
    ("channels", "named", "kept"),
    [
        ([-1, 1, 2, -2, 1000], [], [1, 2]),
        ([-1, -2, 3], [], [-1, -2, 3]),
        ([-1, 1, 2, -2, 1000, 1001], [-1, 1001], [-1, 2, 1001]),
        ([-1, 1, 2], [1, -1], [-1, 1, 2]),
        ([1000, 1001], [], [1000, 1001]),
        ([1, -1, 1000, 1001], [], [1, 1000, 1001]),
    ],
)
def test_copies_are_left_out_unless_they_are_named_or_all_there_is(tmp_path, channels, named, kept):
    rows = [(0, channel, 10 * n + 5) for n, channel in enumerate(channels * 3)]
    (path := tmp_path / "run.dump").write_bytes(dump_bytes(rows))
    stream = without_copies(read_tags(path), named)
    assert stream.collect().channels.tolist() == stream.collect().channels.tolist() == kept * 3
    assert sorted(int(note.split()[1]) for note in stream.notes) == sorted({*channels} - {*kept})


def test_an_input_keeps_its_edge_and_the_run_its_lost_stretches(tmp_path, monkeypatch):
    """The rising edge of input 2 first appears in a later chunk than the falling one."""
    monkeypatch.setattr(binary, "CHUNK_RECORDS", 2**14)
    rows = [(0, channel, n) for n, channel in enumerate([1, -2] * 2**14 + [2, -2])]
    (path := tmp_path / "run.dump").write_bytes(dump_bytes([*rows, (2, 0, 10**5), (3, 0, 10**6)]))
    channels = without_copies(read_tags(path)).collect().channels
    assert channels.tolist() == [1, -2] * 2**14 + [-2, LOSS_BEGINS, LOSS_ENDS]


def dump_of(path, times_by_channel):
    rows = sorted((time, c) for c, times in times_by_channel.items() for time in times.tolist())
    path.write_bytes(dump_bytes((0, channel, time) for time, channel in rows))
    return read_tags(path)


@pytest.mark.parametrize("chance", [0.002, 0.3])
def test_the_older_numbering_counts_each_click_once(tmp_path, chance):
    lit = np.random.default_rng(1).random((2, 20_000)) < chance
    syncs = 500_000 * np.arange(20_000)
    rising = {0: syncs, 1: syncs[lit[0]] + 20_000, 2: syncs[lit[1]] + 20_000}
    stream = dump_of(tmp_path / "a.dump", rising | {c + 8: t + 9000 for c, t in rising.items()})
    assert set(without_copies(stream).collect().channels) == {0, 1, 2}
    assert set(without_copies(stream, [9]).collect().channels) == {0, 9, 2}
    if chance > 0.1:
        counts = count_clicks(stream)
        assert counts.clicks.tolist() == np.bincount(lit.sum(axis=0)).tolist()


@pytest.mark.parametrize("efficiency", [0.1, 0.95])
def test_inputs_eight_apart_are_both_kept_even_for_photon_pairs(tmp_path, efficiency):
    rng = np.random.default_rng(1)
    pairs = 500_000 * np.flatnonzero(rng.random(50_000) < 0.1)
    seen = {c: pairs[rng.random(len(pairs)) < efficiency] + 1000 * c for c in (1, 9)}
    stream = without_copies(dump_of(tmp_path / "a.dump", seen))
    assert (set(stream.collect().channels), stream.notes) == ({1, 9}, [])


def test_other_formats_keep_all_their_channels(tmp_path):
    (path := tmp_path / "run.csv").write_text("channel,time_ps\n1,5\n-1,6\n2,7\n1000,8\n")
    assert len(without_copies(read_tags(path)).collect()) == 4


def test_a_compressed_qutag_file_is_named(tmp_path):
    content = bytearray(qutag_bytes([]) + bytes(range(35)))
    content[12] = 0x77
    with pytest.raises(InputError, match=r"compressed quTAG file.*uncompressed binary"):
        tags_in(tmp_path, content)


@pytest.mark.parametrize(("tags", "jitter_ps"), [(100, 50), (40_000, 50), (40_000, 10**5)])
def test_start_mode_is_named_and_slight_disorder_is_not(tmp_path, tags, jitter_ps):
    delays = np.random.default_rng(1).normal(10**6, jitter_ps, tags).astype(int)
    with pytest.raises(InputError, match=r"Start mode.*stop input"):
        tags_in(tmp_path, qutag_bytes((delay, 1) for delay in delays.tolist()))
    times = delays + 12_500 * np.arange(tags)
    assert len(tags_in(tmp_path, qutag_bytes((time, 1) for time in times.tolist()))[0]) == tags
