"""An explanation's codes and figures as sentences."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any

from dispatcher.planning.explanation import Explanation
from dispatcher.words.catalogue import Words, number
from solver.explanation import CarrierCost, Reason


def sentences(t: Words, reasons: Iterable[Reason], name: str = "") -> str:
    """`name` is the device that they speak of."""
    text = t("space").join(_sentence(t, reason, name) for reason in reasons)
    return re.sub(r"(?<=[A-Za-z0-9])(?=[一-鿿])", " ", text)  # between a unit's own name and Chinese


def origin(t: Words, cost: CarrierCost) -> str:
    """Where another kWh of a carrier would come from."""
    if cost.unserved_kw:
        return t("why.origin.unserved", kw=number(cost.unserved_kw))
    return _by_source(t, "origin", cost.source) if cost.marginal else t("why.origin.scarce")


def basis(t: Words, explanation: Explanation) -> str:
    """What the figures are, and what the weighted ones include."""
    return t("why.basis", co2=number(explanation.co2_per_kg, 2), primary=number(explanation.primary_per_kwh, 2))


def _sentence(t: Words, reason: Reason, name: str) -> str:
    values = {key: _figure(t, key, value) for key, value in reason.figures.items()}
    if "source" in values:
        source = reason.figures["source"]
        values["rival"] = _by_source(t, "rival", None if source == name else source, marginal=values["marginal"])
    return t(f"why.reason.{reason.code}", name=t.name(name), **values)


def _by_source(t: Words, table: str, source: str | None, **values: str) -> str:
    kind = source if source in ("grid", "export", "vented", "curtailed") else "unit" if source else "several"
    name = t.name(source or "")
    return t(f"why.{table}.{kind}", name=name if name == source else t("why.the", kind=name.lower()), **values)


def _figure(t: Words, key: str, value: Any) -> str:
    if isinstance(value, dt.datetime):
        return t.clock(value)
    if key == "device":
        return t.get(f"load.{value}", t.name(value))
    if key == "carrier":
        return t(f"why.carrier.{value}")
    if isinstance(value, int | float):
        return number(value, 2) if key in ("cost", "marginal") else number(value).removesuffix(".0")
    return str(value)
