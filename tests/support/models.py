"""Random models, and their optima by enumeration, with none of the package's code."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from qiskit_optimization import QuadraticProgram
from scipy.optimize import linprog


@dataclass
class Model:
    """Binaries come first. ``products`` has entries only in the rows of the binaries."""

    num_binary: int
    bounds: list
    sign: int
    linear: np.ndarray
    products: np.ndarray
    rows: np.ndarray
    senses: list
    limits: np.ndarray

    def program(self, kind=QuadraticProgram):
        program = kind()
        program.binary_var_list(self.num_binary, "x")
        for index, (lower, upper) in enumerate(self.bounds):
            program.continuous_var(lower, upper, f"y{index}")
        set_objective = program.minimize if self.sign == 1 else program.maximize
        set_objective(1.5, self.linear, self.products)
        for row, sense, limit in zip(self.rows, self.senses, self.limits, strict=True):
            program.linear_constraint(row, sense, limit)
        return program

    def value(self, point):
        return 1.5 + self.linear @ point + point @ self.products @ point

    def excess(self, point):
        """How far each row is passed."""
        gap, senses = self.rows @ point - self.limits, np.array(self.senses)
        return np.maximum(np.where(senses == ">=", 0, gap), np.where(senses == "<=", 0, -gap))

    def holds(self, point):
        x, y = np.split(point, [self.num_binary])
        within = all(
            low - 1e-6 <= v <= high + 1e-6 for v, (low, high) in zip(y, self.bounds, strict=True)
        )
        return within and set(x) <= {0, 1} and (self.excess(point) <= 2e-6).all()

    def best_at(self, bits):
        """The best point with these bits, or ``None`` if there is none."""
        size, x = self.num_binary, np.array(bits, dtype=float)
        if not self.bounds:
            return x if self.holds(x) else None
        rows, room = self.rows[:, size:], self.limits - self.rows[:, :size] @ x
        below, above = (np.array(self.senses) != other for other in (">=", "<="))
        rows, room = np.r_[rows[below], -rows[above]], np.r_[room[below], -room[above]]
        if (
            np.minimum(*(rows * end for end in np.transpose(self.bounds))).sum(axis=1) > room + 1e-6
        ).any():
            return None
        costs = self.linear[size:] + x @ self.products[:size, size:]
        found = linprog(self.sign * costs, rows, room, bounds=self.bounds)
        return np.r_[x, found.x] if found.success else None

    def optimum(self):
        """The best objective, or ``None`` if the model is infeasible."""
        size, best = self.num_binary, None
        low, high = np.transpose(self.bounds or np.zeros((0, 2)))
        strings = np.array(list(product((0, 1), repeat=size)), dtype=float)
        costs = self.sign * (self.linear[size:] + strings @ self.products[:size, size:])
        points = np.hstack([strings, np.where(costs > 0, low, high)])
        hopes = self.sign * (1.5 + ((self.linear + points @ self.products) * points).sum(axis=1))
        # Strings are tried by what they would reach with no rows, which saves most of the LPs.
        for hoped, bits in sorted(zip(hopes.tolist(), strings.tolist(), strict=True)):
            if best is not None and hoped >= best:
                break
            if (point := self.best_at(bits)) is not None:
                best = min(np.inf if best is None else best, self.sign * self.value(point))
        return None if best is None else self.sign * best


def random_model(seed, max_binary=10, max_continuous=4):
    """A model of either sense with all row types. Nine in ten are built around a feasible point."""
    rng = np.random.default_rng(seed)
    num_binary, num_continuous = rng.integers(1, max_binary + 1), rng.integers(max_continuous + 1)
    size, num_rows = num_binary + num_continuous, rng.integers(1, 6)

    def numbers(*shape, density=1.0):
        return rng.uniform(-5, 5, shape).round(2) * (rng.random(shape) < density)

    lower = numbers(num_continuous, density=0.5)
    upper = lower + rng.uniform(0.5, 8, num_continuous).round(1)
    products = np.triu(numbers(size, size, density=rng.choice([0, 0.3])), 1)
    products[num_binary:] = 0
    rows = numbers(num_rows, size, density=0.6)
    senses = rng.choice(["<=", ">=", "=="], num_rows, p=[0.4, 0.4, 0.2]).tolist()
    limits = rows @ np.r_[rng.integers(2, size=num_binary), rng.uniform(lower, upper).round(1)]
    limits += rng.uniform(0, 2, num_rows) * [{"<=": 1, ">=": -1, "==": 0}[s] for s in senses]
    if rng.random() < 0.1:
        limits += numbers(num_rows)
    bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
    sign = int(rng.choice([1, -1]))
    return Model(
        int(num_binary), bounds, sign, numbers(size), products, rows, senses, limits.round(3)
    )


def random_point(model, seed):
    rng = np.random.default_rng(seed)
    return np.r_[rng.integers(2, size=model.num_binary), [rng.uniform(*b) for b in model.bounds]]


def knapsack(size, seed=0, num_rows=2):
    """A knapsack with float weights, in which about half of the items fit."""
    rng = np.random.default_rng(seed)
    program = QuadraticProgram("knapsack")
    program.binary_var_list(size)
    program.maximize(linear=rng.integers(10, 60, size))
    for row in range(num_rows):
        weights = rng.uniform(1, 9, size).round(2)
        program.linear_constraint(weights, "<=", round(weights.sum() / 2, 2), f"limit{row}")
    return program


def enumerated_optimum(program):
    """The best objective of a program over integers, by upstream's own arithmetic."""
    ranges = [range(int(v.lowerbound), int(v.upperbound) + 1) for v in program.variables]
    points = (list(point) for point in product(*ranges))
    values = [program.objective.evaluate(point) for point in points if program.is_feasible(point)]
    return min(values) if program.objective.sense.value == 1 else max(values)
