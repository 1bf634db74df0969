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
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import Objects, objects
from qiskit_mbo.settlement.batch.exact import ONE, ZERO, exactly, rounded
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.priorities import Rank
from qiskit_mbo.settlement.model.draft import Draft
from qiskit_mbo.settlement.model.encodings import Encoded, Encoding, Shares, share_at, size_terms
from qiskit_mbo.settlement.model.ledger import Ledger, postings
from qiskit_mbo.settlement.model.limits import Limits

_SHARE_DECIMALS = 18
# A share such as a third has no decimal. A floor on counted steps is lowered by this much for each
# part, and by this share of itself, so that it cuts off no answer that reaches it.
_FLOOR_SLACK = Decimal("1e-12")


@dataclass(frozen=True)
class Model:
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
    *,
    encoding: Encoding | None = None,
    floors: Mapping[Rank, Decimal] | None = None,
    fixed: Mask | None = None,
    answer: Answer | None = None,
) -> Model:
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
    items, encoding, draft = batch.transactions, encoding or Shares(), Draft()
    free = batch.live if fixed is None else batch.live & ~fixed
    standing = (answer or Answer.nothing(items)).only(~free)
    lower, integral = standing.shares(), ~batch.is_divisible
    divisible = {i: division for i, division in batch.divisible.items() if free[i]}
    integral[list(divisible)] = encoding.is_integral
    draft.add_variables([f"x_{id}" for id in items.id], lower, np.maximum(lower, free), integral)
    encoded = {i: encoding.encode(draft, i, items.id[i], d) for i, d in divisible.items()}

    added = [(v, i, *part) for i, parts in encoded.items() for v, part in parts.moves.items()]
    own = np.flatnonzero(free)
    variables, positions, amounts, quantities = (
        np.concatenate([first, np.array([entry[column] for entry in added], dtype=first.dtype)])
        for column, first in enumerate((own, own, items.amount[own], items.quantity[own]))
    )
    index, accounts, changes = postings(batch, positions, amounts, quantities)
    limits = Limits(
        draft, batch, Ledger.after(batch, standing), (variables[index], accounts, changes)
    )
    _add_links(draft, batch, encoded)

    worth = np.r_[objective.weights[own], _worth_of_parts(batch, objective, encoded)]
    for rank, least in (floors or {}).items():
        members = objective.standing[positions] == list(objective.classes).index(rank)
        if objective.name != "value" and (counted := int(members[len(own) :].sum())):
            least -= _FLOOR_SLACK * (least + counted)
        entries = np.zeros(members.sum(), dtype=np.intp), variables[members], worth[members]
        draft.add_rows([str(rank).replace(",", "")], entries, [least])

    gains = np.zeros(draft.num_variables)
    gains[: len(items)] = weights * batch.live
    parts = positions[len(own) :]
    gains[variables[len(own) :]] = worth[len(own) :].astype(float) * _ratios(
        weights[parts], objective.weights[parts]
    )
    return Model(batch, draft.finish(gains), encoded, limits.ceilings)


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


def _add_links(draft: Draft, batch: Batch, encoded: dict[int, Encoded]) -> None:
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
            draft.add_row(f"after_{ids[follower]}_{ids[leader]}", terms)
    for name, members in batch.groups.items():
        for number, (one, other) in enumerate(pairwise(members), start=1):
            draft.add_row(f"group_{name}_{number}", {one: 1, other: -1}, equal=True)
