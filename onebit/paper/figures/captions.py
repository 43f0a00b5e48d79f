"""Words for cases and curves, so that a figure names the settings that made it."""

import numpy as np

from onebit.paper.cases import Case
from onebit.paper.methods import Method

SWEPT_CQP = "cqp-swept"
NEAR_BOUND = "one-bit-bound-approximate"


def curve_name(method: Method, case: Case) -> str:
    """The bound is exact for independent noise alone."""
    return NEAR_BOUND if method is Method.BOUND and not case.noise.independent else method


def caption(case: Case, *, nodes: bool = True, level: bool = True, rate: bool = True) -> str:
    """A parameter that the panel varies is left out."""
    parts = [f"N = {case.nodes}"] * nodes
    if isinstance(case.correlation, np.ndarray):
        parts.append("your covariance")
    else:
        parts.append(f"ρ = {case.correlation:g}" if case.correlation else "independent noise")
    if level:
        low, high = case.stds.min(), case.stds.max()
        parts.append(f"σ = {low:.3g}" + (f" to {high:.3g}" if high > 1.001 * low else ""))
    return f"{signal_caption(case, rate)}\n{', '.join(parts)}"


def signal_caption(case: Case, rate: bool = True) -> str:
    simulation, signal = case.simulation, case.simulation.signal
    text = {
        "constant": f"constant {signal.offset + signal.amplitude:g}",
        "sine": f"{signal.frequency:g} Hz sine of amplitude {signal.amplitude:g}",
        "step": f"step of {signal.amplitude:g} after {signal.at:g} s",
        "chirp": f"chirp to {signal.frequency:g} Hz of amplitude {signal.amplitude:g}",
        "random-walk": f"random walk with steps of {signal.step:g}",
    }[signal.kind]
    if signal.offset and signal.kind != "constant":
        text += f" about {signal.offset:g}"
    if rate:
        text += f", {simulation.sample_rate:g} slots/s"
    faults = [
        f"{100 * simulation.loss:g}% loss" if simulation.loss else "",
        f"offsets of {simulation.offsets:g}" if simulation.offsets else "",
        f"{100 * simulation.stuck / case.nodes:.2g}% stuck" if simulation.stuck else "",
    ]
    return "\n".join(filter(None, (text, ", ".join(filter(None, faults)))))
