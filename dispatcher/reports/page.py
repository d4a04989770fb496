"""A report as one file that needs no network."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dispatcher.charts.style import stylesheet
from dispatcher.words import Language

HEAD = Markup("""<!doctype html>
<html lang="{language}">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src '{style_hash}'; \
script-src '{script_hash}'">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<main>
""")
FOOT = Markup("""
</main>
<script>{script}</script>
</body>
</html>
""")


def render(package: str, template: str, title: str, language: Language = "en", /, **values: object) -> Iterator[str]:
    """A page from a template of `package`, with the `report.css` and any `report.js` that lie beside it."""
    environment = Environment(
        loader=PackageLoader(package, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    body = environment.get_template(template).generate(title=title, **values)
    assets = (files(package) / "templates" / name for name in ("report.css", "report.js"))
    style, script = (file.read_text(encoding="utf-8") if file.is_file() else "" for file in assets)
    return report_page(title, body, language, style=style, script=script)


def report_page(
    title: str, body: Iterable[str], language: Language = "en", *, style: str = "", script: str = ""
) -> Iterator[str]:
    """`body` is HTML. `style` and `script` are our own code, never users' text. The browser refuses any other."""
    css = stylesheet() + Markup(style)
    yield HEAD.format(language=language, title=title, style=css, style_hash=_hash(css), script_hash=_hash(script))
    yield from body
    yield FOOT.format(script=Markup(script))


def write_page(file: Path, pieces: Iterable[str]) -> None:
    """Piece by piece, since a year's page would take 50 MB to put together."""
    with file.open("w", encoding="utf-8") as stream:
        stream.writelines(pieces)


def _hash(source: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"
