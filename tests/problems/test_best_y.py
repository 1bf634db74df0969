"""The cost of a sample at its best ``y``, against SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.extraction import to_arrays
from support import mixed
from support.models import random_model

KINDS = {mixed.portfolio: 0.25, mixed.transport: 0.7}


def samples(program, share_of_ones, count, seed):
    shape = program.get_num_binary_vars(), count
    return (np.random.default_rng(seed).random(shape) < share_of_ones).astype(np.uint8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_each_sample_gets_its_true_cost(kind, seed):
    program = kind(seed)
    bits, evaluator = samples(program, KINDS[kind], 30, seed), Evaluator(to_arrays(program))
    evaluation = evaluator.evaluate(bits)
    expected = [mixed.cost_at(program, string) for string in bits.T]
    assert evaluator.is_pivoted and 0 < expected.count(None) < 30
    found = np.where(evaluation.violation == 0, evaluation.cost, None)
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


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
@pytest.mark.parametrize("seed", range(5))
def test_screening_skips_most_samples_and_none_of_the_best(kind, seed):
    program = kind(seed)
    bits = np.unique(samples(program, KINDS[kind], 600, seed), axis=1)
    whole = Evaluator(to_arrays(program)).evaluate(bits)
    tail = Evaluator(to_arrays(program)).evaluate(bits, share=10.5 / bits.shape[1])
    assert len(tail.columns) < bits.shape[1] / 2
    assert tail.cost == pytest.approx(whole.cost[tail.columns])
    best = [np.sort(each.cost[each.violation == 0])[:10] for each in (tail, whole)]
    assert best[0] == pytest.approx(best[1])


def test_past_the_deadline_a_batch_is_cut_and_what_it_costed_is_true():
    program, left = mixed.transport(0, 30, 30), [np.inf]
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
