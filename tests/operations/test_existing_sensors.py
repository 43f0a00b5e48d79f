"""From readings on other people's topics to an error figure, and on to Home Assistant."""

import json
import re
import shlex
import time
from pathlib import Path
from types import SimpleNamespace

import yaml

from broker.discovery import Discovery
from broker.topics import Topics
from fusion.estimators.protocol import Estimate
from fusion.service.status import Report
from onebit.live.homeassistant import Entities
from tests.operations.plain import login, run
from tests.support.processes import Lab, own_port
from tests.support.waiting import program, until

ROOT = Path(__file__).parents[2]
ROOMS = {
    name: {"temperature": 20 + place / 2, "humidity": 50 + place, "battery": 100}
    for place, name in enumerate(["hall", "küche", "Living room", "0x00158d0001", "bath"])
}


class Home:
    """Plays zigbee2mqtt, and hears all that is said on the broker."""

    def __init__(self, lab, **options):
        self.tap = lab.tap(**options)
        self.tap.client.subscribe("#")
        self.rooms, self.others, self._due = dict(ROOMS), [], 0
        self.say("zigbee2mqtt/long gone", {"temperature": 99, "humidity": 99}, retain=True)

    def say(self, topic, fields, retain=False):
        self.tap.client.publish(topic, json.dumps(fields), retain=retain)

    def until(self, condition):
        def reporting():
            if time.monotonic() > self._due:
                self._due = time.monotonic() + 0.2
                self.say("zigbee2mqtt/lamp", {"state": "ON"})
                for name, fields in self.rooms.items():
                    self.say(f"zigbee2mqtt/{name}", fields)
                for topic, fields in self.others:
                    self.say(topic, fields)
            return condition()

        return until(reporting, timeout=60)

    def announced(self, network):
        """Each announcement of the network's estimate."""
        pattern = rf"homeassistant/sensor/onebit_{network}_[a-z0-9]+/estimate/config"
        return [json.loads(p) for name, p in list(self.tap.messages) if re.fullmatch(pattern, name)]

    def heard(self, topic):
        return self.tap.payloads(topic.removeprefix(f"{Lab.prefix}/"))


def test_the_examples_show_temperature_and_humidity_side_by_side(lab):
    """One is steered and the other in blocks."""
    home, views = Home(lab), {}
    slots = {
        "temperature": {"period": 0.02, "deadline": 1},
        "humidity": {"period": 0.02, "block": 8},
    }
    examples = [yaml.safe_load((ROOT / f"examples/zigbee-{n}.yaml").read_text()) for n in slots]
    assert examples[0]["http"] != examples[1]["http"]
    for (network, slot), example in zip(slots.items(), examples, strict=True):
        view = views[network] = Lab(lab.folder, lab.stack)
        view.http_port = own_port()
        settings = lab.settings(**example | {"slot": slot, "http": {"port": view.http_port}})
        lab.start("bridge", settings)
        lab.start("fusion", settings)

    def check(network, mean, unit):
        view = views[network]
        home.until(lambda: (view.metric("onebit_nmse") or 1) < 1e-4)
        home.until(lambda: view.metric("onebit_reference") == mean)
        home.until(lambda: view.metric("onebit_estimate_nodes") == len(ROOMS))
        (config,) = home.until(lambda: home.announced(network))
        assert config["unit_of_measurement"] == unit
        assert home.heard(config["availability_topic"])[-1] == b"online"
        state = config["state_topic"]
        home.until(lambda: any(abs(float(value) - mean) < 1 for value in home.heard(state)))
        assert len(home.heard(state)) <= 1 + (time.monotonic() - began) / 10
        return config["unique_id"]

    began = time.monotonic()
    assert check("temperature", 21, "°C") != check("humidity", 52, "%")
    assert not [topic for topic, _ in home.tap.messages if "node/long gone" in topic]

    home.tap.client.publish("homeassistant/status", "online")
    home.until(lambda: len(home.announced("humidity")) == 2)
    lab.kill_broker()
    lab.start_broker()
    home = Home(lab)
    home.until(lambda: home.announced("humidity") and home.heard("onebit/temperature/reference"))


