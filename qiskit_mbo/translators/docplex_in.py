"""From a docplex model to a program."""

from collections.abc import Iterator
from typing import Any

from docplex.mp.constr import (
    BinaryConstraint,
    EquivalenceConstraint,
    IndicatorConstraint,
    RangeConstraint,
)
from docplex.mp.functional import AbsExpr, MaximumExpr, MinimumExpr, PwlExpr
from docplex.mp.model import Model

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.draft import Draft
from qiskit_mbo.translators.pieces import Row, collect, limits

_REFUSED_FUNCTIONS = {
    AbsExpr: "abs()",
    MinimumExpr: "min()",
    MaximumExpr: "max()",
    PwlExpr: "a piecewise linear function",
}


def from_docplex_mp(model: Model) -> MixedBinaryProgram:
    """Translate a docplex model, keeping its meaning.

    The program has the model's variables in order, then any auxiliary binaries. A missing name
    becomes ``x`` and the index; a repeated one gains ``_2``, ``_3`` and so on. Ranges, indicators,
    equivalences, lazy constraints, SOS sets and semi-continuous variables become plain rows.

    Raises:
        UnsupportedModelError: For several objectives, user cuts, piecewise linear functions,
            ``abs``, ``min``, ``max``, or a big-M that the bounds and constraints leave infinite.

    >>> model = Model()
    >>> x, y = model.binary_var("x"), model.continuous_var(ub=4, name="y")
    >>> _ = model.add_indicator(x, y <= 1.5, name="cap")
    >>> print(from_docplex_mp(model).get_linear_constraint("cap"))
    2.5*x + y <= 4.0 'cap'
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a docplex.mp Model, not {type(model).__name__}.")
    # Read first: here docplex makes the variables of a logical expression only when asked.
    objective = model.objective_expr
    objective_terms = collect(_entries(objective))
    lazy_rows = [_row(constraint) for constraint in model.iter_lazy_constraints()]
    _refuse_unsupported(model)
    draft = Draft()
    for variable in model.iter_variables():
        lower, upper, kind = variable.lb, variable.ub, variable.cplex_typecode
        if kind == "B":
            lower, upper = max(lower, 0), min(upper, 1)
        draft.add_variable(variable.name, lower, upper, integral=kind in "BIN")
    for variable in model.iter_variables():
        if variable.cplex_typecode in "SN":
            draft.allow_zero(variable.index)

    for constraint in model.iter_constraints():
        if isinstance(constraint, IndicatorConstraint | EquivalenceConstraint):
            row = _row(constraint.linear_constraint)._replace(name=constraint.name)
            add = draft.add_equivalence if constraint.is_equivalence() else draft.add_indicator
            add(row, constraint.binary_var.index, int(constraint.active_value))
        else:
            draft.add_row(_row(constraint))
    for row in lazy_rows:
        draft.add_row(row)
    for sos in model.iter_sos():
        members = zip((member.index for member in sos.iter_variables()), sos.weights, strict=False)
        draft.add_ordered_set(sos.name, sos.sos_type.value, list(members))

    return draft.finish(
        model.name or "",
        objective_terms,
        objective.get_constant(),
        maximize=not model.objective_sense.is_minimize(),
    )


def _refuse_unsupported(model: Model) -> None:
    found = []
    for variable in model.iter_variables():
        origin = variable.origin
        maker = type(origin[0] if isinstance(origin, tuple) else origin)
        if maker in _REFUSED_FUNCTIONS:
            found.append(_REFUSED_FUNCTIONS[maker])
    features = {
        "several objectives (multi-objective)": model.has_multi_objective(),
        "a piecewise linear function": model.number_of_pwl_constraints,
        "user cuts": model.number_of_user_cut_constraints,
    }
    found += [feature for feature, present in features.items() if present]
    if found:
        raise UnsupportedModelError(
            f"Model {model.name!r} uses {' and '.join(dict.fromkeys(found))}, which cannot be "
            "translated. State it with one objective and linear or quadratic constraints."
        )


def _row(constraint: Any) -> Row:
    if isinstance(constraint, RangeConstraint):
        terms, offset = collect(_entries(constraint.expr)), constraint.expr.get_constant()
        return Row(constraint.name, terms, constraint.lb - offset, constraint.ub - offset)
    if not isinstance(constraint, BinaryConstraint):
        raise UnsupportedModelError(
            f"A {type(constraint).__name__} cannot be translated: {constraint}"
        )
    left, right = constraint.left_expr, constraint.right_expr
    terms = collect([*_entries(left), *((key, -value) for key, value in _entries(right))])
    rhs = right.get_constant() - left.get_constant()
    return Row(constraint.name, terms, *limits(constraint.sense.name, rhs))


def _entries(expression: Any) -> Iterator[tuple[tuple[int, ...], float]]:
    for variable, value in expression.iter_terms():
        yield (variable.index,), value
    if expression.is_quad_expr():
        for first, second, value in expression.iter_quad_triplets():
            yield (first.index, second.index), value
