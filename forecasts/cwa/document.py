"""One view of a reply, whether it is JSON or XML, with keys in any letter case and lists or single objects."""

import json
import re
from dataclasses import dataclass
from xml.etree import ElementTree

from forecasts.errors import InputError
from forecasts.tables import decode_text

MAX_REPLY_BYTES = 32 * 2**20

_AGAIN = "Fetch or save the reply again, whole and unedited."


@dataclass(frozen=True)
class Node:
    """A part of a reply. Only what is asked for is walked, so the other townships cost nothing."""

    content: object

    def all(self, *path: str) -> list["Node"]:
        """Everything at the end of a path of lower-case names."""
        found = [self.content]
        for name in path:
            found = [child for parent in found for child in _children(parent, name)]
        return [Node(content) for content in found]

    def texts(self, *path: str) -> list[str]:
        return [_text(node.content) for node in self.all(*path)]

    def text(self, *path: str) -> str:
        """The first text at the end of a path, or an empty string."""
        return next(iter(self.texts(*path)), "")


def _children(parent: object, name: str) -> list[object]:
    if isinstance(parent, ElementTree.Element):
        return [child for child in parent if child.tag.rpartition("}")[2].lower() == name]
    if isinstance(parent, dict):
        for key, value in parent.items():
            if key.lower() == name:
                return value if isinstance(value, list) else [value]
    return []


def _text(content: object) -> str:
    if isinstance(content, ElementTree.Element):
        content = content.text
    text = str(content).strip() if isinstance(content, str | float) else ""
    # Names go into messages and pages, where a control character or half of a surrogate pair would do harm.
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)


def open_document(body: bytes, source: str) -> Node:
    """The reply's top level, inside the wrapper that file downloads have."""
    if len(body) > MAX_REPLY_BYTES:
        raise InputError(
            f"{source} is over {MAX_REPLY_BYTES // 2**20} MB, too large for a forecast. Give one county's."
        )
    text = decode_text(body, source, _declared_code_page(body)).strip() if body.strip() else ""
    if not text:
        raise InputError(f"{source} is empty. {_AGAIN}")
    if text.startswith("<"):
        return Node(_parse_xml(text, source))
    top = Node(_parse_json(text, source))
    return next(iter(top.all("cwaopendata") + top.all("cwbopendata")), top)


def _declared_code_page(body: bytes) -> str | None:
    """An editor that saves in another encoding leaves the declaration as it was, so that is only the last resort."""
    declared = re.match(rb"<\?xml [^>]{0,40}encoding=[\"']((?!utf|big5)[\w-]{1,20})", body, re.IGNORECASE)
    if not declared or body.decode(errors="ignore").encode() == body:
        return None
    return declared[1].decode()


def _parse_json(text: str, source: str) -> object:
    try:
        return json.loads(text, parse_int=str)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{source}, {place}: this is cut short or is not JSON ({error.msg}). {_AGAIN}") from None
    except RecursionError:
        raise InputError(f"{source} is nested far more deeply than a CWA forecast. {_AGAIN}") from None


def _parse_xml(text: str, source: str) -> ElementTree.Element:
    if "<html" in text[:1000].lower():
        raise InputError(f"{source} is a web page, not a CWA forecast. Check the address, and any proxy on the way.")
    # Entities can only be declared in a DOCTYPE. Refusing it lets us use the C parser, which defusedxml cannot.
    if "<!DOCTYPE" in text:
        raise InputError(f"{source} has a DOCTYPE, which CWA never sends; XML entities are not expanded. {_AGAIN}")
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{source} is cut short or is not XML ({error}). {_AGAIN}") from None
