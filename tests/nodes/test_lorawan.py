"""Blocks from the C encoder, as the uplinks of The Things Stack and of ChirpStack."""

import base64
import json
import re
import subprocess
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import yaml
from chirpstack_api.integration import UplinkEvent
from google.protobuf.json_format import MessageToJson
from hypothesis import given
from hypothesis import strategies as st

from broker.blocks import COLD, Block, format_block, parse_block
from broker.topics import Topics
from fusion.core.blocks.placing import Placing
from nodes.bridge.forwarder import Forwarder
from nodes.bridge.protocol import parse_line
from nodes.bridge.uplinks import SERVERS, NoBlockError, parse_uplink
from tests.nodes.rigs.boards import ROOT
from tests.nodes.test_block_vectors import BLOCK, built, with_skips
from tests.operations.plain import login, run
from tests.support.processes import Lab
from tests.support.waiting import until

PAYLOAD = format_block(Block(0, 8, COLD, b"\xff\x35"))
LIMIT = 18  # bytes: a whole block of 32 fits, but only 16 readings with a mask


def ttn(device, payload, received):
    """Laid out as in the server's "Data Formats", which leaves empty fields out."""
    uplink = {"f_port": 1, "f_cnt": 7, "rx_metadata": [{"time": "1980-01-06T00:00:00Z"}]}
    if payload:
        uplink["frm_payload"] = base64.b64encode(payload).decode()
    if received:
        moment = datetime.fromtimestamp(received, UTC)
        uplink["received_at"] = f"{moment:%Y-%m-%dT%H:%M:%S.%f}123Z"
    ids = {"device_id": device, "application_ids": {"application_id": "greenhouse"}}
    message = {"end_device_ids": ids, "uplink_message": uplink}
    return f"v3/greenhouse@ttn/devices/{device}/up", json.dumps(message).encode()


def chirpstack(device, payload, received):
    event = UplinkEvent(f_port=1, f_cnt=7, data=payload)
    event.device_info.dev_eui, event.device_info.device_name = device, "shed/north #1"
    if received:
        event.time.FromSeconds(315_964_800)  # from a gateway without a GPS fix
        event.rx_info.add().ns_time.FromNanoseconds(round(received * 1e9))
    return f"application/5f1c/device/{device}/event/up", MessageToJson(event).encode()


WRITERS = {"ttn": ttn, "chirpstack": chirpstack}
every_server = pytest.mark.parametrize("server", WRITERS)


def sent_by_c(readings):
    """Each payload, after the slot in which it left the node."""
    slot, lines = -1, subprocess.check_output(built(readings, None, LIMIT, "gcc")).splitlines()
    for line in lines:
        if line.startswith(b"T"):
            slot += 1
        elif line:
            yield slot, parse_line(line).payload


def test_both_servers_uplinks_lead_to_a_settled_estimate(lab):
    """The Things Stack is a broker of its own, whose account may only read."""
    cloud, own = Lab(lab.folder / "cloud", lab.stack), {"broker": {"credentials": "accounts"}}
    cloud.folder.mkdir()
    accounts = cloud.settings(mqtt={"prefix": "v3"}, **own)
    key = run("credentials", "greenhouse@ttn", "-c", accounts, "--role", "viewer").stdout.strip()
    word = run("credentials", "server", "-c", accounts).stdout.strip()
    with (cloud.folder / "accounts/acl").open("a") as acl:
        acl.write("topic readwrite #\n")
    cloud.start("broker", accounts).says("listening on")

    guide = (ROOT / "docs/guide.md").read_text()
    example = yaml.safe_load(re.search(r"```yaml\n([^`]*lorawan: ttn[^`]*)```", guide)[1])
    (lab.folder / example["bridge"]["mqtt"]["password_file"]).write_text(key)
    example["bridge"]["mqtt"] |= {"host": "127.0.0.1", "port": cloud.port, "tls": False}
    period = 0.01
    example["slot"] = slot = {"period": period, "block": BLOCK}
    centre = lab.start("fusion", settings := lab.settings(**example))
    bridges = [
        lab.start("bridge", settings),
        lab.start("bridge", lab.settings(slot=slot), "--lorawan", "chirpstack"),
    ]
    tap = lab.tap("estimate", "node/+/block")
    clients = {"ttn": cloud.tap(prepare=login("server", word)).client, "chirpstack": tap.client}
    nodes = {f"bench-{n}": "ttn" for n in range(3)} | {f"{n:016x}": "chirpstack" for n in range(3)}
    uplinks = sorted(
        (slot, node, payload)
        for seed, node in enumerate(nodes)
        for slot, payload in sent_by_c(with_skips(3000, 0.02, seed))
    )
    assert max(len(payload) for *_, payload in uplinks) <= LIMIT
    centre.says("taking blocks")

    def heard_another_payload():
        for server, client in clients.items():
            client.publish(*WRITERS[server]("other", b"\x01\x67\x00\xd2", None))
        return all("with another payload" in bridge.output for bridge in bridges)

    def is_settled(estimate):
        return estimate["settled"] and estimate["nodes"] == len(nodes)

    until(heard_another_payload)
    start = time.time()
    for slot, node, payload in uplinks:
        received = start + slot * period
        time.sleep(max(received + 0.2 - time.time(), 0))  # the server takes its time
        clients[nodes[node]].publish(*WRITERS[nodes[node]](node, payload, received))
        if slot > 200 and any(map(is_settled, tap.estimates())):
            break
    assert next(filter(is_settled, tap.estimates()))["value"] == pytest.approx(21, abs=1)
    for node in nodes:
        blocks = list(map(parse_block, tap.payloads(f"node/{node}/block")))
        starts = [block.time - block.first * period for block in blocks[1:]]
        assert starts == pytest.approx([start] * len(starts), abs=period / 10)
    for bridge in bridges:
        assert bridge.stop() == 0
        assert re.search(r"from \d\d+ uplinks; passed over \d+ with another payload", bridge.output)


