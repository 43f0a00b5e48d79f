"""mosquitto, the centre, a fleet and Prometheus as child processes. If one fails, all stop."""

import contextlib
import os
import shlex
import subprocess
import threading
from importlib import resources
from pathlib import Path

import yaml

from broker.ports import is_listening, listen, reachable
from broker.server import access
from broker.server.accounts import add_account
from broker.server.local import LocalBroker, local_broker
from broker.server.security import listening_address
from broker.settings import Address
from onebit.settings import Settings
from onebit.settings.load import state_folder
from onebit_base.errors import InputError, OnebitError, file_errors
from onebit_base.processes import child, find_program, python_module


class Stack:
    def __init__(self, settings: Settings, config: Path | None, data: Path | None) -> None:
        self._settings = settings
        self._arguments = ["-c", str(config)] if config else []
        self._data = (data or state_folder() / f"stack-{settings.network}").absolute()
        self._http = Address(settings.http.host, settings.http.port)
        self._security = settings.broker
        if not (settings.broker.credentials or settings.broker.anonymous):
            self._security = settings.broker.model_copy(
                update={"credentials": self._data / "credentials"}
            )

    def run(self, stop: threading.Event, *, fleet: bool, prometheus_port: int) -> None:
        settings, web = self._settings, Address("127.0.0.1", prometheus_port)
        address = listening_address(self._security, settings.mqtt)
        self._check(address, web)
        topics, gateways = settings.topics, bool(settings.simulation.gateways)
        rights = access.centre_rights(topics, settings.reference.topic or topics.reference)
        commands = {"the centre": self._service("fusion", rights)}
        if fleet:
            rights = access.fleet_rights(topics, [access.ANY_ID], gateways=gateways)
            commands["the fleet"] = self._service("nodes", rights)
        commands["Prometheus"] = (self._prometheus(web), {})
        with contextlib.ExitStack() as running:
            broker = running.enter_context(
                local_broker(address, self._security, settings.limits.nodes)
            )
            children = {
                name: running.enter_context(child(command, env={**os.environ, **login}))
                for name, (command, login) in commands.items()
            }
            announced = False
            while not stop.wait(0.2):
                broker.tend()
                _tend(children)
                if not announced and is_listening(self._http) and is_listening(web):
                    self._announce(broker, web)
                    announced = True

    def _check(self, address: Address, web: Address) -> None:
        """Before any file is touched, which another stack may be using."""
        if missing := [name for name in ("mosquitto", "prometheus") if not find_program(name)]:
            raise OnebitError(
                f"the stack needs {' and '.join(missing)}. On Debian or Ubuntu: "
                f"sudo apt install {' '.join(missing)}"
            )
        if self._settings.broker.tls and not self._settings.mqtt.tls:
            raise InputError("mqtt.tls: broker.tls is set, so the centre needs TLS too")
        with listen(address, "mqtt"), listen(self._http, "http"):
            try:
                listen(web, "").close()
            except OnebitError:
                raise InputError(
                    f"--prometheus-port: cannot listen on {web}; choose a free port"
                ) from None
        with file_errors(f"--data: cannot use {self._data}"):
            self._data.mkdir(0o700, parents=True, exist_ok=True)

    def _service(self, command: str, rights: list[str]) -> tuple[list[str], dict[str, str]]:
        """Its command line, and the environment that logs it in to an account of its own."""
        login = {}
        if command != "fusion" and (client_id := self._settings.mqtt.client_id):
            login["ONEBIT_MQTT__CLIENT_ID"] = f"{client_id.removesuffix('*')}-{command}-*"
        if folder := self._security.credentials:
            name = f"stack-{command}"
            file = self._data / f"{name}.password"
            password = add_account(folder, name, rights, file, replace=True)
            login["ONEBIT_MQTT__USERNAME"] = name
            # Override whichever of the two keys the settings use, since both cannot be set.
            if self._settings.mqtt.password is None:
                login["ONEBIT_MQTT__PASSWORD_FILE"] = str(file)
            else:
                login["ONEBIT_MQTT__PASSWORD"] = str(password)
        return [*python_module("onebit"), command, *self._arguments], login

    def _prometheus(self, web: Address) -> list[str]:
        target = {"targets": [str(reachable(self._http))]}
        configuration = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "5s"},
            "rule_files": ["alerts.yml"],
            "scrape_configs": [{"job_name": "onebit", "static_configs": [target]}],
        }
        alerts = resources.files("fusion.service.monitor").joinpath("alerts.yml").read_bytes()
        with file_errors(f"--data: cannot write in {self._data}"):
            (self._data / "alerts.yml").write_bytes(alerts)
            (self._data / "prometheus.yml").write_text(yaml.safe_dump(configuration))
        return [
            str(find_program("prometheus")),
            f"--config.file={self._data / 'prometheus.yml'}",
            f"--storage.tsdb.path={self._data / 'prometheus'}",
            f"--web.listen-address={web}",
            "--log.level=warn",
        ]

    def _announce(self, broker: LocalBroker, web: Address) -> None:
        lines = [
            f"Live page   http://{reachable(self._http)}/",
            f"Prometheus  http://{web}/",
            f"{broker.name:11} {broker.address}",
        ]
        if folder := self._security.credentials:
            command = shlex.join(["onebit", "credentials", "NAME", *self._arguments])
            if not self._settings.broker.credentials:
                command = f"ONEBIT_BROKER__CREDENTIALS={shlex.quote(str(folder))} {command}"
            lines.append(f"Add a node  {command}")
        print("\n".join([*lines, "Ctrl-C stops everything."]), flush=True)


def _tend(children: dict[str, subprocess.Popen[bytes]]) -> None:
    for name, process in list(children.items()):
        if name == "the fleet" and process.poll() == 0:  # its recording has ended
            del children[name]
        elif process.poll() is not None:
            raise OnebitError(f"{name} ended with status {process.returncode}, so the stack stops")
