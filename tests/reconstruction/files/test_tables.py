import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from reconstruction import InputError, analyze, read_counts, read_tags

HISTOGRAM = "clicks,count\n0,1200000\n1,34904\n2,17\n"
MANY = "mean_photons,c0,c1,c2\n0.25,1200000,34904,17\n1.125,900,80,7\n"
PATTERNS = "pattern,count\n000,1200000\n100,34904\n001,17\n011,3\n"
TAGS = "channel,time_ps\n0,342342429999871629\n2,342342429999891630\n0,342342430000371629\n"


def read(tmp_path, content, **keys):
    (path := tmp_path / "table.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    if keys.pop("tags", False):
        tags = read_tags(path).collect()
        return tags.channels.tolist(), tags.times_ps.tolist()
    return [
        (
            m.mean_photons,
            m.counts.clicks.tolist(),
            m.counts.patterns is not None and m.counts.patterns.tolist(),
        )
        for m in read_counts(path, **keys)
    ]


EXPECTED = {
    HISTOGRAM: [(None, [1200000, 34904, 17], False)],
    MANY: [(0.25, [1200000, 34904, 17], False), (1.125, [900, 80, 7], False)],
    PATTERNS: [(None, [1200000, 34921, 3, 0], [1200000, 34904, 0, 0, 17, 0, 3, 0])],
    TAGS: ([0, 2, 0], [342342429999871629, 342342429999891630, 342342430000371629]),
}


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SAVED = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "legacy code page": lambda text: ("Größe 5 µW\n" + text).encode("cp1252"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "blanks": lambda text: text.replace(",", "   "),
    "capitals": str.upper,
    "spaces": each_line(lambda line: " " + line.replace(",", " , ") + " "),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "comments": lambda text: "# 1,2\n" + text.replace("\n", " # remark\n# more\n"),
    "header as a comment": lambda text: "# " + text,
    "title rows": lambda text: "Run 7,,\nPower,15\n2026,12\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "a code fence": lambda text: f"```csv\n{text}```\n",
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "trailing delimiters": each_line(lambda line: line + ",,"),
    "columns reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a column of notes": each_line(lambda line: line + ",remark"),
    "exponents": lambda text: text.replace("1200000", "1.2E+06"),
    "thousands": lambda text: (
        text.replace(",", ";")
        .replace(".", ",")
        .replace("1200000", "1.200.000")
        .replace("34904", "34.904")
    ),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("table", EXPECTED, ids=["histogram", "many", "patterns", "tags"])
def test_tables_as_people_save_them(tmp_path, table, way):
    assert (
        read(tmp_path, SAVED[way](table), **{"tags": True} if table == TAGS else {})
        == EXPECTED[table]
    )


@pytest.mark.parametrize(
    "text",
    [
        "Channel,Time (ns)\n0,342342429999871.629\n2,342342429999891.63\n0,342342430000371.629\n",
        "ch;time [s]\n0;342342,429999871629\n2;3,4234242999989163e5\n0;342342,430000371629\n",
    ],
)
def test_times_in_other_units_keep_every_digit(tmp_path, text):
    assert read(tmp_path, text, tags=True) == EXPECTED[TAGS]


def test_without_a_header_the_bins_tell_whether_there_is_a_mean(tmp_path):
    assert read(tmp_path, "2,90,9,1\n", bins=2) == [(2, [90, 9, 1], False)]
    assert read(tmp_path, "2,90,9,1\n", bins=3) == [(None, [2, 90, 9, 1], False)]


def test_dropped_leading_zeros_are_restored_only_if_the_bins_are_known(tmp_path):
    dropped = "pattern,count\n0,1200000\n100,34904\n1,17\n11,3\n"
    assert read(tmp_path, dropped, bins=3) == EXPECTED[PATTERNS]
    with pytest.raises(InputError, match="leading zeros"):
        read(tmp_path, dropped)


def test_rounding_by_a_spreadsheet_is_pointed_out(tmp_path):
    (path := tmp_path / "t.csv").write_text("clicks,count\n0,1.2E+09\n1,5\n")
    assert "rounded" in read_counts(path)[0].warnings[0]
    path.write_text("channel,time_ps\n0,3.4234242999987162e+17\n")
    stream = read_tags(path)
    stream.collect()
    assert "rounded" in stream.warnings[0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("2,90,9,1\n", {}, "no header"),
        ("2,90,9,1\n", {"bins": 8}, "8 bins need 9 columns"),
        ("O.5,90,9,1\n1,80,9,1\n", {"bins": 2}, "line 1"),
        ("0.5,90,9,1\n1,80,9\n", {"bins": 2}, "line 2: expected 4 cells"),
        ("mean_photons,c0,c1\n0,5,90,9\n", {}, "decimal commas"),
        ("mean_photons,c0,c2\n1,90,9\n", {}, "should be"),
        ("mean_photons,c0,c1,c2x\n1,90,9,1\n", {}, "did you mean c2"),
        ("clicks;count\n0;34.000\n1;5\n", {}, "line 2.*thousands separator"),
        ("clicks,count\n0,0.9\n1,0.1\n", {}, "not a whole number"),
        ("clicks,count\n0,5\n1,-1\n", {}, "line 3"),
        ("clicks,count\n0,5\n1,nan\n", {}, "not a number"),
        ("mean_photons,c0,c1\n#DIV/0!,90,9\n1,80,9\n", {}, "line 2"),
        ("#N/A\t90\t9\n1\t80\t9\n", {"bins": 1}, "line 1"),
        ("channel;time_ps\n1;5\n####;6\n1;7\n", {"tags": True}, "line 3"),
        ("clicks,count\n0,5\n1,\n", {}, "empty"),
        ("clicks,count\n0,5\n0,6\n", {}, "twice"),
        ("clicks,count\n0,5\n3,6\n", {}, "--bins"),
        ("clicks,count\n1,5\n2,6\n", {"bins": 2}, "no row for 0 clicks"),
        ("clicks,count\n0,5\n3,6\n", {"bins": 2}, "cannot come from 2 bins"),
        ("clicks,count\n0,1e300\n1,1\n", {}, "limit"),
        ("clicks,count\n", {}, "no rows"),
        ("pattern,count\n1E+15,5\n", {}, "format the column as text"),
        ("pattern,count\n010,5\n", {"bins": 8}, "does not have 8 bins"),
        ("pattern,count\n10,900\n01,900\n11,100\n", {}, "no row for the pattern 00"),
        ("pattern,count\n000,5\n", {"detectors": 2}, "shared equally"),
        ("channel,time\n1,5\n", {"tags": True}, "names its unit"),
        ("channel,time_ps\n1,5\n1,x\n1,7\n", {"tags": True}, "line 3"),
        ("channel,time_ps\n1,3.42342E+17\n", {"tags": True}, "only 6 digits"),
        ("channel,time_ps\n1,99999999999999999999\n", {"tags": True}, "limit"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(tmp_path, text, **keys)


@pytest.mark.parametrize(
    "header",
    [
        "t,NG,NGT,NGR,NGTR",
        "NT,N_G,N_GT,N_GR,N_GRT",
        "s,heralds,heralds with A,heralds_B,heralds AB",
    ],
)
def test_a_table_of_counters(tmp_path, header):
    (path := tmp_path / "a.csv").write_text(f"{header}\n1,9000,500,400,1\n2,11000,700,600,2\n")
    (measurement,) = read_counts(path)
    found = analyze(measurement.counts)
    assert found.g2.value == pytest.approx(3 * 20_000 / (1200 * 1000))
    assert (found.verdict.result, found.heralding.heralds) == ("nonclassical", 20_000)
    assert found.heralding.signal_efficiency.value == pytest.approx(0.11, abs=0.005)
    assert found.heralding.all_pulses is found.heralding.mean_pairs.value is None


def test_a_ratio_that_drifts_between_the_intervals_of_a_counter_is_harmless(tmp_path):
    rows = "100000,30000,10000,3000\n100000,10000,30000,3000\n" * 5
    (path := tmp_path / "a.csv").write_text(f"NG,NGT,NGR,NGTR\n{rows}")
    assert analyze(read_counts(path)[0].counts).verdict.result == "no evidence"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NG,NGT,NGR,NGTR\n10,2,3,4", "line 2: 4 heralds with both"),
        ("NG,NGT,NGR,NGTR\n10,8,7,1", "more coincidences than the 10 heralds"),
        ("NG,NGT,NGR,NGTR\n0,0,0,0", "never clicked"),
        ("NG,NGT,NGR\n10,2,3", "needs four columns"),
    ],
)
def test_impossible_counters_are_refused(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_counts(path)


COUNTERS = "NG,NGT,NGR,NGTR\n9000,500,400,1\n11000,700,600,2\n"


def warnings_of(path, text, **keys):
    path.write_text(text)
    if "channel" in text or keys:
        (stream := read_tags(path, **keys)).collect()
        return stream.warnings
    return list(read_counts(path)[0].warnings)


@pytest.mark.parametrize(
    ("table", "units", "total", "wrong"),
    [
        (HISTOGRAM, "-,pulses", "Total,1234921", "Total,1234922"),
        (MANY, "photons/pulse,counts,counts,counts", "Sum,1200900,34984,24", "Sum,1200900,34984,2"),
        (PATTERNS, ",[counts]", "TOTAL: 1234924", "total,5"),
        (TAGS, ",ps", "Total,3", "Total,4"),
        (COUNTERS, "counts,counts,counts,counts", "Total,20000,1200,1000,3", "Total,1200,1000,4"),
    ],
)
def test_a_row_of_units_and_a_closing_total(tmp_path, table, units, total, wrong):
    keys, path = {"tags": table == TAGS}, tmp_path / "t.csv"
    expected = EXPECTED.get(table, [(None, [17803, 2194, 3], [17803, 1197, 997, 3])])
    dressed = table.replace("\n", f"\n{units}\n", 1)
    for text in (dressed, dressed + total, f"{table}{wrong}\n"):
        assert read(tmp_path, text, **keys) == expected
    assert not warnings_of(path, dressed + total)
    assert "closing total" in warnings_of(path, table + wrong)[0]
    with pytest.raises(InputError, match="only close the table"):
        read(tmp_path, f"{table}{total}\n{table.splitlines()[-1]}\n", **keys)


def test_a_total_without_a_label_is_not_counted_twice(tmp_path):
    assert "left out" in warnings_of(tmp_path / "t.csv", COUNTERS + "20000,1200,1000,3\n")[0]
    assert read_counts(tmp_path / "t.csv")[0].counts.pulses == 20_000


def test_a_row_of_units_is_heeded(tmp_path):
    assert read(tmp_path, "channel,time\n,ns\n1,5\n", tags=True) == ([1], [5000])
    with pytest.raises(InputError, match="correct one of the two"):
        read(tmp_path, "channel,time_ps\n,ns\n1,5\n", tags=True)
    with pytest.raises(InputError, match="not rates"):
        read(tmp_path, COUNTERS.replace("\n", "\nHz,Hz,Hz,1/s\n", 1))


@pytest.mark.parametrize("header", ["", "ticks ; channel\n", "# a comment\nTime;Channel\n"])
@pytest.mark.parametrize("remark", ["", " # the slow way"])
def test_ticks_keep_every_digit(tmp_path, header, remark):
    ticks = [100, 300, 12345, 4_000_000_000_000_001]
    (path := tmp_path / "t.txt").write_text(header + "".join(f"{t} ; 2{remark}\n" for t in ticks))
    stream = read_tags(path, tick_ps=80.955)
    assert stream.collect().times_ps.tolist() == [round(t * Fraction("80.955")) for t in ticks]
    assert not stream.warnings


def test_a_unit_of_time_is_neither_guessed_nor_overruled(tmp_path):
    path = tmp_path / "t.txt"
    assert "--tick-ps 80.955" in warnings_of(path, "123456 ; 1\n123999 ; 2\n", tick_ps=None)[0]
    for text, tick_ps, message in [
        ("ticks;channel\n5;1\n", None, "needs --tick-ps"),
        (TAGS, 2, "leave out --tick-ps"),
        ("channel,ticks\n1,5\n", 0, "must lie between"),
    ]:
        with pytest.raises(InputError, match=message):
            warnings_of(path, text, tick_ps=tick_ps)


@pytest.mark.parametrize("bins", [None, 1])
@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("0,0\n1,20150\n0,500000\n2,520090\n", "channel,time_ps"),
        ("".join(f"{i % 3},{i * 7000},0\n" for i in range(12)), "channel,time_ps"),
        ("0,900\n1,80\n2,3\n", "clicks,count"),
        ("00,900\n10,80\n01,3\n", "pattern,count"),
    ],
)
def test_bins_never_turn_another_table_into_histograms(tmp_path, text, header, bins):
    with pytest.raises(InputError, match=f"add the header {header}") as error:
        read(tmp_path, text, bins=bins)
    assert "--bins" not in str(error.value)


def test_the_lowest_integer_is_no_channel(tmp_path):
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path, f"channel,time_ps\n1,100\n{-(2**63)},200\n", tags=True)


