"""An alarm's cause as a sentence."""

from dispatcher.records.status import Cause
from dispatcher.words.catalogue import Language, Texts, texts


def word_cause(cause: Cause, language: Language = "en") -> str:
    """English names devices as topics do, and gives a plan's warnings in full. Other languages give their titles."""
    words, figures = texts(language), dict(cause.figures)
    if language != "en" and "device" in figures:
        figures["device"] = Texts(language).name(str(figures["device"]))
    if language != "en" and cause.notes:
        titles = (words.get(f"note.{code}", words["note.other"]) for code in cause.notes)
        figures["notes"] = words["comma"].join(dict.fromkeys(titles))
    return words[f"cause.{cause.key}"].format(**figures).strip()
