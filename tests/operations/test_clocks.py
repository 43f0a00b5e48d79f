"""A machine that boots in the past, and whose clock later steps either way."""

import os
import subprocess
import time

import pytest

from nodes.sensors import sources
from tests.operations.plain import PlainNodes, names
from tests.support.waiting import program, until


class Clock:
    """The wall clock of the processes that are started with `env`."""

    def __init__(self, folder, seconds=0):
        self._file = folder / "clock"
        self.shift(seconds)
        ask = [program("faketime"), "-m", "-f", "+0", "sh", "-c", 'echo "$LD_PRELOAD"']
        self.env = {
            "LD_PRELOAD": subprocess.check_output(ask, text=True).strip(),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }

    def shift(self, seconds):
        self._seconds = round(seconds)
        (draft := self._file.with_name("draft")).write_text(f"{self._seconds:+}\n")
        draft.replace(self._file)

    def shows(self, estimate):
        return abs(estimate["time"] - time.time() - self._seconds) < 60


def test_steps_disturb_no_slot_and_a_stale_file_stays_stale(lab):
    clock, tap = Clock(lab.folder, 100 - time.time()), lab.tap()
    PlainNodes(lab, names(5)).mute = {"pi"}
    (file := lab.folder / "value").write_text("21")
    settings = lab.settings(slot={"period": 0.05, "deadline": 0.5})
    centre = lab.start("fusion", settings, env=clock.env)
    node = lab.start("node", settings, "--id", "pi", "--file", file, "--max-age", 2, env=clock.env)
    node.says("is dated in the future")
    tap.next_estimates(where=clock.shows)
    until(lambda: file.write_text("21") and tap.estimates()[-1]["nodes"] == 6)
    for seconds in (86_400, -86_400):
        started, before = time.monotonic(), tap.estimates()[-1]
        clock.shift(seconds)
        after = tap.next_estimates(10, clock.shows)
        assert after[-1]["slot"] - before["slot"] < (time.monotonic() - started) / 0.05 + 10
        assert lab.get("/healthz")[0] == 200
        assert lab.metric("onebit_estimate") is not None
    until(lambda: lab.metric("onebit_nodes", state="silent") == 1)
    assert {estimate["nodes"] for estimate in tap.next_estimates(25)} <= {5, 4}
    slots = [estimate["slot"] for estimate in tap.estimates()]
    assert slots == sorted(set(slots))
    assert (centre.process.poll(), node.process.poll()) == (None, None)


def test_blocks_and_their_references_go_on_after_each_step(lab):
    clock, tap = Clock(lab.folder, 100 - time.time()), lab.tap()
    settings = lab.settings(slot={"period": 0.01, "block": 10}, simulation={"nodes": 5})
    services = [lab.start(command, settings, env=clock.env) for command in ("fusion", "nodes")]
    tap.next_estimates(where=clock.shows)
    for seconds in (86_400, -86_400):
        clock.shift(seconds)
        tap.next_estimates(8, clock.shows)
        scored = lab.metric("onebit_squared_reference_total")
        until(lambda: lab.metric("onebit_squared_reference_total") > scored)  # noqa: B023
    assert [service.process.poll() for service in services] == [None, None]


def test_a_files_age_does_not_rest_on_the_wall_clock(tmp_path, monkeypatch):
    clocks = {"time": 5000.0, "monotonic": 0.0}
    for name in clocks:
        monkeypatch.setattr(time, name, lambda name=name: clocks[name])

    def written(at):
        (path := tmp_path / "value").write_text("3")
        os.utime(path, (at, at))
        return path

    read = sources.from_file(written(4990), max_age=60)
    assert read() == 3
    clocks.update(time=1000.0, monotonic=51.0)
    with pytest.raises(ValueError, match=r"last written 61\.0 s ago"):
        read()
    written(1000)
    clocks.update(time=9000.0, monotonic=52.0)
    assert read() == 3
