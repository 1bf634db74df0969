"""Guessing the columns of transactions: who, what, when, by what rules, and what stops a row."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, partial

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.batch import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import CODES, is_currency
from qiskit_mbo.settlement.files import guessing, words
from qiskit_mbo.settlement.files.cells import dates_in, folded, numbers_in, text_of
from qiskit_mbo.settlement.files.guessing import HARMLESS, Doubt, holds, is_unknown, remark
from qiskit_mbo.settlement.files.tables import Column, is_something
from qiskit_mbo.settlement.files.words import SIDES, STOPS, says, status_of, word_of

_PRICES = "price", "percent_price"
_PAIR = re.compile("({0})[-/. ]?({0})".format("|".join(sorted(CODES))))
_CHARGES = Decimal("0.01")  # This near to price × quantity, an amount is in the price's currency.
_MIN_BOND, _MAX_BOND = 20, 200  # Few bonds have a price outside these, per hundred of face value.
_LEAST_DEBT, _LOT = 10_000, 1000  # Debt is traded in large round sizes.
_MISSPELLED_RULE = 0.85  # A header this like a rule's name, by difflib's ratio, is refused.
_SEARCHED = 50  # So many distinct cells are searched for a word of bonds, or for a scale.
_LONGEST_UNIT = 5  # A cell that gives a scale has little else, as in "EUR '000".
_STOPS_ROWS = "it may keep the rows that it marks from settling"
_RULES = "priority", "partial", "hold", "group", "after"
_RANKS = {*words.PRIORITIES, "0001", "0002", "0003", "0004"}
_CERTAIN_CODES = {"part", "npar", "parc", "parq", "urgt", "urgp", "norm", "urgent"}
_STOPPING_FLAGS = {"hold": True, "cancelled": True, "matched": False}
# A trade with this status has yet to settle, but a payment may be in the balance already.
_MAYBE_PAID = {"booked", "gebucht", "executed"}
_WITH_PAYMENT = {"dwp", "rwp", "deliverywithpayment", "receivewithpayment"}
_CALLED_OFF = re.compile(
    r"(?i)\W*(cancell?ed|void|storniert|annul[eé]e?|cancelad[oa]|anulad[oa]|annullat[oa]|unmatched"
    r"|do not settle)\b(\W*$)?"
)


class TransactionGuess(guessing.Guess):
    """The accounts help to tell which columns hold the parties, the cash and the securities."""

    vocabulary = words.TRANSACTIONS
    _live: Mask  # The rows that nothing stops.
    _parties: Set[str] = frozenset()

    def find_parties(self, parties: Set[str]) -> None:
        """Leaves a payer with a payee or a deliverer, or else the columns of a blotter."""
        self._parties, ends = parties, ("payer", "payee", "deliverer")
        known = [end for end in ends if any(c.names(parties) for c in self.candidates(end))]
        if (len(known) < 2 and self.candidates("counterparty")) or "side" in self.chosen:
            self._find_blotter(parties)
        if "account" not in self.sides:
            for end in ("payer", "payee"):
                plain = [column for column in self.spare(end) if not column.says("vague")]
                is_enough = any(column in plain for column in self.named(end))
                self.choose(end, plain if is_enough else self.spare(end), parties)
            if "payer" not in self or "payee" not in self or self.is_vague("payee"):
                self.choose("deliverer", self.spare("deliverer"), parties)
            if "deliverer" in self and self.is_vague("payee"):
                # What a deliverer's receiver gets is the securities, so it is the one that pays.
                receiver = self.every("payee")[0]
                self.release("payee")
                if "payer" not in self or self.is_vague("payer"):
                    self.release("payer")
                    self.assign(receiver, "payer")
        is_blotter = "counterparty" in self and not self.every(*ends)
        self.require(*(("account", "side") if is_blotter else self.sides))

    def _find_blotter(self, parties: Set[str]) -> None:
        self.choose("counterparty", self.spare("counterparty"), parties)
        ours = [column for column in self.spare() if not column.says("theirs")]
        holders, named = [c for c in ours if c.names(parties)], self.spare("account")
        is_sole = len(holders) == 1 and not any(column.names(parties) for column in named)
        self.choose("account", holders if is_sole else named, parties)
        sides = [c for c in ours if self.meaning(c).field == "side" or not c.says("free_text")]
        sides = [c for c in sides if c.is_mostly(lambda text: word_of(text) in SIDES)]
        self.choose("side", sides or self.spare("side"))

    def find_fields(self, assets: Set[str]) -> None:
        self._find_id()
        for field in ("weight", "after", "group"):
            self.choose(field, self.named(field))
        for field in words.FLAG_FIELDS:
            known = words.FLAGS | words.OWN_FLAGS.get(field, {})
            self.choose(field, self.named(field, partial(Column.is_among, known=known)))
        is_told = self.options.day.highest_priority
        ranks = self.named("priority", lambda c: c.is_among(_RANKS) or (is_told and c.is_numbers))
        coded = [c for c in self.spare() if c.words & _CERTAIN_CODES and not c.says("free_text")]
        self.choose("priority", ranks or [c for c in coded if c.is_among(words.PRIORITIES)])
        self.choose("partial", [c for c in coded if c.is_among(words.OWN_FLAGS["partial"])])
        for column in self.every("partial"):
            self.rules[column] = replace(self.rules[column], negate=column.says("negated"))
        self._find_legs(assets)
        self._find_date()
        for column in self.spare():
            self._find_stop(column)

    def _find_legs(self, assets: Set[str]) -> None:
        self._held = {asset for asset in assets if not is_currency(asset)} - {UNNAMED_CURRENCY}
        self._find_currency(assets)
        paid_in = {text for column in self.every("currency") for text in column.texts}
        for field in ("amount", *_PRICES, "lot_size", "minimum_part"):
            rivals = self.named(field, lambda column: column.is_numbers or not len(self.table))
            # Beside amounts in other currencies, "Amount (USD)" is only their worth in that one.
            units = {column: {words.split_unit(column.header)[1]} & CODES for column in rivals}
            self.choose(field, [c for c in rivals if paid_in <= (units[c] or paid_in)] or rivals)
        charges = [c for c in self.spare() if c.is_numbers and c.says("charges", "accrued")]
        for net in self.spare("amount") + list(self.doubts):
            is_rival = "amount" in self and not self._is_final() and net.says("net")
            if is_rival and guessing.is_net_of(net, self["amount"], charges):
                self.release("amount")
                self.assign(net, "amount")
        sums = [c for c in self.spare() if c.says("money") and not c.says("done", "statistic")]
        left = [c for c in sums if c.says("remainders") and c.is_numbers and c.filled.all()]
        if left and not self.every(*_PRICES):
            # What is left is the amount, where nothing has settled and the original is the same.
            same = [c for c in sums if c not in left and not left[0].differs(c).any()]
            self.choose("amount", same)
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
            counts = counts if len(counts) == 1 else []
        if sure:
            self.choose("security", self.named("security", self._names_securities), self._held)
        elif counts or "quantity" in self:
            likely = self.named("security", lambda column: column.sample)
            self.choose("security", evident or likely, self._held)
        self.choose("quantity", counts if "security" in self else self.named("quantity"))

    def _names_securities(self, column: Column) -> bool:
        is_held = column.names(self._held) and not column.is_numbers
        return is_held or (column.is_isins and not column.says("related"))

    def _find_id(self) -> None:
        def standing(column: Column) -> tuple[bool, int, bool]:
            # A bare reference that repeats is a note, but a trade's id that does is a fault.
            is_note = column.has_repeats and words.key_words(column.header) == ["reference"]
            return is_note, self.meaning(column).rank, column.has_repeats

        rivals = self.named("id", lambda column: column.filled.all() and not column.has_repeats)
        self.choose("id", [min(rivals, key=standing)] if rivals[1:] else rivals)

    def _find_date(self) -> None:
        # In some languages "valuta" is the currency, and in others the value date.
        named = [column for column in self.spare("date", "currency") if column.is_dates]
        if self.options.day.uses_dates:
            named += [c for c in self.spare("date") if c.sample and folded(c.header) != "data"]
        due = [c for c in self.spare() if c.says("due") and not c.says("bars", "other_date")]
        rivals = [*sorted(named, key=lambda c: self.meaning(c).rank), *filter(_is_dated, due)]
        self.choose("date", sorted(rivals, key=_is_bare_date)[:1])

    def _find_stop(self, column: Column) -> None:
        found = set(map(status_of, column.sample[: guessing.TRIED]))
        last = "".join(words.key_words(column.header)[-1:])
        # Under a header that says nothing, it takes words of two kinds to show a status.
        is_evident = not column.says("status", "maybe_status", "kind") and is_unknown(column)
        is_evident &= "cancelled" in found or (len(found) > 1 and not found.isdisjoint(STOPS))
        if None not in found and (_is_our_status(column) or is_evident):
            self.assign(column, "status")
            if column.words & _MAYBE_PAID and not self._delivers():
                problem = "a payment that is booked or executed may be in the balances already"
                self.doubts[column] = Doubt(problem, refuses=column.varies)
        elif last in ("matched", "hold") and _is_about_the_row(column) and last not in self.chosen:
            if column.is_among(words.FLAGS | words.OWN_FLAGS[last]) and column.filled.all():
                self.assign(column, last)
        elif column.is_among(words.FREE_OF_PAYMENT) and self._free_rows(column).any():
            self.choose("payment_type", [column])

    def _free_rows(self, column: Column) -> Mask:
        free = {word for word in column.words if words.FREE_OF_PAYMENT.get(word)}
        if free - ({"free"} if column.says("free_text") else set()) and self._delivers():
            return column.where(lambda cell: word_of(cell) in free)
        return np.zeros(len(self.table), dtype=bool)

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        self._id_columns, self._live = ids, ~self._stopped(*STOPS)
        if self._delivers() and self.is_vague("payer") and self.is_vague("payee"):
            first, second = self["payer"].label, self["payee"].label
            self.doubts[self["payer"]] = Doubt(
                f"{first!r} is ambiguous in a file with securities. If it sends the cash, give the "
                f"column mapping payer={first} (--column); if the securities, payee={first} and "
                f"payer={second}"
            )
        for column in self.spare():
            is_link = column.says("replaces") and self._named_rows(column)
            if is_link and (column.filled <= self._stopped("cancelled")).all():
                self.choose("replaces", [column])
            elif column.says("trade_key") and column.has_repeats and not self.same_trade:
                self._find_pairs(column)
        self._check_legs()
        self.voice_doubts()

    def _terms(self, rows: Mask, *fields: str) -> list[tuple[str, ...]]:
        """What these rows say in the fields and of their legs, signs aside."""
        columns = self.every(*fields, "security", "quantity", "amount")
        texts = (column.map(lambda cell: text_of(cell).strip("-()"))[rows] for column in columns)
        return list(zip(*texts, strict=True))

    def _find_pairs(self, key: Column) -> None:
        """A match's two instructions, a delivery and a receipt, are one trade."""
        for rows in (key.filled, key.filled & ~self._stopped("cancelled")):
            keys = key.map(text_of)[rows].tolist()
            counts = Counter(zip(keys, self._terms(rows), strict=False))
            if len(counts) == len(set(keys)) < len(keys) and max(counts.values()) == 2:
                ways = (c.map(word_of)[rows] for c in self.table.columns if c.is_among(SIDES))
                if any(len({*zip(keys, way, strict=True)}) == len(keys) for way in ways):
                    self.same_trade = [key]
                elif Column.of("", key.rows()[self._live]).has_repeats:
                    problem = "rows that agree in it may be one trade, which would settle twice"
                    self.doubts[key] = Doubt(f"{problem}; if so, make it same_trade in a mapping")

    def _stopped(self, *statuses: str) -> Mask:
        """The rows that a status or a flag stops for one of these reasons."""
        marks = [c.where(lambda cell: status_of(cell) in statuses) for c in self.every("status")]
        for field, stops in _STOPPING_FLAGS.items():
            if (field if stops else "unmatched") in statuses:
                marks += [c.map(partial(words.flag_of, field)) == stops for c in self.every(field)]
        return np.any([np.zeros(len(self.table), dtype=bool), *marks], axis=0)

    def _delivers(self) -> bool:
        return any(column.sample for column in self.every("security"))

    def _is_final(self) -> bool:
        return "amount" in self.chosen or self["amount"].says("net")

    def _is_priced(self) -> bool:
        """Whether the cash of any row is worked out from a price."""
        unstated = ~self["amount"].filled if "amount" in self else True
        return any((price.filled & unstated).any() for price in self.every(*_PRICES))

    def _is_cost(self, rows: Mask, *extra: Column, share: Decimal | int = 0) -> bool:
        """Whether the amount, less any ``extra``, is price × quantity, per unit or per hundred."""

        def fits(amount: Decimal, quantity: Decimal, price: Decimal, *more: Decimal) -> bool:
            costs = (quantity * price / per + sum(more) for per in (1, 100))
            return any(abs(amount - cost) < guessing.ROUNDING + share * cost for cost in costs)

        columns = [c for fields in (["amount"], ["quantity"], _PRICES) for c in self.every(*fields)]
        return len(columns) == 3 and holds(fits, [*columns, *extra], rows & columns[0].filled)

    def _names_traders(self) -> bool:
        """Whether the headers of the parties speak of trading, and not of paying."""
        if "side" in self:
            return not self["side"].words.isdisjoint(("buy", "sell", "b", "s"))
        return "deliverer" in self or any(column.says("trading") for column in self.every("payer"))

    def _check_legs(self) -> None:
        """Doubts about the columns that are read."""
        if "security" not in self:
            self.require("amount")
        elif not self.every("amount", *_PRICES):
            self.faults.warn(f"{self.table.name} has no amount or price: all deliveries are free.")
        if "amount" in self and "quantity" in self and "original_quantity" not in self:
            self._check_remainder("quantity", "amount")
            self._check_remainder("amount", "quantity")
        if not self._is_priced():
            self.doubts |= {c: HARMLESS for c in self.doubts if self.doubts[c].field == "price"}
            return
        accrued = self.named("accrued", lambda column: column.is_numbers)
        if any(price.says("dirty") for price in self.every("price")):
            self.doubts |= dict.fromkeys(accrued, HARMLESS)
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
                    f"it may be for all of {whole.label!r}. {cure if field == 'quantity' else ''}"
                    f'If it is for what is left, say so with --column "{other_field}={other.label}"'
                )

    def _check_basis(self, price: Column, quantity: Column) -> None:
        """A bond's price is per hundred of its face value, often with no percent sign."""
        bare = [cell for cell in price.sample if "%" not in text_of(cell)]
        near_par = [c for c in bare if any(_MIN_BOND <= v <= _MAX_BOND for v in numbers_in(c))]
        if words.split_unit(price.header)[1] or self.rules[price].scale != 1 or not near_par:
            return
        accrues = "accrued" in self and self["accrued"].says_something
        is_clean = accrues and near_par == bare and (price.filled <= self["accrued"].filled).all()
        # Nearly all ISINs in XS are debt.
        codes = [text for column in self.every("security") for text in column.texts]
        is_debt = any(re.fullmatch("XS.{10}", code) for code in codes)
        is_debt &= holds(lambda n: n >= _LEAST_DEBT and not n % _LOT, [quantity], quantity.filled)
        for column in self.spare():
            describes = not column.says("free_text") or column.says("securities", "description")
            describes |= "bond" in column.words
            said = (says(t, "debt") or re.search(r"^%$|\d% ", t) for t in column.texts[:_SEARCHED])
            is_debt = is_debt or column.says("bonds") or (describes and any(said))
        if is_clean and quantity.says("face"):
            self.assign(price, "percent_price")
        elif accrues or is_debt or quantity.says("face") or price.says("face"):
            self.doubts[price] = Doubt(
                "a bond's price may be per unit or per hundred of face value. Say which with "
                f'--column "price={price.label}" or --column "percent_price={price.label}", or '
                "write a percent sign on each price that is per hundred"
            )

    def suspect(self, column: Column) -> Iterator[Doubt]:
        yield from self._of_stops(column)
        yield from self._of_assets(column)
        if column.says("free_text"):
            yield HARMLESS
        yield from self._of_dates(column)
        if column.says_something:
            yield from self._of_rules(column)
        # In our own files, sides and sizes are final, and the columns they came from are history.
        if not self.table.is_ours:
            yield from self._of_sides(column)
            yield from self._of_sizes(column)
        yield from super().suspect(column)

    def _of_stops(self, column: Column) -> Iterator[Doubt]:
        if column.says("bars") and not column.says("aside"):
            if not (column.where(is_something) & self._live).any():
                yield HARMLESS
            is_reason = column.says("reason", "code") and not column.is_numbers
            if column.is_flags or _is_dated(column) or is_reason or column.says("doubtful"):
                yield Doubt(_STOPS_ROWS, "hold" if column.is_flags else "")
        is_gate = column.says("gate") or (column.says("weak_gate") and _is_about_the_row(column))
        is_gate &= not column.says("aside", "parts", "free_text", "negated")
        if is_gate and column.is_flags:
            if (self._live & ~column.where(is_something)).any():
                field = "released" if column.filled.all() else ""
                yield Doubt("only the rows marked yes may be free to settle", field)
            yield HARMLESS
        if self._delivers() and column.words & _WITH_PAYMENT:
            yield Doubt("cash and securities that go the same way need a row each")
        known = sum(map(self._free_rows, self.every("payment_type", "side")))
        if (self._free_rows(column) > known).any():
            yield Doubt("some rows look free of payment (FOP)")
        is_codes = len(column.words) > 1 and all(map(status_of, column.texts))
        if column.says("free_text") and not (is_codes or column.says("status", "maybe_status")):
            marks = column.map(lambda cell: isinstance(cell, str) and _CALLED_OFF.match(cell))
            for mark in sorted(filter(None, marks[self._live]), key=lambda mark: mark[2] is None):
                if mark[2] is not None:
                    yield Doubt(f"a row is marked {mark[1]!r}, which may keep it from settling")
                yield remark(f"says {mark.string[:60]!r}")
        elif not column.is_numbers or _is_our_status(column):
            yield from self._of_statuses(column)

    def _of_statuses(self, column: Column) -> Iterator[Doubt]:
        unknown = [text for text in column.texts if not status_of(text)]
        stopping = {t for t in unknown if len(t) < guessing.LONGEST_STATUS and says(t, "doubtful")}
        stopping.update(text for text in column.texts if status_of(text) in STOPS)
        stopping.update({"DK"} & {*column.texts} if column.says("gate") else ())
        if stopping and (column.where(lambda cell: text_of(cell) in stopping) & self._live).any():
            if column.says("aside", "free_text") and column.words.isdisjoint(("cancelled", "canc")):
                yield remark(f"says {min(stopping)[:40]!r}")
            # A message that cancels may mean another row than its own.
            field = "" if unknown or column.says("kind") else "status"
            yield Doubt(f"a row marked {min(stopping)[:40]!r} may not be free to settle", field)
        # "OK" is a status, and a state of the Union too.
        is_shown = any(len(text) > 2 for text in set(column.texts).difference(unknown))
        if unknown and _is_our_status(column) and (column.says("status") or is_shown):
            if not column.varies and len(self.table) > 1:
                yield remark(f"gives every row the unknown status {column}")
            yield Doubt(f"it is not known whether a row marked {unknown[0][:40]!r} may settle")

    def _of_dates(self, column: Column) -> Iterator[Doubt]:
        uses_dates = self.options.day.uses_dates and "date" not in self.chosen
        is_bare = any(map(_is_bare_date, self.every("date")))
        if is_bare and uses_dates and column.is_mostly(partial(re.fullmatch, r"T ?\+ ?[1-9]")):
            yield Doubt(f"{self['date'].label!r} may be the day of the trade, and not the day due")
        if not _is_dated(column):
            return
        if column.says("other_date", "bars"):
            yield HARMLESS
        if "date" not in self and (uses_dates or column.varies):
            problem = "it may be the settlement date" if uses_dates else "may have dates for --date"
            yield Doubt(problem, "date", refuses=uses_dates)
        is_rival = (is_bare or self.meaning(column).field == "date") and not _is_bare_date(column)
        if uses_dates and is_rival:
            own, other = (dates.map(dates_in) for dates in (self["date"], column))
            if (column.filled & (own != other)).any():
                yield Doubt(f"it may be the day due, and not {self['date'].label!r}", "date")
        yield HARMLESS

    def _of_rules(self, column: Column) -> Iterator[Doubt]:
        close = difflib.get_close_matches(folded(column.header), _RULES, 1, _MISSPELLED_RULE)
        meant, is_flags = [self.meaning(column).field, *close], column.is_flags
        if "priority" in meant or column.says("priority"):
            if column.varies and "priority" not in self.chosen:
                problem = "it may rank the rows (the largest first, or see --highest-priority)"
                fits = column.is_numbers or column.is_among(_RANKS)
                yield Doubt(problem, "priority" if fits else "")
        elif "partial" in meant or (column.says("parts") and is_flags):
            is_plain = is_flags and not column.says("negated", "done")
            yield Doubt("yes may allow a row to settle in part", "partial" if is_plain else "")
        elif "hold" in meant:
            yield Doubt(_STOPS_ROWS, "hold" if is_flags else "")
        elif named := self._named_rows(column):
            if column.says("replaces") or not (column.filled & self._live).any():
                if named - set(self["id"].map(text_of)[~self._live]):
                    yield Doubt("a row may replace or cancel the one that it names", "replaces")
            elif column.names(named) and not column.says("related"):
                yield Doubt("a row may settle only after the one that it names", "after")
        elif (column.says("links") or "group" in meant) and column.has_repeats:
            yield Doubt("rows that agree in it may settle all or none", "" if is_flags else "group")

    @cached_property
    def _ids(self) -> set[str]:
        return {text_of(cell) for column in self._id_columns for cell in column.cells}

    def _named_rows(self, column: Column) -> set[str]:
        """The ids of other rows that a column has. Numbers are ids only under such a header."""
        is_link = column.says("links") or (column.says("replaces") and column.says("label"))
        if "id" not in self or (column.is_numbers and not is_link):
            return set()
        named = self._ids.intersection(column.texts)
        return named if named and column.differs(self["id"]).any() else set()

    def _of_sides(self, column: Column) -> Iterator[Doubt]:
        """A side beside a payer and a payee may turn rows round, or be one party's own view."""
        field, ends = self.meaning(column).field, self.every(*self.sides)
        if column.says("sign") and any(words.SIGNS.get(word_of(c)) == -1 for c in column.cells):
            yield Doubt("a sign beside a payer and a payee may turn rows round")
        if len(ends) != 2 or "side" in self:
            return
        is_party = field == "deliverer" and column.names(self._parties)
        if is_party and column.differs(self[self.sides[1]]).any():
            yield Doubt("another party than the one that is paid would deliver")
        if column.is_among(SIDES) and (field == "side" or max(map(len, column.words)) > 1):
            pays = column.map(lambda cell: SIDES.get(word_of(cell)))
            names = [end.map(text_of) for end in ends]
            out, back = np.equal(pays, True), np.equal(pays, False)
            if all(len({*a[out], *b[back]}) > 1 for a, b in (names, names[::-1])):
                if out.any() and back.any() and not self._names_traders():
                    yield Doubt("a direction beside a payer and a payee may turn rows round")
                one, other = (self._terms(r & self._live, *self.sides, "date") for r in (out, back))
                keys = [c for c in self.table.columns if c.says("trade_key") and c.says("gate")]
                is_keyed = any(key.filled.all() and not key.has_repeats for key in keys)
                if not (self.same_trade or is_keyed or set(one).isdisjoint(other)):
                    yield Doubt("a trade may be listed from both sides, and would settle twice")
            yield HARMLESS

    def _of_assets(self, column: Column) -> Iterator[Doubt]:
        """Doubts about a column that names securities or currencies."""
        is_text, field = column.says("free_text"), self.meaning(column).field
        is_pair = not is_text and column.is_mostly(_PAIR.fullmatch) and self._names_traders()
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
        fits = column.is_currencies and not column.says("theirs")
        yield Doubt(problem, "currency" if fits else "")

    def _of_sizes(self, column: Column) -> Iterator[Doubt]:
        """Doubts about a column that may change how much moves."""
        if not column.is_numbers:
            scales = map(words.split_scale, column.texts[:_SEARCHED])
            if any(scale and len(rest) <= _LONGEST_UNIT for rest, scale in scales):
                yield Doubt("it may scale the amounts; if so, give them a scale in a mapping")
            return
        if column.says("label") or not (column.says_something or column.says("remainders")):
            return
        named = self.meaning(column).field
        field = "quantity" if named == "quantity" or column.says("sizes") else "amount"
        if column.says("remainders") and not (column.is_flags or field in self.chosen):
            if field not in self or (column.differs(self[field]) & self._live).any():
                field = field if column.says("sizes", "money") else ""
                yield Doubt("it may be what is left to settle", field)
            yield HARMLESS
        if column.says("done") and not column.says("aside"):
            is_told = any(own.says("remainders") for own in self.every("amount", "quantity"))
            if is_told or not (column.where(is_something) & self._live).any():
                yield HARMLESS
            yield Doubt("some rows may have settled before, in full or in part")
        if column.says("lots") and not column.says("charges"):
            if "partial" in self and self["partial"].says_something and column.words != {"1"}:
                is_least = "min" in column.header.lower()
                yield Doubt("it may limit the parts", "minimum_part" if is_least else "lot_size")
        else:
            yield from self._of_missing_legs(column)
        if self._is_priced():
            if column.says("conversions") and any(numbers_in(c) != {1} for c in column.sample):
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
            if is_count or (column.header and may_count and (self._held or self._names_traders())):
                yield Doubt("it may be a quantity of securities, which needs a security column too")
        elif is_count and "quantity" in self and "quantity" not in self.chosen:
            own = self["quantity"]
            is_other = column.says("net") and column.differs(own).any()
            if is_other or (column.filled & ~own.filled).any():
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
            has_unit = words.split_unit(column.header)[1]
            is_aside = has_unit or column.says("gross", "statistic", "aside")
            if (is_aside or own.says("final")) and not (column.filled & ~own.filled).any():
                yield remark("may be the amount")
            yield Doubt(f"it differs from {own.label!r}, and may be what moves", "amount")


def _is_dated(column: Column) -> bool:
    return column.is_dates and (not column.is_numbers or column.says("dated"))


def _is_bare_date(column: Column) -> bool:
    """Such a column is often the day of the trade."""
    return folded(column.header) in ("date", "datum", "fecha", "data")


def _is_about_the_row(column: Column) -> bool:
    hints = "about_the_instruction", "status", "maybe_status"
    return all(says(word, *hints) for word in words.key_words(column.header))


def _is_our_status(column: Column) -> bool:
    return column.says("status", "maybe_status") and _is_about_the_row(column)
