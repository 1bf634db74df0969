"""A batch whose transactions and accounts have been checked against each other."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from decimal import Decimal

from qiskit_mbo.settlement.batch.exact import ZERO
from qiskit_mbo.settlement.batch.faults import Faults, some
from qiskit_mbo.settlement.batch.parts import size_in_steps
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Part, Transaction

UNNAMED_CURRENCY = "cash"

Answer = dict[int, Part]
"""What settles, by position in the batch. A transaction that is absent does not settle."""

Locator = Callable[[int, str], str]
"""Says where a field of the record at a position came from."""


@dataclass(frozen=True, eq=False)
class Facility:
    """The accounts that one party has pooled."""

    party: str
    name: str
    accounts: tuple[AccountKey, ...]
    pool_limit: Decimal


@dataclass(frozen=True)
class Batch:
    """Transactions and accounts, with every currency named and every touched account present."""

    transactions: tuple[Transaction, ...]
    accounts: dict[AccountKey, Account]
    facilities: tuple[Facility, ...]
    position: dict[str, int]
    groups: dict[str, list[int]]
    divisible: frozenset[int]
    default_currency: str | None
    warnings: tuple[str, ...]

    def unit(self, position: int) -> list[int]:
        """The transactions that stand or fall with this one, itself included."""
        group = self.transactions[position].group
        return [position] if group is None else self.groups[group]


def assemble(
    transactions: Sequence[Transaction],
    accounts: Sequence[Account],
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
    faults = faults or Faults()
    at_transaction = locate_transaction or (
        lambda index, _: f"transaction {index + 1} ({transactions[index].id!r})"
    )
    at_account = locate_account or (lambda index, _: f"account {index + 1}")

    default = _default_currency(
        transactions, accounts, currency, faults, at_transaction, at_account
    )
    named = tuple(
        replace(item, currency=default) if item.currency is None and item.amount else item
        for item in transactions
    )
    listed = [item if item.asset else replace(item, asset=default) for item in accounts]
    by_key = _index_accounts(listed, faults, at_account)
    facilities = _facilities(listed, faults, at_account)
    position = _index_transactions(named, unread_ids, faults, at_transaction)
    _open_unlisted_accounts(named, by_key, unread_parties, faults, at_transaction)
    faults.raise_errors()

    groups = defaultdict(list)
    for index, item in enumerate(named):
        if item.group is not None:
            groups[item.group].append(index)
    grouped = {index for members in groups.values() if len(members) > 1 for index in members}
    partial = [index for index, item in enumerate(named) if item.partial and not item.hold]
    divisible = frozenset(i for i in partial if i not in grouped and size_in_steps(named[i]) > 1)
    if whole := [named[index].id for index in partial if index in grouped]:
        faults.warn(f"A group settles all or none, so partial has no effect on {some(whole)}.")
    if circular := [item.id for item in named if item.payer == item.payee]:
        faults.warn(f"Payer and payee are the same party in {some(circular)}.")
    if idle := [a.party for a in listed if not a.facility and (a.haircut or a.exchange_factor)]:
        faults.warn(f"A haircut or exchange_factor outside a facility is not used: {some(idle)}.")
    _warn_of_lookalikes("parties", (party for party, _ in by_key), faults)
    _warn_of_lookalikes("assets", (asset for _, asset in by_key), faults)
    _warn_of_lookalikes("groups", groups, faults)
    _warn_of_lookalikes("facilities", (f"{f.name} of {f.party}" for f in facilities), faults)
    warnings = tuple(faults.warnings)
    return Batch(named, by_key, facilities, position, dict(groups), divisible, default, warnings)


def _default_currency(
    transactions: Sequence[Transaction],
    accounts: Sequence[Account],
    given: str | None,
    faults: Faults,
    at_transaction: Locator,
    at_account: Locator,
) -> str | None:
    """The currency meant where none is named, if there is such a place."""
    blank = next((i for i, t in enumerate(transactions) if t.amount and not t.currency), None)
    blank_account = next((i for i, account in enumerate(accounts) if not account.asset), None)
    candidates = {item.currency for item in transactions if item.currency}
    if blank_account is not None:
        place = at_account(blank_account, "asset")
    elif blank is not None:
        place = at_transaction(blank, "currency")
        assets = {account.asset for account in accounts if account.asset}
        assets -= {item.security for item in transactions}
        candidates |= {UNNAMED_CURRENCY} if UNNAMED_CURRENCY in assets else assets
    else:
        return None
    if given:
        return given
    if len(candidates) > 1:
        faults.error(
            place,
            f"no currency is named, and it could be any of {some(sorted(candidates))}. "
            "Name it there, or set the currency option (--currency)",
        )
        faults.raise_errors()
    return min(candidates, default=UNNAMED_CURRENCY)


def _index_accounts(
    accounts: Sequence[Account], faults: Faults, at: Locator
) -> dict[AccountKey, Account]:
    first: dict[AccountKey, int] = {}
    for index, account in enumerate(accounts):
        key = (account.party, str(account.asset))
        if first.setdefault(key, index) != index:
            faults.error(
                at(index, "party"),
                f"duplicate account of {key[0]!r} in {key[1]!r}, first at {at(first[key], '')}",
            )
    return {key: accounts[index] for key, index in first.items()}


def _facilities(accounts: Sequence[Account], faults: Faults, at: Locator) -> tuple[Facility, ...]:
    members = defaultdict(list)
    limits: dict[tuple[str, str], Decimal] = {}
    for index, account in enumerate(accounts):
        if account.facility is None:
            continue
        pool = (account.party, account.facility)
        members[pool].append((account.party, str(account.asset)))
        limit = account.pool_limit
        if limit is not None and limits.setdefault(pool, limit) != limit:
            faults.error(
                at(index, "pool_limit"),
                f"facility {pool[1]!r} of {pool[0]!r} has two pool limits, "
                f"{limits[pool]} and {limit}",
            )
    return tuple(
        Facility(*pool, tuple(keys), limits.get(pool, ZERO)) for pool, keys in members.items()
    )


def _index_transactions(
    transactions: Sequence[Transaction], unread: Set[str], faults: Faults, at: Locator
) -> dict[str, int]:
    position: dict[str, int] = {}
    for index, item in enumerate(transactions):
        if position.setdefault(item.id, index) != index:
            first = at(position[item.id], "")
            faults.error(at(index, "id"), f"duplicate id {item.id!r}, first at {first}")
    for index, item in enumerate(transactions):
        for target in item.after:
            if target not in position and target not in unread:
                faults.error(
                    at(index, "after"), f"after names {target!r}, which is not in the batch"
                )
            elif target == item.id:
                faults.error(at(index, "after"), f"after names {target!r}, the transaction itself")
    return position


def _open_unlisted_accounts(
    transactions: Sequence[Transaction],
    accounts: dict[AccountKey, Account],
    unread: Set[str],
    faults: Faults,
    at: Locator,
) -> None:
    parties = {party for party, _ in accounts}.union(unread)
    similar_party = {_loosely(party): party for party in sorted(parties)}
    assets = {asset for _, asset in accounts}
    similar_asset = {_loosely(asset): asset for asset in sorted(assets)}
    unheld: list[str] = []
    for index, item in enumerate(transactions):
        for field, party in (("payer", item.payer), ("payee", item.payee)):
            if party not in parties:
                parties.add(party)  # One message for each name, however often it is used.
                similar = similar_party.get(_loosely(party))
                cure = f"did you mean {similar!r}?" if similar else "list it in the accounts"
                faults.error(at(index, field), f"unknown party {party!r}; {cure}")
        for field, asset in (("currency", item.currency), ("security", item.security)):
            if asset is None:
                continue
            if asset not in assets:
                assets.add(asset)
                unheld.append(asset)
                similar = similar_asset.setdefault(_loosely(asset), asset)
                if similar != asset:
                    problem = f"{asset!r} is spelled {similar!r} elsewhere; use one spelling"
                    faults.error(at(index, field), problem)
            for party in (item.payer, item.payee):
                if (party, asset) not in accounts:
                    accounts[party, asset] = Account(party, asset)
    if unheld:
        faults.warn(f"No account is listed in {some(unheld)}, so every party opens with none.")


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
