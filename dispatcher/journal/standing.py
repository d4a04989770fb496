"""The operators' log as a process other than the daemon finds it."""

from contextlib import closing

from dispatcher.config import Config
from dispatcher.journal.lock import last_report
from dispatcher.journal.reader import JournalReader
from dispatcher.journal.store import Journal
from dispatcher.records.operator import Action


def reported_actions(config: Config) -> list[Action]:
    """The orders that stood in the daemon's last report. They outlive a journal that is lost."""
    report = last_report(config.journal.path)
    return [*report.overrides, *filter(None, [report.pause])] if report and report.site == config.site.id else []


def known_actions(config: Config, journal: JournalReader | None = None) -> list[Action]:
    """The log, oldest first. Raises `JournalError`."""
    if journal is None and (opened := Journal.read_only(config.journal.path)):
        with closing(opened):
            return known_actions(config, opened)
    found = {action.id: action for action in (*reported_actions(config), *(journal.actions() if journal else ()))}
    return [found[number] for number in sorted(found)]


def record_action(config: Config, journal: Journal, action: Action) -> Action:
    """Add to the log, after all that is known of it."""
    with journal.database.writing():
        action = action.after(max((each.id for each in known_actions(config, journal)), default=0))
        journal.keep_action(action)
    return action
