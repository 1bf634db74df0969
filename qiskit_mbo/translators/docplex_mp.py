"""From a docplex model to a program, and programs and results as docplex objects."""

import math
import operator
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any, TypeAlias

from docplex.mp.basic import Expr
from docplex.mp.constr import (
    AbstractConstraint,
    BinaryConstraint,
    LogicalConstraint,
    PwlConstraint,
    RangeConstraint,
)
from docplex.mp.dvar import Var
from docplex.mp.functional import AbsExpr, MaximumExpr, MinimumExpr, PwlExpr
from docplex.mp.model import Model
from docplex.mp.sdetails import SolveDetails
from docplex.mp.solution import SolveSolution
from docplex.util.status import JobSolveStatus
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult
from qiskit_optimization.problems import Variable

from qiskit_mbo._upstream import attach_solution
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.products import require_few_products
from qiskit_mbo.translators.builder import ModelBuilder, chosen_big_m
from qiskit_mbo.translators.piecewise import Extremum, Piecewise
from qiskit_mbo.translators.rows import Expression, Priority, Row, collect, limits, unique_names

# docplex writes these with variables and rows of its own, which we replace by better ones.
_Function: TypeAlias = AbsExpr | MaximumExpr | MinimumExpr | PwlExpr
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
    builder, count = ModelBuilder(chosen_big_m(big_m, indicator_big_m)), -1
    # docplex makes the variables of some expressions only when they are first read.
    while count != (count := model.number_of_variables):
        objectives = _objectives(model)
        constraints = [*model.iter_constraints(), *model.iter_lazy_constraints()]
        quotes = len(constraints) <= _QUOTED_CONSTRAINTS
        rows = [(c, _row(c, quotes)) for c in constraints if not isinstance(c, PwlConstraint)]
        functions = list(_functions(model))
    _add_variables(builder, model)
    labels = _labels_of_generated(model, rows)
    definitions = builder.translation.definitions
    definitions.add(
        [each._replace(label=labels.get(each.result, each.label)) for each in functions]
    )
    for function in definitions.functions:
        builder.columns[function.result].whole = function.keeps_whole(builder.is_whole)
    for constraint, row in rows:
        if isinstance(constraint.origin, _Function):
            continue
        if constraint.is_generated():
            row = row._replace(label=next(filter(None, map(labels.get, _used(constraint))), None))
        if isinstance(constraint, LogicalConstraint):
            add = builder.add_equivalence if constraint.is_equivalence() else builder.add_indicator
            add(row, constraint.binary_var.index, int(constraint.active_value))
        else:
            builder.add_row(row)
    for sos in model.iter_sos():
        if not isinstance(sos.origin, _Function):
            members = zip((v.index for v in sos.iter_variables()), sos.weights, strict=False)
            builder.add_ordered_set(sos.name, sos.sos_type.value, list(members))
    for start, _ in model.iter_mip_starts():
        builder.translation.starts.append({v.index: x for v, x in start.iter_var_values()})
    maximize = not model.objective_sense.is_minimize()
    return builder.finish(model.name or "", objectives, maximize=maximize)


def _add_variables(builder: ModelBuilder, model: Model) -> None:
    for variable in model.iter_variables():
        lower, upper, kind = variable.lb, variable.ub, variable.cplex_typecode
        if _role(variable)[1]:
            lower, upper, kind = 0, 0, "C"
        elif kind == "B":
            lower, upper = max(lower, 0), min(upper, 1)
        builder.add_variable(variable.name, lower, upper, integral=kind in "BIN")
        if variable.is_generated():
            builder.translation.generated.append(variable.index)
    for variable in model.iter_variables():
        if variable.cplex_typecode in "SN":
            builder.allow_zero(variable.index)


def _role(variable: Var) -> tuple[_Function | None, int]:
    """The function that docplex made a variable for, and its number there. The value is 0."""
    origin = variable.origin
    return origin if isinstance(origin, tuple) and isinstance(origin[0], _Function) else (None, 0)


def _arguments(function: _Function) -> list[Expr]:
    is_unary = isinstance(function, AbsExpr | PwlExpr)
    return [function.argument_expr] if is_unary else list(function.iter_exprs())


def _functions(model: Model) -> Iterator[Extremum | Piecewise]:
    for variable in list(model.iter_variables()):
        function, number = _role(variable)
        if function is None or number or isinstance(function, PwlExpr):
            continue
        arguments, label = list(map(_expression, _arguments(function))), str(function)
        if isinstance(function, AbsExpr):
            yield Piecewise(variable.index, label, arguments[0], -1, [(0, 0)], 1)
        else:
            sign = 1 if isinstance(function, MaximumExpr) else -1
            yield Extremum(variable.index, label, arguments, sign)
    for constraint in list(model.iter_pwl_constraints()):
        shape, label = constraint.pwl_func.pwl_def_as_breaks, constraint.name or str(constraint)
        argument = _expression(next(constraint.iter_exprs()).argument_expr)
        parts = shape.preslope, list(shape.breaksxy), shape.postslope
        yield Piecewise(constraint.y.index, label, argument, *parts)


def _objectives(model: Model) -> list[Priority]:
    """One for each priority, highest first. Those that share it are added up by their weights."""
    if not model.has_multi_objective():
        return [Priority(_expression(model.objective_expr))]
    objectives = []
    parts = sorted(model.iter_multi_objective_tuples(), key=lambda part: -part[1])
    for _, group in groupby(parts, key=lambda part: part[1]):
        expressions, _, weights, absolute, relative, _ = zip(*group, strict=True)
        pairs = list(zip(expressions, weights, strict=True))
        terms = collect(entry for each, weight in pairs for entry in _entries(each, weight))
        constant = sum(weight * each.get_constant() for each, weight in pairs)
        objectives.append(Priority(Expression(terms, constant), max(absolute), max(relative)))
    return objectives


