"""The study's two starting points: the paper's choices, replaced by whatever the settings set."""

from dataclasses import dataclass

import numpy as np

from fusion.estimators import ESTIMATORS
from fusion.maths.arrays import Floats
from fusion.maths.bounds import covariance_of
from fusion.maths.noise import MAX_DENSE_NODES, Noise
from nodes.simulated.settings import SignalSettings, SimulationSettings
from onebit.paper.cases import Case
from onebit.settings import Settings
from onebit.settings.scenario import Scenario
from onebit_base.errors import InputError

_WHITE_HERTZ = 200.0  # the paper's signal in white noise
_COLOURED_HERTZ = 50.0  # the paper's signal in coloured noise
_COLOURED_POWER = 5.0  # the paper's power of that noise
_CORRELATION = 0.5  # ours: the paper names no covariance
_FEWEST_NODES = 2  # one node has neither a spread of thresholds nor a correlation


@dataclass(frozen=True, slots=True)
class Setup:
    white: Case
    """The paper's Fig. 1b."""
    coloured: Case
    """The paper's Fig. 2."""
    dither: float | Noise | None
    """A fixed spread from the settings."""
    notes: tuple[str, ...]


def set_up(settings: Settings) -> Setup:
    simulation, model = settings.simulation, settings.noise
    if simulation.recording:
        raise InputError(
            "simulation.recording: the study varies the noise and the nodes, so it needs a "
            "simulated signal; `onebit replay` plays a recording"
        )
    scenario = Scenario(settings)
    nodes = len(scenario.ids)
    if not _FEWEST_NODES <= nodes <= MAX_DENSE_NODES:
        raise InputError(
            f"simulation.nodes: the study takes {_FEWEST_NODES} to {MAX_DENSE_NODES} nodes, not "
            f"{nodes}; `onebit simulate` takes any number"
        )
    stds = scenario.noise.stds(len(scenario.roster))[scenario.indices]
    correlation: float | Floats = _CORRELATION
    if model.covariance or model.positions:
        correlation = _among_nodes(scenario.noise, scenario) / np.outer(stds, stds)
    elif "correlation" in model.model_fields_set:
        correlation = model.correlation
    start = settings.start if "start" in settings.model_fields_set else None
    plugin = None if settings.estimator in ESTIMATORS else settings.estimator
    scenario.network.recipe.build()  # one that cannot be loaded is refused before any work
    white = Case(_at(simulation, _WHITE_HERTZ), stds, 0.0, start, plugin)
    coloured = Case(_at(simulation, _COLOURED_HERTZ), stds, correlation, start, plugin)
    if not (model.std or model.covariance):
        coloured = coloured.with_power(_COLOURED_POWER)

    dither = scenario.network.recipe.dither
    if isinstance(dither, Noise) and dither.size:
        dither = Noise.full(_among_nodes(dither, scenario))
    unused = {"simulation.delay": simulation.delay, "trusted": settings.trusted}
    notes = tuple(f"the study does not use `{key}`" for key, value in unused.items() if value)
    return Setup(white, coloured, None if isinstance(dither, str) else dither, notes)


def _at(simulation: SimulationSettings, hertz: float) -> SimulationSettings:
    given = simulation.signal.model_dump(exclude_unset=True)
    return simulation.model_copy(update={"signal": SignalSettings(**{"frequency": hertz, **given})})


def _among_nodes(noise: Noise, scenario: Scenario) -> Floats:
    return covariance_of(noise, len(scenario.roster))[np.ix_(scenario.indices, scenario.indices)]
