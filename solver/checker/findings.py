"""What the checker found, and what the plan's relaxations excuse."""

from collections.abc import Iterable
from dataclasses import dataclass

from solver.plant.schedule import Relaxation, RelaxationKind

LIMIT_TOLERANCE = 0.0011  # one unit in the last published decimal
SUM_TOLERANCE = 0.01  # for anything worked out from several rounded numbers


@dataclass(frozen=True)
class Violation:
    """`limit` is a configuration key, a field of the schedule, or the name of a balance. Steps count from zero."""

    limit: str
    step: int | None
    problem: str

    def __str__(self) -> str:
        place = "" if self.step is None else f"step {self.step}: "
        return f"{place}{self.limit} {self.problem}"


class Findings:
    """Each comparison is written so that NaN fails it."""

    def __init__(self, relaxations: Iterable[Relaxation]) -> None:
        self.violations: list[Violation] = []
        self.step = 0
        by_amount = sorted(relaxations, key=lambda each: each.amount)  # a rule may be passed both ways in one step
        self._declared = {(each.kind, each.limit, each.step): each.amount for each in by_amount}

    def add(self, limit: str, problem: str) -> None:
        self.violations.append(Violation(limit, self.step, problem))

    def between(self, limit: str, value: float, low: float, high: float, tolerance: float = LIMIT_TOLERANCE) -> None:
        """A physical limit, which no relaxation excuses."""
        if not low - tolerance <= value <= high + tolerance:
            self.add(limit, f"is {value:.3f}, outside {low + 0.0:.3f} to {high:.3f}")

    def balanced(self, limit: str, difference: float, unit: str = "kW") -> None:
        if not abs(difference) <= SUM_TOLERANCE:
            self.add(limit, f"is off by {difference:.3f} {unit}")

    def unless_relaxed(self, kind: RelaxationKind, limit: str, excess: float, tolerance: float = SUM_TOLERANCE) -> None:
        """A limit that may be relaxed, as far as a relaxation of that very limit and step declares."""
        declared = self._declared.get((kind, limit, self.step), 0.0)
        if not excess <= declared + tolerance:
            unit = "kWh" if kind in ("band", "final_level") else "kW"
            self.add(limit, f"is missed by {excess:.3f} {unit}, and the plan declares {declared:.3f}")
