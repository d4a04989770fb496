"""Text that names the user's files, made fit for JSON, CSV and HTML."""


def as_unicode(text: str) -> str:
    """A file's name may hold bytes of another code page, as after unpacking a Windows archive."""
    return text.encode(errors="surrogateescape").decode(errors="replace")
