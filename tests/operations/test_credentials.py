"""`onebit credentials` and its files. test_security.py shows that mosquitto agrees."""

import errno
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from broker.server.accounts import add_account
from onebit_base.errors import InputError
from tests.operations.plain import run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ONEBIT_BROKER__CREDENTIALS", str(tmp_path / "accounts"))
    return tmp_path / "accounts"


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_password_is_new_each_time_and_stored_only_as_a_hash(folder):
    first, second = run("credentials", "a"), run("credentials", "b")
    assert first.stdout != second.stdout
    assert len(first.stdout.split()) == 1
    assert first.stdout.strip() not in first.stderr + str(contents(folder))
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}


def test_a_password_file_makes_the_command_repeatable(folder, tmp_path):
    file = tmp_path / "secrets" / "a"
    result = run("credentials", "a", "--password-file", file)
    password = file.read_text()
    assert password.strip() not in result.output
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    run("credentials", "a", "--password-file", file, "--id", "b")
    assert file.read_text() == password
    assert "node/b/bit" in contents(folder)["acl"]
    assert "node/a/bit" not in contents(folder)["acl"]


def listed(*name):
    return [line.split("\t") for line in run("credentials", "--list", *name).stdout.splitlines()]


def test_a_further_network_adds_to_the_rights_and_keeps_the_password(folder, monkeypatch):
    run("credentials", "a")
    passwords = contents(folder)["passwords"]
    monkeypatch.setenv("ONEBIT_MQTT__PREFIX", "onebit/lab/annex")
    added = run("credentials", "a", "--role", "reference")
    assert (added.stdout, contents(folder)["passwords"]) == ("", passwords)
    assert "still a node of onebit/lab." in added.stderr
    assert listed() == [["a", "onebit/lab", "node", "a"], ["a", "onebit/lab/annex", "reference"]]
    monkeypatch.delenv("ONEBIT_MQTT__PREFIX")
    run("credentials", "a", "--replace", "--role", "viewer")
    assert listed() == [["a", "onebit/lab/annex", "reference"], ["a", "onebit/lab", "viewer"]]


@pytest.mark.parametrize("role", ["centre", "reference"])
def test_a_reference_topic_goes_with_its_own_network(folder, monkeypatch, role):
    for network, topic in (("one", "x/status"), ("two", "shared"), ("one", "shared"), ("one", "y")):
        monkeypatch.setenv("ONEBIT_NETWORK", network)
        monkeypatch.setenv("ONEBIT_REFERENCE__TOPIC", topic)
        run("credentials", "a", "--role", role, "--replace")
    topics = [line.split()[-1] for line in contents(folder)["acl"].splitlines()[1:]]
    assert [t for t in topics if not t.startswith(("onebit/", "homeassistant/"))] == ["shared", "y"]
    assert topics.count("homeassistant/status") == 2 * (role == "centre")
    assert listed() == [["a", "onebit/two", role], ["a", "onebit/one", role]]


def test_a_bridges_topics_go_with_its_own_network(folder, monkeypatch):
    for network, topic in (("one", "old/#"), ("two", "+/t"), ("one", "new/#")):
        monkeypatch.setenv("ONEBIT_NETWORK", network)
        monkeypatch.setenv("ONEBIT_BRIDGE__TOPIC", topic)
        run("credentials", "a", "--role", "bridge", "--replace")
        run("credentials", "b", "--role", "homeassistant", "--replace", "--topic", "z/#")
    assert listed() == [
        *(["a", f"onebit/{network}", "bridge", "+"] for network in ("two", "one")),
        *(["b", f"onebit/{network}", "homeassistant"] for network in ("two", "one")),
        ["b", "", "topic readwrite z/#"],
    ]
    rights = contents(folder)["acl"].splitlines()
    assert {"topic read new/#", "topic read +/t", "topic read +/status"} < set(rights)
    assert "topic read old/#" not in rights
    monkeypatch.delenv("ONEBIT_BRIDGE__TOPIC")
    monkeypatch.setenv("ONEBIT_BRIDGE__LORAWAN", "chirpstack")
    run("credentials", "c", "--role", "bridge")
    assert "topic read application/+/device/+/event/up" in contents(folder)["acl"]