def test_each_kind_of_sensor_counts_until_it_dies_under_the_documented_accounts(bare_lab):
    program("mosquitto")
    lab, broker = bare_lab, {"credentials": "accounts"}
    page = (ROOT / "docs/existing-sensors.md").read_text()

    def account(name, *options):
        password = run("credentials", name, "-c", lab.settings(broker=broker), *options).stdout
        return {"username": name, "password": password.strip()}

    def documented(role):
        return shlex.split(re.search(rf"credentials (\w+ --role {role}.*?) -c", page)[1])

    kinds = {kind: shlex.split(flags) for kind, flags in re.findall(r"\| (\w+) \| `(--.*?)`", page)}
    assert list(kinds) == ["zigbee2mqtt", "Tasmota", "ESPHome", "rtl_433"]
    logins = {kind: account(kind, "--role", "bridge", *flags[:2]) for kind, flags in kinds.items()}
    logins["zigbee2mqtt"] = account(*documented("bridge"))
    centre, admin = account("centre", "--role", "centre"), account(*documented("device"))
    account(admin["username"], "--role", "device", "--topic", "#")
    assistant = account(*documented("homeassistant"))
    lab.start("broker", lab.settings(broker=broker)).says("listening on")
    home = Home(lab, prepare=login(*admin.values()))
    assistant = Home(lab, prepare=login(*assistant.values()))
    lab.start("fusion", lab.settings(mqtt=centre, homeassistant=True))
    kinds["zigbee2mqtt"] += ["--hold", "3s", "--reference"]
    for kind, flags in kinds.items():
        lab.start("bridge", lab.settings(mqtt=logins[kind]), *flags)
    probes = {f"DS18B20-{n}": {"Id": f"0{n}", "Temperature": 21} for n in (1, 2)}
    home.others = [
        ("tele/shed/SENSOR", probes | {"TempUnit": "C"}),
        *((f"{name}/sensor/temperature/state", 21) for name in ("loft", "porch")),
        *((f"rtl_433/{at}/events", {"id": n, "temperature_C": 21}) for at in "ab" for n in (7, 8)),
    ]

    def estimate_from(count):
        latest = json.loads(next(reversed(home.heard("estimate")), b"{}"))
        return latest.get("nodes") == count and abs(latest["value"] - 21) < 1

    home.until(lambda: lab.metric("onebit_reference") == 21 and estimate_from(len(ROOMS) + 6))
    (config,) = home.until(lambda: assistant.announced("lab"))
    assert config["suggested_display_precision"] == 2
    assert assistant.heard(config["availability_topic"]) == [b"online"]
    assistant.tap.client.publish("homeassistant/status", "online")
    home.until(lambda: len(home.announced("lab")) == 2)

    home.others = []
    del home.rooms["hall"], home.rooms["bath"]
    home.say("zigbee2mqtt/bath/availability", {"state": "offline"}, retain=True)
    home.tap.client.publish("tele/shed/LWT", "Offline")
    home.tap.client.publish("loft/status", "offline")
    home.tap.client.publish("porch/sensor/temperature/state", "nan")
    home.say("rtl_433/a/events", {"id": 7, "temperature_C": None})
    for name in ("bath", "shed-01", "shed-02", "loft", "porch", "7", "hall"):
        home.until(lambda name=name: home.heard(f"node/{name}/status")[-1] == b"offline")
    assert home.heard("node/8/status")[-1] == b"online"
    home.until(lambda: lab.metric("onebit_reference") == 21 and estimate_from(4))
    del home.rooms["küche"]
    home.say("zigbee2mqtt/küche", {"temperature": None})
    home.until(lambda: lab.metric("onebit_reference") == 21.25)
    home.until(lambda: b"0" in assistant.heard("homeassistant/faulty_nodes"))
    assert not assistant.heard("estimate")


def test_only_settled_and_current_values_are_shown():
    entities = Entities(SimpleNamespace(stale_after=100, flags={"a": None}))

    def after(estimate, seconds=0):
        entities.hear(Report(0, 0, estimate, None, 0))
        return entities.values(time.monotonic() + seconds)

    searching, faulty = Estimate(500, 5, 90, settled=False), {"faulty_nodes": "1"}
    shown = {"estimate": "21.457", "uncertainty": "0.031", **faulty}
    assert entities.values(time.monotonic()) == {}
    assert after(searching) == faulty
    assert after(Estimate(21.456789, 5, 0.0312), seconds=50) == shown
    assert after(searching) == shown
    assert after(searching, seconds=11) == faulty
    assert after(Estimate(1e-9, 5)) == {"estimate": "1e-09", **faulty}
    assert after(Estimate(21, 5), seconds=101) == {}


def test_every_network_has_a_device_of_its_own_that_home_assistant_can_name():
    prefixes = ["onebit/a_b", "onebit/a/b", "onebit/a b", "onebit/ü", "onebit/ö"]
    devices = {Discovery(Topics(prefix)).device for prefix in prefixes}
    assert len(devices) == len(prefixes)
    assert all(re.fullmatch(r"\w+", device, re.ASCII) for device in devices)
    # Home Assistant keeps an entity's history under this name.
    assert Discovery(Topics("onebit/lab")).device == "onebit_lab_968a518d"
