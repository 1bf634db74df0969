"""Why transactions did not settle, and which top-ups would release them."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import groupby
from operator import itemgetter, sub
from typing import Literal

import numpy as np

from qiskit_mbo._text import figure
from qiskit_mbo._types import Indices
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Batch
from qiskit_mbo.settlement.batch.columns import Objects, filled
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, tidied
from qiskit_mbo.settlement.batch.parts import Division
from qiskit_mbo.settlement.batch.records import Part
from qiskit_mbo.settlement.model.ledger import Entries, Ledger, joined, postings, slices

_NO_FLOOR = Decimal("-Infinity")
_SENTENCES = LEFT_OUT | {
    "account": "{party} is short of {shortfall:,f} {name}",
    "facility": "facility {name} of {party} is short of {shortfall:,f}",
    "after": "waits for {name}",
    "group": "another member of group {name} is blocked",
    "search": "nothing blocks it: the search left it out",
    "lot_size": "a smaller part would fit, but parts come in lots of {name}",
    "minimum_part": "a smaller part would fit, but no part or remainder may be below {name}",
    "not_due": "not due until {name}",
}


@dataclass(frozen=True)
class Blocker:
    """One reason why a transaction cannot be added to what settled.

    Attributes:
        kind: An ``"account"`` or a ``"facility"`` would close too low; it comes ``"after"`` one
            that did not settle; another member of its ``"group"`` is blocked; it is on ``"hold"``,
            ``"not_due"``, ``"unmatched"``, ``"cancelled"`` or already ``"settled"``; or only the
            ``"search"`` left it out, and it would fit. ``"lot_size"`` and ``"minimum_part"`` come
            beside a shortfall, where that rule forbids a part that would fit.
        party: Whose account or facility it is.
        name: The asset, the facility, the id of the other transaction, the group, the due date,
            or the size of the lot or the minimum.
        shortfall: What the account or facility lacks, in its own unit.
    """

    kind: Literal[
        "account", "facility", "after", "group", "search", "lot_size", "minimum_part",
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


class Diagnosis:
    """Tries each unsettled transaction, group or remainder against the closing balances."""

    @exactly
    def __init__(self, batch: Batch, answer: Answer, closing: Objects, weights: Objects) -> None:
        self._batch, self._answer, self._ledger = batch, answer, Ledger(batch, closing)
        self._ids = batch.transactions.id
        self._holders = batch.accounts.party, batch.accounts.asset
        count, items = len(self._ids), batch.transactions
        sized = filled(items.lot_size) | filled(items.minimum_part)
        self._has_size_rule = sized & filled(items.partial)
        # What is left of a group is tried together, under the position of its first member.
        self._head = np.arange(count)
        self._units: dict[int, list[int]] = {}
        for members in batch.groups.values():
            if left := [member for member in members if not answer.whole[member]]:
                self._head[left], self._units[left[0]] = left[0], left

        heads, self._limits, self._missing = self._shortfalls()
        self._starts = np.searchsorted(heads, np.arange(count + 1))
        self._is_ruled = np.zeros(count, dtype=bool)
        waiting = [position for position in batch.leaders if self._awaited(position)]
        self._is_ruled[self._head[waiting]] = self._is_ruled[self._head[~batch.live]] = True
        alone = (np.diff(self._starts)[heads] == 1) & ~self._is_ruled[heads]
        self._lifted, self._amounts, self._released = self._lift(heads[alone], self._limits[alone])
        counts = np.fromiter(map(len, self._released), np.intp)
        gains = np.fromiter((sum(weights[i] for i in some) for some in self._released), float)
        firsts = np.fromiter(map(itemgetter(0), self._released), np.intp)
        self._ranking = np.lexsort((firsts, np.array(self._amounts, float), -counts, -gains))
        self.num_top_ups = len(self._ranking)

    def top_ups(self) -> Iterator[TopUp]:
        """Those that release the most of the weights first."""
        for index in self._ranking.tolist():
            ids = tuple(self._ids[position] for position in self._released[index])
            yield TopUp(*self._name(self._lifted[index]), tidied(self._amounts[index]), ids)

    def blockers(self, position: int) -> tuple[Blocker, ...]:
        """What keeps a transaction, or the rest of it, from settling as well."""
        batch, head, found = self._batch, self._head.item(position), []
        if reason := batch.left_out[position]:
            due = str(batch.transactions.date[position]) if reason == "not_due" else None
            found.append(Blocker(reason, name=due))
        if position in batch.leaders:
            found += [Blocker("after", name=self._ids[other]) for other in self._awaited(position)]
        entries = range(self._starts.item(head), self._starts.item(head + 1))
        own = self._limits_of(position) if head in self._units else None
        for entry in () if reason else entries:
            limit = self._limits.item(entry)
            if own is None or limit in own:
                found.append(Blocker(*self._name(limit), tidied(self._missing[entry])))
        if self._has_size_rule[position] and entries and not self._is_ruled[head]:
            found += self._size_rules(position)
        if not found and (entries or self._is_ruled[head]):
            return (Blocker("group", name=batch.transactions.group[position]),)
        return tuple(found) or (Blocker("search"),)

    @exactly
    def _size_rules(self, position: int) -> list[Blocker]:
        """The rules on the size of parts, if one more unit would fit and no allowed part does."""
        item, done = self._batch.transactions[position], self._answer[position]

        def next_fits(division: Division) -> bool:
            more = Part(*map(sub, division.above(done), done or (ZERO, ZERO)))
            return not self._ledger.shortfalls(self._ledger.moves(position, more))

        if position in self._batch.units or next_fits(Division.of(item)):
            return []
        if not next_fits(Division.of(replace(item, lot_size=None, minimum_part=None))):
            return []
        lots = [Blocker("lot_size", name=figure(item.lot_size))] if item.lot_size else []
        least = item.minimum_part
        return lots + ([Blocker("minimum_part", name=figure(least))] if least else [])

    @exactly
    def _limits_of(self, position: int) -> Container[int]:
        return self._ledger.effects(self._ledger.moves(position))

    def _awaited(self, position: int) -> list[int]:
        whole, head = self._answer.whole, self._head
        leaders = () if whole[position] else self._batch.leaders[position]
        return [other for other in leaders if not whole[other] and head[other] != head[position]]

    def _shortfalls(self) -> Entries:
        """The head, the limit and the size of each shortfall, in the order of the heads."""
        items, found = self._batch.transactions, []
        amounts, quantities = items.amount.copy(), items.quantity.copy()
        for position in self._answer.parts:
            amounts[position], quantities[position] = self._answer.rest(position)
        left = np.flatnonzero(~self._answer.whole)
        grouped = np.isin(self._head[left], list(self._units))
        for some in [left[grouped], *slices(left[~grouped])]:
            index, accounts, changes = postings(self._batch, some, amounts[some], quantities[some])
            found.append(
                self._ledger.shortfalls_of_each(self._head[some[index]], accounts, changes)
            )
        heads, limits, missing = joined(found)
        order = np.argsort(heads, kind="stable")
        return heads[order], limits[order], missing[order]

    def _lift(
        self, heads: Indices, limits: Indices
    ) -> tuple[list[int], list[Decimal], list[tuple[int, ...]]]:
        """Each limit, what it lacks, and what then fits together of all that it alone blocks."""
        ledger, order = self._ledger, np.argsort(limits, kind="stable")
        lifted, amounts, releases = [], [], []
        closing = ledger.level.copy()
        entries = zip(limits[order].tolist(), ledger.steps(heads[order]), strict=True)
        for limit, blocked in groupby(entries, itemgetter(0)):
            floor, ledger.floor[limit] = ledger.floor[limit], _NO_FLOOR
            released, touched = list[int](), list[int]()
            for _, step in blocked:
                if step[0] in self._units or step[0] in self._answer.parts:
                    unit = self._units.get(step[0]) or [step[0]]
                    moves = ledger.net_moves(unit, self._answer)
                    released += unit * ledger.book_if_covered(moves)
                    touched += moves
                elif ledger.settle_if_covered(step):
                    released.append(step[0])
                    touched += step[3:7]
            # Measured from the limit, not the floor: what opens too low must be made good first.
            amounts.append(ledger.allowed[limit] - ledger.level[limit])
            for at in [*touched, *filter(None, map(ledger.facility_of.get, touched))]:
                ledger.level[at] = closing[at]
            ledger.floor[limit] = floor
            lifted.append(limit)
            releases.append(tuple(released))
        return lifted, amounts, releases

    def _name(self, limit: int) -> tuple[Literal["account", "facility"], str, str]:
        parties, assets = self._holders
        if limit < len(parties):
            return "account", parties[limit], assets[limit]
        pool = self._batch.facilities[limit - len(parties)]
        return "facility", pool.party, pool.name
