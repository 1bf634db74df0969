"""What the words in cells and headers mean. The words themselves are in ``words.toml``."""

import re
from collections.abc import Callable
from functools import cache, lru_cache
from typing import TypeVar

from qiskit_mbo.settlement.batch.priorities import NamedPriority
from qiskit_mbo.settlement.files.cells import WORDS, Cell, folded, text_of, unaccented

_Meaning = TypeVar("_Meaning")


def _lexicon(words: dict[str, str], meaning: Callable[[str], _Meaning]) -> dict[str, _Meaning]:
    return {folded(word): meaning(key) for key, some in words.items() for word in some.split()}


def _yes_or_no(name: str) -> dict[str, bool]:
    return _lexicon(WORDS["cells"][name], "yes".__eq__)


FLAGS = _yes_or_no("flag")
OWN_FLAGS = {field: _yes_or_no(field) for field in ("hold", "partial", "matched")}
FLAG_FIELDS = *OWN_FLAGS, "cancelled", "released", "free", "against_payment"
AGAINST_PAYMENT = _yes_or_no("against_payment")
PAYS_FOR_SECURITIES, PAYS_CASH = _yes_or_no("pays_for_securities"), _yes_or_no("pays_cash")
SIDES = PAYS_FOR_SECURITIES | PAYS_CASH
SIGNS = _lexicon(WORDS["cells"]["sign"], int) | {"-": -1, "−": -1, "-1": -1, "1": 1, "+1": 1}
PRIORITIES = {w: NamedPriority(n, w) for w, n in _lexicon(WORDS["cells"]["priority"], int).items()}
STATUSES = _lexicon(WORDS["cells"]["status"], str)
STOPS = "cancelled", "settled", "unmatched", "hold"
"""The statuses that keep an instruction from settling, the strongest first."""

PARTLY_SETTLED = "partial", "part", "partiallysettled", "partsettled", "settledinpart", "pain"
_OUTCOMES = _yes_or_no("outcome") | FLAGS
_FILLERS = {"settlement", "fully", "trade", "instruction", "and", "to", "for", "settle"}
_SPELLED_OUT = _lexicon(WORDS["abbreviations"], str)
_NOISE = frozenset(
    [
        "code",
        "cd",
        "id",
        "no",
        "nr",
        "number",
        "ind",
        "indicator",
        "flag",
        "flg",
        "is",
        "the",
        "of",
        "iso",
        "y",
        "n",
        "yn",
    ]
)


def word_of(cell: Cell) -> str:
    text = text_of(cell)
    # The sign and the point of a number are no punctuation.
    return re.sub(r"[.,]0+$", "", text) if re.fullmatch(r"[-+\d.,]+", text) else folded(text[:60])


def flag_of(field: str, cell: Cell) -> bool | None:
    return OWN_FLAGS.get(field, {}).get(word_of(cell), FLAGS.get(word_of(cell)))


def outcome_of(cell: Cell) -> bool | None:
    """Whether a word in an answer says that its row settled, if it says either."""
    if word_of(cell) in _OUTCOMES:
        return _OUTCOMES[word_of(cell)]
    status = status_of(cell)
    if status is None and word_of(cell).startswith(("failed", "unsettled", "notsettled")):
        return False
    return status == "settled" if status in (*STOPS, "waiting") else None


def status_of(cell: Cell) -> str | None:
    """One of ``STATUSES``, also for ``Matched / Pending`` and ``Cancelled by client``."""
    if status := STATUSES.get(word_of(cell)):
        return status
    words = re.split(r" by\b", text_of(cell)[:60].lower())[0]
    pieces = [folded(piece) for piece in re.findall(r"[^\W_]+", words)]
    found = {STATUSES.get(piece) for piece in pieces if piece not in _FILLERS}
    if not found or None in found or ("waiting" in found and found & {"cancelled", "settled"}):
        return None
    return next(status for status in (*STOPS, "waiting", "sound") if status in found)


@lru_cache(maxsize=4096)
def words_in(header: str) -> tuple[str, ...]:
    """``SttlmAmt`` is ``settlement`` and ``amount``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header[:100])
    words = (folded(word) for word in re.split(r"[\s!-/:-@\[-`{-~]+", spaced) if word)
    return tuple(_SPELLED_OUT.get(word, word) for word in words)


def key_words(header: str) -> list[str]:
    """The same, without such words as ``code`` and ``flag``."""
    return [word for word in words_in(header) if word not in _NOISE]


@lru_cache(maxsize=2**16)
def says(text: str, *hints: str) -> bool:
    """Whether a header or a cell has a word of any of these hints."""
    words = words_in(text)
    is_weighty = bool(words and _pattern("weighty").search(words[-1]))
    heeded = (hint for hint in hints if not (is_weighty and hint in ("free_text", "label")))
    return any(_pattern(hint).search(" ".join(words)) for hint in heeded)


@cache
def _pattern(hint: str) -> re.Pattern[str]:
    stems = unaccented(WORDS["hints"][hint]).split()
    pattern = "|".join(stems).replace("*", r"\w*").replace("_", " ?")
    return re.compile(rf"\b(?:{pattern})\b")
