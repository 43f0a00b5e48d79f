"""Turns the settings into a roster and covariances, reading the files that they name."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from broker.topics import check_id
from fusion.estimators.recipe import Recipe
from fusion.maths.noise import MAX_DENSE_NODES, Noise
from fusion.maths.solvers import SOLVERS
from onebit.settings.load import Problems
from onebit.settings.matrix import read_matrix
from onebit.settings.model import NoiseSettings, Settings
from onebit_base.errors import InputError, blaming


@dataclass(frozen=True, slots=True)
class Network:
    roster: tuple[str, ...] | None
    """None where any node may join."""
    recipe: Recipe


def resolve_network(settings: Settings, present: Sequence[str] | None = None) -> Network:
    """`present` are the nodes of a simulation or a recording: the roster, if none is given."""
    builder = _NoiseBuilder(settings.nodes, present)
    problems, noise, dither = Problems(), None, settings.dither
    with problems.noting():
        noise = builder.build(settings.noise, "noise")
    with problems.noting():
        spread = dither if isinstance(dither, str | float) else builder.build(dither, "dither")
    if settings.solver == "exact" and noise and not noise.independent:
        problems.append("solver: `exact` needs independent noise; use `piqp`")
    if builder.roster and (strangers := set(settings.trusted).difference(builder.roster)):
        problems.append(f"trusted: {min(strangers)!r} is not one of the nodes")
    if problems:
        raise problems.error()
    recipe = Recipe(
        estimator=settings.estimator,
        noise=noise,
        dither=spread or "auto",
        solver=SOLVERS[settings.solver],
        trusted=settings.trusted,
        start=settings.start,
        seed=settings.simulation.seed,
    )
    return Network(builder.roster, recipe)


class _NoiseBuilder:
    """Puts per-node values in the roster's order. Without a roster, their names become one."""

    def __init__(self, roster: tuple[str, ...] | None, present: Sequence[str] | None) -> None:
        self.roster = roster
        self._present = present

    def build(self, model: NoiseSettings, key: str) -> Noise | None:
        if model.covariance:
            with blaming(f"{key}.covariance"):
                return self._full(model.covariance)
        points = None
        if model.positions:
            with blaming(f"{key}.positions"):
                points = self._per_node(model.positions)
        with blaming(f"{key}.std"):
            std = model.std or 1.0
            stds = std if isinstance(std, float) else self._per_node(std)
        if points is not None and model.length:
            with blaming(f"{key}.positions"):
                return Noise.spatial(points, model.length, stds)
        return Noise(stds, model.correlation) if model.std or model.correlation else None

    def _full(self, path: Path) -> Noise:
        matrix = read_matrix(path, max_rows=MAX_DENSE_NODES, square=True)
        rows, columns = matrix.values.shape
        if rows != columns:
            raise InputError(f"{path} has {rows} rows and {columns} columns, so it is not square")
        down = self._order(matrix.row_names or matrix.column_names, rows)
        across = self._order(matrix.column_names, rows) if matrix.column_names else down
        return Noise.full(matrix.values[np.ix_(down, across)])

    def _per_node(self, source: Path | dict[str, Any] | tuple[Any, ...]) -> list[Any]:
        names: Sequence[str] | None = None
        if isinstance(source, Path):
            matrix = read_matrix(source, max_rows=MAX_DENSE_NODES, square=False)
            names, values = matrix.row_names, list(matrix.values)
        elif isinstance(source, dict):
            names, values = list(source), list(source.values())
        else:
            values = list(source)
        return [values[place] for place in self._order(names, len(values))]

    def _order(self, names: Sequence[str] | None, count: int) -> list[int]:
        if self.roster is None:
            ids = map(check_id, names) if names else self._present
            if ids is None:
                raise InputError("its entries name no nodes, so `nodes` must list them in order")
            self.roster = tuple(dict.fromkeys(ids))
        if count != len(self.roster):
            raise InputError(f"it describes {count} nodes, but the roster has {len(self.roster)}")
        if names is None:
            return list(range(count))
        places = {name: place for place, name in enumerate(names)}
        if missing := [name for name in self.roster if name not in places]:
            raise InputError(f"it has no entry for the roster's node {missing[0]!r}")
        return [places[name] for name in self.roster]
