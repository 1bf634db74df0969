"""The answer does not depend on the units."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram
from scipy import sparse

from qiskit_mbo import (
    HighsOptimizer,
    ScipOptimizer,
    SlackCyclingOptimizer,
    UnboundedError,
    read_model,
)
from qiskit_mbo.problems.form.bounds import tighten_big_m
from qiskit_mbo.problems.form.structure import is_psd
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from qiskit_mbo.problems.subproblem.refinement import warn_of_precision
from support import rescaling

CASES = tomllib.loads(Path(__file__).with_name("scaling_cases.toml").read_text())
OPTIMIZERS = {"cycling": SlackCyclingOptimizer, "highs": HighsOptimizer, "scip": ScipOptimizer}


@pytest.mark.parametrize("name", CASES)
def test_models_in_awkward_units(name, tmp_path):
    case, path = CASES[name], tmp_path / "model.lp"
    path.write_text(case["model"])
    optimizer = OPTIMIZERS[case.get("solver", "cycling")](seed=0)
    if case.get("unbounded"):
        with pytest.raises(UnboundedError):
            optimizer.solve(read_model(path))
    else:
        result = optimizer.solve(read_model(path))
        assert result.status.name == "SUCCESS"
        assert result.fval == pytest.approx(case["objective"], abs=1e-6, rel=1e-10)


@pytest.mark.parametrize("seed", range(100))
def test_the_optimum_does_not_move_with_the_units(seed):
    # Each kind meets each solver, and the quantum optimizer most often.
    solver = ("cycling", "highs", "cycling", "scip")[seed // len(rescaling.KINDS) % 4]
    assert rescaling.fault(seed, solver) is None


@given(st.integers(0, 10**6))
def test_tightening_keeps_the_feasible_points(seed):
    rng, program = np.random.default_rng(seed), QuadraticProgram()
    program.binary_var_list(2)
    program.continuous_var_list(2, -3, 5)
    program.linear_constraint([0, 0, 1, 1], "<=", 4)
    for sign in rng.choice([-1, 1], 2):
        big = 10**6 * rng.integers(-1, 2, 2)
        row, limit = np.r_[big, rng.integers(1, 4, 2)], big.clip(0).sum() + rng.integers(3)
        program.linear_constraint(sign * row, "<=" if sign > 0 else ">=", sign * limit)
    arrays = to_arrays(program)
    tight = tighten_big_m(arrays)
    points = np.vstack([rng.integers(2, size=(2, 400)), rng.integers(-6, 11, (2, 400)) / 2])
    assert (tight.is_feasible(points) == arrays.is_feasible(points)).all()
    assert tight.row_sizes.max() < 40


@pytest.mark.parametrize("big", [1e6 + 0.1, 3.871890023053087e16])
def test_a_tightened_gate_still_closes_exactly(big):
    program = QuadraticProgram()
    program.binary_var()
    program.continuous_var(0, 7)
    program.linear_constraint([big, 1], "<=", big)
    tight = tighten_big_m(to_arrays(program))
    assert 7 <= tight.rows[0, 0] == tight.row_upper[0] < 100


@pytest.mark.parametrize(("size", "density"), [(6, 1.0), (150, 0.015), (150, 1.0)])
def test_convexity_is_judged_alike_in_any_units(size, density):
    rng = np.random.default_rng(size)
    factor = sparse.random_array((size // 2, size), density=density, rng=rng)
    factor = factor @ sparse.diags_array(10 ** rng.uniform(-8, 8, size))
    singular = sparse.csr_array(factor.T @ factor)
    assert is_psd(singular)
    assert not is_psd(sparse.csr_array(singular - sparse.diags_array(1e-6 * singular.diagonal())))


def test_a_cost_of_many_squares_needs_no_dense_matrix():
    assert is_psd(sparse.csr_array(sparse.kron(sparse.eye_array(100_000), np.ones((3, 3)))))


@pytest.mark.parametrize(
    ("rows", "costs", "point", "named"),
    [
        ([[1, -1]], [0, 0], [1e12, 1e12 - 0.5], "constraint 'c0' can hold"),
        ([], [0.1, -0.1], [1e15 + 1, 1e15], "digits of the objective"),
        ([[1, 1e-30], [1e-30, 1]], [0, 0], [0, 0], "from 1e-30 to 1"),
    ],
)
def test_what_floating_point_cannot_decide_is_named(rows, costs, point, named):
    program = QuadraticProgram()
    program.continuous_var_list(2)
    program.minimize(linear=costs)
    for row in rows:
        program.linear_constraint(row, "<=", 0)
    with pytest.warns(RuntimeWarning, match=named):
        warn_of_precision(to_arrays(program), np.array(point, float))


def test_awkward_units_alone_give_no_warning():
    for seed in range(len(rescaling.KINDS)):
        arrays = to_arrays(rescaling.rescaled(rescaling.plain_model(seed), seed)[0])
        with warnings.catch_warnings(action="error"):
            warn_of_precision(arrays, arrays.resting_point())


@pytest.mark.parametrize(("seed", "solver"), [(107, "cycling"), (276, "cycling"), (345, "highs")])
def test_limits_that_are_met_only_to_rounding_cut_off_no_optimum(seed, solver):
    assert rescaling.fault(seed, solver) is None
