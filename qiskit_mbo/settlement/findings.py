"""The figures of an answer: its rates, why the rest did not settle, and what would release it."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import chain
from operator import sub
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from qiskit_mbo._text import figure
from qiskit_mbo._types import Indices, Mask
from qiskit_mbo.settlement.audit import FacilityPosition, audit
from qiskit_mbo.settlement.batch.batch import LEFT_OUT, Answer, Batch, Reading
from qiskit_mbo.settlement.batch.columns import Objects, filled, grouped, mapped, objects, total
from qiskit_mbo.settlement.batch.currencies import minor_unit
from qiskit_mbo.settlement.batch.exact import ONE, UNLIMITED, ZERO, exactly, tidied
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import AccountKey, Division, Part
from qiskit_mbo.settlement.model.balances import Balances
from qiskit_mbo.settlement.model.outcome import Baselines, Outcome, baselines

if TYPE_CHECKING:
    from qiskit_optimization.algorithms import OptimizationResult

# The first day of each band of age, in calendar days since the due date.
_AGES = {0: "due today", 1: "1 day", 2: "2 to 4 days", 5: "5 to 14 days", 15: "15 days or more"}
_SENTENCES = LEFT_OUT | {
    "account": "{party} is short of {shortfall:,f} {name}",
    "facility": "facility {name} of {party} is short of {shortfall:,f} {unit}",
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
        unit: That of a facility: its currency whose exchange factor is 1, if it has one.
    """

    kind: Literal[
        "account", "facility", "after", "group", "search", "lot_size", "minimum_part",
        "hold", "not_due", "unmatched", "cancelled", "settled",
    ]  # fmt: skip
    party: str | None = None
    name: str | None = None
    shortfall: Decimal | None = None
    unit: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        unit = self.unit or "in the unit of its exchange factors"
        known = vars(self) | {"shortfall": self.shortfall or ZERO, "unit": unit}
        return _SENTENCES[self.kind].format_map(known)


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
class SettlementRate:
    """The share that settled, from 0 to 1, of the transactions that are due and not left out.

    Attributes:
        count: By count. A part counts as its share of the transaction.
        value: By value, or ``None`` if there is none or the currencies have no rates.
        value_by_currency: By amount, in each currency.
    """

    count: float
    value: float | None
    value_by_currency: dict[str, float]


class Fails(NamedTuple):
    """How many due transactions settle nothing, how many in part, and the cash that is left."""

    unsettled: int
    in_part: int
    amounts: dict[str, Decimal]


class Remarks(NamedTuple):
    """What came up in reading someone's answer."""

    warnings: tuple[str, ...] = ()
    violations: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()
    path: Path | None = None


