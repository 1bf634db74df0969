import itertools
import signal
import time
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit_optimization import INFINITY, QuadraticProgram
from scipy.optimize import lsq_linear

from qiskit_mbo import (
    HighsOptimizer,
    InputError,
    MixedBinaryProgram,
    UnboundedError,
    UnsupportedModelError,
)
from qiskit_mbo.algorithms.exact.highs import _HighsSearch
from qiskit_mbo.problems.mixed_binary_program import to_arrays

seeds = st.integers(0, 10**6)


def binaries(count):
    program = QuadraticProgram()
    program.binary_var_list(count)
    return program, np.array(list(itertools.product((0, 1), repeat=min(count, 12))))


def amounts(rng, count):
    """Whole numbers up to 10¹⁴: of every size, or huge ones that differ in the last digit."""
    if rng.random() < 0.5:
        return (10 ** rng.uniform(0, 14, count)).astype(np.int64)
    return 10 ** rng.integers(5, 15) * rng.integers(2, size=count) + rng.integers(1, 5, count)


@settings(max_examples=100)
@given(seeds, st.sampled_from([1, 100]))
def test_wide_rows_and_costs_match_exact_enumeration(seed, cents):
    rng = np.random.default_rng(seed)
    program, points = binaries(9)
    values = amounts(rng, 9)
    program.maximize(linear=values / cents)
    allowed = np.ones(len(points), dtype=bool)
    witness = points[rng.integers(len(points))]
    for sense in rng.choice(["<=", ">=", "=="], 3, p=[0.45, 0.45, 0.1]):
        row = amounts(rng, 9) * rng.integers(-1, 2, 9)
        limit = row @ witness + rng.integers(-1, 2)
        program.linear_constraint(row / cents, str(sense), limit / cents)
        excess = points @ row - limit
        allowed &= {"<=": excess <= 0, ">=": excess >= 0, "==": excess == 0}[sense]
    # Unlike solve, this spends no time on naming the rows that make a program infeasible.
    result = HighsOptimizer()._solve_once(program, to_arrays(program), None)
    if allowed.any():
        assert result.proven_optimal
        assert result.x.tolist() in points[allowed].tolist()
        assert result.x.astype(np.int64) @ values == (points[allowed] @ values).max()
    else:
        assert (result.x, result.stop_reason) == (None, "infeasible")


@settings(max_examples=60)
@given(seeds)
def test_wide_rows_that_share_continuous_credit(seed):
    rng = np.random.default_rng(seed)
    program, points = binaries(8)
    program.continuous_var_list(2, name="credit")
    flows = amounts(rng, 16).reshape(2, 8) * rng.choice([-1, 1], (2, 8))
    needed = np.maximum(points @ flows.T, 0) @ [1, 2]
    pool = max(rng.choice(needed) - 1, 0)
    program.linear_constraint([*flows[0], -1, 0], "<=", 0)
    program.linear_constraint([*flows[1], 0, -1], "<=", 0)
    program.linear_constraint({8: 0.5, 9: 1}, "<=", pool / 2)
    values = amounts(rng, 8)
    program.maximize(linear=[*values, 0, 0])
    result = HighsOptimizer().solve(program)
    assert result.x[:8].tolist() in points[needed <= pool].tolist()
    assert result.fval == (points[needed <= pool] @ values).max()


@given(seeds)
def test_a_fraction_beside_wide_amounts(seed):
    rng = np.random.default_rng(seed)
    program, points = binaries(6)
    program.continuous_var(0, 1)
    sizes = amounts(rng, 7)
    limit = int(points[rng.integers(64)] @ sizes[:6] + rng.integers(3))
    program.linear_constraint(sizes, "<=", limit)
    program.maximize(linear=[1] * 7)
    best = max(
        int(point.sum()) + min(1, Fraction(room, int(sizes[6])))
        for point in points
        if (room := limit - int(point @ sizes[:6])) >= 0
    )
    assert HighsOptimizer().solve(program).fval == pytest.approx(float(best), rel=2e-6)


