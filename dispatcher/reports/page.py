"""A report as one file that needs no network."""

import base64
import hashlib
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dispatcher.charts.style import stylesheet
from dispatcher.words import Language

PAGE = Markup("""<!doctype html>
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
{body}
</main>
<script>{script}</script>
</body>
</html>
""")


def render(package: str, template: str, title: str, language: Language = "en", /, **values: object) -> str:
    """A page from a template of `package`, with the `report.css` and any `report.js` that lie beside it."""
    environment = Environment(
        loader=PackageLoader(package, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    body = Markup(environment.get_template(template).render(title=title, **values))
    assets = (files(package) / "templates" / name for name in ("report.css", "report.js"))
    style, script = (file.read_text(encoding="utf-8") if file.is_file() else "" for file in assets)
    return report_page(title, body, language, style=style, script=script)


def report_page(title: str, body: Markup, language: Language = "en", *, style: str = "", script: str = "") -> str:
    """`style` and `script` are our own code, never users' text. The browser refuses any other, inline ones too."""
    css = stylesheet() + Markup(style)
    page = PAGE.format(
        language=language,
        title=title,
        body=body,
        style=css,
        script=Markup(script),
        style_hash=_hash(css),
        script_hash=_hash(script),
    )
    return str(page)


def _hash(source: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"
