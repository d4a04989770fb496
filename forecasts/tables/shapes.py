"""Cells grouped by shape: their text with every digit as a 9.

A column of a million cells has a handful of shapes. Each is understood once, and its cells are then converted together.
"""

import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Texts = NDArray[np.object_]
NINES = str.maketrans("012345678", "9" * 9)
PLAIN_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u2019", "----'")
LONGEST = 64  # no number or time is longer, and a pattern need not be tried on an essay
BATCH_CELLS = 50_000


def by_shape(texts: Texts) -> Iterator[tuple[str, NDArray[np.intp], Texts]]:
    """Each shape, in lower case, with the positions of its cells and their plain text. A shape may come again."""
    for start in range(0, len(texts), BATCH_CELLS):
        batch = texts[start : start + BATCH_CELLS]
        joined = "\n".join(batch)
        if not joined.isascii() or joined.count("\n") >= len(batch):
            batch = np.array([_plain(text) for text in batch], dtype=object)
            joined = "\n".join(batch)
        codes, shapes = pd.factorize(np.array(joined.translate(NINES).split("\n"), dtype=object))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for shape, places in zip(shapes, groups, strict=True):
            yield shape.lower() if len(shape) <= LONGEST else "?", places + start, batch[places]


def _plain(text: str) -> str:
    """Full-width digits, no-break spaces and typographic minus signs as their ASCII kin."""
    return unicodedata.normalize("NFKC", text).translate(PLAIN_SIGNS).replace("\n", " ")
