"""Which messages are readings, and what a bridge's settings may say of them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from broker.blocks import parse_block
from broker.payloads import parse_references
from broker.topics import Topics, check_id
from nodes.bridge import readings as module
from nodes.bridge.readings import LatestReadings
from nodes.bridge.stand_in import BlockStandIn
from onebit_base.errors import InputError
from tests.operations.plain import run

WARM = b'{"temperature": 21.5, "linkquality": 87}'


def taken(topic_filter, field, messages):
    readings = LatestReadings(topic_filter, field, 60)
    for topic, payload in messages.items():
        readings.take(topic, payload, 0)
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
        readings.take(topic, payload, now)
    assert (readings.current(60), readings.current(60.5)) == ({"a": 1}, {})
    assert "give --field" in readings.passed_over


@given(
    st.sampled_from(["#", "a/#", "+", "+/a", "a/+/+", "./+"]),
    st.text("a./\0ü", min_size=1, max_size=8),
    st.sampled_from([None, "a", "0.a"]),
    st.binary(max_size=20) | st.sampled_from([b"1", b'{"a": 1}', b'[{"a": 1}]', b"[]", b"{}"]),
)
def test_any_message_gives_a_valid_node_or_none(topic_filter, topic, field, payload):
    for name in taken(topic_filter, field, {topic: payload}):
        assert check_id(name)
        assert topic_matches_sub(topic_filter, topic)


def test_blocks_keep_their_slots_through_a_late_turn_and_a_long_sleep():
    readings = LatestReadings("s/+", None, 1e9)
    readings.take("s/a", b"5", 0)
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
        ("--topic a/+ --reference", {"reference": {"topic": "t"}}, "unset `reference.topic`"),
        ("--topic a/+", {"slot": {"period": 1e-4, "block": 8}}, "slot.period"),
    ],
)
def test_what_cannot_work_is_refused(bare_lab, monkeypatch, flags, settings, said):
    monkeypatch.setattr("onebit.cli.bridge.start_service", lambda level: None)
    with pytest.raises(InputError, match=said):
        run("bridge", "-c", bare_lab.settings(**settings), *flags.split())
