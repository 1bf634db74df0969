"""Guessing the columns of accounts."""

from collections.abc import Iterator, Sequence, Set
from itertools import filterfalse
from operator import le

from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells import possible_values, text_of
from qiskit_mbo.settlement.files.guessing import guess
from qiskit_mbo.settlement.files.guessing.guess import HARMLESS, Doubt, is_unknown, remark
from qiskit_mbo.settlement.files.tables import Column
from qiskit_mbo.settlement.files.words import FLAGS, SIGNS, says, status_of, word_of

# A plain debit is an overdraft on a statement, but money in hand in the holder's own books.
_CERTAIN_SIGNS = frozenset(("crdt", "dbit", "long", "short", "shor"))


class AccountGuess(guess.Guess):
    """The transactions help to tell which columns hold the parties and the assets."""

    def find_parties(self, parties: Set[str]) -> None:
        self.choose("party", self.spare("party"), parties)
        sizes = self.named("balance", lambda column: column.is_numbers)
        if "balance" not in self and len(sizes) == 2 and (sizes[0].filled ^ sizes[1].filled).all():
            # One is for cash, and the other for securities.
            for column in sizes:
                self.assign(column, "balance")
        for field in self.vocabulary.sure[2:]:
            self.choose(field, self.named(field, lambda c: c.is_numbers or not c.sample))
        self.require("party", "balance")

    def find_fields(self, assets: Set[str]) -> None:
        self._traded, securities = assets, set(filterfalse(is_currency, assets))
        others = [column for column in self.spare() if not column.says("statistic")]
        evident = [c for c in others if (c.is_currencies or c.is_isins) and not c.says("free_text")]
        evident = evident or [c for c in others if c.names(assets) and not c.is_numbers]
        named = [column for column in self.spare("asset") if column.sample and not column.is_dates]
        repeats = "party" in self and self["party"].has_repeats
        # A holding is often listed with the currency that it is priced in, and cash with no ISIN.
        held = [c for c in named if c.is_isins or not securities.isdisjoint(c.texts)]
        self.choose("asset", held or self.named("asset") or evident or named * repeats, securities)
        if "asset" in self and "asset" not in self.chosen and not self["asset"].filled.all():
            for column in [c for c in self.spare("asset") if c.is_currencies][:1]:
                self.assign(column, "asset")
        for column in self.spare("sign") + self.spare():
            signs = self._signs(column)
            is_bare = self.meaning(column).field == "sign" and not any(map(str.isalpha, signs))
            if signs and signs <= (SIGNS.keys() if is_bare else _CERTAIN_SIGNS):
                self.choose("sign", [column])

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        self._traded = assets
        blocked = [c for c in self.spare() if c.is_numbers and c.says("encumbrances")]
        for free in self.spare("balance") * ("balance" in self and "balance" not in self.chosen):
            if free.says("free_balance") and guess.is_net_of(free, self["balance"], blocked):
                self.release("balance")
                self.assign(free, "balance")
        self.voice_doubts()

    def suspect(self, column: Column) -> Iterator[Doubt]:
        signs, is_named = self._signs(column), self.meaning(column).field == "sign"
        is_signs = bool(signs) and signs <= SIGNS.keys() and (is_named or is_unknown(column))
        for word in sorted(word for word in signs if SIGNS.get(word) == -1):
            if is_signs or is_named or len(word) > 3:
                yield Doubt(f"{word!r} may make a balance negative", "sign" * is_signs)
        if not column.is_numbers:
            yield from self._of_assets(column)
        elif column.says_something and column.header in self._traded:
            yield Doubt("each asset's balance needs a row of its own")
        if is_signs or column.says("free_text"):
            yield HARMLESS
        is_for_others = column.says("eligible") and not column.says("final")
        if column.is_flags and not column.says("aside") and not is_for_others:
            said = {FLAGS[word] for word in column.words}
            bars = column.says("encumbrances", "bars", "closed", "negative")
            opens = column.says("gate", "weak_gate", "free_balance")
            if True in said if bars else opens and False in said:
                yield Doubt("some balances may be negative, or not free to use")
        if column.is_numbers and "balance" in self:
            yield from self._of_balances(column)
        for text in column.texts * (not column.is_numbers):
            is_marked = len(text) < 25 and says(text, "encumbrances", "closed")
            if is_marked or status_of(text) == "hold":
                yield Doubt(f"a balance marked {text!r} may not be free to use")
        if column.says("status") and column.varies and not all(map(status_of, column.sample)):
            yield remark("has statuses that may bar an account")

    def _signs(self, column: Column) -> set[str]:
        if column.says("free_text", "term"):
            return set()
        signs = {word_of(cell) for cell in column.cells[:100] if cell != ""}
        return signs if "+" in signs or self.meaning(column).field == "sign" else signs - {"-"}

    def _of_assets(self, column: Column) -> Iterator[Doubt]:
        if "asset" not in self:
            is_money = column.says("currency") or (column.is_currencies and is_unknown(column))
            if is_money and len(column.texts) > 1:
                yield Doubt("it may be the currency of the balances", "asset")
        elif "asset" not in self.chosen and (column.is_isins or column.names(self._traded)):
            names = (own.map(text_of)[column.filled] for own in (self["asset"], column))
            for own, other in dict.fromkeys(zip(*names, strict=True)):
                is_hidden = is_currency(own) or (other in self._traded and own not in self._traded)
                if own != other and (not own or (is_hidden and not is_currency(other))):
                    yield Doubt(f"{other!r} may be what is held, and not {own or 'cash'!r}")

    def _of_balances(self, column: Column) -> Iterator[Doubt]:
        own, field = self["balance"], self.meaning(column).field
        is_free = own.says("free_balance")
        if column.says("limits") or field in ("credit_limit", "pool_limit"):
            if column.says_something and "credit_limit" not in self.chosen:
                is_sum = not (column.is_flags or column.says("statistic", "of_a_pool"))
                yield Doubt("it may be credit that can be drawn", "credit_limit" * is_sum)
        elif column.says("encumbrances") and not column.says("label"):
            is_moot = is_free or not column.says_something
            yield HARMLESS if is_moot else Doubt(f"so much of {own.label!r} may not be free to use")
        elif column.says("free_balance") or field == "balance":
            if "balance" in self.chosen or is_free or not column.differs(own).any():
                yield HARMLESS
            if column.says("another_time"):
                yield remark("holds balances")
            yield Doubt(f"it differs from {own.label!r}, and may be what can be used", "balance")
        elif column.header and is_unknown(column) and not column.says("rule", "another_time"):
            sizes = [size for cell in column.sample for size in possible_values(cell)]
            is_part = min(sizes) >= 0 and max(sizes) >= 10 and column.differs(own).any()
            if is_part and not is_free and guess.holds(le, [column, own], column.filled):
                yield Doubt("it may be the blocked or the free part of the balance")
