"""The layouts of oscilloscopes, loggers, radios and apps, however each file is saved."""

import io
import json
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nodes.recordings import recording as reader
from nodes.recordings.advice import with_flags
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from onebit_base.errors import InputError

GRID = np.random.default_rng(0).normal(18, 1, (12, 4)).round(2)
START = datetime(2025, 3, 17, 8)


def rows(line):
    return "".join(
        line.format(*row, k=k, n=k + 1, t=START + timedelta(minutes=k)) + "\n"
        for k, row in enumerate(GRID)
    )


def messages(line, lags=(0,)):
    """A node reports 9 s after the one before. Angle brackets stand for JSON's braces."""
    lines = (
        line.format(i=i, half=i // 2, v=v, t=START + timedelta(seconds=60 * k + 9 * i + lag))
        for (k, i), v in np.ndenumerate(GRID)
        for lag in lags
    )
    return "".join(f"{line}\n" for line in lines).replace("<", "{").replace(">", "}")


PREAMBLE = "Cold store\n" + "".join(
    f"Setting {name}:,{len(name)}\n" for name in "abcdefghijklmnopq"
)
# name: the content, --value, and the period
TABLES = {
    "probes behind one topic": (
        "when,topic,Probe 1,Probe 2,Probe 3,Probe 4\n" + rows("{t},farm/pit,{},{},{},{}"),
        (),
        60,
    ),
    "two probes a device": (
        "time,device,temp_in,temp_out\n" + rows("{t},a,{0},{1}\n{t},b,{2},{3}"),
        (),
        60,
    ),
    "two probes and a battery": (
        "time,device,vbat,left,right\n" + rows("{t},a,3.1,{0},{1}\n{t},b,3.2,{2},{3}"),
        ("left", "right"),
        60,
    ),
    "a station called VAL": ("time,BRE,VAL,LYO,NIC\n" + rows("{t},{},{},{},{}"), (), 60),
    "a date in short words": (
        "Yr Mo Dy BRE VAL LYO NIC\n" + rows("61 1 {n} {} {} {} {}"),
        (),
        86400,
    ),
    "a sensor called probe": ("time,air,probe,wall,val\n" + rows("{t},{},{},{},{}"), (), 60),
    "numbered channels": (
        "axis,1,2,3,4\nms,Volt,Volt,Volt,Volt\n" + rows("{k}5,{},{},{},{}"),
        (),
        0.01,
    ),
    "a step beside the units": (
        "C1,C2,C3,C4,Start,Increment\nVolt,Volt,Volt,Volt,-1e-2,2.5e-4\n" + rows("{},{},{},{},"),
        (),
        2.5e-4,
    ),
    "a step, and a counter": (
        "X,C1,C2,C3,C4,Increment,\nSequence,Volt,Volt,Volt,Volt,2e-3\n" + rows("{k},{},{},{},{},"),
        (),
        2e-3,
    ),
    "captions below numbered columns": (
        ",Time,1,2,3,4,5\nWhat,,Heat,Heat,Damp,Heat,Heat\nSerial,,71,72,72,73,74\n"
        + rows("{n},{t},{},{},55,{},{}"),
        "heat",
        60,
    ),
    "a long preamble, and the clock first": (
        PREAMBLE + "\nTime,a,b,c,d,\n" + rows("{t:%H:%M:%S %d/%b/%Y},{},{},{},{},"),
        (),
        60,
    ),
    "labelled values above the names": (
        "".join(f"Gain {n}: 0.{n}\n" for n in range(40))
        + "time,a,b,c,d\n"
        + rows("{t},{},{},{},{}"),
        (),
        60,
    ),
    "the clock before a numeric date": (
        "Time,a,b,c,d\n" + rows("{t:%H:%M %d/%m/%Y},{},{},{},{}"),
        (),
        60,
    ),
}
UPLINK = '<"ids":<"device_id":"d{i}">,"seen":"{t:%FT%T}Z","up":<"port":1,"temp":{v}>>'
LOGS = {
    "repeated transmissions": messages('<"time":"{t}","id":{i},"temp":{v}>', (0, 0, 1, 2)),
    "sensors that share a channel": messages(
        '<"time":"{t}","channel":{half},"id":4{i},"temp":{v}>'
    ),
    "devices that hop channels": messages(
        '<"time":"{t}","channel":{t.minute},"device":"d{i}","temp":{v}>'
    ),
    "a client's own lines": messages(
        "log: sent PING\nlog: got 1 packet (94 bytes)\nbody:\n" + UPLINK
    ),
    "a client's words before the JSON": messages("waiting\nGot a message: " + UPLINK),
    "indented JSON among a client's lines": messages(
        '<\n  "device": "d{i}",\n  "time": "{t}",\n  "up": <\n    "temp": {v}\n  >\n>\nwaiting'
    ),
    "ids as floats": messages('<"time":"{t}","channel":1.0,"id":4{i}.0,"temp":{v}>'),
    "bytes as Python prints them": messages("up/{i} b'" + UPLINK + "'"),
    "bytes after a client's words": messages("Received on up/{i}: b'" + UPLINK + "'"),
}
SAVED = {
    "as it is": str.encode,
    "UTF-16": lambda text: text.encode("utf-16"),
    "marked, with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "upper case": lambda text: text.upper().replace("B'", "b'").encode(),
    "lower case": lambda text: text.lower().encode(),
}
SEPARATED = {
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "log"

    def read(content, flags="", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording([path], with_flags(RecordingOptions(**options), flags))

    return read


@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_alike_however_it_is_saved(read, name):
    content, value, period = TABLES[name]
    for way, save in (SAVED | SEPARATED).items():
        recording = read(save(content), value=value)
        assert_array_equal(recording.readings, GRID, way)
        assert recording.period == pytest.approx(period), way
        assert not any("different things" in note for note in recording.notes), way


@pytest.mark.parametrize("name", LOGS)
def test_a_log_reads_alike_however_it_is_saved(read, name):
    for way, save in SAVED.items():
        recording = read(save(LOGS[name]), value="temp")
        assert_array_equal(recording.readings, GRID, way)
        assert recording.period == 60, way


def test_a_probe_is_chosen_by_its_device_or_its_column(read):
    content = TABLES["two probes a device"][0]
    assert read(content, only="b").ids == ("b:temp_in", "b:temp_out")
    assert read(content, only="temp_in").ids == ("a:temp_in", "b:temp_in")


def test_a_value_beside_its_details_is_still_the_only_sensor(read):
    assert read("time,value,max,rssi,n\n" + rows("{t},{},{},-70,1")).ids == ("value",)


@pytest.mark.parametrize("name", ["PROBE", "ID"])
def test_a_name_alone_makes_no_column_of_nodes(read, name):
    coarse = np.random.default_rng(0).normal(20, 0.7, (40, 3)).round(1 if name == "ID" else 0)
    lines = (f"{k},{a:g},{b:g},{c:g}\n" for k, (a, b, c) in enumerate(coarse))
    assert_array_equal(read(f"time,VAL,BER,{name}\n" + "".join(lines)).readings, coarse)


def test_names_far_down_are_advised_as_names(read):
    details = "".join(f"key{n},{n}\n" for n in range(500))
    assert advice(read, details + "time,a,b\n" + rows("{t},{},{}")) == ["--header 501"]


def test_numbers_may_be_printed_as_bytes(read):
    assert_array_equal(read(messages("{t} up/{i} b'{v}'")).readings, GRID)


def test_a_steady_sensor_is_not_taken_for_copies(read):
    sessions = [f"{3600 * hour + second},{20 + hour}" for hour in range(4) for second in range(30)]
    assert read("\n".join(["time,a", *sessions])).period == 1


def test_long_names_keep_the_part_in_which_they_differ(read):
    topic = "application/" + "f" * 60 + "/device/box{i}/up"
    ids = read(messages("{t} " + topic + " {v}")).ids
    assert ids == tuple(f"applica…box{i}_up" for i in range(4))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("name", ["time", "since start"])
def test_parquet_durations_keep_their_unit(read, unit, name):
    times = pyarrow.array([timedelta(seconds=2 * k) for k in range(12)], pyarrow.duration(unit))
    pyarrow.parquet.write_table(pyarrow.table({"a": GRID[:, 0], name: times}), file := io.BytesIO())
    recording = read(file.getvalue())
    assert recording.ids == ("a",)
    assert_allclose(recording.times, 2 * np.arange(12))


@pytest.mark.parametrize("packed", [True, False])
def test_an_export_may_hold_metadata(tmp_path, packed):
    files = {
        "Data.csv": "Time (s),a,b,c,d\n" + rows("{k},{},{},{},{}"),
        "META/events.csv": "event,time\nSTART,0\nSTOP,5\nSTART,6\n",
        "phone.csv": "property,value\nmodel,X1\nbuild,1204\nrange,78.4\n",
        "sites.csv": "id,name,lat,lon\n1,North,50.1,8.2\n2,South,49.7,8.3\n",
        "notes.txt": "Taken in the cellar.\n",
        "ReadMe.txt": "1 2\n3 4\n",
    }
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
        archive.extractall(tmp_path / "export")
    recording = read_recording([tmp_path / f"export{'.zip' * packed}"], RecordingOptions())
    assert_array_equal(recording.readings, GRID)
    for name in ("phone.csv", "sites.csv", "notes.txt", "ReadMe.txt"):
        assert name in " ".join(recording.notes)


def advice(read, content):
    """The alternatives that a refusal offers."""
    with pytest.raises(InputError) as refusal:
        read(content)
    return re.findall(r"(?:--[a-z-]+ (?:'[^']*'|[\w-]+) ?)+", str(refusal.value))


def test_advice_names_a_column_so_that_it_cannot_be_mistaken(read):
    content = "axis,1,2,3,4\n" + rows("{k}00.5,{},{},{},{}")
    [flags] = advice(read, content)  # without a time, the axis would count as a node
    assert flags == "--time '#1'"
    assert_array_equal(read(content, flags).readings, GRID)


def test_advice_is_whole(read):
    content = "time,a,b\n" + rows("{k},{},{}") + "12,low,1\n13,2,open\n14,,E7\n"
    assert advice(read, content) == ["--missing 'low' --missing 'open' --missing 'E7'"]


@pytest.mark.parametrize(
    "content",
    [
        "a,b,from,step\n0.5,Volt,-2.5,0.25\n" + rows("{},{},,"),  # would make nodes of the details
        "time,a\n" + rows("{k},{}") + "12,low\n,3\n",  # would only move the error
        "time,a\n" + rows("{k},{}") + rows("1{k:02},x{k}"),  # would need a flag for each row
        "time,a,b\n" + rows("{t},{:.0f},{:.0f}") + "2025-03-32 10:00:00,1,2\n",
        np.random.default_rng(0).bytes(500),
        b"\x7fELF\2\1\1" + bytes(9) + b"\xff\xfe" * 9,
        b"a long preface\n" * 300 + np.random.default_rng(0).bytes(5000),
        b"\xa0\xa1\xff\x81 \xfe\x90\x8d\xff",
    ],
    ids=range(8),
)
def test_a_flag_that_does_not_help_is_not_advised(read, content):
    assert advice(read, content) == []


def test_only_the_code_pages_that_read_the_file_are_advised(read):
    content = ("время,датчик один,датчик два\n" + rows("{t},{},{}")).encode("cp1251")
    offered = [flags.strip() for flags in advice(read, content)]
    assert offered == ["--encoding cp1250", "--encoding cp1251"]


def test_what_could_not_be_tried_is_called_so(read, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_TRIALS", 1)
    with pytest.raises(InputError, match=r"give --date-order dmy; not tried.*--date-order mdy"):
        read("time,a\n01/02/2024,1\n02/02/2024,2\n")


def test_the_hold_that_is_advised_fills_the_gaps(read):
    daily = [{"time": f"2025-03-{day:02}", "a": day} for day in range(1, 13)]
    daily[0]["b"] = daily[6]["b"] = 5
    content = "\n".join(map(json.dumps, daily))
    assert "--hold 7d" in read(content).notes[0]
    assert not np.isnan(read(content, "--hold 7d").readings).any()
