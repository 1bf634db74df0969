"""Judging the columns of transactions: each is read, known to be harmless, or spoken of."""

import difflib
from collections.abc import Callable, Set
from functools import partial

from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells import dates
from qiskit_mbo.settlement.files.cells.text import folded, text_of
from qiskit_mbo.settlement.files.cells.words import FLAGS, OWN_FLAGS, PRIORITIES
from qiskit_mbo.settlement.files.columns import cash, hints, layouts, statuses
from qiskit_mbo.settlement.files.columns.content import Content
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare, is_unknown
from qiskit_mbo.settlement.files.columns.vocabularies import REASON_COLUMN

FLAG_FIELDS = "hold", "partial", "matched", "cancelled", "released", "free", "against_payment"
_NUMBER_FIELDS = "amount", "price", "percent_price", "lot_size", "minimum_part"
_DATED = hints.Hint("date* *datum day")
_CODES = {
    "partial": {"part", "npar", "parc", "parq"},
    "priority": {"urgt", "urgp", "norm", "urgent"},
}
_ISO_PRIORITIES = {"0001", "0002", "0003", "0004"}
_NOT_ALL = hints.LOTS, hints.REMAINDERS, hints.DONE, hints.LABEL, hints.STATISTIC, hints.CHARGES
_NOTIONAL = hints.Hint("notional")


def adopt_columns(roles: Roles, assets: Set[str]) -> None:
    """Give a field each column whose content bears it out. The accounts list the ``assets``."""
    _adopt_likely(roles)
    _adopt_currency(roles, assets)
    _adopt_securities(roles, _securities(assets))
    _adopt_date(roles)


def judge_transactions(roles: Roles, assets: Set[str]) -> None:
    adopt_columns(roles, assets)
    layouts.check_direction(roles)
    judges: list[Callable[[Roles, Spare], None]] = [
        cash.judge_currency,
        statuses.judge_payment_type,
        statuses.judge_status,
        statuses.judge_flags,
        statuses.judge_remarks,
        _judge_rules,
    ]
    # In our own output the sides and sizes are final, and the columns they came from are history.
    is_carried = REASON_COLUMN in roles.table.header
    judges[-1:-1] = [] if is_carried else [layouts.judge_side, _judge_sizes]
    for judge in judges:
        for spare in roles.spare():
            judge(roles, spare)
    cash.judge_price(roles)
    for spare in () if is_carried else roles.spare():
        cash.judge_amount(roles, spare)
    _check_legs(roles, _securities(assets))
    roles.warn_of_the_rest()


def _securities(assets: Set[str]) -> set[str]:
    return {asset for asset in assets if not is_currency(asset)} - {UNNAMED_CURRENCY}


def _adopt_likely(roles: Roles) -> None:
    def adopt(field: str, agrees: Callable[[Content], bool]) -> None:
        roles.adopt(field, [spare for spare in roles.spare(field) if agrees(spare.content)])

    rows = len(roles.table)
    ids = [s for s in roles.spare("id") if not s.content.column.has_repeats]
    roles.adopt("id", [spare for spare in ids if spare.content.column.filled.all()][:1])
    for field in _NUMBER_FIELDS:
        adopt(field, lambda content: content.is_numbers or not rows)
    for field in FLAG_FIELDS:
        adopt(field, partial(Content.is_among, words=FLAGS | OWN_FLAGS.get(field, {})))
    adopt("priority", lambda content: content.is_among(PRIORITIES.keys() | _ISO_PRIORITIES))
    if roles.options.day.highest_priority:
        adopt("priority", lambda content: content.is_numbers)
    for field, known in (("partial", OWN_FLAGS["partial"]), ("priority", PRIORITIES)):
        coded = [s for s in roles.spare() if s.content.words & _CODES[field]]
        roles.adopt(
            field, [s for s in coded if s.content.is_among(known) and not hints.FREE_TEXT(s.header)]
        )


