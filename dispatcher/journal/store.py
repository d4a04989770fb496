"""Opening the journal, and writing to it."""

import datetime as dt
import hashlib
import sqlite3
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from pydantic import BaseModel

from dispatcher.journal import setpoints
from dispatcher.journal.database import Database
from dispatcher.journal.reader import JournalReader
from dispatcher.journal.schema import MIGRATIONS
from dispatcher.journal.setpoints import GZIP
from dispatcher.records.operator import Action
from dispatcher.records.plan import next_revision
from dispatcher.records.status import Acknowledgement
from dispatcher.records.stored import QuarterMean, SetpointRound, StoredPlan, StoredReply

_ADD_TELEMETRY = """INSERT INTO quarters VALUES (?, ?, ?, ?, ?) ON CONFLICT (name, start) DO UPDATE SET
    mean = mean + (excluded.mean - mean) * excluded.seconds / (seconds + excluded.seconds),
    seconds = seconds + excluded.seconds,
    last = excluded.last"""

_PRUNE = (
    "DELETE FROM plans WHERE date < :date",
    "DELETE FROM deliveries WHERE plan_id NOT IN (SELECT plan_id FROM plans)",
    "DELETE FROM acknowledgements WHERE plan_id NOT IN (SELECT plan_id FROM plans)",
    "DELETE FROM configs WHERE digest NOT IN (SELECT config_digest FROM plans)",
    "DELETE FROM replies WHERE fetched_at < :time",
    "DELETE FROM telemetry WHERE hour < :time",
    "DELETE FROM quarters WHERE start < :time",
    "DELETE FROM setpoints WHERE hour < :time",
    "DELETE FROM forecast_hours WHERE hour < :time",
)


class Journal(JournalReader):
    """Each write is one transaction, and is on the disk when it returns."""

    @classmethod
    def open(cls, path: Path, *, verify: bool = True) -> Self:
        """Create or migrate the journal, and look through it for damage unless there is no time to.

        Raises `JournalDamaged`, `JournalError`, or `InputError` for a file that this release must not touch.
        """
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as on_failure:
            database = Database(path, writable=True)
            on_failure.callback(database.close)
            database.version()
            if verify:
                database.verify()
            database.migrate()
            on_failure.pop_all()
        return cls(database)

    @classmethod
    def read_only(cls, path: Path) -> Self | None:
        """The journal, if there is one. Nothing is created or changed."""
        if not path.exists():
            return None
        with ExitStack() as on_failure:
            database = Database(path, writable=False)
            on_failure.callback(database.close)
            version = database.version()
            if version == 0:
                return None
            if version < len(MIGRATIONS):
                database.pretend_migrated()
            on_failure.pop_all()
        return cls(database)

    def add_plan(self, stored: StoredPlan, *, above: int = 0) -> StoredPlan:
        """Store a plan under a revision above every one here and above `above`, and return it with that revision.

        Numbering and storing are one transaction, so two processes never take the same number.
        """
        with self.database.writing() as connection:
            stored = stored.numbered(next_revision(max(self.last_revision(), above), stored.plan.created_at))
            _insert_plan(connection, stored)
        return stored

    def keep_plan(self, stored: StoredPlan) -> None:
        """Store a plan that already has its revision, unless it is here."""
        with self.database.writing() as connection:
            _insert_plan(connection, stored)

    def add_delivery(self, plan_id: str, at: dt.datetime, delivered: bool, detail: str = "") -> None:
        self._write("REPLACE INTO deliveries VALUES (?, ?, ?, ?)", plan_id, at.timestamp(), delivered, detail)

    def add_acknowledgement(self, plan_id: str, answer: Acknowledgement) -> None:
        at = answer.received_at and answer.received_at.timestamp()
        values = (plan_id, answer.device, answer.status, answer.reason, at)
        self._write("REPLACE INTO acknowledgements VALUES (?, ?, ?, ?, ?)", *values)

    def add_reply(self, reply: StoredReply, problem: str | None = None) -> None:
        """`problem` says why the reply could not be read as a forecast."""
        packed = zlib.compress(reply.body, wbits=GZIP)
        self._write("REPLACE INTO replies VALUES (?, ?, ?)", reply.fetched_at.timestamp(), problem, packed)

    def add_telemetry(self, means: Iterable[QuarterMean]) -> None:
        """Add to what their quarter hours already have. The last reading is kept for levels only."""
        rows = ((m.name, m.start, m.mean, m.seconds, m.last if m.name.endswith("_soc") else None) for m in means)
        with self.database.writing() as connection:
            connection.executemany(_ADD_TELEMETRY, rows)

    def add_setpoints(self, rounds: Iterable[SetpointRound]) -> None:
        with self.database.writing() as connection:
            setpoints.add(connection, rounds)

    def keep_action(self, action: Action) -> None:
        """Store an entry of the operators' log, unless it is here. None is ever pruned."""
        self._write("INSERT OR IGNORE INTO actions VALUES (?, ?)", action.id, action.model_dump_json())

    def set_state(self, name: str, value: BaseModel) -> None:
        self._write("REPLACE INTO state VALUES (?, ?)", name, value.model_dump_json())

    def prune(self, today: dt.date, days: int, zone: dt.tzinfo) -> None:
        """Keep the last `days` past dates that have plans, and all that came since the first of them.

        Counting dates with plans, not the calendar's, keeps a clock that jumps years ahead from emptying the journal.
        """
        past = [date for date in self.dates() if date < today]
        if len(past) <= days:
            return
        limits = {"date": str(past[-days]), "time": dt.datetime.combine(past[-days], dt.time(), zone).timestamp()}
        with self.database.writing() as connection:
            for statement in _PRUNE:
                connection.execute(statement, limits)

    def _write(self, statement: str, *values: object) -> None:
        with self.database.writing() as connection:
            connection.execute(statement, values)


def _insert_plan(connection: sqlite3.Connection, stored: StoredPlan) -> None:
    plan, forecast, config = stored.plan, stored.inputs.forecast, stored.config.model_dump_json()
    digest = hashlib.sha256(config.encode()).hexdigest()
    connection.execute("INSERT OR IGNORE INTO configs VALUES (?, ?)", (digest, config))
    heading = (plan.plan_id, str(plan.date), plan.revision, plan.created_at.timestamp(), stored.origin, stored.pinned)
    connection.execute(
        "INSERT OR IGNORE INTO plans VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*heading, digest, plan.model_dump_json(), stored.inputs.model_dump_json()),
    )
    # Meters are later set against these hours. Climate is no forecast, and would teach a wrong correction.
    if forecast.sources.weather_kind == "forecast":
        connection.executemany(
            "REPLACE INTO forecast_hours VALUES (?, ?, ?, ?)",
            [
                (round(hour.start.timestamp()), hour.temperature_c, hour.model_pv_kw, hour.model_wind_kw)
                for hour in forecast.hours
            ],
        )
