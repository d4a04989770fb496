"""The output folder. Results appear together when a job is done, and replace only those of an earlier one like it."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from forecasts.errors import InputError

REPORT = "report.html"


@dataclass(frozen=True)
class Job:
    """A command that writes results, and how it knows its own files again.

    name: what messages call one run of it.
    files: a pattern of every name that it may write.
    mark: a file that only this job writes, and some bytes in it. A job without one keeps a list of its files there.
    """

    name: str
    files: str
    mark: tuple[str, bytes] | None = None

    def earlier_files(self, out: Path) -> set[str]:
        if self.mark:
            file, content = out / self.mark[0], self.mark[1]
            names = [each.name for each in out.iterdir()] if file.is_file() and content in file.read_bytes() else []
        else:
            file = out / f".{self.name}-files"
            names = file.read_text(encoding="utf-8", errors="replace").splitlines() if file.exists() else []
        return {name for name in names if re.fullmatch(self.files, name)}

    def note_files(self, out: Path, names: set[str]) -> None:
        if not self.mark:
            (out / f".{self.name}-files").write_text("".join(f"{name}\n" for name in sorted(names)), encoding="utf-8")


@contextmanager
def staging(job: Job, out: Path, names: Iterable[str]) -> Iterator[Path]:
    """Gives a folder to write into, whose files move to `out` if the block ends well. `names` are those it may get.

    Whether they can be written is found out before the long work, not after it.
    """
    stage = out / f".{job.name}-unfinished"
    with ExitStack() as at_end:
        try:
            if not out.exists():
                at_end.callback(_remove_if_empty, out)
            out.mkdir(parents=True, exist_ok=True)
            _lock(out, at_end)
            earlier = job.earlier_files(out)
            for name in names:
                _claim(job, out, name, earlier)
            shutil.rmtree(stage, ignore_errors=True)  # what a killed run left
            stage.mkdir()
        except OSError as error:
            why = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"--out {out} is not a folder for results: we cannot write there ({why}). Give another."
            ) from None
        at_end.callback(shutil.rmtree, stage, ignore_errors=True)
        yield stage
        _move_in(job, stage, out, earlier)


def _lock(out: Path, at_end: ExitStack) -> None:
    descriptor = os.open(out, os.O_RDONLY)
    at_end.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{out}: another replay or comparison is writing there. Wait, or give --out another folder."
        ) from None
    except OSError:
        return  # some network drives have no such locks


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _claim(job: Job, out: Path, name: str, earlier: set[str]) -> None:
    target = out / name
    if target.parent.exists() and not target.parent.is_dir():
        target = target.parent
    elif not target.exists() or (name in earlier and target.is_file()):
        return
    raise InputError(
        f"{target} is not from an earlier {job.name}, and is in the way. Move it, or give --out another folder."
    )


def _move_in(job: Job, stage: Path, out: Path, earlier: set[str]) -> None:
    names = {file.relative_to(stage).as_posix() for file in stage.rglob("*") if file.is_file()}
    # Listed before they are moved, so that a crash half-way leaves nothing that the next run would not know as ours.
    job.note_files(out, earlier | names)
    for name in sorted(names):
        (out / name).parent.mkdir(exist_ok=True)
        shutil.move(stage / name, out / name)
    for name in earlier - names:
        (out / name).unlink(missing_ok=True)
    for folder in {(out / name).parent for name in earlier - names} - {out}:
        _remove_if_empty(folder)
    job.note_files(out, names)
