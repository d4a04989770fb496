"""Every balance, limit, level, rule and reserve of a schedule, one step at a time in plain arithmetic."""

import math
from collections.abc import Iterable
from dataclasses import fields

from solver.checker.findings import LIMIT_TOLERANCE, SUM_TOLERANCE, Findings, Violation
from solver.checker.turbine import TurbineWatch, available_kw, exhaust_heat_kw
from solver.day import Day
from solver.plant import DEVICES, Plant, Store
from solver.schedule import Easing, Schedule

OUTPUTS = tuple(field.name for field in fields(Schedule))
INPUTS = ("hours", "electric_load_kw", "heat_load_kw", "cooling_load_kw", "pv_kw", "wind_kw")

Step = dict[str, float]


def check(plant: Plant, day: Day, schedule: Schedule, easings: Iterable[Easing] = ()) -> list[Violation]:
    """All that is wrong with a schedule. An easing excuses its own limit, in its own step, by its own amount."""
    columns = {name: getattr(schedule, name) for name in OUTPUTS} | {name: getattr(day, name) for name in INPUTS}
    misshapen = [name for name, values in columns.items() if values.shape != (day.steps,)]
    if misshapen:
        return [Violation(name, None, f"does not have one value for each of {day.steps} steps") for name in misshapen]
    steps = [
        dict(zip(columns, values, strict=True))
        for values in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]
    not_numbers = [
        Violation(name, index, f"is {value}")
        for index, step in enumerate(steps)
        for name, value in step.items()
        if not math.isfinite(value)
    ]
    return not_numbers or Inspection(plant, day, Findings(easings)).walk(steps)


