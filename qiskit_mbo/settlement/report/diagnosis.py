"""Why transactions did not settle, and which top-ups would release them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from qiskit_mbo.settlement.batch.assembly import Answer, Batch, Facility
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, tidied
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.model.ledger import Ledger, Limit, Moves, moves_of, net_moves


@dataclass(frozen=True)
class Blocker:
    """One reason why a transaction cannot be added to what settled.

    Attributes:
        kind: An ``"account"`` or a ``"facility"`` would close too low; it is on ``"hold"``; it
            comes ``"after"`` one that did not settle; another member of its ``"group"`` is blocked;
            or only the ``"search"`` left it out, and it would fit.
        party: Whose account or facility it is.
        name: The asset, the facility, the id of the other transaction, or the group.
        shortfall: What the account or facility lacks, in its own unit.
    """

    kind: Literal["account", "facility", "hold", "after", "group", "search"]
    party: str | None = None
    name: str | None = None
    shortfall: Decimal | None = None

    def __str__(self) -> str:
        missing = f"{self.shortfall or ZERO:,f}"
        return {
            "account": f"{self.party} is short of {missing} {self.name}",
            "facility": f"facility {self.name} of {self.party} is short of {missing}",
            "hold": "on hold",
            "after": f"waits for {self.name}",
            "group": f"another member of group {self.name} is blocked",
            "search": "nothing blocks it: the search left it out",
        }[self.kind]


@dataclass(frozen=True)
class TopUp:
    """Adding ``amount`` to an account or facility lets ``released`` settle beside the answer.

    Attributes:
        kind: ``"account"`` or ``"facility"``.
        party: Its holder.
        name: The asset or the facility.
        amount: What to add to the opening balance, or to the facility's ``pool_limit``.
        released: Ids of the transactions that could then settle in full.
    """

    kind: Literal["account", "facility"]
    party: str
    name: str
    amount: Decimal
    released: tuple[str, ...]


@dataclass(frozen=True)
class Diagnosis:
    blockers: dict[str, tuple[Blocker, ...]]
    top_ups: tuple[TopUp, ...]


@exactly
def diagnose(batch: Batch, answer: Answer, weights: Sequence[Decimal]) -> Diagnosis:
    """Try each unsettled transaction, group or remainder against the closing balances."""
    ledger = Ledger(batch, answer)
    items = batch.transactions
    left = [position for position, item in enumerate(items) if answer.get(position) != item.whole]
    unsettled = set(left)
    found: dict[int, list[Blocker]] = {}
    waiting_on: dict[Limit, list[tuple[list[int], Moves]]] = defaultdict(list)
    for position in left:
        if position in found:
            continue
        unit = [member for member in batch.unit(position) if member in unsettled]
        members = set(unit)
        if len(unit) == 1:
            moves = moves_of(items[position], remainder(items[position], answer.get(position)))
        else:
            moves = net_moves(items[member] for member in unit)
        short = ledger.shortfalls(moves)
        for member in unit:
            item = items[member]
            found[member] = [Blocker("hold")] if item.hold else []
            for target in item.after:
                if batch.position[target] in unsettled and batch.position[target] not in members:
                    found[member].append(Blocker("after", name=target))
        if len(short) == 1 and not any(found[member] for member in unit):
            waiting_on[next(iter(short))].append((unit, moves))
        for member in unit:
            if short and not items[member].hold:
                touched = short if len(unit) == 1 else ledger.effects(moves_of(items[member]))
                found[member] += [
                    Blocker(*_name(at), tidied(short[at])) for at in touched if at in short
                ]
        blocked = short or any(found[member] for member in unit)
        for member in unit:
            if not found[member]:
                group = items[member].group
                found[member] = [Blocker("group", name=group) if blocked else Blocker("search")]

    ranked = []
    for limit, units in waiting_on.items():
        released, amount = _release(batch, ledger, limit, units)
        gain = sum(weights[position] for position in released)
        top_up = TopUp(*_name(limit), amount, tuple(items[position].id for position in released))
        ranked.append(((-gain, -len(released), amount), top_up))
    ranked.sort(key=lambda entry: entry[0])
    blockers = {items[position].id: tuple(found[position]) for position in left}
    return Diagnosis(blockers, tuple(top_up for _, top_up in ranked))


@exactly
def remainder(item: Transaction, part: Part | None) -> Part:
    """What is left of a transaction once ``part`` has settled."""
    if part is None:
        return item.whole
    return Part(item.amount - part.amount, item.quantity - part.quantity)


def _name(limit: Limit) -> tuple[Literal["account", "facility"], str, str]:
    if isinstance(limit, Facility):
        return "facility", limit.party, limit.name
    return "account", *limit


def _release(
    batch: Batch, ledger: Ledger, limit: Limit, units: list[tuple[list[int], Moves]]
) -> tuple[list[int], Decimal]:
    """The units that fit together when only ``limit`` may be exceeded, and what it then lacks."""
    released, booked = [], []
    for unit, moves in units:
        if ledger.shortfalls(moves).keys() <= {limit}:
            ledger.book(moves)
            booked.append(moves)
            released += unit
    # Measured from the limit, not the floor: what opens too low must be made good first.
    allowed = (
        limit.pool_limit if isinstance(limit, Facility) else batch.accounts[limit].credit_limit
    )
    amount = -allowed - ledger.level[limit]
    for moves in booked:
        ledger.unbook(moves)
    return released, tidied(amount)
