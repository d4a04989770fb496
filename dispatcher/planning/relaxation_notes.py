"""What gave way, in words: each hour, carrier and amount, and the limit that caused it."""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence

from forecasts.errors import Note
from solver.solution import Easing

# kind: the warning's code, what happened, and the amount's unit. The gravest comes first.
WORDING = {
    "load": ("unserved_load", "Unserved {carrier}:", "kW"),
    "trip": ("turbine_trip", "The turbine must come down faster than {limit} allows ({carrier}), by", "kW"),
    "band": ("store_outside_band", "The level is beyond {limit} ({carrier}), by", "kWh"),
    "rule": ("rule_eased", "The rule {limit} is eased ({carrier}), by", "kW"),
    "reserve": ("reserve_eased", "The reserve for {carrier} falls short, by", "kW"),
    "final_level": ("final_level_eased", "The day ends below {limit} ({carrier}), by", "kWh"),
}


def easing_notes(easings: Sequence[Easing], starts: Sequence[dt.datetime]) -> list[Note]:
    """One note for each limit and cause, listing its steps."""
    groups: dict[tuple[str, str, str, str], list[Easing]] = defaultdict(list)
    for easing in sorted(easings, key=lambda easing: (list(WORDING).index(easing.kind), easing.step)):
        groups[easing.kind, easing.limit, easing.carrier, easing.cause].append(easing)
    notes = []
    for (kind, limit, carrier, cause), group in groups.items():
        code, what, unit = WORDING[kind]
        amounts = ", ".join(f"{easing.amount:.3f} {unit} at {starts[easing.step]:%H:%M}" for easing in group)
        because = f" Cause: {cause.rstrip('.')}." if cause else ""
        notes.append(Note(code, f"{what.format(limit=limit, carrier=carrier)} {amounts}.{because}", degrades=True))
    return notes