@pytest.mark.parametrize("by_server", [True, False], ids=["by reception", "by arrival"])
def test_blocks_that_a_skip_cuts_short_get_their_own_slots(by_server):
    published, placing, cut = [], Placing(slack=5), 0
    link = SimpleNamespace(connected=True)
    outbox = SimpleNamespace(connection=link, put=lambda _, payload: published.append(payload))
    forwarder, readings = Forwarder(outbox, Topics("p"), 60, BLOCK), with_skips(3000, 0.02)
    readings[:BLOCK] = 21
    for slot, payload in sent_by_c(readings):
        forwarder.forward("a", parse_block(payload), 60.0 * slot if by_server else None)
        block = parse_block(published[-1])
        assert placing.place(block, slot, block.time and block.time / 60)[1] == block.first
        cut += slot == block.first + block.readings
    assert cut > 10


@every_server
def test_an_uplink_gives_its_device_its_block_and_its_time(server):
    def parsed(*given):
        return parse_uplink(SERVERS[server], WRITERS[server](*given)[1])

    block, received = parse_block(PAYLOAD), pytest.approx(1.8e9 + 0.25, abs=1e-5)
    assert parsed("a1", PAYLOAD, 1.8e9 + 0.25) == ("a1", block, received)
    assert parsed("a1", PAYLOAD, None) == ("a1", block, None)
    for device, payload, kind in [
        ("a1", b"", "without a payload"),
        ("a1", PAYLOAD[:-1], "with another payload"),
        ("a/#", PAYLOAD, "without a device id"),
    ]:
        with pytest.raises(NoBlockError) as refusal:
            parsed(device, payload, 1.8e9)
        assert refusal.value.kind == kind


def test_protobuf_is_answered_with_advice():
    with pytest.raises(NoBlockError, match="to JSON"):
        parse_uplink(SERVERS["chirpstack"], UplinkEvent(data=PAYLOAD).SerializeToString())


@every_server
@given(st.data())
def test_a_message_with_any_field_replaced_gives_a_block_or_a_reason(server, data):
    message = part = json.loads(WRITERS[server]("a1", PAYLOAD, 1.8e9)[1])
    while isinstance(part, dict | list) and data.draw(st.integers(0, 9)):
        keys = list(part) if isinstance(part, dict) else range(len(part))
        parent, key = part, data.draw(st.sampled_from(keys))
        part = parent[key]
    if part is not message:
        odd = ["0001-01-01T00:00:00Z", "2026-01-01", None, 5, [], {}, "\ud800"]
        parent[key] = data.draw(st.text() | st.sampled_from(odd))
    try:
        uplink = parse_uplink(SERVERS[server], json.dumps(message).encode())
    except NoBlockError:
        return
    assert uplink.block == parse_block(PAYLOAD)
    assert uplink.received in (None, pytest.approx(1.8e9), 315_964_800)
