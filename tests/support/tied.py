"""Made-up models whose equalities tie integers together, so that no single flip is feasible."""

from itertools import combinations, pairwise, product

import numpy as np
from docplex.mp.model import Model


def transport(sources, sinks, seed=0, *, truck=1):
    """Whole units from sources to sinks. With ``truck`` above 1, each load is paid in full."""
    rng, model = np.random.default_rng(seed), Model()
    plan = rng.integers(20, 200, (sources, sinks))
    flow = model.integer_var_matrix(sources, sinks, ub=int(plan.sum()))
    paid = flow
    if truck > 1:
        paid = model.integer_var_matrix(sources, sinks, ub=int(plan.sum()) // truck + 1)
        model.add_constraints(flow[arc] <= truck * paid[arc] for arc in flow)
    for i in range(sources):
        model.add(model.sum(flow[i, j] for j in range(sinks)) == plan[i].sum())
    for j in range(sinks):
        model.add(model.sum(flow[i, j] for i in range(sources)) == plan[:, j].sum())
    model.minimize(model.sum(int(rng.integers(5, 40)) * paid[arc] for arc in flow))
    return model


def roster(nurses, days, seed=0):
    """Three shifts a day with exact demands, rest after nights, and fair hours."""
    rng, model = np.random.default_rng(seed), Model()
    works = model.binary_var_cube(nurses, days, 3)
    average = model.continuous_var()
    over, under = model.continuous_var_list(nurses), model.continuous_var_list(nurses)
    for day, shift in product(range(days), range(3)):
        needed = nurses // 5 + int(rng.integers(2))
        model.add(model.sum(works[n, day, shift] for n in range(nurses)) == needed)
    hours = []
    for n in range(nurses):
        model.add_constraints(sum(works[n, d, s] for s in range(3)) <= 1 for d in range(days))
        model.add_constraints(works[n, d, 2] + works[n, d + 1, 0] <= 1 for d in range(days - 1))
        hours.append(model.sum((6, 8, 10)[s] * works[n, d, s] for d, s in np.ndindex(days, 3)))
        model.add_constraints([hours[n] <= 6.5 * days, hours[n] == average + over[n] - under[n]])
    model.add(nurses * average == model.sum(hours))
    pay = model.dot(hours, rng.integers(15, 40, nurses).tolist())
    model.minimize(pay + 5 * model.sum(over) + 5 * model.sum(under))
    return model


def unit_commitment(units, periods, seed=0):
    """Generators with least outputs, ramps, start costs and least times up."""
    rng, model = np.random.default_rng(seed), Model()
    on, starts, stops = (model.binary_var_matrix(units, periods) for _ in range(3))
    output = model.continuous_var_matrix(units, periods)
    most, costs = rng.integers(80, 400, units), []
    for u, t in product(range(units), range(periods)):
        model.add_constraints(
            [output[u, t] <= most[u] * on[u, t], output[u, t] >= 0.35 * most[u] * on[u, t]]
        )
        model.add(model.sum(starts[u, k] for k in range(max(0, t - u % 5), t + 1)) <= on[u, t])
        model.add(starts[u, t] - stops[u, t] == on[u, t] - (on[u, t - 1] if t else 0))
        if t:
            model.add_range(-0.5 * most[u], output[u, t] - output[u, t - 1], 0.5 * most[u])
        costs.append((20 + 3 * u) * output[u, t] + most[u] * (3 * on[u, t] + 12 * starts[u, t]))
    for t in range(periods):
        demand = round(most.sum() * (0.55 + 0.25 * np.sin(t * np.pi / 12)))
        model.add(model.sum(output[u, t] for u in range(units)) == demand)
    model.minimize(model.sum(costs))
    return model


def league(size):
    """Two divisions of ``size`` teams. Rivals meet twice, as late as can be, and others once."""
    model, teams, weeks = Model(), range(2 * size), range(3 * size - 2)
    meetings = {(a, b): 1 + (a // size == b // size) for a, b in combinations(teams, 2)}
    plays = model.binary_var_matrix(list(meetings), weeks)
    for pair, count in meetings.items():
        model.add(model.sum(plays[pair, week] for week in weeks) == count)
        model.add_constraints(plays[pair, a] + plays[pair, b] <= 1 for a, b in pairwise(weeks))
    for team, week in product(teams, weeks):
        model.add(model.sum(plays[pair, week] for pair in meetings if team in pair) == 1)
    rivals = [pair for pair in meetings if meetings[pair] == 2]
    for team in teams:
        early = (
            plays[pair, w] for pair in rivals if team in pair for w in weeks[: len(weeks) // 2]
        )
        model.add(model.sum(early) >= len(weeks) // 6)
    model.maximize(model.sum(week**2 * plays[pair, week] for pair in rivals for week in weeks))
    return model


def pooling(inputs, pools, outputs, seed=0):
    """Streams are mixed in pools and sold under limits on quality. Each pipe in has a charge."""
    rng, model = np.random.default_rng(seed), Model()
    quality = np.linspace(1, 4, inputs)
    opened = model.binary_var_matrix(inputs, pools)
    into = model.continuous_var_matrix(inputs, pools, ub=100)
    out = model.continuous_var_matrix(pools, outputs, ub=100)
    mixed, limits = model.continuous_var_list(pools, 1, 4), rng.uniform(1.5, 3.2, outputs)
    model.add_constraints(into[pipe] <= 100 * opened[pipe] for pipe in into)
    for p in range(pools):
        given, sold = [into[i, p] for i in range(inputs)], sum(out[p, o] for o in range(outputs))
        model.add(sum(given) == sold)
        model.add(model.dot(given, quality) == mixed[p] * sold)
    for o in range(outputs):
        model.add(sum(out[p, o] for p in range(pools)) == 40)
        model.add(sum(mixed[p] * out[p, o] for p in range(pools)) <= 40 * limits[o])
    charges = model.dot(list(opened.values()), rng.uniform(30, 90, len(opened)))
    model.minimize(charges + model.sum((20 - 4 * quality[i]) * into[i, p] for i, p in into))
    return model
