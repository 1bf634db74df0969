"""Which field a header names, and which row of a file is a header."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.files.cells import WORDS, Cell, folded, possible_values
from qiskit_mbo.settlement.files.words import key_words, words_in

OUR_HEADER = ["id", "payer", "payee", "amount", "currency"]
REASON_COLUMN = "blocked_by"
SET_ASIDE = "original "
"""In front of a header, it makes the column one that is only carried along."""

PARTY_FIELDS = "payer", "payee", "deliverer", "account", "counterparty", "party"
LIKELY = 10
"""From this rank on, a header names its field only if the column's content agrees."""

_UNIT = re.compile(rf"(.+?)[\s_]*[(\[]?(?:\bin )?(?<![A-Za-z])({CURRENCY_MARK}|%)[)\]]?", re.DOTALL)
_ENDINGS = "", "id", "account", "accountid", "bank", "bic", "party", "name"
_OF_A_PARTY = {
    *_ENDINGS,
    *["short", "legal", "lei", "participant", "member", "institution", "firm", "entity"],
}
_ACTING = dict.fromkeys(("buying", "paying", "debit", "debited", "ordering"), "payer")
_ACTING |= dict.fromkeys(("selling", "credit", "credited"), "payee")
_SCALES = {
    Decimal(scale): re.compile(rf"(?i)(?:\bin )?(?:{pattern})")
    for scale, pattern in {
        "1000": r"(?<![\d.,])['’]?\b000'?s?\b|\b(?:thousands?|tausend|tsd|milliers|[kt]eur|kusd)\b"
        r"|(?<=[( ])k(?=\))",
        "1000000": r"\b(?:millions?|millionen|mio|meur|musd)\b|(?<=[( $€£])m[mn]?(?=\))",
        "0.01": r"\b(?:cents|pence|minor units)\b",
    }.items()
}


class Meaning(NamedTuple):
    """A field, and how sure it is that a header names it: the lower the rank, the surer."""

    field: str
    rank: int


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

    def _meaning(self, header: str) -> Meaning | None:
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
        return found and Meaning(found.field, LIKELY + found.rank % LIKELY)


TRANSACTIONS = Vocabulary(
    "transactions", ("payer", "payee"), ("deliverer", "payee"), ("account", "counterparty", "side")
)
ACCOUNTS = Vocabulary("accounts", ("party", "balance"))
ANSWERS = Vocabulary("answer", ("answer_id",))
VOCABULARIES = {vocabulary.kind: vocabulary for vocabulary in (TRANSACTIONS, ACCOUNTS, ANSWERS)}


@dataclass(frozen=True)
class HeaderFinder:
    """Knows the header of one kind of table, and tells it from that of another.

    Attributes:
        chosen: The header that the user has given for a field.
        mapped: For each source of a mapping, its kind and the folded headers that it reads.
    """

    vocabulary: Vocabulary
    chosen: Mapping[str, str]
    mapped: Sequence[tuple[str, Set[str]]] = ()

    def score(self, cells: Sequence[Cell]) -> int:
        """How well the cells name the wanted columns."""
        ranks = self._ranks(self.vocabulary, cells)
        # Required fields count extra, the more so by their usual names: the "id" and "amount" of
        # a table of transactions could otherwise pass for a party and a balance.
        return (
            len(ranks)
            + 100 * (self._mapped_kind(cells) == self.vocabulary.kind)
            + max(
                sum(3 if ranks[field] % LIKELY < 2 else 1 for field in layout if field in ranks)
                for layout in self.vocabulary.layouts
            )
        )

    def kind_of(self, cells: Sequence[Cell]) -> str | None:
        """The kind of table that the cells are a full header of, if none is a number."""
        kind = self.kind(cells)
        return kind if kind and not any(map(possible_values, cells)) else None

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
        ranks = dict(sorted(filter(None, map(vocabulary.meaning, names)), reverse=True))
        given = (field for field, name in self.chosen.items() if folded(name) in map(folded, names))
        return ranks | {field: 0 for field in given if field in vocabulary.fields}