def test_one_unit_counts_where_the_total_is_past_float_precision():
    program, _ = binaries(200)
    program.linear_constraint([10**14 + 1] * 199 + [1], "<=", 100 * (10**14 + 1))
    program.maximize(linear=[2] * 199 + [1])
    assert HighsOptimizer().solve(program).fval == 200


@settings(max_examples=15)
@given(seeds)
def test_products_with_binaries_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    program, points = binaries(4)
    program.integer_var(-2, 3)

    def products():
        matrix = rng.normal(size=(5, 5))
        matrix[4, 4] = 0
        return matrix

    (program.maximize if seed % 2 else program.minimize)(1.5, rng.normal(size=5), products())
    program.quadratic_constraint(rng.normal(size=5), products(), "<=", 0.5)
    feasible = [[*p, i] for p in points for i in range(-2, 4) if program.is_feasible([*p, i])]
    best = (max if seed % 2 else min)(map(program.objective.evaluate, feasible))
    result = HighsOptimizer(seed=seed).solve(program)
    assert (result.fval, result.bound) == pytest.approx((best, best))
    assert result.x.tolist() in feasible


def test_a_binary_times_a_continuous_variable():
    program, _ = binaries(2)
    program.continuous_var(-3, 5, "y")
    program.minimize(linear={"y": -1, 0: 1}, quadratic={(0, "y"): 4, (1, "y"): -0.5})
    result = HighsOptimizer().solve(program)
    assert (result.x.tolist(), result.fval) == ([1, 0, -3], -8)


@given(seeds)
def test_convex_programs_match_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(rng.integers(2, 7), 4)), rng.normal(size=1) * 3
    target = np.resize(target, len(matrix))
    program = QuadraticProgram()
    program.continuous_var_list(4, -1, 1)
    program.maximize(-target @ target, 2 * target @ matrix, -matrix.T @ matrix)
    expected = -2 * lsq_linear(matrix, target, (-1, 1), method="bvls").cost
    assert HighsOptimizer().solve(program).fval == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda p: p.minimize(quadratic={(0, 0): 1, (0, 1): 3, (1, 1): 1}), "not convex"),
        (lambda p: p.maximize(quadratic={(0, 0): 1}), "not concave"),
        (lambda p: p.quadratic_constraint({}, {(0, 1): 1}, name="area"), "constraint 'area'"),
        (lambda p: (p.binary_var(), p.minimize(quadratic={(0, 0): 1})), "integer variables"),
        (lambda p: (p.binary_var(), p.minimize(quadratic={(0, 2): 1})), "finite bounds on 'y0'"),
    ],
)
def test_the_rest_is_refused_by_name(spoil, named):
    program = QuadraticProgram()
    program.continuous_var_list(2, name="y")
    spoil(program)
    assert named in HighsOptimizer().get_compatibility_msg(program)
    with pytest.raises(UnsupportedModelError, match=named):
        HighsOptimizer().solve(program)


def test_functions_are_refused():
    program = MixedBinaryProgram.from_functions(1, [(0, 1)], linear=lambda y: y)
    with pytest.raises(UnsupportedModelError, match="from_functions"):
        HighsOptimizer().solve(program)


@pytest.mark.parametrize("kind", ["linear", "mixed", "quadratic"])
def test_unbounded_is_told_from_infeasible(kind):
    program = QuadraticProgram()
    program.continuous_var(-INFINITY, 0)
    (program.binary_var if kind == "mixed" else program.continuous_var)()
    program.minimize(linear={0: 1}, quadratic={(1, 1): 1} if kind == "quadratic" else {})
    with pytest.raises(UnboundedError):
        HighsOptimizer().solve(program)
    program.linear_constraint({1: 1}, "<=", -1)
    result = HighsOptimizer().solve(program)
    assert (result.status.name, result.x, result.bound) == ("INFEASIBLE", None, np.inf)
    assert "infeasible" in str(result)
    assert "infeasible" in result.prettyprint()


