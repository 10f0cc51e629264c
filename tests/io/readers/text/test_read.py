import gzip
import subprocess
import sys

import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import describe_file, read_traces
from qdot_lightning.io.readers.text import read as table

SIGNAL = np.random.default_rng(0).normal(4.5, 0.5, 200).round(4)


def rows(template, step=1.0, comma=False):
    text = "".join(template.format(t=i * step, y=y, z=-y, i=i) + "\n" for i, y in enumerate(SIGNAL))
    return text.replace(".", ",") if comma else text


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "scope.csv").write_bytes(text.encode(encoding))
        return tmp_path / "scope.csv"

    return save


PLAIN = "Time (µs),Current (nA)\n" + rows("{t},{y}", 0.25)
TBS_SETTINGS = [
    "Record Length,2.0e+02",
    "Sample Interval,4.0e-09",
    "Trigger Point,12",
    ",",
    "Vertical Units,V",
]
LAYOUTS = {
    "plain": (PLAIN, 2.5e-7),
    "Tektronix TBS": (
        "".join(f"{(TBS_SETTINGS + [','] * 200)[i]},,{i * 4e-9:.12f},  {y},\n" for i, y in enumerate(SIGNAL)),
        4e-9,
    ),
    "Tektronix DPO": (
        "Model,DPO4104\n" + "Gating,0.0% to 100.0%\n" * 15 + "Horizontal Units,S\nSample Interval,4e-10\n"
        "Probe Attenuation,10\nLabel,\nTIME,CH1\n" + rows("{t:.4e},{y}", 4e-10),
        4e-10,
    ),
    **{
        f"LeCroy {gap!r}": (
            "LECROYWR104Xi 1234 Waveform\nSegments 1 SegmentSize 200\nSegment TrigTime TimeSinceSegment1\n"
            "#1 01-Jan-2020 0\nTime Ampl\n".replace(" ", gap)
            + rows("{t:.4e}" + gap + "{y}", 1e-9).replace("e-", "e-0"),
            1e-9,
        )
        for gap in " ,"
    },
    "PicoScope": ("Time,Channel A\n(ms),(V)\n\n" + rows("{t:.3f},{y}", 0.002), 2e-6),
    "PicoScope, Finnish": ("Aika;Kanava A\n(us);(V)\n\n" + rows("{t:.1f};{y}", 0.5, comma=True), 5e-7),
    "QCoDeS": ('# time\tsig\n# "Time (ms)"\t"Signal"\n# 200\n' + rows("{t}\t{y}", 2), 2e-3),
    "savetxt": ("# t_ns current\n" + rows("{t:.18e} {y:.18e}", 10), 1e-8),
    "spaces in names": ("Time (ms) Channel A (V)\n" + rows("  {t:8.2f}  {y}", 0.5), 5e-4),
    "spaces and decimal commas": ("t/ms U\n" + rows("{t} {y}", 0.5, comma=True), 5e-4),
    "quoted decimal commas": ("t [ms],U\n" + rows('"{t}"|"{y}"', 0.5, comma=True).replace("|", ","), 5e-4),
    "pandas index": (",time_s,signal\n" + rows("{i},{t},{y}", 0.125), 0.125),
    "pandas numbers": ("0,1\n" + rows("{t},{y}", 0.125), 0.125),
    "pandas series": ("0\n" + rows("{y}"), None),
    "time last": ("signal,time (ms)\n" + rows("{y},{t}", 2), 2e-3),
    "dates": ("when,V\n" + rows("2024-06-04T12:00:00.{i:03d}Z,{y}"), 1e-3),
    "a text column": ("note,t (s),V\n" + rows("ok,{t},{y}", 0.5), 0.5),
    "rate in a comment": ("# Sample rate: 2.5 MSa/s\n" + rows("{y}"), 4e-7),
    "step in a preamble": ("Sample Interval,4,ns\nVoltage\n" + rows("{y}"), 4e-9),
    "step above a bare column": ("dt = 10 ns\n" + rows("{y}"), 1e-8),
    "one column, decimal comma": (rows("{y}", comma=True), None),
    "one row": (",".join(map(str, SIGNAL)), None),
    "unit in a comment": ("# time in ms\ntime,V\n" + rows("{t},{y}", 0.5), 5e-4),
    "Origin": ("Time\tI\nms\tnA\nrun 3\tsensor\n" + rows("{t}\t{y}", 0.5), 5e-4),
    "one column with a unit": ("Current\nnA\n" + rows("{y}"), None),
    "a setting above bare columns": ("dt,1e-3\n" + rows("{i},{y}"), 1e-3),
    "a remark under the header": (
        "# Time (ms),I (nA)\n# run 2, cold\n# B = 0\n" + rows("{t},{y}", 0.5),
        5e-4,
    ),
    "a mark under the units": ("Time,I\nms,nA\n[DATA]\n" + rows("{t},{y}", 0.5), 5e-4),
    "a rule and a mark": ("t/us\tI\n-----\n<begin>\n\n" + rows("{t}\t{y}", 0.5), 5e-7),
    "column by column": ("% col 0 = I (nA)\n% col 1 = Time (ms)\n% gain = 3\n" + rows("{y} {t}", 0.5), 5e-4),
    "QTLab": (
        "# Column 1:\n#\tname: Time\n#\tunits: ms\n# Column 2:\n#\tname: I\n#\ttype: value\n\n"
        + rows("{t}\t{y}", 0.5),
        5e-4,
    ),
    "a setting like a header": ("Time constant (ms)\n# run 2\n# t V\n" + rows("{t} {y}", 0.5), None),
    "a first time of NA": ("Time (ms),I\nNA" + rows("{t},{y}", 0.5).removeprefix("0.0"), 5e-4),
    "a first time that is empty": ("Time (ms),I\n" + rows("{t},{y}", 0.5).removeprefix("0.0"), 5e-4),
    "other times in the preamble": ("Time constant (ms),3\nwait: 10 us\nt,I\n" + rows("{t},{y}", 0.5), 0.5),
    "Keysight B1500": (
        "SetupTitle, demo\nDimension1, 200, 200\nDimension2, 1, 1\nDataName, Time, Id\n"
        + rows("DataValue, {t}, {y}", 0.125),
        0.125,
    ),
    "a label that changes": ("who,t (s),V\n" + rows("b,{t},{y}", 0.5).replace("b,", "a,", 1), 0.5),
    "a header of JSON": ('{"gain": 3}\nt (s),V\n' + rows("{t},{y}", 0.5), 0.5),
    "index": (rows("{i},{y}"), None),
}


