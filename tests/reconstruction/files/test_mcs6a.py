from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, strategies as st

from reconstruction import InputError, count_clicks, read_tags

HEADER = (
    "[MCS6A] 1\nrange=1000\nfstchan=0\n[CHN1]\nbitshift=1\ncalfact=0.200000\ncalunit=nsec\n"
    "time_patch=x\n;datalength=4 bytes\n"
    ";bit0..2: channel\n;bit3: edge\n;bit4 ..23: timedata\n;bit24..31: sweeps\n[DATA]\n"
)
STOPS = [(1, 1, 50), (2, 1, 70), (1, 120, 1999), (2, 240, -3), (1, 300, 7)]  # input, sweep, ticks
LIST = HEADER + "".join(
    f"{sweep % 256 << 24 | ticks % 2**20 << 4 | channel:08x}\n00000000\n"
    for channel, sweep, ticks in STOPS
)
REPORT = "[MCS6A] 1\n[CHN1]\nTOTALSUM: 3 \nSWEEPS: 320 \n[CHN2]\nTOTALSUM: 1 \n"


def opened(folder, text=LIST, report=REPORT):
    (folder / "run.lst").write_text(text, encoding="latin-1")
    if report:
        (folder / "run.mpa").write_text(report, encoding="latin-1")
    return read_tags(folder / "run.lst")


def test_each_start_is_one_pulse(tmp_path):
    stream = opened(tmp_path)
    tags, period = stream.collect(), stream.sync.period_ps
    assert tags.channels.tolist() == [channel for channel, _, _ in STOPS]
    assert tags.times_ps.tolist() == [(sweep - 1) * period + 100 * t for _, sweep, t in STOPS]
    assert (stream.sync.pulses, stream.recorded_ps, stream.warnings) == (320, (0, 200_000), [])
    assert period >= 200_000
    assert not stream.has_pulse_times


@pytest.mark.parametrize(
    ("text", "report", "sweeps", "warning"),
    [
        (LIST, None, 300, "no run.mpa"),
        (LIST[:-13], REPORT, 240, "cut off"),
        (LIST[:-36], REPORT, 120, "cut off"),
        (LIST, REPORT.replace("320", "90000"), 300, "another run"),
        (LIST + f"{44 << 24 | 9 << 4 | 9:08x}\n", REPORT, 320, "second edge"),
    ],
    ids=["no report", "cut in a word", "cut between words", "another report", "both edges"],
)
def test_no_empty_sweeps_or_clicks_are_invented(tmp_path, text, report, sweeps, warning):
    stream = opened(tmp_path, text, report)
    assert stream.sync.pulses == sweeps
    assert warning in stream.warnings[0]
    assert len(stream.collect()) == sum(sweep <= sweeps for _, sweep, _ in STOPS)


@pytest.mark.parametrize("magic", ["[MCS6A]", "[MPA4A]"])
@pytest.mark.parametrize(
    ("shift", "width", "unit", "tick_ps"),
    [
        ("0", "0.800000", "nsec", 800),
        ("10000", "0.200000", "nsec", 200),
        ("a", "409.600000", "nsec", 400),
        ("3", "0.006400", "usec", 800),
        ("0", "0,8", "ns", 800),
    ],
)
def test_the_calibration_gives_the_tick(tmp_path, magic, shift, width, unit, tick_ps):
    text = LIST.replace("[MCS6A]", magic).replace("bitshift=1", f"bitshift={shift}")
    stream = opened(tmp_path, text.replace("0.200000", width).replace("nsec", unit))
    assert (stream.collect().times_ps[:2].tolist(), stream.warnings) == (
        [50 * tick_ps, 70 * tick_ps],
        [],
    )
    assert stream.recorded_ps == (0, 1000 * 2 ** int(shift[-2:], 16) * tick_ps)


@pytest.mark.parametrize(("old", "new"), [("nsec", "amu"), ("0.200000", "0.37"), ("calfact", "x")])
def test_a_tick_that_the_header_does_not_give_is_asked_for(tmp_path, old, new):
    assert "--tick-ps" in opened(tmp_path, LIST.replace(old, new)).warnings[0]
    stream = read_tags(tmp_path / "run.lst", tick_ps=800)
    assert (stream.collect().times_ps[0], stream.warnings) == (50 * 800, [])
    opened(tmp_path)
    with pytest.raises(InputError, match="states a tick of 100 ps"):
        read_tags(tmp_path / "run.lst", tick_ps=800)


def test_blanks_at_the_ends_of_lines(tmp_path):
    assert len(opened(tmp_path, LIST.replace("\n", " \r\n")).collect()) == len(STOPS)


def test_a_listed_start_is_no_click(tmp_path):
    stream = opened(tmp_path, LIST.replace("[DATA]\n", f"[DATA]\n{1 << 24 | 6:08x}\n"))
    assert (stream.collect().channels.tolist(), stream.warnings) == ([1, 2, 1, 2, 1], [])


def test_the_measured_list(lab_data):
    stream = read_tags(lab_data / "tmd8_started.lst")
    tags = stream.collect()
    sweep = (tags.times_ps + 3300) // stream.sync.period_ps + 1  # one tag is 3.3 ns early
    assert np.bincount(tags.channels).tolist() == [0, 3633, 5231]
    assert (stream.sync.pulses, sweep.max(), stream.warnings) == (864_273, 864_138, [])
    assert len(set(sweep[tags.channels == 1]) & set(sweep[tags.channels == 2])) == 15
    assert count_clicks(stream).coincidences.both == 15
    with pytest.raises(InputError, match=r"name the \.lst"):
        read_tags(lab_data / "tmd8_started.mpa")


@pytest.mark.parametrize("mutated", ["text", "report"])
@given(data=st.data())
def test_mutated_headers_give_a_result_or_a_clear_error(tmp_path_factory, mutated, data):
    files = {"text": LIST, "report": REPORT}
    for _ in range(data.draw(st.integers(1, 3))):
        text = files[mutated]
        at = data.draw(st.integers(0, len(text) - 1))
        new = data.draw(st.text("0123456789f.:=;\n\0\xff", max_size=12))
        files[mutated] = text[:at] + new + text[at + data.draw(st.integers(0, 3)) :]
    with suppress(InputError):
        opened(tmp_path_factory.getbasetemp(), **files).collect()
