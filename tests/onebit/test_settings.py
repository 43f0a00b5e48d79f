import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onebit.settings import load_settings
from onebit.settings.document import parse_document
from onebit.settings.network import resolve_network
from onebit.settings.scenario import Scenario
from onebit_base.errors import InputError


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "onebit.yaml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "onebit.yaml")

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_mean_what_was_typed(load, encoding):
    settings = load(
        "network: no\r\nnodes: [7, 010, 1.10, 12:30, küche, null]\r\nnoise: {std: 1e-3}\r\n"
        "mqtt: {username: null, password: 010}\r\nsimulation: {nodes: 1e3}\r\nslot:\r\n",
        encoding,
    )
    assert settings.nodes == ("7", "010", "1.10", "12:30", "küche", "null")
    assert (settings.mqtt.username, settings.mqtt.read_password()) == ("null", "010")
    assert (settings.noise.std, settings.simulation.nodes) == (0.001, 1000)
    assert settings.topics.estimate == "onebit/no/estimate"


def test_the_environment_overrides_the_file(load, monkeypatch):
    for name, value in {
        "MQTT__HOST": "::1",
        "MQTT__PASSWORD": "{010",
        "NODES": "[1, 2]",
        "PORT": "tcp://set-by-kubernetes",
    }.items():
        monkeypatch.setenv(f"ONEBIT_{name}", value)
    settings = load("mqtt: {host: localhost, port: 1884, username: me}")
    assert (str(settings.mqtt.addresses[0]), settings.nodes) == ("[::1]:1884", ("1", "2"))
    assert settings.mqtt.read_password() == "{010"


def test_a_variable_that_lacks_an_underscore_is_pointed_out(load, monkeypatch, caplog):
    monkeypatch.setenv("ONEBIT_MQTT_HOST", "elsewhere")
    assert load("").mqtt.host == "127.0.0.1"
    assert "ONEBIT_MQTT__HOST" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noise:\n  std: 1\n  std: 2", "line 3: the key noise.std is repeated"),
        ("noise: {std:2}", "line 1: a key has no value"),
        ("mqtt:\nport: 1884", "did you mean `mqtt.port`"),
        ("mqtt:\n\tport: 1884", "line 2: indent with spaces"),
        ("nodes: [a]\ntrusted: [b]", "trusted: 'b' is not one of the nodes"),
        ("nosie: {std: 1}", "nosie: unknown key; did you mean `noise`"),
        ("noise: {std: -1}", "noise.std: should be greater"),
        ("noise: {std: [1, .nan]}", r"noise.std\[1\]"),
        ("dither: wide", "dither: should be 'auto'"),
        ("dither: 0", "dither: should be greater"),
        ("nodes: [a, a]", "nodes: 'a' is listed twice"),
        ("nodes: [a/b]", r"nodes\[0\]: 'a/b' cannot hold"),
        ("nodes: 5", "nodes: expected a list"),
        ("mqtt: {prefix: a/#}", "mqtt.prefix"),
        ("mqtt: {host: 'localhost:1883'}", "mqtt.host: .*without a scheme or a port"),
        ("mqtt: {brokers: [localhost]}", "host:port"),
        ("- a", "must hold keys"),
        ("a: [", "line 1"),
        ("a: &a [*a]", "nested too deeply"),
        ("noise: {std: [1, 2]}", "noise.std: .*`nodes` must list them"),
        ("nodes: [a]\nnoise: {std: [1, 2]}", "noise.std: it describes 2 nodes, .* has 1"),
        ("nodes: [a]\nnoise: {std: {b: 1}}", "no entry for the roster's node 'a'"),
        ("nodes: [a, b]\nnoise: {covariance: bad.csv}", "noise.covariance: .*positive definite"),
        ("noise: {covariance: absent.csv}", "noise.covariance: .*absent.csv"),
        ("solver: exact\nnoise: {correlation: 0.5}", "solver: `exact` needs independent"),
    ],
)
def test_a_wrong_setting_is_named(load, text, message):
    with pytest.raises(InputError, match=message):
        resolve_network(load(text, bad="1,2\n2,1\n"))


def test_every_error_is_listed_at_once(load):
    with pytest.raises(InputError, match=r"(?s)3 settings.*mqtt\.port.*slot\.period.*estimator"):
        load("mqtt: {port: 0}\nslot: {period: soon}\nestimator: best")


@pytest.mark.parametrize(
    "text",
    [
        "mqtt: {password: hunter2}",
        "mqtt: {username: me, password: [hunter2]}",
        "mqtt:\n  password: *hunter2",
        "mqtt:\n  password: !hunter2",
        "mqtt:\n  password: 'hunter2",
        "mqtt: {username: me, password:hunter2}",
        "mqtt: {pasword: hunter2}",
        "password: hunter2",
    ],
)
def test_an_error_never_shows_the_password(load, text):
    with pytest.raises(InputError) as caught:
        load(text)
    assert "hunter2" not in str(caught.value)


def test_named_entries_follow_the_roster_or_become_it(load):
    files = {"cov": ",b,a\nb,4,1\na,1,9\n", "at": "node,x,y\nb,3,4\na,0,0\n"}
    listed = resolve_network(load("nodes: [a, b]\nnoise: {covariance: cov.csv}", **files))
    assert np.linalg.inv(listed.recipe.noise.precision(2)).ravel() == pytest.approx([9, 1, 1, 4])
    placed = resolve_network(load("noise: {positions: at.csv, length: 5, std: {a: 1, b: 2}}"))
    assert placed.roster == ("b", "a")
    covariance = np.linalg.inv(placed.recipe.noise.precision(2))
    assert covariance[0] == pytest.approx([4, 2 / np.e])


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("simulation: {nodes: 2}", ("sim-1", "sim-2")),
        ("nodes: [a, b]\nsimulation: {nodes: 100}", ("a", "b")),
        ("nodes: [a, b]\nsimulation: {ids: [b]}", ("b",)),
        ("trusted: [real]\nsimulation: {nodes: 1}", ("sim-1",)),
        ("noise: {std: [1, 2]}", ("sim-1", "sim-2")),
    ],
)
def test_who_is_simulated(load, text, ids):
    assert Scenario(load(text)).ids == ids


@given(st.text("ab1:-,[]{}&*!?|>'\"%#< \n\t\0", max_size=25))
def test_any_text_parses_or_gives_a_message(text):
    with contextlib.suppress(InputError):
        assert isinstance(parse_document(text, "file"), dict | list | str)
