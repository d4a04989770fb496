"""The questions that the journal answers."""

import datetime as dt
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel

from dispatcher.config import Config
from dispatcher.config.times import utc_time
from dispatcher.journal import setpoints
from dispatcher.journal.database import Database
from dispatcher.journal.setpoints import GZIP
from dispatcher.records.inputs import PlanInputs
from dispatcher.records.operator import Action
from dispatcher.records.plan import Plan
from dispatcher.records.readings import LEASE
from dispatcher.records.status import Acknowledgement, PlanStatus, describe_plan
from dispatcher.records.stored import SetpointRound, StoredPlan, StoredReply
from forecasts.seconds import QUARTER_S

if TYPE_CHECKING:
    import pandas as pd

Model = TypeVar("Model", bound=BaseModel)

_NEWEST_FIRST = "ORDER BY revision DESC, rowid DESC"


class JournalReader:
    """Any thread may ask. Each method may raise `JournalError`."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def close(self) -> None:
        self.database.close()

    def dates(self) -> list[dt.date]:
        """The dates that have a plan, oldest first."""
        return [dt.date.fromisoformat(date) for (date,) in self._rows("SELECT DISTINCT date FROM plans ORDER BY date")]

    def newest(self, date: dt.date) -> tuple[int, str] | None:
        """The date's highest revision and its plan's id, without the cost of reading the plan."""
        rows = self._rows(f"SELECT revision, plan_id FROM plans WHERE date = ? {_NEWEST_FIRST} LIMIT 1", str(date))
        return rows[0] if rows else None

    def latest_plan_id(self, date: dt.date) -> str | None:
        newest = self.newest(date)
        return newest[1] if newest else None

    def latest_plan(self, date: dt.date) -> Plan | None:
        plan_id = self.latest_plan_id(date)
        return self.plan(plan_id) if plan_id else None

    def plan(self, plan_id: str) -> Plan | None:
        return next(iter(self._models(Plan, "SELECT plan FROM plans WHERE plan_id = ?", plan_id)), None)

    def revisions(self, date: dt.date) -> list[Plan]:
        """A date's plans, oldest first."""
        return self._models(Plan, f"SELECT plan FROM plans WHERE date = ? {_NEWEST_FIRST}", str(date))[::-1]

    def units(self, date: dt.date) -> set[str]:
        """The names of the units in any of a date's plans."""
        query = "SELECT key FROM plans, json_each(plan, '$.steps[0].units') WHERE date = ? AND json_valid(plan)"
        return {name for (name,) in self._rows(query, str(date))}

    def stored(self, plan_id: str) -> StoredPlan | None:
        """`make_plan(config, inputs)` gives the plan's steps again."""
        with self.database.reading():
            for plan, inputs, config, origin, pinned in self._rows(
                "SELECT plan, inputs, config, origin, pinned FROM plans JOIN configs ON digest = config_digest "
                "WHERE plan_id = ?",
                plan_id,
            ):
                return StoredPlan(
                    Plan.model_validate_json(plan),
                    PlanInputs.model_validate_json(inputs),
                    Config.model_validate_json(config),
                    origin,
                    bool(pinned),
                )
        return None

    def newest_plans(self, site: str, first: dt.date) -> list[StoredPlan]:
        """The highest revision of each date from `first` on, in order."""
        ids = (self.latest_plan_id(date) for date in self.dates() if date >= first)
        return [stored for stored in map(self.stored, filter(None, ids)) if stored and stored.plan.site == site]

    def last_revision(self) -> int:
        """The highest of any date, or 0."""
        return int(self._rows("SELECT coalesce(max(revision), 0) FROM plans")[0][0])

    def creation_times(self, count: int) -> list[dt.datetime]:
        """When the last `count` plans were made, oldest first."""
        rows = self._rows(f"SELECT created_at FROM plans {_NEWEST_FIRST} LIMIT ?", count)
        return [utc_time(at) for (at,) in reversed(rows)]

    def delivered_at(self, plan_id: str) -> dt.datetime | None:
        """When the broker first acknowledged the plan."""
        ((at,),) = self._rows("SELECT min(at) FROM deliveries WHERE plan_id = ? AND delivered", plan_id)
        return None if at is None else utc_time(at)

    def acknowledgements(self, plan_id: str) -> dict[str, Acknowledgement]:
        """Each controller's last answer to the plan."""
        query = "SELECT device, status, reason, received_at FROM acknowledgements WHERE plan_id = ?"
        with self.database.reading():
            return {
                device: Acknowledgement(device=device, status=status, reason=reason, received_at=utc_time(at))
                for device, status, reason, at in self._rows(query, plan_id)
            }

    def plan_status(self, plan_id: str, now: dt.datetime) -> PlanStatus | None:
        """Delivery and acknowledgements, for the devices that the site had when the plan was made."""
        stored = self.stored(plan_id)
        if stored is None:
            return None
        return describe_plan(
            stored.config, stored.plan, self.delivered_at(plan_id), self.acknowledgements(plan_id), now
        )

    def replies(
        self, since: dt.datetime | None = None, until: dt.datetime | None = None, *, newest_first: bool = False
    ) -> Iterator[StoredReply]:
        """The replies that could be read as forecasts, fetched from `since` to `until`, both included."""
        times = self._rows(
            "SELECT fetched_at FROM replies WHERE problem IS NULL AND fetched_at BETWEEN ? AND ? ORDER BY fetched_at",
            since.timestamp() if since else float("-inf"),
            until.timestamp() if until else float("inf"),
        )
        # One at a time, so that a slow reader neither fills the memory nor keeps the daemon from writing.
        for (at,) in reversed(times) if newest_first else times:
            with self.database.reading():
                rows = self._rows("SELECT body_gzip FROM replies WHERE fetched_at = ?", at)
                found = [StoredReply(utc_time(at), zlib.decompress(packed, GZIP)) for (packed,) in rows]
            yield from found

    def measured(
        self,
        start: dt.datetime,
        end: dt.datetime,
        timezone: str,
        names: Sequence[str] | None = None,
        *,
        by_quarter: bool = False,
    ) -> "pd.DataFrame":
        """Telemetry for the hours, or their quarters, that start from `start` to before `end`; NaN in a gap.

        The columns are a load file's and `<device>_kw`, as means, and `<store>_soc`, as the last
        reading, for each device that has ever reported. `names` picks some of them.
        """
        from dispatcher.journal import series

        with self.database.reading() as connection:
            return series.measured(connection, start, end, timezone, names, QUARTER_S if by_quarter else 3600)

    def setpoints_at(self, moment: dt.datetime) -> SetpointRound | None:
        """The setpoints whose lease was running at `moment`, with what they rested on."""
        with self.database.reading() as connection:
            return setpoints.last_between(connection, moment.timestamp() - LEASE.total_seconds(), moment.timestamp())

    def past_forecasts(self, start: dt.datetime, end: dt.datetime, timezone: str) -> "pd.DataFrame":
        """What the last plan for each hour took its weather to be, as `ForecastInputs.past_forecasts` wants it."""
        from dispatcher.journal import series

        with self.database.reading() as connection:
            return series.past_forecasts(connection, start, end, timezone)

    def actions(self) -> list[Action]:
        """The operators' log, oldest first."""
        return self._models(Action, "SELECT action FROM actions ORDER BY id")

    def action_count(self) -> int:
        return int(self._rows("SELECT count(*) FROM actions")[0][0])

    def state(self, name: str, model: type[Model]) -> Model | None:
        """What `Journal.set_state` last stored under `name`."""
        return next(iter(self._models(model, "SELECT value FROM state WHERE name = ?", name)), None)

    def _rows(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        with self.database.reading() as connection:
            return connection.execute(query, values).fetchall()

    def _models(self, model: type[Model], query: str, *values: object) -> list[Model]:
        with self.database.reading():
            return [model.model_validate_json(text) for (text,) in self._rows(query, *values)]
