"""What the dispatcher remembers, in one SQLite file."""

from dispatcher.journal.database import JournalDamaged, JournalError
from dispatcher.journal.records import HourTotal, StoredPlan, StoredReply
from dispatcher.journal.store import Journal

__all__ = ["HourTotal", "Journal", "JournalDamaged", "JournalError", "StoredPlan", "StoredReply"]
