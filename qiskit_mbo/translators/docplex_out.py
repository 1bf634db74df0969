"""Programs and results as docplex objects."""

import operator
from typing import Any

from docplex.mp.model import Model
from docplex.mp.solution import SolveSolution
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult
from qiskit_optimization.problems import Variable

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.pieces import unique_names

_COMPARISONS = {"LE": operator.le, "GE": operator.ge, "EQ": operator.eq}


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

    def expression(owner: Any) -> Any:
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


def _variable(model: Model, variable: Variable) -> Any:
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


def to_docplex_solution(result: OptimizationResult, model: Model) -> SolveSolution:
    """The point of ``result`` as a solution of ``model``.

    Args:
        result: From solving ``from_docplex_mp(model)``, or the program that ``model`` was made
            from by :func:`to_docplex_mp`. Auxiliary variables are left out.
        model: The docplex model. It is left as it is.

    Raises:
        InputError: If the result holds no point or belongs to another model.
    """
    if result.x is None:
        raise InputError(f"The result holds no point: its status is {result.status.name}.")
    variables = list(model.iter_variables())
    if len(result.x) < len(variables):
        raise InputError(
            f"The result has {len(result.x)} variables, but the model has {len(variables)}."
        )
    expected = unique_names([variable.name for variable in variables], "x")
    for variable, wanted, found in zip(variables, expected, result.variable_names, strict=False):
        if variable.name == wanted != found:
            raise InputError(
                f"The result belongs to another model: its variable {variable.index} is "
                f"{found!r}, and the model's is {wanted!r}."
            )
    solution = SolveSolution(model, obj=result.fval, solved_by="qiskit-mbo")
    for variable, value in zip(variables, result.x.tolist(), strict=False):
        solution.add_var_value(variable, value)
    return solution
