"""Which field a header names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from qiskit_mbo.settlement.batch.currencies import CURRENCY_MARK
from qiskit_mbo.settlement.files.cells.text import folded
from qiskit_mbo.settlement.files.cells.words import lexicon

CHOSEN = -1
LIKELY = 10
"""From this rank on, a header names its field only if the column's content agrees."""

_UNIT = re.compile(rf"(.+?)[\s_]*[(\[]?(?:\bin )?(?<![A-Za-z])({CURRENCY_MARK}|%)[)\]]?", re.DOTALL)
_SPELLED_OUT = lexicon(
    {
        "settlement": "sttlm sttl settl setl sett stl settle stlmt setlmt",
        "amount": "amt amnt",
        "quantity": "qty qnty",
        "currency": "ccy curr cur crncy cncy",
        "date": "dt",
        "balance": "bal",
        "account": "acct acc",
        "security": "sec scty securities",
        "counterparty": "cpty ctpy cparty cp",
        "price": "px prc",
        "priority": "prty prio",
        "status": "sts stat",
        "minimum": "min",
        "available": "avail avl",
        "partial": "prtl",
        "intended": "intd intnd",
        "interest": "int",
        "transaction": "tx txn trx",
        "reference": "ref",
        "instruction": "instr",
        "matching": "mtchg",
        "processing": "prcg",
        "value": "val",
    }
)
_NOISE = lexicon({True: "code cd id no nr number ind indicator flag flg is the of iso y n yn"})


class Meaning(NamedTuple):
    """A field, and how sure it is that a header names it: the lower the rank, the surer."""

    field: str
    rank: int


def split_unit(header: str) -> tuple[str, str | None]:
    """Part a header such as ``Amount (EUR)`` into its name and its unit."""
    match = _UNIT.fullmatch(header) if len(header) < 100 else None
    return (match[1], match[2]) if match else (header, None)


@lru_cache(maxsize=4096)
def words_in(header: str) -> tuple[str, ...]:
    """``SttlmAmt`` is ``settlement`` and ``amount``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header[:100])
    words = (folded(word) for word in re.split(r"[\s!-/:-@\[-`{-~]+", spaced) if word)
    return tuple(_SPELLED_OUT.get(word, word) for word in words)


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The fields of a kind of table, with their other names: the likelier before each ``|``.

    Attributes:
        aliases: Names that are enough by themselves, as a field's own name is if it is here.
        likely: Names that need the content to agree.
        layouts: The sets of fields that make a table of this kind. The first is the usual one.
    """

    kind: str
    aliases: dict[str, str]
    likely: dict[str, str]
    layouts: tuple[tuple[str, ...], ...]

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return tuple(self.aliases | self.likely)

    @cached_property
    def _meanings(self) -> dict[str, Meaning]:
        meanings = {folded(field): Meaning(field, 0) for field in self.aliases}
        for first, table in ((1, self.aliases), (LIKELY, self.likely)):
            for field, aliases in table.items():
                for rank, names in enumerate(aliases.split("|"), start=first):
                    for name in names.split():
                        meanings.setdefault(folded(name), Meaning(field, rank))
        return meanings

    def meaning(self, header: str, chosen: Mapping[str, str]) -> Meaning | None:
        for field, wanted in chosen.items():
            if field in self.fields and folded(wanted) == folded(header):
                return Meaning(field, CHOSEN)
        name = split_unit(header)[0]
        if found := self._meanings.get(folded(header)) or self._meanings.get(folded(name)):
            return found
        words = words_in(name)
        bare = [word for word in words if word not in _NOISE]
        found = self._meanings.get("".join(words)) or self._meanings.get("".join(bare))
        return found and Meaning(found.field, LIKELY + found.rank % LIKELY)