@pytest.mark.parametrize(
    ("comment", "tick_ps"),
    [
        ("# Unit Time Tag: 80.955ps", "80.955"),
        ("# Unit Time Tag: 80,955 ps", "80.955"),
        ("# Unit Time Tag: 1.0ps", "1"),
        ("% time unit = ns", "1000"),
        ("Timebase: 8.0955e-11 s", "80.955"),
    ],
)
@pytest.mark.parametrize("header", ["", "# Time Tag ; Channel\n", "ticks;channel\n"])
def test_a_comment_gives_the_tick(tmp_path, comment, tick_ps, header):
    ticks = [100, 12345, 3_000_000_000_000_001]
    text = f"# Time Tags\n{comment}\n# Unit Channel: 1\n{header}"
    (path := tmp_path / "t.txt").write_text(text + "".join(f"{t} ; 2\n" for t in ticks))
    for stream in (read_tags(path), read_tags(path, tick_ps=float(tick_ps))):
        assert stream.collect().times_ps.tolist() == [round(t * Fraction(tick_ps)) for t in ticks]
        assert not stream.warnings
    assert "a comment states" in read_tags(path, tick_ps=4).warnings[0]


def intervals(rows=20, *, seed=1, drift=0.0, means=(40_000, 2000, 2000, 2)):
    """Poisson counts of the heralds alone, with one detector, with the other, and with both."""
    power = 1 + drift * np.sin(np.arange(rows))[:, None]
    alone, a, b, both = (
        np.random.default_rng(seed).poisson(np.multiply(means, power ** [1, 1, 1, 2])).T
    )
    return np.column_stack([alone + a + b + both, a + both, b + both, both])


