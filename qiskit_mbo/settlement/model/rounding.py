"""From a solver's floats to an answer in whole units that keeps every limit and rule."""

import math
from collections import deque
from decimal import Decimal
from fractions import Fraction
from itertools import chain

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, plain
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.parts import share_of
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.model.balances import Balances

# A fraction this close below a whole unit is that unit, blurred by floating point.
_BLUR_IN_STEPS = Fraction(1, 10**6)
_BLUR_OF_SIZE = Fraction(1, 10**15)


@exactly
def round_down(batch: Batch, shares: Floats) -> Answer:
    """Take each yes-or-no decision as it is, and each fraction down to an allowed part."""
    answer = Answer(batch.transactions, shares > 0.5)
    for position, division in batch.divisible.items():
        if 0 < shares[position] < 1:
            steps = (Fraction(shares[position]) + _BLUR_OF_SIZE) * division.size + _BLUR_IN_STEPS
            answer[position] = division.at_most(steps)
    return answer


@exactly
def repair(batch: Batch, objective: Objective, answer: Answer, shares: Floats) -> Answer:
    """Change an answer until it keeps every limit and rule.

    A part that was rounded down goes up to the next where an account depends on it. After that,
    transactions are only cut, the least important first, so at worst nothing is left.
    """
    mender = _Mender(batch, objective, answer.only(batch.live))
    for position in np.flatnonzero(mender.answer.shares() < shares).tolist():
        if position in batch.divisible:
            mender.round_up_if_needed(position)
    mender.cut_until_sound()
    return mender.answer


def describe_changes(before: Answer, after: Answer, why: str) -> list[str]:
    """One sentence for each transaction that the two answers treat differently."""
    differing = np.flatnonzero(before.whole != after.whole).tolist()
    sentences = []
    for position in sorted({*differing, *before.parts, *after.parts}):
        if (old := before[position]) != (new := after[position]):
            item = before.transactions[position]
            sentences.append(f"{item.id} went from {_size(item, old)} to {_size(item, new)} {why}")
    return sentences


def _size(item: Transaction, part: Part | None) -> str:
    if part is None:
        return "unsettled"
    if part == item.whole:
        return "settled"
    if item.quantity:
        return f"{plain(part.quantity)} {item.security}"
    return f"{plain(part.amount)} {item.currency}"


class _Mender:
    def __init__(self, batch: Batch, objective: Objective, answer: Answer) -> None:
        self.answer = answer
        self._batch = batch
        self._objective = objective
        self._balances = balances = Balances(batch, answer)
        self._unchecked = deque(balances.overdrawn())
        self._least_cut: dict[int, int] = {}
        givers = batch.legs[:, ::2].ravel()
        self._debits = np.argsort(givers, kind="stable")
        self._starts = np.searchsorted(givers[self._debits], np.arange(len(batch.accounts) + 1))

    def round_up_if_needed(self, position: int) -> None:
        division = self._batch.divisible[position]
        larger = division.above(self.answer[position])
        share = share_of(division.whole, larger)
        leaders = self._batch.leaders.get(position, ())
        if any(self.answer.share(leader) < share for leader in leaders):
            return
        moves = self._moves_to(position, larger)
        effects = self._balances.effects(moves)
        needed = any(gain > 0 < self._balances.shortfall(limit) for limit, gain in effects.items())
        if needed and not self._balances.shortfalls(moves):
            self._set(position, larger)

    def cut_until_sound(self) -> None:
        self._cut_followers(
            [*dict.fromkeys(chain(*self._batch.leaders.values(), self._batch.units))]
        )
        debtors: dict[int, list[int]] = {}
        while self._unchecked:
            limit = self._unchecked.popleft()
            while self._balances.shortfall(limit) > 0:
                if limit not in debtors:
                    debtors[limit] = self._ranked_debtors(limit)
                stack = debtors[limit]
                while stack[-1] not in self.answer:
                    stack.pop()
                self._cut_for(limit, stack[-1])

    def _ranked_debtors(self, limit: int) -> list[int]:
        """The transactions that draw on a limit, with the one that is best cut first last."""
        pool = limit - len(self._batch.accounts)
        accounts = [limit] if pool < 0 else self._batch.facilities[pool].accounts
        debits = (self._debits[self._starts[at] : self._starts[at + 1]] // 2 for at in accounts)
        positions = sorted({i for some in debits for i in some.tolist() if i in self.answer})

        def importance(position: int) -> tuple[bool, int, bool, Decimal, Decimal]:
            relief = self._relief(position, limit)
            standing, weight = self._objective.standing[position], self._objective.weights[position]
            return relief <= 0, -standing, position not in self._batch.divisible, weight, -relief

        return sorted(positions, key=importance, reverse=True)

    def _relief(self, position: int, limit: int) -> Decimal:
        return self._balances.effects(self._moves_to(position, None)).get(limit, ZERO)

    def _cut_for(self, limit: int, position: int) -> None:
        relief = self._relief(position, limit)
        keep = Fraction(0)
        if relief > 0:
            keep = 1 - Fraction(self._balances.shortfall(limit)) / Fraction(relief)
        self._cut_to(position, keep * self.answer.share(position))
        self._cut_followers([position])

    def _cut_followers(self, leaders: list[int]) -> None:
        answer = self.answer
        while leaders:
            leader = leaders.pop()
            for follower in () if answer.whole[leader] else self._batch.followers(leader):
                if follower in answer and answer.share(follower) > answer.share(leader):
                    self._cut_to(follower, answer.share(leader))
                    leaders.append(follower)

    def _cut_to(self, position: int, share: Fraction) -> None:
        part = None
        if division := self._batch.divisible.get(position):
            # Parts in a cycle could shave each other a cent at a time; growing cuts end that.
            least = self._least_cut.get(position, 1)
            self._least_cut[position] = 2 * least
            most = division.steps_in(self.answer[position]) - least
            part = division.at_most(min(most, math.floor(share * division.size)))
        self._set(position, part)

    def _moves_to(self, position: int, part: Part | None) -> dict[int, Decimal]:
        old, new = self.answer[position] or Part(ZERO, ZERO), part or Part(ZERO, ZERO)
        change = Part(new.amount - old.amount, new.quantity - old.quantity)
        return self._balances.moves(position, change)

    def _set(self, position: int, part: Part | None) -> None:
        moves = self._moves_to(position, part)
        self._unchecked.extend(self._balances.effects(moves))
        self._balances.book(moves)
        self.answer[position] = part
