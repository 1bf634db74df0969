"""From qiskit-addon-opt-mapper's ``OptimizationProblem`` to a program."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.builder import ModelBuilder
from qiskit_mbo.translators.rows import Expression, ModelVariable, Priority, Row, collect, limits

if TYPE_CHECKING:
    from qiskit_addon_opt_mapper import problems

# A term of k spins is 2^k terms of bits.
_MAX_EXPANDED_TERMS = 2**22
_INTEGRAL = "BINARY", "INTEGER"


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

    builder = _PolynomialBuilder(problem)
    rows = [*problem.linear_constraints, *problem.quadratic_constraints]
    for row in [*rows, *problem.higher_order_constraints]:
        terms, offset = builder.quadratic(row, f"Constraint {row.name!r}")
        builder.add_row(Row(row.name, terms, *limits(row.sense.name, row.rhs - offset)))
    for spin, bit in builder.bits.items():
        builder.add_row(Row(f"{builder.name(spin)}_spin", {(spin,): 1, (bit,): 2}, 1, 1))
    objective = builder.quadratic(problem.objective, "The objective")
    priority = Priority(objective.times(1, plus=problem.objective.constant))
    maximize = problem.objective.sense.name == "MAXIMIZE"
    return builder.finish(problem.name, [priority], maximize=maximize)


class _PolynomialBuilder(ModelBuilder):
    """Has a bit for each spin, and makes a variable for each product of bits that it needs."""

    def __init__(self, problem: "problems.OptimizationProblem") -> None:
        super().__init__(
            ModelVariable(v.name, v.lowerbound, v.upperbound, v.vartype.name in _INTEGRAL)
            for v in problem.variables
        )
        spins = [index for index, v in enumerate(problem.variables) if v.vartype.name == "SPIN"]
        self.translation.spins = spins
        self.bits = {spin: self.add_switch(f"{self.name(spin)}_bit") for spin in spins}
        self._products: dict[tuple[int, ...], int] = {}

    def quadratic(
        self, owner: "problems.Constraint | problems.OptimizationObjective", place: str
    ) -> Expression:
        """The terms of ``owner``, with at most two factors each."""
        given = [((index,), value) for index, value in owner.linear.to_dict().items()]
        higher = getattr(owner, "higher_order", {}).values()
        for part in [getattr(owner, "quadratic", None), *higher]:
            given += [] if part is None else part.to_dict().items()
        entries: list[tuple[tuple[int, ...], float]] = []
        for indices, value in given:
            # The square of a spin is 1, and any other spin is 1 − 2b.
            spins = [i for i, count in Counter(indices).items() if i in self.bits and count % 2]
            if len(entries) + 2 ** len(spins) > _MAX_EXPANDED_TERMS + len(given):
                raise UnsupportedModelError(
                    f"{place} has terms of degree {len(indices)} in spins, which make more than "
                    f"{_MAX_EXPANDED_TERMS:,} terms in bits."
                )
            expanded = [(tuple(index for index in indices if index not in self.bits), value)]
            for spin in spins:
                expanded += [((*key, self.bits[spin]), -2 * part) for key, part in expanded]
            entries += expanded
        terms = collect(entries).items()
        paired = collect((self._pair(key, place), value) for key, value in terms if key and value)
        return Expression(paired, math.fsum(value for key, value in entries if not key))

    def _pair(self, factors: tuple[int, ...], place: str) -> tuple[int, ...]:
        """At most two variables with the same product."""
        if len(factors) <= 2:
            return factors
        bits = tuple(sorted({index for index in factors if self.variables[index].binary}))
        others = [index for index in factors if index not in bits]
        if len(others) > 1:
            raise UnsupportedModelError(
                f"{place} has a term of degree {len(factors)} in {self.name(others[0])!r} and "
                f"{self.name(others[1])!r}. Past degree 2, all factors but one must be binaries "
                "or spins."
            )
        half = 0 if others else len(bits) // 2
        return *others, *(self._product(part) for part in (bits[:half], bits[half:]) if part)

    def _product(self, bits: tuple[int, ...]) -> int:
        """The variable that is the product of distinct ``bits``, in rising order."""
        if len(bits) > 1 and bits not in self._products:
            half, name = len(bits) // 2, "_times_".join(map(self.name, bits))
            pair = tuple(sorted([self._product(bits[:half]), self._product(bits[half:])]))
            index = self._products[bits] = self.add_variable(ModelVariable(name, 0, 1))
            self.add_row(Row(name, {(index,): 1, pair: -1}, 0, 0))
        return self._products.get(bits, bits[0])