def counted(path, rows, closing=()):
    """The table's one measurement. It has a column of times, in which any labels stand."""
    labelled = [*enumerate(rows), *closing]
    lines = [",".join(map(str, [label, *row])) for label, row in labelled]
    path.write_text("\n".join(["t,NG,NGT,NGR,NGTR", *lines]), encoding="utf-8")
    (measurement,) = read_counts(path)
    return measurement


@pytest.mark.parametrize("digits", [0, 2])
@pytest.mark.parametrize(
    "labels",
    [
        {"Average": np.mean, "StDev": np.std},
        {"Total": np.sum, "Mean:": np.mean, "Std. Dev.": np.std, "Max": np.max},
        {"Min": np.min, "Max": np.max, "AVG": np.mean, "σ": np.std, "Sum": np.sum},
        {"min": np.min, "max": np.max},
        {"": np.mean, " ": np.std},
        {"": np.sum, " ": np.mean},
        {"": np.mean},
        {"Durchschnitt": np.mean, "StDev": np.std},
        {"Average of 20 runs": np.mean, "Standard deviation": np.std},
    ],
    ids=lambda labels: ",".join(labels),
)
def test_a_summary_under_the_counters_is_no_data(tmp_path, labels, digits):
    rows = intervals()
    closing = [(name, [f"{x:.{digits}f}" for x in of(rows, axis=0)]) for name, of in labels.items()]
    found = counted(tmp_path / "t.csv", rows, closing)
    assert (found.counts.pulses, found.counts.clicks[2]) == (rows[:, 0].sum(), rows[:, 3].sum())
    assert "eft out" in " ".join(found.notes + found.warnings)
    assert all("left out" in warning for warning in found.warnings)


