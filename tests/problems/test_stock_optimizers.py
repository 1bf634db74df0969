"""Our optimizers inside the stock ones that take another, and what a binary's bounds mean."""

import numpy as np
import pytest
from docplex.mp.model import Model
from qiskit.primitives import StatevectorSampler
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import (
    ADMMOptimizer,
    ADMMParameters,
    RecursiveMinimumEigenOptimizer,
    WarmStartQAOAOptimizer,
)
from qiskit_optimization.minimum_eigensolvers import QAOA
from qiskit_optimization.optimizers import COBYLA

from qiskit_mbo import (
    DecompositionOptimizer,
    HighsOptimizer,
    MixedBinaryProgram,
    SlackCyclingOptimizer,
    from_docplex_mp,
)
from support.models import enumerated_optimum

each_of_ours = pytest.mark.parametrize(
    "ours",
    [HighsOptimizer(), SlackCyclingOptimizer(seed=0), DecompositionOptimizer(seed=0)],
    ids=lambda optimizer: type(optimizer).__name__,
)


def qubo(seed, size=4):
    rng = np.random.default_rng(seed)
    program = QuadraticProgram()
    program.binary_var_list(size)
    set_objective = program.minimize if seed % 2 else program.maximize
    set_objective(1, rng.uniform(-9, 9, size), np.triu(rng.uniform(-9, 9, (size, size)), 1))
    return program


@each_of_ours
def test_inside_the_recursive_optimizer(ours):
    for program in map(qubo, range(4)):
        result = RecursiveMinimumEigenOptimizer(ours, min_num_vars_optimizer=ours).solve(program)
        assert result.fval == pytest.approx(enumerated_optimum(program))


@each_of_ours
def test_a_fixed_binary_stays_fixed_inside_the_recursive_optimizer(ours):
    model = Model()
    a, b, c = model.binary_var_list(3)
    a.ub, b.lb = 0, 1
    model.minimize(-5 * a + 4 * b - c + 2 * a * c)
    result = RecursiveMinimumEigenOptimizer(ours).solve(from_docplex_mp(model))
    assert result.x.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("kind", "lower", "upper"),
    [
        (QuadraticProgram, 0, 0),
        (QuadraticProgram, 0, 0.0),
        (QuadraticProgram, np.round(-1e-9), np.round(-1e-9)),
        (QuadraticProgram, 1, 1),
        (MixedBinaryProgram, 0, -0.0),
    ],
)
def test_bounds_that_a_user_sets_on_a_binary_hold(kind, lower, upper):
    program = kind()
    binary = program.binary_var()
    binary.lowerbound, binary.upperbound = lower, upper
    program.minimize(linear=[1 if lower else -1])
    assert HighsOptimizer().solve(program).x.tolist() == [lower]


@each_of_ours
def test_as_both_solvers_of_admm(ours):
    program = QuadraticProgram()
    program.binary_var_list(2)
    program.continuous_var(0, 5)
    program.minimize(linear=[-2, 3, -4], quadratic={(2, 2): 1})
    program.linear_constraint([1, 1, 1], "<=", 4)
    parameters = ADMMParameters(rho_initial=1, beta=10, maxiter=10)
    result = ADMMOptimizer(ours, ours, parameters).solve(program)
    assert result.x == pytest.approx([1, 0, 2], abs=1e-3)


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@each_of_ours
def test_as_the_pre_solver_of_warm_start_qaoa(ours):
    program = qubo(1)
    # With no margin, the circuit stays at the pre-solver's answer.
    qaoa = QAOA(StatevectorSampler(seed=0), COBYLA(maxiter=4))
    result = WarmStartQAOAOptimizer(ours, False, qaoa, epsilon=0).solve(program)
    assert result.fval == pytest.approx(enumerated_optimum(program))
