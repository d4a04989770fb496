"""The exact engine: one linear model of the horizon on HiGHS, solved again for the anchors, the plan and its bound."""

from solver.milp.engine import Anchors, Best, Milp

__all__ = ["Anchors", "Best", "Milp"]
