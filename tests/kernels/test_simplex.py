"""The compiled subproblem solver, with HiGHS and the KKT conditions as its plain twins."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from qiskit_mbo._runtime import Deadline
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.scaling import Scaling, equilibrate
from qiskit_mbo.problems.form.structure import cost_hessian
from qiskit_mbo.problems.subproblem.compiled import StandardForm
from qiskit_mbo.problems.subproblem.simplex import SampleBatch, Status

BITS = 5
STRINGS = ((np.arange(2**BITS) >> np.arange(BITS)[:, None]) & 1).astype(np.uint8)


def random_program(seed, *, curved=False):
    """Small whole numbers, so that ties and degenerate vertices are common."""
    rng = np.random.default_rng(seed)
    width, height = rng.integers(1, 10), rng.integers(1, 9)
    size = BITS + width
    rows = rng.integers(-3, 4, (height, size)) * (rng.random((height, size)) < 0.45)
    lower = np.r_[np.zeros(BITS), rng.choice([0, 0, -2, -np.inf], width)]
    upper = np.r_[np.ones(BITS), rng.choice([3, 8, np.inf], width)]
    rows = rows[rows[:, BITS:].any(axis=1)]
    middle, sense = rows @ rng.integers(0, 2, size), rng.integers(3, size=len(rows))
    products = np.zeros((size, size))
    products[rng.integers(BITS), rng.integers(BITS, size)] = rng.integers(-2, 3)
    if curved:
        root = rng.integers(-2, 3, (rng.integers(1, width + 1), width)) * (rng.random(width) < 0.8)
        products[BITS:, BITS:] = np.triu(root.T @ root) - np.diag((root**2).sum(axis=0)) / 2
    pairs = np.argwhere(products)
    return ProgramArrays.build(
        names=range(size),
        lower=lower,
        upper=upper,
        integral=np.arange(size) < BITS,
        pairs=pairs,
        costs=np.r_[np.zeros(BITS), rng.integers(-4, 5, width), products[products != 0]],
        rows=sparse.csr_array(np.hstack([rows, np.zeros((len(rows), len(pairs)))])),
        row_lower=np.where(sense == 0, -np.inf, middle - 1.0 * (sense == 1)),
        row_upper=np.where(sense == 1, np.inf, middle),
        row_names=range(len(rows)),
    )


def highs(arrays, string, slopes, reach=np.inf, around=0.0):
    """Minimize ``slopes`` at these bits, within ``reach`` of a point."""
    lower, upper = np.fmax(arrays.lower, around - reach), np.fmin(arrays.upper, around + reach)
    lower[:BITS] = upper[:BITS] = string
    rows = LinearConstraint(arrays.rows[:, : len(lower)], arrays.row_lower, arrays.row_upper)
    return milp(slopes, bounds=Bounds(lower, upper), constraints=rows, options={"presolve": False})


def solve(arrays, wanted=np.inf, *, elastic=False):
    """Each string's status, bound and point, in the units of ``arrays``."""
    scaling, count = equilibrate(arrays), STRINGS.shape[1]
    form = StandardForm(scaling.apply(arrays), elastic=elastic)
    batch = SampleBatch(form, STRINGS, np.zeros(count), np.ones(count), wanted, Deadline())
    points = np.hstack([STRINGS.T, batch.values]) * scaling.columns
    return batch.status, batch.bounds / scaling.objective, points


def gradient(arrays, point):
    return arrays.costs[: len(point)] + cost_hessian(arrays) @ point


@pytest.mark.parametrize("seed", range(12))
def test_linear_programs_agree_with_highs(seed):
    arrays = random_program(seed)
    for status, cost, point in list(zip(*solve(arrays), strict=True))[::3]:
        twin = highs(arrays, point[:BITS], gradient(arrays, point) * ~arrays.integral)
        assert status == {0: Status.OPTIMAL, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[twin.status]
        if twin.success:
            assert arrays.is_feasible(point)
            assert cost == pytest.approx(twin.fun, abs=1e-8) == arrays.cost(point)


@pytest.mark.parametrize("seed", range(12))
def test_no_feasible_direction_descends_from_the_answer_to_a_singular_convex_cost(seed):
    arrays = random_program(seed, curved=True)
    for status, cost, point in list(zip(*solve(arrays), strict=True))[::3]:
        assert status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
        if status == Status.OPTIMAL:
            slopes = gradient(arrays, point)
            assert arrays.is_feasible(point) and cost == pytest.approx(arrays.cost(point), abs=1e-8)
            assert highs(arrays, point[:BITS], slopes, 1, point).fun >= slopes @ point - 1e-7
        else:
            assert highs(arrays, point[:BITS], 0 * point).success == (status == Status.UNBOUNDED)


@pytest.mark.parametrize("curved", [False, True])
def test_benders_bounds_lie_below_the_costs_and_spare_the_best(curved):
    ruled_out = 0
    for seed in range(15):
        arrays = random_program(seed, curved=curved)
        (truth, costs, _), (status, bounds, _) = solve(arrays), solve(arrays, 3)
        if not (truth == Status.UNBOUNDED).any():
            assert (bounds <= costs + 1e-9).all()
            best = np.sort(costs[truth == Status.OPTIMAL])[:3]
            assert np.sort(bounds[status == Status.OPTIMAL])[:3] == pytest.approx(best, abs=1e-9)
            ruled_out += np.count_nonzero(status == Status.SCREENED)
    assert ruled_out > 30


@pytest.mark.parametrize("curved", [False, True])
def test_units_do_not_change_a_status_or_a_cost(curved):
    for seed in range(12):
        arrays, rng = random_program(seed, curved=curved), np.random.default_rng(seed)
        columns = np.where(arrays.integral, 1, 10 ** rng.uniform(-6, 3, arrays.num_variables))
        rescaled = Scaling(columns, 10 ** rng.uniform(-3, 6, arrays.num_rows), 1.0).apply(arrays)
        (truth, costs, _), (status, found, _) = solve(arrays), solve(rescaled)
        assert status.tolist() == truth.tolist()
        assert found == pytest.approx(costs, abs=1e-6)


def test_the_elastic_form_solves_what_is_infeasible_and_changes_nothing_else():
    for seed in range(12):
        arrays = random_program(seed)
        (truth, costs, _), (status, found, _) = solve(arrays), solve(arrays, elastic=True)
        assert found[truth == Status.OPTIMAL] == pytest.approx(
            costs[truth == Status.OPTIMAL], abs=1e-7
        )
        assert Status.INFEASIBLE not in status and Status.FAILED not in status
