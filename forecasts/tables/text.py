"""From a path to files and bytes, and from bytes to text."""

import codecs
import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from forecasts.errors import InputError
from forecasts.tables.limits import MAX_BYTES, too_large

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
SAMPLE_BYTES = 4096
BLOCK_BYTES = 500_000
MOST_FILES = 40_000


class UnknownEncodingError(InputError):
    """The file is text, but neither marked nor in an encoding that we recognise."""


def data_files(path: Path, suffixes: Collection[str]) -> list[Path]:
    """The file itself, or a folder's files at any depth without those that editors and archives leave behind."""
    with _reading(path):
        if not path.is_dir():
            return [path]
        files = sorted(
            file
            for file in path.rglob("*")
            if file.suffix.lower() in suffixes
            and not any(part.startswith((".", "~$", "__MACOSX")) for part in file.relative_to(path).parts)
            and file.is_file()
        )
    if not files:
        raise InputError(f"{path}: this folder has no {', '.join(sorted(suffixes))} file. Check the path.")
    if len(files) > MOST_FILES:
        raise InputError(f"{path}: {len(files):,} files, and the limit is {MOST_FILES:,}. Name a smaller folder.")
    return files


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name the file in it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None


@contextmanager
def open_bytes(path: Path, max_bytes: int = MAX_BYTES) -> Iterator[BinaryIO]:
    """A file that is there, not empty and not too large. It can be read more than once, even if it is a pipe."""
    with _reading(path), path.open("rb") as opened:
        file: BinaryIO = opened if path.is_file() else io.BytesIO(opened.read(max_bytes + 1))
        size = file.seek(0, io.SEEK_END)
        if size > max_bytes:
            raise too_large(str(path), f"{size / 1e6:,.0f} MB, and the limit is {max_bytes / 1e6:,.0f} MB")
        if not size:
            raise InputError(f"{path}: the file is empty. Save or export it again.")
        file.seek(0)
        yield file


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    with open_bytes(path, max_bytes) as file:
        return file.read()


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    file = io.BytesIO(data)
    return "".join(text_blocks(file, find_encoding(file, source, encoding)))


def text_blocks(file: BinaryIO, encoding: str) -> Iterator[str]:
    """The text from the file's start, a block at a time."""
    file.seek(0)
    for block in codecs.iterdecode(iter(lambda: file.read(BLOCK_BYTES), b""), encoding, "replace"):
        # A power cut leaves NULs at a log's end, and DOS programs leave a Ctrl-Z.
        yield block.lstrip("\ufeff").rstrip("\x00\x1a")


def find_encoding(file: BinaryIO, source: str, encoding: str | None = None, code_page: str = "cp950") -> str:
    """The encoding that the byte-order mark gives, else `encoding`, else UTF-16, UTF-8 or `code_page`, as fits."""
    file.seek(0)
    start = file.read(SAMPLE_BYTES)
    known = next((name for mark, name in MARKS if start.startswith(mark)), encoding) or _unmarked_utf16(start)
    lines = []
    for name in [known] if known else ["utf-8", code_page]:
        try:
            lines.append(_first_bad_line(file, name))
        except (LookupError, ValueError):
            raise InputError(f"{source}: {name!r} is not an encoding. Try utf-8, cp950, gbk or cp1252.") from None
        if not lines[-1]:
            _refuse_binary(next(text_blocks(file, name), "")[:SAMPLE_BYTES], source)
            return name
    if not known:
        _refuse_binary(start.decode("latin-1"), source)
    problem = f"{source}, line {max(lines)}: the text is not {known or 'UTF-8, UTF-16 or Big5'}. Save it as UTF-8."
    raise InputError(problem) if known else UnknownEncodingError(problem)


def _first_bad_line(file: BinaryIO, encoding: str) -> int:
    """0 if the whole file is in this encoding."""
    "".encode(encoding)  # refuses codecs that are not for text, such as base64
    file.seek(0)
    line = 1
    try:
        for block in codecs.iterdecode(iter(lambda: file.read(BLOCK_BYTES), b""), encoding):
            line += block.count("\n")
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start)
    return 0


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and Latin letters in UTF-16 have a zero for every other byte."""
    even, odd = data[:SAMPLE_BYTES:2], data[1:SAMPLE_BYTES:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.5 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None


def _refuse_binary(sample: str, source: str) -> None:
    if len(CONTROL_CHARACTERS.findall(sample)) > 0.02 * len(sample):
        raise InputError(f"{source}: this is a binary file, not text. Export the data again as text, such as CSV.")
