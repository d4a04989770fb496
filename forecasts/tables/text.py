"""From a path to bytes, and from bytes to text."""

import codecs
import re
import stat
from pathlib import Path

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


class UnknownEncodingError(InputError):
    """The file is text, but neither marked nor in an encoding that we recognise."""


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    """The whole of a file that is there, not empty and not too large."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder. Name the file in it.")
        if status.st_size > max_bytes:
            raise too_large(str(path), f"{status.st_size / 1e6:,.0f} MB, and the limit is {max_bytes / 1e6:,.0f} MB")
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)  # a pipe has no size to ask for
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    if len(data) > max_bytes:
        raise too_large(str(path), f"over the limit of {max_bytes / 1e6:,.0f} MB")
    if not data:
        raise InputError(f"{path}: the file is empty. Save or export it again.")
    return data


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Text in the encoding that its byte-order mark gives, else in `encoding`, else in UTF-16, UTF-8 or Big5."""
    known = next((name for mark, name in MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(data)
    failures = []
    for name in [known] if known else ["utf-8", "cp950"]:
        try:
            text = data.decode(name)
        except UnicodeDecodeError as error:
            failures.append(error.start)
        except (LookupError, ValueError):
            raise InputError(f"{source}: {name!r} is not an encoding. Try utf-8, cp950, gbk or cp1252.") from None
        else:
            # A power cut leaves NULs at a log's end, and DOS programs leave a Ctrl-Z.
            text = text.lstrip("\ufeff").rstrip("\x00\x1a")
            _refuse_binary(text[:SAMPLE_BYTES], source)
            return text
    if not known:
        _refuse_binary(data[:SAMPLE_BYTES].decode("latin-1"), source)
    line = data.count(b"\n", 0, max(failures)) + 1
    problem = f"{source}, line {line}: the text is not {known or 'UTF-8, UTF-16 or Big5'}. Save it as UTF-8."
    raise InputError(problem) if known else UnknownEncodingError(problem)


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
