"""Checking transactions and accounts against each other."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import replace
from decimal import Decimal
from itertools import chain, count, filterfalse

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.batch import NO_ACCOUNT, Batch, Day, Facility
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, grouped, mapped, numbered
from qiskit_mbo.settlement.batch.currencies import is_isin
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.faults import Faults, some
from qiskit_mbo.settlement.batch.records import Account, Transaction

UNNAMED_CURRENCY = "cash"

Locator = Callable[[int, str], str]
"""Says where a field of the record at a position came from."""


def assemble(
    items: Columns[Transaction],
    accounts: Columns[Account],
    day: Day,
    *,
    currency: str | None = None,
    faults: Faults | None = None,
    locate_transaction: Locator | None = None,
    locate_account: Locator = lambda index, _: f"account {index + 1}",
    unread_ids: Set[str] = frozenset(),
    unread_parties: Set[str] = frozenset(),
) -> Batch:
    """Make a batch of the records, or raise an ``InputError`` that lists what is wrong, and where.

    Rows that could not be read have their errors already, so naming ``unread_ids`` or
    ``unread_parties`` is no further fault.
    """
    faults, ids = faults or Faults(), items.id
    locate = locate_transaction or (lambda index, _: f"transaction {index + 1} ({ids[index]!r})")

    unnamed = filled(items.amount) & ~filled(items.currency)
    unnamed_assets, default = ~filled(accounts.asset), None
    if unnamed_assets.any():
        place = locate_account(int(unnamed_assets.argmax()), "asset")
        default = currency or _only_currency(set(items.currency), place, faults)
    elif unnamed.any():
        held = set(filterfalse(is_isin, set(accounts.asset) - set(items.security)))
        held = {UNNAMED_CURRENCY} if UNNAMED_CURRENCY in held else held
        place = locate(int(unnamed.argmax()), "currency")
        default = currency or _only_currency(held.union(items.currency), place, faults)
    if default:
        name = np.array(default, dtype=object)
        items = items.having(currency=np.where(unnamed, name, items.currency))
        accounts = accounts.having(asset=np.where(unnamed_assets, name, accounts.asset))

    legs, opened = _find_accounts(items, accounts, faults, locate_account)
    facilities = _facilities(accounts, faults, locate_account)
    for index, first in _repeats(ids.tolist()):
        problem = f"duplicate id {ids[index]!r}, first at {locate(first, '')}"
        faults.error(locate(index, "id"), problem)
    leaders = _leaders(items, unread_ids, faults, locate)
    _check_names(items, unread_parties | set(accounts.party), set(accounts.asset), faults, locate)
    faults.raise_errors()

    accounts, members = accounts.followed_by(opened), defaultdict(list)
    for index in np.flatnonzero(filled(items.group) & (items.status != "settled")).tolist():
        members[items.group[index]].append(index)
    groups = {name: positions for name, positions in members.items() if len(positions) > 1}
    left_out = _left_out(items, day)
    batch = Batch(items, accounts, legs, facilities, groups, leaders, left_out, day, default)
    for warning in chain(_idle_rules(batch), _lookalikes(batch, members)):
        faults.warn(warning)
    return replace(batch, warnings=tuple(faults.warnings))


def _only_currency(names: Set[str | None], place: str, faults: Faults) -> str:
    candidates = sorted(filter(None, names))
    if len(candidates) > 1:
        problem = f"no currency is named, and it could be any of {some(candidates)}"
        faults.error(place, f"{problem}. Name it there, or set the currency option (--currency)")
        faults.raise_errors()
    return min(candidates, default=UNNAMED_CURRENCY)


def _repeats(keys: list[str] | list[int]) -> Iterator[tuple[int, int]]:
    """The position of each key that has come before, and that of its first use."""
    first: dict[object, int] = {}
    for index, key in enumerate(keys) if len(set(keys)) < len(keys) else ():
        if first.setdefault(key, index) != index:
            yield index, first[key]


def _find_accounts(
    items: Columns[Transaction], listed: Columns[Account], faults: Faults, at: Locator
) -> tuple[NDArray[np.int32], Columns[Account]]:
    """The batch's ``legs``, and the accounts that open at 0 because a transaction needs them."""
    parties, (holder, payer, payee) = _numbered(listed.party, items.payer, items.payee)
    assets, (held, cash, security) = _numbered(listed.asset, items.currency, items.security)
    # An account's key is one number for its asset and party. With no asset it is below all others.
    own = held * len(parties) + holder
    for index, first in _repeats(own.tolist()):
        problem = f"duplicate account of {listed.party[index]!r} in {listed.asset[index]!r}"
        faults.error(at(index, "party"), f"{problem}, first at {at(first, '')}")
    wanted = np.c_[payer, payee, payer, payee]
    wanted += np.c_[cash, cash, security, security] * len(parties)
    is_leg = wanted >= len(parties)
    unlisted, firsts = np.unique(wanted[is_leg & ~np.isin(wanted, own)], return_index=True)
    keys = np.r_[own, unlisted[firsts.argsort()]]
    order, legs = keys.argsort().astype(np.int32), np.full(wanted.shape, NO_ACCOUNT, np.int32)
    legs[is_leg] = order[keys[order].searchsorted(wanted[is_leg])]
    asset, party = np.divmod(keys[len(own) :], len(parties))
    opened = Columns(Account, len(party), {"party": parties[party], "asset": assets[asset]})
    # It is the payee who gives the securities.
    return legs[:, [0, 1, 3, 2]], opened


