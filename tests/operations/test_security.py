"""Logins, the ACL and TLS, against real mosquitto as `onebit broker` runs it."""

import contextlib
import ssl

import pytest
import trustme

from broker.ports import is_listening
from broker.settings import Address
from onebit.cli import services
from onebit_base.errors import InputError, OnebitError
from tests.operations.plain import admitted, login, run, using
from tests.support.waiting import program, until

BROKER = {"credentials": "the accounts"}


def add(lab, name, *options, **settings):
    path = lab.settings(broker=BROKER, **settings)
    return run("credentials", name, "-c", path, *options).stdout.strip()


def start_broker(lab, **broker):
    program("mosquitto")
    running = lab.start("broker", lab.settings(broker={**BROKER, **broker}))
    running.says("listening on")
    return running


def test_each_role_reads_and_writes_its_own_topics_and_nothing_else(bare_lab):
    lab = bare_lab

    def node(*ids):
        writes = {f"node/{name}/{leaf}" for name in ids for leaf in ("bit", "status")}
        return {f"node/{name}/threshold" for name in ids}, writes

    asked, said = node("a", "<b> ü", "0a:1b")
    down, up = {"gateway/g/thresholds"}, {"gateway/g/bits", "gateway/g/members"}
    other_down, other_up = {"gateway/a/thresholds"}, {"gateway/a/bits", "gateway/a/members"}
    truth = {"reference", "references"}
    heard = said | up | other_up | truth | {"status", "claim"}
    sent = asked | down | other_down | {"estimate", "status", "claim"}
    accounts = {
        "a": ([], *node("a")),
        "<b> ü": ([], *node("<b> ü")),
        "bridge": (["--id", "a", "--id", "0a:1b"], *node("a", "0a:1b")),
        "any": (["--id", "+"], asked, said),
        "g": (["--role", "gateway"], down, up),
        "fleet": (["--role", "fleet", "--id", "a"], node("a")[0], node("a")[1] | truth),
        "truth": (["--role", "reference"], set(), truth),
        "wall": (["--role", "viewer"], heard | sent, set()),
        "centre": (["--role", "centre"], heard, sent),
    }
    passwords = {name: add(lab, name, *options) for name, (options, *_) in accounts.items()}
    passwords["admin"] = add(lab, "admin")
    with (lab.folder / BROKER["credentials"] / "acl").open("a") as acl:
        acl.write("topic readwrite #\n")
    start_broker(lab)
    assert not admitted(lab, None, None)
    assert not admitted(lab, "a", passwords["g"])

    taps = {name: lab.tap("#", prepare=login(name, word)) for name, word in passwords.items()}
    for tap in taps.values():
        tap.client.subscribe([("elsewhere/#", 0), ("$SYS/#", 0)])

    def flush(tap):
        """A round trip: the broker has dealt with all that went before, in both directions."""
        done = []
        tap.client.on_unsubscribe = lambda *_: done.append(True)
        tap.client.unsubscribe("nothing")
        until(lambda: done)

    for step in ("subscribed", "sent", "received"):
        for name, tap in taps.items():
            if step == "sent":
                tap.client.publish("elsewhere/node/a/bit", name)
                for topic in heard | sent:
                    tap.publish(topic, name)
            flush(tap)
    for name, (_, reads, writes) in accounts.items():
        assert {topic for topic, _ in taps[name].messages} == reads, name
        passed = {topic for topic, sender in taps["admin"].messages if sender == name.encode()}
        assert passed == writes, name


def test_a_running_broker_takes_up_new_changed_and_removed_accounts(bare_lab):
    lab, lost = bare_lab, []
    first = add(lab, "first")
    broker = start_broker(lab)
    tap = lab.tap(prepare=login("first", first))
    tap.client.on_disconnect = lambda *_: lost.append(True)

    old = add(lab, "second")
    until(lambda: admitted(lab, "second", old))
    new = add(lab, "second", "--replace")
    until(lambda: admitted(lab, "second", new))
    assert not admitted(lab, "second", old)
    assert not lost

    add(lab, "first", "--remove")
    until(lambda: lost, "the removed account to be thrown out")
    add(lab, "second", "--remove")
    until(lambda: not admitted(lab, "second", new))
    assert not admitted(lab, None, None), "a broker without accounts is open"
    assert not admitted(lab, "anyone", "anything")

    (lab.folder / BROKER["credentials"] / "acl").unlink()
    broker.says("keeping the broker's settings as they were")
    assert broker.stop() == 0
    assert not is_listening(Address("127.0.0.1", lab.port))


