"""The record, the state file, and a reference from a foreign sensor."""

import csv
import json
import resource

import pytest

from fusion.estimators.recipe import Recipe
from fusion.service.storage.record import Record
from fusion.service.storage.state import StateFile
from onebit_base.errors import InputError
from tests.operations.plain import PlainNodes, names, near
from tests.support.waiting import until


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_record_survives_a_kill_and_a_torn_row(lab):
    path, tap = lab.folder / "new folder" / "record.csv", lab.tap("estimate", "status")
    PlainNodes(lab, names(5))
    settings = lab.settings(record=str(path))
    centre = lab.start("fusion", settings)
    tap.next_estimates(10)
    centre.kill()
    until(lambda: b"offline" in tap.payloads("status"))
    published = [(e["slot"], e["time"], e["value"]) for e in tap.estimates()]
    kept = [(int(row["slot"]), float(row["time"]), float(row["value"])) for row in rows(path)]
    assert kept[: len(published)] == published

    with path.open("a") as file:
        file.write("17,1.")
    assert lab.start("fusion", settings, "--slots", 3).process.wait(30) == 0
    assert [row["nodes"] for row in rows(path)[len(kept) :]] == [None, "5", "5", "5"]


def test_the_record_never_appends_to_another_file(tmp_path):
    (other := tmp_path / "data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=r"record: .* holds something else"):
        Record(other)
    assert other.read_text() == "a,b\n1,2\n"
    with pytest.raises(InputError, match="record: cannot write"):
        Record(tmp_path)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_is_counted_and_does_not_stop_the_estimates(lab):
    path, tap = lab.folder / "record.csv", lab.tap()
    PlainNodes(lab, names(5))
    centre = lab.start("fusion", lab.settings(record=str(path)))
    tap.next_estimates(30)
    limits = resource.prlimit(centre.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(centre.process.pid, resource.RLIMIT_FSIZE, (2500, limits[1]))
    until(lambda: lab.metric("onebit_write_failures_total") >= 3)
    centre.says("record: cannot write the file")
    resource.prlimit(centre.process.pid, resource.RLIMIT_FSIZE, limits)
    slot = str(tap.next_estimates(5)[-1]["slot"])
    until(lambda: any(row["slot"] == slot and row["nodes"] == "5" for row in rows(path)))


@pytest.mark.parametrize(
    ("field", "payload"), [(None, "21.5"), ("air.temperature", '{"air": {"temperature": 21.5}}')]
)
def test_a_foreign_sensor_is_the_reference(lab, field, payload):
    path, tap = lab.folder / "record.csv", lab.tap()
    PlainNodes(lab, names(20))
    reference = {"topic": "house/hall sensor", "field": field, "window": 20}
    lab.start("fusion", lab.settings(reference=reference, record=str(path)))
    tap.next_estimates(10, where=near(21))
    assert lab.metric("onebit_nmse") is None

    for text in ("unavailable", payload):
        tap.client.publish("house/hall sensor", text)
    until(lambda: lab.metric("onebit_squared_reference_total") == 21.5**2)
    assert lab.metric("onebit_squared_error_total") < 4**2
    assert lab.metric("onebit_dropped_messages_total", kind="reference") == 1
    until(lambda: lab.metric("onebit_nmse") is None, "the NMSE to expire with the reading")
    assert lab.metric("onebit_reference") is None
    assert [row["reference"] for row in rows(path) if row["reference"]] == ["21.5"]
    points = json.loads(lab.get("/live.json")[1])["points"]
    assert [point["reference"] for point in points if point["reference"]] == [21.5]


def test_a_restarted_centre_keeps_what_it_has_learned(lab):
    path, tap = lab.folder / "state.json", lab.tap()
    simulation = {"nodes": 8, "offsets": 3, "signal": {"kind": "constant", "amplitude": 21}}
    settings = lab.settings(
        estimator="track",
        state=str(path),
        slot={"period": 0, "deadline": 1},
        simulation=simulation,
    )

    def offsets():
        return [node["offset"] for node in json.loads(lab.get("/live.json")[1])["nodes"]]

    centre, fleet = lab.start("fusion", settings), lab.start("nodes", settings)
    tap.next_estimates(400)
    until(path.exists, "a save while it runs")
    fleet.kill()  # its announcements stay, so the next centre lists the nodes but learns nothing
    until(lambda: lab.metric("onebit_nodes", state="live") == 0)
    learned = offsets()
    assert max(learned) - min(learned) > 2
    assert centre.stop() == 0

    lab.start("fusion", settings)
    until(lambda: lab.metric("onebit_node_offset", node="sim-8") is not None)
    assert offsets() == pytest.approx(learned, abs=0.05)


@pytest.mark.parametrize(
    "content",
    [b"", b'{"format": 1, "calib', b"\xff\0", b"[]", b'{"format": 0}', b"[" * 100_000]
    + [b'{"format": 1, "calibration": %s}' % value for value in (b"{}", b"null", b"[1]")],
    ids=lambda content: repr(content[:40]),
)
def test_a_damaged_state_is_set_aside(tmp_path, caplog, content):
    path = tmp_path / "state.json"
    (tmp_path / "state.json.damaged-1").write_text("an earlier one")
    path.write_bytes(content)
    state = StateFile(path, Recipe("track").build())
    state.load()
    state.save()
    assert "the state file is damaged" in caplog.text
    assert (tmp_path / "state.json.damaged-1").read_text() == "an earlier one"
    assert (tmp_path / "state.json.damaged-2").read_bytes() == content
    caplog.clear()
    state.load()
    assert "damaged (" not in caplog.text


def test_a_state_from_a_newer_version_stops_the_centre_and_is_left_alone(bare_lab):
    (path := bare_lab.folder / "state.json").write_text('{"format": 99}')
    centre = bare_lab.start("fusion", bare_lab.settings(estimator="track", state=str(path)))
    assert centre.process.wait(30) == 1
    assert f"error: state: {path} has format 99, from a newer onebit" in centre.output
    assert path.read_text() == '{"format": 99}'
