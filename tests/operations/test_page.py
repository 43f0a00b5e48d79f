"""The live page, in headless Chromium."""

import json
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from fusion.estimators.protocol import Estimate, Estimates
from tests.operations.plain import PlainNodes, names
from tests.operations.staged import Staged
from tests.support.waiting import program

MARKUP = '<img src=x onerror="document.title=1">'
LONGEST = "w" * 64
FIXED_ESTIMATOR = """
import onebit

class Fixed:
    def enrol(self, ids):
        self.nodes = len(ids)
    def thresholds(self):
        return [100.0 * node - 150 for node in range(self.nodes)]
    def update(self, thresholds, signs):
        return onebit.Estimate(0.0, self.nodes, settled=False)
"""


@pytest.fixture
def page(lab):
    """It must load nothing from elsewhere, only read, and raise no error."""
    chromium, requests, errors = program("chromium"), [], []
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page()
        page.on("request", lambda request: requests.append(f"{request.method} {request.url}"))
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert not errors
    assert all(sent.startswith(f"GET http://127.0.0.1:{lab.http_port}/") for sent in requests)


def visit(page, lab, centre):
    centre.says("serving")
    page.goto(f"http://127.0.0.1:{lab.http_port}/")


def test_it_shows_the_signal_and_the_nodes_on_a_desk_and_on_a_phone(lab, page):
    simulation = {
        "ids": [MARKUP, LONGEST, *names(118)],
        "gateways": 1,
        "signal": {"offset": 101325, "frequency": 50},
    }
    settings = lab.settings(
        network="<b>lab",
        mqtt={"prefix": lab.prefix},
        estimator="track",
        unit="<b>Pa",
        simulation=simulation,
    )
    lab.start("nodes", settings)
    visit(page, lab, lab.start("fusion", settings))
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#counts")).to_have_text("120 live")
    expect(page.locator("#bits")).to_have_text("120")
    expect(page.locator("#notice")).to_have_text("The estimate is settled. All 120 nodes answer.")
    expect(page.locator("#setup")).to_have_text(
        "track, a self-calibrating tracker · thresholds from the centre"
    )
    estimate = r"^1013[123]\d\.(\d\d ± 0\.[1-9]\d|\d{3} ± 0\.0[1-9]\d) <b>Pa$"
    expect(page.locator("#estimate")).to_have_text(re.compile(estimate))
    expect(page.locator("#reference")).to_have_text(re.compile(r"^1013[123]\d\.\d{2,3} <b>Pa$"))
    expect(page.locator("#marks path")).to_have_count(60)
    expect(page.locator("#sampled")).to_have_text("These are 60 of the 120.")
    expect(page.locator("#nmse")).to_have_text(re.compile(r"^\d\.\de-\d+$"))
    expect(page.locator("#rate")).to_have_text(re.compile(r"^[1-5]\d\.\d$"))
    expect(page.locator("#band-key")).to_have_text("± 2 standard deviations")
    for line in ("#estimate-line", "#reference-line", "#band"):
        expect(page.locator(line)).to_have_attribute("d", re.compile(r"^M[-\d., MZh]{200,}$"))

    expect(page.locator("#nodes tr")).to_have_count(100)
    expect(page.locator("#more")).to_contain_text("And 20 more")
    cells = [MARKUP, "live", re.compile(r"^\d+%$"), re.compile(r"\d"), re.compile(r"^1013\d\d$")]
    expect(page.locator("#nodes tr").first.locator("td:visible")).to_have_text(cells)
    expect(page.locator("h1")).to_have_text("onebit <b>lab")
    assert page.locator("img, b").count() == 0
    assert lab.metric("onebit_node_offset", node=MARKUP, network="<b>lab") is not None
    assert page.evaluate("document.documentElement.scrollHeight") < 1200

    page.set_viewport_size({"width": 320, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320

    page.get_by_role("searchbox").fill("N11")  # most of these are beyond the first hundred
    ids = page.locator("#nodes td:first-child")
    found = ["n11", *(f"n{number}" for number in range(110, 118))]
    expect(ids).to_have_text(found)
    page.get_by_role("button", name="Node").dblclick()
    expect(ids).to_have_text(found[::-1])


def test_it_marks_the_search_and_draws_each_bit_on_its_side(lab, page):
    (lab.folder / "fixed.py").write_text(FIXED_ESTIMATOR)
    visit(page, lab, lab.start("fusion", lab.settings(estimator="fixed.py:Fixed")))
    PlainNodes(lab, names(4))
    expect(page.locator("#state")).to_have_text("Not settled")
    expect(page.locator("#setup")).to_contain_text("Fixed ·")
    expect(page.locator("#notice")).to_contain_text("the estimator says so, and gives no cause")
    expect(page.locator("#mark-names text")).to_have_text(names(4))
    expect(page.locator("#unsettled")).to_be_visible()
    expect(page.locator("#unsettled-dots")).to_have_attribute("d", re.compile("^M"))
    expect(page.locator("#estimate-line")).to_have_attribute("d", "")
    expect(page.locator("#marks .above")).to_have_text(
        ["n0 read at or above -150.000", "n1 read at or above -50.0000"]
    )
    expect(page.locator("#marks .below")).to_have_text(
        ["n2 read below 50.0000", "n3 read below 150.000"]
    )
    heights = page.evaluate("[...document.querySelectorAll('#marks > *')].map(m => m.getBBox().y)")
    level, *marks = heights
    assert marks[0] > marks[1] > level > marks[2] > marks[3]


def test_it_tells_an_estimator_without_estimates_from_a_network_without_nodes(lab, page):
    mute = FIXED_ESTIMATOR.replace("onebit.Estimate(0.0, self.nodes, settled=False)", "None")
    (lab.folder / "mute.py").write_text(mute)
    visit(page, lab, lab.start("fusion", lab.settings(estimator="mute.py:Fixed")))
    expect(page.locator("#state")).to_have_text("No nodes")
    PlainNodes(lab, names(4))
    expect(page.locator("#state")).to_have_text("No estimates")
    expect(page.locator("#notice")).to_contain_text("makes no estimates")


def test_it_says_when_the_nodes_the_broker_or_the_centre_are_gone(lab, page):
    def shows(state, notice=None, named="Last estimate, not current"):
        expect(page.locator("#state")).to_have_text(state)
        if notice:
            expect(page.locator("#notice")).to_contain_text(notice)
            expect(page.locator("#health")).to_have_class(re.compile("outage"))
            expect(page.locator("#estimate-name")).to_have_text(named)

    centre = lab.start("fusion", lab.settings(slot={"period": 0.05, "deadline": 0.2}))
    visit(page, lab, centre)
    shows("No nodes", "No node is sending", "Estimate")
    expect(page.locator("#estimate")).to_have_text("–")
    nodes = PlainNodes(lab, [LONGEST, *names(9)])
    shows("Live")
    expect(page.locator("#nmse")).to_be_hidden()
    expect(page.locator("#estimate")).to_have_text(re.compile(r"^2[012]\.\d\d$"))  # by its scatter

    nodes.mute = {"n7"}
    first = page.locator("#nodes tr").first.locator("td:visible")
    reason = "silent: no bits for three slots or more"
    expect(first).to_have_text(
        ["n7", reason, re.compile("%"), re.compile(r"^[12]\d\..* \(earlier\)")]
    )
    assert lab.metric("onebit_node_reading", node="n7") is None
    assert 15 < lab.metric("onebit_node_reading", node="n6") < 27
    expect(page.locator("#health")).to_have_text(
        "Degraded The estimate is settled. Of 10 nodes: 9 live, 1 silent."
    )
    page.set_viewport_size({"width": 320, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    nodes.mute = {LONGEST, *names(9)}
    shows("No nodes", "No node is sending")
    expect(page.locator("#estimate")).to_have_text(re.compile(r"^[12]\d\.\d+$"))
    nodes.mute = set()

    lab.kill_broker()
    shows("Broker lost", "cannot reach the broker")
    expect(page.locator("#findings")).to_contain_text(str(lab.port))
    lab.start_broker()
    shows("Live")
    centre.process.send_signal(signal.SIGSTOP)  # like a pulled cable: no answer, and no refusal
    shows("Centre unreachable", "The last estimate seen is")
    centre.process.send_signal(signal.SIGCONT)
    shows("Live")
    centre.kill()
    shows("Centre unreachable", "does not answer")


def test_with_blocks_it_waits_and_then_shows_the_waveform_and_each_nodes_reading(lab, page):
    slot = {"period": 0.0005, "block": 200, "deadline": 30}
    simulation = {"nodes": 3, "signal": {"offset": 500}}
    settings = lab.settings(slot=slot, nodes=names(3), solver="exact", simulation=simulation)
    visit(page, lab, lab.start("fusion", settings))
    expect(page.locator("#state")).to_have_text("Waiting")
    expect(page.locator("#counts")).to_have_text("3 awaited")
    expect(page.locator("#setup")).to_have_text(
        "cqp, a quadratic program over each slot's bits · blocks of 200 · delayed by up to 30 s"
    )
    lab.start("nodes", settings)
    cells = page.locator("#nodes tr").first.locator("td:visible")
    expect(cells.last).to_have_text(re.compile(r"^(4[789]|5[012])\d\.\d{3}$"))
    expect(page.locator("#marks path")).to_have_count(3)
    expect(page.locator("#axes")).to_contain_text("−100 ms")
    for line in ("#estimate-line", "#reference-line"):
        expect(page.locator(line)).to_have_attribute("d", re.compile(r"^M[-\d., ]{2000,}h0$"))
    page.set_viewport_size({"width": 320, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_clock_errors_are_shown_once_they_are_known(lab, page):
    status = Staged(lab, names(150), block=10).status
    page.goto(f"http://127.0.0.1:{lab.http_port}/")
    expect(page.locator("#nodes tr")).to_have_count(100)
    expect(page.get_by_role("button", name="Clock ahead by")).to_be_hidden()
    assert lab.metric("onebit_node_clock_error_seconds") is None

    status.nodes = replace(status.nodes, clock_errors=np.r_[-0.0123, np.nan, np.full(148, 2.5)])
    expect(page.get_by_role("button", name="Clock ahead by")).to_be_visible()
    expect(page.locator("#nodes td:last-child")).to_have_text(["-12 ms", "–", *["2.5 s"] * 98])
    assert lab.metric("onebit_node_clock_error_seconds", node="n0") == -0.0123
    assert lab.get("/metrics")[1].count("onebit_node_clock_error_seconds{") == 99


def test_a_faulty_node_is_named_crossed_and_has_no_offset(lab, page):
    settings = lab.settings(estimator="track", simulation={"ids": [MARKUP], "stuck": 1})
    visit(page, lab, lab.start("fusion", lab.settings(estimator="track")))
    PlainNodes(lab, names(30))
    lab.start("nodes", settings)
    expect(page.locator("#notice")).to_contain_text(f"settled. Faulty: {MARKUP}. Of 31 nodes")
    expect(page.locator("#marks .broken")).to_contain_text(f"{MARKUP} is faulty")
    expect(page.locator("#mark-names text")).to_have_text([f"…{MARKUP[-15:]}"])
    expect(page.locator("#nodes tr").first.locator("td").nth(3)).to_have_text("–")
    chart = page.locator("#slot-chart")
    chart.click(position={"x": chart.bounding_box()["width"] - 2, "y": 50})
    expect(page.locator("#picked")).to_contain_text("n29 read")
    page.set_viewport_size({"width": 320, "height": 640})
    assert page.locator("#rows").evaluate("rows => rows.scrollWidth <= rows.clientWidth")
    assert page.locator("img").count() == 0


def test_the_tile_the_line_and_the_readings_are_of_one_slot(lab, page):
    staged, values = Staged(lab, names(3), block=4), np.array([-9.0, 0, 3, 7.5])
    found = Estimates.of([Estimate(value, 3, 0.25) for value in values], 0)
    found = replace(found, readings=values[:, None] + [-1, 0, 1])
    staged.send(found, np.zeros((4, 3)), np.ones((4, 3)))
    page.goto(f"http://127.0.0.1:{lab.http_port}/")
    expect(page.locator("#estimate")).to_have_text("7.50 ± 0.25 °C")
    expect(page.locator("#nodes td:nth-child(5)")).to_have_text(["6.50000", "7.50000", "8.50000"])
    assert json.loads(lab.get("/live.json")[1])["slot"]["value"] == 7.5
