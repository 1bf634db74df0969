"""The paper's three cases."""

from dataclasses import replace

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

    def successes(**steps):
        optimizers = (
            SlackCyclingOptimizer(**PAPER_SETTINGS, **steps, reps=3, seed=s) for s in range(8)
        )
        return sum(most_probable(o.solve(program)) in OPTIMA["payments"] for o in optimizers)

    # SciPy's COBYLA takes most of the time. The benchmarks count twenty seeds.
    cycled = successes(cycles=1, maxiter=100)
    assert cycled >= 7
    assert successes(cycles=0, maxiter=300) <= cycled - 3
