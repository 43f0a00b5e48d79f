"""Wide tables, long tables and loggers' files, and how their readings fall into slots."""

import subprocess
import sys

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from nodes.recordings import slots
from nodes.recordings.formats import packed
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from nodes.recordings.tables import rows
from onebit_base.errors import InputError

GRID = np.random.default_rng(0).normal(20, 1, (30, 3)).round(2)
UNIX = 1_700_000_040

HOME_ASSISTANT = """entity_id,state,last_changed
binary_sensor.door,on,2024-03-12T10:00:30.000Z
sensor.hall,20.5,2024-03-12T10:00:01.000Z
sensor.hall,unavailable,2024-03-12T10:02:01.000Z
sensor.hall,21.5,2024-03-12T10:04:01.000Z
sensor.loft,18,2024-03-12T10:00:02.000Z
sensor.humidity,55,2024-03-12T10:01:02.000Z
"""


@pytest.fixture
def read(tmp_path):
    def read(files, **options):
        files = {"log.csv": files} if isinstance(files, str) else files
        for name, content in files.items():
            (tmp_path / name).write_text(content, encoding="utf-8")
        return read_recording([tmp_path / name for name in files], RecordingOptions(**options))

    return read


def wide(header, row, slots=range(30)):
    return header + "".join(row.format(*GRID[k], k=k, t=UNIX + 60 * k) + "\n" for k in slots)


def long(header, row, ids="abc", by_node=False):
    cells = sorted(np.ndindex(GRID.shape), key=lambda cell: cell[by_node])
    return header + "".join(
        row.format(t=UNIX + 60 * k, late=UNIX + 60 * k + 7 * i, id=ids[i], v=GRID[k, i]) + "\n"
        for k, i in cells
    )


