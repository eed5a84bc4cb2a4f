"""The words for what became of an insect."""

from enum import IntEnum

import numpy as np

from jaxpop.observations.roles import Pairs
from jaxpop.observations.table import Cell, Column, Table, fold, quote
from jaxpop.support.errors import InputError


class Fate(IntEnum):
    NONE = 0
    EMERGED = 1
    DIED = 2
    CENSORED = 3  # alive when last seen; without a time, at the end of observation
    LOST = 4  # likewise, but without a time nothing is known of it


_WORDS = {
    Fate.EMERGED: "emerged emergence pupated pupation pupa pupae adult adults eclosed eclosion",
    Fate.DIED: "died dead death deaths",
    Fate.CENSORED: "censored alive culled developing",
    Fate.LOST: "missing lost escaped",
}
WORDS = {word: fate for fate, words in _WORDS.items() for word in words.split()}


def vocabulary(fate_words: Pairs) -> dict[str, Fate]:
    """The usual words together with the user's own."""
    words = dict(WORDS)
    for word, meaning in fate_words:
        if fold(meaning) not in WORDS:
            raise InputError(
                f"--fate-words maps {quote(word)} to {quote(meaning)}. Write WORD=emerged, "
                "WORD=died or WORD=censored."
            )
        words[fold(word)] = WORDS[fold(meaning)]
    return words


def _lookup(words: dict[str, Fate], value: Cell) -> int:
    text = fold(value)
    return words.get(text, words.get(text.removesuffix(".0"), -1))


def read_fates(table: Table, column: Column, fate_words: Pairs) -> np.ndarray:
    """Each row's `Fate`; rows with an unknown word are rejected."""
    words = vocabulary(fate_words)
    codes, values = table.distinct(column)
    fates = np.array([_lookup(words, value) for value in values])
    fates[(fates < 0) & table.empty(values)] = Fate.NONE
    table.reject(
        fates[codes] < 0,
        column,
        "is not a known fate",
        "Write emerged, died or censored, or say what it means: --fate-words WORD=emerged.",
    )
    read = [(f, [quote(v) for v, x in zip(values, fates, strict=True) if x == f]) for f in _WORDS]
    meanings = [
        f"{', '.join(dict.fromkeys(texts))} as {min(fate, Fate.CENSORED).name.lower()}"
        for fate, texts in read
        if texts
    ]
    if meanings:
        table.log.note(f"Fates are in {quote(column.name)}: {'; '.join(meanings)}.")
    return np.maximum(fates, Fate.NONE)[codes]
