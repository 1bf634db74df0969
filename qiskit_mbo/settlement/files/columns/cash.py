"""Columns that may change how much cash a transaction moves, or in which currency."""

from decimal import Decimal
from itertools import product

import numpy as np

from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import text_of
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.headers import split_unit
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare
from qiskit_mbo.settlement.files.tables.table import Column

_GROSS = hints.Hint("gross principal market clean brutto* brut notional")
_BOND_WORDS = {"bond", "bonds", "fixedincome", "govt", "note", "bill", "famt"}
_BOND_WORDS |= {"prct", "pct", "percent", "percentage", "percentofpar", "%"}
_ROWS_TRIED = 100


def judge_currency(roles: Roles, spare: Spare) -> None:
    header, content = spare.header, spare.content
    mostly = 2 * sum(map(is_currency, content.texts)) > len(content.texts)
    is_named = hints.CURRENCY(header) and not (hints.MONEY(header) or hints.STATISTIC(header))
    if not (spare.field == "currency" or mostly or (is_named and "currency" not in roles)):
        return
    if roles.has_values("currency") and roles.content("currency").texts == [UNNAMED_CURRENCY]:
        # An earlier batch wrote this word beside a column that it had not read.
        if content.varies:
            roles.refuse(spare, "it may be the currency of the amounts", "currency")
    elif "currency" not in roles:
        if (is_named or not hints.FREE_TEXT(header)) and (content.varies or spare.field):
            roles.refuse(spare, "it may be the currency of the amounts", "currency")
        elif content.varies:
            roles.warn(spare, "holds currencies")
    elif content.differs_from(roles["currency"]):
        is_other = hints.OTHER_CURRENCY(header) or hints.FREE_TEXT(header)
        if is_priced(roles) and not (hints.FREE_TEXT(header) or hints.CHARGES(header)):
            roles.refuse(spare, "the price may be in this currency, and not in that of the cash")
        elif not (is_other or roles.is_chosen("currency")):
            problem = f"it differs from {roles['currency'].header!r}, and may be what is paid"
            roles.refuse(spare, problem, "currency")
    roles.close(spare)


def judge_amount(roles: Roles, spare: Spare) -> None:
    """Another sum of money beside the amount."""
    header, content = spare.header, spare.content
    if not hints.FREE_TEXT(header) and any(map(hints.SCALES, content.texts[:_ROWS_TRIED])):
        roles.refuse(spare, "it may scale the amounts, which must be written in full")
    if "amount" not in roles or not (content.is_numbers and content.says_something):
        return
    own = roles["amount"]
    is_final = roles.is_chosen("amount") or hints.NET(own.header)
    if hints.ACCRUED(header):
        if not (is_final or hints.LABEL(header) or _includes(roles, content.column)):
            problem = f"{own.header!r} may or may not include it; if it does, say so with --column "
            roles.refuse(spare, f'{problem}"amount={own.header}"')
    elif hints.CHARGES(header) and not hints.NET(header):
        if not is_final:
            roles.warn(spare, "may be due beside the amount")
    elif spare.field == "amount" or (hints.MONEY(header) and hints.NET(header)):
        is_aside = _GROSS(header) or hints.STATISTIC(header) or split_unit(header)[1]
        is_lesser = is_final and not hints.NET(header)
        if not (roles.is_chosen("amount") or is_lesser) and content.differs_from(own):
            if is_aside and not (content.column.filled & ~own.filled).any():
                roles.warn(spare, "may be the amount")
            else:
                roles.refuse(
                    spare, f"it differs from {own.header!r}, and may be what moves", "amount"
                )


def _includes(roles: Roles, accrued: Column) -> bool:
    """Whether price and quantity show that the amount has the accrued interest in it."""
    price = next((field for field in ("price", "percent_price") if field in roles), None)
    if price is None or "quantity" not in roles:
        return False
    columns = roles["amount"], roles["quantity"], roles[price], accrued
    for row in np.flatnonzero(accrued.filled & columns[0].filled)[:_ROWS_TRIED].tolist():
        readings = product(*(possible_values(column[row]) for column in columns))
        if not any(
            abs((abs(amount) - interest) * per - abs(quantity) * rate) < per * Decimal("0.02")
            for amount, quantity, rate, interest in readings
            for per in (1, 100)
        ):
            return False
    return True


def is_priced(roles: Roles) -> bool:
    """Whether the cash of any row is worked out from a price."""
    prices = [roles[field].filled for field in ("price", "percent_price") if field in roles]
    stated = roles["amount"].filled if "amount" in roles else False
    return any((priced & ~np.asarray(stated)).any() for priced in prices)


def judge_price(roles: Roles) -> None:
    """Cash is price × quantity only if the price is per unit and nothing else comes on top."""
    if not is_priced(roles):
        return
    accrued = [spare for spare in roles.spare("accrued") if spare.content.is_numbers]
    if "price" in roles and "dirty" in roles["price"].header.lower():
        for spare in accrued:
            roles.close(spare)
    else:
        roles.adopt("accrued", accrued)
    if "price" in roles and "quantity" in roles and not roles.is_chosen("price"):
        _check_basis(roles)
    for spare in roles.spare():
        header, content = spare.header, spare.content
        if not (content.is_numbers and content.says_something):
            continue
        if hints.CONVERSIONS(header) and any(possible_values(c) != {1} for c in content.cells):
            roles.refuse(spare, "cash is worked out from the price, which this may scale")
        elif (hints.CHARGES(header) or hints.ACCRUED(header)) and not hints.LABEL(header):
            roles.refuse(spare, "cash is worked out from the price, and this may come on top")
        elif hints.MONEY(header) and not hints.STATISTIC(header) and "amount" not in roles:
            roles.refuse(spare, "cash is worked out from the price, but this may be it", "amount")


def _eurobonds(roles: Roles) -> bool:
    """Whether the rows trade ISINs in XS, nearly all of which are debt, in large round sizes."""
    cells = roles.content("quantity").cells
    sizes = (max(map(abs, values)) for values in filter(None, map(possible_values, cells)))
    is_round = all(abs(size) >= 10_000 and not size % 1000 for size in sizes)
    names = roles.content("security").texts if "security" in roles else []
    return is_round and any(name.startswith("XS") and len(name) == 12 for name in names)


def _check_basis(roles: Roles) -> None:
    """A bond's price is per hundred of its face value, often with no percent sign."""
    price, content = roles["price"], roles.content("price")
    bare = [cell for cell in content.cells if "%" not in text_of(cell)]
    if split_unit(price.header)[1] or not bare:
        return
    is_face = hints.FACE(roles["quantity"].header)
    accrues = "accrued" in roles and roles.content("accrued").says_something
    near_par = [cell for cell in bare if any(20 <= v <= 200 for v in possible_values(cell))]
    if is_face and accrues and near_par == bare and roles["accrued"].filled[price.filled].all():
        roles.fields["percent_price"] = roles.fields.pop("price")
        return
    others = (hints.BONDS(s.header) or s.content.words & _BOND_WORDS for s in roles.spare())
    is_bond = is_face or accrues or hints.FACE(price.header) or any(others) or _eurobonds(roles)
    if near_par and is_bond:
        roles.faults.error(
            f"{roles.table.name}, column {price.header!r} ({content})",
            "a bond's price may be per unit or per hundred of face value. Say which with "
            f'--column "price={price.header}" or --column "percent_price={price.header}", or '
            "write a percent sign on each price that is per hundred",
        )
