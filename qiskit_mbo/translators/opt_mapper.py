"""From qiskit-addon-opt-mapper's ``OptimizationProblem`` to a program."""

import math
from typing import Any

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.draft import Draft
from qiskit_mbo.translators.pieces import Row, Terms, collect, limits


def from_opt_mapper(problem: Any) -> MixedBinaryProgram:
    """Translate an ``OptimizationProblem`` of qiskit-addon-opt-mapper (extra ``opt-mapper``).

    The program has the problem's variables in order. A spin ``s`` stays as a continuous variable,
    tied by ``s = 1 − 2b`` to an auxiliary binary ``b`` that stands for it everywhere else. So a
    spin takes one qubit and comes back as ±1.

    Raises:
        UnsupportedModelError: For a term of degree three or more.
    """
    try:
        from qiskit_addon_opt_mapper.problems import OptimizationProblem
    except ImportError as error:
        raise ImportError("from_opt_mapper needs: pip install qiskit-addon-opt-mapper") from error
    if not isinstance(problem, OptimizationProblem):
        raise InputError(f"Expected an OptimizationProblem, not {type(problem).__name__}.")

    draft = Draft()
    for variable in problem.variables:
        integral = variable.vartype.name in ("BINARY", "INTEGER")
        draft.add_variable(variable.name, variable.lowerbound, variable.upperbound, integral)
    bits = {
        index: draft.add_switch(f"{variable.name}_bit")
        for index, variable in enumerate(problem.variables)
        if variable.vartype.name == "SPIN"
    }
    for constraint in [
        *problem.linear_constraints,
        *problem.quadratic_constraints,
        *problem.higher_order_constraints,
    ]:
        terms, offset = _in_bits(constraint, f"Constraint {constraint.name!r}", bits)
        lower, upper = limits(constraint.sense.name, constraint.rhs - offset)
        draft.add_row(Row(constraint.name, terms, lower, upper))
    for spin, bit in bits.items():
        draft.add_row(Row(f"{draft.label(spin)}_spin", {(spin,): 1, (bit,): 2}, 1, 1))

    objective = problem.objective
    terms, offset = _in_bits(objective, "The objective", bits)
    maximize = objective.sense.name == "MAXIMIZE"
    return draft.finish(problem.name, terms, objective.constant + offset, maximize=maximize)


def _in_bits(owner: Any, place: str, bits: dict[int, int]) -> tuple[Terms, float]:
    """The terms of ``owner`` and a constant, with 1 − 2b in place of each spin."""
    for degree, expression in getattr(owner, "higher_order", {}).items():
        if any(expression.to_dict().values()):
            raise UnsupportedModelError(
                f"{place} has a higher-order term of degree {degree}. The limit is degree 2."
            )
    given = [((index,), value) for index, value in owner.linear.to_dict().items()]
    if hasattr(owner, "quadratic"):
        given += owner.quadratic.to_dict().items()
    entries: list[tuple[tuple[int, ...], float]] = []
    for indices, value in given:
        if len(indices) > len(set(indices)) and indices[0] in bits:
            entries.append(((), value))
            continue
        expanded: list[tuple[tuple[int, ...], float]] = [((), value)]
        for index in indices:
            if index in bits:
                expanded += [((*key, bits[index]), -2 * part) for key, part in expanded]
            else:
                expanded = [((*key, index), part) for key, part in expanded]
        entries += expanded
    constant = math.fsum(value for key, value in entries if not key)
    return collect(entry for entry in entries if entry[0]), constant
