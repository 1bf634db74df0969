"""Checking transactions and accounts against each other."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Set
from decimal import Decimal
from itertools import chain, filterfalse, product

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.batch.batch import NO_ACCOUNT, Batch, Day, Facility
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, mapped, numbered
from qiskit_mbo.settlement.batch.currencies import is_isin
from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.faults import MAX_LISTED, Faults, some
from qiskit_mbo.settlement.batch.records import Account, Transaction

UNNAMED_CURRENCY = "cash"

Locator = Callable[[int, str], str]
"""Says where a field of the record at a position came from."""


def assemble(
    transactions: Columns[Transaction],
    accounts: Columns[Account],
    day: Day,
    *,
    currency: str | None = None,
    faults: Faults | None = None,
    locate_transaction: Locator | None = None,
    locate_account: Locator | None = None,
    unread_ids: Set[str] = frozenset(),
    unread_parties: Set[str] = frozenset(),
) -> Batch:
    """Check the records against each other.

    Rows that could not be read have their errors already, so naming ``unread_ids`` or
    ``unread_parties`` is no further fault.

    Raises:
        InputError: Listing what is wrong, with the places that the locators give.
    """
    faults, ids = faults or Faults(), transactions.id
    at_transaction = locate_transaction or (lambda i, _: f"transaction {i + 1} ({ids[i]!r})")
    at_account = locate_account or (lambda index, _: f"account {index + 1}")

    unnamed = filled(transactions.amount) & ~filled(transactions.currency)
    unnamed_assets, default = ~filled(accounts.asset), None
    if unnamed_assets.any():
        place = at_account(int(unnamed_assets.argmax()), "asset")
        default = currency or _only_currency(set(transactions.currency), place, faults)
    elif unnamed.any():
        held = set(filterfalse(is_isin, set(accounts.asset) - set(transactions.security)))
        held = {UNNAMED_CURRENCY} if UNNAMED_CURRENCY in held else held
        place = at_transaction(int(unnamed.argmax()), "currency")
        default = currency or _only_currency(held.union(transactions.currency), place, faults)
    if default:
        name = np.array(default, dtype=object)
        transactions = transactions.having(currency=np.where(unnamed, name, transactions.currency))
        accounts = accounts.having(asset=np.where(unnamed_assets, name, accounts.asset))

    legs, opened = _find_accounts(transactions, accounts, faults, at_account)
    facilities = _facilities(accounts, faults, at_account)
    _check_ids(ids, faults, at_transaction)
    leaders = _leaders(transactions, unread_ids, faults, at_transaction)
    _check_parties(transactions, unread_parties | set(accounts.party), faults, at_transaction)
    _check_assets(transactions, set(accounts.asset), faults, at_transaction)
    faults.raise_errors()

    accounts = accounts.followed_by(opened)
    members = defaultdict(list)
    for index in _marked(filled(transactions.group) & (transactions.status != "settled")):
        members[transactions.group[index]].append(index)
    groups = {name: positions for name, positions in members.items() if len(positions) > 1}
    left_out = _left_out(transactions, day)
    _warn_of_idle_rules(transactions, accounts, facilities, groups, faults)
    _warn_of_dates(transactions, day, faults)
    _warn_of_lookalikes("parties", accounts.party, faults)
    _warn_of_lookalikes("assets", accounts.asset, faults)
    _warn_of_lookalikes("groups", members, faults)
    _warn_of_lookalikes("facilities", (f"{f.name} of {f.party}" for f in facilities), faults)
    rules = groups, leaders, left_out, day
    warnings = tuple(faults.warnings)
    return Batch(transactions, accounts, legs, facilities, *rules, default, warnings)


def _marked(mask: Mask) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _only_currency(names: Set[str | None], place: str, faults: Faults) -> str:
    candidates = sorted(filter(None, names))
    if len(candidates) > 1:
        faults.error(
            place,
            f"no currency is named, and it could be any of {some(candidates)}. "
            "Name it there, or set the currency option (--currency)",
        )
        faults.raise_errors()
    return min(candidates, default=UNNAMED_CURRENCY)


def _find_accounts(
    items: Columns[Transaction], listed: Columns[Account], faults: Faults, at: Locator
) -> tuple[NDArray[np.int32], Columns[Account]]:
    """The batch's ``legs``, and the accounts that open at 0 because a transaction needs them."""
    parties = list(dict.fromkeys(chain(listed.party, items.payer, items.payee)))
    assets = list(dict.fromkeys(chain([None], listed.asset, items.currency, items.security)))
    party_number, asset_number = (
        {name: number for number, name in enumerate(names)} for names in (parties, assets)
    )

    def keys(party: Objects, asset: Objects) -> Indices:
        return numbered(asset, asset_number) * len(parties) + numbered(party, party_number)

    own = keys(listed.party, listed.asset)
    known, first, same = np.unique(own, return_index=True, return_inverse=True)
    for index in _marked(first[same] != np.arange(len(own)))[: MAX_LISTED + 1]:
        faults.error(
            at(index, "party"),
            f"duplicate account of {listed.party[index]!r} in {listed.asset[index]!r}, "
            f"first at {at(first[same[index]], '')}",
        )
    # An account that is not listed is noted by its key, below the positions and NO_ACCOUNT.
    legs = np.empty((len(items), 4), dtype=np.intp)
    known, first = np.append(known, -1), np.append(first, NO_ACCOUNT)
    for leg, (kind, side) in enumerate(product(("currency", "security"), ("payer", "payee"))):
        wanted = keys(items.arrays[side], items.arrays[kind])
        found = np.searchsorted(known[:-1], wanted)
        unlisted = np.where(wanted < len(parties), NO_ACCOUNT, NO_ACCOUNT - wanted)
        legs[:, leg] = np.where(known[found] == wanted, first[found], unlisted)
    missing = legs < NO_ACCOUNT
    new, first, same = np.unique(NO_ACCOUNT - legs[missing], return_index=True, return_inverse=True)
    legs[missing] = len(listed) + first.argsort().argsort()[same]
    asset, party = np.divmod(new[first.argsort()], max(1, len(parties)))
    names = {"party": np.array(parties, object)[party], "asset": np.array(assets, object)[asset]}
    return legs.astype(np.int32)[:, [0, 1, 3, 2]], Columns(Account, len(party), names)


