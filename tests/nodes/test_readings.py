"""Which messages are readings, and what a bridge's settings may say of them."""

import json
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from broker.blocks import parse_block
from broker.payloads import parse_references
from broker.settings import MqttSettings
from broker.topics import Topics, check_id
from nodes.bridge import readings as module
from nodes.bridge.readings import LatestReadings
from nodes.bridge.stand_in import BlockStandIn, SteeredStandIn
from onebit_base.errors import InputError
from tests.operations.plain import run
from tests.support.threads import beside
from tests.support.waiting import until

EPOCH = 1_800_000_000
WARM = b'{"temperature": 21.5, "linkquality": 87}'


class Listener:
    """Hears only what the bridge subscribes to, a message a second."""

    def __init__(self, topic_filter, field=None, id_field=None):
        self.readings, self.now = LatestReadings(topic_filter, field, 60, id_field), 0

    def __call__(self, topic, payload, retained=False):
        self.now += 1
        if not isinstance(payload, bytes):
            payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
        if any(topic_matches_sub(name, topic) for name in self.readings.filters):
            self.readings.take(topic, payload, self.now, EPOCH + self.now, retained=retained)
        return self.readings.current(self.now)


def taken(topic_filter, field, messages):
    readings = LatestReadings(topic_filter, field, 60)
    for topic, payload in messages.items():
        readings.take(topic, payload, 0, EPOCH)
    return readings.current(0)


def test_zigbee2mqtt_among_all_else_that_it_says(caplog):
    messages = {
        "küche": WARM,
        "upstairs/bath": b'{"temperature": "23"}',
        "upstairs-bath": WARM,
        "x" * 65: WARM,
        "": WARM,
        "lamp": b'{"state": "ON"}',
        "flat": b'{"temperature": null}',
        "odd": b'{"temperature": true}',
        "huge": b'{"temperature": 1e999}',
        "cut": WARM[:-5],
        "deep": b"[" * 60_000,
        "küche/linkquality": b"87",
        **dict.fromkeys(["bridge/info", "küche/availability", "valve/set", "valve/get"], WARM),
    }
    messages = {f"zigbee2mqtt/{topic}": payload for topic, payload in messages.items()}
    assert taken("zigbee2mqtt/#", "temperature", messages) == {"küche": 21.5, "upstairs-bath": 23}
    assert "already has the id 'upstairs-bath'" in caplog.text


def test_tasmota_and_esphome():
    nested = b'{"Time": "2024-03-01T12:00:00", "DS18B20": {"Temperature": -3.5}, "TempUnit": "C"}'
    messages = {"tele/bridge/SENSOR": nested, "tele/plug/SENSOR": WARM, "tele/a/LWT": b"Online"}
    assert taken("tele/+/SENSOR", "DS18B20.Temperature", messages) == {"bridge": -3.5}
    messages = {"shed/sensor/t/state": b"4.25", "loft/sensor/t/state": b"nan"}
    assert taken("+/sensor/t/state", None, messages) == {"shed": 4.25}
    assert taken("+/sensor/+/state", None, messages) == {"shed-t": 4.25}
    assert taken("shed/sensor/t/state", None, messages) == {"shed-sensor-t-state": 4.25}


def test_a_reading_stands_for_the_hold_and_no_other_message_renews_it(monkeypatch):
    monkeypatch.setattr(module, "MAX_NODES", 1)
    readings = LatestReadings("s/+", None, 60)
    for now, (topic, payload) in enumerate([("s/a", b"1"), ("s/b", b"2"), ("s/a", WARM)]):
        readings.take(topic, payload, now, EPOCH)
    assert (readings.current(60), readings.current(60.5)) == ({"a": 1}, {})
    assert "give --field" in readings.passed_over


