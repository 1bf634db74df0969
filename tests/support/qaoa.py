"""Random problems for QAOA, each with its optimum by enumeration or by HiGHS."""

import numpy as np
import rustworkx as rx
from qiskit_optimization import QuadraticProgram

from qiskit_mbo import HighsOptimizer, SlackCyclingOptimizer
from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement
from support.controls import CIRCUITS_ONLY


def _program(linear, products=None):
    program = QuadraticProgram()
    program.binary_var_list(len(linear))
    program.minimize(linear=linear, quadratic=products)
    return program


def _all_costs(linear, products):
    """The cost of every string, built up bit by bit. ``products`` is upper triangular."""
    costs = np.zeros(1)
    for bit, field in enumerate(linear):
        added = np.array([field])
        for coupling in products[:bit, bit]:
            added = np.r_[added, added + coupling]
        costs = np.r_[costs, costs + added]
    return costs


def _spin_glass(couplings, fields):
    linear = -2 * fields - 2 * (couplings + couplings.T).sum(axis=1)
    return _program(linear, 4 * couplings), _all_costs(linear, 4 * couplings).min()


def _with_optimum(program):
    return program, HighsOptimizer().solve(program).fval


def sparse_glass(size, seed):
    """Normal fields, and normal couplings on a random graph of mean degree 3."""
    rng, graph = (
        np.random.default_rng(seed),
        rx.undirected_gnm_random_graph(size, 3 * size // 2, seed),
    )
    couplings = np.triu(rx.adjacency_matrix(graph) * rng.normal(size=(size, size)), 1)
    return _spin_glass(couplings, rng.normal(size=size))


def dense_glass(size, seed):
    """Normal fields, and normal couplings on all pairs."""
    rng = np.random.default_rng(seed)
    return _spin_glass(np.triu(rng.normal(size=(size, size)), 1), rng.normal(size=size))


def knapsack(size, seed):
    """Values and weights from 1 to 10, and three rows that each hold 40% of their weights."""
    rng = np.random.default_rng(seed)
    program = _program(-rng.uniform(1, 10, size))
    for weights in rng.uniform(1, 10, (3, size)):
        program.linear_constraint(weights, "<=", 0.4 * weights.sum())
    return _with_optimum(program)


def batch(size, seed):
    """Payments and trades among five parties who are short of both, settled by value."""
    rng, transactions, owed = np.random.default_rng(seed), [], np.zeros((5, 2))
    for number in range(size):
        payer, payee = rng.choice(5, 2, replace=False)
        amount = round(rng.lognormal(8, 0.8))
        trade = ("S", amount // 23 + 1) if rng.random() < 0.6 else ()
        transactions.append(
            Transaction(f"T{number}", f"P{payer}", f"P{payee}", amount, "EUR", *trade)
        )
        owed[payer, 0] += amount
        owed[payee, 1] += trade[1] if trade else 0
    held = (owed * rng.uniform(0.1, 0.6, owed.shape)).round()
    accounts = [Account(f"P{p}", ("EUR", "S")[a], int(held[p, a])) for p, a in np.ndindex(5, 2)]
    return _with_optimum(
        TransactionSettlement(transactions, accounts, "value").to_quadratic_program()
    )


def facilities(size, seed):
    """Sites with a capacity and a fixed cost, and continuous flows to four customers."""
    rng = np.random.default_rng(seed)
    program, demand = _program(np.zeros(size)), rng.uniform(20, 40, 4)
    program.continuous_var_list(4 * size, name="flow")
    capacity, flows = rng.uniform(10, 35, size), size + np.arange(4 * size).reshape(size, 4)
    program.minimize(linear=np.r_[capacity * rng.uniform(2, 5, size), rng.uniform(1, 6, 4 * size)])
    for site, own in enumerate(flows.tolist()):
        program.linear_constraint(dict.fromkeys(own, 1) | {site: -capacity[site]}, "<=", 0)
    for own, wanted in zip(flows.T.tolist(), demand, strict=True):
        program.linear_constraint(dict.fromkeys(own, 1), "==", wanted)
    return _with_optimum(program)


def choices(size, seed, each=4):
    """One of every four bits is chosen, under normal costs on all pairs."""
    rng = np.random.default_rng(seed)
    linear, products = rng.normal(size=size), np.triu(rng.normal(size=(size, size)), 1)
    program, groups = _program(linear, products), np.arange(size).reshape(-1, each)
    for group in groups.tolist():
        program.linear_constraint(dict.fromkeys(group, 1), "==", 1)
    allowed = (1 << np.array(np.meshgrid(*groups))).sum(axis=0)
    return program, _all_costs(linear, products)[allowed].min()


def ten_jobs(seed, **settings):
    """QAOA with ten jobs of 32 shots and no heuristics."""
    usual = {"ansatz": "qaoa", "reps": 3, "shots": 32, "max_shots": 320}
    return SlackCyclingOptimizer(seed=seed, **CIRCUITS_ONLY, **usual | settings)


def finds(seed, program, optimum, **settings):
    """Whether such a run samples the optimum. It stops as soon as it has."""

    def stop_at_optimum(entry):
        if entry.best is not None and np.isclose(entry.best, optimum, rtol=1e-6):
            raise StopIteration

    result = ten_jobs(seed, callback=stop_at_optimum, **settings).solve(program)
    return result.status.name == "SUCCESS" and np.isclose(result.fval, optimum, rtol=1e-6)
