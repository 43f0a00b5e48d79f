"""The same readings come out of every format."""

import gzip
import io
import json
import sys
import zipfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nodes.recordings.formats import packed
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from onebit_base.errors import InputError

GRID = np.random.default_rng(0).normal(1, 2, (12, 3)).round(2)
MOMENTS = [datetime(2025, 2, 17, 23, 50) + timedelta(minutes=2 * k) for k in range(12)]


def fields(k):
    return {"d": MOMENTS[k], "t": int(MOMENTS[k].replace(tzinfo=UTC).timestamp()), "k": k}


def wide(line):
    return "".join(line.format(*row, **fields(k)) + "\n" for k, row in enumerate(GRID))


def long(line):
    """In `line`, angle brackets stand for JSON's braces."""
    lines = (line.format(n="abc"[i], v=v, **fields(k)) for (k, i), v in np.ndenumerate(GRID))
    return "".join(f"{line}\n" for line in lines).replace("<", "{").replace(">", "}")


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(header, cells):
    book = openpyxl.Workbook()
    book.active.append(["Logged in the cellar"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Cellar"],
        [],
        header,
        *([*cells(d), *r] for d, r in zip(MOMENTS, GRID, strict=True)),
    ]:
        sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet():
    columns = {
        "time": pyarrow.array(MOMENTS, pyarrow.timestamp("ns", "Europe/Berlin")),
        "a": GRID[:, 0].astype(np.float32),
        "probe": [{"b": b, "c": c} for _, b, c in GRID],
        "tags": [["new"]] * len(GRID),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer := io.BytesIO())
    return buffer.getvalue()


CSV = "time,a,b,c\n" + wide("{d},{},{},{}")
OBJECTS = long('<"device": "{n}", "ts": {t}, "env": <"temp": {v}, "rh": 40>>')
ARRAY = list(map(json.loads, OBJECTS.splitlines()))
LABVIEW = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nChannels\t3\n"
FORMATS = {
    "JSON lines": (OBJECTS, "env.temp"),
    "JSON lines, the last cut off": (OBJECTS + '{"device": "a", "ts', "temp"),
    "JSON lines, wide": (wide('{{"time": "{d}", "t": [{}, {}, "{}"]}}'), None),
    "JSON lines of arrays": (wide("[{t}, {}, {}, {}]"), None),
    "JSON array": (json.dumps(ARRAY, indent=2), "env.temp"),
    "JSON feed": (json.dumps({"channel": {"id": 7}, "feeds": ARRAY}), "env.temp"),
    "mosquitto_sub's JSON": (
        long(r'<"tst":{t},"topic":"x/{n}","qos":0,"payload":"<\"temp\":{v}>">'),
        "payload.temp",
    ),
    "MQTT": (long("{t}.5 home/{n}/temp {v}"), None),
    "MQTT without times": (long("home/{n}/temp {v}"), None),
    "MQTT with JSON": (
        "z/bridge/state online\n" + long('{d:%FT%T}+0100 z/Room {n} <"temp":{v},"state":"ON">'),
        "temp",
    ),
    "MQTT with the sensor's time": (
        long('tele/{n}/SENSOR <"Time":"{d:%FT%T}","DS18B20":<"Id":"{n}0","Temperature":{v}>>'),
        "DS18B20.Temperature",
    ),
    "MQTT with other messages": ("x/a/state not ready\n" + long("{t} x/{n}/temp {v}"), None),
    "MQTT in a CSV": ("time,topic,payload\n" + long('{d},x/{n},"<""t"":{v},""h"":4>"'), "t"),
    "zigbee2mqtt's log": (long("""[{d}] info: z2m: topic 'z/{n}', payload '<"t":{v}>'"""), "t"),
    "Python's print": (long("<'ts': {t}, 'channel': 1, 'id': '{n}', 'ok': True, 'T': {v}>"), "T"),
    "testbed, sentences": (long("{t}.01;m3-{n};Temperature is {v}"), None),
    "serial monitor, a tag": (wide("{d:%T}.250 -> app: a: {} b: {} c: {}"), None),
    "testbed": ("1739836100.1;Aggregator started\n" + long("{t}.01;m3-{n};temp: {v} C"), None),
    "testbed, two values": (long("{t}.01;m3-{n};light=310 lux, temp={v}"), "temp"),
    "serial monitor": ("23:49:59.000 -> Probes: 3\n" + wide("{d:%T}.250 -> {},{},{}"), None),
    "serial monitor, blanks": (wide("{d:%T}.250 -> {} {} {}"), None),
    "serial monitor, labels": (wide("{d:%T}.250 -> T1: {} °C  T2: {} °C  T3: {} °C"), None),
    "serial monitor, a line each": (
        long("[{d}] Sensor {n}: Temperature = {v} *C").replace("\n", "\r\n"),
        None,
    ),
    "serial plotter": (wide("a:{},b:{},c:{}"), None),
    "no times, a line each": ("Probes found: 3\n" + long("Probe {n}: {v}"), None),
    "one label, three values": (wide("{d:%b %d %T} temps: {}, {}, {}"), None),
    "a blank, then commas": (wide("{d:%m/%d/%Y %T} {}C, {}C, {}C"), None),
    "a table that looks labelled": (
        "time,node,value\n"
        + long("{t},id:7{n},{v}").translate(str.maketrans({"a": "1", "b": "2", "c": "3"})),
        None,
    ),
    "one name for three columns": ("Time,T,T,T\n" + wide("{d},{},{},{}"), None),
    "one name over three columns": ("Time\tProbes\n" + wide("{d}\t{}\t{}\t{}"), None),
    "a date in columns": (
        "day,month,year,hour,min,a,b,c\n" + wide("{d:%d,%m,%y,%H,%M},{},{},{}"),
        None,
    ),
    "a date in columns, and a clock": (
        "Year,Month,Day,Time,a,b,c\n" + wide("{d:%Y,%m,%d,%I:%M:%S %p},{},{},{}"),
        None,
    ),
    "a date in bare columns": (wide("{d:%Y %m %d %H %M %S} {} {} {}"), None),
    "LabVIEW": (
        LABVIEW
        + "Delta_X\t120,0\t120,0\t120,0\nX_Value\ta\tb\tc\tComment\n"
        + wide("\t{:.4f}\t{:.4f}\t{:.4f}").replace(".", ","),
        None,
    ),
    "gzip": (gzip.compress(CSV.encode()), None),
    "zip": (zipped({"log.csv": CSV, "__MACOSX/._log.csv": "\0", "photo.jpg": "\0"}), None),
    "zip of loggers": (
        zipped({f"x/{n}.csv": "time,T\n" + wide(f"{{d}},{{{i}}}") for i, n in enumerate("abc")}),
        None,
    ),
    "workbook": (workbook(["time", *"abc"], lambda d: [d]), None),
    "workbook, date and clock": (
        workbook(["date", "time", *"abc"], lambda d: [d.date(), d.time()]),
        None,
    ),
    "Parquet": (parquet(), None),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "log"

    def read(content, progress=str, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording([path], RecordingOptions(**options), progress)

    return read


@pytest.mark.parametrize("name", FORMATS)
def test_reads_as_the_plain_table(read, name):
    content, value = FORMATS[name]
    recording = read(content, value=value or ())
    assert_array_equal(recording.readings, GRID)
    untimed = name in ("MQTT without times", "serial plotter", "no times, a line each")
    assert_allclose(np.diff(recording.times), 1 if untimed else 120)


def test_a_serial_log_is_named_by_its_titles_and_says_what_it_leaves_out(read):
    start = "23:49:58.000 -> 2,1.5\n23:49:59.000 -> in,out,loft\n"
    recording = read(start + wide("{d:%T}.000 -> {},{},{}"))
    assert recording.ids == ("in", "out", "loft")
    assert "left out: 2, the first being line 1 ('2,1.5')" in recording.notes[0]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_a_bomb_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(packed, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="limit"):
        read(pack(b"1\n" * 1_000_000))


@pytest.mark.parametrize("name", ["gzip", "zip", "workbook", "Parquet", "JSON array"])
def test_half_a_file_is_refused(read, name):
    content = FORMATS[name][0]
    with pytest.raises(InputError, match=r"cannot|is not"):
        read(content[: len(content) // 2])


def test_parquet_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"onebit-fusion\[parquet\]"):
        read(FORMATS["Parquet"][0])


def test_progress_is_told_during_a_long_file(read):
    told = []
    read("a,b,c\n" + "1.5,2.5,3.5\n" * 70_000, told.append)
    assert sum(", line " in step for step in told) == 2


@settings(max_examples=200)
@given(st.sampled_from(list(FORMATS)), st.floats(0, 1), st.integers(0, 30), st.binary(max_size=2))
def test_a_damaged_file_is_read_soundly_or_refused(read, name, place, lost, junk):
    content, value = FORMATS[name]
    content = content if isinstance(content, bytes) else content.encode()
    at = int(place * len(content))
    with suppress(InputError):
        recording = read(content[:at] + junk + content[at + lost :], value=value or ())
        assert np.all(np.diff(recording.times) > 0)
        assert not np.isinf(recording.readings).any()
