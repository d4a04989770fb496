"""The last word on a plan. It works from the published numbers and shares no arithmetic with the engines."""

from solver.checker.findings import Violation
from solver.checker.schedule import check

__all__ = ["Violation", "check"]
