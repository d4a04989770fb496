"""A plant, the horizon that it must serve, and what it does: the data that every engine and the checker share."""

from solver.plant.horizon import Array, DemandCharge, Horizon, Limit, Mask, State, UnitState
from solver.plant.schedule import Relaxation, Schedule
from solver.plant.units import CARRIERS, GRID, KINDS, Carrier, Converter, Gas, Grid, Plant, Reserve, Rules, Store

__all__ = [
    "CARRIERS",
    "GRID",
    "KINDS",
    "Array",
    "Carrier",
    "Converter",
    "DemandCharge",
    "Gas",
    "Grid",
    "Horizon",
    "Limit",
    "Mask",
    "Plant",
    "Relaxation",
    "Reserve",
    "Rules",
    "Schedule",
    "State",
    "Store",
    "UnitState",
]
