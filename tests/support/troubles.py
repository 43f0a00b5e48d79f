"""Draws a network and a schedule of troubles, and plays them through the centre's own slot logic.

    python -m tests.support.troubles 2000    # the rates over that many draws

A slot is a second. Errors are in σ, the nodes' noise, which no estimator is told.
"""

import json
import math
import multiprocessing
import sys
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from broker.blocks import BlockEncoder, parse_block
from fusion.core.blocks.centre import BlockCentre
from fusion.core.rules import Rules
from fusion.core.steered import SteeredCentre
from fusion.estimators.protocol import Calibrating
from fusion.estimators.recipe import Recipe
from fusion.maths.solvers import ExactSolver

TROUBLED, RECOVERED, SLOTS = 450, 800, 900  # troubles end by the first, and are over by the second
EPOCH = 1_000_000
KINDS = ("loss", "power cut", "restart", "copies", "delay", "join", "leave", "break", "step")
FAULTS = {
    "stuck high": lambda rng, readings: np.inf,
    "stuck low": lambda rng, readings: -np.inf,
    "error code": lambda rng, readings: 1000,
    "shifted": lambda rng, readings: readings - 300,
    "random": lambda rng, readings: rng.choice([-np.inf, np.inf], readings.shape),
    "silent": lambda rng, readings: np.nan,
}


@dataclass
class Network:
    """Arrays are slots by nodes. The masks say what befalls a message that is sent in that slot."""

    estimator: str
    block: int | None
    unit: float
    truths: np.ndarray
    readings: np.ndarray
    off: np.ndarray
    lost: np.ndarray
    copied: np.ndarray
    delayed: np.ndarray
    restarts: set
    story: list
    trusted: tuple = ()


def untroubled(estimator, block, truths, readings, **options):
    """A network whose masks are all clear, for a test to set."""
    masks = np.zeros((4, *readings.shape), bool)
    return Network(estimator, block, 1, truths, readings, *masks, set(), [], **options)


def draw(seed):
    """Only a minority of the nodes ever breaks, joins or leaves. All else can befall every node."""
    rng = np.random.default_rng(seed)
    estimator, in_blocks = ("cqp", "track")[seed % 2], seed // 2 % 2
    nodes, block = rng.choice([3, 4, 5, 7, 9, 20]), int(rng.choice([8, 16, 32]))
    swing = 5 * np.sin(2 * np.pi * np.arange(SLOTS) / rng.uniform(300, 2000))
    truths = rng.choice([0, 200, -5000]) + swing
    masks = np.zeros((4, SLOTS, nodes), bool)
    (off, lost, copied, delayed), restarts, story, faults = masks, set(), [], []
    for kind in rng.choice(KINDS, rng.integers(1, 5)).tolist():
        start = int(rng.integers(TROUBLED - 50))
        end = min(start + int(rng.integers(5, 200)), TROUBLED)
        few = rng.integers(1, (nodes - 1) // 2 + 1)
        hit = few if rng.random() < 0.5 else nodes
        if kind == "loss":
            lost[start:end] |= rng.random((end - start, nodes)) < 0.4
        elif kind == "restart":
            restarts.add(start)
        elif kind == "join":
            off[:start, :few] = True
        elif kind == "leave":
            off[start:, :few] = True
        elif kind == "break":
            kind = str(rng.choice(list(FAULTS)))
            faults.append((FAULTS[kind], np.s_[start:end, :few]))
        elif kind == "step":
            truths[start:] += rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3)
        else:
            {"power cut": off, "copies": copied, "delay": delayed}[kind][start:end, :hit] = True
        story.append((kind, start, end, int(few), int(hit)))
    readings = truths[:, None] + rng.uniform(-1, 1, nodes) + rng.normal(size=(SLOTS, nodes))
    for fault, where in faults:
        readings[where] = fault(rng, readings[where])
    unit, size = rng.choice([1e-3, 1, 1e3]), block if in_blocks else None
    return Network(estimator, size, unit, truths, unit * readings, *masks, restarts, story)


def _estimator(network, before):
    """A centre that restarts keeps what its state file would."""
    recipe = Recipe(network.estimator, solver=ExactSolver, trusted=network.trusted)
    built = recipe.build(for_blocks=bool(network.block))
    if isinstance(before, Calibrating):
        built.restore(json.loads(json.dumps(before.state())))
    return built


def _steered(network):
    centre = None
    for slot, readings in enumerate(network.readings):
        if not centre or slot in network.restarts:
            centre = SteeredCentre(_estimator(network, centre and centre.estimator), Rules(1), slot)
        for node in np.flatnonzero(~network.off[slot]):
            centre.peers.join_node(str(node))
        if not (opened := centre.open(slot)):
            continue
        for peer in opened.nodes:
            node = int(peer.name)
            if network.off[slot, node] or network.lost[slot, node] or math.isnan(readings[node]):
                continue
            bit = bool(readings[node] >= opened.thresholds[peer.index])
            answered = opened.slot - int(network.delayed[slot, node])
            for _ in range(1 + network.copied[slot, node]):
                centre.take_bit(peer.name, answered, bit, slot)
        yield [slot], centre.close(slot + 0.9)[1]


