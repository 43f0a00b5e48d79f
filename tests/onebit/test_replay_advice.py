"""Advice works when it is followed. Every message of `replay` that names a flag has a case here."""

import ast
import csv
import functools
import io
import re
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pytest

from onebit.settings import load_settings
from onebit.settings.matrix import read_matrix
from onebit.settings.scenario import Scenario
from onebit_base.errors import InputError
from tests.support import replaying

ROOT = Path(__file__).parents[2]
SOURCES = ("nodes/recordings/**/*.py", "onebit/offline/replay/*.py", "onebit/cli/replay.py")
FLAG = r"--[a-z][a-z-]*"


class Case(NamedTuple):
    files: object
    """The content of log.csv, or a dict of files."""
    says: str
    followed: str
    """The flags after following the advice."""
    result: tuple = (2, 12, 20.5)
    """Then: the nodes, the slots and the first reference."""
    given: str = ""


def table(header, line, count=12):
    rows = (line.format(k=k, n=k + 1, a=20 + k / 8, b=21 + k / 8) for k in range(count))
    return "".join(f"{row}\n" for row in (header, *rows) if row)


def two_sheets():
    book = openpyxl.Workbook()
    for sheet, level in ((book.active, 0), (book.create_sheet("Ann's loft"), 20)):
        for row in [["time", "a", "b"], *([k, level, level + 1] for k in range(12))]:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def arrays(**variables):
    np.savez(buffer := io.BytesIO(), **variables)
    return buffer.getvalue()


def lagging():
    """Four nodes, each 8 slots behind the one before, on a rumble that begins at rest."""
    rumble = np.convolve(np.random.default_rng(0).normal(size=1200), np.hanning(24))
    columns = [np.pad(rumble, (8 * node, 0))[:1200] for node in range(4)]
    rows = np.column_stack([np.arange(1200), *columns]).round(3).tolist()
    return "time,a,b,c,d\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


LAGGING = lagging()


def loggers(header, *lines):
    return {f"{name}.csv": table(header, line) for name, line in zip("ab", lines, strict=True)}


