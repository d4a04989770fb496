"""A report as one file that needs no network."""

import base64
import hashlib

from markupsafe import Markup

from dispatcher.charts.style import stylesheet

PAGE = Markup("""<!doctype html>
<html lang="en">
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


def report_page(title: str, body: Markup, *, style: str = "", script: str = "") -> str:
    """`style` and `script` are our own code, never users' text. The browser refuses any other, inline ones too."""
    css = stylesheet() + Markup(style)
    page = PAGE.format(
        title=title, body=body, style=css, script=Markup(script), style_hash=_hash(css), script_hash=_hash(script)
    )
    return str(page)


def _hash(source: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}"