class Findings:
    """The figures of ``SettlementReport``, which its tables and pictures are made from."""

    @exactly
    def __init__(
        self,
        batch: Batch,
        objective: Objective,
        outcome: Outcome,
        remarks: Remarks | Sequence[str] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        # The first release took the warnings in the place of the remarks.
        remarks = remarks if isinstance(remarks, Remarks) else Remarks(tuple(remarks or ()))
        answer, ids, checked = outcome.answer, batch.transactions.id, audit(batch, outcome.answer)
        self._batch, self._objective, self._outcome = batch, objective, outcome
        self._answer, self._closing = answer, checked.closing
        self._readings = batch.readings + remarks.readings
        self._inputs = [*batch.inputs, *filter(None, [remarks.path])]
        self._by_class = objective.by_class(answer)
        self.settled: tuple[str, ...] = tuple(ids[answer.whole])
        self.partial: dict[str, Part] = {ids[i]: part for i, part in sorted(answer.parts.items())}
        self.unsettled: tuple[str, ...] = tuple(ids[~answer.moving()])
        self.objective_name: str = objective.name
        self.objective_by_priority: dict[int, Decimal] = {p: ZERO for p, _ in self._by_class}
        for rank, worth in self._by_class.items():
            self.objective_by_priority[rank.priority] += worth
        self.objective: Decimal = sum(self.objective_by_priority.values(), ZERO)
        self.facilities: tuple[FacilityPosition, ...] = checked.facilities
        self.violations: tuple[str, ...] = remarks.violations + checked.violations
        self.feasible: bool = not self.violations
        self.status: str = "SUCCESS" if self.feasible else "INFEASIBLE"
        self.opened_below_limit: tuple[str, ...] = checked.opened_below_limit
        self.adjustments: tuple[str, ...] = tuple(outcome.adjustments)
        self.warnings: tuple[str, ...] = batch.warnings + remarks.warnings + tuple(warnings)
        self.results: tuple[OptimizationResult, ...] = tuple(outcome.results)
        self.result: OptimizationResult | None = self.results[-1] if self.results else None

    @cached_property
    def closing_balances(self) -> dict[AccountKey, Decimal]:
        """By ``(party, asset)``."""
        return dict(zip(self._batch.account_keys(), self._closing, strict=True))

    @cached_property
    def credit_used(self) -> dict[AccountKey, Decimal]:
        """How far below zero each overdrawn account closes."""
        return {key: size.copy_abs() for key, size in self.closing_balances.items() if size < 0}

    @cached_property
    def blockers(self) -> dict[str, tuple[Blocker, ...]]:
        """By id, what keeps each unsettled transaction or remainder from settling as well."""
        ids, left = self._batch.transactions.id, np.flatnonzero(~self._answer.whole).tolist()
        return {ids[position]: self._diagnosis.blockers(position) for position in left}

    @cached_property
    def top_ups(self) -> tuple[TopUp, ...]:
        """What topping up a single account or facility would release, the most first."""
        return tuple(self._diagnosis.top_ups())

    @cached_property
    def funding_needed(self) -> dict[AccountKey, Decimal]:
        """The least to add to opening balances, by ``(party, asset)``, for all due to settle."""
        return {(party, asset): amount for party, asset, amount in zip(*self._funding, strict=True)}

    @cached_property
    def rate(self) -> SettlementRate:
        """The share of the batch that settles."""
        return self._rate_of(self._answer.only(self._batch.live), "settled")

    @cached_property
    def gross_rate(self) -> SettlementRate:
        """The share that settles one by one: in one pass, by class and then in file order."""
        return self._rate_of(self._baselines.gross, "gross")

    @cached_property
    def queue_rate(self) -> SettlementRate:
        """The share that settles if those that fail are retried, in that order, until none can."""
        return self._rate_of(self._baselines.queue, "queue")

    @cached_property
    def _baselines(self) -> Baselines:
        return self._outcome.baselines or baselines(self._batch, self._objective.order)

    @cached_property
    def _funding(self) -> tuple[Objects, ...]:
        return _least_funding(self._batch, self._answer, self._closing)

    @cached_property
    def _diagnosis(self) -> "Diagnosis":
        return Diagnosis(self._batch, self._answer, self._closing, self._objective.weights)

    @cached_property
    @exactly
    def _fails(self) -> dict[str, dict[str, Fails]]:
        """By cause and by the party that is short, the most first; and by age."""
        items, answer = self._batch.transactions, self._answer
        failed = np.flatnonzero(self._batch.live & ~answer.whole)
        left, moving = items.amount.copy(), answer.moving()
        left[list(answer.parts)] = [answer.rest(position).amount for position in answer.parts]

        def sum_up(at: Indices) -> Fails:
            paying, in_part = grouped(items.currency[at]), int(moving[at].sum())
            sums = {name: total(left[at[paying[name]]]) for name in self._totals if name in paying}
            return Fails(len(at) - in_part, in_part, sums)

        groups = self._diagnosis.fails(failed).items()
        ranked = {kind: sorted(by.items(), key=lambda each: -len(each[1])) for kind, by in groups}
        ranked["age"] = list(_by_age(self._batch, failed))
        return {kind: {name: sum_up(at) for name, at in ranked[kind] if len(at)} for kind in ranked}

    @cached_property
    @exactly
    def _totals(self) -> dict[str, dict[str, Decimal]]:
        """By currency: what is due, what of it settles and does not, and what the baselines do."""
        batch, amounts, totals = self._batch, self._batch.transactions.amount, {}
        paid, (gross, queue, _) = self._answer.sizes()[0], self._baselines
        for currency, positions in batch.paying.items():
            if len(at := positions[batch.live[positions]]):
                due, settled = total(amounts[at]), total(paid[at])
                totals[currency] = {"due": due, "settled": settled, "unsettled": due - settled}
                for name, baseline in (("gross", gross), ("queue", queue)):
                    totals[currency][name] = total(amounts[at[baseline.whole[at]]])
        return totals

    @exactly
    def _rate_of(self, answer: Answer, name: str) -> SettlementRate:
        objective, live = self._objective, self._batch.live
        parts = (objective.value(position, part) for position, part in answer.parts.items())
        value = sum(parts, total(objective.values[answer.whole]))
        due = Fraction(total(objective.values[live]))
        count = math.fsum(answer.shares().tolist()) / int(live.sum()) if live.any() else 1.0
        by_value = float(Fraction(value) / due) if due and objective.has_value else None
        cash = {c: float(Fraction(t[name]) / Fraction(t["due"])) for c, t in self._totals.items()}
        return SettlementRate(count, by_value, cash)


def _by_age(batch: Batch, failed: Indices) -> Iterator[tuple[str, Indices]]:
    """Without a business date, the latest date in the batch stands in for it."""
    dates = batch.transactions.date
    if today := batch.day.date or max(filter(None, set(dates[batch.live])), default=None):
        ages = mapped(lambda due: (today - due).days if due else math.inf, dates[failed])
        bands = np.digitize(ages.astype(float), [*_AGES, math.inf]) - 1
        for band, name in enumerate([*_AGES.values(), "no date"]):
            yield name, failed[bands == band]


class Diagnosis:
    """Tries each unsettled transaction, group or remainder against the closing balances.

    What is left of a group is tried together, under the position of its first member, its head.
    """

    @exactly
    def __init__(self, batch: Batch, answer: Answer, closing: Objects, weights: Objects) -> None:
        self._batch, self._answer, self._weights = batch, answer, weights
        self._balances, items = Balances(batch, closing=closing), batch.transactions
        self._closing, self._ids = self._balances.level.copy(), items.id
        self._is_sized = filled(items.lot_size) | filled(items.minimum_part)
        self._head, self._groups = np.arange(len(items)), dict[int, list[int]]()
        for members in batch.groups.values():
            if left := [member for member in members if not answer.whole[member]]:
                self._head[left], self._groups[left[0]] = left[0], left
        self._waiting = [position for position in batch.leaders if self._awaited(position)]
        self._is_ruled_out = np.zeros(len(items), dtype=bool)
        self._is_ruled_out[np.r_[self._head[self._waiting], self._head[~batch.live]]] = True
        heads = np.unique(self._head[~answer.whole & batch.live]).tolist()
        self._short = {head: self._balances.shortfalls(self._moves(head)) for head in heads}

    def fails(self, failed: Indices) -> dict[str, dict[str, Indices]]:
        """The failed transactions by their cause, and by each party that is short."""
        heads = np.repeat(np.fromiter(self._short, np.intp), [*map(len, self._short.values())])
        limits = np.fromiter(chain.from_iterable(self._short.values()), np.intp)
        batch, in_cash = self._batch, np.isin(limits, self._batch.legs[:, :2])
        blocked = [head for head in self._groups if self._is_ruled_out[head] or self._short[head]]
        # Where several causes apply to a transaction, the last of them counts.
        applies: dict[str, Indices | list[int]] = {
            "nothing blocks it": failed,
            "short of cash": heads[in_cash],
            "short of securities": heads[~in_cash],
            "short of cash and securities": np.intersect1d(heads[in_cash], heads[~in_cash]),
            "a facility is short": heads[limits >= len(batch.accounts)],
            "its group is blocked": [member for head in blocked for member in self._groups[head]],
            "waits for another transaction": self._waiting,
        }
        causes = np.empty(len(self._ids), dtype=object)
        for cause, positions in applies.items():
            causes[positions] = cause
        by_cause = {cause: failed[causes[failed] == cause] for cause in applies}
        holders = np.r_[batch.accounts.party, objects(pool.party for pool in batch.facilities)]
        by_party = {party: np.unique(heads[at]) for party, at in grouped(holders[limits]).items()}
        return {"cause": by_cause, "party": by_party}

    @cached_property
    def blocked_alone(self) -> dict[int, list[int]]:
        """The transactions and groups that each limit alone blocks."""
        blocked, is_ruled = defaultdict(list), self._is_ruled_out.tolist()
        for head, short in self._short.items():
            if len(short) == 1 and not is_ruled[head]:
                blocked[next(iter(short))].append(head)
        return blocked

    def top_ups(self) -> Iterator[TopUp]:
        """Those that release most first. Each is worked out only when its bound says it is next."""
        left = np.flatnonzero(~self._answer.whole)
        worth = np.bincount(self._head[left], self._weights[left].astype(float)).tolist()
        bounds = (sum(map(worth.__getitem__, heads)) for heads in self.blocked_alone.values())
        heap: list[tuple[float, float, Decimal, list[int], int]] = [
            (-1.000001 * bound, -math.inf, ZERO, [], limit)
            for bound, limit in zip(bounds, self.blocked_alone, strict=True)
        ]
        heapq.heapify(heap)
        while heap:
            _, _, amount, released, limit = heapq.heappop(heap)
            if released:
                yield TopUp(*self._name(limit), tidied(amount), tuple(self._ids[released]))
            else:
                heapq.heappush(heap, self._lift(limit))

    @exactly
    def _lift(self, limit: int) -> tuple[float, float, Decimal, list[int], int]:
        """Settle what fits if the limit is lifted, see what it then lacks, and undo all that."""
        balances, released, booked = self._balances, list[int](), list[dict[int, Decimal]]()
        floor, balances.floor[limit] = balances.floor[limit], -UNLIMITED
        for head in self.blocked_alone[limit]:
            if balances.try_booking(moves := self._moves(head)) < 0:
                released += self._groups.get(head) or (head,)
                booked.append(moves)
        # Measured from the limit, not the floor: what opens too low must be made good first.
        amount, balances.floor[limit] = balances.allowed[limit] - balances.level[limit], floor
        for account in chain.from_iterable(booked):
            for at in (account, balances.facility_of.get(account, account)):
                balances.level[at] = self._closing[at]
        return -float(sum(self._weights[released])), -len(released), amount, released, limit

    def blockers(self, position: int) -> tuple[Blocker, ...]:
        """What keeps a transaction, or the rest of it, from settling as well."""
        batch, head, found = self._batch, self._head.item(position), []
        if reason := batch.left_out[position]:
            due = str(batch.transactions.date[position]) if reason == "not_due" else None
            found.append(Blocker(reason, name=due))
        if position in batch.leaders:
            found += [Blocker("after", name=self._ids[other]) for other in self._awaited(position)]
        short = {} if reason else self._short[head]
        own = self._effects_of(position) if head in self._groups else short
        for limit, missing in short.items():
            if limit in own:
                kind, party, name = self._name(limit)
                unit = self.facility_units[party, name] if kind == "facility" else None
                found.append(Blocker(kind, party, name, tidied(missing), unit))
        if self._is_sized[position] and short and not self._is_ruled_out[head]:
            found += self._size_rules(position)
        if not found and (short or self._is_ruled_out[head]):
            return (Blocker("group", name=batch.transactions.group[position]),)
        return tuple(found) or (Blocker("search"),)

    @cached_property
    def facility_units(self) -> dict[tuple[str, str], str | None]:
        """The currency that counts one for one in each facility, if just one does."""
        batch, units = self._batch, {}
        for pool in batch.facilities:
            at = [at for at in pool.accounts if batch.accounts.exchange_factor[at] == 1]
            cash = [asset for asset in batch.accounts.asset[at] if batch.is_cash(asset)]
            units[pool.party, pool.name] = cash[0] if len(cash) == 1 else None
        return units

    def _moves(self, head: int) -> dict[int, Decimal]:
        return self._balances.net_moves(self._groups.get(head) or (head,), self._answer)

    @exactly
    def _size_rules(self, position: int) -> list[Blocker]:
        """The rules on the size of parts, if one more unit would fit and no allowed part does."""
        item, done = self._batch.transactions[position], self._answer[position]

        def next_fits(division: Division) -> bool:
            more = Part(*map(sub, division.above(done), done or (ZERO, ZERO)))
            return not self._balances.shortfalls(self._balances.moves(position, more))

        if not item.partial or position in self._batch.units or next_fits(Division.of(item)):
            return []
        if not next_fits(Division.of(replace(item, lot_size=None, minimum_part=None))):
            return []
        lots = [Blocker("lot_size", name=figure(item.lot_size))] if item.lot_size else []
        least = item.minimum_part
        return lots + ([Blocker("minimum_part", name=figure(least))] if least else [])

    @exactly
    def _effects_of(self, position: int) -> dict[int, Decimal]:
        return self._balances.effects(self._balances.moves(position))

    def _awaited(self, position: int) -> list[int]:
        whole, head = self._answer.whole, self._head
        leaders = () if whole[position] else self._batch.leaders[position]
        return [other for other in leaders if not whole[other] and head[other] != head[position]]

    def _name(self, limit: int) -> tuple[Literal["account", "facility"], str, str]:
        accounts = self._batch.accounts
        if limit < len(accounts):
            return "account", accounts.party[limit], accounts.asset[limit]
        pool = self._batch.facilities[limit - len(accounts)]
        return "facility", pool.party, pool.name


@exactly
def _least_funding(batch: Batch, answer: Answer, closing: Objects) -> tuple[Objects, ...]:
    """Parties, assets and what to add to each: cash first, and in each asset the most first."""
    wanted, moving = fundable(batch), answer.moving()
    if wanted[moving].all():
        # It is quicker to go on from an answer's closing balances than to book everything.
        rests = {position: answer.rest(position) for position in answer.parts}
        balances = Balances(batch, Answer(batch.transactions, wanted & ~moving, rests), closing)
    else:
        balances = Balances(batch, Answer(batch.transactions, wanted))
    accounts, count = batch.accounts, len(batch.accounts)
    # Measured from the limit, not the floor: what opens too low must be made good first.
    needed, overdrawn = np.full(count, ZERO), [at for at in balances.overdrawn() if at < count]
    needed[overdrawn] = [balances.allowed[at] - balances.level[at] for at in overdrawn]
    balances.book({account: needed[account] for account in balances.facility_of})
    for number, pool in enumerate(batch.facilities, start=count):
        opening = sum(balances.worth(at, accounts.balance[at] + needed[at]) for at in pool.accounts)
        if balances.level[number] < min(balances.allowed[number], opening):
            for account, amount in _cover(batch, balances, number).items():
                needed[account] += amount
    short = np.flatnonzero(needed)
    amounts = objects(map(tidied, needed[short]))
    assets = sorted(set(accounts.asset[short]), key=lambda name: (name not in batch.paying, name))
    places = mapped({name: place for place, name in enumerate(assets)}.get, accounts.asset[short])
    order = np.lexsort((-amounts.astype(float), places.astype(int)))
    return accounts.party[short[order]], accounts.asset[short[order]], amounts[order]


def fundable(batch: Batch) -> Mask:
    """The live transactions, less those tied to one that is left out: no funding helps them."""
    free, blocked = batch.live.copy(), np.flatnonzero(~batch.live).tolist()
    while blocked:
        for follower in batch.followers(blocked.pop()):
            if free[follower]:
                free[follower] = False
                blocked.append(follower)
    return free


def _cover(batch: Batch, balances: Balances, number: int) -> dict[int, Decimal]:
    """What makes up a facility's limit: in one account, and in cash, if that serves."""
    missing = Fraction(balances.allowed[number] - balances.level[number])
    members = batch.facilities[number - len(batch.accounts)].accounts
    choices = []
    for account in members:
        asset, debt = batch.accounts.asset[account], Fraction(max(-balances.level[account], ZERO))
        # Repaying debt counts in full, and anything beyond it after the haircut.
        full, cut = (Fraction(balances.worth(account, size) / size) for size in (-ONE, ONE))
        if full * debt >= missing:
            size = missing / full
        elif cut:
            size = debt + (missing - full * debt) / cut
        else:
            continue
        unit = minor_unit(asset) if batch.is_cash(asset) else ONE
        amount = unit * math.ceil(size / Fraction(unit))
        choices.append((not batch.is_cash(asset), Fraction(amount) * full, account, amount))
    if choices:
        return dict([min(choices)[2:]])
    # Every haircut is total, so only repaying the debts helps.
    return {account: -balances.level[account] for account in members if balances.level[account] < 0}