@pytest.mark.parametrize("failure", ["nan", "NaN", "-nan", "null", "None", "unavailable"])
def test_a_sensor_that_says_it_has_no_value_drops_out_until_it_has(failure):
    bare, nested = Listener("s/+"), Listener("s/+", "air.t")
    assert [bare("s/a", text) for text in ("1", failure, "1")] == [{"a": 1}, {}, {"a": 1}]
    for value in (failure, None, float("nan")):
        assert nested("s/a", {"air": {"t": 1}}) == {"a": 1}
        assert nested("s/a", {"battery": 90}) == {"a": 1}
        assert nested("s/a", {"air": {"t": value}}) == {}


@pytest.mark.parametrize(
    ("topic_filter", "topic", "status", "offline", "online"),
    [
        ("z/+", "z/{}", "z/a/availability", {"state": "offline"}, {"state": "online"}),
        ("z/#", "z/{}", "z/a/availability", "offline", "online"),
        ("tele/+/SENSOR", "tele/{}/SENSOR", "tele/a/LWT", "Offline", "Online"),
        ("+/sensor/t/state", "{}/sensor/t/state", "a/status", "offline", '"online"'),
    ],
)
def test_an_offline_sensor_drops_out_and_a_replay_does_not_revive_it(
    topic_filter, topic, status, offline, online
):
    hear = Listener(topic_filter)
    hear(topic.format("a"), "1"), hear(topic.format("ab"), "2")
    assert hear(status, offline) == hear(status, online) == {"ab": 2}
    assert hear(topic.format("a"), "1") == {"a": 1, "ab": 2}
    assert hear(status, offline) == hear(topic.format("a"), "1") == {"ab": 2}
    assert hear(status, online) == {"a": 1, "ab": 2}  # it had merely overtaken its status

    hear = Listener(topic_filter)
    assert hear(status, offline, retained=True) == hear(topic.format("a"), "1") == {}
    assert hear(topic.format("a"), "3") == {"a": 3}  # a new value shows that the status is stale


def test_a_gateway_takes_its_sensors_offline_unless_another_hears_them():
    zigbee = Listener("z/+", "temperature")
    assert zigbee("z/a", WARM)
    assert not zigbee("z/bridge/state", {"state": "offline"})
    radio = Listener("rtl_433/+/events", "t", "id")
    for gateway, sensor in (("north", 1), ("south", 1), ("south", 2)):
        radio(f"rtl_433/{gateway}/events", {"id": sensor, "t": 5})
    assert radio("rtl_433/south/availability", "offline") == {"1": 5}
    assert radio("rtl_433/north/availability", "offline") == {}


def test_a_reading_may_come_on_a_status_topic():
    hear = Listener("s/+/status", "t")
    assert hear("s/a/status", {"status": "online", "t": 1}) == {"a": 1}
    assert hear("s/a/status", {"status": "offline", "t": 2}) == {}


@pytest.mark.parametrize(
    "spelled",
    [
        lambda time: 1000 * time,
        lambda time: datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z"),
        lambda time: datetime.fromtimestamp(time + 3600, UTC).strftime("%Y-%m-%dT%H:%M:%S+01:00"),
    ],
)
def test_a_reading_is_as_old_as_its_last_seen(spelled):
    hear = Listener("z/+", "t")
    assert hear("z/dead", {"t": 1, "last_seen": spelled(EPOCH - 70)}) == {}
    assert hear("z/old", {"t": 2, "last_seen": spelled(EPOCH - 50)}) == {"old": 2}
    hear("z/ahead", {"t": 3, "last_seen": spelled(EPOCH + 9000)})
    hear("z/odd", {"t": 4, "last_seen": "N/A"})
    assert (hear.readings.current(11), hear.readings.current(65)) == ({"ahead": 3, "odd": 4}, {})


