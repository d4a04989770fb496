"""The processes that a command has started, as Linux's /proc shows them."""

from contextlib import suppress
from pathlib import Path


def _state_and_parent(pid):
    with suppress(OSError, IndexError):
        state, parent = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[:2]
        return state, int(parent)
    return "X", None


def is_running(pid):
    return _state_and_parent(pid)[0] not in "XZ"


def descendants(pid):
    parents = {int(entry.name): _state_and_parent(entry.name)[1] for entry in Path("/proc").glob("[0-9]*")}
    found = [pid]
    for each in found:
        found += [child for child, parent in parents.items() if parent == each]
    return found[1:]
