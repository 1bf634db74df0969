"""From qiskit-addon-opt-mapper's ``OptimizationProblem`` to a program."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.builder import ModelBuilder
from qiskit_mbo.translators.rows import Expression, Priority, Row, Terms, collect, limits

if TYPE_CHECKING:
    from qiskit_addon_opt_mapper import problems

Entries = list[tuple[tuple[int, ...], float]]

# A term of k spins is 2^k terms of bits.
_MAX_EXPANDED_TERMS = 2**22


def from_opt_mapper(problem: "problems.OptimizationProblem") -> MixedBinaryProgram:
    """Translate an ``OptimizationProblem`` of qiskit-addon-opt-mapper (extra ``opt-mapper``).

    The program has the problem's variables in order. A spin ``s`` stays as a continuous variable,
    tied by ``s = 1 − 2b`` to an auxiliary binary ``b`` that stands for it everywhere else. So a
    spin takes one qubit and comes back as ±1. In a term of degree three or more, a product of
    bits is an auxiliary continuous variable, which takes no qubit.

    Raises:
        UnsupportedModelError: If such a term has more than one factor that is not a binary or a
            spin.
    """
    try:
        from qiskit_addon_opt_mapper.problems import OptimizationProblem
    except ImportError as error:
        raise ImportError("from_opt_mapper needs: pip install qiskit-addon-opt-mapper") from error
    if not isinstance(problem, OptimizationProblem):
        raise InputError(f"Expected an OptimizationProblem, not {type(problem).__name__}.")

    builder = ModelBuilder()
    for variable in problem.variables:
        integral = variable.vartype.name in ("BINARY", "INTEGER")
        builder.add_variable(variable.name, variable.lowerbound, variable.upperbound, integral)
    bits = {
        index: builder.add_switch(f"{variable.name}_bit")
        for index, variable in enumerate(problem.variables)
        if variable.vartype.name == "SPIN"
    }
    for constraint in [
        *problem.linear_constraints,
        *problem.quadratic_constraints,
        *problem.higher_order_constraints,
    ]:
        terms, offset = _quadratic(builder, constraint, f"Constraint {constraint.name!r}", bits)
        lower, upper = limits(constraint.sense.name, constraint.rhs - offset)
        builder.add_row(Row(constraint.name, terms, lower, upper))
    builder.translation.spins = list(bits)
    for spin, bit in bits.items():
        builder.add_row(Row(f"{builder.label(spin)}_spin", {(spin,): 1, (bit,): 2}, 1, 1))

    terms, offset = _quadratic(builder, problem.objective, "The objective", bits)
    objective = Priority(Expression(terms, problem.objective.constant + offset))
    maximize = problem.objective.sense.name == "MAXIMIZE"
    return builder.finish(problem.name, [objective], maximize=maximize)


def _quadratic(
    builder: ModelBuilder,
    owner: "problems.Constraint | problems.OptimizationObjective",
    place: str,
    bits: dict[int, int],
) -> tuple[Terms, float]:
    """The terms of ``owner`` with at most two factors each, and a constant."""
    given: Entries = [((index,), value) for index, value in owner.linear.to_dict().items()]
    for part in [getattr(owner, "quadratic", None), *getattr(owner, "higher_order", {}).values()]:
        given += [] if part is None else part.to_dict().items()
    entries = _in_bits(given, place, bits)
    constant = math.fsum(value for key, value in entries if not key)
    lifted = []
    for key, value in collect(entry for entry in entries if entry[0]).items():
        factors = list(key)
        if len(key) > 2:
            if not value:
                continue
            binary = tuple(sorted({index for index in key if builder.columns[index].is_binary}))
            factors = [index for index in key if index not in binary]
            if len(factors) > 1:
                raise UnsupportedModelError(
                    f"{place} has a term of degree {len(key)} in {builder.label(factors[0])!r} and "
                    f"{builder.label(factors[1])!r}. Past degree 2, all factors but one must be "
                    "binaries or spins."
                )
            half = 0 if factors else len(binary) // 2
            factors += [builder.add_product(p) for p in (binary[:half], binary[half:]) if p]
        lifted.append((factors, value))
    return collect(lifted), constant


def _in_bits(given: Entries, place: str, bits: dict[int, int]) -> Entries:
    """The terms with 1 − 2b in place of each spin, whose square is 1."""
    entries: Entries = []
    for indices, value in given:
        spins = [index for index, count in Counter(indices).items() if index in bits and count % 2]
        if len(entries) + 2 ** len(spins) > _MAX_EXPANDED_TERMS + len(given):
            raise UnsupportedModelError(
                f"{place} has terms of degree {len(indices)} in spins, which make more than "
                f"{_MAX_EXPANDED_TERMS:,} terms in bits."
            )
        expanded = [(tuple(index for index in indices if index not in bits), value)]
        for spin in spins:
            expanded += [((*key, bits[spin]), -2 * part) for key, part in expanded]
        entries += expanded
    return entries