def _facilities(accounts: Columns[Account], faults: Faults, at: Locator) -> tuple[Facility, ...]:
    members = defaultdict(list)
    limits: dict[tuple[str, str], Decimal] = {}
    for index in _marked(filled(accounts.facility)):
        pool = (accounts.party[index], accounts.facility[index])
        members[pool].append(index)
        limit = accounts.pool_limit[index]
        if limit is not None and limits.setdefault(pool, limit) != limit:
            faults.error(
                at(index, "pool_limit"),
                f"facility {pool[1]!r} of {pool[0]!r} has two pool limits, "
                f"{limits[pool]} and {limit}",
            )
    return tuple(
        Facility(*pool, tuple(keys), limits.get(pool, ZERO)) for pool, keys in members.items()
    )


def _check_ids(ids: Objects, faults: Faults, at: Locator) -> None:
    first: dict[str, int] = {}
    for index, id in enumerate(ids) if len(set(ids)) < len(ids) else ():
        if first.setdefault(id, index) != index:
            faults.error(at(index, "id"), f"duplicate id {id!r}, first at {at(first[id], '')}")


def _leaders(
    items: Columns[Transaction], unread: Set[str], faults: Faults, at: Locator
) -> dict[int, list[int]]:
    leaders: dict[int, list[int]] = {}
    after, ids, status = items.after, items.id, items.status
    named = set(chain(*after[filled(after)]))
    position = {id: index for index, id in enumerate(ids) if id in named} if named else {}
    for index in _marked(filled(after)):
        for target in after[index]:
            if target == ids[index]:
                faults.error(at(index, "after"), f"after names {target!r}, the transaction itself")
            elif target not in position:
                if target not in unread:
                    problem = f"after names {target!r}, which is not in the batch"
                    faults.error(at(index, "after"), problem)
            elif status[position[target]] != "settled":
                leaders.setdefault(index, []).append(position[target])
    return leaders


def _first_uses(
    items: Columns[Transaction], fields: tuple[str, str], known: Set[str | None]
) -> list[tuple[int, str, str]]:
    """The position and field at which each other name first appears, and the name."""
    first: dict[str, tuple[int, str, str]] = {}
    columns = [items.arrays[field] for field in fields]
    if not known >= set(chain(*columns)):
        for index, names in enumerate(zip(*columns, strict=True)):
            for field, name in zip(fields, names, strict=True):
                if name not in known and name not in first:
                    first[name] = (index, field, name)
    return list(first.values())


