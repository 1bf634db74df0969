"""Random models, written to files by the modelling packages and solved by SCIP from no file."""

import operator
import warnings
from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np
import pulp
import pyomo.environ as pyomo
import pyscipopt
from docplex.mp.model import Model

PLAIN_NAMES = list("abcdfghk")
ODD_NAMES = [
    *["bin", "gen", "end", "st", "free", "bounds", "binary", "general", "sos", "semi", "int"],
    *["max", "min", "RHS", "name", "S1", "e1", "x[1,2]", "x[0][1]", "y(3)", "buy[A-B]", "q#4"],
]
COMPARE = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
FEATURES = {
    "docplex": {"products", "ranges", "indicators", "semis", "sets", "constant"},
    "pulp.lp": {"sets"},
    "pulp.mps": set(),
    "pyomo.lp": {"products", "ranges", "sets", "constant"},
    "pyomo.mps": {"products", "ranges", "sets", "constant"},
}


@dataclass
class Spec:
    """A variable is (name, kind, lower, upper). An expression maps indices to coefficients."""

    variables: list
    maximize: bool
    objective: dict
    rows: list = field(default_factory=list)
    ranges: list = field(default_factory=list)
    indicators: list = field(default_factory=list)
    sets: list = field(default_factory=list)


def random_spec(seed, features, names=ODD_NAMES):
    """Two binaries come first. Rows bound what the variables' own bounds leave open."""
    rng = np.random.default_rng(seed)
    kinds = ["B", "B", *rng.choice(list("BICCSN" if "semis" in features else "BICC"), 4)]
    variables, rows = [], []
    for index, (name, kind) in enumerate(zip(rng.permutation(names), kinds, strict=False)):
        lower = {"B": 0, "S": 1.5, "N": 2}.get(kind, int(rng.choice([0, 0, -3, -6])))
        upper = 1 if kind == "B" else lower + int(rng.integers(4, 8))
        if kind != "B" and rng.random() < 0.3:
            rows.append(({(index,): 2}, "<=", 2 * upper))
            upper = inf
        if kind in "IC" and rng.random() < 0.3:
            rows.append(({(index,): -1}, "<=", -lower))
            lower = -inf
        variables.append((str(name), str(kind), lower, upper))

    def number():
        return float(rng.choice([-1, 1]) * rng.integers(1, 13) / 4)

    def linear(size=3, start=0):
        return {(int(i),): number() for i in rng.choice(range(start, 6), size, replace=False)}

    def products():
        closed = [i for i, (_, _, low, high) in enumerate(variables) if isfinite(high - low)]
        pairs = [(i, int(rng.choice(closed))) for i in (0, 1)] if "products" in features else []
        return {pair: number() for pair in pairs if rng.random() < 0.6}

    spec = Spec(variables, bool(rng.integers(2)), linear(6) | products(), rows)
    if "constant" in features:
        spec.objective[()] = number()
    spec.rows += [(linear() | products(), "<=", 3.5), (linear(), ">=", -2.25)]
    if "ranges" in features:
        spec.ranges.append((-4.5, linear(), 6))
    if "indicators" in features:
        sense = str(rng.choice(list(COMPARE)))
        spec.indicators.append((0, int(rng.integers(2)), linear(2, start=1), sense, 1.5))
    if "sets" in features:
        members = rng.choice(6, 4, replace=False).tolist()
        spec.sets.append((int(rng.integers(1, 3)), members, (rng.permutation(4) + 1).tolist()))
    return spec


def total(expression, x):
    terms = []
    for indices, value in expression.items():
        for index in indices:
            value = value * x[index]
        terms.append(value)
    return sum(terms)


def finite(bound):
    return bound if isfinite(bound) else None


def scip_model():
    model = pyscipopt.Model()
    model.hideOutput()
    model.setEmphasis(pyscipopt.SCIP_PARAMEMPHASIS.EASYCIP)
    return model


def scip_optimum(model):
    model.optimize()
    assert model.getStatus() in ("optimal", "infeasible")
    return model.getObjVal() if model.getStatus() == "optimal" else None