@pytest.mark.parametrize(("text", "dt_s"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_gives_the_signal_and_the_time_step(save, text, dt_s):
    recording = read_traces(save(text))
    np.testing.assert_array_equal(recording.traces, [SIGNAL])
    assert recording.dt_s == dt_s


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", ",\n", "\n\n"])
def test_encoding_and_line_ends_change_nothing(save, encoding, line_end):
    recording = read_traces(save(PLAIN.replace("\n", line_end), encoding))
    np.testing.assert_array_equal(recording.traces, [SIGNAL])
    assert (recording.dt_s, recording.channel, recording.unit, recording.notes) == (
        2.5e-7,
        "Current",
        "nA",
        [],
    )


def test_a_headerless_wide_table_is_one_trace_a_row(save):
    traces = SIGNAL.reshape(4, 50)
    text = "\n".join(" ".join(map(str, trace)) for trace in traces)
    np.testing.assert_array_equal(read_traces(save(text)).traces, traces)


def test_several_channels_need_a_choice(save):
    path = save("t (s),X (V),Y (V)\n" + rows("{t},{y},{z}"))
    with pytest.raises(QdotError, match=r"scope.csv has 2 channels \('X', 'Y'\).*--channel"):
        read_traces(path)
    with pytest.raises(QdotError, match="no single channel called 'Z'"):
        read_traces(path, channel="Z")
    for name in ("Y", "y", "Y (V)"):
        np.testing.assert_array_equal(read_traces(path, channel=name).traces, [-SIGNAL])
    np.testing.assert_allclose(abs(read_traces(path, channel="X,Y").traces[0]), 2**0.5 * SIGNAL, rtol=1e-6)
    assert describe_file(path)["channels"] == ["X", "Y"]


def test_a_channel_that_ends_early_is_still_a_channel(save):
    text = "t (s),A,B\n" + "".join(f"{i},{y},{y if i < 20 else ''}\n" for i, y in enumerate(SIGNAL))
    np.testing.assert_array_equal(read_traces(save(text), channel="B").traces, [SIGNAL[:20]])


def test_a_shot_column_splits_the_trace(save):
    text = "shot,V\n" + "".join(f"{i // 50},{y}\n" for i, y in enumerate(SIGNAL))
    np.testing.assert_array_equal(read_traces(save(text)).traces, SIGNAL.reshape(4, 50))


def test_a_blank_line_in_a_lone_column_is_skipped_with_a_note(save):
    recording = read_traces(save("4.5\n5.5\n\n6.5\n\n"))
    np.testing.assert_array_equal(recording.traces, [[4.5, 5.5, 6.5]])
    assert recording.notes == ["skipped blank lines among the numbers, the first at line 3"]


def test_a_footer_is_ignored_with_a_note(save):
    recording = read_traces(save(PLAIN + "End of data\n"))
    np.testing.assert_array_equal(recording.traces, [SIGNAL])
    assert recording.notes == ["ignored the text after the numbers, from line 202"]


@pytest.mark.parametrize(
    ("line", "row", "message"),
    [
        (2, "0,oops", "'oops' in place of a number at line 2"),
        (2, "#REF!,4.5", "'#REF!' in place of a number at line 2"),
        (2, "?,4.5", "at line 2"),
        (2, "about 0,4.5", "at line 2"),
        (4, "Time,Current", "'Time' in place of a number at line 4"),
        (150, "37,4,5", "more numbers at line 150"),
    ],
)
def test_a_bad_row_is_reported_with_its_place(save, line, row, message):
    lines = PLAIN.splitlines()
    lines[line - 1] = row
    with pytest.raises(QdotError, match=message):
        read_traces(save("\n".join(lines)))


def test_a_long_table_keeps_every_row_and_counts_lines_across_batches(save):
    text = "V\n" + rows("{y}") * 600
    np.testing.assert_array_equal(read_traces(save(text)).traces[0], np.tile(SIGNAL, 600))
    with pytest.raises(QdotError, match="line 120002"):
        read_traces(save(text + "oops\n1.0\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,signal\n", "no columns of numbers"),
        ("4.5\n", "no trace of two or more"),
        ("\x00\x01\x02\x03binary", "no known format"),
        ("4,25\n5,13\n4,71\n" * 5, "may be one number or two"),
        ("t\tcounts\n" + "1\t1,024\n2\t998\n" * 5, "may group thousands"),
        ("t;V\n" + "0,5;1.234,5\n" * 5, "grouped digits"),
        ("t,V\n" + rows("{t} ms,{y}"), "no units"),
        ("time (s)\n" + rows("{t}"), "no signal"),
    ],
)
def test_text_that_is_no_trace_or_is_ambiguous_is_refused(save, text, message):
    with pytest.raises(QdotError, match=f"scope.csv .*{message}"):
        read_traces(save(text))


def test_text_past_the_size_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(table, "MAX_TEXT_BYTES", 100)
    with pytest.raises(QdotError, match="past the limit"):
        read_traces(save(PLAIN))


def test_reading_text_imports_no_heavy_library(save):
    script = (
        f"import sys, qdot_lightning.io.readers as r; r.read_traces({str(save(PLAIN))!r}); "
        "print({'torch', 'pandas', 'scipy', 'zarr', 'h5py', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "text",
    [
        "# all times are given as msec\ntime,V\n" + rows("{t},{y}", 0.5),
        "x axis: delay [ms]\nsample 3\n" + rows("{t},{y}", 0.5),
        "time,V\n" + rows("{t},{y}", 0.5) + "units: ms, V\n",
        "Time (ms),2.5\n[DATA]\n" + rows("{t},{y}", 0.5),
        "time,unit,V\n" + rows("{t},ms,{y}", 0.5),
        "# scope set to milliseconds\ndt,0.5\nV\n" + rows("{y}"),
    ],
    ids=["comment", "title", "footer", "number", "column", "step"],
)
def test_a_unit_that_fits_no_column_is_never_read_as_seconds(save, text):
    with pytest.raises(QdotError, match=r"perhaps m.*--time-unit"):
        read_traces(save(text)).require_dt_s()
    assert read_traces(save(text), time_unit="ms").dt_s == 5e-4


@pytest.mark.parametrize("time_column", ["elapsed", "Elapsed (ticks)", "3"])
def test_the_user_can_name_the_time_column_and_its_unit(save, time_column):
    path = save("who,V,elapsed (ticks)\n" + rows("me,{y},{t}", 4))
    recording = read_traces(path, time_column=time_column, time_unit="ns")
    np.testing.assert_array_equal(recording.traces, [SIGNAL])
    assert (recording.dt_s, recording.notes) == (4e-9, ["skipped what holds no plain numbers: 'who'"])
    with pytest.raises(QdotError, match=r"no 'clock' that runs along 'V'.*'elapsed'"):
        read_traces(path, time_column="clock", channel="V")
    with pytest.raises(QdotError, match="cannot have times in 'Hz'"):
        read_traces(path, time_unit="Hz")


@pytest.mark.parametrize(
    "header", ["n,time,I\n-,ms,nA", "n,time,I\ncounts,ms,nA", "n,time (ms),I (nA)\nV,--,n/a"]
)
def test_a_units_row_is_known_though_some_columns_have_no_unit(save, header):
    recording = read_traces(save(header + "\n" + rows("{z},{t},{y}", 0.25)), channel="I")
    assert (recording.dt_s, recording.unit, recording.channels) == (2.5e-4, "nA", ["n", "I"])
    np.testing.assert_array_equal(recording.traces[0], SIGNAL)


def test_a_given_unit_wins_with_a_note_and_times_a_count(save):
    recording = read_traces(save(PLAIN), time_unit="ms")
    assert (recording.dt_s, recording.notes) == (2.5e-4, ["'Time' is read in ms, though the file says µs"])
    assert read_traces(save(rows("{i},{y}")), time_unit="us").dt_s == 1e-6


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("", np.nan),
        ("NA", np.nan),
        ("-1.#IND", np.nan),
        ("∞", np.inf),
        ("-∞", -np.inf),
        ("9.9E+37", np.inf),
        ("OVLD", np.inf),
    ],
)
@pytest.mark.parametrize("place", [0, 148])
def test_a_bad_cell_keeps_its_place(save, cell, value, place):
    lines, expected = PLAIN.splitlines(), SIGNAL.copy()
    lines[place + 1], expected[place] = f"{place / 4},{cell}", value
    recording = read_traces(save("\n".join(lines)))
    np.testing.assert_array_equal(recording.traces, [expected])
    assert (recording.dt_s, len(recording.notes)) == (2.5e-7, 1)