LAYOUTS = {
    "wide": (wide("time,a,b,c\n", "{t},{},{},{}"), "abc"),
    "wide, time last": (wide("a,b,c,Time (s)\n", "{},{},{},{k}"), "abc"),
    "wide, numeric ids": (wide("time,7,8,9\n", "{k},{},{},{}"), "789"),
    "wide, with pandas' index": (wide(",time,a,b,c\n", "{k},{t},{},{},{}"), "abc"),
    "wide, no names": (wide("", "{t} {} {} {}"), "123"),
    "wide, no names, counted": (wide("", "{k},{},{},{}"), "123"),
    "no time": (wide("a,b,c\n", "{},{},{}"), "abc"),
    "no time, no names": (wide("", "{}\t{}\t{}"), "123"),
    "no time, from pandas": (wide(",0,1,2\n", "{k},{},{},{}"), "012"),
    "long": (long("time,node,value\n", "{t},{id},{v}"), "abc"),
    "long, numeric ids": (long("time,node,temp\n", "{t},{id},{v}", "123"), "123"),
    "long, ids as floats": (long("time,node,value\n", "{t},{id}.0,{v}", "123"), "123"),
    "long, by node": (long("raum;grad;wann\n", "{id};{v};{t}", by_node=True), "abc"),
    "long, unsynchronized": (long("ts,room,temp\n", "{late},{id},{v}"), "abc"),
    "long, unsynchronized, by node": (long("ts,room,T\n", "{late},{id},{v}", by_node=True), "abc"),
    "long, no names": (long("", "{late} {id} {v}"), "abc"),
    "long, more columns": (long("time,node,rssi,value,unit\n", "{t},{id},-70,{v},°C"), "abc"),
    "wide, with entry ids": (wide("time,entry_id,a,b,c\n", "{t},{k},{},{},{}"), "abc"),
    "wide, named by depth": (wide("time,5 cm,0.5,1A\n", "{k},{},{},{}"), ["5 cm", "0.5", "1A"]),
    "two days": (
        {
            "2.csv": wide("time,a,b,c\n", "{t},{},{},{}", range(15, 30)),
            "1.csv": wide("time,c,b,a\n", "{t},{2},{1},{0}", range(15)),
        },
        "abc",
    ),
    "a file a logger": (
        {f"{n}.csv": wide("#,time,T\n", f"{{k}},{{t}},{{{i}}}") for i, n in enumerate("abc")},
        "abc",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_need_no_options(read, name):
    files, ids = LAYOUTS[name]
    recording = read(files)
    assert recording.ids == tuple(ids)
    assert_array_equal(recording.readings, GRID)
    assert_allclose(recording.reference, GRID.mean(axis=1))


def test_naming_the_only_column_of_readings_keeps_the_nodes(read):
    assert_array_equal(read(LAYOUTS["long"][0], value="value").readings, GRID)


def test_short_first_rows_are_data(read):
    recording = read("20.5,,\n" * 2 + wide("", "{},{},{}"))
    assert_array_equal(recording.readings[:3], [[20.5, nan, nan]] * 2 + [GRID[0]])


def test_the_time_column_is_the_one_called_so(read):
    rows = "".join(f"2024-01-01T00:00Z,2024-01-01T00:0{k}Z,{k}.5\n" for k in range(5))
    assert len(read("_start,_time,_value\n" + rows).times) == 5


def test_whole_numbered_readings_are_not_taken_for_ids(read):
    counts = np.random.default_rng(1).normal(512, [0.5, 2, 20], (500, 3)).round().astype(int)
    rows = "".join(f"{k},{a},{b},{c}\n" for k, (a, b, c) in enumerate(counts))
    assert_array_equal(read("time,a,b,c\n" + rows).readings, counts)


UNCLEAR = {
    "ids or readings": (long("", "{late} {id} {v}", "123"), "--node 2", {"node": 2}),
    "ids by node": (long("", "{late} {id} {v}", "123", True), "--node 2", {"node": 2}),
    "ids or status": (
        {f"{i}.csv": wide("time,T,battery\n", f"{{t}},{{{i}}},ok")[:-3] + "low" for i in range(3)},
        "--node none",
        {"node": "none"},
    ),
    "two values": (long("time,node,T,V\n", "{t},{id},{v},3.3"), "--value", {"value": "T"}),
    "two quantities": (
        long("time,node,field,value\n", "{t},{id},temp,{v}\n{t},{id},hum,50"),
        "--where 'field=temp'",
        {"where": "field=temp"},
    ),
    "unknown time": (
        wide("时间,a,b,c\n", "2024年3月12日 12:{k:02},{},{},{}"),
        "--time 1 and --time-format",
        {"time": 1, "time_format": "%Y年%m月%d日 %H:%M"},
    ),
    "names or readings": (wide("1,2,3\n", "{},{},{}"), "--header 1", {"header": 1}),
    "time or readings": (wide("Tijd,a,b,c\n", "{k},{},{},{}"), "--time 1", {"time": 1}),
    "two units": (
        wide("time,a (°C),b (°C),c (°C),h (%)\n", "{t},{},{},{},50"),
        "--value",
        {"value": "*(°c)"},
    ),
    "loggers with two columns": (
        {f"{i}.csv": wide("time,temp,hum\n", f"{{t}},{{{i}}},50") for i in range(3)},
        "--value",
        {"value": "temp"},
    ),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_an_unclear_layout_names_the_flag_that_settles_it(read, name):
    files, flag, options = UNCLEAR[name]
    with pytest.raises(InputError, match=flag):
        read(files)
    assert_array_equal(read(files, **options).readings, GRID)


@pytest.mark.parametrize("value", ["temp*", "2-3", ["#2", "TEMP  B"], "2,3", ["p a", "p b"]])
def test_columns_by_name_pattern_or_number(read, value):
    recording = read(wide("time,Temp A,Temp B,Volts\n", "{t},{},{},{}"), value=value)
    assert recording.ids == ("Temp A", "Temp B")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "hum"}, r"no column; the columns are 1 \('time'\)"),
        ({"value": "9"}, "no column"),
        ({"value": "temp"}, "fits the columns 2"),
        ({"reference": "probe"}, "--reference 'probe'"),
        ({"where": "volts=high"}, "no row meets"),
        ({"only": "cellar"}, "--only"),
        ({"valid": (100, 200)}, "no reading is within --valid 100 200"),
        ({"header": 99}, "--header"),
        ({"period": 1e-300}, "--period"),
    ],
)
def test_an_option_that_fits_nothing_is_an_error(read, options, message):
    with pytest.raises(InputError, match=message):
        read(wide("time,Temp A,Temp B,Volts\n", "{t},{},{},{}"), **options)


