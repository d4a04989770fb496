"""The routes. All of them only read."""

import datetime as dt
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from flask import Flask, Response, abort, render_template, request
from markupsafe import Markup, escape
from prometheus_client.exposition import choose_encoder
from werkzeug.exceptions import HTTPException

from dispatcher import charts
from dispatcher.config import Config
from dispatcher.config.times import planning_time
from dispatcher.journal import Journal, JournalError
from dispatcher.records.plan import Step
from dispatcher.records.spreadsheet import csv_bytes
from dispatcher.records.status import Status
from dispatcher.web import health
from dispatcher.web.comparison import proven_gap_percent
from dispatcher.web.days import Days, DayView
from dispatcher.web.guards import guard
from dispatcher.web.live import Live
from dispatcher.web.metrics import create_registry
from dispatcher.web.month import MonthCache
from dispatcher.words import Words, choose_language, explanations, number

JOURNAL_READERS = 4
RECENT_DAYS = 14
LOG_ENTRIES = 20
FIRST_COLUMNS = {key for key, field in Step.model_fields.items() if field.is_required()} | {"unavailable"}


def create_app(
    config: Config,
    status: Callable[[], Status],
    journal: Callable[[], Journal | None],
    *,
    loopback: bool,
    demo: bool = False,
) -> Flask:
    app = Flask(__name__)
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.jinja_env.globals.update(charts=charts, health=health, proven_gap_percent=proven_gap_percent)
    app.jinja_env.globals.update(explanations=explanations)
    app.jinja_env.filters.update(number=number, commands=_commands)
    guard(app, config.web.host, loopback=loopback)
    pages = _Pages(config, status, journal, demo)
    app.add_url_rule("/", view_func=pages.overview)
    app.add_url_rule("/day", view_func=pages.day)
    app.add_url_rule("/plans/<plan_id>", view_func=pages.revision)
    app.add_url_rule("/plans/<plan_id>/plan.<any(csv, json):kind>", view_func=pages.download)
    for failure in (400, 404, JournalError):
        app.register_error_handler(failure, pages.problem)
    registry = create_registry(config, status)

    @app.get("/healthz")
    def healthz() -> Response:
        now = status()
        text, code = ("ok", 200) if health.is_healthy(now) else (health.why_unhealthy(now), 503)
        return Response(f"{text}\n", code, mimetype="text/plain")

    @app.get("/metrics")
    def metrics() -> Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return Response(encode(registry), content_type=content_type)

    @app.get("/charts.css")
    def chart_styles() -> Response:
        return Response(charts.stylesheet(), mimetype="text/css")

    return app


