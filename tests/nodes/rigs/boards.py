import contextlib
import functools
import itertools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tty
from pathlib import Path

import psutil

from tests.support.waiting import program, unavailable, until

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
FIRMWARE = ROOT / "nodes/firmware"


@functools.cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="onebit-firmware-")


@functools.cache
def compiled(compiler, source, *flags):
    binary = Path(tempfile.mkdtemp(dir=_scratch().name), Path(source).stem)
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{FIRMWARE}"]
    subprocess.run([program(compiler), *strict, *flags, HERE / source, "-o", binary], check=True)
    return str(binary)


def sketch(counts=146, name="serial_node"):
    """An example sketch, whose sensor then reads `celsius(counts)`."""
    return [compiled("g++", "arduino.cpp", f'-DSKETCH="{name}/{name}.ino"'), str(counts)]


def celsius(counts=146):
    return (counts * 5 / 1024 - 0.5) * 100


@functools.cache
def _umqtt():
    """Someone else's client, under the name that it has on a board."""
    source = Path(sys.prefix, "micropython/umqtt.py")
    if not source.exists():
        unavailable("umqtt is not installed: `make test` does that")
    package = Path(_scratch().name, "umqtt")
    package.mkdir()
    shutil.copy(source, package / "simple.py")
    return str(package.parent)


def micropython(code):
    found = shutil.which("micropython", path=Path(sys.executable).parent) or program("micropython")
    folders = [str(FIRMWARE), *([_umqtt()] if "onebit_mqtt" in code else [])]
    return [found, "-c", f"import sys; sys.path[:0] = {folders!r}\n{code}"]


def sleeper(lab, code, memory="rtc"):
    """A board that runs this main.py in a new process after each deep sleep."""
    folder = Path(tempfile.mkdtemp(dir=lab.folder))
    rig = f"sys.path.append({str(HERE)!r}); import sleepy; sleepy.install({memory!r})"
    loop = ["sh", "-c", 'while "$@"; do :; done', "sh", *micropython(f"{rig}\n{code}")]
    return lab.spawn(loop, "sleeper", cwd=folder)


def documented(language, containing):
    """The one example of docs/nodes.md that holds this text."""
    page = (ROOT / "docs/nodes.md").read_text()
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (block,) = (block for block in blocks if containing in block)
    return block


def impatient_bridge(lab, settings, *arguments):
    """`onebit bridge`, but it gives a board on a port that has just opened less time to boot."""
    code = (
        "from nodes.bridge import bridge; bridge._BOOT_SECONDS = 0.3\n"
        "from onebit.cli import main; main()"
    )
    return lab.spawn([sys.executable, "-c", code, "bridge", "-c", settings, *arguments], "bridge")


def shell_node(lab, name, file):
    program("mosquitto_sub")
    env = {"ID": name, "FILE": str(file), "BROKER": f"-h 127.0.0.1 -p {lab.port}"}
    node = lab.spawn([program("bash"), "-c", documented("bash", "mosquitto_sub")], "shell", env)
    lab.stack.callback(signal_group, node.process, signal.SIGKILL)
    return node


def signal_group(process, number):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, number)


def ended(pids):
    def runs(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    until(lambda: not any(map(runs, pids)), "the processes to end")


def aggregator(folder, nodes):
    pairs = [f"{name}={shlex.join(command)}" for name, command in nodes.items()]
    return shlex.join([sys.executable, str(HERE / "aggregator.py"), str(folder), *pairs])


def write(path, text):
    """All at once, as sysfs would show it."""
    path.with_suffix(".new").write_text(str(text))
    return path.with_suffix(".new").replace(path)


class Board:
    """A program at the far end of a pseudo-terminal, which appears at `device` when plugged in."""

    def __init__(self, lab, name):
        self.device = lab.folder / name
        self.wire = self._near = self._running = None
        self._lab = lab
        lab.stack.callback(self.unplug)

    def plug(self, command=None):
        self.wire, self._near = os.openpty()
        tty.setraw(self._near)
        self.device.symlink_to(os.ttyname(self._near))
        if command:
            self.boot(command)
        return self

    def boot(self, command):
        self.halt()
        self._running = self._lab.spawn(command, "board", stdin=self.wire, stdout=self.wire)

    def halt(self):
        if self._running:
            self._running.kill()

    def unplug(self):
        self.halt()
        if self.wire is not None:
            self.device.unlink()
            os.close(self.wire)
            os.close(self._near)
            self.wire = None


class Asker:
    """Plays the centre by hand."""

    def __init__(self, lab):
        self.tap = lab.tap("node/+/bit", "node/+/status")
        self._slots = itertools.count(1_800_000_000_000)

    def statuses(self, node):
        return [payload.decode() for payload in self.tap.payloads(f"node/{node}/status")]

    def sees(self, node, status):
        until(lambda: self.statuses(node)[-1:] == [status], f"{node} to be {status}")

    def bits(self, node):
        return dict(map(int, bit.split()) for bit in self.tap.payloads(f"node/{node}/bit"))

    def send(self, node, threshold, slot=None):
        slot = slot or next(self._slots)
        self.tap.publish(f"node/{node}/threshold", f"{slot} {threshold}")
        return slot

    def ask(self, node, threshold, slot=None):
        """The bit, asking again while none comes."""
        asked, again_at = [], 0

        def answers():
            nonlocal again_at
            found = [bit for number, bit in self.bits(node).items() if number in asked]
            if not found and time.monotonic() > again_at:
                asked.append(self.send(node, threshold, slot))
                again_at = time.monotonic() + 0.5
            return found

        return until(answers, f"a bit from {node}")[0]

    def brackets(self, node, reading):
        return [self.ask(node, reading + step) for step in (-0.01, 0.01)] == [1, 0]
