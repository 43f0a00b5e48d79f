import contextlib
import itertools
import os
import socket
import subprocess
import urllib.error
import urllib.request

import yaml
from prometheus_client.parser import text_string_to_metric_families

from broker.server.local import local_broker
from broker.settings import Address
from onebit_base.processes import child, python_module
from tests.support.tap import Tap
from tests.support.waiting import until

ONEBIT = python_module("onebit")
_FIRST_PORT = 10_000 + os.getpid() % 200 * 100
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 100))


def own_port():
    """A free one that the system hands to no other test, even while its broker is down."""
    while True:
        port = next(_PORTS)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def onebit(*arguments, env=None, timeout=120, **options):
    """Run the command to its end. Whatever its input, it must not show a traceback."""
    done = subprocess.run(
        [*ONEBIT, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, **(env or {})},
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Running:
    """A background process, with its output in a file."""

    def __init__(self, process, log):
        self.process, self._log = process, log

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def says(self, text):
        until(lambda: text in self.output, f"{text!r} in {self._log.name}")

    def stop(self):
        self.process.terminate()
        return self.process.wait(20)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Lab:
    """One network on free ports. Whatever it starts ends with the test."""

    prefix = "onebit/lab"

    def __init__(self, folder, stack: contextlib.ExitStack):
        self.folder, self.stack = folder, stack
        self.port, self.http_port = own_port(), own_port()
        self.broker = None
        self._numbers = itertools.count()

    def start_broker(self):
        self.broker = self.stack.enter_context(local_broker(Address("127.0.0.1", self.port)))

    def kill_broker(self):
        self.broker.process.kill()
        self.broker.process.wait()

    def settings(self, **settings):
        """Write a settings file for this network, and give its path."""
        settings["mqtt"] = {"port": self.port, **settings.get("mqtt", {})}
        settings["http"] = {"port": self.http_port, **settings.get("http", {})}
        settings.setdefault("slot", {"period": 0.02, "deadline": 1})
        path = self.folder / f"settings-{next(self._numbers)}.yaml"
        path.write_text(yaml.safe_dump(settings, allow_unicode=True, sort_keys=False))
        return path

    def spawn(self, command, name="process", env=None, **options):
        log = self.folder / f"{name}-{next(self._numbers)}.log"
        with log.open("wb") as file:
            options = {"stdout": file, "stderr": file, **options}
            started = child(list(map(str, command)), env={**os.environ, **(env or {})}, **options)
            process = self.stack.enter_context(started)
        # pytest shows this only for a test that fails.
        self.stack.callback(lambda: print(f"--- {log.name}\n{running.output[-3000:]}"))
        return (running := Running(process, log))

    def start(self, command, settings, *arguments, **options):
        return self.spawn([*ONEBIT, command, "-c", settings, *arguments], command, **options)

    def tap(self, *filters, **options):
        """Listen to these topics under the prefix; by default, to the estimates."""
        return self.stack.enter_context(Tap(self.port, self.prefix, filters, **options))

    def get(self, path):
        """The status and the body, or (None, "") while nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.http_port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name, **labels):
        """One series of the centre, or None where it is absent."""
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    return sample.value
        return None
