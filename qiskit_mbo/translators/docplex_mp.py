"""From a docplex model to a program, and programs and results as docplex objects."""

import math
import operator
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any, TypeAlias

from docplex.mp import constr
from docplex.mp.basic import Expr
from docplex.mp.dvar import Var
from docplex.mp.functional import AbsExpr, MaximumExpr, MinimumExpr, PwlExpr
from docplex.mp.model import Model
from docplex.mp.sdetails import SolveDetails
from docplex.mp.solution import SolveSolution
from docplex.util.status import JobSolveStatus
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult
from qiskit_optimization.problems import Variable

from qiskit_mbo._text import unique_names
from qiskit_mbo._upstream import attach_solution
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.arrays import require_few_products
from qiskit_mbo.translators.builder import ModelBuilder, chosen_big_m
from qiskit_mbo.translators.piecewise import Definitions, Extremum, Function, Piecewise, joining
from qiskit_mbo.translators.rows import Expression, ModelVariable, Priority, Row, collect, limits

# docplex writes these with variables and rows of its own, which we replace by better ones.
_Function: TypeAlias = AbsExpr | MaximumExpr | MinimumExpr | PwlExpr
_Constraint: TypeAlias = constr.AbstractConstraint
_COMPARISONS = {"LE": operator.le, "GE": operator.ge, "EQ": operator.eq}
# A short constraint with no name goes by its text. In a large model, writing those takes too long.
_QUOTED_TERMS, _QUOTED_CONSTRAINTS = 12, 2000


