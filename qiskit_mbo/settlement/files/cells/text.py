"""A cell, and its text."""

import csv
import re
import unicodedata
from collections.abc import Container, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from qiskit_mbo.settlement.batch.exact import plain, trimmed

BLANKS = frozenset({"", "-", "–", "—", "n/a", "null", "\\n"})
BLANK_TEXTS = BLANKS | {"none", "nan", "<na>"}

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠", "#")
_UNACCENTED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})


class NotationError(ValueError):
    """A cell cannot be read as what its column holds."""


class Figure(NamedTuple):
    """A number, and the currency mark or percent sign written or shown with it."""

    value: Decimal
    unit: str | None


Cell = str | Decimal | Figure
"""Text, which is empty for a blank, or a number that the source stored as one."""


def text_of(cell: Cell) -> str:
    """A cell as text. A number that is whole has no point, as in the spreadsheet."""
    if isinstance(cell, str):
        text = cell.strip()
        return unescape(text) if text.startswith(("'", "=")) else text
    if isinstance(cell, Figure):
        return text_of(cell.value) + "%" * (cell.unit == "%")
    return plain(trimmed(cell)) if cell.is_finite() and abs(cell.adjusted()) < 50 else str(cell)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 5 and cell.lower() in BLANK_TEXTS


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_UNACCENTED))
    return "".join(char for char in letters if not unicodedata.combining(char))


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """Text without its case, accents, spacing and punctuation, unless that is all of it."""
    return re.sub(r"[\W_]+", "", unaccented(text)) or text


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or a reader take for a blank."""
    return f"'{text}" if _needs_escape(text) else text


def unescape(text: str) -> str:
    """The inverse of :func:`escape`. Also unwraps ``="007"``, which protects leading zeros."""
    if text.startswith("'") and _needs_escape(text):
        return text[1:]
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) or (bool(bare) and bare.lower() in BLANK_TEXTS)


def join_ids(ids: Sequence[str]) -> str:
    """Several ids in one cell: between semicolons, and quoted as in CSV if they hold one."""
    if len(ids) == 1:
        return ids[0]
    quoted = ('"' + id.replace('"', '""') + '"' if re.search('[;"\r\n]', id) else id for id in ids)
    return ";".join(quoted)


def split_ids(text: str, known: Container[str]) -> tuple[str, ...]:
    if text in known or text.isalnum():
        return (text,)
    if ";" in text:
        ids = next(csv.reader([text], delimiter=";", skipinitialspace=True))
    else:
        ids = re.split("[,|]" if re.search("[,|]", text) else r"\s", text)
    return tuple(dict.fromkeys(id.strip() for id in ids if id.strip()))
