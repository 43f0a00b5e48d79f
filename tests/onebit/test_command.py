"""The command as a newcomer meets it."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import psutil
import pytest

from broker.server import local
from tests.support.processes import ONEBIT, onebit
from tests.support.waiting import program, until

ROOT = Path(__file__).parents[2]


def test_help_loads_nothing_heavy():
    done = onebit("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "fusion" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"scipy", "piqp", "matplotlib"}


def test_check_passes_good_settings_and_fails_bad_ones(bare_lab):
    assert onebit("check", "-c", bare_lab.settings()).returncode == 0
    done = onebit("check", "-c", bare_lab.settings(noise={"std": 0}, dither="wide"))
    assert done.returncode == 1
    assert "noise.std" in done.stderr
    assert "dither" in done.stderr


def test_check_opens_the_files_of_every_broker(bare_lab):
    mqtt = {"username": "app", "password_file": "key", "tls": {"ca": "ca.pem"}}
    settings = bare_lab.settings(bridge={"mqtt": mqtt, "iotlab": {"root": "lab", "mqtt": mqtt}})
    done = onebit("check", "-c", settings)
    assert done.returncode == 1
    for section in ("bridge", "bridge.iotlab"):
        assert f"{section}.mqtt.password_file: cannot read {bare_lab.folder}/key" in done.stderr
        assert f"{section}.mqtt.tls.ca: cannot use" in done.stderr


@pytest.mark.parametrize(("command", "key"), [("broker", "mqtt"), ("fusion", "http")])
def test_a_port_in_use_is_named(bare_lab, command, key):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = onebit(command, "-c", bare_lab.settings(**{key: {"port": taken.getsockname()[1]}}))
    assert done.returncode == 1
    assert f"{key}.port" in done.stderr
    assert "in use" in done.stderr


def test_services_wait_visibly_for_the_broker(bare_lab):
    program("mosquitto")
    settings = bare_lab.settings(simulation={"nodes": 5})
    centre, fleet = bare_lab.start("fusion", settings), bare_lab.start("nodes", settings)
    for service in (centre, fleet):
        service.says("waiting for the broker")
    broker = bare_lab.start("broker", settings)
    broker.says("with mosquitto")
    bare_lab.tap().next_estimates(3)
    assert [service.stop() for service in (fleet, centre, broker)] == [0, 0, 0]


def test_the_embedded_broker_serves_where_mosquitto_is_missing(bare_lab, monkeypatch):
    monkeypatch.setattr(local, "find_program", lambda name: None)
    bare_lab.start_broker()
    assert "amqtt" in bare_lab.broker.name
    settings = bare_lab.settings(simulation={"nodes": 20})
    tap = bare_lab.tap()
    bare_lab.start("nodes", settings)
    bare_lab.start("fusion", settings)
    tap.next_estimates(10, where=lambda estimate: estimate["nodes"] == 20)


def test_ctrl_c_leaves_no_process_behind(bare_lab):
    demo = bare_lab.spawn([*ONEBIT, "demo"])
    demo.says("NMSE")
    children = psutil.Process(demo.process.pid).children(recursive=True)
    assert children
    os.killpg(demo.process.pid, signal.SIGINT)
    assert demo.process.wait(20) == 0
    until(lambda: not any(child.is_running() for child in children))
    assert "Traceback" not in demo.output


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(tmp_path, source):
    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    copy, venv, git = tmp_path / "copy", tmp_path / "venv", program("git")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "docs", "tests"))
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        run(git, "init", cwd=copy)
        run(git, "add", ".", cwd=copy)
        run(git, "-c", "user.name=t", "-c", "user.email=t@example.org", "commit", "-m.", cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    # Borrow the dependencies but not the checkout: a borrowed folder's .pth files are not read.
    next(venv.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(venv / "bin/python", "-m", "pip", "install", *options, package)
    shutil.rmtree(copy)
    assert str(venv) in run(venv / "bin/python", "-c", "import fusion; print(fusion.__file__)")
    assert "NMSE" in run(venv / "bin/onebit", "demo", "--slots", "30")
