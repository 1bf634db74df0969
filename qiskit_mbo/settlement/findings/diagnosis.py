"""Why transactions did not settle, and which top-ups would release them."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np

from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Batch
from qiskit_mbo.settlement.batch.columns import Objects
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, tidied
from qiskit_mbo.settlement.model.ledger import Ledger, Moves

_SENTENCES = LEFT_OUT | {
    "account": "{party} is short of {shortfall:,f} {name}",
    "facility": "facility {name} of {party} is short of {shortfall:,f}",
    "after": "waits for {name}",
    "group": "another member of group {name} is blocked",
    "search": "nothing blocks it: the search left it out",
    "not_due": "not due until {name}",
}


@dataclass(frozen=True)
class Blocker:
    """One reason why a transaction cannot be added to what settled.

    Attributes:
        kind: An ``"account"`` or a ``"facility"`` would close too low; it comes ``"after"`` one
            that did not settle; another member of its ``"group"`` is blocked; it is on ``"hold"``,
            ``"not_due"``, ``"unmatched"``, ``"cancelled"`` or already ``"settled"``; or only the
            ``"search"`` left it out, and it would fit.
        party: Whose account or facility it is.
        name: The asset, the facility, the id of the other transaction, the group, or the due date.
        shortfall: What the account or facility lacks, in its own unit.
    """

    kind: Literal[
        "account", "facility", "after", "group", "search",
        "hold", "not_due", "unmatched", "cancelled", "settled",
    ]  # fmt: skip
    party: str | None = None
    name: str | None = None
    shortfall: Decimal | None = None

    def __str__(self) -> str:
        return _SENTENCES[self.kind].format_map(vars(self) | {"shortfall": self.shortfall or ZERO})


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


_LEFT_BY_SEARCH = (Blocker("search"),)


class Diagnosis:
    """Tries each unsettled transaction, group or remainder against the closing balances.

    Attributes:
        blockers: By position, for all that does not settle in full.
        top_ups: Those that release the most of ``weights`` first.
    """

    @exactly
    def __init__(self, batch: Batch, answer: Answer, weights: Objects) -> None:
        self._batch, self._answer, self._ledger = batch, answer, Ledger(batch, answer)
        self._ids = batch.transactions.id
        self._holders = batch.accounts.party, batch.accounts.asset
        self._waiting_on: dict[int, list[int]] = defaultdict(list)
        self.blockers: dict[int, tuple[Blocker, ...]] = {}
        for position in np.flatnonzero(~answer.whole).tolist():
            if position not in self.blockers:
                self._try(self._unit(position))
        ranked = []
        for limit, positions in self._waiting_on.items():
            released, amount = self._release(limit, positions)
            top_up = TopUp(*self._name(limit), amount, tuple(self._ids[i] for i in released))
            ranked.append(((-sum(weights[i] for i in released), -len(released), amount), top_up))
        ranked.sort(key=lambda entry: entry[0])
        self.top_ups = tuple(top_up for _, top_up in ranked)
        del self._ledger, self._waiting_on

    def _unit(self, position: int) -> list[int]:
        """The unsettled transactions that stand or fall with this one."""
        members = self._batch.units.get(position)
        return [i for i in members if not self._answer.whole[i]] if members else [position]

    def _moves(self, unit: list[int]) -> Moves:
        if len(unit) > 1:
            return self._ledger.net_moves(unit)
        rest = self._answer.rest(unit[0]) if unit[0] in self._answer.parts else None
        return self._ledger.moves(unit[0], rest)

    def _try(self, unit: list[int]) -> None:
        ledger, members = self._ledger, set(unit)
        short = ledger.shortfalls(self._moves(unit))
        ruled = [self._rules_against(member, members) for member in unit]
        if len(short) == 1 and not any(ruled):
            self._waiting_on[next(iter(short))].append(unit[0])
        blocked = short or any(ruled)
        for member, found in zip(unit, ruled, strict=True):
            if short and not self._batch.left_out[member]:
                for at in short if len(unit) == 1 else ledger.effects(ledger.moves(member)):
                    if at in short:
                        found.append(Blocker(*self._name(at), tidied(short[at])))
            if blocked and not found:
                found.append(Blocker("group", name=self._batch.transactions.group[member]))
            self.blockers[member] = tuple(found) or _LEFT_BY_SEARCH

    def _rules_against(self, position: int, unit: set[int]) -> list[Blocker]:
        batch, found = self._batch, []
        if reason := batch.left_out[position]:
            due = str(batch.transactions.date[position]) if reason == "not_due" else None
            found.append(Blocker(reason, name=due))
        for leader in batch.leaders.get(position, ()):
            if not self._answer.whole[leader] and leader not in unit:
                found.append(Blocker("after", name=self._ids[leader]))
        return found

    def _name(self, limit: int) -> tuple[Literal["account", "facility"], str, str]:
        parties, assets = self._holders
        if limit < len(parties):
            return "account", parties[limit], assets[limit]
        pool = self._batch.facilities[limit - len(parties)]
        return "facility", pool.party, pool.name

    def _release(self, limit: int, positions: list[int]) -> tuple[list[int], Decimal]:
        """The units that fit together when only ``limit`` may be exceeded, and what it lacks."""
        ledger, released, before = self._ledger, [], dict[int, Decimal]()
        for unit in map(self._unit, positions):
            moves = self._moves(unit)
            for at in ledger.limits_of(moves):
                before.setdefault(at, ledger.level[at])
            if ledger.book_if_covered(moves, unlimited=limit):
                released += unit
        # Measured from the limit, not the floor: what opens too low must be made good first.
        amount = ledger.allowed[limit] - ledger.level[limit]
        for at, level in before.items():
            ledger.level[at] = level
        return released, tidied(amount)