@pytest.mark.parametrize(
    "form", ["{t}\t({y}+0.01j)", "{t},{y}-1e-2i", "{t};{y} + 0.01j", " ({t}+0j)  ({y}+-0.01j)"]
)
def test_complex_cells_are_i_and_q(save, form):
    recording = read_traces(save(rows(form, 0.125)))
    np.testing.assert_allclose(recording.traces, [SIGNAL], rtol=1e-6)
    assert (recording.dt_s, recording.axis) == (0.125, (1, 0))


@pytest.mark.parametrize(
    "text", [rows("{t},[{y}]", 0.5), rows("{t}", 0.5), "elapsed,V\n" + rows("{t},ok", 0.5)]
)
def test_times_are_never_taken_for_the_signal(save, text):
    with pytest.raises(QdotError, match="rises at every sample"):
        read_traces(save(text))


def test_a_channel_that_starts_late_is_still_a_channel(save):
    text = "t (s),A,B\n" + "".join(f"{i},{y},{y if 50 <= i < 70 else ''}\n" for i, y in enumerate(SIGNAL))
    np.testing.assert_array_equal(read_traces(save(text), channel="B").traces[0][50:], SIGNAL[50:70])


def test_gzipped_text_is_read_up_to_the_limit_on_text(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(gzip.compress(PLAIN.encode("utf-16")))
    recording = read_traces(tmp_path / "a")
    np.testing.assert_array_equal(recording.traces, [SIGNAL])
    assert recording.dt_s == 2.5e-7
    monkeypatch.setattr(table, "MAX_TEXT_BYTES", len(PLAIN))
    with pytest.raises(QdotError, match="past the limit"):
        read_traces(tmp_path / "a")


def test_dates_in_another_form_are_named_as_the_cause(save):
    with pytest.raises(QdotError, match=r"'04/06/2024 12:00:00\.000' are not read"):
        read_traces(save("when,V\n" + rows("04/06/2024 12:00:00.{i:03d},{y}"))).require_dt_s()


@pytest.mark.parametrize("day", [45355.5, 739315.5], ids=["spreadsheet", "MATLAB"])
def test_dates_that_count_days_are_not_taken_for_seconds(save, day):
    path = save("timestamp,I\n" + "".join(f"{day + 2 * i / 86400!r},{y}\n" for i, y in enumerate(SIGNAL)))
    with pytest.raises(QdotError, match="perhaps days"):
        read_traces(path).require_dt_s()
    assert read_traces(path, time_unit="days").dt_s == pytest.approx(2, rel=1e-5)


def test_seconds_since_midnight_are_not_taken_for_days(save):
    path = save("time,I\n" + "".join(f"{45355.5 + i / 50:.2f},{y}\n" for i, y in enumerate(SIGNAL)))
    assert read_traces(path).dt_s == pytest.approx(0.02)


def test_a_bad_first_row_of_whole_numbers_does_not_replace_the_header(save):
    body = "".join(f"{25 * i},{int(1000 * y)}\n" for i, y in enumerate(SIGNAL[1:], start=1))
    recording = read_traces(save("time (us),counts\n,4000\n" + body))
    assert (recording.channel, recording.dt_s, recording.traces[0][0]) == ("counts", 25e-6, 4000)
    with pytest.raises(QdotError, match="'#DIV/0!' in place of a number at line 2"):
        read_traces(save("time (us),counts\n#DIV/0!,4000\n" + body))