def test_what_only_resembles_a_summary_is_data(tmp_path):
    path, rows = tmp_path / "t.csv", intervals()
    assert counted(path, rows[:-1], [("max", rows[-1])]).counts.pulses == rows[:, 0].sum()
    assert counted(path, [rows[0]] * 9).counts.pulses == 9 * rows[0, 0]
    with pytest.raises(InputError, match="line 22 is a total or an average"):
        counted(path, rows, [("Average", rows[0]), (21, rows[1])])


def test_an_average_under_histograms_is_no_measurement(tmp_path):
    text = "run,c0,c1\na,90,10\nb,80,20\nAverage,85,15\nStDev,7,7\n"
    assert [clicks for _, clicks, _ in read(tmp_path, text)] == [[90, 10], [80, 20]]


@pytest.mark.parametrize("rows", [4, 20, 300])
@pytest.mark.parametrize("burst", [(60, 60, 60, 60), (3000, 3000, 0, 0), (40_000, 0, 0, 0)])
def test_a_burst_is_named_and_counted(tmp_path, rows, burst):
    table = intervals(rows, drift=0.02)
    table[2] += burst
    found = counted(tmp_path / "t.csv", table)
    assert re.findall(r"line (\d+)", found.warnings[0]) == ["4"]
    assert found.counts.pulses == table[:, 0].sum()


def test_two_bursts_do_not_hide_each_other(tmp_path):
    table = intervals()
    table[[2, 9]] += 500
    assert re.findall(r"line (\d+)", counted(tmp_path / "t.csv", table).warnings[0]) == ["4", "11"]


