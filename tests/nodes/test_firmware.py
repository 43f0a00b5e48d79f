"""The firmware itself: the C header on the host's compiler, the rest under a real MicroPython."""

import signal
import subprocess

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nodes.rigs.boards import (
    FIRMWARE,
    Asker,
    compiled,
    ended,
    micropython,
    shell_node,
    write,
)
from tests.support.waiting import program, until

requests = st.tuples(st.integers(0, 10**18 - 1), st.floats(-1e100, 1e100, allow_subnormal=False))
noise = st.binary(max_size=300).filter(lambda data: b"T " not in data and b"\1" not in data)
LONGEST = b"T 999999999999999999 -1.2345678901234567e-100\r\n"
NEAR_MISSES = [
    *(b"T 1", b"T 1 ", b"T  1", b"T x 1", b"T -1 1", b"T 1 nan", b"T 1 inf", b"T 1 -", b"T 1 1e"),
    *(b"T 1 1.2.3", b"T 1 2 3", b"T 1 2!", b"T 1 2\x005", b"T 1 2T 2 3", b"t 1 2", b"\xffT 1 2"),
    *(b"T 1 1" + b"0" * 60, b"x" * 48 + b"T 1 2", b"x" * 256 + b"T 1 2", b"B 1 1"),
]


def run(command, data):
    done = subprocess.run(command, input=data, capture_output=True, timeout=60, check=True)
    return done.stdout.decode().splitlines()


def header(data, reading="21.5"):
    checks = ("-fsanitize=undefined,bounds-strict", "-fno-sanitize-recover=all")
    return run([compiled("gcc", "header.c", "-std=c99", "-Wconversion", *checks), reading], data)


def serial_python(data, read="lambda: 21.5"):
    return run(micropython(f"import onebit_serial\nonebit_serial.run({read})"), data)


def answers(lines):
    return [line for line in lines if line.startswith("B")]


def stream(script):
    return b"".join(b"%s\nT %d %r\n" % (junk, *request) for junk, request in script)


@given(st.lists(st.tuples(noise, requests), max_size=8))
def test_the_header_reads_every_threshold_among_noise(script):
    lines = header(stream(script), reading="0")
    assert lines[1::2] == [f"B {slot} {int(level <= 0)}" for _, (slot, level) in script]
    levels = [level for _, (_, level) in script]
    assert list(map(float, lines[::2])) == pytest.approx(levels, rel=2e-15, abs=0)


@settings(max_examples=15)
@given(st.lists(st.tuples(noise, requests), min_size=5, max_size=20))
def test_micropython_reads_every_threshold_among_noise(script):
    expected = [f"B {slot} {int(level <= 0)}" for _, (slot, level) in script]
    assert answers(serial_python(stream(script), "lambda: 0")) == expected


@pytest.mark.parametrize("firmware", [header, serial_python])
def test_a_damaged_line_gets_no_answer_and_a_tie_is_1(firmware):
    data = b"\n".join([*NEAR_MISSES, LONGEST, b"T 007 21.5", b"T 8 21.50001", b"T 9 2"])
    assert answers(firmware(data)) == ["B 999999999999999999 1", "B 007 1", "B 8 0"]


def test_a_failed_read_gets_no_answer():
    assert header(b"T 1 0\n", reading="nan") == ["0"]
    reads = "[lambda: 1 / 0, lambda: None, lambda: float('nan'), lambda: 3]"
    data = b"T 1 0\nT 2 0\nT 3 0\nT 4 0\n"
    lines = serial_python(data, f"lambda reads={reads}: reads.pop(0)()")
    assert lines[:2] == ["", "H"]
    assert answers(lines) == ["B 4 1"]
    assert sum("skipped" in line for line in lines) == 3


def test_the_header_greets_until_thresholds_come_and_when_they_stop():
    lines = header(b"\1\1\1" + b"T 1 0\n\1" * 3 + b"\1\1")
    said = [line for line in lines if line.isalpha()]
    assert said == ["greets", "quiet", "greets", "quiet", "quiet", "quiet", "quiet", "greets"]


def test_the_header_needs_no_library(tmp_path):
    flags = ["-xc", "-std=c99", "-ffreestanding", "-fno-stack-protector", "-fkeep-inline-functions"]
    source, built = FIRMWARE / "serial_node/onebit.h", tmp_path / "onebit.o"
    subprocess.run([program("gcc"), *flags, "-c", source, "-o", built], check=True)
    symbols = dict(line.split()[:2] for line in run([program("nm"), "-P", built], b""))
    assert symbols["onebit_feed"] == "t"
    assert "U" not in symbols.values()


def test_serial_micropython_greets_again(bare_lab):
    command = micropython("import onebit_serial as node; node._QUIET_MS = 600; node.run(float)")
    board = bare_lab.spawn(command, stdin=subprocess.PIPE)
    until(lambda: board.output.split() == ["H", "H"])


def wifi_node(lab, file):
    read = f"def read():\n with open({str(file)!r}) as file: return float(file.read())"
    start = f"onebit_mqtt.run('esp', read, '127.0.0.1', port={lab.port}, keepalive=2)"
    return lab.spawn(micropython(f"import onebit_mqtt\n{read}\n{start}"), "micropython")


def test_micropython_over_mqtt(bare_lab):
    lab, file = bare_lab, write(bare_lab.folder / "value", 21.5)
    program("mosquitto")
    board = wifi_node(lab, file)
    board.says("no broker")
    lab.start_broker()
    asker = Asker(lab)
    assert asker.brackets("esp", 21.5)
    assert asker.ask("esp", "-1.2345678901234567e-100", slot=10**18 - 1) == 1

    skipped = asker.send("esp", "soon")
    board.says("skipped")
    write(file, "nan")
    failed = asker.send("esp", 0)
    board.says("no reading")
    write(file, 25)
    assert asker.brackets("esp", 25)
    assert not {skipped, failed}.intersection(asker.bits("esp"))

    lab.kill_broker()
    lab.start_broker()
    asker = Asker(lab)
    assert asker.brackets("esp", 25)
    asker.sees("esp", "online")
    board.kill()
    asker.sees("esp", "offline")


def test_idle_micropython_pings_announces_itself_and_notices_a_dead_broker(lab):
    asker = Asker(lab)
    board = wifi_node(lab, write(lab.folder / "value", 0))
    # The third comes after 6 s: three keepalives, which only pings can have bridged.
    until(lambda: len(asker.statuses("esp")) >= 3)
    assert (asker.statuses("esp")[:3], board.output) == (["online"] * 3, "")
    lab.broker.process.send_signal(signal.SIGSTOP)
    try:
        board.says("the broker is silent")
    finally:
        lab.broker.process.send_signal(signal.SIGCONT)
    assert asker.brackets("esp", 0)


def test_the_documented_shell_node(lab):
    asker, file = Asker(lab), write(lab.folder / "value", "no sensor")
    node = shell_node(lab, "sh 1", file)
    asker.sees("sh 1", "online")
    skipped = asker.send("sh 1", -1)
    announced = len(asker.statuses("sh 1"))
    until(lambda: len(asker.statuses("sh 1")) > announced)
    write(file, "-2.5\n")
    assert asker.brackets("sh 1", -2.5)
    assert asker.ask("sh 1", "-2.5", slot=10**18 - 1) == 1
    assert asker.ask("sh 1", "-3e-07") == 0
    assert skipped not in asker.bits("sh 1")
    children = [child.pid for child in psutil.Process(node.process.pid).children()]
    node.process.terminate()
    asker.sees("sh 1", "offline")
    ended(children)
