"""Judging the columns of accounts: each is read, known to be harmless, or spoken of."""

from collections.abc import Set

import numpy as np

from qiskit_mbo.settlement.batch.currencies import is_currency
from qiskit_mbo.settlement.files.cells.numbers import possible_values
from qiskit_mbo.settlement.files.cells.text import text_of
from qiskit_mbo.settlement.files.cells.words import (
    CERTAIN_SIGNS,
    FLAGS,
    SIGNS,
    status_of,
    word_of,
)
from qiskit_mbo.settlement.files.columns import hints
from qiskit_mbo.settlement.files.columns.roles import Roles, Spare, is_unknown

_CLOSED = hints.Hint(
    """closed inactive dormant disabled defaulted in_default insolvent terminated geschlossen
    clôturé cerrad* blok pled rstr"""
)
_AT_ANOTHER_TIME = hints.Hint("closing end eod projected forecast* expected")
_NEGATIVE = hints.Hint("overdrawn short debit negative")
_TERM = hints.Hint("term tenor horizon")
_ROWS_TRIED = 1000


def find_holders(roles: Roles) -> None:
    """What the headers say of the party, the asset and the balance."""
    roles.adopt("party", list(roles.spare("party")))
    for field in ("balance", "credit_limit"):
        roles.adopt(
            field, [s for s in roles.spare(field) if s.content.is_numbers or not s.content.cells]
        )
    roles.require("party", "balance")


def find_assets(roles: Roles) -> None:
    def names_assets(spare: Spare) -> bool:
        content = spare.content
        is_aside = hints.FREE_TEXT(spare.header) or hints.STATISTIC(spare.header)
        return (content.is_currencies or content.is_isins) and not is_aside

    named = [s for s in roles.spare("asset") if s.content.cells and not s.content.is_dates]
    roles.adopt("asset", [spare for spare in roles.spare() if names_assets(spare)])
    for spare in named:
        if "asset" not in roles and (spare.content.is_currencies or roles["party"].has_repeats):
            roles.adopt("asset", [spare])


def judge_accounts(roles: Roles, traded: Set[str]) -> None:
    """``traded`` are the currencies and securities that the transactions name."""
    naming = [s for s in roles.spare() if s.content.names(traded) and not s.content.is_numbers]
    roles.adopt("asset", [spare for spare in naming if not hints.STATISTIC(spare.header)])
    for spare in [*roles.spare("sign"), *(s for s in roles.spare() if s.field != "sign")]:
        _judge_sign(roles, spare)
    for judge in (_judge_state, _judge_numbers):
        for spare in roles.spare():
            judge(roles, spare)
    for spare in roles.spare():
        _judge_asset(roles, spare, traded)
    roles.warn_of_the_rest()


def _judge_asset(roles: Roles, spare: Spare, traded: Set[str]) -> None:
    content, header = spare.content, spare.header
    if content.is_numbers:
        if content.says_something and header in traded:
            roles.refuse(spare, "each asset's balance needs a row of its own")
        return
    is_money = hints.CURRENCY(header) or (content.is_currencies and not hints.FREE_TEXT(header))
    if is_money and "asset" not in roles and len(content.texts) > 1:
        roles.refuse(spare, "it may be the currency of the balances", "asset")
    if "asset" not in roles or roles.is_chosen("asset"):
        return
    own, other = roles["asset"].map(text_of), content.column.map(text_of)
    if content.is_isins or content.names(traded):
        # A holding may be listed with the currency that it is priced in, or under two names.
        for row in np.flatnonzero(content.column.filled & (own != other)).tolist():
            is_security = not is_currency(other[row])
            is_hidden = is_currency(own[row]) or (other[row] in traded and own[row] not in traded)
            if not own[row] or (is_security and is_hidden):
                problem = f"it differs from {roles['asset'].header!r}, and may be what is held"
                return roles.refuse(spare, problem, "asset")
    return None


