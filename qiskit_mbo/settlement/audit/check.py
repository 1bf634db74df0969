"""The exact audit of an answer.

It works from the records alone, in decimals that are never rounded, and shares no arithmetic with
the model, the rounding or the ledger: a fault there cannot hide itself here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from qiskit_mbo.settlement.batch.assembly import Answer, Batch, Facility
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, plain, tidied
from qiskit_mbo.settlement.batch.parts import minor_digits
from qiskit_mbo.settlement.batch.records import AccountKey, Part, Transaction


@dataclass(frozen=True)
class FacilityPosition:
    """A facility's value, ``Σ exchange_factor × balance`` after haircuts, and its limit."""

    party: str
    name: str
    opening: Decimal
    closing: Decimal
    pool_limit: Decimal


@dataclass(frozen=True)
class Audit:
    """Where an answer leaves the accounts, and every limit and rule that it breaks."""

    closing: dict[AccountKey, Decimal]
    facilities: tuple[FacilityPosition, ...]
    violations: tuple[str, ...]
    opened_below_limit: tuple[str, ...]


@exactly
def audit(batch: Batch, answer: Answer) -> Audit:
    """Book the answer and check every limit and rule."""
    opening = {key: account.balance for key, account in batch.accounts.items()}
    closing = dict(opening)
    for position, (amount, quantity) in answer.items():
        item = batch.transactions[position]
        if item.currency is not None:
            closing[item.payer, item.currency] -= amount
            closing[item.payee, item.currency] += amount
        if item.security is not None:
            closing[item.payer, item.security] += quantity
            closing[item.payee, item.security] -= quantity

    violations, opened_below = [], []

    def check(name: str, before: Decimal, after: Decimal, limit: Decimal) -> None:
        lowest = -limit
        if before < lowest:
            opened_below.append(f"{name} opens at {plain(before)}, below {plain(lowest)}")
            lowest = before
        if after < lowest:
            violations.append(
                f"{name} closes at {plain(after)}, {plain(lowest - after)} below {plain(lowest)}"
            )

    for key, account in batch.accounts.items():
        check(f"{key[0]} {key[1]}", opening[key], closing[key], account.credit_limit)
    positions = []
    for pool in batch.facilities:
        before, after = _pool_value(batch, pool, opening), _pool_value(batch, pool, closing)
        check(f"{pool.party} facility {pool.name}", before, after, pool.pool_limit)
        positions.append(FacilityPosition(pool.party, pool.name, before, after, pool.pool_limit))
    violations += _broken_rules(batch, answer)
    return Audit(closing, tuple(positions), tuple(violations), tuple(opened_below))


def _pool_value(batch: Batch, pool: Facility, balances: dict[AccountKey, Decimal]) -> Decimal:
    total = ZERO
    for key in pool.accounts:
        account, balance = batch.accounts[key], balances[key]
        if balance > 0:
            balance -= balance * account.haircut
        total += balance * (account.exchange_factor or ZERO)
    return tidied(total)


def _broken_rules(batch: Batch, answer: Answer) -> Iterator[str]:
    for position, part in answer.items():
        item = batch.transactions[position]
        if item.hold:
            yield f"{item.id} settles but is on hold"
        if part != item.whole and (problem := _fault_in_part(item, part)):
            yield f"{item.id} {problem}"
        for target in item.after:
            other = batch.position[target]
            if other not in answer:
                yield f"{item.id} settles without {target}, which it comes after"
                continue
            done, size = _progress(item, part)
            other_done, other_size = _progress(batch.transactions[other], answer[other])
            if done * other_size > other_done * size:
                yield f"{item.id} settles a larger share than {target}, which it comes after"
    for name, members in batch.groups.items():
        in_full = sum(answer.get(member) == batch.transactions[member].whole for member in members)
        if 1 < len(members) != in_full and any(member in answer for member in members):
            yield f"group {name} settles in part: {in_full} of {len(members)} in full"


def _progress(item: Transaction, part: Part) -> tuple[Decimal, Decimal]:
    if item.quantity:
        return part.quantity, item.quantity
    return (part.amount, item.amount) if item.amount else (ONE, ONE)


def _fault_in_part(item: Transaction, part: Part) -> str | None:
    if not (0 <= part.amount <= item.amount and 0 <= part.quantity <= item.quantity):
        return "settles more than its amount or quantity"
    if not item.partial:
        return "settles in part but is not marked partial"
    minor_unit = ONE.scaleb(-minor_digits(item.currency))
    if part.quantity % 1 or (part.amount % minor_unit and part.amount != item.amount):
        return "settles a part that is not in whole units and minor currency units"
    if item.quantity:
        error = abs(part.amount * item.quantity - item.amount * part.quantity)
        if error >= minor_unit * item.quantity or part.quantity in (ZERO, item.quantity):
            return "settles cash and securities in different proportions"
    return None
