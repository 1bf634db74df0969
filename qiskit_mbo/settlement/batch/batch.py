"""A batch, an answer to it, and the checks by which records become a batch."""

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import chain, count, filterfalse, pairwise
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._input_error import Faults, InputError, some
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.batch import records
from qiskit_mbo.settlement.batch.columns import Columns, Objects, filled, grouped, mapped, numbered
from qiskit_mbo.settlement.batch.currencies import is_currency, is_isin
from qiskit_mbo.settlement.batch.exact import ZERO, exactly
from qiskit_mbo.settlement.batch.records import Account, AccountKey, Division, Part, Transaction

NO_ACCOUNT = -1

LEFT_OUT = {
    "hold": "on hold",
    "not_due": "not yet due",
    "unmatched": "unmatched",
    "cancelled": "cancelled",
    "settled": "already settled",
}
"""Why a transaction takes no part in a batch, and the words for that."""

UNNAMED_CURRENCY = "cash"

Locator = Callable[[int, str], str]
"""Says where a field of the record at a position came from."""


@dataclass(frozen=True)
class Day:
    """The rules of one run: its business date, and what outranks what."""

    date: datetime.date | None = None
    oldest_first: bool = False
    highest_priority: str | None = None

    @classmethod
    def of(cls, date: datetime.date | str | None, oldest_first: bool, highest: str | None) -> Self:
        """From the keywords as the user gave them."""
        if highest not in (None, "largest", "smallest"):
            raise InputError(f"highest_priority must be 'largest' or 'smallest', not {highest!r}")
        return cls(records.to_date(date, "date"), oldest_first, highest)

    @property
    def uses_dates(self) -> bool:
        return self.oldest_first or self.date is not None


@dataclass(frozen=True)
class Reading:
    """What was made of one table.

    Attributes:
        name: The file, with its sheet or first row where it has several tables.
        path: Where it is, so that no output replaces it.
        holds: ``"transactions"``, ``"accounts"`` or ``"answer"``.
        rows: How many were read.
        totals: The amounts or cash balances, by currency.
        used: What each column was read as, by header.
        ignored: The other headers.
        skipped: A sentence on each kind of row, and each sheet, that was left out.
    """

    name: str
    path: Path | None
    holds: str
    rows: int
    totals: dict[str, Decimal]
    used: dict[str, str]
    ignored: tuple[str, ...]
    skipped: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Facility:
    """The accounts, by position, that one party has pooled."""

    party: str
    name: str
    accounts: tuple[int, ...]
    pool_limit: Decimal