def test_a_released_folder_opens_whole(folder, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "released/accounts-1", folder)
    before = contents(folder)["acl"].splitlines()
    assert listed() == [
        ["barn", "onebit/lab", "gateway", "barn"],
        ["centre", "onebit/lab", "centre"],
        ["fleet", "onebit/lab", "fleet", "+"],
        ["küche", "onebit/lab", "node", "a", "0a:1b"],
        ["wall", "onebit/lab", "viewer"],
    ]
    monkeypatch.setenv("ONEBIT_NETWORK", "two")
    (tmp_path / "old").write_text("not a secret")
    run("credentials", "centre", "--role", "centre", "--password-file", tmp_path / "old")
    assert set(before) < set(contents(folder)["acl"].splitlines())
    assert [prefix for _, prefix, _ in listed("centre")] == ["onebit/lab", "onebit/two"]


def test_a_fleet_gets_the_ids_of_its_settings(folder, monkeypatch):
    monkeypatch.setenv("ONEBIT_SIMULATION__IDS", "[x, y]")
    run("credentials", "fleet", "--role", "fleet")
    bits = [line for line in contents(folder)["acl"].splitlines() if line.endswith("/bit")]
    assert bits == [f"topic write onebit/lab/node/{name}/bit" for name in "xy"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a"], "exists with another password"),
        (["a", "--password-file", "new"], "exists with another password"),
        (["b", "--password-file", "empty"], "--password-file: empty must hold one line"),
        (["b", "--password-file", "empty/below"], "--password-file: cannot write"),
        (["b", "--remove"], "there is no account 'b'"),
        (["a", "--remove", "--id", "x"], "--remove takes no"),
        (["b\ntopic #"], "NAME:"),
        (["+"], "NAME:"),
        (["a "], "NAME:"),
        (["0a:1b"], "with --id '0a:1b'"),
        ([], "NAME: give"),
        (["b", "--list"], "there is no account 'b'"),
        (["a", "--list", "--remove"], "--list takes no"),
        (["b", "--id", "#"], "--id:"),
        (["b", "--topic", "t"], "--topic: it is for the roles"),
        (["b", "--role", "bridge"], "--topic: give the sensors' topics"),
        (["b", "--role", "device"], "--topic: give the device's topics"),
        (["b", "--role", "device", "--topic", "t\nuser a"], "--topic:"),
        (["b", "--role", "viewer", "--id", "x"], "--id: a viewer speaks for no ids"),
    ],
)
def test_a_refused_run_changes_nothing(folder, monkeypatch, arguments, message):
    run("credentials", "a")
    monkeypatch.chdir(folder)
    (folder / "empty").touch()
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        run("credentials", *arguments)
    assert contents(folder) == before


def test_it_needs_a_folder():
    with pytest.raises(InputError, match=r"broker\.credentials: name the folder"):
        run("credentials", "a")


@pytest.mark.parametrize("writes", [0, 1])
def test_a_full_disk_changes_nothing(folder, monkeypatch, writes):
    run("credentials", "a")
    before, allowed = contents(folder), [None] * writes

    def fsync(_):
        if not allowed:
            raise OSError(errno.ENOSPC, "No space left")
        allowed.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match=r"broker\.credentials: .*No space left"):
        run("credentials", "a", "--replace", "--role", "viewer")
    assert contents(folder) == before


def test_concurrent_runs_lose_nothing(folder):
    names = [f"n{number}" for number in range(24)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: add_account(folder, name, [f"topic read {name}"]), names))
    files = contents(folder)
    assert {line.split(":")[0] for line in files["passwords"].splitlines()} == set(names)
    assert all(f"user {name}\ntopic read {name}\n" in files["acl"] for name in names)


def test_the_lines_of_others_and_the_files_owner_and_mode_are_kept(folder):
    run("credentials", "a")
    acl = folder / "acl"
    acl.write_text(acl.read_text() + "pattern read time\n\n# by hand\nuser ab\ntopic read #\n")
    acl.chmod(0o640)
    owner = os.getuid() or 12345
    os.chown(acl, owner, -1)
    run("credentials", "a", "--remove")
    assert acl.read_text() == "pattern read time\n\n# by hand\nuser ab\ntopic read #\n"
    assert (stat.S_IMODE(acl.stat().st_mode), acl.stat().st_uid) == (0o640, owner)
