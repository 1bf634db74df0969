"""From a solver's floats to an audited answer in whole units, with its yes-or-no decisions.

Rounding each fraction on its own can starve a transaction that depended on it. A small integer
program over the parts alone finds a rounding that fits, and is classical like the fractions were.
With many parts there is often no such rounding, and chains of changes win back what was lost.
"""

import math
from collections import deque
from decimal import Decimal
from fractions import Fraction
from functools import cache
from itertools import chain

import numpy as np
from qiskit_optimization.algorithms import OptimizationResult

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.highs_model import load_model, silent_highs
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.columns import grouped
from qiskit_mbo.settlement.batch.exact import ZERO, exactly, plain
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.batch.records import Part, Transaction, share_of
from qiskit_mbo.settlement.model.annealing import BatchAnnealer
from qiskit_mbo.settlement.model.balances import Balances
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.model.program import BatchProgram

# Rounding that takes more than this share off a part is worth a second look.
_LOSS = 1e-9
_LEAST_PARTS_FOR_CHAINS = 20
_MAX_FREE_PARTS = 200
_MAX_NODES = 200
_SOLVER_TOLERANCE = 1e-6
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


def round_to_units(
    batch: Batch, objective: Objective, shares: Floats, why: str, refit_seconds: float = 0.0
) -> tuple[Answer, list[str]]:
    """Round a solver's shares, and repair them if they then fail the audit.

    Each attempt to win back what that lost, with other parts, may take ``refit_seconds``. Returns
    the answer, and a sentence on each change beyond rounding down.
    """
    rounded = round_down(batch, shares)
    answer, refits = repaired(batch, objective, rounded, shares), list[Floats | None]()
    lost = batch.is_divisible & (shares - answer.shares() > _LOSS)
    if refit_seconds and batch.divisible and (lost.any() or answer != rounded):
        if len(batch.divisible) >= _LEAST_PARTS_FOR_CHAINS:
            deadline = Deadline(refit_seconds)
            annealer = BatchAnnealer(batch, objective, np.random.default_rng(0))
            annealer.start_near(rounded)
            annealer.win_back(shares, deadline.seconds_left())
            refits.append(annealer.answer.shares())
        if len(batch.divisible) <= _MAX_FREE_PARTS:
            # The optimizer's own decisions first; what the repair left of them is the fallback.
            for decisions in [rounded] if rounded == answer else [rounded, answer]:
                refits.append(_best_parts(batch, objective, decisions, refit_seconds))
    for refit in refits:
        other = answer if refit is None else round_to_units(batch, objective, refit, why)[0]
        if objective.rank(other) > objective.rank(answer):
            answer, why = other, "to fit the parts into whole units"
    return answer, describe_changes(rounded, answer, why)


def _best_parts(
    batch: Batch, objective: Objective, answer: Answer, seconds: float
) -> Floats | None:
    """A share for each transaction: in whole units if it has parts, else as in ``answer``."""
    (weights, span), fixed = objective.ranked_weights, ~batch.is_divisible
    if not math.isfinite(span):
        return None
    model = BatchProgram(batch, objective, weights, in_units=True, fixed=fixed, answer=answer)
    arrays = model.arrays
    costs = np.where(arrays.lower < arrays.upper, arrays.costs, 0.0)
    highs = silent_highs(mip_max_nodes=_MAX_NODES, time_limit=seconds, mip_rel_gap=0.0)
    costs *= 1e6 / (np.abs(costs).max() or 1.0)
    load_model(highs, costs, arrays.bounds, arrays.rows, arrays.limits, arrays.integral)
    highs.run()
    solution = highs.getSolution()
    values = np.array(solution.col_value)
    found = solution.value_valid and len(values) == len(costs) and np.isfinite(values).all()
    return model.shares(values) if found else None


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
    if part is None or part == item.whole:
        return "settled" if part else "unsettled"
    if item.quantity:
        return f"{plain(part.quantity)} {item.security}"
    return f"{plain(part.amount)} {item.currency}"


@exactly
def repaired(batch: Batch, objective: Objective, answer: Answer, shares: Floats) -> Answer:
    """The answer, changed until it passes the audit.

    A part that is below its share goes up to the next where an account depends on it. After that,
    transactions are only cut, the least important first, so at worst nothing is left.
    """
    if not audit(batch, answer).violations:
        return answer
    return _ExactRepair(batch, objective, answer.only(batch.live)).run(shares)