class _Pages:
    def __init__(
        self, config: Config, status: Callable[[], Status], journal: Callable[[], Journal | None], demo: bool
    ) -> None:
        self._config, self._status, self._journal = config, status, journal
        self._demo, self._month = demo, MonthCache(config)
        self._readers = threading.Semaphore(JOURNAL_READERS)

    def overview(self) -> str:
        status = self._status()
        try:
            with self._days(status) as days:
                today = days.now.date()
                views = {"today": days.date(today), "tomorrow": days.date(today + dt.timedelta(days=1))}
                view, told = views["today"], health.plan_for(status, today)
                # An older revision's reasons must not pass for those of one that the journal missed.
                is_current = view and not (told and told.revision > view.plan.revision)
                step = view.plan.step_at(days.now) if view and is_current else None
                return self._render(
                    "overview.html",
                    status,
                    views.values(),
                    views=views,
                    why=days.why(view.revisions, days.now) if view and is_current else None,
                    out=step.unavailable if step else (),
                    month=self._month.latest(days.journal, days.now),
                    month_failed=self._month.failed,
                    earlier=_earlier(days),
                    log=[each for each in reversed(days.journal.actions()) if each.verb != "reload"][:LOG_ENTRIES],
                )
        except JournalError:
            return self._render("overview.html", status, views={}, problem="journal")

    def day(self) -> str:
        try:
            date = dt.date.fromisoformat(request.args.get("date", ""))
        except ValueError:
            abort(400)
        return self._single(lambda days: days.date(date), joined=True)

    def revision(self, plan_id: str) -> str:
        return self._single(lambda days: days.revision(plan_id), joined=False)

    def download(self, plan_id: str, kind: str) -> Response:
        with self._days(self._status()) as days:
            plan = days.journal.plan(plan_id) or abort(404)
        if kind == "json":
            response = Response(plan.model_dump_json(indent=2), mimetype="application/json")
        else:
            heading = plan.model_dump(include={"plan_id", "mode", "quality"})
            # Columns that came after the first release go last, so that a spreadsheet finds the others where they were.
            rows = (step.model_dump(include=FIRST_COLUMNS) | heading | step.row() for step in plan.steps)
            response = Response(csv_bytes(rows), mimetype="text/csv")
        response.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(plan.plan_id)}.{kind}"
        return response

    def problem(self, error: Exception) -> tuple[str, int]:
        code = error.code if isinstance(error, HTTPException) and error.code else 503
        return self._render("layout.html", self._status(), problem="journal" if code == 503 else code), code

    def _single(self, find: Callable[[Days], DayView | None], *, joined: bool) -> str:
        status = self._status()
        with self._days(status) as days:
            view = find(days) or abort(404)
            revisions = [each for each in view.revisions if joined or each.plan.plan_id == view.plan.plan_id]
            why = days.why(revisions, _moment(view, days.now)) or abort(404)
            return self._render("single.html", status, [view], view=view, why=why, earlier=_earlier(days))

    @contextmanager
    def _days(self, status: Status) -> Iterator[Days]:
        """Only a few threads may wait for the journal. The others say that it is busy, and still show the alarms."""
        if not self._readers.acquire(blocking=False):
            raise JournalError("the journal is busy")
        try:
            journal = self._journal()
            if journal is None:
                raise JournalError("there is no journal")
            words = self._words(status)
            yield Days(journal, status, words.now, words.language, words.currency)
        finally:
            self._readers.release()

    def _words(self, status: Status) -> Words:
        language = choose_language(request.args.get("lang"), request.accept_languages)
        return Words(language, self._config.site_time(status.time), currency=self._config.site.currency)

    def _render(self, template: str, status: Status, shown: Iterable[DayView | None] = (), **context: Any) -> str:
        words = self._words(status)
        dates = {"today": words.now.date(), "tomorrow": words.now.date() + dt.timedelta(days=1)}
        plans = {name: health.plan_for(status, date) for name, date in dates.items()}
        # Links are relative, so that the page also works under a proxy's path.
        root = "../" * (request.path.count("/") - 1) or "./"
        plan_at = self._config.site_time(planning_time(self._config, dates["tomorrow"]))
        overdue = words.now >= plan_at and any(alarm.code == "no_plan" for alarm in status.alarms)
        context |= {"dates": dates, "plans": plans, "due_at": None if overdue else plan_at}
        shadow = status.mode == "shadow" or bool(plans["today"] and plans["today"].mode == "shadow")
        made_up = ["demo"] if self._demo else sorted({what for view in shown if view for what in view.made_up})
        context |= {"shadow": shadow, "made_up": made_up, "live": Live(self._config, status, shadow=shadow)}
        return render_template(template, status=status, t=words, root=root, **context)


def _moment(view: DayView, now: dt.datetime) -> dt.datetime:
    """The time that `?at=` asks about; without it, now if the plan covers that, or else its start."""
    if "at" not in request.args:
        return now if view.plan.step_at(now) else view.plan.valid_from
    try:
        return dt.datetime.strptime(f"{view.plan.date} {request.args['at']}", "%Y-%m-%d %H:%M").replace(
            tzinfo=now.tzinfo
        )
    except ValueError:
        abort(400)


def _earlier(days: Days) -> list[dt.date]:
    return [date for date in reversed(days.journal.dates()) if date < days.now.date()][:RECENT_DAYS]


def _commands(text: str) -> Markup:
    """Set `these` as code. It is for the catalogue's texts."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