def test_a_network_runs_over_tls_with_client_certificates_and_passwords(bare_lab):
    lab, ca, stranger = bare_lab, trustme.CA(), trustme.CA()
    for name, authority in (("ca", ca), ("stranger", stranger)):
        authority.cert_pem.write_to_path(lab.folder / f"{name}.pem")
    for name, authority in (("127.0.0.1", ca), ("client", ca), ("forged", stranger)):
        pem = authority.issue_cert(name).private_key_and_cert_chain_pem
        pem.write_to_path(lab.folder / f"{name}.pem")
    simulation = {"nodes": 10, "gateways": 3}
    add(lab, "centre", "--role", "centre", "--password-file", lab.folder / "password")
    centre_password = (lab.folder / "password").read_text().strip()
    fleet_password = add(lab, "fleet", "--role", "fleet", simulation=simulation)
    wall_password = add(lab, "wall", "--role", "viewer")
    server = {"cert": "127.0.0.1.pem", "key": "127.0.0.1.pem", "client_ca": "ca.pem"}
    logs = [start_broker(lab, tls=server)]

    def start(command, name, password=None, host="127.0.0.1", **tls):
        mqtt = {
            "host": host,
            "username": name,
            "tls": {"ca": "ca.pem", "cert": "client.pem", **tls},
        }
        mqtt |= {} if password else {"password_file": "password"}
        env = {"ONEBIT_MQTT__PASSWORD": password} if password else {}
        logs.append(lab.start(command, lab.settings(mqtt=mqtt, simulation=simulation), env=env))
        return logs[-1]

    start("fusion", "centre")
    start("nodes", "fleet", fleet_password)
    context = ssl.create_default_context(cafile=lab.folder / "ca.pem")
    assert not admitted(lab, "wall", wall_password)
    assert not admitted(lab, "wall", wall_password, context)
    context.load_cert_chain(lab.folder / "client.pem")
    assert not admitted(lab, None, None, context)
    tap = lab.tap(prepare=login("wall", wall_password, context))
    tap.next_estimates(5, where=using(10))
    assert lab.metric("onebit_nmse") is not None

    forged = start("nodes", "centre", cert="forged.pem")
    for cause, refused in {
        "refused the login": start("nodes", "fleet", "a wrong password"),
        "has a certificate that fails mqtt.tls": start("nodes", "centre", ca="stranger.pem"),
        "fails mqtt.tls: Hostname mismatch": start("nodes", "centre", host="localhost"),
    }.items():
        assert refused.process.wait(40) == 1
        assert cause in refused.output
    forged.says("mqtt.tls")
    assert "connected to" not in forged.output

    renewed = stranger.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    renewed.write_to_path(lab.folder / "127.0.0.1.pem")
    context = ssl.create_default_context(cafile=lab.folder / "stranger.pem")
    context.load_cert_chain(lab.folder / "client.pem")
    until(lambda: admitted(lab, "wall", wall_password, context), "the renewed certificate")
    context = ssl.create_default_context(cafile=lab.folder / "stranger.pem")
    assert not admitted(lab, "wall", wall_password, context)
    tap.next_estimates(5, where=using(10))

    shown = "".join(running.output for running in logs) + lab.get("/metrics")[1]
    for secret in (centre_password, fleet_password, "a wrong password", "Traceback"):
        assert secret not in shown


@pytest.fixture
def refusal(bare_lab, monkeypatch):
    """Why `onebit broker` will not start. It may not get as far as a socket."""
    monkeypatch.setattr(services, "start_service", lambda: None)
    monkeypatch.setattr("broker.server.local.child", lambda _: pytest.fail("a broker was started"))
    monkeypatch.setattr("broker.server.local.listen", lambda *_: contextlib.ExitStack())

    def refuse(**settings):
        with pytest.raises(OnebitError) as caught:
            run("broker", "-c", bare_lab.settings(**settings))
        return str(caught.value)

    return refuse


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"broker": BROKER}, "broker.credentials: cannot read"),
        ({"broker": {"credentials": "a\nallow_anonymous true"}}, "broker.credentials: mosquitto's"),
        ({"broker": {**BROKER, "anonymous": True}}, "broker: give `credentials` or `anonymous`"),
        ({"broker": {"tls": {"cert": "no", "key": "no"}}}, "broker.tls.cert: cannot read"),
        ({"broker": {"tls": {"cert": __file__, "key": __file__}}}, "broker.tls.cert: cannot use"),
        ({"broker": {"tls": {"cert": __file__}}}, "broker.tls.key:"),
        ({"broker": {"host": "0.0.0.0"}}, "broker.credentials: anyone could use"),
        ({"mqtt": {"host": "0.0.0.0"}}, "broker.credentials: anyone could use"),
        ({"mqtt": {"username": "a"}}, "broker.credentials: mqtt.username is set"),
        ({"mqtt": {"transport": "websockets"}}, "mqtt.transport: onebit's own broker"),
        ({"mqtt": {"tls": True}}, "broker.tls: mqtt.tls is set"),
    ],
)
def test_the_broker_is_never_less_safe_than_was_asked(refusal, settings, message):
    program("mosquitto")
    assert refusal(**settings).startswith(message)


def test_the_embedded_broker_never_stands_in_for_a_secured_one(bare_lab, refusal, monkeypatch):
    add(bare_lab, "a")
    monkeypatch.setattr("broker.server.local.find_program", lambda _: None)
    assert "need mosquitto, which is not installed" in refusal(broker=BROKER)


def test_check_lists_what_is_wrong_with_the_brokers_settings(bare_lab):
    broker = {**BROKER, "tls": {"cert": "no", "key": "no"}}
    with pytest.raises(InputError, match=r"(?s)broker\.credentials: .*broker\.tls\.cert: "):
        run("check", "-c", bare_lab.settings(broker=broker))
