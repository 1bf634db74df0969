"""A batch as a mixed binary program."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import numpy as np

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch, Facility
from qiskit_mbo.settlement.batch.columns import Objects, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, rounded
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.balances import Balances
from qiskit_mbo.settlement.model.builder import (
    DecimalProgram,
    Encoded,
    Entries,
    PartEncoding,
    Shares,
    postings,
    scales,
    share_at,
    size_terms,
)

_SHARE_DECIMALS = 18
# A share such as a third has no decimal. A floor on counted steps is lowered by this much for each
# part, and by this share of itself, so that it cuts off no answer that reaches it.
_FLOOR_SLACK = Decimal("1e-12")
# A facility with less than this share of its balances to spare only just meets its limit.
_TIGHT = Decimal("1e-6")


@dataclass(frozen=True)
class BatchProgram:
    """The program's arrays: a variable per transaction, the encoding's, then the facilities' ``l``.

    Attributes:
        encoded: What the encoding made of each transaction that is free to settle in part.
        ceilings: The rows that bound each ``l`` from above.
    """

    batch: Batch
    arrays: ProgramArrays
    encoded: dict[int, Encoded]
    ceilings: dict[int, list[int]]

    def point(self, answer: Answer) -> Floats:
        """An answer as a value for each variable."""
        point = np.zeros(self.arrays.num_variables)
        point[: len(answer.whole)] = answer.shares()
        for position, encoded in self.encoded.items():
            values = encoded.values(answer[position])
            point[list(values)] = list(values.values())
        return self.point_at(point)

    def point_at(self, values: Floats) -> Floats:
        """The first variables as given, and every ``l`` as high as its balance allows."""
        point, limits = np.zeros(self.arrays.num_variables), list(self.ceilings)
        point[: len(values)] = values
        point[limits] = 0.0
        room = self.arrays.rows @ point - self.arrays.row_lower
        highest = [room[rows].min() for rows in self.ceilings.values()]
        point[limits] = np.maximum(highest, self.arrays.lower[limits])
        return point

    def shares(self, point: Floats) -> Floats:
        """The share of each transaction that settles at a point."""
        point = np.where(self.arrays.integral, np.round(point), point)
        shares = point[: len(self.batch.transactions)].copy()
        for position, encoded in self.encoded.items():
            shares[position] = share_at(point, position, self.batch.divisible[position], encoded)
        return shares


@exactly
def build_model(
    batch: Batch,
    objective: Objective,
    weights: Floats,
    encoding: PartEncoding | None = None,
    floors: Mapping[Rank, Decimal] | None = None,
    fixed: Mask | None = None,
    answer: Answer | None = None,
) -> BatchProgram:
    """Maximize ``weights @ shares`` within the batch's limits and rules.

    Args:
        batch: What to settle.
        objective: What a part is worth beside the whole.
        weights: What each transaction is worth to this program, in full.
        encoding: How parts appear; as continuous shares by default.
        floors: The least that the free transactions of some classes must be worth.
        fixed: The transactions that stay exactly as in ``answer``.
        answer: Where the fixed transactions stand.
    """
    items, encoding, builder = batch.transactions, encoding or Shares(), DecimalProgram()
    free = batch.live if fixed is None else batch.live & ~fixed
    standing = (answer or Answer.nothing(items)).only(~free)
    lower, integral = standing.shares(), ~batch.is_divisible
    divisible = {i: division for i, division in batch.divisible.items() if free[i]}
    integral[list(divisible)] = encoding.is_integral
    builder.add_variables([f"x_{id}" for id in items.id], lower, np.maximum(lower, free), integral)
    encoded = {i: encoding.encode(builder, i, items.id[i], d) for i, d in divisible.items()}

    added = [(v, i, *part) for i, parts in encoded.items() for v, part in parts.moves.items()]
    own = np.flatnonzero(free)
    variables, positions, amounts, quantities = (
        np.concatenate([first, np.array([entry[column] for entry in added], dtype=first.dtype)])
        for column, first in enumerate((own, own, items.amount[own], items.quantity[own]))
    )
    index, accounts, changes = postings(batch, positions, amounts, quantities)
    limits = LimitRows(
        builder, batch, Balances(batch, standing), (variables[index], accounts, changes)
    )
    _add_links(builder, batch, encoded)

    worth = np.r_[objective.weights[own], _worth_of_parts(batch, objective, encoded)]
    for rank, least in (floors or {}).items():
        members = objective.standing[positions] == list(objective.classes).index(rank)
        if objective.name != "value" and (counted := int(members[len(own) :].sum())):
            least -= _FLOOR_SLACK * (least + counted)
        entries = np.zeros(members.sum(), dtype=np.intp), variables[members], worth[members]
        builder.add_rows([str(rank).replace(",", "")], entries, [least])

    gains = np.zeros(builder.num_variables)
    gains[: len(items)] = weights * batch.live
    parts = positions[len(own) :]
    gains[variables[len(own) :]] = worth[len(own) :].astype(float) * _ratios(
        weights[parts], objective.weights[parts]
    )
    return BatchProgram(batch, builder.finish(gains), encoded, limits.ceilings)


def _ratios(weights: Floats, natural: Objects) -> Floats:
    return np.divide(weights, natural.astype(float), out=np.zeros(len(weights)), where=weights != 0)


def _worth_of_parts(batch: Batch, objective: Objective, encoded: dict[int, Encoded]) -> Objects:
    """What a unit of each variable that the encoding added is worth in the objective."""
    worth: list[Decimal] = []
    for position, parts in encoded.items():
        terms, size = size_terms(position, batch.divisible[position], parts)
        per_unit = Fraction(objective.weights[position]) / Fraction(size)
        worth += [
            objective.value(position, part)
            if objective.name == "value"
            else rounded(per_unit * Fraction(terms.get(variable, ZERO)), _SHARE_DECIMALS)
            for variable, part in parts.moves.items()
        ]
    return objects(worth)


def _add_links(builder: DecimalProgram, batch: Batch, encoded: dict[int, Encoded]) -> None:
    def settled(position: int) -> tuple[dict[int, Decimal], Decimal]:
        if position not in encoded:
            return {position: ONE}, ONE
        return size_terms(position, batch.divisible[position], encoded[position])

    ids = batch.transactions.id
    for follower, leaders in batch.leaders.items():
        for leader in leaders:
            (ahead, lead_size), (behind, size) = settled(leader), settled(follower)
            terms = {variable: value * size for variable, value in ahead.items()}
            terms |= {variable: -value * lead_size for variable, value in behind.items()}
            builder.add_row(f"after_{ids[follower]}_{ids[leader]}", terms)
    for name, members in batch.groups.items():
        for number, (one, other) in enumerate(pairwise(members), start=1):
            builder.add_row(f"group_{name}_{number}", {one: 1, other: -1}, equal=True)


class LimitRows:
    """Adds ``b + Σ xᵢvᵢ ≥ l`` for each account that could fall short, and the facilities' rows.

    Args:
        balances: Where the accounts stand if no variable moves.
        entries: The variable, the account and the change of each term.

    Attributes:
        ceilings: For the ``l`` of each pooled account, the rows that bound it from above.
    """

    def __init__(
        self, builder: DecimalProgram, batch: Batch, balances: Balances, entries: Entries
    ) -> None:
        self._builder, self._accounts, self._balances = builder, batch.accounts, balances
        count = len(batch.accounts)
        order = np.argsort(entries[1], kind="stable")
        self._variables, owners = entries[0][order], entries[1][order]
        self._changes = entries[2][order]
        self._starts = np.searchsorted(owners, np.arange(count + 1))
        level, floor = objects(balances.level[:count]), objects(balances.floor[:count])
        # The closing balance if every debit settles and no credit does. Variables beyond the
        # transactions' own are parts of those, and add nothing to it.
        debits = (self._changes < np.array(ZERO)) & (self._variables < len(batch.transactions))
        self._worst = level.copy()
        np.add.at(self._worst, owners[debits], self._changes[debits])

        self.ceilings: dict[int, list[int]] = {}
        needed = (self._worst < floor) & (np.diff(self._starts) > 0)
        for number, pool in enumerate(batch.facilities, start=count):
            needed[self._add_facility(pool, number)] = False
        parties, assets = batch.accounts.party[needed], batch.accounts.asset[needed]
        names = [f"balance_{party}_{asset}" for party, asset in zip(parties, assets, strict=True)]
        used, rows = needed[owners], np.cumsum(needed) - 1
        terms = rows[owners[used]], self._variables[used], self._changes[used]
        builder.add_rows(names, terms, floor[needed] - level[needed])

    def _add_facility(self, pool: Facility, number: int) -> list[int]:
        """Add ``r @ l ≥ p``. Returns the accounts that got an ``l``."""
        balances = self._balances
        if pool.pool_limit.is_infinite():
            return []
        worth = {
            account: balances.worth(account, balances.level[account]) for account in pool.accounts
        }
        # In floats, large balances that only just meet the limit could seem to miss it even if
        # nothing settles. Counting each l from its opening value takes them out of the row.
        relative = -balances.shortfall(number) < _TIGHT * sum(map(abs, worth.values()))
        pooled, terms, least = [], {}, balances.floor[number]
        for account in pool.accounts:
            touched = self._starts[account] < self._starts[account + 1]
            moves = touched and self._accounts.exchange_factor[account]
            if moves:
                pooled.append(account)
                variable, factor = self._add_pooled_account(account, relative)
                terms[variable] = factor
            if relative or not moves:
                least -= worth[account]
        if terms:
            self._builder.add_row(f"pool_{pool.party}_{pool.name}", terms, least)
        return pooled

    def _add_pooled_account(self, position: int, relative: bool) -> tuple[int, Decimal]:
        """Add an ``l``, in its row's own scale. Returns it and its factor in the pool."""
        account, floor = self._accounts[position], self._balances.floor[position]
        factor, kept = account.exchange_factor or ZERO, 1 - account.haircut
        if floor.is_infinite():
            floor = min(ZERO, self._worst[position])
        own = slice(*self._starts[position : position + 2])
        changes, level = self._changes[own], self._balances.level[position]
        ceilings = {"balance": (changes, level)}
        if floor == 0:
            factor *= kept
        elif kept != 1:
            # A haircut trims collateral but never debt: l ≤ min(balance, kept × balance).
            ceilings["haircut"] = (changes * np.array(kept), kept * level)
        origin = min(opening for _, opening in ceilings.values()) if relative else ZERO
        rows = {kind: (terms, origin - opening) for kind, (terms, opening) in ceilings.items()}
        sizes = [np.append(terms, objects([least])) for terms, least in rows.values()]
        numbers = np.concatenate([*sizes, objects([floor - origin])])
        scale = int(scales(np.zeros(len(numbers), dtype=np.intp), numbers, 1)[0])
        label = f"{account.party}_{account.asset}"
        lowest = float((floor - origin).scaleb(scale)) + 0.0
        variable = self._builder.add_variable(f"l_{label}", np.inf, lowest, integral=False)
        unit, variables = ONE.scaleb(-scale), np.append(self._variables[own], variable)
        self.ceilings[variable] = []
        for kind, (terms, least) in rows.items():
            entries = np.zeros_like(variables), variables, objects([*terms, -unit])
            added = self._builder.add_rows([f"{kind}_{label}"], entries, [least], scale)
            self.ceilings[variable] += added
        return variable, factor * unit
