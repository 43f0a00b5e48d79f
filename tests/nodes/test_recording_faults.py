"""Unlike quantities, cells that are no readings, and clocks that jump."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from onebit_base.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(*lines, end="\n", **options):
        (tmp_path / "log.csv").write_text("\n".join(lines) + end, encoding="utf-8")
        recording = read_recording([tmp_path / "log.csv"], RecordingOptions(**options))
        return recording, " ".join(recording.notes)

    return read


def rows(line, count=12):
    return [line.format(k=k, v=20 + k / 8) for k in range(count)]


@pytest.mark.parametrize(
    ("top", "line", "flags"),
    [
        ("time,inTemp,outTemp,inRH", "{k},{v},{v},{v}", ["--value '*Temp'", "--value 'inRH'"]),
        ("time,t1,h1,t2,h2", "{k},{v},25,{v},26", ["--value 't1' --value 't2'", "--value 'h*'"]),
        ("time,a,b,c\ns,degC,Deg C,Volts", "{k},{v},{v},24", ["--value 'a' --value 'b'"]),
        ("time,a,b", "{k},{v} °C,{v} °F", ["in °F ('b'): --value 'b'"]),
        ("time,p1,p2,Vbat", "{k},{v},{v},3.7", ["--value 'p*'"]),
        ("time,a,b,c", "{k},{v},{v},1013", ["about 1013 ('c'): --value 'c'"]),
        ("time,node,value,unit", "{k},a,{v},°C\n{k},b,{v},%", ["--only 'a'", "--only 'b'"]),
    ],
)
def test_unlike_quantities_are_told_apart(read, top, line, flags):
    _, notes = read(top, *rows(line))
    assert all(flag in notes for flag in flags), notes


def test_like_quantities_get_no_note(read):
    assert read("time,temp,Humboldt,battery_room_temp", *rows("{k},{v},21.5,{v}"))[1] == ""


@pytest.mark.parametrize("code", ["-9999", "-127.00", "6999", "655.35", "-999.9"])
def test_error_codes_are_gaps(read, code):
    lines = ["time,a,b", *rows("{k},{v},{v}"), f"12,21,{code}"]
    recording, notes = read(*lines)
    assert_array_equal(recording.readings[-1], [21, nan])
    assert f"{float(code):g} (1" in notes
    assert read(*lines, missing="none")[0].readings[-1, 1] == float(code)


def test_a_code_that_could_be_true_is_only_pointed_out(read):
    recording, notes = read("time,a,b", *rows("{k},{v},85.00"))
    assert recording.readings[0, 1] == 85
    assert "--missing=85" in notes


def test_a_code_among_like_readings_is_a_reading(read):
    recording, notes = read("time,a", *(f"{k},{80 + k}" for k in range(12)))
    assert (recording.readings[5, 0], notes) == (85, "")


@pytest.mark.parametrize(("last", "end", "kept"), [("12,2", "\n", nan), ("12,21.5,2", "", 21.5)])
def test_a_number_cut_short_is_a_gap(read, last, end, kept):
    recording, notes = read("time,a,b", *rows("{k},{v},{v}"), last, end=end)
    assert np.nanmin(recording.readings) == 20
    assert_array_equal(recording.readings[12:, 0], [] if np.isnan(kept) else [kept])
    assert "cut off" in notes


def test_a_decimal_comma_may_not_spill_into_empty_columns(read):
    with pytest.raises(InputError, match="line 2: 5 cells under 4 names"):
        read("time,a,b,status", *rows("{k},20,5,,"))
    assert read("time,a,b", *rows("{k},20,21,"))[0].readings.shape == (12, 2)


def test_names_that_differ_in_case_are_pointed_out(read):
    _, notes = read("time,node,value", *rows("{k},in,{v}\n{k},out,{v}"), "12,IN,21")
    assert "'IN' and 'in' (lines 26 and 2)" in notes


def test_one_shared_time_does_not_make_sensors_synchronized(read):
    late = [f"{600 * k + lag},{n},{k}" for n, lag in (("a", 70), ("b", 200)) for k in range(1, 9)]
    recording, _ = read("time,node,value", "0,a,0", "0,b,0", *late)
    assert recording.readings.T.tolist() == [list(range(9))] * 2


@pytest.mark.parametrize(
    ("top", "line"), [("millis,a,b", "{t},{k},{k}"), ("millis,node,value", "{t},a,{k}\n{t},b,{k}")]
)
def test_a_clock_that_restarts_is_continued(read, top, line):
    times = [*range(500, 9000, 500), *range(500, 4000, 500), 500, 1000, 1500]
    recording, notes = read(top, *(line.format(t=t, k=k) for k, t in enumerate(times)))
    assert recording.readings.T.tolist() == [list(range(len(times)))] * 2
    assert f"run on (first at line {2 + 17 * len(line.splitlines())})" in notes


@pytest.mark.parametrize(
    "unset",
    [
        "no time yet ({k})",
        "0000-00-00 00:00",
        "2165/165/165 165:165",
        "1970-01-01 00:0{k}",
        "2000-01-01 00:0{k}",
    ],
)
def test_rows_from_before_the_clock_was_set_are_left_out(read, unset):
    recording, notes = read("time,a", *rows(unset + ",19.5", 3), *rows("2025-02-17 10:{k:02},{v}"))
    assert (len(recording.times), recording.readings[0, 0]) == (12, 20)
    assert "left out: 3, from line 2" in notes


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("layout", ["wide", "newest first", "long", "by node"])
def test_the_hour_that_repeats_in_autumn_is_kept(read, minutes, layout):
    start = datetime(2024, 10, 26, 20, tzinfo=UTC)
    moments = [start + timedelta(minutes=minutes * k) for k in range(40)]
    wide = [f"{m.astimezone(ZoneInfo('Europe/Berlin')):%F %T},{k}" for k, m in enumerate(moments)]
    lines = {
        "wide": ["time,a", *wide],
        "newest first": ["time,a", *wide[::-1]],
        "long": ["time,value,node", *(f"{row},{node}" for row in wide for node in "ab")],
        "by node": ["time,value,node", *(f"{row},{node}" for node in "ab" for row in wide)],
    }[layout]
    recording, _ = read(*lines, timezone="Europe/Berlin")
    assert recording.times.tolist() == [moment.timestamp() for moment in moments]
    assert (range(40) == recording.readings.T).all()
    assert "--timezone" in read(*lines)[1]


@pytest.mark.parametrize(("order", "month"), [("DD/MM/YYYY", 4), ("mm/dd/yyyy", 3)])
def test_the_header_may_state_the_order_of_dates(read, order, month):
    recording, _ = read(f"Time({order}),a", *rows("03/04/2025 10:{k:02},{v}"))
    assert datetime.fromtimestamp(recording.times[0], UTC).month == month