@pytest.mark.parametrize("drift", [0, 0.3])
@pytest.mark.parametrize("means", [(40_000, 2000, 2000, 0.2), (500, 20, 20, 3)])
def test_sound_counters_draw_no_warning(tmp_path, drift, means):
    """At 2e-4 a table for both kinds of warning, two among 100 have a chance of 2e-4."""
    tables = (intervals(seed=seed, drift=drift, means=means) for seed in range(100))
    assert sum(bool(counted(tmp_path / "t.csv", table).warnings) for table in tables) <= 1


@pytest.mark.parametrize("kind", [int, float, bool, str])
@pytest.mark.parametrize("bins", [2, 3])
def test_the_header_of_pandas_is_no_pulse(tmp_path, kind, bins):
    lit = np.random.default_rng(1).integers(0, 2, (300, bins))
    words = ["".join(map(str, row)) for row in lit]
    pd.DataFrame(words if kind is str else lit.astype(kind)).to_csv(tmp_path / "t.csv", index=False)
    (found,) = read_counts(tmp_path / "t.csv", bins=bins)
    assert found.counts.clicks.tolist() == np.bincount(lit.sum(axis=1)).tolist()


@pytest.mark.parametrize("rows", [[[90, 9, 1], [80, 15, 5]], [[0, 1], [1, 1]] * 20])
def test_the_index_of_pandas_is_no_mean_photon_number(tmp_path, rows):
    with pytest.raises(InputError, match="line 1 is a header of pandas"):
        read(tmp_path, pd.DataFrame(rows).to_csv(), bins=2)


def test_the_header_of_pandas_is_no_histogram_and_no_tag(tmp_path):
    assert read(tmp_path, "0,1,2\n90,9,1\n", bins=2) == [(None, [90, 9, 1], False)]
    assert read(tmp_path, "0,1\n123456,2\n234567,1\n", tags=True) == ([2, 1], [123456, 234567])
    assert read(tmp_path, "bin0,bin1\n0,1\n0,0\n")[0][1] == [1, 1, 0]


@pytest.mark.parametrize(
    "remarked", [[], [0], [1], range(150)], ids=["none", "first", "one", "all"]
)
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("bin0,bin1,Remarks", "{a},{b},{remark}"),
        ("Remarks;B;C", "{remark};{a};{b}"),
        ("det2,Remarks,det1", "{b},{remark},{a}"),
        ("bin0 bin1 Remarks", "{a} {b} {remark}"),
        ("pattern,Remarks", "{a}{b},{remark}"),
    ],
)
def test_remarks_beside_patterns_are_ignored(tmp_path, header, row, remarked):
    rows = [
        row.format(a=a, b=b, remark="lamp on" * (i in remarked))
        for i, (a, b) in enumerate(["10", "00", "00"] * 50)
    ]
    assert read(tmp_path, "\n".join([header, *rows]))[0][2] == [100, 50, 0, 0]


@pytest.mark.parametrize("cell", ["1", "17", "true"])
def test_a_column_of_numbers_beside_patterns_is_named(tmp_path, cell):
    header = ",".join(f"detector{j}" for j in range(8))
    with pytest.raises(InputError, match="the column 'Remarks' is no bin"):
        read(tmp_path, f"{header},Remarks\n" + f"0,0,0,0,1,0,0,0,{cell}\n" * 50)


@pytest.mark.parametrize("remark", ["", "lamp"])
@pytest.mark.parametrize(("mark", "delimiter"), [("# ", ","), ("# ", " ; "), ("", " ")])
@pytest.mark.parametrize("table", EXPECTED, ids=["histogram", "many", "patterns", "tags"])
def test_remarks_under_a_header_that_could_be_prose(tmp_path, table, mark, delimiter, remark):
    header, *rows = table.splitlines()
    text = "\n".join([f"{mark}{header},Remarks", *(f"{row},{remark}" for row in rows), ""])
    assert read(tmp_path, text.replace(",", delimiter), tags=table == TAGS) == EXPECTED[table]


def test_prose_is_no_header(tmp_path):
    with pytest.raises(InputError, match="no header"):
        read(tmp_path, "# count of clicks\n0 900\n1 80\n2 3\n")


@pytest.mark.parametrize(
    "title", ["Run 7, A, B", "a b pattern of a laser", "Pattern of the 7th run"]
)
def test_a_title_above_patterns_is_no_header(tmp_path, title):
    assert read(tmp_path, f"{title}\n" + "1,0,0,1\n0,0,0,0\n" * 20)[0][1] == [20, 0, 20, 0, 0]
