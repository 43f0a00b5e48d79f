"""A fleet that sends the same blocks again and again: `python -m onebit.bench.looped FILE`.

Simulating a reading costs more than estimating from it, and the centre is what is measured. Only
the counters and times change, so the signal must repeat within `_ROUNDS` blocks.
"""

import itertools
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from broker.blocks import format_block, parse_block
from nodes.simulated.blocks import BlockFleet, Round, Sent, send_blocks
from nodes.simulated.samples import Stretch
from onebit.settings import load_settings
from onebit.settings.scenario import Scenario

_COLD_ROUNDS = 2  # are left out, since the nodes are still finding their readings
_ROUNDS = 8  # are sent again and again


class Looped(BlockFleet):
    def record(self, samples: Iterator[Stretch]) -> None:
        played = super().rounds(samples, 0)
        self._lap = list(itertools.islice(played, _COLD_ROUNDS, _COLD_ROUNDS + _ROUNDS))
        self._blocks = [[parse_block(sent.payload) for sent in each.sent] for each in self._lap]

    def rounds(self, samples: Iterator[Stretch], start: float) -> Iterator[Round]:
        for shift in itertools.count(-_COLD_ROUNDS * self.size, _ROUNDS * self.size):
            for (first, references, sent), blocks in zip(self._lap, self._blocks, strict=True):
                moved = []
                for (arrival, node, _), block in zip(sent, blocks, strict=True):
                    count = block.first + shift
                    dated = block._replace(first=count, time=start + count * self.period)
                    moved.append(Sent(arrival + shift, node, format_block(dated)))
                yield Round(first + shift, references, moved)


if __name__ == "__main__":
    settings, rng = load_settings(Path(sys.argv[1])), np.random.default_rng(0)
    scenario, size = Scenario(settings), settings.slot.block or 1
    fleet = Looped(len(scenario.ids), size, settings.slot.period, settings.simulation, rng)
    fleet.record(scenario.stretches(rng, size))
    send_blocks(fleet, iter(()), settings.mqtt, settings.topics, scenario.ids, threading.Event())
