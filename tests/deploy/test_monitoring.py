"""The stack under a real Prometheus, the dashboard's queries, and the alerts."""

import json
import math
import re
import urllib.parse
import urllib.request
from pathlib import Path

import psutil
import pytest
import yaml

from broker.ports import listen
from broker.settings import Address
from onebit.live.stack import Stack
from onebit.settings import load_settings
from onebit_base.errors import OnebitError
from tests.deploy.tools import DEPLOY, ROOT, passes, read_yaml
from tests.operations.plain import admitted, names
from tests.support.processes import own_port
from tests.support.waiting import program, until

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/onebit.json").read_text())
RULES = read_yaml("prometheus/alerts.yml")["groups"][0]["rules"]
MANUAL = ROOT / "docs/operations.md"


def ask(port, path, **parameters):
    url = f"http://127.0.0.1:{port}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=20) as response:
        return json.load(response)["data"]


def start_stack(lab, *options, **settings):
    program("mosquitto")
    program("prometheus")
    port = own_port()
    stack = lab.start("stack", lab.settings(**settings), "--prometheus-port", port, *options)
    until(lambda: "Ctrl-C" in stack.output, "the stack's addresses", 60)
    return stack, port, psutil.Process(stack.process.pid).children()


def test_prometheus_scrapes_the_stack_and_answers_every_query(bare_lab):
    lab = bare_lab
    # The tables of nodes in trouble are empty while all is well, so one sticks and one is absent.
    simulation = {"ids": names(20), "stuck": 1}
    stack, port, children = start_stack(
        lab, estimator="track", nodes=[*names(20), "absent"], simulation=simulation
    )
    stack.says("connected to the broker")
    assert not admitted(lab, None, None)

    def has_data(query):
        query = query.replace("$network", "lab").replace("$__rate_interval", "1m")
        values = [float(series["value"][1]) for series in ask(port, "query", query=query)["result"]]
        return values and all(map(math.isfinite, values))

    until(lambda: lab.metric("onebit_nmse"), "an NMSE", 60)
    until(lambda: is_ready(port), "Prometheus", 60)
    for panel in DASHBOARD["panels"]:
        assert panel["datasource"]["uid"] == "${datasource}"
        for query in (target["expr"] for target in panel["targets"]):
            assert query.count("onebit_") == query.count('network="$network"')
            until(lambda query=query: has_data(query), query, 60)
    variables = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
    assert variables["datasource"]["type"] == "datasource"
    series, label = re.fullmatch(
        r"label_values\((.+), (.+)\)", variables["network"]["query"]
    ).groups()
    assert ask(port, f"label/{label}/values", **{"match[]": series}) == ["lab"]

    def labels(query, label):
        return [series["metric"][label] for series in ask(port, "query", query=query)["result"]]

    until(lambda: labels("onebit_node_silent == 1", "node") == ["absent"], "one silent node")
    (reason,) = labels("onebit_node_flagged_timestamp_seconds", "reason")
    assert reason.startswith("reads ")

    (group,) = ask(port, "rules")["groups"]
    assert [rule["name"] for rule in group["rules"]] == [rule["alert"] for rule in RULES]
    for selector in re.findall(
        r"\b(?:onebit_\w+|up)\b(?:\{.*?\})?", " ".join(r["expr"] for r in RULES)
    ):
        assert has_data(selector), f"an alert needs {selector}"
    metrics = lab.get("/metrics")[1]
    # Its style rules take any "bits" for a size of data. Ours are answers, so it is told so.
    passes("promtool", "check", "metrics", input=metrics.replace("onebit_bits_", "onebit_answers_"))
    for name in re.findall(r"# TYPE (onebit_\w+)", metrics):
        assert name.endswith("_created") or f"`{name}" in MANUAL.read_text()

    sockets = [found for child in children for found in child.net_connections()]
    listeners = {tuple(found.laddr) for found in sockets if found.status == "LISTEN"}
    assert listeners == {("127.0.0.1", number) for number in (lab.port, lab.http_port, port)}
    assert stack.stop() == 0
    assert not any(child.is_running() for child in children)


def is_ready(port):
    try:
        return ask(port, "query", query="1")
    except OSError:
        return False


def test_the_stack_stops_as_one_when_a_part_dies(bare_lab):
    login = {"username": "someone", "password": "not the stack's"}
    stack, _, children = start_stack(bare_lab, "--no-fleet", mqtt=login)
    until(lambda: bare_lab.get("/healthz")[0] == 200)
    assert len(children) == 3
    next(child for child in children if "fusion" in child.cmdline()).kill()
    assert stack.process.wait(30) == 1
    assert "error: the centre ended" in stack.output
    assert not any(child.is_running() for child in children)


def test_the_stack_touches_nothing_if_a_port_is_taken_or_a_program_is_missing(
    bare_lab, monkeypatch
):
    program("mosquitto")
    program("prometheus")
    data, port = bare_lab.folder / "data", own_port()
    stack = Stack(load_settings(bare_lab.settings()), None, data)
    with (
        listen(Address("127.0.0.1", port), ""),
        pytest.raises(OnebitError, match="--prometheus-port"),
    ):
        stack.run(None, fleet=True, prometheus_port=port)
    monkeypatch.setattr("onebit.live.stack.find_program", lambda name: name != "prometheus")
    with pytest.raises(OnebitError, match=r"apt install prometheus$"):
        stack.run(None, fleet=True, prometheus_port=port)
    assert not data.exists()


def test_promtool_passes_the_configuration_and_every_alert():
    assert f"{len(RULES)} rules found" in passes(
        "promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml"
    )
    path = Path(__file__).with_name("alerts_test.yml")
    passes("promtool", "test", "rules", path)
    cases = [
        case
        for test in yaml.safe_load(path.read_text())["tests"]
        for case in test["alert_rule_test"]
    ]
    for name in (rule["alert"] for rule in RULES):
        assert {"exp_alerts" in case for case in cases if case["alertname"] == name} == {
            True,
            False,
        }
        assert f"`{name}`" in MANUAL.read_text()