class Inspection:
    def __init__(self, plant: Plant, day: Day, findings: Findings) -> None:
        self._plant, self._day, self._findings = plant, day, findings
        self._levels = {"battery": day.start.battery_kwh, "heat_store": day.start.heat_store_kwh}
        self._usable: set[str] = set()
        self._most_kw: dict[str, float] = {}

    def walk(self, steps: list[Step]) -> list[Violation]:
        turbine = self._plant.gas_turbine
        watch = TurbineWatch(turbine, self._day.start.turbine, self._findings) if turbine else None
        for index, step in enumerate(steps):
            self._findings.step = index
            self._note_what_can_run(index)
            self._check_machines(step)
            if watch:
                watch.follow(step["gas_turbine_kw"], self._most_kw["gas_turbine"], step["hours"])
            self._check_balances(step)
            self._check_store("battery", self._plant.battery, step)
            self._check_store("heat_store", self._plant.heat_store, step)
            self._check_rules(step)
            self._check_reserve(step)
        return self._findings.violations

    def _note_what_can_run(self, index: int) -> None:
        plant, day = self._plant, self._day
        out = {device for device, steps in day.outages.items() if steps[index]}
        self._usable = {device for device in DEVICES if getattr(plant, device) is not None and device not in out}
        self._most_kw = {
            device: getattr(plant, device).max_kw if device in self._usable else 0.0
            for device in ("gas_turbine", "gas_boiler", "absorption_chiller", "electric_chiller")
        }
        if plant.gas_turbine and "gas_turbine" in self._usable:
            temperature_c = None if day.temperature_c is None else float(day.temperature_c[index])
            self._most_kw["gas_turbine"] = available_kw(plant.gas_turbine, temperature_c)

    def _check_machines(self, step: Step) -> None:
        findings, grid = self._findings, self._plant.grid
        for device in DEVICES:
            if device not in self._usable and step[f"{device}_kw"] != 0:
                findings.add(f"{device}_kw", f"is {step[f'{device}_kw']:.3f}, but the machine is absent or out")
        for machine, most_kw in self._most_kw.items():
            if machine in self._usable:
                findings.between(f"{machine}_kw", step[f"{machine}_kw"], 0.0, most_kw)
        if grid:
            findings.between("grid_kw", step["grid_kw"], -grid.max_export_kw, grid.max_import_kw)
        findings.between("curtailed_kw", step["curtailed_kw"], 0.0, step["pv_kw"] + step["wind_kw"])
        for load in ("electric", "heat", "cooling"):
            unserved_kw = step[f"unserved_{load}_kw"]
            findings.between(f"unserved_{load}_kw", unserved_kw, 0.0, step[f"{load}_load_kw"])
            findings.unless_eased("load", f"{load}_load_kw", unserved_kw, tolerance=LIMIT_TOLERANCE / 2)

    def _check_balances(self, step: Step) -> None:
        plant, findings = self._plant, self._findings
        recovered_kw = exhaust_heat_kw(plant.gas_turbine, step["gas_turbine_kw"]) if plant.gas_turbine else 0.0
        findings.between("heat_vented_kw", step["heat_vented_kw"], 0.0, recovered_kw)
        electricity = step["pv_kw"] + step["wind_kw"] - step["curtailed_kw"]
        electricity += step["gas_turbine_kw"] + step["grid_kw"] + step["battery_kw"]
        if plant.electric_chiller:
            electricity -= step["electric_chiller_kw"] / plant.electric_chiller.cop
        heat = recovered_kw - step["heat_vented_kw"] + step["gas_boiler_kw"] + step["heat_store_kw"]
        if plant.absorption_chiller:
            heat -= step["absorption_chiller_kw"] / plant.absorption_chiller.cop
        cooling = step["absorption_chiller_kw"] + step["electric_chiller_kw"]
        for load, supplied_kw in (("electric", electricity), ("heat", heat), ("cooling", cooling)):
            findings.balanced(f"{load} balance", supplied_kw + step[f"unserved_{load}_kw"] - step[f"{load}_load_kw"])

    def _check_store(self, name: str, store: Store | None, step: Step) -> None:
        findings, power_kw, level_kwh = self._findings, step[f"{name}_kw"], step[f"{name}_kwh"]
        size_kwh = store.capacity_kwh if store else 0.0
        findings.between(f"{name}_kwh", level_kwh, 0.0, max(size_kwh, self._levels[name] if store else 0.0))
        if store is None:
            return
        fastest_in, fastest_out = size_kwh * store.max_charge_per_hour, size_kwh * store.max_discharge_per_hour
        findings.between(f"{name}_kw", power_kw, -fastest_in, fastest_out)
        leaving_kw = power_kw / store.discharge_efficiency if power_kw > 0 else power_kw * store.charge_efficiency
        expected_kwh = self._levels[name] - (self._levels[name] * store.loss_per_hour + leaving_kw) * step["hours"]
        findings.balanced(f"{name} level", level_kwh - expected_kwh, "kWh")
        self._levels[name] = level_kwh

        under_kwh, over_kwh = size_kwh * store.min_soc - level_kwh, level_kwh - size_kwh * store.max_soc
        findings.unless_eased("band", f"{name}.min_soc", under_kwh)
        findings.unless_eased("band", f"{name}.max_soc", over_kwh)
        if under_kwh > SUM_TOLERANCE and power_kw > 0:
            findings.add(f"{name}.min_soc", "is passed by a store that is still being discharged")
        if over_kwh > SUM_TOLERANCE and power_kw < 0:
            findings.add(f"{name}.max_soc", "is passed by a store that is still being charged")
        if findings.step == self._day.steps - 1:
            findings.unless_eased("final_level", f"{name}.final_soc", size_kwh * store.final_soc - level_kwh)

    def _check_rules(self, step: Step) -> None:
        rules, load_kw = self._plant.rules, step["electric_load_kw"]
        turbine_kw, traded_kw = step["gas_turbine_kw"], abs(step["grid_kw"])
        ceilings = [
            ("battery_max_load_share", abs(step["battery_kw"]), load_kw),
            ("grid_max_load_share", traded_kw, load_kw),
            ("heat_store_max_load_share", step["heat_store_kw"], step["heat_load_kw"]),
        ]
        if self._most_kw["gas_turbine"] > 0:
            usual = self._day.cooling_day or rules.turbine_max_load_share_without_cooling is None
            key = "turbine_max_load_share" if usual else "turbine_max_load_share_without_cooling"
            ceilings += [(key, turbine_kw, load_kw), ("grid_max_turbine_share", traded_kw, turbine_kw)]
            if rules.turbine_min_load_share is not None:
                short_kw = rules.turbine_min_load_share * load_kw - turbine_kw
                self._findings.unless_eased("rule", "rules.turbine_min_load_share", short_kw)
        for key, value_kw, of_kw in ceilings:
            if (share := getattr(rules, key)) is not None:
                self._findings.unless_eased("rule", f"rules.{key}", value_kw - share * of_kw)

    def _check_reserve(self, step: Step) -> None:
        plant, reserve = self._plant, self._plant.reserve
        spare_kw = {device: most_kw - step[f"{device}_kw"] for device, most_kw in self._most_kw.items()}
        if plant.grid and "grid" in self._usable:
            electric_spare_kw = plant.grid.max_import_kw - step["grid_kw"]
        elif plant.gas_turbine and (step["gas_turbine_kw"] > 0 or not plant.gas_turbine.switches):
            electric_spare_kw = spare_kw["gas_turbine"]
        else:
            electric_spare_kw = 0.0
        electric_kw = reserve.electric_load_share * step["electric_load_kw"]
        electric_kw += reserve.renewables_share * (step["pv_kw"] + step["wind_kw"])
        for key, needed_kw, kept_kw in (
            (
                "electric_load_share" if reserve.electric_load_share else "renewables_share",
                electric_kw,
                electric_spare_kw,
            ),
            ("heat_load_share", reserve.heat_load_share * step["heat_load_kw"], spare_kw["gas_boiler"]),
            ("cooling_load_share", reserve.cooling_load_share * step["cooling_load_kw"], spare_kw["electric_chiller"]),
        ):
            if needed_kw > 0:
                self._findings.unless_eased("reserve", f"reserve.{key}", needed_kw - kept_kw)
