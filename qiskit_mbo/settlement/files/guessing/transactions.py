"""Guessing the columns of transactions: who, what, when, and what stops a row."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells import folded, possible_dates, text_of
from qiskit_mbo.settlement.files.guessing import sizes
from qiskit_mbo.settlement.files.guessing.guess import HARMLESS, Doubt, Guess, is_unknown, remark
from qiskit_mbo.settlement.files.tables import Column, is_something
from qiskit_mbo.settlement.files.words import (
    AGAINST_PAYMENT,
    FLAG_FIELDS,
    FLAGS,
    OWN_FLAGS,
    PRIORITIES,
    SIDES,
    SIGNS,
    STOPS,
    flag_of,
    key_words,
    says,
    status_of,
    word_of,
)

_RULES = "priority", "partial", "hold", "group", "after"
_ISO_PRIORITIES = {"0001", "0002", "0003", "0004"}
_CERTAIN_CODES = {"part", "npar", "parc", "parq", "urgt", "urgp", "norm", "urgent"}
# A trade with this status has yet to settle, but a payment may be in the balance already.
_MAYBE_PAID = {"booked", "gebucht", "executed"}
_WITH_PAYMENT = {"dwp", "rwp", "deliverywithpayment", "receivewithpayment"}
_CALLED_OFF = re.compile(
    r"(?i)\W*(cancell?ed|void|storniert|annul[eé]e?|cancelad[oa]|anulad[oa]|annullat[oa]|unmatched"
    r"|do not settle)\b(\W*$)?"
)


class TransactionGuess(Guess):
    """The accounts help to tell which columns hold the parties, the cash and the securities."""

    _parties: Set[str] = frozenset()
    _held: Set[str] = frozenset()
    _ids: Sequence[Column] = ()

    def find_parties(self, parties: Set[str]) -> None:
        """Leaves a payer with a payee or a deliverer, or else the columns of a blotter."""
        self._parties = parties
        named = {field: self.spare(field) for field in ("payer", "payee", "deliverer")}
        ends = [f for f in named if f in self or any(c.names(parties) for c in named[f])]
        is_blotter = len(ends) < 2 and bool(self.candidates("counterparty"))
        if is_blotter or "side" in self.chosen:
            self._find_blotter(parties)
        if "side" not in self or "counterparty" not in self:
            for field in ("payer", "payee"):
                plain = [column for column in self.sure(field) if not column.says("vague")]
                others = [c for c in named[field] if not (plain and c.says("vague"))]
                self.choose(field, others, parties)
            if "payer" not in self or "payee" not in self or self.is_vague("payee"):
                self.choose("deliverer", named["deliverer"], parties)
            if "deliverer" in self and self.is_vague("payee"):
                # What a deliverer's receiver gets is the securities, so it is the one that pays.
                receiver = self.release("payee")
                if "payer" not in self or self.is_vague("payer"):
                    self.release("payer")
                    self.assign(receiver[0], "payer")
        is_blotter = "counterparty" in self and not self.every(*named)
        self.require(*(("account", "side") if is_blotter else self.sides))

    def _find_blotter(self, parties: Set[str]) -> None:
        self.choose("counterparty", self.spare("counterparty"), parties)
        holders = [c for c in self.spare() if c.names(parties) and not c.says("theirs")]
        named = self.spare("account")
        is_sole = len(holders) == 1 and not any(column.names(parties) for column in named)
        self.choose("account", holders if is_sole else named, parties)
        sides = [
            column
            for column in self.spare()
            if self.meaning(column).field == "side" or not column.says("free_text")
            if column.is_mostly(lambda text: word_of(text) in SIDES) and not column.says("theirs")
        ]
        self.choose("side", sides or self.spare("side"))

    def find_fields(self, assets: Set[str]) -> None:
        self._held = {asset for asset in assets if not is_currency(asset)} - {UNNAMED_CURRENCY}
        self._find_id()
        for field in ("weight", "after", "group"):
            self.choose(field, self.sure(field))
        for field in FLAG_FIELDS:
            known = FLAGS | OWN_FLAGS.get(field, {})
            self.choose(
                field, self.sure(field) or [c for c in self.spare(field) if c.is_among(known)]
            )
        is_ranked, known_ranks = self.options.day.highest_priority, {*PRIORITIES, *_ISO_PRIORITIES}
        ranks = [
            c
            for c in self.spare("priority")
            if c.is_among(known_ranks) or (is_ranked and c.is_numbers)
        ]
        self.choose("priority", self.sure("priority") or ranks)
        coded = [c for c in self.spare() if c.words & _CERTAIN_CODES and not c.says("free_text")]
        self.choose(
            "partial", [column for column in coded if column.is_among(OWN_FLAGS["partial"])]
        )
        self.choose("priority", [column for column in coded if column.is_among(PRIORITIES)])
        for column in self.every("partial"):
            self.rules[column] = replace(self.rules[column], negate=column.says("negated"))
        sizes.find_legs(self, assets, self._held)
        self._find_date()
        for column in self.spare():
            self._find_stop(column)

    def _find_id(self) -> None:
        def standing(column: Column) -> tuple[bool, int, bool]:
            # A bare reference that repeats is a note, but a trade's id that does is a fault.
            is_note = column.has_repeats and key_words(column.header) == ["reference"]
            return is_note, self.meaning(column).rank, column.has_repeats

        whole = [c for c in self.spare("id") if c.filled.all() and not c.has_repeats]
        if rivals := self.sure("id") + whole:
            self.choose("id", [min(rivals, key=standing)])

    def _find_date(self) -> None:
        # In some languages "valuta" is the currency, and in others the value date.
        named = [column for column in self.spare("date", "currency") if column.is_dates]
        if self.options.day.uses_dates:
            named += [c for c in self.spare("date") if c.sample and folded(c.header) != "data"]
        due = [c for c in self.spare() if _is_dated(c) and c.says("due") and not c.says("bars")]
        named.sort(key=lambda column: self.meaning(column).rank)
        plain = [column for column in named if _is_bare_date(column)]
        ordered = [c for c in named if c not in plain] + [
            c for c in due if not c.says("other_date")
        ]
        self.choose("date", (ordered + plain)[:1])

    def _find_stop(self, column: Column) -> None:
        found = [status_of(cell) for cell in column.sample]
        # Under a header that says nothing, it takes words of two kinds to show a status.
        is_evident = not column.says("status", "maybe_status", "kind") and is_unknown(column)
        is_evident &= "cancelled" in found or (len(set(found)) > 1 and bool({*found} & {*STOPS}))
        if None not in found and (_is_our_status(column) or is_evident):
            self.assign(column, "status")
            if column.words & _MAYBE_PAID and not self.has_values("security"):
                problem = "a payment that is booked or executed may be in the balances already"
                self.doubts[column] = Doubt(problem, refuses=column.varies)
        elif key_words(column.header)[-1:] == ["matched"] and _is_about_the_row(column):
            if column.is_among(FLAGS | OWN_FLAGS["matched"]) and column.filled.all():
                self.assign(column, "matched")
        elif (
            _looks_free(column) and column.is_among(AGAINST_PAYMENT) and self.has_values("security")
        ):
            self.choose("payment_type", [column])

    def check(self, assets: Set[str], ids: Sequence[Column]) -> None:
        self._ids = ids
        if self.has_values("security") and self.is_vague("payer") and self.is_vague("payee"):
            first, second = self["payer"].label, self["payee"].label
            self.doubts[self["payer"]] = Doubt(
                f"{first!r} is ambiguous in a file with securities. If it sends the cash, give the "
                f"column mapping payer={first} (--column); if the securities, payee={first} and "
                f"payer={second}"
            )
        cancelled = self._stopped("cancelled")
        for column in self.spare():
            if (
                column.says("replaces")
                and column.names(self._known_ids)
                and not column.is_among(FLAGS)
            ):
                if (column.filled <= cancelled).all() and self._names_other_rows(column):
                    self.choose("replaces", [column])
        self._find_pairs()
        sizes.check_legs(self)
        self.voice_doubts()

    def _find_pairs(self) -> None:
        """A match's two instructions, a delivery and a receipt, are one trade."""
        legs = [self[f].map(word_of) for f in ("security", "quantity", "amount") if f in self]
        sides = [c for c in self.every("side") + self.spare() if c.is_among(SIDES) and c.varies]
        for key in self.spare() if legs else ():
            if not (key.says("trade_key") and key.has_repeats) or self.same_trade:
                continue
            rows = np.flatnonzero(key.filled & ~self._stopped(*STOPS))
            keys = key.map(text_of)[rows]
            trades = zip(
                keys, *((text.lstrip("-") for text in leg[rows]) for leg in legs), strict=True
            )
            counts = Counter(trades)
            if len(counts) == len(set(keys)) < len(keys) and max(counts.values()) == 2:
                if any(
                    len({*zip(keys, side.map(word_of)[rows], strict=True)}) == len(keys)
                    for side in sides
                ):
                    self.same_trade = [key]
                else:
                    problem = "rows that agree in it may be one trade, which would settle twice"
                    self.doubts[key] = Doubt(f"{problem}; if so, make it same_trade in a mapping")

    def _stopped(self, *statuses: str) -> Mask:
        """The rows that a status or a flag stops for one of these reasons."""
        marks = [c.where(lambda cell: status_of(cell) in statuses) for c in self.every("status")]
        for field, status, stops in (
            ("hold", "hold", True),
            ("cancelled", "cancelled", True),
            ("matched", "unmatched", False),
        ):
            for column in self.every(field) if status in statuses else ():
                marks.append(np.equal(column.map(partial(flag_of, field)), stops))
        return np.any([np.zeros(len(self.table), dtype=bool), *marks], axis=0)

    @cached_property
    def live(self) -> Mask:
        return ~self._stopped(*STOPS)

    def suspect(self, column: Column) -> Iterator[Doubt]:
        yield from self._of_stops(column)
        yield from sizes.of_assets(self, column, self._held)
        if column.says("free_text"):
            yield HARMLESS
        if _is_dated(column):
            yield from self._of_dates(column)
        yield from self._of_rules(column)
        # In our own files the sides and sizes are final, and the columns they came from are history.
        if not self.is_ours:
            yield from self._of_sides(column)
            yield from sizes.of_sizes(self, column, self._held, self.live)

    def _of_stops(self, column: Column) -> Iterator[Doubt]:
        is_flags, is_aside = column.is_among(FLAGS), column.says("aside")
        if column.says("bars") and not is_aside:
            is_reason = (
                column.says("reason") or "code" in folded(column.header)
            ) and not column.is_numbers
            if not (column.where(is_something) & self.live).any():
                yield HARMLESS
            if is_flags or _is_dated(column) or is_reason or column.says("doubtful"):
                yield Doubt("it may keep the rows that it marks from settling", "hold" * is_flags)
        is_gate = column.says("gate") or (column.says("weak_gate") and _is_about_the_row(column))
        if (
            is_flags
            and is_gate
            and not column.says("aside", "bars", "parts", "free_text", "negated")
        ):
            if (self.live & ~column.where(is_something)).any():
                yield Doubt(
                    "only the rows marked yes may be free to settle",
                    "released" * bool(column.filled.all()),
                )
            yield HARMLESS
        if self.has_values("security") and column.words & _WITH_PAYMENT:
            yield Doubt("cash and securities that go the same way need a row each")
        if self.has_values("security") and _looks_free(column):
            if "payment_type" not in self or (
                column.differs(self["payment_type"]).any() and not self._agrees(column)
            ):
                yield Doubt("some rows look free of payment (FOP)")
        if column.says("free_text") and not column.says("status", "maybe_status"):
            marks = column.map(lambda cell: isinstance(cell, str) and _CALLED_OFF.match(cell))
            for mark in sorted(filter(None, marks[self.live]), key=lambda mark: mark[2] is None):
                if mark[2] is not None:
                    yield Doubt(f"a row is marked {mark[1]!r}, which may keep it from settling")
                yield remark(f"says {mark.string[:60]!r}")
        elif not column.is_numbers or _is_our_status(column):
            yield from self._of_statuses(column)

    def _agrees(self, column: Column) -> bool:
        free = (
            c.where(lambda cell: AGAINST_PAYMENT.get(word_of(cell)) is False)
            for c in (column, self["payment_type"])
        )
        return not np.greater(*free).any()

    def _of_statuses(self, column: Column) -> Iterator[Doubt]:
        unknown = [text for text in column.texts if not status_of(text)]
        stopping = {
            text
            for text in column.texts
            if status_of(text) in STOPS or (len(text) < 30 and says(text, "doubtful"))
        }
        if stopping and (column.where(lambda cell: text_of(cell) in stopping) & self.live).any():
            if column.says("aside"):
                yield remark(f"says {min(stopping)[:40]!r}")
            # A message that cancels may mean another row than its own.
            field = None if unknown or column.says("kind") else "status"
            yield Doubt(f"a row marked {min(stopping)[:40]!r} may not be free to settle", field)
        # "OK" is a status, and a state of the Union too.
        is_shown = any(len(text) > 2 for text in column.texts if text not in unknown)
        if unknown and _is_our_status(column) and (column.says("status") or is_shown):
            if not column.varies and len(self.table) > 1:
                yield remark(f"gives every row the unknown status {column}")
            yield Doubt(f"it is not known whether a row marked {unknown[0][:40]!r} may settle")

    def _of_dates(self, column: Column) -> Iterator[Doubt]:
        uses_dates = self.options.day.uses_dates
        if "date" in self.chosen or column.says("other_date", "bars"):
            yield HARMLESS
        if "date" not in self and (uses_dates or column.varies):
            problem = "it may be the settlement date" if uses_dates else "may have dates for --date"
            yield Doubt(problem, "date", refuses=uses_dates)
        if "date" in self and uses_dates and not _is_bare_date(column):
            own, other = (dates.map(possible_dates) for dates in (self["date"], column))
            is_rival = self.meaning(column).field == "date" or _is_bare_date(self["date"])
            if is_rival and (column.filled & (own != other)).any():
                yield Doubt(
                    f"it differs from {self['date'].label!r}, and may be the day due", "date"
                )
        yield HARMLESS

    def _of_rules(self, column: Column) -> Iterator[Doubt]:
        if not column.says_something:
            return
        close = difflib.get_close_matches(folded(column.header), _RULES, 1, 0.85)
        meant, is_flags = [self.meaning(column).field, *close], column.is_among(FLAGS)
        if "priority" in meant or column.says("priority"):
            if column.varies and "priority" not in self.chosen:
                problem = "it may rank the rows, the largest number first unless --highest-priority says otherwise"
                yield Doubt(
                    problem, "priority" * (column.is_numbers or column.is_among(PRIORITIES))
                )
        elif "partial" in meant or (column.says("parts") and is_flags):
            is_plain = is_flags and not column.says("negated", "done")
            yield Doubt("yes may allow a row to settle in part", "partial" * is_plain)
        elif "hold" in meant:
            yield Doubt("it may keep the rows that it marks from settling", "hold" * is_flags)
        elif (column.says("links") or not column.is_numbers) and self._names_other_rows(column):
            names_live = not self._live_ids.isdisjoint(column.texts)
            if column.says("replaces") or (
                (column.filled > self.live).any() and column.says("related")
            ):
                yield (
                    Doubt("a row may replace the one that it names", "replaces")
                    if names_live
                    else HARMLESS
                )
            elif not column.says("related"):
                yield Doubt("a row may settle only after the one that it names", "after")
        elif (
            (column.says("links") or "group" in meant)
            and column.has_repeats
            and not column.says("aside")
        ):
            yield Doubt("rows that agree in it may settle all or none", "group" * (not is_flags))

    @cached_property
    def _known_ids(self) -> set[str]:
        return {text_of(cell) for column in self._ids for cell in column.cells}

    @cached_property
    def _live_ids(self) -> set[str]:
        return self._known_ids.difference(self["id"].map(text_of)[~self.live])

    def _names_other_rows(self, column: Column) -> bool:
        return (
            "id" in self
            and column.names(self._known_ids)
            and bool(column.differs(self["id"]).any())
        )

    def _of_sides(self, column: Column) -> Iterator[Doubt]:
        """A side beside a payer and a payee may turn some rows round, or be one party's own view."""
        field = self.meaning(column).field
        if column.says("sign") and any(SIGNS.get(word_of(cell)) == -1 for cell in column.cells):
            yield Doubt("a sign beside a payer and a payee may turn rows round")
        if not all(side in self for side in self.sides) or "side" in self:
            return
        one, other = (self[side] for side in self.sides)
        if field == "deliverer" and column.names(self._parties) and column.differs(other).any():
            yield Doubt("another party than the one that is paid would deliver")
        if column.is_among(SIDES) and (field == "side" or max(map(len, column.words)) > 1):
            pays = column.map(lambda cell: SIDES.get(word_of(cell)))
            outgoing, incoming = np.equal(pays, True), np.equal(pays, False)
            names = one.map(text_of), other.map(text_of)
            views = ({*a[outgoing], *b[incoming]} for a, b in (names, names[::-1]))
            if outgoing.any() and incoming.any() and all(len(view) > 1 for view in views):
                if not sizes.names_traders(self):
                    yield Doubt("a direction beside a payer and a payee may turn rows round")
                legs = [
                    self[f].map(text_of) for f in ("amount", "security", "quantity") if f in self
                ]
                trades = [
                    {*zip(*(c[rows & self.live] for c in (*names, *legs)), strict=True)}
                    for rows in (outgoing, incoming)
                ]
                if not (self.same_trade or trades[0].isdisjoint(trades[1])):
                    yield Doubt("a trade may be listed from both sides, and would settle twice")
            yield HARMLESS


def _is_dated(column: Column) -> bool:
    return column.is_dates and (not column.is_numbers or column.says("dated"))


def _is_bare_date(column: Column) -> bool:
    """Such a column is often the day of the trade."""
    return folded(column.header) in ("date", "datum", "fecha", "data")


def _is_about_the_row(column: Column) -> bool:
    words = key_words(column.header)
    return all(says(word, "about_the_instruction", "status", "maybe_status") for word in words)


def _is_our_status(column: Column) -> bool:
    return column.says("status", "maybe_status") and _is_about_the_row(column)


def _looks_free(column: Column) -> bool:
    free = {word for word in column.words if AGAINST_PAYMENT.get(word) is False}
    return bool(free) and not (column.says("free_text") and free == {"free"})
