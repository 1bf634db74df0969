"""The paper's three cases."""

from dataclasses import replace
from itertools import accumulate

import pytest

from qiskit_mbo import SlackCyclingOptimizer
from qiskit_mbo.settlement import TransactionSettlement, paper_case
from support.paper import OPTIMA, PAPER_SETTINGS, bits_of, most_probable


@pytest.mark.parametrize(("case", "qubits"), [("dvp", 3), ("facility", 3), ("payments", 7)])
def test_defaults_give_an_optimum_for_every_seed(case, qubits):
    program = paper_case(case).to_quadratic_program()
    for seed in range(20):
        result = SlackCyclingOptimizer(seed=seed).solve(program)
        assert result.num_qubits == qubits
        assert bits_of(result.x, qubits) in OPTIMA[case]
        assert most_probable(result) in OPTIMA[case]


def test_facility_settles_nothing_without_its_credit():
    batch = paper_case("facility")
    accounts = [replace(account, credit_limit=0) for account in batch.accounts]
    assert TransactionSettlement(batch.transactions, accounts).solve().settled == ()


def test_one_cycle_beats_joint_optimization_on_payments():
    program = paper_case("payments").to_quadratic_program()

    def outcomes(**steps):
        for seed in range(8):
            optimizer = SlackCyclingOptimizer(**PAPER_SETTINGS, **steps, reps=3, seed=seed)
            yield most_probable(optimizer.solve(program)) in OPTIMA["payments"]

    # SciPy's COBYLA takes most of the time. The benchmarks count twenty seeds.
    cycled = sum(outcomes(cycles=1, maxiter=100))
    assert cycled >= 7
    # Step 1 alone fails at least three times more. The seeds after that could not undo it.
    failures = accumulate(not is_optimal for is_optimal in outcomes(cycles=0, maxiter=300))
    assert 8 - cycled + 3 in failures