def _numbered(*columns: Objects) -> tuple[Objects, list[Indices]]:
    """The names in the columns, from ``None``, and each column as positions among them."""
    numbers = defaultdict[object, int](count(1).__next__, {None: 0})
    coded = [numbered(column, numbers) for column in columns]
    return np.array(list(numbers), dtype=object), coded


def _facilities(accounts: Columns[Account], faults: Faults, at: Locator) -> tuple[Facility, ...]:
    members, limits = defaultdict(list), dict[tuple[str, str], Decimal]()
    for index in np.flatnonzero(filled(accounts.facility)).tolist():
        party, name = pool = accounts.party[index], accounts.facility[index]
        members[pool].append(index)
        limit = accounts.pool_limit[index]
        if limit is not None and limits.setdefault(pool, limit) != limit:
            problem = f"has two pool limits, {limits[pool]} and {limit}"
            faults.error(at(index, "pool_limit"), f"facility {name!r} of {party!r} {problem}")
    return tuple(Facility(*pool, tuple(members[pool]), limits.get(pool, ZERO)) for pool in members)


def _leaders(
    items: Columns[Transaction], unread: Set[str], faults: Faults, at: Locator
) -> dict[int, list[int]]:
    leaders: dict[int, list[int]] = {}
    after, ids, status = items.after, items.id, items.status
    named = set(chain(*after[filled(after)]))
    position = {id: index for index, id in enumerate(ids) if id in named} if named else {}
    for index in np.flatnonzero(filled(after)).tolist():
        for id in after[index]:
            if id == ids[index] or not (id in position or id in unread):
                what = "the transaction itself" if id in position else "which is not in the batch"
                faults.error(at(index, "after"), f"after names {id!r}, {what}")
            elif id in position and status[position[id]] != "settled":
                leaders.setdefault(index, []).append(position[id])
    return leaders


