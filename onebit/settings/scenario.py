"""The fleet that the settings describe: who its nodes are, and what they read."""

import logging
import re
from collections.abc import Iterator

import numpy as np

from fusion.maths.arrays import Floats, indices_in
from fusion.maths.noise import Noise
from nodes.recordings.options import RecordingOptions
from nodes.recordings.recording import read_recording
from nodes.simulated.samples import (
    Sample,
    Stretch,
    draw_offsets,
    in_stretches,
    simulated_samples,
    simulated_stretches,
    with_faults,
)
from onebit.settings import Settings
from onebit.settings.network import resolve_network
from onebit_base.errors import InputError

log = logging.getLogger(__name__)

_DEFAULT_NODES = 100  # as in the paper
_MOST_HELD = 10_000_000  # readings in one block of every node: 80 MB for each array of them


class Scenario:
    def __init__(self, settings: Settings) -> None:
        self._simulation = simulation = settings.simulation
        self._recording = None
        if simulation.recording:
            try:
                self._recording = read_recording(simulation.recording.files, simulation.recording)
            except InputError as error:
                raise InputError(_as_settings(str(error))) from None
            for note in self._recording.notes:
                log.warning("simulation.recording: %s", _as_settings(note))
        named = self._recording.ids if self._recording else simulation.ids
        count = simulation.nodes or _listed_nodes(settings) or _DEFAULT_NODES
        ids = named or tuple(f"sim-{number}" for number in range(1, count + 1))
        self.network = resolve_network(settings, ids)
        roster = self.network.roster
        self.ids = named or (roster[: simulation.nodes] if roster else ids)
        self.roster = roster or self.ids
        self.noise = self.network.recipe.noise or Noise()

        self.indices = indices_in(self.roster, self.ids)
        """Of each simulated node in the roster."""
        if self.indices.min() < 0:
            stranger = self.ids[self.indices.argmin()]
            raise InputError(f"simulation: the node {stranger!r} is not in the roster")
        for key in ("stuck", "gateways", "clockless"):
            if getattr(simulation, key) > len(self.ids):
                raise InputError(f"simulation.{key}: there are only {len(self.ids)} nodes")
        if len(self.ids) * (settings.slot.block or 0) > _MOST_HELD:
            raise InputError(
                f"simulation.nodes times slot.block is limited to {_MOST_HELD:,}, to fit in memory"
            )

    def gateways(self) -> dict[str, tuple[str, ...]]:
        """Each gateway's nodes. Named after its first, it cannot clash with another fleet's."""
        ids, count = self.ids, self._simulation.gateways
        shares = (ids[len(ids) * n // count : len(ids) * (n + 1) // count] for n in range(count))
        return {share[0]: share for share in shares}

    def samples(self, rng: np.random.Generator) -> Iterator[Sample]:
        source_rng, fault_rng = rng.spawn(2)
        clean: Iterator[Sample]
        if self._recording:
            clean = map(Sample, self._recording.readings, self._recording.reference)
        else:
            clean = simulated_samples(self._simulation, self._draw_noise, source_rng)
        return with_faults(clean, self._simulation, len(self.ids), fault_rng)

    def stretches(self, rng: np.random.Generator, slots: int) -> Iterator[Stretch]:
        """The same samples for nodes that send blocks, which lose messages and not readings."""
        source_rng, fault_rng = rng.spawn(2)
        if recording := self._recording:
            clean = in_stretches(Stretch(recording.readings, recording.reference), slots)
        else:
            clean = simulated_stretches(self._simulation, self._draw_rows, source_rng, slots)
        offsets = draw_offsets(self._simulation, len(self.ids), fault_rng)
        return (Stretch(readings + offsets, references) for readings, references in clean)

    def _draw_rows(self, rng: np.random.Generator, slots: int) -> Floats:
        if not self.noise.independent:
            return np.array([self._draw_noise(rng) for _ in range(slots)])
        nodes = len(self.roster)
        return (rng.standard_normal((slots, nodes)) * self.noise.stds(nodes))[:, self.indices]

    def _draw_noise(self, rng: np.random.Generator) -> Floats:
        return self.noise.draw(rng, len(self.roster))[self.indices]


def _as_settings(message: str) -> str:
    """The reader advises the flags of `onebit replay`. Here they are settings."""
    for name in RecordingOptions.model_fields:
        flag = rf"--{name.replace('_', '-')}(?![\w-])"
        message = re.sub(flag, f"simulation.recording.{name}", message)
    return message


def _listed_nodes(settings: Settings) -> int | None:
    lists = (settings.noise.std, settings.noise.positions)
    return next((len(values) for values in lists if isinstance(values, tuple)), None)