def _check_parties(
    items: Columns[Transaction], parties: Set[str], faults: Faults, at: Locator
) -> None:
    alike = {_loosely(party): party for party in sorted(parties)}
    for index, field, party in _first_uses(items, ("payer", "payee"), parties):
        similar = alike.get(_loosely(party))
        cure = f"did you mean {similar!r}?" if similar else "list it in the accounts"
        faults.error(at(index, field), f"unknown party {party!r}; {cure}")


def _check_assets(
    items: Columns[Transaction], assets: Set[str], faults: Faults, at: Locator
) -> None:
    alike = {_loosely(asset): asset for asset in sorted(assets)}
    unheld = _first_uses(items, ("currency", "security"), {None, *assets})
    for index, field, asset in unheld:
        if (similar := alike.setdefault(_loosely(asset), asset)) != asset:
            problem = f"{asset!r} is spelled {similar!r} elsewhere; use one spelling"
            faults.error(at(index, field), problem)
    if names := [asset for *_, asset in unheld]:
        faults.warn(f"No account is listed in {some(names)}, so every party opens with none.")


def _left_out(items: Columns[Transaction], day: Day) -> Objects:
    reasons = np.full(len(items), None)
    reasons[filled(items.hold)] = "hold"
    if today := day.date:
        reasons[filled(mapped(lambda due: due and due > today, items.date))] = "not_due"
    return np.where(filled(items.status), items.status, reasons)


def _warn_of_idle_rules(
    items: Columns[Transaction],
    accounts: Columns[Account],
    facilities: tuple[Facility, ...],
    groups: dict[str, list[int]],
    faults: Faults,
) -> None:
    partial = filled(items.partial) & ~filled(items.hold)
    if whole := [items.id[i] for i in sorted(chain(*groups.values())) if partial[i]]:
        faults.warn(f"A group settles all or none, so partial has no effect on {some(whole)}.")
    if not filled(items.partial).any() and (items.lot_size.any() or items.minimum_part.any()):
        faults.warn("No transaction is marked partial, so lot_size and minimum_part do nothing.")
    if circular := items.id[items.payer == items.payee].tolist():
        faults.warn(f"Payer and payee are the same party in {some(circular)}.")
    valued = filled(accounts.haircut) | filled(accounts.exchange_factor)
    if idle := accounts.party[valued & ~filled(accounts.facility)].tolist():
        faults.warn(f"A haircut or exchange_factor outside a facility is not used: {some(idle)}.")
    trading = set(chain(items.payer, items.payee)) if facilities else set()
    if barren := [
        f"{pool.name} of {pool.party}"
        for pool in facilities
        if pool.party in trading and not any(accounts.credit_limit[list(pool.accounts)])
    ]:
        faults.warn(
            f"No account in facility {some(barren)} has a credit_limit, so it lends nothing. "
            "Give one, or 'unlimited', on the account that may be overdrawn."
        )


def _warn_of_dates(items: Columns[Transaction], day: Day, faults: Faults) -> None:
    dates = sorted(filter(None, set(items.date)))
    if len(dates) > 1 and not day.date:
        faults.warn(
            f"The settlement dates run from {dates[0]} to {dates[-1]}, and all count as due. "
            "Give the business date (--date) to leave later ones for their day."
        )
    elif day.uses_dates and len(items) and not dates:
        faults.warn("No transaction has a date, so all are due and none is older than another.")
    elif day.uses_dates and (undated := items.id[~filled(items.date)].tolist()):
        faults.warn(f"There is no date for {some(undated)}: read as due, and as the newest.")


def _loosely(name: str) -> str:
    """Drop what spreadsheets and typists change: case, spaces, leading zeros, a final point."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("0").rstrip(".")


def _warn_of_lookalikes(kind: str, names: Iterable[str], faults: Faults) -> None:
    first: dict[str, str] = {}
    pairs = [
        f"{earlier!r} and {name!r}"
        for name in dict.fromkeys(names)
        if (earlier := first.setdefault(_loosely(name), name)) != name
    ]
    if pairs:
        faults.warn(f"These {kind} look alike but are kept apart: {some(pairs)}.")
