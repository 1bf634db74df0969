"""Random batches with every rule, judged in exact fractions and against enumeration."""

import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from qiskit_optimization.algorithms import OptimizationResult, OptimizationResultStatus

from qiskit_mbo import UnsupportedModelError, algorithms
from qiskit_mbo.settlement import TransactionSettlement
from qiskit_mbo.settlement.model.program import BatchProgram
from support.batches import (
    RATES,
    batches,
    best_by_enumeration,
    closing_balances,
    is_allowed,
    parts_in,
    whole_answers,
    worth_by_class,
)

# One test takes both, as drawing a batch costs as much as solving it.
SOLVERS = algorithms.HighsOptimizer, algorithms.SlackCyclingOptimizer


# Shrinking a failure would take hundreds of further solves.
UNSHRUNK = settings(phases=[Phase.generate])


class Guesser:
    """Returns any point within the bounds, and calls it a success."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def solve(self, problem):
        x = np.minimum(1, 2 * self.rng.random(problem.get_num_vars()))
        return OptimizationResult(x, 0.0, problem.variables, OptimizationResultStatus.SUCCESS)


def assert_sound(settlement, report):
    parts = parts_in(report, settlement)
    assert report.status == "SUCCESS"
    assert is_allowed(settlement, parts)
    assert report.closing_balances == closing_balances(settlement, parts)
    change = Counter()
    for account in settlement.accounts:
        closing = report.closing_balances[account.party, account.asset]
        change[account.asset] += Fraction(closing) - Fraction(account.balance)
    assert not any(change.values())
    for item in settlement.transactions:
        amount, quantity = report.partial.get(item.id, (0, 0))
        assert quantity % 1 == 0
        assert amount % (1 if item.currency == "JPY" else Decimal("0.01")) == 0


@UNSHRUNK
@given(settlement=batches())
def test_assets_are_conserved_and_no_limit_is_broken(settlement):
    for solver in SOLVERS:
        assert_sound(settlement, settlement.solve(solver(seed=0)))


@UNSHRUNK
@given(settlement=batches(partial=False))
def test_small_batches_match_enumeration(settlement):
    best = best_by_enumeration(settlement)
    for solver in SOLVERS:
        assert list(settlement.solve(solver(seed=0)).objective_by_priority.values()) == best


@settings(max_examples=100)
@given(batches(), st.integers(0, 1000))
def test_even_a_wrong_optimizer_yields_a_sound_report(settlement, seed):
    assert_sound(settlement, settlement.solve(Guesser(seed)))


@given(batches(max_size=5))
def test_audit_agrees_with_the_judge(settlement):
    for _, parts in whole_answers(settlement):
        assert settlement.verify(list(parts)).feasible == is_allowed(settlement, parts)


@given(batches(partial=False, wide=False, max_size=5))
def test_program_allows_and_ranks_answers_as_the_rules_do(settlement):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program = settlement.to_quadratic_program()
        except UnsupportedModelError:
            assume(False)
    weights, ranked = np.zeros(len(settlement.transactions)), []
    model = BatchProgram(settlement._batch, settlement._objective, weights)
    for bits, parts in whole_answers(settlement):
        point = model.point_at(bits)
        assert model.arrays.is_feasible(point) == is_allowed(settlement, parts)
        ranked.append((worth_by_class(settlement, parts), program.objective.evaluate(point)))
    for worth, value in ranked:
        assert all(value > other for less, other in ranked if less < worth)


@given(batches(wide=False))
def test_blockers_and_top_ups_are_true(settlement):
    report = settlement.solve(Guesser(0))
    parts = parts_in(report, settlement)
    whole = {item.id: item.whole for item in settlement.transactions}
    assert report.blockers.keys() == {*report.unsettled, *report.partial}
    for item in settlement.transactions:
        if item.id in report.unsettled and item.group is None:
            blocked = report.blockers[item.id][0].kind != "search"
            assert blocked != is_allowed(settlement, parts | {item.id: item.whole})
    for top_up in report.top_ups:

        def topped_up(amount, top_up=top_up):
            for account in settlement.accounts:
                if (account.party, account.asset) == (top_up.party, top_up.name):
                    # As credit, which leaves the floor of the account's facility where it is.
                    account = replace(account, credit_limit=account.credit_limit + amount)
                elif (account.party, account.facility) == (top_up.party, top_up.name):
                    account = replace(account, pool_limit=account.pool_limit + amount)
                yield account

        released = parts | {id: whole[id] for id in top_up.released}
        for amount, enough in ((top_up.amount, True), (top_up.amount * 999 / 1000, False)):
            richer = TransactionSettlement(settlement.transactions, topped_up(amount))
            assert is_allowed(richer, released) == enough


@given(batches())
def test_output_verifies_and_carries_over(settlement):
    report = settlement.solve(Guesser(1))
    with tempfile.TemporaryDirectory() as folder:
        paths = settlement.write_output(report, folder)
        verified = settlement.verify(paths["settled"])
        carried = TransactionSettlement.from_files(
            paths["unsettled"], paths["closing_accounts"], settlement.objective, rates=RATES
        )
    assert (verified.settled, verified.partial) == (report.settled, report.partial)
    assert {(a.party, a.asset): a.balance for a in carried.accounts} == report.closing_balances
    for before, after in zip(settlement.accounts, carried.accounts, strict=True):
        assert replace(before, balance=after.balance) == after
    left = {item.id: item for item in carried.transactions}
    for item in settlement.transactions:
        if item.id not in report.settled:
            rest, (amount, quantity) = left.pop(item.id), report.partial.get(item.id, (0, 0))
            assert rest == replace(
                item,
                amount=item.amount - amount,
                quantity=item.quantity - quantity,
                weight=rest.weight if item.id in report.partial else item.weight,
                after=[id for id in item.after if id not in report.settled],
            )
    assert not left
