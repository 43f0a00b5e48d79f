"""Builds the centre and the simulated fleet from the settings."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from broker.settings import Address
from fusion.maths.solvers import PiqpSolver
from fusion.service.remote_solver import RemoteSolver
from fusion.service.service import Service, Site
from fusion.service.status import HUNG_SECONDS, Report
from nodes.link import GatewayLink, Link, NodeLink
from nodes.simulated.blocks import BlockFleet, send_blocks
from nodes.simulated.fleet import SimulatedFleet
from onebit.live.homeassistant import announcing
from onebit.settings import Settings
from onebit.settings.load import state_folder
from onebit.settings.network import resolve_network
from onebit.settings.scenario import Scenario

log = logging.getLogger(__name__)


@contextlib.contextmanager
def centre(settings: Settings) -> Iterator[Service]:
    """A service that is ready to `run`."""
    network = resolve_network(settings)
    site = Site(
        network=settings.network,
        topics=settings.topics,
        mqtt=settings.mqtt,
        http=Address(settings.http.host, settings.http.port),
        reference=settings.reference,
        record=settings.record,
        trace=settings.trace,
        state=settings.state or _default_state(settings),
        trusted=tuple(network.recipe.trusted),
        estimator=settings.estimator.rpartition(":")[2],  # a user's own, without its path
        unit=settings.unit,
    )
    with contextlib.closing(RemoteSolver(0.9 * HUNG_SECONDS)) as remote:
        recipe = network.recipe
        if recipe.solver is PiqpSolver:
            recipe = dataclasses.replace(recipe, solver=remote)
        estimator = recipe.build(for_blocks=bool(settings.slot.block))
        service = Service(estimator, settings.rules(network.roster), site)
        with announcing(service, settings) if settings.homeassistant else contextlib.nullcontext():
            yield service


def stop_after(service: Service, estimates: int | None, stop: threading.Event) -> None:
    published = 0

    def count(report: Report) -> None:
        nonlocal published
        published += report.count
        if estimates and published >= estimates:
            stop.set()

    service.listeners.append(count)


def run_fleet(settings: Settings, scenario: Scenario, stop: threading.Event) -> None:
    simulation, ids = settings.simulation, scenario.ids
    rng = np.random.default_rng(simulation.seed)
    log.info("playing %d nodes under %s", len(ids), settings.topics.prefix)
    if size := settings.slot.block:
        period = settings.slot.period
        fleet = BlockFleet(len(ids), size, period, simulation, rng)
        send_blocks(fleet, scenario.stretches(rng, size), settings.mqtt, settings.topics, ids, stop)
    else:
        link: Link
        if gateways := scenario.gateways():
            link = GatewayLink(settings.mqtt, settings.topics, gateways)
        else:
            link = NodeLink(settings.mqtt, settings.topics, ids)
        link.period = settings.slot.period
        with link:
            SimulatedFleet(link, scenario.samples(rng), simulation.delay, rng).run(stop)
    if not stop.is_set():
        log.info("the recording has ended")


def _default_state(settings: Settings) -> Path:
    """A network is its broker and its prefix, so two never share a calibration by accident."""
    host, port = settings.mqtt.addresses[0]
    return state_folder() / f"{quote(f'{host}-{port}-{settings.topics.prefix}', safe='')}.json"
