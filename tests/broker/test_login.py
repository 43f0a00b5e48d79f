"""What a login rests on: the docs' certificates, files that change, and hosts that hold secrets."""

import re
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

from broker.connection import Change, Connection
from broker.server.accounts import add_account
from broker.server.local import local_broker
from broker.settings import Address, BrokerSettings, MqttSettings
from onebit.settings import load_settings
from onebit_base.errors import InputError
from tests.broker.test_connection import receives
from tests.broker.test_trouble import complains
from tests.operations.plain import admitted
from tests.support.waiting import program


def secured_broker(lab, folder):
    """With new certificates from the docs' recipe, and a new password."""
    program("openssl"), program("mosquitto")
    manual = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    recipe = re.search(r"### Certificates.*?```sh\n(.*?)```", manual, re.S)[1]
    folder.mkdir()
    subprocess.run(["sh", "-ec", recipe], cwd=folder, check=True)
    add_account(folder, "centre", [], folder / "password")
    files = {"cert": "broker.pem", "key": "broker.key", "client_ca": "ca.pem"}
    tls = {key: folder / name for key, name in files.items()}
    return local_broker(Address("127.0.0.1", lab.port), BrokerSettings(credentials=folder, tls=tls))


def test_the_recipe_passes_the_strict_checks_of_python_3_13(bare_lab):
    folder = bare_lab.folder / "made"
    with secured_broker(bare_lab, folder):
        context = ssl.create_default_context(cafile=folder / "ca.pem")
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_cert_chain(folder / "centre.pem", folder / "centre.key")
        assert admitted(bare_lab, "centre", (folder / "password").read_text().strip(), context)


def test_every_file_of_a_login_is_read_again(bare_lab):
    lab, mine, new = bare_lab, bare_lab.folder / "mine", bare_lab.folder / "new"
    tls = {"ca": mine / "ca.pem", "cert": mine / "centre.pem", "key": mine / "centre.key"}
    settings = MqttSettings(
        port=lab.port, username="centre", password_file=mine / "password", tls=tls
    )
    with secured_broker(lab, mine):
        connection = lab.stack.enter_context(Connection(settings))
        receives(connection, Change.CONNECTED)
    with secured_broker(lab, new):
        for cause, cure in (
            ("a certificate that fails mqtt.tls", "ca.pem"),
            ("wants a valid client certificate|rejects mqtt.tls.cert", "centre.pem"),
            ("mqtt.tls.cert: cannot use", "centre.key"),
            ("refused the login", "password"),
        ):
            complains(connection, cause)
            shutil.copy(new / cure, mine)
        receives(connection, Change.CONNECTED)


@pytest.mark.parametrize(
    "address",
    ["me:hunter2@host", "me:hunter2@host:1883", "mqtt://me:hunter2@[::1]:1883", "me:hunter2:x"],
)
@pytest.mark.parametrize(
    "key", ["mqtt.host", "mqtt.brokers", "http.host", "broker.host", "bridge.iotlab.mqtt.host"]
)
def test_a_login_is_no_host_and_is_never_repeated(key, address):
    with pytest.raises(InputError, match=key) as caught:
        load_settings(None, {key: [address] if key == "mqtt.brokers" else address})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "text", ["broker: %s", "http: %s", "mqtt: {port: '%s'}", "mqtt:\n  %s: 1883", "%s: 1883"]
)
def test_a_login_in_the_wrong_place_is_not_repeated_either(tmp_path, text):
    (tmp_path / "settings").write_text(text % "me:hunter2@host")
    with pytest.raises(InputError, match="…@host") as caught:
        load_settings(tmp_path / "settings")
    assert "hunter2" not in str(caught.value)
