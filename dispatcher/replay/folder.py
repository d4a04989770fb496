"""The output folder. Results appear together when the replay is done, and replace only an earlier replay's."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from forecasts.errors import InputError

LIST, STAGE = ".replay-files", ".replay-unfinished"
OUR_NAMES = re.compile(
    r"summary\.json|report\.html|(days|hours|sample-weather|sample-loads)\.csv|plans(-against)?/\d{4}-\d\d-\d\d\.json"
)


@contextmanager
def staging(out: Path, names: Iterable[str]) -> Iterator[Path]:
    """Gives a folder to write into, whose files move to `out` if the block ends well. `names` are those it may get."""
    stage = out / STAGE
    with ExitStack() as at_end:
        try:
            if not out.exists():
                at_end.callback(_remove_if_empty, out)
            out.mkdir(parents=True, exist_ok=True)
            _lock(out, at_end)
            earlier = _earlier_files(out)
            for name in names:
                _claim(out, name, earlier)
            shutil.rmtree(stage, ignore_errors=True)  # what a killed replay left
            stage.mkdir()
        except OSError as error:
            why = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{out}: cannot write there ({why}). Give --out a folder that you may write to.") from None
        at_end.callback(shutil.rmtree, stage, ignore_errors=True)
        yield stage
        _move_in(stage, out, earlier)


def _lock(out: Path, at_end: ExitStack) -> None:
    descriptor = os.open(out, os.O_RDONLY)
    at_end.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{out}: another replay is writing there. Wait, or give --out another folder.") from None
    except OSError:
        return  # some network drives have no such locks


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _earlier_files(out: Path) -> set[str]:
    lines = (out / LIST).read_text(encoding="utf-8", errors="replace").splitlines() if (out / LIST).exists() else []
    return {name for name in lines if OUR_NAMES.fullmatch(name)}


def _claim(out: Path, name: str, earlier: set[str]) -> None:
    target = out / name
    if target.parent.exists() and not target.parent.is_dir():
        target = target.parent
    elif not target.exists() or (name in earlier and target.is_file()):
        return
    raise InputError(f"{target} is in the way, and no replay wrote it. Move it, or give --out another folder.")


def _move_in(stage: Path, out: Path, earlier: set[str]) -> None:
    names = {file.relative_to(stage).as_posix() for file in stage.rglob("*") if file.is_file()}
    # Listed before they are moved, so that a crash half-way leaves nothing that the next run would not know as ours.
    _write_list(out, earlier | names)
    for name in sorted(names):
        (out / name).parent.mkdir(exist_ok=True)
        shutil.move(stage / name, out / name)
    for name in earlier - names:
        (out / name).unlink(missing_ok=True)
    for folder in {(out / name).parent for name in earlier - names} - {out}:
        _remove_if_empty(folder)
    _write_list(out, names)


def _write_list(out: Path, names: set[str]) -> None:
    (out / LIST).write_text("".join(f"{name}\n" for name in sorted(names)), encoding="utf-8")
