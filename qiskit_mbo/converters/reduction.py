"""The whole way from a program to the bits that are searched, and back."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Clock, Floats, no_deadline
from qiskit_mbo.converters import presolve
from qiskit_mbo.converters.presolve import Rewrite
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form.arrays import EXACT_BELOW, ProgramArrays, require_few_products
from qiskit_mbo.problems.form.bounds import drop_idle_limits, tighten_big_m
from qiskit_mbo.problems.form.structure import Products

# Multiplied out in bits, a product that can be this large loses its last units to rounding.
_WIDE_PRODUCT = 2.0**44
# The bits of a count move together, which makes searching harder. Small sets are not worth that.
_LEAST_SIZE = 8


def _encode(arrays: ProgramArrays, *, links_wide: bool = False) -> Rewrite:
    """Write each integer as its lower bound plus weighted bits, and drop fixed variables.

    The weights are 1, 2, 4, … and a remainder, so that no string passes the upper bound.
    With ``links_wide``, an integer in a wide product is also kept as a continuous variable, which
    stands for it in all terms. An equality, which floats hold exactly, ties that to its bits.
    The bits come first, and then the continuous variables.
    """
    free, reach = arrays.lower < arrays.upper, np.maximum(abs(arrays.lower), abs(arrays.upper))
    is_general = free & arrays.integral & ~arrays.binary & links_wide
    is_wide = np.multiply(*np.where(is_general, reach, 1.0)[arrays.pairs.T]) >= _WIDE_PRODUCT
    is_linked = is_general & np.isin(np.arange(len(free)), arrays.pairs[is_wide])
    integers = np.flatnonzero(free & arrays.integral)
    continuous = np.flatnonzero((free & ~arrays.integral) | is_linked)
    spans = (arrays.upper - arrays.lower)[integers]
    widths = np.frexp(spans)[1]
    bit_owner = np.repeat(np.arange(len(integers)), widths)
    place = np.arange(len(bit_owner)) - (np.cumsum(widths) - widths)[bit_owner]
    bit_weight = np.minimum(2.0**place, spans[bit_owner] - (2.0**place - 1))
    by_size = np.lexsort((bit_weight, bit_owner))

    owner = np.r_[integers[bit_owner], continuous]
    weight = np.r_[bit_weight[by_size], np.ones(len(continuous))]
    shape = (arrays.num_variables, len(owner))
    is_bit, places = np.arange(len(owner)) < len(place), (owner, np.arange(len(owner)))
    matrix = sparse.csr_array((weight * ~(is_bit & is_linked[owner]), places), shape=shape)
    matrix.eliminate_zeros()
    offset = arrays.lower.copy()
    offset[continuous] = 0.0
    names = arrays.names[owner]
    for bit in np.flatnonzero(widths[bit_owner] > 1):
        names[bit] = f"{names[bit]}@{place[bit]}"
    low, high = np.where(is_bit, [[0.0], [1.0]], np.array(arrays.bounds)[:, owner])
    encoded = arrays.substitute(matrix, offset, names=names, lower=low, upper=high, integral=is_bit)
    if is_linked.any():
        shape, floors = (len(free), len(encoded.costs)), arrays.lower[is_linked]
        links = sparse.csr_array((np.where(is_bit, -weight, 1.0), places), shape=shape)[is_linked]
        encoded = encoded.with_rows(links, floors, floors, arrays.names[is_linked] + "@bits")

    def project(point: Floats) -> Floats:
        left, nearest = point - arrays.lower, np.clip(point[owner], encoded.lower, encoded.upper)
        for bit in reversed(range(len(place))):
            nearest[bit] = left[owner[bit]] > weight[bit] - 0.5
            left[owner[bit]] -= nearest[bit] * weight[bit]
        return nearest

    return Rewrite(encoded, lambda points: matrix @ points + offset[:, None], project)


def _bundle(arrays: ProgramArrays) -> Rewrite | None:
    """Replace each set of bits that have the same cost and coefficients by its count."""
    size, columns = arrays.num_variables, arrays.columns
    is_linear = arrays.integral & ~np.isin(np.arange(size), arrays.pairs) & (not arrays.functions)
    alike = defaultdict(list)
    for bit in np.flatnonzero(is_linear).tolist():
        span = slice(columns.indptr[bit], columns.indptr[bit + 1])
        key = arrays.costs[bit], columns.indices[span].tobytes(), columns.data[span].tobytes()
        alike[key].append(bit)
    leader, rank, upper = np.arange(size), np.zeros(size, dtype=np.intp), arrays.upper.copy()
    for bits in alike.values():
        if len(bits) >= _LEAST_SIZE:
            leader[bits], rank[bits], upper[bits[0]] = bits[0], range(len(bits)), len(bits)
    kept, owner = np.unique(leader, return_inverse=True)
    if len(kept) == size:
        return None

    def restore(counts: Floats) -> Floats:
        """The earliest bits of a set are the ones that are 1."""
        points = counts[owner]
        return np.where(arrays.integral[:, None], points > rank[:, None] + 0.5, points)

    counted = replace(arrays, upper=upper).restrict(kept, np.zeros(size))
    return Rewrite(counted, restore, lambda point: np.bincount(owner, point).astype(float))


def _lift(arrays: ProgramArrays) -> Rewrite | None:
    """Make the rows linear in ``y``, if ``y`` is bounded and multiplied in them only by bits."""
    size = arrays.num_variables
    chosen = (np.diff(arrays.columns.indptr)[size:] > 0) & ~arrays.integral[arrays.pairs[:, 1]]
    bit, other = arrays.pairs[chosen].T
    if not (chosen.any() and arrays.integral[bit].all()) or arrays.functions or Products.of(arrays):
        return None
    bounded = presolve.with_bounded_factors(arrays)
    if np.isinf(bounded.upper - bounded.lower)[other].any():
        return None
    lifted = tighten_big_m(presolve.linearize(bounded, chosen))
    return Rewrite(lifted, lambda points: points[:size], lambda x: np.r_[x, x[bit] * x[other]])


#: A checkpoint holds bits, so it resumes with the revision of the reduction that made them.
#: Revision 1 folds cost variables. Revision 2 also tightens big-M coefficients, takes implied
#: integers as continuous, links wide ones, and lifts products of a bit and a ``y`` in rows.
REVISION = 2


@dataclass(frozen=True)
class Reduction:
    """A program over bits and then continuous variables, standing for ``source``.

    ``presolved`` has the variables of the source, with the bounds and rows that presolve leaves.
    """

    source: ProgramArrays
    presolved: ProgramArrays
    arrays: ProgramArrays
    steps: tuple[Rewrite, ...]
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
    bounded = presolve.bound_integers(source)
    if message := unsupported_integers(bounded):
        raise UnsupportedModelError(message)
    # An infeasible program stays whole, so that the search finds its least violating point.
    presolved = (decide and presolve.fix_variables(bounded, seconds_left)) or bounded
    relaxed, is_latest = presolved, folds >= REVISION
    if is_latest and seconds_left() > 0:
        relaxed = presolved = tighten_big_m(presolved)
        if decide and substitute:
            is_implied = presolve.implied_integers(presolved)
            relaxed = replace(presolved, integral=presolved.integral & ~is_implied)
    steps = [_encode(relaxed, links_wide=is_latest and substitute)]
    if substitute and not steps[-1].arrays.integral.all():
        mixed = drop_idle_limits(steps[-1].arrays)
        steps.append(presolve.eliminate(mixed, seconds_left, folds=folds > 0))
        if decide and (decided := presolve.fix_variables(steps[-1].arrays, seconds_left)):
            steps.append(_encode(decided))
    if count_alike and (counted := _bundle(drop_idle_limits(steps[-1].arrays))):
        steps += [counted, _encode(counted.arrays)]
    if is_latest and substitute and (lifted := _lift(drop_idle_limits(steps[-1].arrays))):
        steps.append(lifted)
    arrays = drop_idle_limits(steps[-1].arrays)
    saved = count_bits(bounded) - int(arrays.integral.sum())
    return Reduction(source, drop_idle_limits(presolved), arrays, tuple(steps), saved)


def unsupported_integers(arrays: ProgramArrays) -> str:
    """Name the integer variables that cannot be written as bits, or return an empty text."""
    spans = np.where(arrays.integral, arrays.upper - arrays.lower, 0.0)
    for broken, fault in (
        (spans < 0, "no whole number lies within its bounds"),
        (spans >= EXACT_BELOW, "it needs finite bounds, less than 2^53 apart, to become bits"),
    ):
        if broken.any():
            more = f" (and {broken.sum() - 1} more)" if broken.sum() > 1 else ""
            return f"Integer variable {arrays.names[broken][0]!r}{more}: {fault}."
    return ""


def count_bits(source: ProgramArrays) -> int:
    """How many qubits the program takes before presolve."""
    bounded = presolve.bound_integers(source)
    return int(np.frexp((bounded.upper - bounded.lower)[bounded.integral])[1].sum())
