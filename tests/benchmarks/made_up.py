"""Made-up models of thirteen textbook kinds, each from a seed."""

from itertools import combinations, pairwise

import numpy as np
from docplex.mp.model import Model

from qiskit_mbo import from_docplex_mp
from support import mixed


def model_of(kind: str, seed: int):
    if kind in _FROM_THE_TESTS:
        return _FROM_THE_TESTS[kind](seed)
    model = Model(kind)
    _BUILDERS[kind](model, np.random.default_rng(seed))
    return from_docplex_mp(model)


def _quadratic(model, matrix, left, right):
    return model.sum(matrix[i, j] * left[i] * right[j] for i, j in np.argwhere(matrix))


def _distances(rng, rows, columns):
    ends = rng.uniform(0, 100, (rows, 1, 2)), rng.uniform(0, 100, (1, columns, 2))
    return np.linalg.norm(ends[0] - ends[1], axis=2).round()


def regression(model, rng, size=80, most=10):
    """Least squares on at most a few of many correlated features."""
    features = rng.normal(size=(100, size)) + 0.7 * rng.normal(size=(100, 1))
    target = features[:, :most] @ rng.normal(size=most) + 2 * rng.normal(size=100)
    used, beta = model.binary_var_list(size), model.continuous_var_list(size, lb=-4, ub=4)
    model.add_constraint(model.sum(used) <= most)
    for b, u in zip(beta, used, strict=True):
        model.add_constraints([b <= 4 * u, b >= -4 * u])
    squares = _quadratic(model, features.T @ features, beta, beta)
    model.minimize(squares - model.dot(beta, 2 * target @ features) + target @ target)


