import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import (
    InequalityToSlackPenalty,
    InputError,
    SlackCyclingOptimizer,
    UnsupportedModelError,
)
from support.models import enumerated_optimum, knapsack, random_model, random_point


@given(st.integers(0, 10**6))
def test_at_the_best_slacks_the_penalty_is_the_squared_excess(seed):
    model = random_model(seed)
    point = random_point(model, seed)
    converter = InequalityToSlackPenalty(penalty=7)
    converted = converter.convert(model.program())
    room = dict(
        zip((f"c{i}@slack" for i in range(5)), model.limits - model.rows @ point, strict=False)
    )
    signs = {f"c{i}@slack": 1 if sense == "<=" else -1 for i, sense in enumerate(model.senses)}
    slacks = [max(0, signs[v.name] * room[v.name]) for v in converted.variables[len(point) :]]
    on_y_alone = model.rows.any(axis=1) & ~model.rows[:, : model.num_binary].any(axis=1)
    expected = model.value(point) + model.sign * 7 * (model.excess(point)[~on_y_alone] ** 2).sum()
    assert converted.objective.evaluate(np.r_[point, slacks]) == pytest.approx(expected, abs=1e-6)
    assert converted.get_num_binary_vars() == model.num_binary
    assert converted.get_num_linear_constraints() <= on_y_alone.sum()
    assert converter.interpret(np.r_[point, slacks]).tolist() == point.tolist()


def test_a_row_that_cannot_bind_or_has_no_room_gets_no_slack():
    program = QuadraticProgram()
    program.binary_var_list(2)
    program.linear_constraint([32, 0], ">=", 0, "idle")
    program.linear_constraint([1, 1], "<=", 0, "tight")
    converter = InequalityToSlackPenalty({"tight": 5})
    assert converter.convert(program).get_num_vars() == 2
    assert converter.penalties == {"tight": 5}


@pytest.mark.parametrize("seed", range(3))
def test_the_automatic_penalty_keeps_the_optimum(seed):
    program, converter = knapsack(6, seed), InequalityToSlackPenalty()
    result = SlackCyclingOptimizer(seed=seed).solve(converter.convert(program))
    assert program.objective.evaluate(converter.interpret(result.x)) == enumerated_optimum(program)


def test_what_it_cannot_do_is_named():
    program = knapsack(3)
    with pytest.raises(InputError, match="'missing'"):
        InequalityToSlackPenalty({"missing": 1}).convert(program)
    with pytest.raises(InputError, match="positive"):
        InequalityToSlackPenalty(-1)
    program.quadratic_constraint(quadratic={(0, 1): 1, (1, 2): 1}, rhs=1, name="curved")
    with pytest.raises(UnsupportedModelError, match="'curved' is quadratic"):
        InequalityToSlackPenalty().convert(program)
