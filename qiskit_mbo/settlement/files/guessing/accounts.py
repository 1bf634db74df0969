"""Guessing the columns of accounts."""

from collections.abc import Iterator, Sequence, Set
from itertools import filterfalse

from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells import possible_values, text_of
from qiskit_mbo.settlement.files.guessing.guess import (
    HARMLESS,
    Doubt,
    Guess,
    holds,
    is_net_of,
    is_unknown,
    remark,
)
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import FLAGS, SIGNS, says, status_of, word_of

# A plain debit is an overdraft on a statement, but money in hand in the holder's own books.
_CERTAIN_SIGNS = frozenset(("crdt", "dbit", "long", "short", "shor"))


class AccountGuess(Guess):
    """The transactions help to tell which columns hold the parties and the assets."""

    _traded: Set[str] = frozenset()

    def find_parties(self, parties: Set[str]) -> None:
        self.choose("party", self.spare("party"), parties)
        for field in (
            "balance",
            "credit_limit",
            "facility",
            "exchange_factor",
            "pool_limit",
            "haircut",
        ):
            fitting = [c for c in self.spare(field) if c.is_numbers or not c.sample]
            rivals = self.sure(field) or fitting
            if field == "balance" and field not in self and len(rivals) == 2:
                if not (rivals[0].filled & rivals[1].filled).any():
                    # One is for cash, and the other for securities.
                    self.assign(rivals[0], field)
                    self.assign(rivals[1], field)
            self.choose(field, rivals)
        self.require("party", "balance")

    def find_fields(self, assets: Set[str]) -> None:
        evident = [
            c
            for c in self.spare()
            if c.is_currencies or c.is_isins or (c.names(assets) and not c.is_numbers)
            if not c.says("statistic", "free_text") or (c.names(assets) and not c.says("statistic"))
        ]
        named = [c for c in self.spare("asset") if c.sample and not c.is_dates]
        repeats = "party" in self and self["party"].has_repeats
        rivals = self.sure("asset") or evident or (named if repeats else [])
        securities = set(filterfalse(is_currency, assets))
        # A holding is often listed with the currency that it is priced in, and cash with no ISIN.
        held = [c for c in named if c.is_isins or not securities.isdisjoint(c.texts)]
        self.choose("asset", held or rivals, securities)
        if "asset" in self and "asset" not in self.chosen and not self["asset"].filled.all():
            for column in [c for c in self.spare("asset") if c.is_currencies][:1]:
                self.assign(column, "asset")
        for column in self.spare("sign") + self.spare():
            words = self._signs(column)
            is_bare = self.meaning(column).field == "sign" and not any(map(str.isalpha, words))
            if words and words <= (SIGNS.keys() if is_bare else _CERTAIN_SIGNS):
                self.choose("sign", [column])

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        self._traded = assets
        if "balance" in self and "balance" not in self.chosen:
            blocked = [c for c in self.spare() if c.is_numbers and c.says("encumbrances")]
            for free in self.spare("balance"):
                if free.says("free_balance") and is_net_of(free, self["balance"], blocked):
                    self.release("balance")
                    self.assign(free, "balance")
        self.voice_doubts()

    def suspect(self, column: Column) -> Iterator[Doubt]:
        words = self._signs(column)
        is_named = self.meaning(column).field == "sign"
        is_signs = bool(words) and words <= SIGNS.keys() and (is_named or is_unknown(column))
        negative = [word for word in words if SIGNS.get(word) == -1]
        if negative and (is_signs or is_named or max(map(len, negative)) > 3):
            problem = f"{negative[0]!r} may make a balance negative"
            yield Doubt(problem, "sign" if words <= SIGNS.keys() else None)
        if column.is_numbers and column.says_something and column.header in self._traded:
            yield Doubt("each asset's balance needs a row of its own")
        if not column.is_numbers:
            yield from self._other_assets(column)
        if is_signs or column.says("free_text"):
            yield HARMLESS
        if column.is_among(FLAGS):
            said = {FLAGS[word] for word in column.words}
            if True in said and column.says("negative"):
                yield Doubt("it may make some balances negative")
            bars = column.says("encumbrances", "bars", "closed")
            opens = (
                column.says("gate", "weak_gate", "free_balance")
                and "ligib" not in column.header.lower()
            )
            if not column.says("aside") and (True in said if bars else opens and False in said):
                yield Doubt("some balances may not be free to use")
        elif not column.is_numbers:
            for text in column.texts:
                if status_of(text) == "hold" or (
                    len(text) < 25 and says(text, "encumbrances", "closed")
                ):
                    yield Doubt(f"a balance marked {text!r} may not be free to use")
            if column.says("status") and column.varies and not all(map(status_of, column.sample)):
                yield remark("has statuses that may bar an account")
        if column.is_numbers and "balance" in self:
            yield from self._other_balances(column)

    def _signs(self, column: Column) -> set[str]:
        words = {word_of(cell) for cell in column.cells if cell != ""}
        is_minus = "+" in words or self.meaning(column).field == "sign"
        return set() if column.says("free_text", "term") else words if is_minus else words - {"-"}

    def _other_assets(self, column: Column) -> Iterator[Doubt]:
        if "asset" not in self:
            is_money = column.says("currency") or (column.is_currencies and is_unknown(column))
            if is_money and len(column.texts) > 1:
                yield Doubt("it may be the currency of the balances", "asset")
        elif "asset" not in self.chosen and (column.is_isins or column.names(self._traded)):
            pairs = zip(self["asset"].map(text_of), column.map(text_of), strict=True)
            for own, other in {pair for pair, row in zip(pairs, column.filled, strict=True) if row}:
                is_hidden = is_currency(own) or (other in self._traded and own not in self._traded)
                if own != other and (not own or (is_hidden and not is_currency(other))):
                    yield Doubt(f"{other!r} may be what is held, and not {own or 'cash'!r}")

    def _other_balances(self, column: Column) -> Iterator[Doubt]:
        own, field = self["balance"], self.meaning(column).field
        is_free = own.says("free_balance")
        if column.says("limits") or field in ("credit_limit", "pool_limit"):
            if column.says_something and "credit_limit" not in self.chosen:
                is_sum = not column.is_among(FLAGS) and not column.says("statistic", "of_a_pool")
                yield Doubt(
                    "it may be credit that can be drawn", "credit_limit" if is_sum else None
                )
        elif column.says("encumbrances") and not column.says("label"):
            is_moot = is_free or not column.says_something
            yield HARMLESS if is_moot else Doubt(f"so much of {own.label!r} may not be free to use")
        elif column.says("free_balance") or field == "balance":
            if "balance" in self.chosen or is_free or not column.differs(own).any():
                yield HARMLESS
            if column.says("another_time"):
                yield remark("holds balances")
            yield Doubt(f"it differs from {own.label!r}, and may be what can be used", "balance")
        elif (
            column.header
            and is_unknown(column)
            and not (is_free or column.says("rule", "another_time"))
        ):
            is_large = any(size >= 10 for cell in column.sample for size in possible_values(cell))
            is_within = holds(lambda part, whole: part <= whole, [column, own], column.filled)
            is_signed = any(size < 0 for cell in column.sample for size in possible_values(cell))
            if is_large and is_within and not is_signed and column.differs(own).any():
                yield Doubt("it may be the blocked or the free part of the balance")