def bilinear(model, rng, size=100, continuous=20):
    """A knapsack whose costs depend on other bits and on continuous levels."""
    x, y = model.binary_var_list(size), model.continuous_var_list(continuous, ub=1)
    pairs = np.triu(rng.integers(-50, 51, (size, size)) * (rng.random((size, size)) < 0.25), 1)
    weights = rng.integers(1, 50, size)
    model.add_constraint(model.dot(x, weights) <= weights.sum() // 2)
    cross = _quadratic(model, rng.integers(-30, 31, (size, continuous)), x, y)
    model.minimize(_quadratic(model, pairs, x, x) + cross + 60 * model.sumsq(y))


def congested(model, rng, sites=40, clients=80):
    """Facilities whose service costs grow with the square of the share served."""
    is_open, share = model.binary_var_list(sites), model.continuous_var_matrix(sites, clients)
    for client in range(clients):
        model.add_constraint(model.sum(share[site, client] for site in range(sites)) == 1)
    model.add_constraints(part <= is_open[site] for (site, _), part in share.items())
    costs = 1 + _distances(rng, sites, clients) / 2
    squares = model.sum(costs[pair] * part**2 for pair, part in share.items())
    model.minimize(model.dot(is_open, rng.integers(10, 100, sites)) + squares)


def facilities(model, rng, sites=50, clients=50):
    """Facilities of limited capacity."""
    is_open, flow = model.binary_var_list(sites), model.continuous_var_matrix(sites, clients)
    demand, capacity = rng.integers(5, 35, clients), rng.integers(40, 160, sites)
    for client in range(clients):
        model.add_constraint(model.sum(flow[s, client] for s in range(sites)) == demand[client])
    for site in range(sites):
        served = model.sum(flow[site, client] for client in range(clients))
        model.add_constraint(served <= capacity[site] * is_open[site])
    fixed = (rng.uniform(80, 110, sites) * np.sqrt(capacity)).round()
    costs = _distances(rng, sites, clients).ravel() / 10
    model.minimize(model.dot(is_open, fixed) + model.dot(list(flow.values()), costs))


def commitment(model, rng, units=10, hours=12):
    """Generators with start-up costs and quadratic fuel costs."""
    capacity, costs, power = rng.integers(50, 400, units), [], []
    for most in capacity:
        on, made = model.binary_var_list(hours), model.continuous_var_list(hours)
        started = model.continuous_var_list(hours)
        for hour, (was, now) in enumerate(pairwise([0, *on])):
            model.add_constraints([made[hour] <= most * now, made[hour] >= most / 4 * now])
            model.add_constraint(started[hour] >= now - was)
        costs += [rng.integers(300, 900) * model.sum(on), rng.integers(200, 2000) * sum(started)]
        costs += [rng.uniform(15, 28) * model.sum(made), rng.uniform(0, 0.02) * model.sumsq(made)]
        power.append(made)
    demand = capacity.sum() * (0.55 + 0.25 * np.sin(np.linspace(0, 6, hours)))
    model.add_constraints(sum(made[h] for made in power) == demand[h] for h in range(hours))
    model.minimize(model.sum(costs))


def lot_sizing(model, rng, items=8, periods=12):
    """Items that share a machine, with a cost for each setup and for stock."""
    demand, costs, output = rng.integers(20, 100, (items, periods)), [], []
    for needs in demand:
        setup, made = model.binary_var_list(periods), model.continuous_var_list(periods)
        stock = model.continuous_var_list(periods)
        for period, (before, after) in enumerate(pairwise([0, *stock])):
            model.add_constraint(before + made[period] - after == needs[period])
            model.add_constraint(made[period] <= needs[period:].sum() * setup[period])
        costs += [rng.integers(300, 1000) * model.sum(setup), rng.integers(1, 5) * model.sum(stock)]
        output.append(made)
    capacity = 1.2 * demand.sum(axis=0).max()
    model.add_constraints(sum(made[p] for made in output) <= capacity for p in range(periods))
    model.minimize(model.sum(costs))


def dispersion(model, rng, size=120, count=12):
    """A few points that lie as far apart as they can."""
    x = model.binary_var_list(size)
    model.add_constraint(model.sum(x) == count)
    model.maximize(model.sum(rng.integers(100) * a * b for a, b in combinations(x, 2)))


def assignment(model, rng, agents=5, tasks=25):
    """Generalized assignment, in which the cheap choices take the most room."""
    x, room = model.binary_var_matrix(agents, tasks), rng.integers(1, 100, (agents, tasks))
    for task in range(tasks):
        model.add_constraint(model.sum(x[agent, task] for agent in range(agents)) == 1)
    for agent, own in enumerate(room):
        used = model.dot([x[agent, task] for task in range(tasks)], own)
        model.add_constraint(used <= 0.8 * own.sum() // agents)
    costs = 111 - room + rng.integers(-10, 11, room.shape)
    model.minimize(model.dot(list(x.values()), costs.ravel()))


def layout(model, rng, size=11):
    """Quadratic assignment of departments to places on a grid."""
    x = np.array(model.binary_var_list(size * size)).reshape(size, size)
    model.add_constraints(model.sum(line) == 1 for line in (*x, *x.T))
    places = np.array(np.divmod(np.arange(size), 4)).T
    apart = np.abs(places[:, None] - places).sum(axis=2)
    flows = np.triu(rng.integers(0, 10, (size, size)) * (rng.random((size, size)) < 0.6), 1)
    model.minimize(_quadratic(model, np.kron(flows, apart), x.ravel(), x.ravel()))


_FROM_THE_TESTS = {
    "portfolio": lambda seed: mixed.portfolio(seed, size=100, most=10),
    "simplex": lambda seed: mixed.concave(seed, size=40, most=5),
    "floor_plan": lambda seed: mixed.boxes(seed, count=7),
    "fixed_charge": lambda seed: mixed.transport(seed, sources=11, sinks=11),
}
_BUILDERS = {
    build.__name__: build
    for build in (
        regression,
        bilinear,
        congested,
        facilities,
        commitment,
        lot_sizing,
        dispersion,
        assignment,
        layout,
    )
}
