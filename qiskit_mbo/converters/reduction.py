"""The whole way from a program to the bits that are searched, and back."""

from dataclasses import dataclass

import numpy as np

from qiskit_mbo._types import Floats
from qiskit_mbo.converters.bundling import Bundling, bundle
from qiskit_mbo.converters.elimination import Elimination, eliminate
from qiskit_mbo.converters.encoding import MAX_INTEGER_SPAN, Encoding, encode
from qiskit_mbo.converters.presolve import bound_integers, presolve
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form.activity import drop_idle_limits
from qiskit_mbo.problems.form.arrays import ProgramArrays

Step = Encoding | Elimination | Bundling


@dataclass(frozen=True)
class Reduction:
    """A program over bits and then continuous variables, standing for ``source``."""

    source: ProgramArrays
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
        return points + 0.0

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
    folds: bool = True,
) -> Reduction:
    """Encode integers and drop fixed variables and idle rows.

    Args:
        source: The program.
        decide: Also fix the variables that presolve can decide.
        substitute: Also remove the continuous variables that are a formula of the bits.
        count_alike: Also replace each set of interchangeable bits by the bits of its count.
        folds: As for ``eliminate``. Checkpoints of format version 1 were made without.
    """
    bounded = bound_integers(source)
    if message := unsupported_integers(bounded):
        raise UnsupportedModelError(message)
    steps: list[Step] = [encode(bounded)]
    num_bits = int(steps[0].arrays.integral.sum())
    if decide:
        # An infeasible program stays whole, so that the search finds its least violating point.
        steps = [encode(presolve(bounded) or bounded)]
    if substitute and not steps[-1].arrays.integral.all():
        steps.append(eliminate(drop_idle_limits(steps[-1].arrays), folds=folds))
        if decide and (decided := presolve(steps[-1].arrays)):
            steps.append(encode(decided))
    if count_alike and (counted := bundle(drop_idle_limits(steps[-1].arrays))):
        steps += [counted, encode(counted.arrays)]
    arrays = drop_idle_limits(steps[-1].arrays)
    return Reduction(source, arrays, tuple(steps), num_bits - int(arrays.integral.sum()))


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