def test_empty_programs():
    program = QuadraticProgram()
    program.maximize(constant=4)
    result = HighsOptimizer().solve(program)
    assert (result.x.tolist(), result.fval, result.proven_optimal) == ([], 4, True)
    program.linear_constraint({}, ">=", 1)
    assert HighsOptimizer().solve(program).stop_reason == "infeasible"


def market_split():
    """Far too hard to finish, with one known feasible point."""
    rng = np.random.default_rng(0)
    program, _ = binaries(60)
    known = rng.integers(2, size=60)
    for row in rng.integers(100, size=(7, 60)):
        program.linear_constraint(row, "==", row @ known)
    program.maximize(linear=rng.integers(1, 9, 60))
    return program, known


def test_out_of_time_is_told_from_infeasible_and_keeps_the_start():
    program, known = market_split()
    result = HighsOptimizer(time_limit=0.2).solve(program)
    assert (result.status.name, result.x, result.stop_reason) == ("FAILURE", None, "time_limit")
    result = HighsOptimizer(time_limit=0.2).solve(program, initial_solution=known)
    assert (result.status.name, result.proven_optimal) == ("SUCCESS", False)
    assert result.bound > result.fval >= program.objective.evaluate(known)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    program, _ = market_split()
    for row in program.linear_constraints:
        row.sense = row.Sense.LE
    run = _HighsSearch._run

    def press_at_first_gain(self, highs, *args):
        def press(event):
            if any(event.data_out.mip_solution) and not self.is_interrupted:
                signal.raise_signal(signal.SIGINT)
                # The solve could end before the main thread next looks for a signal.
                give_up = time.monotonic() + 10
                while not self.is_interrupted and time.monotonic() < give_up:
                    time.sleep(0.01)

        highs.cbMipImprovingSolution.subscribe(press)
        return run(self, highs, *args)

    monkeypatch.setattr(_HighsSearch, "_run", press_at_first_gain)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = HighsOptimizer().solve(program)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.stop_reason == "interrupted"
    assert result.fval > 0
    assert program.is_feasible(result.x)


def test_stages_share_the_time():
    optimizer = HighsOptimizer(time_limit=6, seed=3)
    stage = optimizer.for_stage(1, 3)
    assert (stage.time_limit, stage.seed, optimizer.time_limit) == (2, 3, 6)
    assert HighsOptimizer().for_stage(0, 2).time_limit is None


def test_bad_settings():
    for limit in (0, -1, float("nan"), "5"):
        with pytest.raises(InputError, match="time_limit"):
            HighsOptimizer(time_limit=limit)
    with pytest.raises(InputError, match="seed"):
        HighsOptimizer(seed=-1)
    for start in ([1], [0, float("nan")], "ab"):
        with pytest.raises(InputError, match="each of the 2 variables"):
            HighsOptimizer().solve(binaries(2)[0], start)


def test_a_huge_cost_out_of_reach_does_not_hide_small_ones():
    program, _ = binaries(3)
    program.continuous_var(0, 1)
    program.linear_constraint([10**14, 1, 2, 1], "<=", 3)
    program.maximize(linear=[10**14, 3, 4, 2])
    assert HighsOptimizer().solve(program).fval == pytest.approx(7)


def test_a_model_whose_optimum_highs_presolve_loses():
    program, _ = binaries(5)
    program.continuous_var(0, 1)
    program.linear_constraint([10178, 0, 0, -30327, 0, 0], "<=", 0)
    program.linear_constraint([0, 0, -14128, 0, -66098, 48355], "<=", 0)
    program.linear_constraint([0, -25259, 0, 30327, 66098, 0], "<=", 5068)
    program.linear_constraint([-10178, 25259, 14128, 0, 0, -48355], "<=", 15081)
    program.maximize(linear=[23204, 49812, 34618, 80724, 68812, 69373])
    expected = 23204 + 49812 + 34618 + 80724 + 69373 * 14128 / 48355
    assert HighsOptimizer().solve(program).fval == pytest.approx(expected)