def from_docplex_mp(
    model: Model, indicator_big_m: float | None = None, *, big_m: float | None = None
) -> MixedBinaryProgram:
    """Translate a docplex model, keeping its meaning.

    The program has the model's variables in order, then any auxiliary ones. A missing name
    becomes ``x`` and the index; a repeated one gains ``_2``, ``_3`` and so on. It also carries the
    model's MIP starts and lower objectives, for the optimizers of this package.

    Args:
        model: The model.
        indicator_big_m: qiskit-optimization's name for ``big_m``.
        big_m: The bound to assume of a variable that needs one, where none can be derived. By
            default the optimizer searches a range that widens.

    >>> model = Model()
    >>> x, y = model.binary_var("x"), model.continuous_var(ub=4, name="y")
    >>> _ = model.add_indicator(x, y <= 1.5, name="cap")
    >>> print(from_docplex_mp(model).get_linear_constraint("cap"))
    2.5*x + y <= 4.0 'cap'
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a docplex.mp Model, not {type(model).__name__}.")
    big_m, count = chosen_big_m(big_m, indicator_big_m), -1
    # docplex makes the variables of some expressions only when they are first read.
    while count != model.number_of_variables:
        count, objectives = model.number_of_variables, _objectives(model)
        given = [*model.iter_constraints(), *model.iter_lazy_constraints()]
        quotes = len(given) <= _QUOTED_CONSTRAINTS
        rows = [(c, _row(c, quotes)) for c in given if not isinstance(c, constr.PwlConstraint)]
        generated = [variable for variable in model.iter_variables() if variable.is_generated()]
        functions = list(_functions(model, generated))

    builder = ModelBuilder(map(_model_variable, model.iter_variables()), big_m)
    translation = builder.translation
    translation.generated = [variable.index for variable in generated]
    translation.starts = [
        {v.index: x for v, x in start.iter_var_values()} for start, _ in model.iter_mip_starts()
    ]
    labels = _labels(set(translation.generated), rows) if generated else {}
    functions = [each._replace(label=labels.get(each.result, each.label)) for each in functions]
    translation.definitions = Definitions(functions)
    for function in translation.definitions.functions:
        is_whole = (builder.is_whole(terms) and not offset % 1 for terms, offset in function.lines)
        builder.variables[function.result].whole = all(is_whole)

    for constraint, row in rows:
        if isinstance(origin := constraint.origin, _Function):
            continue
        if origin is not None:
            row = row._replace(label=next(filter(None, map(labels.get, _used(constraint))), None))
        if isinstance(constraint, constr.LogicalConstraint):
            switch, active = constraint.binary_var.index, int(constraint.active_value)
            builder.add_indicator(row, switch, active, constraint.is_equivalence())
        else:
            builder.add_row(row)
    for sos in model.iter_sos():
        if not isinstance(sos.origin, _Function):
            members = zip(_used(sos), sos.weights, strict=False)
            builder.add_ordered_set(sos.name, sos.sos_type.value, list(members))
    maximize = not model.objective_sense.is_minimize()
    return builder.finish(model.name or "", objectives, maximize=maximize)


def _model_variable(variable: Var) -> ModelVariable:
    name, kind = variable.name, variable.cplex_typecode
    if _role(variable)[1]:  # Our own rows for its function have no use for it.
        return ModelVariable(name, 0, 0)
    integral, semi = kind in "IN", kind in "SN"
    return ModelVariable(name, variable.lb, variable.ub, integral, binary=kind == "B", semi=semi)


def _role(variable: Var) -> tuple[_Function | None, int]:
    """The function that docplex made a variable for, and its number there. The value is 0."""
    origin = variable.origin
    return origin if isinstance(origin, tuple) and isinstance(origin[0], _Function) else (None, 0)


def _arguments(function: _Function) -> list[Expr]:
    is_unary = isinstance(function, AbsExpr | PwlExpr)
    return [function.argument_expr] if is_unary else list(function.iter_exprs())


def _functions(model: Model, generated: list[Var]) -> Iterator[Function]:
    for variable in generated:
        function, number = _role(variable)
        if function is None or number or isinstance(function, PwlExpr):
            continue
        arguments = [_expression((each, 1)) for each in _arguments(function)]
        if isinstance(function, AbsExpr):
            yield Piecewise(variable.index, str(function), arguments[0], joining(-1, [(0, 0)], 1))
        else:
            sign = 1 if isinstance(function, MaximumExpr) else -1
            yield Extremum(variable.index, str(function), arguments, sign)
    for constraint in list(model.iter_pwl_constraints()):
        shape, label = constraint.pwl_func.pwl_def_as_breaks, constraint.name or str(constraint)
        argument = _expression((next(constraint.iter_exprs()).argument_expr, 1))
        pieces = joining(shape.preslope, list(shape.breaksxy), shape.postslope)
        yield Piecewise(constraint.y.index, label, argument, pieces)


def _objectives(model: Model) -> list[Priority]:
    """One for each priority, highest first. Those that share it are added up by their weights."""
    if not model.has_multi_objective():
        return [Priority(_expression((model.objective_expr, 1)))]
    objectives = []
    parts = sorted(model.iter_multi_objective_tuples(), key=lambda part: -part[1])
    for _, group in groupby(parts, key=lambda part: part[1]):
        expressions, _, weights, absolute, relative, _ = zip(*group, strict=True)
        total = _expression(*zip(expressions, weights, strict=True))
        objectives.append(Priority(total, max(absolute), max(relative)))
    return objectives


def _row(constraint: _Constraint, quotes: bool = False) -> Row:
    """The row of a constraint, or the one that a logical constraint switches."""
    plain = getattr(constraint, "linear_constraint", constraint)
    if isinstance(plain, constr.RangeConstraint):
        terms, offset = _expression((plain.expr, 1))
        lower, upper = plain.lb - offset, plain.ub - offset
    elif isinstance(plain, constr.BinaryConstraint):
        terms, offset = _expression((plain.left_expr, 1), (plain.right_expr, -1))
        lower, upper = limits(plain.sense.name, 0.0 - offset)
    else:
        raise UnsupportedModelError(f"A {type(plain).__name__} cannot be translated: {plain}")
    name = label = constraint.name
    if quotes and len(terms) <= _QUOTED_TERMS and not (name or constraint.is_generated()):
        label = constraint.to_string()
        for variable in constraint.iter_variables():
            if (function := _role(variable)[0]) is not None:
                mention = rf"(?<![A-Za-z_]){re.escape(str(variable))}\b"
                label = str(function).join(re.split(mention, label))
    return Row(name, terms, lower, upper, label=label)


def _labels(generated: set[int], rows: list[tuple[_Constraint, Row]]) -> dict[int, str]:
    """For each variable that docplex made, the user's constraint that it serves."""
    labels: dict[int, str] = {}
    for constraint, row in sorted(rows, key=lambda pair: (pair[0].is_generated(), -pair[0].index)):
        used = generated.intersection(_used(constraint))
        if label := row.label or next(filter(None, map(labels.get, used)), None):
            labels |= {index: label for index in used if index not in labels}
    return labels


def _used(owner: _Constraint) -> list[int]:
    return [variable.index for variable in owner.iter_variables()]


def _expression(*parts: tuple[Expr, float]) -> Expression:
    """The sum of docplex expressions, each with its weight."""
    entries: list[tuple[tuple[int, ...], float]] = []
    constant = 0.0
    for part, weight in parts:
        constant += weight * part.get_constant()
        entries += [((v.index,), weight * x) for v, x in part.iter_terms()]
        if part.is_quad_expr():
            require_few_products(part.number_of_quadratic_terms)
            entries += [((a.index, b.index), weight * x) for a, b, x in part.iter_quad_triplets()]
    return Expression(collect(entries), constant)


