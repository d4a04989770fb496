"""What was relaxed, in words: each hour, carrier and amount, and the limit that caused it."""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence

from forecasts.errors import Note
from solver.plant import Relaxation

# kind: the warning's code, what happened, and the amount's unit. The gravest comes first.
WORDING = {
    "load": ("unserved_load", "Unserved {carrier}:", "kW"),
    "trip": ("turbine_trip", "A unit must come down faster than {limit} allows ({carrier}), by", "kW"),
    "hold": ("hold_relaxed", "The hold {limit} cannot be kept ({carrier}), by", "kW"),
    "band": ("store_outside_band", "The level is beyond {limit} ({carrier}), by", "kWh"),
    "rule": ("rule_eased", "The rule {limit} is relaxed ({carrier}), by", "kW"),
    "reserve": ("reserve_eased", "The reserve for {carrier} falls short, by", "kW"),
    "final_level": ("final_level_eased", "The day ends below {limit} ({carrier}), by", "kWh"),
}


def relaxation_notes(relaxations: Sequence[Relaxation], starts: Sequence[dt.datetime]) -> list[Note]:
    """One note for each limit and cause, listing its steps."""
    groups: dict[tuple[str, str, str, str], list[Relaxation]] = defaultdict(list)
    for relaxation in sorted(relaxations, key=lambda each: (list(WORDING).index(each.kind), each.step)):
        groups[relaxation.kind, relaxation.limit, relaxation.carrier, relaxation.cause].append(relaxation)
    notes = []
    for (kind, limit, carrier, cause), group in groups.items():
        code, what, unit = WORDING[kind]
        amounts = ", ".join(f"{each.amount:.3f} {unit} at {starts[each.step]:%H:%M}" for each in group)
        because = f" Cause: {cause.rstrip('.')}." if cause else ""
        notes.append(Note(code, f"{what.format(limit=limit, carrier=carrier)} {amounts}.{because}", degrades=True))
    return notes