def _adopt_currency(roles: Roles, assets: Set[str]) -> None:
    def is_money(spare: Spare) -> bool:
        # One currency for a whole batch whose accounts name none tells nothing apart.
        is_idle = UNNAMED_CURRENCY in assets and not spare.content.varies
        return not is_idle and all(is_currency(t) or t in assets for t in spare.content.texts)

    named = [s for s in roles.spare("currency") if s.content.cells and is_money(s)]
    unnamed = [
        spare
        for spare in roles.spare()
        if spare.content.is_currencies
        and is_money(spare)
        and not (hints.FREE_TEXT(spare.header) or hints.OTHER_CURRENCY(spare.header))
    ]
    roles.adopt("currency", named or unnamed)


def _adopt_securities(roles: Roles, held: Set[str]) -> None:
    def names_them(spare: Spare) -> bool:
        if spare.content.names(held) and not spare.content.is_numbers:
            return True
        return spare.content.is_isins and not hints.RELATED(spare.header)

    if "security" in roles and not roles.is_chosen("security"):
        # A file may name each security in two ways, of which the accounts use one.
        listed = [spare for spare in roles.spare("security") if spare.content.names(held)]
        if listed and not any(text in held for text in roles.content("security").texts):
            roles.fields["security"] = listed[0].at
    evident = [spare for spare in roles.spare() if names_them(spare)]
    sizes = [spare for spare in roles.spare("quantity") if spare.content.is_numbers]
    sizes = sizes or _sole_size(roles, evident)
    if "quantity" in roles or sizes:
        named = [spare for spare in roles.spare("security") if spare.content.cells]
        listed = [spare for spare in evident if spare.content.names(held)]
        roles.adopt("security", listed or evident or named)
    if "security" in roles:
        roles.adopt("quantity", sizes)
    for spare in evident:
        covered = roles["security"].filled if "security" in roles else False
        is_aside = hints.FREE_TEXT(spare.header) and spare.field != "security"
        if spare.at not in roles.fields.values() and (spare.content.column.filled > covered).any():
            if is_aside or hints.RELATED(spare.header):
                roles.warn(spare, "names securities")
            else:
                problem = "it names securities, whose delivery needs a quantity column too"
                roles.refuse(spare, problem, "security")


def _sole_size(roles: Roles, evident: list[Spare]) -> list[Spare]:
    """The one column whose header speaks of a quantity, if another plainly names securities."""
    if "security" not in roles and all(hints.FREE_TEXT(spare.header) for spare in evident):
        return []
    sizes = [s for s in roles.spare() if s.content.is_numbers and hints.SIZES(s.header)]
    sizes = [s for s in sizes if not (s.field or any(hint(s.header) for hint in _NOT_ALL))]
    return sizes if len(sizes) == 1 else []


def _adopt_date(roles: Roles) -> None:
    uses_dates = roles.options.day.uses_dates
    named = [s for s in roles.spare("date") if s.content.is_dates]
    # In some languages "valuta" is the currency, and in others the value date.
    named += [s for s in roles.spare("currency") if s.content.is_dates]
    unread = [s for s in roles.spare("date") if s.content.cells and folded(s.header) != "data"]
    roles.adopt("date", (unread if uses_dates else [])[:1] or named[:1])
    if roles.is_chosen("date") or ("date" in roles and not uses_dates):
        return
    for spare in roles.spare():
        header, content = spare.header, spare.content
        if not content.is_dates or hints.OTHER_DATE(header) or hints.BARS(header):
            continue
        if not uses_dates:
            if _DATED(header) and len(content.texts) > 1:
                roles.warn(spare, "may have settlement dates for --date")
        elif "date" not in roles:
            if not content.is_numbers or _DATED(header):
                roles.refuse(spare, "it may be the settlement date", "date")
        elif spare.field == "date" and folded(header) not in ("date", "datum", "fecha", "data"):
            own, other = (c.map(dates.readings) for c in (roles["date"], content.column))
            if (content.column.filled & (own != other)).any():
                problem = (
                    f"it differs from {roles['date'].header!r}, and may be the day that counts"
                )
                roles.refuse(spare, problem, "date")


