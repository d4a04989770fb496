"""What the machines were last told, and what real time keeps for a whole date. Times are Unix seconds."""

from dataclasses import dataclass, field

from dispatcher.config.service import ObjectiveSection
from dispatcher.records.plan import Step
from solver.topsis import Tradeoff


@dataclass(frozen=True)
class Day:
    """New anchors would move the machines with nothing changed, so a date keeps the trade-off that it began with.

    weights: those of the objective that `tradeoff` is for.
    hours: the date's forecast from `start`, with the hours that a re-plan lacks.
    """

    start: float
    weights: tuple[float, ...]
    tradeoff: Tradeoff
    hours: dict[str, tuple[float | None, ...]]

    def tradeoff_for(self, start: float, objective: ObjectiveSection) -> Tradeoff | None:
        """Unless the date or the objective is another."""
        return self.tradeoff if (self.start, self.weights) == (start, objective.values) else None


@dataclass(frozen=True)
class Sent:
    """One round of setpoints. They were made for the moment `at`, went out at `sent_at`, and hold up to `until`.

    step: what the plant was to do, with the loads that this was for.
    order_kw: each device's order. That of a weak unit asks for more than `step` expects of it.
    interval_s: how often setpoints are made.
    balancing, overridden: the devices that take up the difference, and those under an operator's order.
    ramping: the units that real time has left away from the plan, and that are on their way back to it.
    forecast: the raw forecast for the moment, by the load meters' keys.
    live: the controllers act on them.
    solved: real time made them.
    """

    at: float
    sent_at: float
    until: float
    step: Step
    order_kw: dict[str, float]
    interval_s: float
    balancing: tuple[str, ...] = ()
    overridden: tuple[str, ...] = ()
    ramping: tuple[str, ...] = ()
    forecast: dict[str, float] = field(default_factory=dict)
    live: bool = False
    solved: bool = False

    def follows(self, device: str) -> bool:
        return self.live and device in self.order_kw and device not in self.balancing