class _ExactRepair:
    """Changes an answer in place, and keeps its balances in step."""

    def __init__(self, batch: Batch, objective: Objective, answer: Answer) -> None:
        self._batch, self._objective, self._answer = batch, objective, answer
        self._balances = Balances(batch, answer)
        self._unchecked = deque(self._balances.overdrawn())
        self._least_cut: dict[int, int] = {}
        self._debits = grouped(batch.legs[:, ::2].ravel().tolist())

    def _round_up_if_needed(self, position: int) -> None:
        division, balances = self._batch.divisible[position], self._balances
        larger = division.above(self._answer[position])
        share, moves = share_of(division.whole, larger), self._moves_to(position, larger)
        if any(self._answer.share(at) < share for at in self._batch.leaders.get(position, ())):
            return
        helped = [limit for limit, gain in balances.effects(moves).items() if gain > 0]
        if any(balances.shortfall(at) > 0 for at in helped) and not balances.shortfalls(moves):
            self._set(position, larger)

    def run(self, shares: Floats) -> Answer:
        for position in np.flatnonzero(self._batch.is_divisible & (self._answer.shares() < shares)):
            self._round_up_if_needed(int(position))
        leaders = chain(*self._batch.leaders.values(), self._batch.units)
        self._cut_followers(list(dict.fromkeys(leaders)))
        debtors = cache(self._ranked_debtors)
        while self._unchecked:
            limit = self._unchecked.popleft()
            while (shortfall := self._balances.shortfall(limit)) > 0:
                while (debtor := debtors(limit)[-1]) not in self._answer:
                    debtors(limit).pop()
                relief = Fraction(self._relief(debtor, limit))
                kept = 1 - Fraction(shortfall) / relief if relief > 0 else 0
                self._cut_to(debtor, kept * self._answer.share(debtor))
                self._cut_followers([debtor])
        return self._answer

    def _ranked_debtors(self, limit: int) -> list[int]:
        """The transactions that draw on a limit, with the one that is best cut first last."""
        pool = limit - len(self._batch.accounts)
        accounts = [limit] if pool < 0 else self._batch.facilities[pool].accounts
        debits = {leg // 2 for at in accounts for leg in map(int, self._debits.get(at, ()))}
        positions = sorted(position for position in debits if position in self._answer)

        def importance(position: int) -> tuple[bool, int, bool, Decimal, Decimal]:
            relief = self._relief(position, limit)
            standing, weight = self._objective.standing[position], self._objective.weights[position]
            return relief <= 0, -standing, position not in self._batch.divisible, weight, -relief

        return sorted(positions, key=importance, reverse=True)

    def _relief(self, position: int, limit: int) -> Decimal:
        return self._balances.effects(self._moves_to(position, None)).get(limit, ZERO)

    def _cut_followers(self, leaders: list[int]) -> None:
        answer = self._answer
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
            most = division.steps_in(self._answer[position]) - least
            part = division.at_most(min(most, math.floor(share * division.size)))
        self._set(position, part)

    def _moves_to(self, position: int, part: Part | None) -> dict[int, Decimal]:
        old, new = self._answer[position] or Part(ZERO, ZERO), part or Part(ZERO, ZERO)
        change = Part(new.amount - old.amount, new.quantity - old.quantity)
        return self._balances.moves(position, change)

    def _set(self, position: int, part: Part | None) -> None:
        moves = self._moves_to(position, part)
        self._unchecked.extend(self._balances.effects(moves))
        self._balances.book(moves)
        self._answer[position] = part


def interpret(batch: Batch, objective: Objective, result: OptimizationResult | Floats) -> Outcome:
    """Round the values, and repair them only if the rounding alone breaks a limit."""
    count = len(batch.transactions)
    model, results = BatchProgram(batch, objective, np.zeros(count)), []
    if isinstance(result, OptimizationResult):
        if result.x is None:
            raise InputError("the result holds no solution")
        results, names, result = [result], result.variable_names, result.x
        # The programs that a search solves differ from the exported one in their later variables.
        is_ours = names[:count] == model.arrays.names[:count].tolist()
        if is_ours and len(names) > model.arrays.num_variables:
            units = BatchProgram(batch, objective, np.zeros(count), in_units=True)
            result = units.shares(result) if names == units.arrays.names.tolist() else result
        elif is_ours:
            result = result[:count]
    shares = _checked_shares(batch, result, model.arrays.num_variables)
    if (shares[batch.is_divisible] > 0).any() and _nearly_feasible(model, shares):
        answer, adjustments = round_to_units(batch, objective, shares, "to pass the exact audit")
        return Outcome(answer, results, adjustments)
    return Outcome(round_down(batch, shares), results)


def _checked_shares(batch: Batch, values: Floats, num_variables: int) -> Floats:
    count = len(batch.transactions)
    try:
        point = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("expected a result or an array of numbers; verify() takes ids") from None
    if point.shape not in ((count,), (num_variables,)):
        raise InputError(f"expected a value for each of {count} transactions, not {point.shape}")
    shares = point[:count]
    nearest = np.where(batch.is_divisible, shares.clip(0, 1), shares > 0.5)
    for position in np.flatnonzero(~(np.abs(shares - nearest) <= 10 * _SOLVER_TOLERANCE)):
        expected = "from 0 to 1" if batch.is_divisible[position] else "0 or 1"
        id = batch.transactions.id[position]
        raise InputError(f"the value for {id!r} must be {expected}, not {shares[position]}")
    return shares


def _nearly_feasible(model: BatchProgram, shares: Floats) -> bool:
    arrays, point = model.arrays, model.point_at(shares)
    allowed = _SOLVER_TOLERANCE * (1 + arrays.row_sizes @ np.abs(point))
    # The shares are known to be in range, but one that is on hold must also be 0.
    return all(arrays.violations(point) <= allowed) and all(point <= arrays.upper + 1e-3)