PAIRS = np.tile([20, 21], (20, 1))
WIDE = table("time,a,b", "{k},{a},{b}")
LONG = table("time,node,value", "{k},a,{a}\n{k},b,{b}")
DAYS = table("time,a,b", "{n:02}/01/2025,{a},{b}")
SERIAL = table("time,a,b", "450{k:02},{a},{b}")
AUTUMN = "time,a,b\n" + "".join(
    f"2024-10-27 0{hour}:{minute},{20 + k},{21 + k}\n"
    for k, (hour, minute) in enumerate((h, m) for h in "012234" for m in ("00", "30"))
)
FAILING = "time,a,b,c,d,e\n" + "".join(
    f"{k},20.{k % 7},20.{k * 3 % 7},20.{k * 2 % 7},20.{k * 5 % 7},{20 if k < 40 else 26}\n"
    for k in range(120)
)
CASES = [
    # Which columns, nodes and rows
    Case(
        table("time,T1,T2,RH", "{k},{a},{b},50"),
        "--value 'T1' --value 'T2'",
        "--value T1 --value T2",
    ),
    Case(
        table("time,a (°C),b (°C),c (%)", "{k},{a},{b},50"), "--value '* (°C)'", "--value '* (°C)'"
    ),
    Case(LONG + "0,rh,50\n", "--only 'a' --only 'b'", "--only 'a' --only 'b'"),
    Case(
        table("time,node,T,V", "{k},a,{a},3\n{k},b,{b},3"), "such as with --value 'T'", "--value T"
    ),
    Case(loggers("time,T,V", "{k},{a},3", "{k},{b},3"), "its column with --value", "--value T"),
    Case(table("time,x,T", "{k},7,{a}\n{k},8,{b}"), "--node 2 or --node none", "--node 2"),
    Case(
        table("time,x,T", "{k}.1,7,{a}\n{k}.2,8,{b}", 3),
        "only one node",
        "--node x --value T",
        (2, 3, 20.5),
        "--value T --node none",
    ),
    Case(
        table("time,room,field,value", "{k},a,rh,50\n{k},b,rh,50\n{k},a,temp,{a}\n{k},b,temp,{b}"),
        "--where 'field=temp'",
        "--where 'field=temp'",
    ),
    Case(LONG, "no row meets --where", "--where 'node=[ab]'", given="--where node=c"),
    Case(LONG, "nodes that --only names", "--only '[ab]'", given="--only c"),
    Case(LONG, "--only 'c' fits no node", "--only a --only b", given="--only a --only c"),
    Case(two_sheets(), r"--sheet 'Ann'\''s loft'", r"--sheet 'Ann'\''s loft'"),
    Case(
        {"log.csv": table("time,a,b,c", "{k},{a},{b},22"), "s.yaml": "nodes: [a, b]"},
        "others with --only",
        "-c s.yaml --only '[ab]'",
        given="-c s.yaml",
    ),
    Case(arrays(raw=PAIRS * 9, warm=PAIRS[:12]), "--variable 'warm'", "--variable warm"),
    Case(arrays(x=PAIRS[:12].T), "--rows nodes", "--rows nodes"),
    Case(arrays(x=PAIRS.T), "if not, give --rows slots", "--rows slots", (20, 2, 20)),
    # The reference
    Case(WIDE.replace("a,b", "a,truth"), "(see --reference)", "--reference none"),
    Case(WIDE, "--reference 'c' is no column", "--reference b", (1, 12, 21), "--reference c"),
    Case(LONG + "0,ab,20\n", "see --reference", "--reference a", (2, 12, 20), "--reference a*"),
    Case(WIDE, "within --valid", "--valid 0 50", given="--valid 0 1"),
    Case(
        FAILING,
        "faulty nodes count",
        "--estimator track --valid 0 25",
        (5, 120, 20),
        "--estimator track",
    ),
    Case(FAILING, "try --estimator track", "--estimator track", (5, 120, 20)),
    # Cells
    Case(WIDE.replace("21.5", "oops"), "with --missing", "--missing oops"),
    Case(WIDE.replace("21.0", "-127"), "--missing none", "--missing none", (2, 12, -53.5)),
    Case(WIDE.replace("21.5", "-40.5"), "--missing=-40.5", "--missing=-40.5"),
    Case(
        FAILING.replace(",26\n", ",20\n").replace("9,20.2", "9,900"),
        "spoil the reference",
        "--missing 900",
        (5, 120, 20),
    ),
    Case("time;a\n0;1.002\n1;998\n", "point or --decimal comma", "--decimal comma", (1, 2, 1002)),
    Case("time;a\n0;1.002\n1;1.003\n", "(see --decimal)", "--decimal comma", (1, 2, 1002)),
    Case(
        "axis,1,2\n" + "".join(f"{k},{20 + k % 2 - k / 99},{21 + k % 3}\n" for k in range(12)),
        "A name wins",
        "--time '#1'",
        given="--time 1",
    ),
    Case(WIDE.replace("a,", "кухня,").encode("cp1251"), "with --encoding", "--encoding cp1251"),
    Case(
        WIDE.replace("a,", "łaz,").encode("cp1250").replace(b"z", b"\xea"),
        "--encoding sets",
        "--encoding cp1250",
    ),
    Case(
        table("time;a;b,x", "{k};{a};{b},1,2").replace(",1,2", ",0,5"),
        "--separator semicolon",
        "--separator semicolon --value a",
        (1, 12, 20),
        "--separator ,",
    ),
    Case(table("31,32,33", "20.5,{a},{b}"), "--header 1", "--header 1", (3, 12, 20.5)),
    Case(table("", "key{k},{k}", 500) + WIDE, "or give --header 501", "--header 501"),
    Case(WIDE, "check --header", "--header 1", given="--header 99"),
    # Times
    Case(table("Tijd,a,b", "{k},{a},{b}"), "--time 1", "--time 1"),
    Case(table("t,a", "{a},{b}"), "taken as the time", "--time none"),
    Case(table("", "2000,1,{n},{a}"), "taken as the date", "--time none", (4, 12, 505.5)),
    Case(
        table("from,to,a,b", "2025-01-01,2025-02-{n:02},{a},{b}"),
        "Times are taken from",
        "--time to",
    ),
    Case(
        table("wann,a,b", "um 12:{k:02},{a},{b}"),
        "--time 1 and --time-format",
        "--time 1 --time-format 'um %H:%M'",
    ),
    Case(
        "at,node,value\n" + table("", "{k},a,{a}") + table("", "{k},b,{b}"),
        "give --time 1",
        "--time at",
        given="--time none",
    ),
    Case(
        table("time,n,a,b", "12:{k}5,{k},{a},{b}", 8), "or give --time 2", "--time n", (2, 8, 20.5)
    ),
    Case(
        table("time,n,a,b", "{k},{k},{a},{b}").replace("\n3,", "\nx,"), "or give --time", "--time n"
    ),
    Case(DAYS, "--date-order dmy", "--date-order dmy"),
    Case(
        table("time,a,b", "01/02/25 10:{k:02},{a},{b}").replace("01/", "13/"),
        "the year last",
        "--date-order ymd",
    ),
    Case(
        table(
            "time,a,b",
            "0{n}/01/2025 00:00,{a},{b}\n0{n}/01/2025 08:00,{a},{b}\n0{n}/01/2025 16:00,{a},{b}",
            4,
        ),
        "days consecutive",
        "--date-order dmy",
    ),
    Case(
        table("time,a,b", "2025-{n:02}-01,{a},{b}").replace("-12-", "-13-"),
        "with --time-format",
        "--time-format %Y-%d-%m",
        (2, 13, 20.5),
    ),
    Case(SERIAL, "give --time-unit excel", "--time-unit excel"),
    Case(SERIAL, "--time-unit excel or", "--time-unit excel --period 1d", given="--period 1d"),
    Case(
        table("time,a,b", "17000000{k:02}000,{a},{b}"),
        "off the calendar",
        "--time-unit ms",
        given="--time-unit excel",
    ),
    Case(AUTUMN, "ends, give --timezone", "--timezone Europe/Berlin"),
    Case(
        table("time,a,b", "2025-01-01 10:{k:02},{a},{b}").replace(":05", ":05Z"),
        "give --timezone",
        "--timezone UTC",
    ),
    Case(
        loggers("time,T", "2025-01-01 10:{k:02},{a}", "2025-01-01 10:{k:02}Z,{b}"),
        "give --timezone UTC",
        "--timezone UTC",
    ),
    Case(
        DAYS.replace("12/01", "13/01"),
        "--date-order dmy",
        "--date-order dmy",
        (2, 13, 20.5),
        "--date-order mdy",
    ),
    Case(
        {"a.csv": table("time,T", "{k},{a}"), "b.csv": table("time,T", "1899-12-{n:02},{b}")},
        "keep time in different ways",
        "--time-unit excel",
        (2, 41, 21),
    ),
    # Slots
    Case(
        "time,a\n" + "".join(f"{t},20\n" for t in (0, 7, 19, 22, 39, 44, 58)),
        "no steady period",
        "--period 20",
        (1, 4, 20),
    ),
    Case(WIDE, "give way", "--period 1", given="--period 3"),
    Case(WIDE, "too short", "--period 1", given="--period 1e-300"),
    Case(
        table("time,a,b", "{k},20,21", 6000),
        "a longer --period",
        "--period 3000",
        (2, 2, 20.5),
        "--period 0.001",
    ),
    Case(
        table("time,a,b,c,d,e,f,g,h,i,j,k,l,m", "{k},20" + ",21" * 12, 4000),
        "fewer nodes",
        "--only a --only b --period 2000",
        (2, 2, 20.5),
        "--period 0.001",
    ),
    Case(table("time,a,b", "{k},{a},").replace("20.0,", "20.0,21"), "--hold 1h", "--hold 1h"),
    # The run
    Case(WIDE, "--skip must be from 0 to 11", "--skip 11", given="--skip 12"),
    Case(WIDE, "must end in .png", "--plot p.svg", given="--plot p.doc"),
    Case(
        WIDE,
        "Few players",
        "--time none --value 2-3 --period 125us --readings r.wav",
        given="--readings r.wav",
    ),
    Case(
        WIDE,
        "whole number of samples",
        "--time none --value 2-3 --period 125us --readings r.wav",
        given="--period 2 --readings r.wav",
    ),
    Case(WIDE, "--align needs --block", "--align 3 --block 4", given="--align 3"),
    Case(WIDE, "--align must be", "--align 3 --block 4", given="--align -1 --block 4"),
    Case(WIDE, "--align found no lag", "--align 0 --block 4", given="--align 3 --block 4"),
    Case(LAGGING, "Some nodes lag", "--block 64 --align 40", (4, 1200, 0), "--block 64"),
    Case(
        LAGGING,
        "those lags blur",
        "--block 64 --align 40 --reference a",
        (3, 1200, 0),
        "--block 64 --align 40",
    ),
    Case(WIDE, "--out and --plot both", "--plot p.svg", given="--out p.svg --plot p.svg"),
]
# This one only says which flag to leave out, which the trace's tests check.
NO_ADVICE = {"a trace holds no readings, so --trace takes no "}


