"""The exact engine: one linear model of the day on HiGHS, re-solved for the anchors, the best plan and its proof."""

from solver.exact.engine import Anchors, Best, ExactDay

__all__ = ["Anchors", "Best", "ExactDay"]
