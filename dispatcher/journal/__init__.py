"""What the dispatcher remembers, in one SQLite file."""

from dispatcher.journal.database import JournalDamaged, JournalError
from dispatcher.journal.store import Journal
from dispatcher.records.stored import HourTotal, StoredPlan, StoredReply

__all__ = ["HourTotal", "Journal", "JournalDamaged", "JournalError", "StoredPlan", "StoredReply"]
