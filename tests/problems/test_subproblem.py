"""The cost of a sample at its best ``y``, against SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support import mixed
from support.models import random_model

KINDS = {mixed.portfolio: 0.25, mixed.transport: 0.7}


def samples(program, share_of_ones, count, seed):
    shape = program.get_num_binary_vars(), count
    return (np.random.default_rng(seed).random(shape) < share_of_ones).astype(np.uint8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_each_sample_gets_its_true_cost(kind, seed):
    program = kind(seed)
    bits, evaluator = samples(program, KINDS[kind], 30, seed), Evaluator(to_arrays(program))
    evaluation = evaluator.evaluate(bits)
    expected = [mixed.cost_at(program, string) for string in bits.T]
    assert evaluator.is_pivoted and 0 < expected.count(None) < 30
    found = np.where(evaluation.violation == 0, evaluation.cost, None)
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_random_rows_of_every_sense(seed):
    model = random_model(seed, max_continuous=7)
    program = model.program()
    bits, evaluator = samples(program, 0.5, 6, seed), Evaluator(to_arrays(program))
    for string, violation in zip(bits.T, evaluator.evaluate(bits).violation, strict=True):
        best, point = model.best_at(string), evaluator.complete(string)
        assert (best is None) == (violation > 0)
        if best is not None:
            assert model.holds(point)
            assert model.value(point) == pytest.approx(model.value(best), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_benders_bounds_skip_most_samples_and_none_of_the_best(kind, seed):
    program = kind(seed)
    bits = np.unique(samples(program, KINDS[kind], 600, seed), axis=1)
    whole = Evaluator(to_arrays(program)).evaluate(bits)
    tail = Evaluator(to_arrays(program)).evaluate(bits, share=10.5 / bits.shape[1])
    assert len(tail.columns) < bits.shape[1] / 2
    assert tail.cost == pytest.approx(whole.cost[tail.columns])
    best = [np.sort(each.cost[each.violation == 0])[:10] for each in (tail, whole)]
    assert best[0] == pytest.approx(best[1])


def with_one_bit(costs, rows, lower, upper, pairs=()):
    """A bit, and then variables that are not negative."""
    size = len(costs) - len(pairs)
    return ProgramArrays.build(
        names=range(size),
        lower=np.zeros(size),
        upper=np.r_[1, np.full(size - 1, np.inf)],
        integral=np.arange(size) < 1,
        pairs=pairs,
        costs=costs,
        rows=np.array(rows),
        row_lower=lower,
        row_upper=upper,
        row_names=range(len(rows)),
    )


@pytest.mark.parametrize("row", [[1, 0], [1, 1]])
@pytest.mark.parametrize("limit", [0.3, 0.3e12])
def test_a_row_missed_by_rounding_rules_out_no_sample(row, limit):
    arrays = with_one_bit([-5, 1, 1], [[np.nextafter(limit, np.inf), *row]], [-np.inf], [limit])
    evaluation = Evaluator(arrays).evaluate(np.array([[0, 1]], np.uint8), share=0.2)
    assert evaluation.cost[evaluation.violation == 0].min() == pytest.approx(-5)


@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("big_m", [1e4, 1e9])
def test_a_penalty_and_a_big_m_hide_no_margin_of_cents(penalty, big_m):
    rows = [[0, 1, 1, 1, -1], [0, 2, 1, 3, 0], [-big_m, 1, 0, 0, 0]]
    arrays = with_one_bit([10, -0.03, -0.02, -0.025, penalty], rows, [-np.inf] * 3, [1e4, 15e3, 0])
    costs = Evaluator(arrays).evaluate(np.array([[0, 1]], np.uint8)).cost
    assert costs == pytest.approx([-212.5, -240])


def test_thousands_of_squares_are_solved_one_by_one():
    size = 3000
    squares = np.repeat(np.arange(1, size + 1), 2)
    costs = np.r_[1, np.full(size, -2), np.ones(size)]
    arrays = with_one_bit(
        costs, [np.r_[-1, 1, np.zeros(2 * size - 1)]], [-np.inf], [0], squares.reshape(-1, 2)
    )
    evaluator = Evaluator(arrays)
    assert evaluator.is_pivoted
    assert evaluator.evaluate(np.array([[0, 1]], np.uint8)).cost == pytest.approx([1 - size] * 2)


def test_past_the_deadline_a_batch_is_cut_and_what_it_costed_is_true():
    program, left = mixed.transport(0, 20, 20), [np.inf]
    bits = samples(program, 0.5, 20_000, 0)
    evaluator = Evaluator(to_arrays(program), lambda: left[0])
    left[0] = -1.0
    evaluation = evaluator.evaluate(bits)
    assert evaluation.is_cut and 0 < len(evaluation.columns) < 20_000
    last = bits[:, evaluation.columns[-1]]
    assert evaluation.cost[-1] == pytest.approx(mixed.cost_at(program, last))


def test_ctrl_c_reaches_a_batch_in_compiled_code():
    def clock():
        if is_running:
            raise KeyboardInterrupt
        return np.inf

    program, is_running = mixed.transport(0, 20, 20), False
    evaluator, is_running = Evaluator(to_arrays(program), clock), True
    with pytest.raises(KeyboardInterrupt):
        evaluator.evaluate(samples(program, 0.5, 5000, 0))