def optimum(spec):
    """The best objective, or ``None`` if there is no feasible point."""
    model, x = scip_model(), []
    for _, kind, lower, upper in spec.variables:
        vtype = {"S": "C", "N": "I"}.get(kind, kind)
        x.append(model.addVar("", vtype, 0 if kind in "SN" else finite(lower), finite(upper)))
        if kind in "SN":
            on = model.addVar(vtype="B")
            model.addCons(x[-1] >= lower * on)
            model.addCons(x[-1] <= 20 * on)
    for expression, sense, rhs in spec.rows:
        model.addCons(COMPARE[sense](total(expression, x), rhs))
    for lower, expression, upper in spec.ranges:
        model.addCons(lower <= (total(expression, x) <= upper))
    for switch, active, expression, sense, rhs in spec.indicators:
        for sign in {"<=": [1], ">=": [-1], "==": [1, -1]}[sense]:
            row = sign * total(expression, x) <= sign * rhs
            model.addConsIndicator(row, x[switch], activeone=bool(active))
    # SCIP's own SOS constraints now and then miss the optimum, so the choices are spelt out.
    for kind, members, weights in spec.sets:
        order = [index for _, index in sorted(zip(weights, members, strict=True))]
        starts = [model.addVar(vtype="B") for _ in order]
        model.addCons(sum(starts) == 1)
        for start, chosen in enumerate(starts):
            for index in order[:start] + order[start + kind :]:
                model.addCons(x[index] <= 20 * (1 - chosen))
                model.addCons(x[index] >= -20 * (1 - chosen))
    value = model.addVar(lb=None)
    model.addCons(value == total(spec.objective, x))
    model.setObjective(value, "maximize" if spec.maximize else "minimize")
    return scip_optimum(model)


def docplex_model(spec):
    model, x = Model(), []
    model.output_level = "FATAL"
    makers = {
        "I": model.integer_var,
        "C": model.continuous_var,
        "S": model.semicontinuous_var,
        "N": model.semiinteger_var,
    }
    for name, kind, lower, upper in spec.variables:
        bounds = max(lower, -model.infinity), min(upper, model.infinity)
        x.append(model.binary_var(name) if kind == "B" else makers[kind](*bounds, name))
    for expression, sense, rhs in spec.rows:
        model.add(COMPARE[sense](total(expression, x), rhs))
    for lower, expression, upper in spec.ranges:
        model.add_range(lower, total(expression, x), upper)
    for switch, active, expression, sense, rhs in spec.indicators:
        model.add_indicator(x[switch], COMPARE[sense](total(expression, x), rhs), active)
    for kind, members, weights in spec.sets:
        model.add_sos([x[index] for index in members], kind, weights=weights)
    model.set_objective("max" if spec.maximize else "min", total(spec.objective, x))
    return model


def write_pulp(spec, path):
    problem = pulp.LpProblem("made", pulp.LpMaximize if spec.maximize else pulp.LpMinimize)
    kinds = {"B": "Binary", "I": "Integer", "C": "Continuous"}
    # PuLP 4 makes variables through the problem.
    make = getattr(problem, "add_variable", pulp.LpVariable)
    x = [make(n, finite(low), finite(high), kinds[kind]) for n, kind, low, high in spec.variables]
    problem += total(spec.objective, x)
    for expression, sense, rhs in spec.rows:
        problem += COMPARE[sense](total(expression, x), rhs)
    for kind, members, weights in spec.sets:
        sets = problem.sos1 if kind == 1 else problem.sos2
        sets["set"] = {x[index]: weight for index, weight in zip(members, weights, strict=True)}
    (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))


def write_pyomo(spec, path):
    model, x = pyomo.ConcreteModel(), []
    kinds = {"B": pyomo.Binary, "I": pyomo.Integers, "C": pyomo.Reals}
    labels = {}
    for index, (name, kind, lower, upper) in enumerate(spec.variables):
        x.append(pyomo.Var(within=kinds[kind], bounds=(finite(lower), finite(upper))))
        model.add_component(f"v{index}", x[-1])
        labels[f"v{index}"] = name
    sense = pyomo.maximize if spec.maximize else pyomo.minimize
    model.goal = pyomo.Objective(expr=total(spec.objective, x), sense=sense)
    model.rows = pyomo.ConstraintList()
    for expression, sense, rhs in spec.rows:
        model.rows.add(COMPARE[sense](total(expression, x), rhs))
    for lower, expression, upper in spec.ranges:
        model.rows.add((lower, total(expression, x), upper))
    for kind, members, weights in spec.sets:
        chosen = [x[index] for index in members], weights
        model.ordered = pyomo.SOSConstraint(rule=lambda _, chosen=chosen: chosen, sos=kind)

    def label(part):
        return labels.get(part.name, part.name.replace("[", "(").replace("]", ")"))

    model.write(str(path), io_options={"labeler": label})


def write(writer, spec, folder):
    """Write the model as ``writer``, a key of ``FEATURES``, does. Returns the path."""
    path = folder / ("docplex.lp" if writer == "docplex" else writer)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if writer == "docplex":
            docplex_model(spec).export_as_lp(str(path))
        else:
            (write_pulp if writer.startswith("pulp") else write_pyomo)(spec, path)
    return path