def test_a_pattern_makes_a_node_of_each_probe_and_follows_tasmotas_renumbering():
    def probe(name, value):
        return {"Id": name, "Temperature": value}

    lone = {"DS18B20": probe("0B", 1), "AM2301": {"Temperature": 3}, "TempUnit": "C"}
    two = {"DS18B20-1": probe("0A", 2), "DS18B20-2": probe("0B", 1.5)}
    hear = Listener("tele/+/SENSOR", "*.Temperature")
    assert hear("tele/shed/SENSOR", lone) == {"shed-0B": 1, "shed-AM2301": 3}
    assert hear("tele/shed/SENSOR", two) == {"shed-0A": 2, "shed-0B": 1.5, "shed-AM2301": 3}
    assert "shed-0A" not in hear("tele/shed/SENSOR", two | {"DS18B20-1": probe("0A", None)})
    assert Listener("+", "DS*.Temperature", "*.Id")("a", lone | two) == {"0A": 2, "0B": 1.5}
    assert Listener("+", "t*", "id")("a", {"id": 7, "t1": 1, "t2": 2}) == {"7-t1": 1, "7-t2": 2}
    assert Listener("+", "t[C].*")("a", {"t[C]": [1, 2]}) == {"a-0": 1, "a-1": 2}
    assert Listener("+", "t.-1")("a", {"t": [1, 2]}) == Listener("+", "t.c")("a", {"t.c": 2})


def test_an_id_field_names_the_node_whatever_its_topic(caplog):
    hear = Listener("rtl_433/+/events", "temperature_C", "id")
    for gateway, name, value in (("a", 41, 1), ("b", 41, 2), ("a", "f3", 3), ("a", None, 4)):
        found = hear(f"rtl_433/{gateway}/events", {"id": name, "temperature_C": value})
    assert found == {"41": 2, "f3": 3}
    assert not caplog.text
    assert hear("rtl_433/a/events", {"id": "a/#", "temperature_C": 5}) == found
    assert "cannot hold the character" in caplog.text


@pytest.mark.parametrize(
    ("field", "first", "second", "advice"),
    [
        ("t", {"id": 1, "t": 5}, {"id": 2, "t": 5}, "--id-field id"),
        ("A.t", {"A": {"t": 5}}, {"A-1": {"t": 5}, "A-2": {"t": 5}}, "--field '*.t'"),
        ("Temp", {"Temp": 5, "TempUnit": "C"}, {"Temp": 41, "TempUnit": "F"}, "TempUnit is 'C'"),
    ],
)
def test_sensors_that_would_be_mixed_up_get_one_warning(caplog, field, first, second, advice):
    hear = Listener("s/+", field)
    hear("s/a", first), hear("s/b", first), hear("s/a", first)
    assert not caplog.text
    hear("s/a", second), hear("s/a", second)
    assert caplog.text.count(advice) == len(caplog.records) == 1


def test_expired_ids_give_their_place_back(monkeypatch, caplog):
    monkeypatch.setattr(module, "MAX_NODES", 70)
    hear = Listener("radio", "t", "id")
    for car in range(500):
        hear("radio", {"id": "garden" if car % 10 == 0 else car, "t": 5})
    assert {"garden", "499"} <= hear.readings.current(hear.now).keys()
    assert len(hear.readings.pop_forgotten()) >= 451 - 70
    assert not caplog.text


def test_a_forgotten_id_leaves_nothing_on_the_broker(lab, monkeypatch):
    monkeypatch.setattr(module, "MAX_NODES", 1)
    tap, topics = lab.tap("node/+/status"), Topics(lab.prefix)
    bridge = SteeredStandIn(LatestReadings("s/+", None, 0.3), topics, False, 0)
    beside(lab, lambda stop: bridge.run(MqttSettings(port=lab.port), stop))
    for name in "ab":
        status = f"node/{name}/status"
        until(lambda: tap.client.publish(f"s/{name}", "1") and tap.payloads(status))  # noqa: B023
    until(lambda: tap.payloads("node/a/status") == [b"online", b"offline", b""])


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["a", "Id", "last_seen", "TempUnit"]), inner)
    ),
    max_leaves=6,
)


