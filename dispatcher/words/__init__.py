"""What the page, the command line and alarms say, in English and Traditional Chinese."""

from dispatcher.words.catalogue import Words, choose_language, number, texts

__all__ = ["Words", "choose_language", "number", "texts"]