def replay(files, flags):
    """All that the command says, and its result unless it refuses."""
    files = files if isinstance(files, dict) else {"log.csv": files}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, content in files.items():
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        tables = [name for name in files if name.endswith(".csv")]
        try:
            printed, notes = replaying.replay(*tables, "--out", "out.csv", *shlex.split(flags))
        except InputError as error:
            return str(error), None
        rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
        nodes = int(re.search(r"(?m)^nodes +(\d+)", printed)[1])
        return notes + printed, (nodes, len(rows), float(rows[0]["reference"]))


@functools.cache
def said(number):
    return replay(CASES[number].files, CASES[number].given)[0]


@pytest.mark.parametrize("number", range(len(CASES)), ids=[case.says for case in CASES])
def test_following_the_advice_gives_the_right_result(number):
    case = CASES[number]
    [message] = [line for line in said(number).splitlines() if case.says in line]
    assert set(re.findall(FLAG, message)) & set(re.findall(FLAG, case.followed))
    now, result = replay(case.files, case.followed)
    assert result == pytest.approx(case.result), now
    assert message not in now


def test_every_message_that_names_a_flag_has_a_case():
    everything = "\n".join(map(said, range(len(CASES))))
    texts = {
        node.value
        for pattern in SOURCES
        for path in ROOT.glob(pattern)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and re.search(FLAG, str(node.value))
    }
    assert len(texts) > 50
    parts = {part for text in texts for part in text.split("{}")}
    assert {part for part in parts if part not in everything} == NO_ADVICE


@pytest.mark.parametrize(
    ("content", "advice"),
    [("node,x,y\nкухня,1,2\n", "save it as UTF-8$"), ("node,x,y\na,1,5,2,5\n", "separator ','$")],
)
def test_positions_have_no_flags_so_none_is_advised(tmp_path, content, advice):
    (tmp_path / "at.csv").write_text(content, encoding="cp1251")
    with pytest.raises(InputError, match=advice):
        read_matrix(tmp_path / "at.csv", max_rows=9, square=False)


def test_a_recording_in_the_settings_is_advised_settings(tmp_path):
    (tmp_path / "log.csv").write_text(DAYS)
    files = {"simulation.recording.files": [tmp_path / "log.csv"]}
    with pytest.raises(InputError, match=r"give simulation\.recording\.date_order dmy"):
        Scenario(load_settings(None, files))
    followed = files | {"simulation.recording.date_order": "dmy"}
    assert Scenario(load_settings(None, followed)).ids == ("a", "b")
