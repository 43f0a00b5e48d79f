"""Files that change under a running centre, and what a power cut leaves of them."""

import contextlib
import math
import os
import shlex
import signal

import psutil
import pytest

from fusion.estimators.protocol import Estimate, Estimates
from fusion.estimators.recipe import Recipe
from fusion.service.storage.record import Record
from fusion.service.storage.state import StateFile
from onebit import read_trace
from onebit_base.errors import InputError
from tests.fusion.test_trace import write
from tests.operations.test_files import rows
from tests.support.processes import ONEBIT
from tests.support.waiting import program

HEADER = b"slot,time,value,std,nodes,saturated,reference,settled\n"
ROW = b"7,1797731050.2,21.5,,5,0,,1\n"


@pytest.mark.parametrize("slot", [{"deadline": 1}, {"block": 5}], ids=["steered", "blocks"])
def test_logrotate_in_each_of_its_ways(lab, slot):
    logrotate, folder, tap = program("logrotate"), lab.folder / "logs", lab.tap()
    files = {"record": str(folder / "record"), "trace": str(folder / "trace")}
    settings = lab.settings(slot={"period": 0.02, **slot}, simulation={"nodes": 4}, **files)
    centre, fleet = lab.start("fusion", settings), lab.start("nodes", settings)
    hangup = f"postrotate\nkill -HUP {centre.process.pid} {fleet.process.pid}\nendscript"
    for way in ("copytruncate", "create", "nocreate", f"create\n{hangup}"):
        tap.next_estimates(5)
        (rules := lab.folder / "rules").write_text(
            f"{' '.join(files.values())} {{\nrotate 9\n{way}\n}}\n"
        )
        rules.chmod(0o644)
        folder.chmod(0o755)
        rotation = lab.spawn([logrotate, "--force", "--state", lab.folder / "status", rules])
        assert (rotation.process.wait(30), rotation.output) == (0, "")
    tap.next_estimates(15)
    assert lab.metric("onebit_write_failures_total") == 0
    assert (fleet.process.poll(), centre.stop()) == (None, 0)

    ends = (".4", ".3", ".2", ".1", "")
    recorded = [[int(row["slot"]) for row in rows(folder / f"record{end}")] for end in ends]
    traced = [read_trace(folder / f"trace{end}") for end in ends]
    assert all(recorded)
    assert all(len(trace.ids) == 4 for trace in traced[1:])
    # Only what is written between logrotate's copying and its truncating can be lost.
    first = max(recorded[1][0], traced[1].slots[0])
    published = {estimate["slot"] for estimate in tap.estimates() if estimate["slot"] >= first}
    assert published <= {slot for part in recorded for slot in part}
    assert published <= {slot for trace in traced for slot in trace.slots.tolist()}


def test_a_hangup_ends_a_service_only_when_its_terminal_has_closed(lab):
    far, near = os.openpty()
    command = shlex.join([*ONEBIT, "fusion", "-c", str(lab.settings())])
    # A session's leader gains the first terminal that it opens.
    shell = ["sh", "-c", f"exec {command} < {os.ttyname(near)}"]
    # Under nohup the signal is ignored, and the service would inherit and respect that.
    centre = lab.spawn(["env", "--default-signal=HUP", *shell])
    os.close(near)
    with os.fdopen(far, "rb"):
        centre.says("running the network")
        assert psutil.Process(centre.process.pid).terminal()
        centre.process.send_signal(signal.SIGHUP)
        with pytest.raises(psutil.TimeoutExpired):
            psutil.Process(centre.process.pid).wait(1)
    assert centre.process.wait(20) == 0


@pytest.mark.parametrize(
    "left",
    [
        bytes(4096),
        HEADER[:9],
        HEADER[:20] + bytes(50),
        HEADER[:-1] + bytes(9),
        bytes(30) + ROW,
        ROW,
    ],
    ids=range(6),
)
def test_a_record_without_its_header_is_set_aside(tmp_path, left):
    (path := tmp_path / "record").write_bytes(left)
    with contextlib.closing(Record(path)) as record:
        record.append(Estimates.of([Estimate(21.5, 5)], 7), [1797731050.2], [math.nan])
    assert (path.read_bytes(), (tmp_path / "record.damaged-1").read_bytes()) == (HEADER + ROW, left)


@pytest.mark.parametrize("other", [b"slot,time\n1,2\n", b"1,2,3\n", b"\0\0\0\x18ftypmp42"])
def test_another_file_is_not_taken_for_a_damaged_record(tmp_path, other):
    (path := tmp_path / "other").write_bytes(other)
    with pytest.raises(InputError, match="holds something else"):
        Record(path)
    assert path.read_bytes() == other


def test_rows_go_on_to_the_rotated_file_while_the_new_one_cannot_be_had(tmp_path):
    with contextlib.closing(Record(path := tmp_path / "record")) as record:
        path.rename(tmp_path / "old")
        path.mkdir()
        with pytest.raises(IsADirectoryError):
            record.write(ROW)
        path.rmdir()
        record.write(ROW)
    assert path.read_bytes() == (tmp_path / "old").read_bytes() == HEADER + ROW


def test_a_trace_that_begins_torn_opens_every_time(tmp_path):
    (path := tmp_path / "trace").write_bytes(b"1b\0\0")
    for slot in (1, 2):
        write(path, [slot])
    assert read_trace(path).slots.tolist() == [1, 2]


def test_a_half_written_state_is_kept(tmp_path):
    (tmp_path / "state.part").write_text('{"form')
    state = StateFile(tmp_path / "state", Recipe("track").build())
    state.load()
    state.save()
    assert (tmp_path / "state.part.damaged-1").read_text() == '{"form'
