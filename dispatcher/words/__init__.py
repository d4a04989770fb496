"""What the page, the charts, the reports, the command line and alarms say, in English and Traditional Chinese."""

from dispatcher.words.catalogue import Language, Texts, Words, choose_language, number, texts

__all__ = ["Language", "Texts", "Words", "choose_language", "number", "texts"]
