"""The guide's commands, typed into one shell. Only the ports differ."""

import os
import re
import subprocess
import sysconfig

import pytest

from tests.deploy.tools import DEPLOY, ROOT
from tests.support.processes import own_port
from tests.support.waiting import program, until

NUMBER = re.compile(r"(?<= )-?\d[\d.e+-]*$", re.MULTILINE)


def prints(command, expected, environment):
    said = subprocess.run(["bash", "-c", command], env=environment, capture_output=True, text=True)
    found, wanted = (list(map(float, NUMBER.findall(text))) for text in (said.stdout, expected))
    same_words = NUMBER.sub("", said.stdout) == NUMBER.sub("", expected)
    return same_words and found == pytest.approx(wanted, abs=0.03)


def test_the_guide_leads_to_an_alert(bare_lab):
    program("curl")
    program("prometheus")
    lab, guide = bare_lab, (ROOT / "docs/guide.md").read_text()
    ports = {":9464": lab.http_port, ":9091": own_port()}
    guide = re.sub("|".join(ports), lambda port: f":{ports[port[0]]}", guide)
    (lab.folder / "deploy").symlink_to(DEPLOY)
    environment = {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
        "ONEBIT_MQTT__PORT": str(lab.port),
        "ONEBIT_HTTP__PORT": str(lab.http_port),
        "no_proxy": "*",
    }
    shell = lab.spawn(["bash", "-e"], env=environment, stdin=subprocess.PIPE, cwd=lab.folder)
    steps = re.findall(r"^```(sh|console)\n(.*?)^```", guide, re.DOTALL | re.MULTILINE)
    assert [kind for kind, _ in steps].count("console") == 3
    for kind, text in steps:
        if kind == "sh":
            shell.process.stdin.write(text.encode())
            shell.process.stdin.flush()
        else:
            step = text.removeprefix("$ ").split("\n", 1)
            until(lambda step=step: prints(*step, environment), step[0], 60)
    shell.process.stdin.close()
    assert shell.process.wait(30) == 0
    assert "'window'" in (lab.folder / "lab/centre.log").read_text()
