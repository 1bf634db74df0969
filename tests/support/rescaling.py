"""Small models of many kinds, in plain units and in awkward ones.

The optimum in plain units comes from SCIP, called directly. ``python -m support.rescaling FIRST
LAST [SOLVER...]``, run in ``tests``, prints each seed on which a solver's optimum moves.
"""

import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
from docplex.mp.model import Model

from qiskit_mbo import (
    HighsOptimizer,
    ScipOptimizer,
    SlackCyclingOptimizer,
    UnboundedError,
    UnsupportedModelError,
    from_docplex_mp,
)

KINDS = (
    *("linear", "equalities", "degenerate", "free", "big_m", "penalty", "singular", "concave"),
    *("ball", "cone", "pooling", "integers", "indicators", "sos", "infeasible", "unbounded"),
    "switched",
)
SOLVERS = {
    "cycling": lambda: SlackCyclingOptimizer(seed=0, shots=64, maxiter=6),
    "highs": lambda: HighsOptimizer(time_limit=20),
    "scip": lambda: ScipOptimizer(time_limit=20),
}
BITS, REALS = 3, 5


@dataclass
class Plain:
    """The bits come first. Rows and the cost are functions of the list of all variables."""

    bounds: list
    whole: list
    cost: object = None
    rows: list = field(default_factory=list)
    indicators: list = field(default_factory=list)
    sos: list = field(default_factory=list)
    # As (bit, variable, M). The variable is kept below 50, and so far below M.
    gates: list = field(default_factory=list)


def dot(weights, values):
    return sum(float(w) * value for w, value in zip(weights, values, strict=False) if w)


def plain_model(seed):
    rng, kind, size = np.random.default_rng(seed), KINDS[seed % len(KINDS)], BITS + REALS
    bounds = [(0, 1)] * BITS + [(0, int(top)) for top in rng.integers(4, 12, REALS)]
    model = Plain(bounds, [True] * BITS + [False] * REALS)
    inside = np.r_[rng.integers(2, size=BITS), rng.integers(1, 4, REALS)]
    a, b, c, d, e = range(BITS, size)

    def add(function, sense, room=0):
        limit = float(function(inside)) + {"<=": room, ">=": -room, "==": 0}[sense]
        model.rows.append((function, sense, limit))

    def linear(share=0.6):
        weights = rng.integers(-5, 6, size) * (rng.random(size) < share)
        weights[rng.integers(BITS, size)] = rng.integers(1, 6)
        return lambda z: dot(weights, z)

    def squares(count):
        factors = rng.integers(-2, 3, (count, REALS))
        factors[:, 0] = 1
        return lambda z: sum(dot(line, z[BITS:]) ** 2 for line in factors)

    if seed // len(KINDS) % 3:
        # No bound tells the size of a variable. One row limits them all.
        bounds[BITS:] = [(0, np.inf)] * REALS
        add(lambda z: sum(z[BITS + 2 * (kind == "unbounded") :]), "<=", 15)
    for row in range(3):
        sense = "==" if kind == "equalities" and row else str(rng.choice(["<=", ">="]))
        add(linear(), sense, 0 if kind == "degenerate" else int(rng.integers(8)))
    base, extra, penalty = linear(1.0), squares(2), 10.0 ** rng.integers(4, 9)
    model.cost = {
        "singular": lambda z: base(z) + extra(z),
        "concave": lambda z: base(z) - (z[a] - z[b]) ** 2 / 2,
        "penalty": lambda z: base(z) + penalty * z[e],
    }.get(kind, base)
    if kind in ("big_m", "singular", "ball", "penalty"):
        model.gates = [(k, a + k, 10.0 ** rng.integers(2, 13)) for k in range(2)]
    if kind == "degenerate":
        first, second = (row[0] for row in model.rows[:2])
        add(lambda z: first(z) + second(z) + z[a], "==")
        add(lambda z: 2 * (first(z) + second(z) + z[a]), "==")
    elif kind in ("free", "unbounded"):
        bounds[a], bounds[b] = (-np.inf, np.inf), (0, np.inf)
        if kind == "free":
            add(lambda z: z[a] - z[c] + z[b], "<=", 5)
            add(lambda z: z[a] + z[d] - z[b], ">=", 5)
    elif kind == "ball":
        add(lambda z: extra(z) + z[c] ** 2 - 3 * z[2], "<=", int(rng.integers(1, 30)))
    elif kind == "cone":
        bounds[e] = 0, np.inf
        model.cost = lambda z: base(z) + 8 * z[e]
        rotated = seed // len(KINDS) % 2
        model.rows.append(
            (lambda z: z[a] ** 2 + z[b] ** 2 - z[e] * z[d if rotated else e], "<=", 0)
        )
    elif kind == "pooling":
        # Two sources of quality 1 and 3 fill a pool of quality z[e], which serves two products.
        bounds[e], model.rows = (1, 3), model.rows[:1]
        model.rows += [
            (lambda z: z[a] + z[b] - z[c] - z[d], "==", 0),
            (lambda z: z[a] + 3 * z[b] - z[e] * (z[c] + z[d]), "==", 0),
            (lambda z: z[e] * z[c] - 2.5 * z[c], "<=", 0),
        ]
    elif kind == "switched":
        add(lambda z: z[0] * z[a] + 2 * z[1] * z[b] - z[2] * z[c] + z[d], "<=", 2)
    elif kind == "integers":
        bounds[a], bounds[b], model.whole[a], model.whole[b] = (-2, 3), (0, 3), True, True
    elif kind == "indicators":
        model.indicators = [(k, linear(), float(rng.integers(10))) for k in range(2)]
    elif kind == "sos":
        model.sos = [a, b, c]
    elif kind == "infeasible":
        first, second = linear(), linear()
        add(first, "<=")
        add(second, "<=")
        add(lambda z: first(z) + 2 * second(z), ">=", -float(rng.choice([0.1, 1])))
    return model


