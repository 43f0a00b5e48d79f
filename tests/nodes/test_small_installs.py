"""An install for nodes alone, and a system that lacks what Windows lacks."""

import re
import shlex
import signal
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from onebit_base.errors import OnebitError
from onebit_base.missing import explaining_what_is_missing
from tests.nodes.rigs.boards import HERE, ROOT, Asker, Board, sketch, write
from tests.support.waiting import program, until

REQUIRED = (ROOT / "deploy/node-requirements.txt").read_text().splitlines()[1:]
WINDOWS = [sys.executable, "-P", HERE / "windows.py"]


def installed_for(lines):
    """The files and folders that pip would put in site-packages."""
    for wanted in map(Requirement, lines):
        if not wanted.marker or wanted.marker.evaluate({"extra": ""}):
            found = distribution(wanted.name)
            tops = {file.parts[0] for file in found.files} - {"..", "__pycache__"}
            yield from map(found.locate_file, tops)
            yield from installed_for(found.requires or [])


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """The command, in an environment that has the listed packages and no others."""
    folder = tmp_path_factory.mktemp("small")
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for path in set(installed_for(REQUIRED)):
        (packages / path.name).symlink_to(path)
    (packages / "onebit.pth").write_text(str(ROOT))
    assert not {"numpy", "scipy", "piqp", "matplotlib"} & {each.name for each in packages.iterdir()}
    return [folder / "bin/python", "-I", "-m", "onebit"]


def refusal(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr, done.stderr
    return done.stderr


def test_the_list_for_nodes_is_part_of_the_whole():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(REQUIRED) < set(project["dependencies"])


def test_the_small_install_runs_the_unit_a_block_node_and_a_bridge(lab, small):
    asker, tap, file = Asker(lab), lab.tap("node/+/block"), write(lab.folder / "value", 21.5)
    settings, blocks = lab.settings(), lab.settings(slot={"period": 0.05, "block": 4})
    unit = (ROOT / "deploy/systemd/onebit-node@.service").read_text()
    line = re.search(r"^ExecStart=\S+ (.*)", unit, re.M)[1].replace("$SENSOR", f"--file {file}")
    line = line.replace("/etc/onebit/onebit.yaml", str(settings))
    instances = {"hall-1": "hall-1", r"k\xc3\xbcche\x2d1": "küche-1"}
    for instance in instances:
        lab.spawn([*small, *(word.replace("%i", instance) for word in shlex.split(line))])
    lab.spawn([*small, "node", "-c", blocks, "--id", "attic", "--file", file])
    uno = Board(lab, "uno").plug(sketch())
    lab.spawn([*small, "bridge", "-c", settings, "--serial", uno.device])
    assert all(asker.brackets(name, 21.5) for name in instances.values())
    assert asker.ask("uno", 0) == 1
    until(lambda: tap.payloads("node/attic/block"))


@pytest.mark.parametrize("instance", ["hall-1", r"hall\x2d1"])
def test_systemd_hands_the_node_its_instance_as_written(tmp_path, instance):
    unit = (ROOT / "deploy/systemd/onebit-node@.service").read_text()
    (tmp_path / "onebit-node@.service").write_text(unit.replace("/opt/onebit/bin/onebit", "true"))
    verify = [program("systemd-analyze"), "verify", tmp_path / f"onebit-node@{instance}.service"]
    env = {"SYSTEMD_LOG_LEVEL": "debug"}  # it then shows the unit as it has understood it
    shown = subprocess.run(verify, env=env, capture_output=True, text=True).stdout
    words = shlex.split(re.search(r"Command Line: (true node .*)", shown)[1])
    assert words[words.index("--id") + 1 :][:2] == [instance, "--unescape-id"]
    assert f"EnvironmentFile: /etc/onebit/{instance}.node" in shown


@pytest.mark.parametrize("command", ["fusion", "simulate", "bridge --gateway g --serial x"])
def test_a_command_that_needs_more_names_the_package(bare_lab, small, command):
    said = refusal(*small, *command.split(), "-c", bare_lab.settings())
    assert re.search("needs the package (numpy|scipy|piqp).*`pip install .`", said)


def test_so_does_a_child_process(bare_lab, small):
    code = (
        "from broker.server import local; local.find_program = lambda name: None\n"
        "from onebit.cli import main; main()"
    )
    said = refusal(*small[:2], "-c", code, "broker", "-c", bare_lab.settings())
    assert "needs the package amqtt" in said


def test_without_what_windows_lacks_a_node_runs_and_the_rest_says_so(lab):
    asker, settings = Asker(lab), lab.settings(broker={"credentials": "accounts"})
    node = lab.spawn([*WINDOWS, "node", "-c", settings, "--id", "pc", "--command", "echo 3"])
    for command in (["credentials", "pc"], ["stack"], ["bridge", "--exec", "cat"]):
        assert "not supported on Windows" in refusal(*WINDOWS, *command, "-c", settings)
    assert asker.brackets("pc", 3)
    assert node.stop() == 0


def test_a_missing_signal_is_explained_on_windows_and_a_fault_elsewhere(monkeypatch):
    def reload():
        with explaining_what_is_missing():
            return signal.SIGHUP

    monkeypatch.delattr(signal, "SIGHUP")
    with pytest.raises(AttributeError):
        reload()
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(OnebitError, match=r"signal\.SIGHUP, and so is not supported on Windows"):
        reload()