@dataclass(frozen=True, eq=False)
class Batch:
    """Transactions and accounts, with every currency named and every touched account present.

    Attributes:
        legs: For each transaction, the positions of the accounts that give the cash, get it, give
            the securities and get them; ``NO_ACCOUNT`` where it has no such leg.
        groups: The members of each group that has several.
        leaders: For each transaction that has any, those that it comes after.
        left_out: For each transaction, a key of ``LEFT_OUT`` or ``None``.
    """

    transactions: Columns[Transaction]
    accounts: Columns[Account]
    legs: NDArray[np.int32]
    facilities: tuple[Facility, ...]
    groups: dict[str, list[int]]
    leaders: dict[int, list[int]]
    left_out: Objects
    day: Day
    default_currency: str | None
    warnings: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()

    @cached_property
    def live(self) -> Mask:
        """Which transactions are due and free to settle."""
        return ~filled(self.left_out)

    @cached_property
    def units(self) -> dict[int, list[int]]:
        """For each member of a group, all that stand or fall with it, itself included."""
        return {member: members for members in self.groups.values() for member in members}

    def followers(self, position: int) -> list[int]:
        """The transactions that settle no larger a share than this one does."""
        leaders, followers = self._links
        return followers[slice(*leaders.searchsorted((position, position + 1)))].tolist()

    @cached_property
    def _links(self) -> Indices:
        pairs = ((leader, own) for own, leaders in self.leaders.items() for leader in leaders)
        # A ring passes one member's fall on to all the others.
        rings = (pairwise([*members, members[0]]) for members in self.groups.values())
        links = np.fromiter(chain(pairs, chain.from_iterable(rings)), (np.intp, 2))
        return links[np.argsort(links[:, 0], kind="stable")].T.copy()

    @cached_property
    @exactly
    def divisible(self) -> dict[int, Division]:
        """The transactions that can settle in part, in order."""
        marked = np.flatnonzero(filled(self.transactions.partial) & self.live).tolist()
        divisions = ((i, Division.of(self.transactions[i])) for i in marked if i not in self.units)
        return {position: parts for position, parts in divisions if parts.least <= parts.most}

    @cached_property
    def is_divisible(self) -> Mask:
        return np.isin(np.arange(len(self.transactions)), list(self.divisible))

    @cached_property
    def paying(self) -> dict[str, Indices]:
        """The transactions that move cash, by currency."""
        paid = np.flatnonzero(filled(self.transactions.amount))
        return {name: paid[at] for name, at in grouped(self.transactions.currency[paid]).items()}

    @property
    def inputs(self) -> list[Path]:
        return [reading.path for reading in self.readings if reading.path]

    def is_cash(self, asset: str) -> bool:
        return asset in self.paying or is_currency(asset)

    def account_keys(self) -> list[AccountKey]:
        return list(zip(self.accounts.party, self.accounts.asset, strict=True))


@dataclass(eq=False)
class Answer:
    """Which transactions settle in full, and by position what settles of those in part."""

    transactions: Columns[Transaction]
    whole: Mask
    parts: dict[int, Part] = field(default_factory=dict)

    @classmethod
    def nothing(cls, transactions: Columns[Transaction]) -> Self:
        return cls(transactions, np.zeros(len(transactions), dtype=bool))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Answer):
            return NotImplemented
        return self.parts == other.parts and np.array_equal(self.whole, other.whole)

    def __contains__(self, position: int) -> bool:
        return bool(self.whole[position]) or position in self.parts

    def __getitem__(self, position: int) -> Part | None:
        return self._all_of(position) if self.whole[position] else self.parts.get(position)

    def __setitem__(self, position: int, part: Part | None) -> None:
        self.whole[position] = in_full = part == self._all_of(position)
        if part is None or in_full:
            self.parts.pop(position, None)
        else:
            self.parts[position] = part

    def only(self, kept: Mask) -> Self:
        """A copy, in which nothing settles of the transactions that are not marked."""
        parts = {position: part for position, part in self.parts.items() if kept[position]}
        return type(self)(self.transactions, self.whole & kept, parts)

    def moving(self) -> Mask:
        """Which transactions settle, in full or in part."""
        moving = self.whole.copy()
        moving[list(self.parts)] = True
        return moving

    def sizes(self) -> tuple[Objects, Objects]:
        """The amount and the quantity that settle of each transaction."""
        amounts = np.where(self.whole, self.transactions.amount, np.array(ZERO))
        quantities = np.where(self.whole, self.transactions.quantity, np.array(ZERO))
        for position, part in self.parts.items():
            amounts[position], quantities[position] = part
        return amounts, quantities

    def rest(self, position: int) -> Part:
        """What is left of a transaction that does not settle in full."""
        whole, part = self._all_of(position), self.parts.get(position)
        return Part(whole[0] - part[0], whole[1] - part[1]) if part else whole

    def share(self, position: int) -> Fraction:
        return records.share_of(self._all_of(position), self[position])

    def shares(self) -> Floats:
        shares = self.whole.astype(float)
        shares[list(self.parts)] = [float(self.share(position)) for position in self.parts]
        return shares

    def _all_of(self, position: int) -> Part:
        return Part(self.transactions.amount[position], self.transactions.quantity[position])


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