def related(left, sense, right):
    return left <= right if sense == "<=" else left >= right if sense == ">=" else left == right


def plain_optimum(model):
    """The least cost, "infeasible" or "unbounded"."""
    import pyscipopt

    def solved(has_cost):
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setParams({"numerics/feastol": 1e-8, "limits/absgap": 1e-6, "limits/nodes": 10**5})
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        z = [
            scip.addVar(
                "", "I" if whole else "C", *(None if np.isinf(end) else end for end in ends)
            )
            for ends, whole in zip(model.bounds, model.whole, strict=True)
        ]
        for function, sense, limit in model.rows:
            scip.addCons(related(function(z), sense, limit))
        for bit, variable, _ in model.gates:
            scip.addCons(z[variable] <= 50 * z[bit])
        for bit, function, limit in model.indicators:
            scip.addCons(function(z) <= limit + 1000 * (1 - z[bit]))
        if model.sos:
            scip.addConsSOS1([z[k] for k in model.sos])
        if has_cost and model.cost(z).degree() > 1:
            scip.addCons(model.cost(z) <= (total := scip.addVar(lb=None)))
            scip.setObjective(total)
        elif has_cost:
            scip.setObjective(model.cost(z))
        scip.optimize()
        if scip.getStatus() not in ("optimal", "gaplimit"):
            return scip.getStatus()
        # SCIP may pass a bound by 1e-8, which a penalty of 1e8 would turn into a gain.
        return model.cost(np.clip([scip.getVal(each) for each in z], *np.transpose(model.bounds)))

    if (found := solved(True)) in ("unbounded", "inforunbd"):
        return "infeasible" if solved(False) == "infeasible" else "unbounded"
    return found


def rescaled(model, seed):
    """The model with other units, flipped bits and shuffled columns, and the unit of its cost."""
    rng, docplex = np.random.default_rng([seed, 1]), Model()
    own, z = {}, [None] * len(model.bounds)

    def unit():
        return float(10 ** rng.uniform(-4, 8))

    flips = rng.random(BITS) < 0.5
    for k in rng.permutation(len(z)).tolist():
        low, high = model.bounds[k]
        if k < BITS:
            own[k] = docplex.binary_var(f"x{k}")
            z[k] = 1 - own[k] if flips[k] else own[k] + 0
        elif model.whole[k]:
            z[k] = docplex.integer_var(low, high, f"n{k}") + 0
        else:
            size = unit()
            own[k] = docplex.continuous_var(max(low * size, -1e20), min(high * size, 1e20), f"y{k}")
            z[k] = own[k] * (1 / size)
    for function, sense, limit in model.rows:
        size = unit()
        docplex.add_constraint(related(size * function(z), sense, size * limit))
    for bit, variable, big in model.gates:
        docplex.add_constraint(unit() * (z[variable] - big * z[bit]) <= 0)
    for bit, function, limit in model.indicators:
        size = unit()
        docplex.add_indicator(own[bit], size * function(z) <= size * limit, int(not flips[bit]))
    if model.sos:
        docplex.add_sos1([own[k] for k in model.sos])
    size = unit()
    docplex.minimize(size * model.cost(z))
    return from_docplex_mp(docplex), size


def fault(seed, solver, expected=None):
    """How the answer in awkward units differs from the optimum, or ``None``."""
    model = plain_model(seed)
    expected = plain_optimum(model) if expected is None else expected
    program, size = rescaled(model, seed)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Floating point")
            result = SOLVERS[solver]().solve(program)
        found = (
            result.fval / size if result.status.name == "SUCCESS" else result.status.name.lower()
        )
    except UnboundedError:
        found = "unbounded"
    except UnsupportedModelError as error:
        return None if str(error).startswith("HiGHS cannot take") else repr(error)
    if isinstance(found, str) or isinstance(expected, str):
        is_same = found == expected
    else:
        is_same = abs(found - expected) <= 2e-3 + 1e-6 * abs(expected)
    return None if is_same else f"{KINDS[seed % len(KINDS)]}: {found}, not {expected}"


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        optimum = plain_optimum(plain_model(seed))
        for name in sys.argv[3:] or SOLVERS:
            if message := fault(seed, name, optimum):
                print(seed, name, message, flush=True)