def _check_names(
    items: Columns[Transaction], parties: Set[str], assets: Set[str], faults: Faults, at: Locator
) -> None:
    """A party must have an account. An asset need not, unless it looks like a slip for another."""

    def first_uses(known: Set[str], *fields: str) -> dict[str, str]:
        """Where each of the other names first appears."""
        names = np.column_stack([items.arrays[field] for field in fields]).ravel()
        unknown = set(names) - known - {None}
        firsts = {name: uses[0] for name, uses in grouped(names).items()} if unknown else {}
        return {name: at(n // 2, fields[n % 2]) for name, n in firsts.items() if name in unknown}

    alike = {_loosely(party): party for party in sorted(parties)}
    for party, place in first_uses(parties, "payer", "payee").items():
        similar = alike.get(_loosely(party))
        cure = f"did you mean {similar!r}?" if similar else "list it in the accounts"
        faults.error(place, f"unknown party {party!r}; {cure}")
    alike = {_loosely(asset): asset for asset in sorted(assets)}
    unheld = first_uses(assets, "currency", "security")
    for asset, place in unheld.items():
        if (similar := alike.setdefault(_loosely(asset), asset)) != asset:
            faults.error(place, f"{asset!r} is spelled {similar!r} elsewhere; use one spelling")
    if unheld:
        faults.warn(f"No account is listed in {some([*unheld])}, so every party opens with none.")


def _left_out(items: Columns[Transaction], day: Day) -> Objects:
    reasons = np.full(len(items), None)
    reasons[filled(items.hold)] = "hold"
    if today := day.date:
        reasons[filled(mapped(lambda due: due and due > today, items.date))] = "not_due"
    return np.where(filled(items.status), items.status, reasons)


def _idle_rules(batch: Batch) -> Iterator[str]:
    """Warnings of rules and dates that may not do what the user expects."""
    items, accounts, facilities = batch.transactions, batch.accounts, batch.facilities
    partial = filled(items.partial) & ~filled(items.hold)
    if whole := [items.id[i] for i in sorted(batch.units) if partial[i]]:
        yield f"A group settles all or none, so partial has no effect on {some(whole)}."
    if not filled(items.partial).any() and (items.lot_size.any() or items.minimum_part.any()):
        yield "No transaction is marked partial, so lot_size and minimum_part do nothing."
    if circular := items.id[items.payer == items.payee].tolist():
        yield f"Payer and payee are the same party in {some(circular)}."
    valued = filled(accounts.haircut) | filled(accounts.exchange_factor)
    if idle := accounts.party[valued & ~filled(accounts.facility)].tolist():
        yield f"A haircut or exchange_factor outside a facility is not used: {some(idle)}."
    barren = [pool for pool in facilities if not any(accounts.credit_limit[list(pool.accounts)])]
    trading = set(chain(items.payer, items.payee)) if barren else set()
    if names := [f"{pool.name} of {pool.party}" for pool in barren if pool.party in trading]:
        problem = f"No account in facility {some(names)} has a credit_limit, so it lends nothing"
        yield f"{problem}. Give one, or 'unlimited', on the account that may be overdrawn."

    day, dates = batch.day, sorted(filter(None, set(items.date)))
    if len(dates) > 1 and not day.date:
        problem = f"The settlement dates run from {dates[0]} to {dates[-1]}, and all count as due"
        yield f"{problem}. Give the business date (--date) to leave later ones for their day."
    elif day.uses_dates and len(items) and not dates:
        yield "No transaction has a date, so all are due and none is older than another."
    elif day.uses_dates and (undated := items.id[~filled(items.date)].tolist()):
        yield f"There is no date for {some(undated)}: read as due, and as the newest."


def _lookalikes(batch: Batch, groups: Iterable[str]) -> Iterator[str]:
    pools = [f"{pool.name} of {pool.party}" for pool in batch.facilities]
    names = {"parties": batch.accounts.party, "assets": batch.accounts.asset, "groups": groups}
    for kind, listed in (*names.items(), ("facilities", pools)):
        first, pairs = dict[str, str](), []
        for name in dict.fromkeys(listed):
            if (earlier := first.setdefault(_loosely(name), name)) != name:
                pairs.append(f"{earlier!r} and {name!r}")
        if pairs:
            yield f"These {kind} look alike but are kept apart: {some(pairs)}."


def _loosely(name: str) -> str:
    """Drop what spreadsheets and typists change: case, spaces, leading zeros, a final point."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("0").rstrip(".")
