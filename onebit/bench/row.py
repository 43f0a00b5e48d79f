"""One line of the benchmark's table."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class BenchRow:
    what: str
    against: str
    unit: str
    ours: float | None = None
    theirs: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    inverse: bool = False
    """The ratio is theirs over ours, to say how many times faster."""
    details: dict[str, float] = field(default_factory=dict)
    skipped: str | None = None
    """Why it could not be measured."""

    @property
    def ratio(self) -> float | None:
        if not (self.ours and self.theirs):
            return None
        return self.theirs / self.ours if self.inverse else self.ours / self.theirs

    @property
    def met(self) -> bool | None:
        """None where there is no target or no measurement."""
        if self.ratio is None or (self.at_least is None and self.at_most is None):
            return None
        return (self.at_least or 0) <= self.ratio <= (self.at_most or float("inf"))

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    def as_json(self) -> dict[str, Any]:
        names = "what against unit ours theirs ratio at_least at_most met skipped".split()  # noqa: SIM905
        return {name: getattr(self, name) for name in names} | self.details
