"""From a solver's floats to an answer in whole units that keeps every limit and rule."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction

from qiskit_mbo.settlement.batch.assembly import Answer, Batch
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, plain
from qiskit_mbo.settlement.batch.parts import part_of, share_of, size_in_steps, steps_in
from qiskit_mbo.settlement.batch.records import Part, Transaction
from qiskit_mbo.settlement.model.ledger import Ledger, Limit, Moves, moves_of, net_moves

# A fraction this close below a whole unit is that unit, blurred by floating point.
_BLUR_IN_STEPS = Fraction(1, 10**6)
_BLUR_OF_SIZE = Fraction(1, 10**15)


def round_down(batch: Batch, shares: Sequence[float]) -> Answer:
    """Take each yes-or-no decision as it is, and each fraction down to whole units."""
    answer: Answer = {}
    for position, (item, share) in enumerate(zip(batch.transactions, shares, strict=True)):
        if position not in batch.divisible:
            part = item.whole if share > 0.5 else None
        elif share >= 1:
            part = item.whole
        else:
            size = size_in_steps(item)
            steps = Fraction(share) * size + _BLUR_IN_STEPS + _BLUR_OF_SIZE * size
            part = item.whole if steps >= size else part_of(item, math.floor(steps))
        if part is not None:
            answer[position] = part
    return answer


@exactly
def repair(
    batch: Batch, answer: Answer, weights: Sequence[Decimal], shares: Sequence[float]
) -> Answer:
    """Change an answer until it keeps every limit and rule.

    A part that was rounded down goes up a unit where an account depends on it. After that,
    transactions are only cut, the least important first, so at worst nothing is left.
    """
    mender = _Mender(batch, answer, weights)
    for position in sorted(batch.divisible):
        if share_of(batch.transactions[position], answer.get(position)) < shares[position]:
            mender.round_up_if_needed(position)
    mender.cut_until_sound()
    return mender.answer


@exactly
def add_what_fits(batch: Batch, answer: Answer, candidates: Iterable[int]) -> Answer:
    """Go through the candidates once, settling in full each one that fits at its turn."""
    answer = dict(answer)
    ledger = Ledger(batch, answer)
    tried: set[int] = set()
    for position in candidates:
        if position in answer or position in tried:
            continue
        unit = batch.unit(position)
        tried.update(unit)
        items = [batch.transactions[member] for member in unit]
        targets = {batch.position[target] for item in items for target in item.after}
        waiting = any(answer.get(t) != batch.transactions[t].whole for t in targets - set(unit))
        if waiting or any(item.hold for item in items):
            continue
        moves = net_moves(items)
        if not ledger.shortfalls(moves):
            ledger.book(moves)
            answer.update((member, batch.transactions[member].whole) for member in unit)
    return answer


def describe_changes(batch: Batch, before: Answer, after: Answer, why: str) -> list[str]:
    """One sentence for each transaction that the two answers treat differently."""
    sentences = []
    for position in sorted(before.keys() | after.keys()):
        item, old, new = batch.transactions[position], before.get(position), after.get(position)
        if old != new:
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
    def __init__(self, batch: Batch, answer: Answer, weights: Sequence[Decimal]) -> None:
        self.answer = dict(answer)
        self._batch = batch
        self._weights = weights
        self._ledger = Ledger(batch, answer)
        self._unchecked: deque[Limit] = deque(self._ledger.level)
        self._least_cut: dict[int, int] = {}
        self._followers = defaultdict(list)
        for position, item in enumerate(batch.transactions):
            for target in item.after:
                self._followers[batch.position[target]].append(position)
        for members in batch.groups.values():
            # A ring passes one member's fall on to all the others.
            for member, follower in zip(members, members[1:] + members[:1], strict=True):
                self._followers[member].append(follower)

    def round_up_if_needed(self, position: int) -> None:
        item = self._batch.transactions[position]
        larger = part_of(item, steps_in(item, self.answer.get(position)) + 1)
        share = share_of(item, larger)
        if any(self._share(self._batch.position[target]) < share for target in item.after):
            return
        moves = self._moves_to(position, larger)
        effects = self._ledger.effects(moves)
        needed = any(gain > 0 < self._ledger.shortfall(limit) for limit, gain in effects.items())
        if needed and not self._ledger.shortfalls(moves):
            self._set(position, larger)

    def cut_until_sound(self) -> None:
        for position in [p for p in self.answer if self._batch.transactions[p].hold]:
            self._set(position, None)
        self._cut_followers(list(self._followers))
        debtors = self._debtors()
        ranked: set[Limit] = set()
        while self._unchecked:
            limit = self._unchecked.popleft()
            while self._ledger.shortfall(limit) > 0:
                stack = debtors[limit]
                if limit not in ranked:
                    ranked.add(limit)
                    self._rank(stack, limit)
                while stack[-1] not in self.answer:
                    stack.pop()
                self._cut_for(limit, stack[-1])

    def _debtors(self) -> dict[Limit, list[int]]:
        debtors: dict[Limit, list[int]] = defaultdict(list)
        for position in self.answer:
            for key, change in moves_of(self._batch.transactions[position]).items():
                if change < 0:
                    debtors[key].append(position)
                    if pool := self._ledger.facility_of.get(key):
                        debtors[pool].append(position)
        return debtors

    def _rank(self, stack: list[int], limit: Limit) -> None:
        """Put last the transaction that is best cut first."""

        def importance(position: int) -> tuple[bool, int, bool, Decimal, Decimal]:
            relief = self._relief(position, limit)
            priority = self._batch.transactions[position].priority
            whole = position not in self._batch.divisible
            return relief <= 0, priority, whole, self._weights[position], -relief

        stack.sort(key=importance, reverse=True)

    def _relief(self, position: int, limit: Limit) -> Decimal:
        return self._ledger.effects(self._moves_to(position, None)).get(limit, ZERO)

    def _cut_for(self, limit: Limit, position: int) -> None:
        relief = self._relief(position, limit)
        keep = Fraction(0)
        if relief > 0:
            keep = 1 - Fraction(self._ledger.shortfall(limit)) / Fraction(relief)
        self._cut_to(position, keep * self._share(position))
        self._cut_followers([position])

    def _cut_followers(self, leaders: list[int]) -> None:
        while leaders:
            leader = leaders.pop()
            for follower in self._followers.get(leader, ()):
                if self._share(follower) > self._share(leader):
                    self._cut_to(follower, self._share(leader))
                    leaders.append(follower)

    def _cut_to(self, position: int, share: Fraction) -> None:
        item = self._batch.transactions[position]
        steps = 0
        if position in self._batch.divisible:
            # Parts in a cycle could shave each other a cent at a time; growing cuts end that.
            least = self._least_cut.get(position, 1)
            self._least_cut[position] = 2 * least
            most = steps_in(item, self.answer[position]) - least
            steps = min(most, math.floor(share * size_in_steps(item)))
        self._set(position, part_of(item, steps))

    def _share(self, position: int) -> Fraction:
        return share_of(self._batch.transactions[position], self.answer.get(position))

    def _moves_to(self, position: int, part: Part | None) -> Moves:
        old, new = self.answer.get(position, Part(ZERO, ZERO)), part or Part(ZERO, ZERO)
        change = Part(new.amount - old.amount, new.quantity - old.quantity)
        return moves_of(self._batch.transactions[position], change)

    def _set(self, position: int, part: Part | None) -> None:
        moves = self._moves_to(position, part)
        self._unchecked.extend(self._ledger.effects(moves))
        self._ledger.book(moves)
        if part is None:
            del self.answer[position]
        else:
            self.answer[position] = part