def _messages(network):
    """By the slot of their arrival. A delayed block comes when the delay is over."""
    arrivals = defaultdict(list)
    for node, readings in enumerate(network.readings.T):
        encoder, count = BlockEncoder(), 0
        for slot, reading in enumerate(readings.tolist()):
            if network.off[slot, node]:
                encoder, count = BlockEncoder(), 0
                continue
            encoder.add(None if math.isnan(reading) else reading >= encoder.threshold)
            if (count := count + 1) % network.block == 0:
                block = parse_block(encoder.take(EPOCH + slot + 1 - network.block))
                copies = 0 if network.lost[slot, node] else 1 + network.copied[slot, node]
                arrivals[slot + network.delayed[slot:, node].argmin()] += [(node, block)] * copies
    return arrivals


def _in_blocks(network):
    centre, arrivals = None, _messages(network)
    for slot in range(len(network.truths) + 3 * network.block):
        if not centre or slot in network.restarts:
            estimator = _estimator(network, centre and centre.estimator)
            centre = BlockCentre(estimator, Rules(1, block=network.block), slot, EPOCH + slot)
        for node, block in arrivals[slot]:
            centre.take_block(str(node), block, slot)
        while slot % 4 == 3 and centre.due <= slot and (closed := centre.close(slot)):
            yield closed[1].slots - EPOCH, closed[1]


def play(network):
    """Each slot's error, its std, and whether it is settled."""
    count = len(network.truths)
    values, stds, settled = np.zeros((3, 2 * count))
    for slots, found in (_in_blocks if network.block else _steered)(network):
        values[slots], stds[slots], settled[slots] = found.values, found.stds, found.settled
    errors = values[:count] / network.unit - network.truths
    return errors, np.nan_to_num(stds[:count]) / network.unit, settled[:count] > 0


def with_a_broken_minority(seed, estimator, block):
    """3 to 9 nodes, of which up to just under half break for good, and up to 40% loss."""
    rng = np.random.default_rng(seed)
    nodes, unit = rng.integers(3, 10), rng.choice([1e-3, 1, 1e3])
    truths = rng.choice([0, 200, -5000]) + 5 * np.sin(2 * np.pi * np.arange(450) / 300)
    readings = truths[:, None] + rng.uniform(-1, 1, nodes) + rng.normal(size=(450, nodes))
    story = []
    for node in range(min(rng.integers(1, 5), (nodes - 1) // 2)):
        fault, onset = str(rng.choice(list(FAULTS))), int(rng.choice([0, 150]))
        readings[onset:, node] = FAULTS[fault](rng, readings[onset:, node])
        story.append((fault, onset))
    readings[rng.random(readings.shape) < (loss := rng.choice([0, 0.2, 0.4]))] = np.nan
    network = untroubled(estimator, block, truths, unit * readings)
    return replace(network, unit=unit, story=[*story, ("loss", float(loss))])


def far_off(errors, stds, settled):
    return settled & (np.abs(errors) > 5 + 5 * stds)


def judge(seed):
    """How many slots are settled and far off, and the settled share once it has been healthy."""
    network = draw(seed)
    errors, stds, settled = play(network)
    whole_blocks = slice(RECOVERED, SLOTS - (network.block or 0))
    return int(far_off(errors, stds, settled).sum()), settled[whole_blocks].mean()


def _broken(seed, estimator, block):
    errors, stds, settled = play(with_a_broken_minority(seed, estimator, block))
    return far_off(errors, stds, settled).mean(), settled[350:434].mean()


def main(draws):
    print("                            far off: slots    draws  settled at the end: slots    draws")
    ways = [(name, block) for block in (None, 16) for name in ("cqp", "track")]
    with multiprocessing.Pool() as pool:
        for first, (name, block) in enumerate(ways):
            troubles = np.array(pool.map(judge, range(first, draws, 4))) / [SLOTS, 1]
            broken = pool.starmap(_broken, [(seed, name, block) for seed in range(300)])
            for what, (wrong, share) in (
                ("troubles", troubles.T),
                ("minority", np.transpose(broken)),
            ):
                print(
                    f"{what} {name:6} {'blocks' if block else 'steered':8} {wrong.mean():17.3%} "
                    f"{np.mean(wrong > 0):8.1%} {share.mean():26.1%} {np.mean(share > 0.85):8.1%}",
                    flush=True,
                )


if __name__ == "__main__":
    main(int(sys.argv[1]))
