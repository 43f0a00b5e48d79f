import re
import sys
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

import onebit
from nodes.sensors import sources
from nodes.sensors.sensor import hardware_comparator, reading_comparator
from onebit_base.errors import InputError
from onebit_base.loading import load_callable
from tests.nodes.rigs.boards import Asker, documented, ended, write
from tests.support import processes
from tests.support.waiting import until


def w1_slave(millidegrees, verdict="YES", scratchpad="72 01 4b 46 7f ff 0e 10 57"):
    return f"{scratchpad} : crc={scratchpad[-2:]} {verdict}\n{scratchpad} t={millidegrees}\n"


def start(lab, *arguments, **options):
    """Run a Node on a thread, and give an Asker once it has joined."""
    asker, stop = Asker(lab), threading.Event()
    node = onebit.Node("küche", *arguments, port=lab.port, **options)
    thread = threading.Thread(target=node.run, args=[stop])
    thread.start()
    lab.stack.callback(thread.join)
    lab.stack.callback(stop.set)
    asker.sees("küche", "online")
    return asker


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("48312\n", 48312),
        (" -1.5e-3\r\n", -0.0015),
        (w1_slave(23125), 23.125),
        (w1_slave(-1250), -1.25),
        (w1_slave(85000, scratchpad="50 05 4b 46 7f ff 10 10 bd"), 85),
    ],
)
def test_readings(text, reading):
    assert sources.parse_reading(text.encode()) == reading


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found ''"),
        ("error 5", "found 'error 5'"),
        ("21,5", "found '21,5'"),
        ("1\n2\n", "expected a number"),
        ("nan", "expected a number"),
        pytest.param("0" * 5000, "more than 4096", id="long"),
        (w1_slave(23125, "NO"), "checksum"),
        (w1_slave(0, scratchpad=" ".join(["00"] * 9)), "only zeros"),
        (w1_slave(85000, scratchpad="50 05 4b 46 7f ff 0c 10 1c"), "power-on"),
        (w1_slave(127937), "outside its range"),
    ],
)
def test_what_is_no_reading(text, cause):
    with pytest.raises(ValueError, match=cause):
        sources.parse_reading(text.encode())


@given(st.floats(-1e100, 1e100), st.sampled_from(["", "\n", " \r\n"]))
def test_any_number_reads_back(value, end):
    assert sources.parse_reading(f"{value!r}{end}".encode()) == value


@given(*[st.integers(-1000, 1000)] * 3, st.sampled_from([-2, -0.5, 0.25, 1]))
def test_a_comparator_gives_the_bit_that_a_reading_would(raw, offset, level, scale):
    threshold = level + 0.1
    expected = raw * scale + offset >= threshold
    assert reading_comparator(lambda: raw, scale, offset)(threshold) == expected
    assert hardware_comparator(lambda at: raw >= at, scale, offset)(threshold) == expected


@pytest.mark.parametrize("result", [None, float("nan"), float("inf"), "fault"])
def test_no_bit_is_made_up(result):
    for comparator in (reading_comparator, hardware_comparator):
        with pytest.raises(ValueError, match=str(result)):
            comparator(lambda *_: result, 1, 0)(0.0)


def test_a_file_that_is_no_longer_written_is_not_read(tmp_path, monkeypatch):
    read = sources.from_file(write(tmp_path / "value", 3), max_age=600)
    assert read() == 3
    later = time.time() + 601
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(ValueError, match="last written"):
        read()


def test_commands(tmp_path):
    assert sources.read_command("echo temp=48.3 | cut -d= -f2", 30) == 48.3
    with pytest.raises(ValueError, match="status 3"):
        sources.read_command("echo 1; exit 3", 30)
    with pytest.raises(ValueError, match="more than"):
        sources.read_command("yes 1", 30)
    with pytest.raises(ValueError, match="status -9"):
        sources.read_command(f"echo 1; sleep 60 & echo $! > {tmp_path}/pid; wait", 1)
    ended([int((tmp_path / "pid").read_text())])


