"""Small mixed models of the usual kinds, and their best ``y`` by SciPy's solvers."""

from itertools import combinations, product

import numpy as np
from docplex.mp.model import Model
from scipy.optimize import linprog, minimize

from qiskit_mbo import from_docplex_mp


def portfolio(seed, size=12, most=4, variance_cap=None):
    rng, model = np.random.default_rng(seed), Model()
    held, share = model.binary_var_list(size), model.continuous_var_list(size, ub=1)
    loads, returns = rng.normal(0.3, 0.5, (size, 3)), rng.uniform(0.2, 1.5, size)
    covariance = loads @ loads.T + np.diag(rng.uniform(0.1, 0.6, size))
    risk = model.sum(covariance[i, j] * share[i] * share[j] for i, j in np.ndindex(size, size))
    model.add_constraints(s <= 0.6 * h for s, h in zip(share, held, strict=True))
    model.add_constraints(s >= 0.1 * h for s, h in zip(share, held, strict=True))
    model.add_constraint(sum(share) == 1)
    model.add_constraint(sum(held) <= most, "few")
    if variance_cap:
        model.add_constraint(risk <= variance_cap)
    model.minimize((0 if variance_cap else risk) - model.dot(share, returns))
    return from_docplex_mp(model)


def transport(seed, sources=4, sinks=4):
    """Each route has a fixed charge."""
    rng, model = np.random.default_rng(seed), Model()
    routes = list(np.ndindex(sources, sinks))
    used, flow = model.binary_var_dict(routes), model.continuous_var_dict(routes)
    demand = rng.integers(5, 30, sinks)
    supply = np.ceil(1.2 * demand.sum() * rng.dirichlet([5] * sources))
    model.add_constraints(flow[r] <= min(supply[r[0]], demand[r[1]]) * used[r] for r in routes)
    for source in range(sources):
        model.add_constraint(sum(flow[source, sink] for sink in range(sinks)) <= supply[source])
    for sink in range(sinks):
        model.add_constraint(sum(flow[source, sink] for source in range(sources)) == demand[sink])
    model.minimize(
        sum(rng.integers(20, 90) * used[r] + rng.integers(1, 6) * flow[r] for r in routes)
    )
    return from_docplex_mp(model)


def boxes(seed, count=4):
    """Boxes that must not overlap, by big-M rows, and that pull on each other."""
    rng, model = np.random.default_rng(seed), Model()
    sizes, pulls = rng.uniform(1, 4, (count, 2)).round(1), []
    centre = [model.continuous_var_list(2, ub=20) for _ in range(count)]
    for a, b in combinations(range(count), 2):
        sides = model.binary_var_list(4)
        model.add_constraint(sum(sides) == 1)
        for side, (axis, sign) in zip(sides, product((0, 1), (1, -1)), strict=True):
            apart = sign * (centre[a][axis] - centre[b][axis])
            model.add_constraint(apart >= (sizes[a, axis] + sizes[b, axis]) / 2 - 25 * (1 - side))
        pulls += [
            rng.integers(1, 9) * (p - q) ** 2 for p, q in zip(centre[a], centre[b], strict=True)
        ]
    model.minimize(sum(pulls))
    return from_docplex_mp(model)


def concave(seed, size=7, most=3):
    """Shares that sum to 1, under an objective that is not convex."""
    rng, model = np.random.default_rng(seed), Model()
    held, share = model.binary_var_list(size), model.continuous_var_list(size, ub=1)
    model.add_constraints(s <= h for s, h in zip(share, held, strict=True))
    model.add_constraints([sum(share) == 1, sum(held) <= most])
    weights = rng.uniform(0, 9, (size, size))
    model.minimize(
        model.sum(weights[i, j] * share[i] * share[j] for i, j in np.ndindex(size, size))
    )
    return from_docplex_mp(model)


def cost_at(program, bits):
    """The least cost of a convex program at these bits, or ``None`` if no ``y`` is feasible."""
    is_bit = np.array([variable.vartype.name == "BINARY" for variable in program.variables])
    bounds = [(v.lowerbound, v.upperbound) for v in program.variables if v.vartype.name != "BINARY"]
    signs = {"LE": [1], "GE": [-1], "EQ": [1, -1]}
    sides = [(s, row) for row in program.linear_constraints for s in signs[row.sense.name]]
    rows = np.array([sign * row.linear.to_array() for sign, row in sides])
    room = np.array([sign * row.rhs for sign, row in sides]) - rows[:, is_bit] @ bits
    rows, point = rows[:, ~is_bit], np.zeros(len(is_bit))
    point[is_bit] = bits
    linear = program.objective.linear.to_array()
    quadratic = program.objective.quadratic.to_array(symmetric=True)

    def cost(y):
        point[~is_bit] = y
        value = program.objective.constant + linear @ point + point @ quadratic @ point
        return value, (linear + 2 * quadratic @ point)[~is_bit]

    found = linprog(linear[~is_bit], rows, room, bounds=bounds)
    if found.success and quadratic.any():
        limits = {"type": "ineq", "fun": lambda y: room + 1e-10 - rows @ y, "jac": lambda _: -rows}
        options = {"bounds": bounds, "constraints": limits, "tol": 1e-13}
        return minimize(cost, found.x, jac=True, method="SLSQP", **options).fun
    return cost(found.x)[0] if found.success else None