def to_docplex_mp(program: QuadraticProgram) -> Model:
    """Translate any ``QuadraticProgram`` to a docplex model, with the same names and order.

    Raises:
        UnsupportedModelError: For a program made by ``MixedBinaryProgram.from_functions``.
    """
    if not isinstance(program, QuadraticProgram):
        raise InputError(f"Expected a QuadraticProgram, not {type(program).__name__}.")
    if isinstance(program, MixedBinaryProgram) and program.functions is not None:
        raise UnsupportedModelError(
            "A docplex model cannot hold the Python functions of a program made by from_functions."
        )
    model = Model(program.name)
    # docplex would print a warning for each empty row, and each name unfit for an LP file.
    level, model.output_level = model.output_level, "FATAL"
    variables = [_variable(model, variable) for variable in program.variables]

    def expression(owner: Any) -> Expr:
        linear = owner.linear.to_dict()
        total = model.scal_prod([variables[i] for i in linear], list(map(float, linear.values())))
        products = owner.quadratic.to_dict() if hasattr(owner, "quadratic") else {}
        terms = [float(value) * variables[i] * variables[j] for (i, j), value in products.items()]
        return total + model.sum(terms) if terms else total

    set_objective = model.minimize if program.objective.sense.value == 1 else model.maximize
    set_objective(expression(program.objective) + float(program.objective.constant))
    constraints = [*program.linear_constraints, *program.quadratic_constraints]
    names = unique_names([constraint.name for constraint in constraints], "c")
    for constraint, name in zip(constraints, names, strict=True):
        compare = _COMPARISONS[constraint.sense.name]
        model.add_constraint(compare(expression(constraint), float(constraint.rhs)), name)
    model.output_level = level
    return model


def _variable(model: Model, variable: Variable) -> Var:
    lower, upper = float(variable.lowerbound), float(variable.upperbound)
    if variable.vartype == Variable.Type.BINARY:
        return model.var(model.binary_vartype, int(lower > 0), int(upper >= 1), variable.name)
    make = model.integer_var if variable.vartype == Variable.Type.INTEGER else model.continuous_var
    return make(lower, upper, variable.name)


def to_docplex_solution(result: OptimizationResult, model: Model) -> SolveSolution | None:
    """Hand ``result`` to ``model``, as if ``model.solve()`` had found it.

    Afterwards ``variable.solution_value``, ``model.objective_value``, ``model.print_solution()``,
    KPIs, slacks and ``model.solve_details`` work as usual.

    Args:
        result: From solving ``model``, its translation, or the program that it was made from by
            :func:`to_docplex_mp`.
        model: The docplex model.

    Returns:
        The solution, or ``None`` if the result is not feasible.

    Raises:
        InputError: If the result belongs to another model.
    """
    count, names = model.number_of_variables, result.variable_names
    if len(names) < count:
        raise InputError(f"The result has {len(names)} variables, but the model has {count}.")
    expected = unique_names([variable.name for variable in model.iter_variables()], "x")
    for variable, wanted, found in zip(model.iter_variables(), expected, names, strict=False):
        if variable.name == wanted != found:
            raise InputError(
                f"The result belongs to another model: its variable {variable.index} is "
                f"{found!r}, and the model's is {wanted!r}."
            )
    is_feasible = result.x is not None and result.status.name == "SUCCESS"
    reason = getattr(result, "stop_reason", None)
    status = "feasible" if is_feasible else "no solution found"
    status = reason if reason in ("optimal", "infeasible") else status
    seconds, bound = getattr(result, "seconds", 0), getattr(result, "bound", None)
    details = SolveDetails(seconds, status_string=status, ncolumns=count, best_bound=bound)
    job = getattr(JobSolveStatus, f"{status.upper()}_SOLUTION", JobSolveStatus.UNKNOWN)
    solution = _Solution(model, result, details, job) if is_feasible else None
    attach_solution(model, solution, details, job)
    return solution


class _Solution(SolveSolution):
    """Knows what docplex would otherwise ask of CPLEX."""

    solve_details: SolveDetails = None
    solve_status: JobSolveStatus = None

    def __init__(
        self, model: Model, result: OptimizationResult, details: SolveDetails, job: JobSolveStatus
    ) -> None:
        by_priority = getattr(result, "objective_values", None) or [result.fval]
        super().__init__(model, None, result.fval, by_priority, solved_by="qiskit-mbo")
        self.solve_details, self.solve_status = details, job
        values = map(float, result.variables_dict.values())
        for variable, value in zip(model.iter_variables(), values, strict=False):
            self.add_var_value(variable, float(round(value)) if variable.is_discrete() else value)
        for variable in model.iter_variables():
            if _role(variable)[1]:
                self.add_var_value(variable, _helper_value(self, *_role(variable)))
        if model.has_multi_objective():
            self.objective_value = self.get_value(next(model.iter_multi_objective_exprs()))

    def get_slacks(self, cts: list[_Constraint]) -> list[float]:
        """Each right-hand side less its left-hand side. That of a range is its lower limit."""
        values = self.get_values(list(self.model.iter_variables()))
        return [
            (row.lower if row.lower > -math.inf else row.upper)
            - sum(value * math.prod(values[i] for i in key) for key, value in row.terms.items())
            for row in map(_row, cts)
        ]


def _helper_value(solution: SolveSolution, function: _Function, number: int) -> float:
    """After a function's value, docplex numbers its arguments, then their parts or switches."""
    values = [float(solution.get_value(argument)) for argument in _arguments(function)]
    if number <= len(values):
        return values[number - 1]
    if isinstance(function, AbsExpr):
        return max(values[0] if number == 2 else -values[0], 0.0)
    chosen = values.index(max(values) if isinstance(function, MaximumExpr) else min(values))
    return float(number == len(values) + 1 + chosen)
