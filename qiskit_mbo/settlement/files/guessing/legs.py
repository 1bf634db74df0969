"""Guessing what a transaction moves: its cash, its currency and its securities."""

import re
from collections.abc import Iterator, Set
from decimal import Decimal

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import CODES, is_currency
from qiskit_mbo.settlement.files.cells import possible_values, text_of
from qiskit_mbo.settlement.files.guessing import guess
from qiskit_mbo.settlement.files.guessing.guess import HARMLESS, Doubt, is_unknown, remark
from qiskit_mbo.settlement.files.tables import Column, is_something
from qiskit_mbo.settlement.files.words import says, split_scale, split_unit

_PRICES = "price", "percent_price"
_PAIR = re.compile("({0})[-/. ]?({0})".format("|".join(sorted(CODES))))
# An amount this near to price × quantity differs by charges, and not by a rate of exchange.
_CHARGES = Decimal("0.01")


class LegGuess(guess.Guess):
    """The part of a guess at transactions that concerns their sizes.

    Attributes:
        live: The rows that nothing stops.
    """

    live: Mask

    def find_legs(self, assets: Set[str]) -> None:
        self._held = {asset for asset in assets if not is_currency(asset)} - {UNNAMED_CURRENCY}
        self._find_currency(assets)
        paid_in = {text for column in self.every("currency") for text in column.texts}
        for field in ("amount", *_PRICES, "lot_size", "minimum_part"):
            rivals = self.named(field, lambda column: column.is_numbers or not len(self.table))
            # Beside amounts in other currencies, "Amount (USD)" is only their worth in that one.
            units = {column: {split_unit(column.header)[1]} & CODES for column in rivals}
            self.choose(field, [c for c in rivals if paid_in <= (units[c] or paid_in)] or rivals)
        charges = [c for c in self.spare() if c.is_numbers and c.says("charges", "accrued")]
        for net in self.spare("amount") + list(self.doubts):
            is_rival = "amount" in self and not self._is_final() and net.says("net")
            if is_rival and guess.is_net_of(net, self["amount"], charges):
                self.release("amount")
                self.assign(net, "amount")
        sums = [c for c in self.spare() if c.says("money") and not c.says("done", "statistic")]
        left = [c for c in sums if c.says("remainders") and c.is_numbers and c.filled.all()]
        if left and not self.every(*_PRICES):
            # What is left is the amount, where nothing has settled and the original is the same.
            self.choose(
                "amount", [c for c in sums if c not in left and not left[0].differs(c).any()]
            )
        self._find_securities()

    def _find_currency(self, assets: Set[str]) -> None:
        def fits(column: Column) -> bool:
            # One currency for a whole batch whose accounts name none tells nothing apart.
            is_idle = not column.sample or (UNNAMED_CURRENCY in assets and not column.varies)
            return not is_idle and all(is_currency(text) or text in assets for text in column.texts)

        named = self.named("currency", fits)
        coded = [c for c in self.spare() if not c.says("free_text", "other_currency")]
        coded = [column for column in coded if column.is_currencies and fits(column)]
        is_settled = any(column.says("final") for column in self.candidates("amount"))
        final = [column for column in named if is_settled and column.says("final")]
        self.choose("currency", final or named or coded)

    def _find_securities(self) -> None:
        evident, sure = [*filter(self._names_securities, self.spare())], self.named("security")
        counts = self.named("quantity", lambda column: column.is_numbers)
        if not counts and (sure or any(not column.says("free_text") for column in evident)):
            others = "lots", "remainders", "done", "label", "statistic", "charges"
            counts = [c for c in self.spare() if c.says("sizes") and not c.says(*others)]
            counts = [c for c in counts if c.is_numbers and not self.meaning(c).field]
            counts *= len(counts) == 1
        if sure:
            self.choose("security", self.named("security", self._names_securities), self._held)
        elif counts or "quantity" in self:
            likely = self.named("security", lambda column: column.sample)
            self.choose("security", evident or likely, self._held)
        self.choose("quantity", counts if "security" in self else self.named("quantity"))

    def _names_securities(self, column: Column) -> bool:
        is_held = column.names(self._held) and not column.is_numbers
        return is_held or (column.is_isins and not column.says("related"))

    def _is_final(self) -> bool:
        return "amount" in self.chosen or self["amount"].says("net")

    def _is_priced(self) -> bool:
        """Whether the cash of any row is worked out from a price."""
        stated = self["amount"].filled if "amount" in self else False
        return any((price.filled > stated).any() for price in self.every(*_PRICES))

    def _is_cost(self, rows: Mask, *extra: Column, share: Decimal | int = 0) -> bool:
        """Whether the amount, less any ``extra``, is price × quantity, per unit or per hundred."""

        def fits(amount: Decimal, quantity: Decimal, price: Decimal, *more: Decimal) -> bool:
            costs = (quantity * price / per + sum(more) for per in (1, 100))
            return any(abs(amount - cost) < guess.ROUNDING + share * cost for cost in costs)

        columns = [c for fields in (["amount"], ["quantity"], _PRICES) for c in self.every(*fields)]
        return len(columns) == 3 and guess.holds(fits, [*columns, *extra], rows & columns[0].filled)

    def names_traders(self) -> bool:
        """Whether the headers of the parties speak of trading, and not of paying."""
        if "side" in self:
            return not self["side"].words.isdisjoint(("buy", "sell", "b", "s"))
        return "deliverer" in self or any(column.says("trading") for column in self.every("payer"))

    def check_legs(self) -> None:
        """Doubts about the columns that are read."""
        if "security" not in self:
            self.require("amount")
        elif not self.every("amount", *_PRICES):
            self.faults.warn(f"{self.table.name} has no amount or price: all deliveries are free.")
        if "amount" in self and "quantity" in self and "original_quantity" not in self:
            self._check_remainder("quantity", "amount")
            self._check_remainder("amount", "quantity")
        if not self._is_priced():
            self.doubts.update(
                {c: HARMLESS for c in self.doubts if self.doubts[c].field == "price"}
            )
        else:
            accrued = self.named("accrued", lambda column: column.is_numbers)
            if any(price.says("dirty") for price in self.every("price")):
                self.doubts.update(dict.fromkeys(accrued, HARMLESS))
            else:
                self.choose("accrued", accrued)
            if "price" in self and "quantity" in self and "price" not in self.chosen:
                self._check_basis(self["price"], self["quantity"])

    def _check_remainder(self, field: str, other_field: str) -> None:
        """Where one leg is what is left to settle, the other must be so too."""
        left, other = self[field], self[other_field]
        if not left.says("remainders") or other_field in self.chosen or other.says("remainders"):
            return
        for whole in self.spare(field):
            if whole.is_numbers and whole.differs(left).any() and not self._is_cost(left.filled):
                cure = f'If so, add --column "original_quantity={whole.label}". '
                self.doubts[other] = Doubt(
                    f"it may be for all of {whole.label!r}. {cure * (field == 'quantity')}If it is "
                    f'for what is left, say so with --column "{other_field}={other.label}"'
                )

    def _check_basis(self, price: Column, quantity: Column) -> None:
        """A bond's price is per hundred of its face value, often with no percent sign."""
        bare = [cell for cell in price.sample if "%" not in text_of(cell)]
        near_par = [cell for cell in bare if any(20 <= v <= 200 for v in possible_values(cell))]
        if split_unit(price.header)[1] or self.rules[price].scale != 1 or not near_par:
            return
        accrues = "accrued" in self and self["accrued"].says_something
        is_clean = accrues and near_par == bare and (price.filled <= self["accrued"].filled).all()
        # Nearly all ISINs in XS are debt, and debt is traded in large round sizes.
        codes = [text for column in self.every("security") for text in column.texts]
        is_debt = any(re.fullmatch("XS.{10}", code) for code in codes) and guess.holds(
            lambda size: size >= 10_000 and not size % 1000, [quantity], quantity.filled
        )
        for column in self.spare():
            describes = not column.says("free_text") or column.says("securities", "description")
            describes |= "bond" in column.words
            said = (says(t, "debt") or re.search(r"^%$|\d% ", t) for t in column.texts[:50])
            is_debt = is_debt or column.says("bonds") or (describes and any(said))
        if is_clean and quantity.says("face"):
            self.assign(price, "percent_price")
        elif accrues or is_debt or quantity.says("face") or price.says("face"):
            self.doubts[price] = Doubt(
                "a bond's price may be per unit or per hundred of face value. Say which with "
                f'--column "price={price.label}" or --column "percent_price={price.label}", or '
                "write a percent sign on each price that is per hundred"
            )

    def of_assets(self, column: Column) -> Iterator[Doubt]:
        """Doubts about a column that names securities or currencies."""
        is_text, field = column.says("free_text"), self.meaning(column).field
        is_pair = not is_text and column.is_mostly(_PAIR.fullmatch) and self.names_traders()
        if is_pair or self._names_securities(column):
            if (column.filled > sum(own.filled for own in self.every("security"))).any():
                if (is_text and field != "security") or column.says("related"):
                    yield remark("names securities")
                if is_pair:
                    yield Doubt("an exchange of currencies needs a row for each of its payments")
                yield Doubt("it names securities, whose delivery needs a security and a quantity")
            return
        is_named = column.says("currency") and not column.says("money", "statistic")
        is_codes = field == "currency" or column.is_mostly(is_currency)
        if "currency" not in self and (is_codes or is_named):
            if (is_named or not is_text) and (column.varies or field):
                field = "currency" if column.is_currencies else ""
                yield Doubt("it may be the currency of the amounts", field)
            yield remark("holds currencies") if column.varies else HARMLESS
        if is_codes and not (is_text or column.says("charges")):
            yield from self._of_other_currency(column, self["currency"])

    def _of_other_currency(self, column: Column, own: Column) -> Iterator[Doubt]:
        if not (rows := column.differs(own)).any():
            yield HARMLESS
        if self._is_priced():
            yield Doubt("the price may be in this currency, and not in that of the cash")
        is_plain = own.says("final") and self.meaning(column).field == "currency"
        is_trade = is_plain or column.says("trade_terms")
        if is_trade and "amount" in self and "amount" not in self.chosen:
            amount, sums = self["amount"], [c for c in self.spare() if c.says("money")]
            is_alike = amount.says("trade_terms") and not own.says("trade_terms")
            is_unchanged = self._is_cost(rows, share=_CHARGES) and not amount.says("final")
            is_open = own.says("final") and not (amount.says("net") or sums or "price" in self)
            if is_alike or is_unchanged or is_open:
                yield Doubt(f"{amount.label!r} may be in this currency, and not in {own.label!r}")
        if is_plain or column.says("other_currency") or "currency" in self.chosen:
            yield HARMLESS
        problem = f"it differs from {own.label!r}, and may be what is paid"
        yield Doubt(problem, "currency" * (column.is_currencies and not column.says("theirs")))

    def of_sizes(self, column: Column) -> Iterator[Doubt]:
        """Doubts about a column that may change how much moves."""
        if not column.is_numbers:
            if any(scale and len(rest) < 6 for rest, scale in map(split_scale, column.texts[:50])):
                yield Doubt("it may scale the amounts; if so, give them a scale in a mapping")
            return
        if column.says("label") or not (column.says_something or column.says("remainders")):
            return
        named = self.meaning(column).field
        field = "quantity" if named == "quantity" or column.says("sizes") else "amount"
        if column.says("remainders") and not (column.is_flags or field in self.chosen):
            if field not in self or (column.differs(self[field]) & self.live).any():
                field = field if column.says("sizes", "money") else ""
                yield Doubt("it may be what is left to settle", field)
            yield HARMLESS
        if column.says("done") and not column.says("aside"):
            is_told = any(own.says("remainders") for own in self.every("amount", "quantity"))
            if is_told or not (column.where(is_something) & self.live).any():
                yield HARMLESS
            yield Doubt("some rows may have settled before, in full or in part")
        if column.says("lots") and not column.says("charges"):
            if "partial" in self and self["partial"].says_something and column.words != {"1"}:
                is_least = "min" in column.header.lower()
                yield Doubt("it may limit the parts", "minimum_part" if is_least else "lot_size")
        else:
            yield from self._of_missing_legs(column)
        if self._is_priced():
            if column.says("conversions") and any(possible_values(c) != {1} for c in column.sample):
                yield Doubt("cash is worked out from the price, which this may scale")
            if column.says("charges", "accrued"):
                yield Doubt("cash is worked out from the price, and this may come on top")
            if column.says("money") and not column.says("statistic") and "amount" not in self:
                yield Doubt("cash is worked out from the price, but this may be it", "amount")
        if "amount" in self:
            yield from self._of_other_sums(column, self["amount"])

    def _of_missing_legs(self, column: Column) -> Iterator[Doubt]:
        is_count = self.meaning(column).field == "quantity"
        if "security" not in self:
            names = [c for c in self.table.columns if c.sample and c not in self.rules]
            names = [c for c in names if not (c.is_numbers or c.is_flags)]
            is_named = any(c in self.spare("security") or c.says("securities") for c in names)
            may_name = is_named or any(map(is_unknown, names)) or column.says("sizes")
            may_count = may_name and is_unknown(column) and not column.says("money")
            is_count |= is_named and column.says("notional")
            if is_count or (column.header and may_count and (self._held or self.names_traders())):
                yield Doubt("it may be a quantity of securities, which needs a security column too")
        elif is_count and "quantity" in self and "quantity" not in self.chosen:
            own = self["quantity"]
            is_other = column.says("net") and column.differs(own).any()
            if is_other or (column.filled > own.filled).any():
                yield Doubt("it may be the quantity delivered", "quantity")
        elif not self.every("amount", *_PRICES, "free", "against_payment", "payment_type"):
            kind = "amount" if column.says("money", "gross", "net") else ""
            kind = "price" if column.says("price") else kind
            yield Doubt(f"there is no amount or price, and this may be the {kind or 'cash'}", kind)

    def _of_other_sums(self, column: Column, own: Column) -> Iterator[Doubt]:
        is_final, is_net = self._is_final(), column.says("net")
        if column.says("accrued"):
            if not (is_final or self._is_cost(column.filled, column)):
                problem = f"{own.label!r} may or may not include it; if it does, say so with"
                yield Doubt(f'{problem} --column "amount={own.label}"')
        elif column.says("charges") and not is_net:
            yield HARMLESS if is_final else remark("may be due beside the amount")
        elif self.meaning(column).field == "amount" or (column.says("money") and is_net):
            is_lesser = "amount" in self.chosen or (is_final and not is_net)
            if is_lesser or not column.differs(own).any():
                yield HARMLESS
            is_aside = column.says("gross", "statistic", "aside") or split_unit(column.header)[1]
            if (is_aside or own.says("final")) and not (column.filled > own.filled).any():
                yield remark("may be the amount")
            yield Doubt(f"it differs from {own.label!r}, and may be what moves", "amount")