@pytest.mark.parametrize("layout", ["wide", "long", "a file a logger"])
def test_a_named_reference_is_no_node(read, layout):
    recording = read(LAYOUTS[layout][0], reference="b")
    assert (recording.ids, recording.reference_name) == (("a", "c"), "b")
    assert_array_equal(recording.reference, GRID[:, 1])


def test_invalid_readings_leave_the_mean_but_reach_the_nodes(read):
    recording = read("time,a,b,c\n0,20,22,124\n1,-39,,124\n", valid=(5, 45))
    assert_array_equal(recording.readings, [[20, 22, 124], [-39, nan, 124]])
    assert_array_equal(recording.reference, [21, nan])


def test_home_assistant_states_stand_until_unavailable(read):
    options = {"period": "1min", "only": ["*hall", "*loft"]}
    recording = read(HOME_ASSISTANT, **options)
    assert recording.ids == ("sensor.hall", "sensor.loft")
    assert any("--hold" in note for note in recording.notes)
    held = read(HOME_ASSISTANT, hold="3min", **options).readings
    assert_array_equal(held.T, [[20.5, 20.5, nan, nan, 21.5], [18, 18, 18, 18, nan]])


def test_a_hygrometer_among_thermometers_is_pointed_out(read):
    assert any("--only 'sensor.humidity'" in note for note in read(HOME_ASSISTANT).notes)
    assert read(LAYOUTS["wide"][0]).notes == ()


def test_a_slowly_rising_sensor_is_not_taken_for_the_time(read):
    with pytest.raises(InputError, match="--time none"):
        read("".join(f"{20 + k // 4 / 10},21.5\n" for k in range(20)))


def test_a_burst_across_the_minute_is_one_slot_and_the_last_reading_counts(read):
    rows = [
        f"{60 * k + late},{node},{k}\n" for k in range(9) for node, late in (("a", -2), ("b", 2))
    ]
    recording = read("time,node,value\n" + "".join(rows) + "3,b,7\n")
    assert recording.period == 60
    assert recording.readings.T.tolist() == [list(range(9)), [7, *range(1, 9)]]


def test_missing_rows_are_empty_slots(read):
    recording = read("time,a\n0,1\n0.1,2\n0.2,3\n0.5,4\n")
    assert_array_equal(recording.readings[:, 0], [1, 2, 3, nan, nan, 4])
    assert_allclose(recording.times, np.arange(6) / 10)


@pytest.mark.parametrize("period", [None, 60])
@pytest.mark.parametrize("stray", [0, 4_000_000_000])
def test_a_stray_date_costs_one_slot_and_is_pointed_out(read, stray, period):
    recording = read(LAYOUTS["wide"][0] + f"{stray},1,2,3\n", period=period)
    assert len(recording.times) == 31
    assert "log.csv, line 32" in recording.notes[-1]


def test_names_become_topic_levels(read):
    recording = read(f"time,a/b,a_b,a+b,{'ü' * 40}1,{'ü' * 40}2\n0,1,2,3,4,5\n")
    assert recording.ids == ("a_b~2", "a_b", "a_b~3", *(f"{'ü' * 7}…{'ü' * 7}{n}" for n in "12"))
    assert "'a/b' to 'a_b~2'" in recording.notes[0]


@pytest.mark.parametrize(
    ("module", "limit"),
    [(packed, "MAX_BYTES"), (rows, "MAX_CELLS"), (slots, "MAX_SLOTS"), (slots, "MAX_GRID")],
)
def test_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 20)
    with pytest.raises(InputError, match="limit"):
        read(LAYOUTS["wide"][0])


@pytest.mark.parametrize(
    "options",
    [
        {"period": "0"},
        {"period": "5 fortnights"},
        {"valid": ["45", "5"]},
        {"encoding": "rot13"},
        {"separator": "::"},
        {"timezone": "Mars/Olympus"},
        {"values": "a"},
    ],
)
def test_wrong_options(options):
    with pytest.raises(ValidationError):
        RecordingOptions(**options)


def test_the_options_load_without_numpy():
    code = "import sys, nodes.recordings.options; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