def _row(constraint: AbstractConstraint, quotes: bool = False) -> Row:
    """The row of a constraint, or the one that a logical constraint switches."""
    plain = getattr(constraint, "linear_constraint", constraint)
    if isinstance(plain, RangeConstraint):
        terms, offset = _expression(plain.expr)
        lower, upper = plain.lb - offset, plain.ub - offset
    elif isinstance(plain, BinaryConstraint):
        left, right = plain.left_expr, plain.right_expr
        terms = collect([*_entries(left), *_entries(right, -1)])
        lower, upper = limits(plain.sense.name, right.get_constant() - left.get_constant())
    else:
        raise UnsupportedModelError(f"A {type(plain).__name__} cannot be translated: {plain}")
    is_short = quotes and len(terms) <= _QUOTED_TERMS
    is_quoted = is_short and not (constraint.name or constraint.is_generated())
    label = constraint.to_string() if is_quoted else constraint.name
    for variable in constraint.iter_variables() if is_quoted else ():
        if (function := _role(variable)[0]) is not None:
            label = str(function).join(
                re.split(rf"(?<![A-Za-z_]){re.escape(str(variable))}\b", label)
            )
    return Row(constraint.name, terms, lower, upper, label=label)


def _labels_of_generated(
    model: Model, rows: list[tuple[AbstractConstraint, Row]]
) -> dict[int, str]:
    """For each variable that docplex made, the user's constraint that it serves."""
    generated = {variable.index for variable in model.iter_variables() if variable.is_generated()}
    labels: dict[int, str] = {}
    for constraint, row in sorted(rows, key=lambda pair: (pair[0].is_generated(), -pair[0].index)):
        if generated and (used := generated.intersection(_used(constraint))):
            label = row.label or next(filter(None, map(labels.get, used)), None)
            labels |= {index: label for index in used - labels.keys() if label}
    return labels


def _used(constraint: AbstractConstraint) -> list[int]:
    return [variable.index for variable in constraint.iter_variables()]


def _expression(expression: Expr) -> Expression:
    return Expression(collect(_entries(expression)), expression.get_constant())


def _entries(expression: Expr, weight: float = 1) -> Iterator[tuple[tuple[int, ...], float]]:
    for variable, value in expression.iter_terms():
        yield (variable.index,), weight * value
    if expression.is_quad_expr():
        require_few_products(expression.number_of_quadratic_terms)
        for first, second, value in expression.iter_quad_triplets():
            yield (first.index, second.index), weight * value


def to_docplex_mp(program: QuadraticProgram) -> Model:
    """Translate any ``QuadraticProgram`` to a docplex model, with the same names and order.

    Raises:
        UnsupportedModelError: For a program made by ``MixedBinaryProgram.from_functions``.
    """
    if not isinstance(program, QuadraticProgram):
        raise InputError(f"Expected a QuadraticProgram, not {type(program).__name__}.")
    if getattr(program, "functions", None) is not None:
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
        if not products:
            return total
        return total + model.sum(
            float(value) * variables[i] * variables[j] for (i, j), value in products.items()
        )

    objective = program.objective
    set_objective = model.minimize if objective.sense.value == 1 else model.maximize
    set_objective(expression(objective) + float(objective.constant))

    constraints = [*program.linear_constraints, *program.quadratic_constraints]
    names = unique_names([constraint.name for constraint in constraints], "c")
    for constraint, name in zip(constraints, names, strict=True):
        compare = _COMPARISONS[constraint.sense.name]
        model.add_constraint(compare(expression(constraint), float(constraint.rhs)), name)
    model.output_level = level
    return model


def _variable(model: Model, variable: Variable) -> Var:
    lower = max(float(variable.lowerbound), -model.infinity)
    upper = min(float(variable.upperbound), model.infinity)
    if variable.vartype == Variable.Type.CONTINUOUS:
        return model.continuous_var(lower, upper, variable.name)
    if variable.vartype == Variable.Type.INTEGER:
        return model.integer_var(lower, upper, variable.name)
    binary = model.binary_var(variable.name)
    if lower > 0:
        binary.lb = 1
    if upper < 1:
        binary.ub = 0
    return binary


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
    variables, names = list(model.iter_variables()), result.variable_names
    if len(names) < len(variables):
        raise InputError(
            f"The result has {len(names)} variables, but the model has {len(variables)}."
        )
    expected = unique_names([variable.name for variable in variables], "x")
    for variable, wanted, found in zip(variables, expected, names, strict=False):
        if variable.name == wanted != found:
            raise InputError(
                f"The result belongs to another model: its variable {variable.index} is "
                f"{found!r}, and the model's is {wanted!r}."
            )
    is_feasible = result.x is not None and result.status.name == "SUCCESS"
    reason = getattr(result, "stop_reason", None)
    status = "feasible" if is_feasible else "no solution found"
    status = reason if reason in ("optimal", "infeasible") else status
    details = SolveDetails(
        time=getattr(result, "seconds", 0),
        status_string=status,
        ncolumns=len(variables),
        best_bound=getattr(result, "bound", None),
    )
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
        for variable, value in zip(
            model.iter_variables(), map(float, result.variables_dict.values()), strict=False
        ):
            self.add_var_value(variable, float(round(value)) if variable.is_discrete() else value)
        for variable in model.iter_variables():
            if _role(variable)[1]:
                self.add_var_value(variable, _helper_value(self, *_role(variable)))
        if model.has_multi_objective():
            self.objective_value = self.get_value(next(model.iter_multi_objective_exprs()))

    def get_slacks(self, cts: list[AbstractConstraint]) -> list[float]:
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
