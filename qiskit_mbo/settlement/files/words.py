"""What the words in cells and headers mean. The words themselves are in ``words.toml``."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, lru_cache
from typing import NamedTuple

from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.batch.records import NamedPriority
from qiskit_mbo.settlement.files.cells import WORDS, Cell, folded, numbers_in, text_of, unaccented


def _lexicon(words: dict[str, str]) -> dict[str, str]:
    """From the words of each meaning to the meaning of each word."""
    return {folded(word): meaning for meaning, some in words.items() for word in some.split()}


def _yes_or_no(name: str) -> dict[str, bool]:
    return {word: said == "yes" for word, said in _lexicon(WORDS["cells"][name]).items()}


FLAGS = _yes_or_no("flag")
OWN_FLAGS = {field: _yes_or_no(field) for field in ("hold", "partial", "matched")}
FLAG_FIELDS = *OWN_FLAGS, "cancelled", "released", "free", "against_payment"
FREE_OF_PAYMENT = _yes_or_no("free_of_payment")
PAYS_FOR_SECURITIES, PAYS_CASH = _yes_or_no("pays_for_securities"), _yes_or_no("pays_cash")
SIDES = PAYS_FOR_SECURITIES | PAYS_CASH
SIGNS = {word: int(sign) for word, sign in _lexicon(WORDS["cells"]["sign"]).items()}
SIGNS |= {"-": -1, "−": -1, "-1": -1, "1": 1, "+1": 1}
PRIORITIES = {w: NamedPriority(int(n), w) for w, n in _lexicon(WORDS["cells"]["priority"]).items()}
STATUSES = _lexicon(WORDS["cells"]["status"])
STOPS = "cancelled", "settled", "unmatched", "hold"
"""The statuses that keep an instruction from settling, the strongest first."""

PARTLY_SETTLED = "partial", "part", "partiallysettled", "partsettled", "settledinpart", "pain"
_OUTCOMES = _yes_or_no("outcome") | FLAGS
_FILLERS = {"settlement", "fully", "trade", "instruction", "and", "to", "for", "settle"}
_SPELLED_OUT = _lexicon(WORDS["abbreviations"])
_NOISE, _OF_A_PARTY = (set(WORDS["headers"][name].split()) for name in ("noise", "of_a_party"))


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
    pieces = map(folded, re.findall(r"[^\W_]+", words))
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
    line = " ".join(words_in(text))
    last = re.sub(" (flag|ind|indicator|yn)$", "", line).split(" ")[-1]
    is_weighty = _pattern("weighty").search(last)
    heeded = (hint for hint in hints if not (is_weighty and hint in ("free_text", "label")))
    return any(_pattern(hint).search(line) for hint in heeded)


@cache
def _pattern(hint: str) -> re.Pattern[str]:
    stems = unaccented(WORDS["hints"][hint]).split()
    pattern = "|".join(stems).replace("*", r"\w*").replace("_", " ?")
    return re.compile(rf"\b(?:{pattern})\b")


OUR_HEADER = ["id", "payer", "payee", "amount", "currency"]
REASON_COLUMN = "blocked_by"
SET_ASIDE = "original "
"""In front of a header, it makes the column one that is only carried along."""

TRADER_FIELDS = "payer", "payee", "deliverer", "account", "counterparty"
PARTY_FIELDS = *TRADER_FIELDS, "party"
LIKELY = 10
"""From this rank on, a header names its field only if the column's content agrees."""

_UNIT = re.compile(rf"(.+?)[\s_]*[(\[]?(?:\bin )?(?<![A-Za-z])({CURRENCY_MARK}|%)[)\]]?", re.DOTALL)
_ENDINGS = "", "id", "account", "accountid", "bank", "bic", "party", "name"
_ACTING = _lexicon(WORDS["headers"]["acting"])
_SCALES = {
    Decimal(scale): re.compile(rf"(?i)(?:\bin )?(?:{pattern})")
    for scale, pattern in {
        "1000": r"(?<![\d.,])['’]?\b000'?s?\b|\b(?:thousands?|tausend|tsd|milliers|[kt]eur|kusd)\b"
        r"|(?<=[( ])k(?=\))",
        "1000000": r"\b(?:millions?|millionen|mio|meur|musd)\b|(?<=[( $€£])m[mn]?(?=\))",
        "0.01": r"\b(?:cents|pence|minor units|gbx|(?-i:GBp))\b|(?<=\()p(?=\))",
    }.items()
}


class Meaning(NamedTuple):
    """A field, and how sure it is that a header names it: the lower the rank, the surer."""

    field: str = ""
    rank: int = 2 * LIKELY


def split_unit(header: str) -> tuple[str, str | None]:
    """Part a header such as ``Amount (EUR)`` into its name and its unit."""
    match = _UNIT.fullmatch(header) if len(header) < 100 else None
    return (match[1], match[2]) if match else (header, None)


def split_scale(text: str) -> tuple[str, Decimal | None]:
    """Part a header or title such as ``Amount (in thousands)`` into the rest and its factor."""
    for scale, pattern in _SCALES.items():
        if pattern.search(spaced := text.replace("_", " ")):
            return re.sub(r" *\( *\)| +(?=\))", "", pattern.sub("", spaced)).strip(), scale
    return text, None


