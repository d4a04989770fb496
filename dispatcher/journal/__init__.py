"""What the dispatcher remembers, in one SQLite file."""

from dispatcher.journal.database import JournalDamaged, JournalError
from dispatcher.journal.store import Journal
from dispatcher.records.stored import QuarterMean, SetpointRound, StoredPlan, StoredReply

__all__ = ["Journal", "JournalDamaged", "JournalError", "QuarterMean", "SetpointRound", "StoredPlan", "StoredReply"]