def test_a_hung_command_ends_with_its_node(lab):
    asker, pid = Asker(lab), lab.folder / "pid"
    arguments = ["--command", f"sleep 100 & echo $! > {pid}; wait", "--timeout", 100]
    node = lab.start("node", lab.settings(), "--id", "a", *arguments)
    asker.sees("a", "online")
    asker.send("a", 0)
    started = int(until(lambda: pid.exists() and pid.read_text()))
    assert node.stop() == 0
    ended([started])


def test_a_failed_slow_or_hung_read_skips_its_slot(lab, caplog):
    release = threading.Event()
    lab.stack.callback(release.set)
    steps = [lambda: 1 / 0, lambda: release.wait(60) and 100]
    asker = start(lab, lambda: steps.pop(0)() if steps else 20, timeout=0.5)
    skipped = []
    for cause in ("ZeroDivisionError", "longer than 0.5 s", "has still not ended"):
        skipped.append(asker.send("küche", 50))
        until(lambda: cause in caplog.text, cause)  # noqa: B023
    release.set()
    assert asker.ask("küche", 50) == 0  # the late 100 would give 1
    assert asker.ask("küche", 20) == 1
    assert not set(skipped).intersection(asker.bits("küche"))


def test_a_comparator_joins_again_after_the_broker_restarts(lab):
    asker = start(lab, compare=lambda millivolts: millivolts <= 715, scale=0.1, offset=-50)
    assert asker.brackets("küche", 21.5)
    lab.kill_broker()
    lab.start_broker()
    asker = Asker(lab)
    asker.sees("küche", "online")
    assert asker.brackets("küche", 21.5)


def test_the_command_reads_each_kind_of_source_and_loads_no_maths(lab):
    file = write(lab.folder / "w1_slave", w1_slave(21500))
    (lab.folder / "driver.py").write_text("read = lambda: 21.5\nabove = lambda at: at <= read()")
    kinds = {
        "file": ["--file", file],
        "command": ["--command", "echo 20500", "--scale", 0.001, "--offset", 1],
        "call": ["--call", "driver:read"],
        "compare": ["--compare", f"{lab.folder}/driver.py:above"],
    }
    asker, settings = Asker(lab), lab.settings()
    options = {"cwd": lab.folder, "env": {"PYTHONPROFILEIMPORTTIME": "1"}}
    nodes = {
        name: lab.start("node", settings, "--id", name, *arguments, **options)
        for name, arguments in kinds.items()
    }
    assert [name for name in kinds if not asker.brackets(name, 21.5)] == []

    write(file, w1_slave(30000, "NO"))
    slot = asker.send("file", 0)
    nodes["file"].says("checksum is wrong")
    write(file, w1_slave(25000))
    assert asker.brackets("file", 25)
    assert slot not in asker.bits("file")

    assert nodes["file"].stop() == 0
    nodes["call"].kill()
    for name in ("file", "call"):
        asker.sees(name, "offline")
    imported = set(re.findall(r"\| +(\w+)", nodes["file"].output))
    assert "paho" in imported
    assert not imported & {"scipy", "piqp", "matplotlib"}


def test_the_documented_python_node(lab):
    (lab.folder / "my_driver.py").write_text("def read_celsius(): return 21.5")
    lab.settings().rename(lab.folder / "lab.yaml")
    lab.spawn([sys.executable, "-c", documented("python", "my_driver")], cwd=lab.folder)
    assert Asker(lab).brackets("kitchen", 21.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--id", "a"], "give one of"),
        (["--id", "a", "--file", "absent"], "absent is not a file"),
        (["--id", "a/b", "--command", "true"], "cannot hold the character '/'"),
    ],
)
def test_bad_arguments(tmp_path, arguments, cause):
    done = processes.onebit("node", *arguments, cwd=tmp_path)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give one function"),
        ({"read": 21.5}, "give one function"),
        ({"read": float, "compare": bool}, "give one function"),
        ({"read": float, "scale": 0}, "scale cannot be 0"),
        ({"read": float, "timeout": float("nan")}, "timeout"),
        ({"read": float, "port": 0}, "mqtt.port"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        onebit.Node("a", **options)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("math", "expected MODULE"), ("absent:f", "cannot load"), ("math:pi", "no function")],
)
def test_bad_functions(name, cause, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(InputError, match=cause):
        load_callable(name)
