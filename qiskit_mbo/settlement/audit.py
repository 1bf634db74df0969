"""The exact audit of an answer.

It works from the batch alone, in decimals that are never rounded, and shares no arithmetic with
the model, the rounding or the ledger: a fault there cannot hide itself here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from qiskit_mbo.settlement.batch.batch import LEFT_OUT, NO_ACCOUNT, Answer, Batch, Facility
from qiskit_mbo.settlement.batch.columns import Objects
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, plain, tidied
from qiskit_mbo.settlement.batch.records import Part, Transaction


@dataclass(frozen=True)
class FacilityPosition:
    """A facility's value, ``Σ exchange_factor × balance`` after haircuts, and its limit."""

    party: str
    name: str
    opening: Decimal
    closing: Decimal
    pool_limit: Decimal


@dataclass(frozen=True, eq=False)
class Audit:
    """Where an answer leaves each account, and every limit and rule that it breaks."""

    closing: Objects
    facilities: tuple[FacilityPosition, ...]
    violations: tuple[str, ...]
    opened_below_limit: tuple[str, ...]


@exactly
def audit(batch: Batch, answer: Answer) -> Audit:
    """Book the answer and check every limit and rule."""
    accounts, moving = batch.accounts, answer.moving()
    opening, closing = accounts.balance, accounts.balance.copy()
    for sizes, (givers, takers) in zip(answer.sizes(), batch.legs.T.reshape(2, 2, -1), strict=True):
        booked = moving & (givers != NO_ACCOUNT)
        np.subtract.at(closing, givers[booked], sizes[booked])
        np.add.at(closing, takers[booked], sizes[booked])

    violations, opened_below = [], []

    def check(name: str, before: Decimal, after: Decimal, limit: Decimal) -> None:
        if before < -limit:
            opened_below.append(f"{name} opens at {plain(before)}, below {plain(-limit)}")
        if after < (lowest := min(-limit, before)):
            shortfall = f"{plain(lowest - after)} below {plain(lowest)}"
            violations.append(f"{name} closes at {plain(after)}, {shortfall}")

    for at in np.flatnonzero((opening < ZERO) | (closing < ZERO)).tolist():
        name = f"{accounts.party[at]} {accounts.asset[at]}"
        check(name, opening[at], closing[at], accounts.credit_limit[at])
    positions = []
    for pool in batch.facilities:
        before, after = _pool_value(batch, pool, opening), _pool_value(batch, pool, closing)
        check(f"{pool.party} facility {pool.name}", before, after, pool.pool_limit)
        positions.append(FacilityPosition(pool.party, pool.name, before, after, pool.pool_limit))
    violations += _broken_rules(batch, answer)
    return Audit(closing, tuple(positions), tuple(violations), tuple(opened_below))


def _pool_value(batch: Batch, pool: Facility, balances: Objects) -> Decimal:
    members = list(pool.accounts)
    held, factors = balances[members], batch.accounts.exchange_factor[members]
    counted = np.where(held > 0, held - held * batch.accounts.haircut[members], held)
    return tidied(sum(counted * factors, ZERO))


def _broken_rules(batch: Batch, answer: Answer) -> Iterator[str]:
    items, ids = batch.transactions, batch.transactions.id
    whole, moving = answer.whole.tolist(), answer.moving()
    for position in np.flatnonzero(moving & ~batch.live).tolist():
        yield f"{ids[position]} settles but is {LEFT_OUT[batch.left_out[position]]}"
    for position, part in sorted(answer.parts.items()):
        if problem := _fault_in_part(items[position], part):
            yield f"{ids[position]} {problem}"
    for position, leaders in batch.leaders.items():
        for leader in leaders if moving[position] else ():
            if not moving[leader]:
                yield f"{ids[position]} settles without {ids[leader]}, which it comes after"
            elif not whole[leader]:
                done, size = _progress(items[position], answer.parts.get(position))
                other_done, other_size = _progress(items[leader], answer.parts[leader])
                if done * other_size > other_done * size:
                    larger = f"{ids[position]} settles a larger share than {ids[leader]}"
                    yield f"{larger}, which it comes after"
    for name, members in batch.groups.items():
        in_full = sum(whole[member] for member in members)
        if in_full < len(members) and any(moving[member] for member in members):
            yield f"group {name} settles in part: {in_full} of {len(members)} in full"


def _progress(item: Transaction, part: Part | None) -> tuple[Decimal, Decimal]:
    """The share that settles, as a numerator and a denominator. No part means all of it."""
    if part is None or not (item.quantity or item.amount):
        return ONE, ONE
    return (part.quantity, item.quantity) if item.quantity else (part.amount, item.amount)


def _fault_in_part(item: Transaction, part: Part) -> str | None:
    if not (0 <= part.amount <= item.amount and 0 <= part.quantity <= item.quantity):
        return "settles more than its amount or quantity"
    if not item.partial:
        return "settles in part but is not marked partial"
    unit = minor_unit(item.currency)
    odd_quantity = part.quantity % 1 and not item.lot_size
    if odd_quantity or (part.amount % unit and part.amount != item.amount):
        return "settles a part that is not in whole units and minor currency units"
    if item.quantity:
        error = abs(part.amount * item.quantity - item.amount * part.quantity)
        if error >= unit * item.quantity or part.quantity in (ZERO, item.quantity):
            return "settles cash and securities in different proportions"
    done, size = _progress(item, part)
    if item.lot_size and done % item.lot_size:
        return f"settles {plain(done)}, which is not in lots of {plain(item.lot_size)}"
    if item.minimum_part and min(done, size - done) < item.minimum_part:
        split = f"settles {plain(done)} and leaves {plain(size - done)}"
        return f"{split}, where the minimum part is {plain(item.minimum_part)}"
    return None
