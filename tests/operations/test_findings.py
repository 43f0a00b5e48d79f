"""A network paces itself to slow nodes, and says why when bits go missing."""

import json
import time

from playwright.sync_api import expect

import onebit
from nodes.bridge.bridge import Bridge
from nodes.bridge.port import SerialPort
from nodes.bridge.relays import GatewayRelay
from nodes.link import GatewayLink
from onebit.settings import load_settings
from tests.nodes.rigs.boards import Board
from tests.operations.plain import PlainNodes, names, using
from tests.operations.test_page import MARKUP, page, visit  # noqa: F401
from tests.support.processes import own_port
from tests.support.threads import beside
from tests.support.waiting import until

SLOW_BOARD = ["sh", "-c", 'echo H; while read -r _ slot _; do sleep 0.5; echo "B $slot 1"; done']
SLOW_ESTIMATOR = """
import time
from fusion.estimators.cqp import CqpEstimator

class Slow(CqpEstimator):
    def update(self, thresholds, signs):
        time.sleep(0.3)
        return super().update(thresholds, signs)
"""


def node(lab, name, settings, seconds=0.0):
    beside(lab, onebit.Node(name, lambda: time.sleep(seconds) or 21, config=settings).run)


def findings(lab):
    return {each["kind"]: each for each in json.loads(lab.get("/live.json")[1])["findings"]}


def test_without_slot_settings_it_waits_for_a_thermometer_and_a_gateway_until_they_retire(lab):
    settings, tap = lab.settings(slot={}), lab.tap()
    PlainNodes(lab, names(3)).mute = {"ds18b20"}
    centre = lab.start("fusion", settings)
    slow = lab.start("node", settings, "--id", "ds18b20", "--command", "sleep 0.75; echo 21")
    loaded, board = load_settings(settings), Board(lab, "uno").plug(SLOW_BOARD)
    link = lab.stack.enter_context(GatewayLink(loaded.mqtt, loaded.topics, {"barn": []}))
    relay = GatewayRelay(link, 0.06, paced=True)
    beside(lab, Bridge(relay, [SerialPort("uno", str(board.device), 115_200)]).run)
    tap.next_estimates(4, where=using(5))
    centre.says("the network is paced to its slowest nodes")
    until(lambda: {"barn", "ds18b20"} <= set(findings(lab)["paced"]["nodes"]))
    assert lab.metric("onebit_estimate_delay_seconds") > 0.75

    board.unplug()
    slow.kill()
    until(lambda: lab.metric("onebit_nodes", state="offline") == 2)
    slots = lab.metric("onebit_slots_total")
    for name in ("ds18b20", "uno"):
        tap.publish(f"node/{name}/status", b"", retain=True)
    until(lambda: lab.metric("onebit_nodes", state="offline") == 0)
    assert lab.metric("onebit_slots_total") < slots + 100
    assert (
        lab.metric("onebit_nodes", state="live"),
        lab.metric("onebit_nodes", state="silent"),
    ) == (3, 0)
    times = [estimate["time"] for estimate in tap.next_estimates(11, where=using(3))]
    assert 0.8 < times[-1] - times[0] < 3


def test_the_log_and_the_page_name_each_fault(lab, page, caplog):  # noqa: F811
    """The faults take seconds to show, so several networks run side by side."""

    def other(network, **settings):
        return lab.settings(network=network, http={"port": own_port()}, **settings)

    (lab.folder / "slow.py").write_text(SLOW_ESTIMATOR)
    settings = lab.settings(slot={"period": 0.3})
    heavy = other("heavy", slot={"period": 0.1}, estimator="slow.py:Slow")
    blocks = other("blocks", slot={"period": 0.02, "block": 10})
    centres = [lab.start("fusion", each) for each in (settings, other("empty"), heavy, blocks)]
    PlainNodes(lab, ["good", "twin", "mute"]).mute = {"mute", MARKUP}
    node(lab, "twin", settings)
    node(lab, MARKUP, settings, 0.75)
    node(lab, "lost", other("elsewhere"))
    node(lab, "a", heavy)
    for name in ("pair", "pair", "single"):
        node(lab, name, blocks)
    node(lab, "waiting", other("blocks"))
    node(lab, "sleepy", lab.settings(slot={"period": 0.02, "block": 10}))

    visit(page, lab, centres[0])
    for text in (
        f"late answers from {MARKUP!r}: they take ",
        "and a slot waits 0.24 s. Set `slot.deadline` to",
        "two nodes share an id: slots are answered twice as 'twin'. Give each",
        "no bits from 'mute' under onebit/lab. Check",
        "other slot settings at 'sleepy': this centre sends thresholds, and takes no blocks. Give",
    ):
        centres[0].says(text)
        expect(page.locator("#findings")).to_contain_text(text.replace("`", ""))
    expect(page.locator("#nodes tr", has_text=MARKUP)).to_contain_text("late: its answers")
    expect(page.locator("#notice")).to_contain_text("1 silent, 1 late")
    assert page.locator("img").count() == 0
    assert lab.metric("onebit_nodes", state="silent") == 2
    assert lab.metric("onebit_estimate_delay_seconds") == 0.24

    centres[1].says("no node has joined under onebit/empty in 1")
    centres[2].says("the centre is overloaded")
    centres[3].says("answered twice as 'pair'.")
    centres[3].says("'waiting': this centre takes blocks of 10 readings, 0.02 s apart")
    until(lambda: "no threshold for 'lost' under onebit/elsewhere" in caplog.text)
    assert "no threshold for 'twin'" not in caplog.text


def test_with_blocks_it_names_late_nodes_and_lets_a_silent_one_retire(lab):
    slot, tap = {"period": 0.02, "block": 10, "deadline": 0.3}, lab.tap()
    centre = lab.start("fusion", settings := lab.settings(slot=slot))
    node(lab, "prompt", settings)
    slow = lab.start("nodes", lab.settings(slot=slot, simulation={"ids": ["far"], "delay": 1.5}))
    centre.says("late answers from 'far'")
    took = float(findings(lab)["late"]["text"].partition("they take ")[2].split()[0])
    assert took >= slot["deadline"]
    shown = json.loads(lab.get("/live.json")[1])
    assert (shown["late"], shown["counts"]["silent"], shown["nodes"][0]["id"]) == (1, 1, "far")
    slow.stop()
    until(lambda: lab.metric("onebit_node_silent", node="far") == 1)
    tap.publish("node/far/status", b"", retain=True)
    until(lambda: lab.metric("onebit_node_answer_ratio", node="far") is None)
    assert lab.metric("onebit_node_answer_ratio", node="prompt") > 0