@given(
    st.sampled_from([("*", None), ("*.a", None), ("*.a", "*.Id"), ("a", "Id")]),
    st.lists(JSON, max_size=3),
)
def test_any_json_gives_valid_nodes_with_finite_values(fields, messages):
    hear = Listener("s/+", *fields)
    for message in messages:
        for name, value in hear("s/a", json.dumps(message)).items():
            assert check_id(name)
            assert abs(value) <= 1e100


@given(
    st.sampled_from(["#", "a/#", "+", "+/a", "a/+/+", "./+"]),
    st.text("a./\0ü", min_size=1, max_size=8),
    st.sampled_from([None, "a", "0.a", "*", "*.a"]),
    st.binary(max_size=20) | st.sampled_from([b"1", b'{"a": 1}', b'[{"a": 1}]', b"[]", b"{}"]),
)
def test_any_message_gives_a_valid_node_or_none(topic_filter, topic, field, payload):
    for name in taken(topic_filter, field, {topic: payload}):
        assert check_id(name)
        assert topic_matches_sub(topic_filter, topic)


def test_blocks_keep_their_slots_through_a_late_turn_and_a_long_sleep():
    readings = LatestReadings("s/+", None, 1e9)
    readings.take("s/a", b"5", 0, EPOCH)
    bridge = BlockStandIn(readings, Topics("p"), True, 1, 4)
    start = bridge._clock.due
    for slot in (0, 2, 3, 4, 10**6, 10**6 + 3):
        bridge._sample(start + slot + 0.5)
    sent = [(topic.rpartition("/")[2], payload) for topic, payload in bridge._unsent]
    blocks = [parse_block(payload) for leaf, payload in sent if leaf == "block"]
    assert [(each.first, each.masks[0]) for each in blocks] == [(0, 13), (4, 1), (10**6, 9)]
    time, means = parse_references(sent[0][1])
    assert (time, str(means)) == (pytest.approx(blocks[0].time, abs=1e-4), "[5.0, nan, 5.0, 5.0]")


@pytest.mark.parametrize(
    ("flags", "settings", "said"),
    [
        ("--topic a/#/b", {}, "bridge.topic: a wildcard"),
        ("--topic tele/room+", {}, "bridge.topic: a wildcard"),
        ("--topic a/+ --hold soon", {}, "bridge.hold: expected seconds"),
        ("--topic a/+ --gateway g", {}, "a bridge of its own"),
        ("--field t", {}, "need `topic`"),
        ("--topic a --id-field id", {}, "`id_field` needs `field`"),
        ("--topic a --field t --id-field *.Id", {}, "stands for what"),
        ("--topic a/+ --reference", {"reference": {"topic": "t"}}, "unset `reference.topic`"),
        ("--topic a/+", {"slot": {"period": 1e-4, "block": 8}}, "slot.period"),
        ("--lorawan helium", {}, "bridge.lorawan: .*'ttn' or 'chirpstack'"),
        ("--lorawan ttn", {}, "set `slot.period` and `slot.block`"),
        ("--lorawan ttn --serial a=b", {}, "a bridge of its own"),
        ("--lorawan ttn --field t", {}, "not for `lorawan`"),
        ("--topic a/+", {"bridge": {"mqtt": {"port": 1}}}, "give --lorawan"),
        (
            "--lorawan ttn",
            {
                "slot": {"period": 1, "block": 8},
                "bridge": {"mqtt": {"username": "app", "password_file": "missing"}},
            },
            "bridge.mqtt.password_file: cannot read",
        ),
    ],
)
def test_what_cannot_work_is_refused(bare_lab, monkeypatch, flags, settings, said):
    monkeypatch.setattr("onebit.cli.bridge.start_service", lambda level: None)
    with pytest.raises(InputError, match=said):
        run("bridge", "-c", bare_lab.settings(**settings), *flags.split())