def _judge_sign(roles: Roles, spare: Spare) -> None:
    column = spare.content.column
    words = {word_of(cell) for cell in column.cells if cell != ""}
    words -= set() if "+" in words or spare.field == "sign" else {"-"}
    negative = {word for word in words if SIGNS.get(word) == -1}
    if hints.FREE_TEXT(spare.header) or _TERM(spare.header):
        return
    is_signs = words <= SIGNS.keys() and (spare.field == "sign" or is_unknown(spare))
    is_bare = spare.field == "sign" and is_signs and not any(map(str.isalpha, words))
    if words and (words <= CERTAIN_SIGNS or is_bare) and "sign" not in roles:
        roles.adopt("sign", [spare])
    elif negative and (is_signs or spare.field == "sign" or max(map(len, negative)) > 3):
        roles.refuse(spare, "it may make some balances negative", "sign")
    elif is_signs:
        roles.close(spare)


def _judge_state(roles: Roles, spare: Spare) -> None:
    header, content = spare.header, spare.content
    if hints.FREE_TEXT(header) or (content.is_numbers and not content.is_flags):
        return
    if content.is_flags:
        says = {FLAGS[word] for word in content.words}
        if _NEGATIVE(header) and True in says:
            roles.refuse(spare, "it may make some balances negative")
        bars = hints.ENCUMBRANCES(header) or hints.BARS(header) or _CLOSED(header)
        gates = hints.GATES(header) or hints.FREE_BALANCE(header)
        is_barred = True in says if bars else gates and False in says
    else:
        marks = hints.ENCUMBRANCES, _CLOSED
        is_barred = any(
            status_of(text) == "hold" or (len(text) < 25 and any(mark(text) for mark in marks))
            for text in content.texts
        )
    if is_barred:
        roles.refuse(spare, "some balances may not be free to use")
    elif hints.STATUS(header) and content.varies and not all(map(status_of, content.cells)):
        roles.warn(spare, "has statuses that may bar an account")


def _judge_numbers(roles: Roles, spare: Spare) -> None:
    header, content, own = spare.header, spare.content, roles["balance"]
    is_free = hints.FREE_BALANCE(own.header)
    if not content.is_numbers or hints.FREE_TEXT(header):
        return
    if hints.LIMITS(header) or spare.field in ("credit_limit", "pool_limit"):
        if content.says_something and not roles.is_chosen("credit_limit"):
            roles.refuse(spare, "it may be credit that the account can draw", "credit_limit")
    elif hints.ENCUMBRANCES(header) and not hints.LABEL(header):
        if content.says_something and not is_free:
            roles.refuse(spare, f"so much of {own.header!r} may not be free to use")
        roles.close(spare)
    elif hints.FREE_BALANCE(header) or spare.field == "balance":
        if roles.is_chosen("balance") or is_free or not content.differs_from(own):
            roles.close(spare)
        elif _AT_ANOTHER_TIME(header):
            roles.warn(spare, "holds balances")
        else:
            problem = f"it differs from {own.header!r}, and may be what can be used"
            roles.refuse(spare, problem, "balance")
    elif not (is_free or hints.RULE(header)) and _may_be_part_of_balance(roles, spare):
        roles.refuse(spare, "it may be the blocked or the free part of the balance", "balance")


def _may_be_part_of_balance(roles: Roles, spare: Spare) -> bool:
    """Whether the numbers lie between nothing and the balance, and are too large to be labels."""
    if not spare.header or not is_unknown(spare) or _AT_ANOTHER_TIME(spare.header):
        return False
    column, balances = spare.content.column, roles["balance"]
    rows = np.flatnonzero(column.filled)[:_ROWS_TRIED].tolist()
    parts = [min(possible_values(column[row]), default=-1) for row in rows]
    wholes = [max(possible_values(balances[row]), default=0) for row in rows]
    within = all(0 <= part <= max(whole, 0) for part, whole in zip(parts, wholes, strict=True))
    return within and max(parts) >= 10 and parts != wholes
