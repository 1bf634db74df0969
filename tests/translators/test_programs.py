"""Small seeded programs that mix docplex's features, against enumeration in plain Python."""

import itertools
import operator

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer, from_docplex_mp, to_docplex_solution
from qiskit_mbo.algorithms.search.inputs import Ranges, starts_of
from qiskit_mbo.problems.mixed_binary_program import to_arrays

VALUES = range(8)


class Writer:
    """Writes each random piece twice: for docplex, and as a function of a point."""

    def __init__(self, seed):
        self.rng, self.model = np.random.default_rng(seed), Model()
        # With default bounds, either a row or the enumeration's own check limits them.
        self.x = self.model.integer_var_list(3, ub=[7, None, None][seed % 3], name="x")
        self.switch = self.model.binary_var("b")
        self.rules = []
        if seed % 3 == 1:
            self.model.add(self.model.sum(self.x) <= 7)
            self.rules.append(lambda p: sum(p[:3]) <= 7)
        if seed % 3 == 2:
            self.model.add(self.model.max(self.x) <= 7)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def linear(self):
        weights, constant = self.rng.integers(-2, 3, 3).tolist(), int(self.rng.integers(-3, 4))
        weights[self.rng.integers(3)] = self.pick(-1, 1)
        expression = self.model.dot(self.x, weights) + constant
        return expression, lambda p: sum(map(operator.mul, weights, p)) + constant

    def function(self, depth, is_whole=False):
        if not depth:
            return self.linear()
        (a, f), (b, g) = self.function(depth - 1, is_whole), self.linear()
        kind = self.rng.integers(4 if is_whole else 6)
        if kind == 0:
            return self.model.abs(a), lambda p: abs(f(p))
        if kind == 1:
            return self.model.max(a, b, 1), lambda p: max(f(p), g(p), 1)
        if kind == 2:
            return self.model.min(a, b), lambda p: min(f(p), g(p))
        if kind == 3:
            return b - a, lambda p: g(p) - f(p)
        # A jump lies between the values of its argument, so that the function has one value.
        steps = self.rng.integers(-3, 6, 4).tolist()
        breaks = list(zip(self.pick([-2, 0, 1, 4], [-1, 1.37, 1.37, 3]), steps, strict=True))
        shape = self.model.piecewise(self.pick(-2, 0, 1), breaks, self.pick(-1, 0, 3))
        if kind == 4:
            return shape(a), lambda p: shape.evaluate(f(p))
        total = self.model.continuous_var(self.pick(-1e20, 0))
        self.model.add(total == shape(a) + self.model.abs(b))
        self.rules.append(lambda p: shape.evaluate(f(p)) + abs(g(p)) >= total.lb)
        return total, lambda p: shape.evaluate(f(p)) + abs(g(p))

    def comparison(self, is_whole):
        (a, f), limit = self.function(self.pick(0, 1), is_whole), int(self.rng.integers(6))
        compare = self.pick(operator.le, operator.ge, operator.le, operator.ge, operator.eq)
        return compare(a, limit), lambda p: compare(round(f(p), 9), limit)

    def add_rule(self):
        model, kind = self.model, self.rng.integers(5)
        if kind == 0:
            (a, f), (b, g) = self.linear(), self.linear()
            model.add(a != b)
            return self.rules.append(lambda p: f(p) != g(p))
        one, holds = self.comparison(is_whole=kind >= 3)
        if kind == 1:
            model.add(one)
            return self.rules.append(holds)
        if kind == 2:
            model.add_indicator(self.switch, one)
            return self.rules.append(lambda p: holds(p) or not p[3])
        other, also = self.comparison(is_whole=kind == 4)
        if kind == 3:
            model.add_if_then(one, other)
            return self.rules.append(lambda p: also(p) or not holds(p))
        model.add(model.logical_or(one, other) == 1)
        return self.rules.append(lambda p: holds(p) or also(p))


def program_and_optimum(seed):
    writer = Writer(seed)
    writer.add_rule()
    writer.add_rule()
    (a, f), (b, g) = writer.function(2), writer.function(1)
    sense = writer.pick(1, -1)
    name, first = ("min", "max")[sense < 0], a - 2 * sense * writer.switch
    if seed % 4:
        writer.model.set_objective(name, first)
    else:
        writer.model.set_multi_objective(name, [first, b], priorities=[2, 1])

    def values(point):
        return [round(f(point) - 2 * sense * point[3], 7), g(point)][: 1 if seed % 4 else 2]

    points = itertools.product(VALUES, VALUES, VALUES, (0, 1))
    allowed = {p: values(p) for p in points if all(rule(p) for rule in writer.rules)}
    return writer.model, allowed, (min if sense > 0 else max)(allowed.values(), default=None)


def check(optimizer, seed):
    model, allowed, optimum = program_and_optimum(seed)
    result = optimizer.solve(model)
    solution = to_docplex_solution(result, model)
    assert bool(solution) == bool(allowed)
    if not allowed:
        assert result.violations
        return True
    reached = allowed[tuple(round(value) for value in result.x[:4])]
    assert model.multi_objective_values == pytest.approx(reached, abs=1e-4)
    assert solution.is_valid_solution(1e-4)
    return reached == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_solver_finds_what_enumeration_does(seed):
    assert check(HighsOptimizer(), seed)


@pytest.mark.parametrize("seed", range(12))
def test_a_start_is_completed_exactly_when_it_is_feasible(seed):
    model, allowed, _ = program_and_optimum(seed)
    program = from_docplex_mp(model)
    arrays, rng = to_arrays(program), np.random.default_rng(seed)
    ranges = Ranges(arrays, program.translation)
    for point in [*list(allowed)[::150], (*rng.integers(8, size=3).tolist(), 1)]:
        (whole,) = starts_of(dict(zip(model.iter_variables(), point, strict=False)), arrays, ranges)
        assert program.is_feasible(whole) == (point in allowed)
        if point in allowed:
            assert arrays.objective(whole) == pytest.approx(allowed[point][0], abs=1e-4)


def test_circuits_give_true_values_and_mostly_the_optimum():
    assert sum(check(SlackCyclingOptimizer(seed=seed), seed) for seed in range(4)) >= 3
