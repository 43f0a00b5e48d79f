"""However a table is saved, it reads as the clean one does, or the error says what to do."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from nodes.recordings.tables.times import Clock
from onebit_base.errors import InputError

START = datetime(2024, 3, 12, 6, tzinfo=UTC)
MOMENTS = [START + timedelta(hours=6 * k) for k in range(6)]
VALUES = np.array([[1020.5 + k, k - 3.25, np.nan if k == 2 else 21 + k / 2] for k in range(6)])


def table(separator=",", time="{:%Y-%m-%d %H:%M:%S}".format, number="{:.2f}".format, gap=""):
    rows = [["time", "küche", "b", "c"]]
    for moment, values in zip(MOMENTS, VALUES, strict=True):
        rows.append([time(moment), *(gap if np.isnan(v) else number(v) for v in values)])
    return "".join(separator.join(row) + "\n" for row in rows)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def below_header(line):
    return table().replace("\n", f"\n{line}\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording([path], RecordingOptions(**options))

    return read


SAME = {
    "clean": table(),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": table().encode("cp1252"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "tabs": table("\t"),
    "bars": table("|"),
    "blanks": table("   ", gap="nan"),
    "spaces after commas": table(", "),
    "decimal commas": table(";", number=german),
    "decimal commas between blanks": table(" ", number=german, gap="-"),
    "quoted decimal commas": table(number=lambda v: f'"{german(v)}"'),
    "thousands": table(number='"{:,.2f}"'.format),
    "no-break spaces": table(";", number=lambda v: german(v).replace(".", "\xa0")),
    "exponents": table(number="{:.6E}".format),
    "typographic minus": table(number=lambda v: str(v).replace("-", "−")),
    "accountants' minus": table(number=lambda v: f"({-v})" if v < 0 else str(v)),
    "units in cells": table(number="{} °C".format),
    **{gap: table(gap=gap) for gap in ("NaN", "unavailable", "unknown", "#DIV/0!", "#N/A", "inf")},
    "title": "Cellar, March 2024\n\n" + table(),
    "export details": "Exported,2024-04-01,,\nSerial,1234,,\nInterval,60,,\n,,,\n" + table(),
    "sep line": "sep=;\n" + table(";"),
    "commented header": "# made by a script\n# " + table(),
    "group names": "When,Inside,Inside,Outside\n" + table(),
    "units": below_header(",°C,°C,°C"),
    "dashes for units": below_header(",-,-,-"),
    "empty rows": below_header("\n,,,\n  ") + ",,,\n\n",
    "comment": table() + "# restarted, twice\n",
    "repeated header": table() + table(),
    "totals": table() + "Total,1,2,3\nEnd of export\n",
    "trailing separator": table().replace("\n", ",\n"),
    "remarks": table().replace("\n", ",ok\n"),
    "newest first": "".join(np.array(table().splitlines(True))[[0, 6, 5, 4, 3, 2, 1]]),
    "date and clock": table(time="{:%d.%m.%Y,%H:%M}".format).replace("time", "date,time"),
    "unix seconds": table(time=lambda t: f"{t.timestamp():.0f}"),
    "unix nanoseconds": table(time=lambda t: f"{t.timestamp():.0f}000000000"),
    "offset": table(time=lambda t: f"{t + timedelta(hours=2):%m/%d/%Y %H:%M} GMT+02:00"),
    **{
        spelling: table(";", time=lambda t, spelling=spelling: t.strftime(spelling))
        for spelling in (
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M:%S %p",
            "%d.%m.%y %H:%M",
            "%Y/%m/%d %H:%M:%S",
            "%d-%b-%Y %H:%M",
            "%B %d, %Y %I:%M %p",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%a %b %d %H:%M:%S %Y",
            "%Y%m%d%H%M%S",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_clean_table(read, name):
    recording = read(SAME[name])
    assert recording.ids == ("küche", "b", "c")
    assert_array_equal(recording.readings, VALUES)
    assert recording.times.tolist() == [moment.timestamp() for moment in MOMENTS]


REFUSED = {
    "empty": ("", "is empty"),
    "names only": ("time,a,b\n", "no rows"),
    "old workbook": (b"\xd0\xcf\x11\xe0....", "save it as .xlsx or CSV"),
    "damaged archive": (b"PK\x03\x04....", "not a zip file"),
    "binary": (b"time,a\n1,2\0\n", "line 2: a NUL"),
    "other script": (table().replace("küche", "кухня").encode("cp1251"), "line 1.*--encoding"),
    "stray byte": (table().encode() + b"\xff", "line 8.*--encoding"),
    "word": (table().replace("1020.50", "about 1020"), "line 2.*'küche'.*'about 1020'.*--missing"),
    "word in a later row": (table().replace("1.75", "1.7x"), "line 7.*'1.7x'"),
    "huge": (table().replace("1.75", "1e200"), "line 7.*limit"),
    "open quote": (table().replace("-1.25", '"-1.25'), "line 4: a quote"),
    "unquoted comma": (table().replace("1.75", "1,75"), "line 7: 5 cells under 4 names"),
    "unquoted commas throughout": (table(number=german), "line 2: 7 cells under 4 names"),
    "two decimal marks": (table(";").replace("1.75", "1,75"), "line 7.*decimal mark"),
    "thousands or decimals": ("time;a\n0;998\n1;1.002\n", "line 3.*'1.002'.*--decimal"),
    "two units": ("time,a\n0,20 °C\n1,68 °F\n", "line 3.*not in °C"),
    "day or month": ("time,a\n01/02/2024,1\n02/02/2024,2\n", "line 2.*--date-order dmy"),
    "no such day": (table().replace("03-13 12", "03-32 12"), "line 7.*not a time"),
    "no time": (table().replace("2024-03-13 00:00:00", ""), "line 5.*not a time"),
    "no such hour": (table(time="{:%d.%m.%Y %H:%M}".format).replace("18:", "28:"), "line 4"),
    "zone on some": (table().replace("18:00:00", "18:00:00Z"), "line 4.*--timezone"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_names_the_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("time;a\n0;998\n1;1.002\n", decimal="comma").readings[1, 0] == 1002
    assert read("time;a\n0;998\n1;1.002\n", decimal="point").readings[1, 0] == 1.002
    dates = "time,a\n01/02/2024,1\n02/02/2024,2\n"
    assert np.ptp(read(dates, date_order="dmy").times) == 86400
    assert np.ptp(read(dates, date_order="mdy").times) == 31 * 86400
    assert read("time,кухня\n0,1\n".encode("cp1251"), encoding="cp1251").ids == ("кухня",)
    marked = read("time,a,b\n0,-9999.0,1\n1,ERR,2\n2,3,3\n", missing=["-9999", "err"])
    assert_array_equal(marked.readings[:, 0], [np.nan, np.nan, 3])
    assert read("at,a\n2024 073,1\n", time="at", time_format="%Y %j").times[0] == 1710288000


def test_spreadsheet_serial_dates(read):
    serial = table(time=lambda t: str(t.timestamp() / 86400 + 25569))
    assert "--time-unit excel" in read(serial).notes[0]
    with pytest.raises(InputError, match="--time-unit excel"):
        read(serial, period="6h")
    recording = read(serial, time_unit="excel", period="6h")
    assert_allclose(recording.times, [moment.timestamp() for moment in MOMENTS], rtol=0)


def test_a_zone_closes_the_hour_that_summer_time_skips(read):
    spring = "time,a\n" + "".join(f"2024-03-31 0{hour}:00,1\n" for hour in (0, 1, 3, 4))
    assert len(read(spring).times) == 5
    recording = read(spring, timezone="Europe/Berlin")
    assert (len(recording.times), recording.clock) == (4, Clock.UTC)


def test_times_of_day_run_past_midnight(read):
    recording = read("time,a\n23:58,1\n23:59,2\n00:00,3\n00:01,4\n")
    assert recording.readings[:, 0].tolist() == [1, 2, 3, 4]
    assert recording.period == 60