def _judge_sizes(roles: Roles, spare: Spare) -> None:
    """Numbers that may say that less is left to settle, or that something else is delivered."""
    header, content = spare.header, spare.content
    if not content.is_numbers or hints.LABEL(header) or hints.FREE_TEXT(header):
        return
    is_size = spare.field == "quantity" or hints.SIZES(header)
    field = "quantity" if is_size else "amount"
    if hints.REMAINDERS(header) and not (content.is_flags or roles.is_chosen(field)):
        if field not in roles or content.differs_from(roles[field]):
            roles.refuse(spare, "it may be what is left to settle", field)
    elif not content.says_something:
        return
    elif hints.DONE(header):
        if not statuses.concerns_stopped_rows(roles, spare):
            roles.refuse(spare, "some rows may have settled before, in full or in part")
        roles.close(spare)
    elif hints.LOTS(header) and not hints.CHARGES(header):
        if "partial" in roles and roles.content("partial").says_something:
            field = "minimum_part" if "min" in header.lower() else "lot_size"
            roles.refuse(spare, "it may limit the parts", field)
    elif spare.field == "quantity" and "security" in roles and not roles.is_chosen("quantity"):
        uncovered = (content.column.filled & ~roles["quantity"].filled).any()
        if uncovered or (hints.NET(header) and content.differs_from(roles["quantity"])):
            roles.refuse(spare, "it may be the quantity delivered", "quantity")


def _judge_rules(roles: Roles, spare: Spare) -> None:
    header, content = spare.header, spare.content
    if hints.FREE_TEXT(header) or not content.says_something:
        return
    fields = ("priority", "partial", "hold", "group", "after")
    meant = [spare.field, *difflib.get_close_matches(folded(header), fields, 1, 0.85)]
    if "priority" in meant or hints.PRIORITY(header):
        if content.varies and not roles.is_chosen("priority"):
            roles.refuse(spare, "it may rank the rows", "priority")
    elif "partial" in meant or (hints.PARTS(header) and content.is_flags):
        roles.refuse(spare, "it may say which rows settle in part", "partial")
    elif "hold" in meant:
        roles.refuse(spare, "it may keep rows from settling", "hold")
    elif _names_other_rows(roles, spare) and not hints.RELATED(header):
        roles.refuse(spare, "it names other transactions, and may link them", "after")
    elif (hints.LINKS(header) or "group" in meant) and content.column.has_repeats:
        roles.refuse(spare, "it may tie rows together", "group")


def _names_other_rows(roles: Roles, spare: Spare) -> bool:
    content = spare.content
    if "id" not in roles or (content.is_numbers and not hints.LINKS(spare.header)):
        return False
    ids = set(content.texts).intersection(map(text_of, roles["id"].cells))
    return content.names(ids) and content.differs_from(roles["id"])


def _check_legs(roles: Roles, held: Set[str]) -> None:
    """A leg that is missing from every row may stand in a column of numbers that is not known."""
    spare = list(roles.spare())
    numbers = [s for s in spare if s.content.is_numbers and s.content.says_something and s.header]
    has_cash = roles.fields.keys() & {"amount", "price", "percent_price"}
    if "security" not in roles:
        roles.require("amount")
        names = [s for s in spare if not s.content.is_numbers and not s.content.is_flags]
        may_trade = held or layouts.names_traders(roles)
        is_named = any(s.field == "security" or hints.SECURITIES(s.header) for s in names)
        may_name = is_named or any(map(is_unknown, names))
        for size in numbers:
            is_size = (hints.SIZES(size.header) and is_unknown(size) and may_trade) or (
                _NOTIONAL(size.header) and is_named
            )
            if size.field == "quantity" or is_size or (may_trade and may_name and is_unknown(size)):
                problem = "it may be a quantity of securities, which needs a security column too"
                roles.refuse(size, problem, "quantity")
    elif not has_cash:
        sums = [s for s in numbers if not (hints.LABEL(s.header) or hints.FREE_TEXT(s.header))]
        is_free = roles.fields.keys() & {"free", "against_payment", "payment_type"}
        for size in [] if is_free else sums:
            roles.refuse(size, "there is no amount or price, and this may be it", "amount")
        roles.faults.warn(f"{roles.table.name} has no amount or price: all deliveries are free.")
