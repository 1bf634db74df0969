"""The whole way from a program to the bits that are searched, and back."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_mbo._types import Clock, Floats, no_deadline
from qiskit_mbo.converters.elimination import Elimination, eliminate
from qiskit_mbo.converters.encoding import MAX_INTEGER_SPAN, Bundling, Encoding, bundle, encode
from qiskit_mbo.converters.presolve import bound_integers, implied_integers, presolve
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form.activity import drop_idle_limits, tighten_big_m
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.products import require_few_products

Step = Encoding | Elimination | Bundling

#: A checkpoint holds bits, so it resumes with the revision of the reduction that made them.
#: Revision 1 folds cost variables. Revision 2 also tightens big-M coefficients, takes implied
#: integers as continuous, and links wide ones.
REVISION = 2


@dataclass(frozen=True)
class Reduction:
    """A program over bits and then continuous variables, standing for ``source``.

    ``presolved`` has the variables of the source, with the bounds and rows that presolve leaves.
    """

    source: ProgramArrays
    presolved: ProgramArrays
    arrays: ProgramArrays
    steps: tuple[Step, ...]
    qubits_saved: int

    @property
    def num_bits(self) -> int:
        return int(self.arrays.integral.sum())

    def restore(self, points: Floats) -> Floats:
        """Points of the source, one per column."""
        for step in reversed(self.steps):
            points = step.restore(points)
        return np.where(self.source.integral[:, None], np.round(points), points) + 0.0

    def project(self, point: Floats) -> Floats:
        """The reduced point nearest to one point of the source."""
        for step in self.steps:
            point = step.project(point)
        return point


def reduce_program(
    source: ProgramArrays,
    *,
    decide: bool,
    substitute: bool,
    count_alike: bool = False,
    folds: int = REVISION,
    seconds_left: Clock = no_deadline,
) -> Reduction:
    """Encode integers and drop fixed variables and idle rows.

    Args:
        source: The program.
        decide: Also fix the variables that presolve can decide, and relax implied integers.
        substitute: Also remove the continuous variables that are a formula of the bits.
        count_alike: Also replace each set of interchangeable bits by the bits of its count.
        folds: The revision of the reduction.
        seconds_left: When it runs out, the steps that only save bits are left undone.
    """
    require_few_products(len(source.pairs))
    bounded = bound_integers(source)
    if message := unsupported_integers(bounded):
        raise UnsupportedModelError(message)
    # An infeasible program stays whole, so that the search finds its least violating point.
    presolved = (decide and presolve(bounded, seconds_left)) or bounded
    relaxed, is_latest = presolved, folds >= REVISION
    if is_latest and seconds_left() > 0:
        relaxed = presolved = tighten_big_m(presolved)
        if decide and substitute:
            relaxed = replace(presolved, integral=presolved.integral & ~implied_integers(presolved))
    steps: list[Step] = [encode(relaxed, links_wide=is_latest and substitute)]
    if substitute and not steps[-1].arrays.integral.all():
        steps.append(eliminate(drop_idle_limits(steps[-1].arrays), seconds_left, folds=folds > 0))
        if decide and (decided := presolve(steps[-1].arrays, seconds_left)):
            steps.append(encode(decided))
    if count_alike and (counted := bundle(drop_idle_limits(steps[-1].arrays))):
        steps += [counted, encode(counted.arrays)]
    arrays = drop_idle_limits(steps[-1].arrays)
    saved = count_bits(bounded) - int(arrays.integral.sum())
    return Reduction(source, drop_idle_limits(presolved), arrays, tuple(steps), saved)


def unsupported_integers(arrays: ProgramArrays) -> str:
    """Name the integer variables that cannot be written as bits, or return an empty text."""
    spans = np.where(arrays.integral, arrays.upper - arrays.lower, 0.0)
    for broken, fault in (
        (spans < 0, "no whole number lies within its bounds"),
        (spans >= MAX_INTEGER_SPAN, "it needs finite bounds, less than 2^53 apart, to become bits"),
    ):
        if broken.any():
            more = f" (and {broken.sum() - 1} more)" if broken.sum() > 1 else ""
            return f"Integer variable {arrays.names[broken][0]!r}{more}: {fault}."
    return ""


def count_bits(source: ProgramArrays) -> int:
    """How many qubits the program takes before presolve."""
    bounded = bound_integers(source)
    return int(np.frexp((bounded.upper - bounded.lower)[bounded.integral])[1].sum())