class Vocabulary:
    """The fields of a kind of table, and their headers.

    Attributes:
        sure: The fields whose own name, as a header, is enough.
        layouts: The sets of fields that make a table of this kind. The first is the usual one.
    """

    def __init__(self, kind: str, *layouts: tuple[str, ...]) -> None:
        self.kind, self.layouts, words = kind, layouts, WORDS[kind]
        self.sure, self.fields = tuple(words["sure"]), tuple(words["sure"] | words["likely"])
        self.meaning = lru_cache(maxsize=4096)(self._meaning)
        self._meanings = {folded(field): Meaning(field, 0) for field in self.sure}
        for first, table in ((1, words["sure"]), (LIKELY, words["likely"])):
            for field, aliases in table.items():
                for rank, names in enumerate(aliases.split("|"), start=first):
                    for name in names.split():
                        for end in _ENDINGS if name.endswith("+") else [""]:
                            self._meanings.setdefault(folded(name + end), Meaning(field, rank))

    def _meaning(self, header: str) -> Meaning:
        name = split_unit(header)[0]
        if found := self._meanings.get(folded(header)) or self._meanings.get(folded(name)):
            return found
        name = split_unit(split_scale(header)[0])[0]
        words = key_words(name)
        found = self._meanings.get("".join(words_in(name))) or self._meanings.get("".join(words))
        stem = "".join(word for word in words if word not in _OF_A_PARTY)
        party = self._meanings.get(_ACTING.get(stem, stem)) if stem != "".join(words) else None
        if not found and party and party.field in PARTY_FIELDS:
            return Meaning(party.field, 2 * LIKELY - 1)
        return Meaning(found.field, LIKELY + found.rank % LIKELY) if found else Meaning()


TRANSACTIONS = Vocabulary(
    "transactions", ("payer", "payee"), ("deliverer", "payee"), ("account", "counterparty", "side")
)
ACCOUNTS = Vocabulary("accounts", ("party", "balance"))
ANSWERS = Vocabulary("answer", ("answer_id",))
VOCABULARIES = {vocabulary.kind: vocabulary for vocabulary in (TRANSACTIONS, ACCOUNTS, ANSWERS)}


@dataclass(frozen=True)
class HeaderFinder:
    """Knows the header of one kind of table, and tells it from that of another."""

    vocabulary: Vocabulary
    chosen: Mapping[str, str]  # The header that the user has given for a field.
    mapped: Sequence[tuple[str, Set[str]]] = ()  # Each saved source's kind and folded headers.

    def score(self, cells: Sequence[Cell]) -> int:
        """How well the cells name the wanted columns."""
        ranks = self._ranks(self.vocabulary, cells)
        # Required fields count extra, the more so by their usual names: the "id" and "amount" of
        # a table of transactions could otherwise pass for a party and a balance.
        required = max(
            sum(3 if ranks[field] % LIKELY < 2 else 1 for field in layout if field in ranks)
            for layout in self.vocabulary.layouts
        )
        return len(ranks) + required + 100 * (self._mapped_kind(cells) == self.vocabulary.kind)

    def kind_of(self, cells: Sequence[Cell]) -> str | None:
        """The kind of table that the cells are a full header of, if none is a number."""
        kind = self.kind(cells)
        return kind if kind and not any(map(numbers_in, cells)) else None

    def kind(self, cells: Sequence[Cell]) -> str | None:
        if kind := self._mapped_kind(cells):
            return kind
        if self.vocabulary is ANSWERS:
            if folded(REASON_COLUMN) in (folded(str(cell)) for cell in cells):
                return "what did not settle"
            return ANSWERS.kind if "answer_id" in self._ranks(ANSWERS, cells) else None
        trades, accounts = self._ranks(TRANSACTIONS, cells), self._ranks(ACCOUNTS, cells)
        has_sides = any(trades.keys() >= set(layout) for layout in TRANSACTIONS.layouts)
        is_trades = has_sides and trades.keys() & {"amount", "quantity", "security"}
        is_accounts = accounts.keys() >= {"party", "balance"}
        # An id and an amount would pass for an account at a stretch, so those names count last.
        is_sure = is_accounts and accounts["balance"] not in (2, LIKELY + 2)
        if self.vocabulary is ACCOUNTS and (is_sure or (is_accounts and not has_sides)):
            return ACCOUNTS.kind
        return TRANSACTIONS.kind if is_trades else ACCOUNTS.kind if is_sure else None

    def _mapped_kind(self, cells: Sequence[Cell]) -> str | None:
        names = {folded(str(cell)) for cell in cells} if self.mapped else set()
        shares = [(len(names & own) / len(own), len(own), kind) for kind, own in self.mapped if own]
        share, _, kind = max(shares, default=(0, 0, None))
        return kind if share > 0.5 else None

    def _ranks(self, vocabulary: Vocabulary, cells: Sequence[Cell]) -> dict[str, int]:
        names = [cell.strip() for cell in cells if isinstance(cell, str) and len(cell) < 200]
        ranks = dict(sorted((m for m in map(vocabulary.meaning, names) if m.field), reverse=True))
        given = (field for field, name in self.chosen.items() if folded(name) in map(folded, names))
        return ranks | {field: 0 for field in given if field in vocabulary.fields}
