"""The whole way from a program to the bits that are searched, and back: presolve and encoding."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Clock, Floats, Indices, Mask, no_deadline
from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems.form import EXACT_BELOW, bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, selection, sparse_rows
from qiskit_mbo.problems.form.structure import Products, independent_groups

# A long chain of implications gives up one link per round; the search copes with the rest.
_MAX_ROUNDS = 100
_CONTINUOUS_ROUNDS = 12
# A linear program's answer is sure to round to the right whole number only below this.
_MAX_IMPLIED_SPAN = 2.0**40

# The work on a group grows with the square of its size, and each row that is added costs time.
_MAX_GROUP, _EXTRA_ROWS = 64, 2
# A sum this small beside its parts is their rounding error.
_CANCELLED = 1e-14

# Multiplied out in bits, a product that can be this large loses its last units to rounding.
_WIDE_PRODUCT = 2.0**44
# The bits of a count move together, which makes searching harder. Small sets are not worth that.
_LEAST_SIZE = 8


def fix_variables(arrays: ProgramArrays, seconds_left: Clock) -> ProgramArrays | None:
    """The program with forced and dominated variables fixed by their bounds.

    Returns ``None`` when that shows the program to be infeasible.
    """
    for _ in range(_MAX_ROUNDS):
        arrays = bounds.drop_idle_limits(arrays)
        narrowed = _with_integers_narrowed(arrays, seconds_left)
        if (narrowed.lower > narrowed.upper).any() or bounds.has_impossible_row(arrays):
            return None
        before, arrays = arrays, _fix_dominated(narrowed)
        if np.array_equal(arrays.bounds, before.bounds) or seconds_left() <= 0:
            break
    return arrays


def bound_integers(arrays: ProgramArrays) -> ProgramArrays:
    """Give integers that lack a bound one that the rows imply, or that no optimum needs to pass."""
    whole = arrays.integral
    # Single rows go first and alone: what they give decides the bits that checkpoints hold.
    first = bounds.with_missing_bounds(arrays, whole, lambda a: _with_integers_narrowed(a).bounds)
    by_cost = [partial(bounds.by_cost, sign=sign) for sign in (1, -1)]
    by_all_rows = partial(bounds.by_all_rows, wanted=whole)
    bounded = bounds.with_missing_bounds(first, whole, bounds.by_single_rows, *by_cost, by_all_rows)
    return _with_bounds_of(bounded, arrays, whole)


def _with_integers_narrowed(arrays: ProgramArrays, clock: Clock = no_deadline) -> ProgramArrays:
    """The program with the bounds of integral variables narrowed to what the rows imply.

    Implications pass through continuous variables too. Those keep their own bounds, since an
    implied one is loose by the rows' tolerances.
    """
    rounds = 1 if arrays.integral.all() else _CONTINUOUS_ROUNDS
    return _with_bounds_of(bounds.propagated(arrays, rounds, clock), arrays, arrays.integral)


def _with_bounds_of(other: ProgramArrays, arrays: ProgramArrays, wanted: Mask) -> ProgramArrays:
    lower, upper = np.where(wanted, other.bounds, arrays.bounds)
    return arrays if other is arrays else replace(arrays, lower=lower, upper=upper)


def _fix_dominated(arrays: ProgramArrays) -> ProgramArrays:
    """Fix each variable at a bound that neither the objective nor any row would move it from."""
    if arrays.functions:
        return arrays
    size, rows = arrays.num_variables, arrays.rows
    has_floor, has_ceiling = np.isfinite(arrays.limits)[:, entry_rows(rows)]
    rising_hurts, falling_hurts = (
        np.bincount(rows.indices, hurts, len(arrays.costs)) > 0
        for hurts in np.where(rows.data > 0, [has_ceiling, has_floor], [has_floor, has_ceiling])
    )
    rising_hurts |= arrays.costs > 0
    falling_hurts |= arrays.costs < 0
    # A product rises with each factor only if the other is never negative.
    signed = (arrays.lower[arrays.pairs] < 0).any(axis=1)
    for hurts in (rising_hurts, falling_hurts):
        hurts[size:] |= signed
        hurts[arrays.pairs[hurts[size:]]] = True
    down = ~falling_hurts[:size] & np.isfinite(arrays.lower)
    up = ~rising_hurts[:size] & np.isfinite(arrays.upper) & ~down
    lower, upper = np.where(up, arrays.upper, np.where(down, arrays.lower, arrays.bounds))
    return replace(arrays, lower=lower, upper=upper)


def with_bounded_factors(arrays: ProgramArrays) -> ProgramArrays:
    """The program with the missing bounds that the rows imply for factors of binaries."""
    factors = arrays.pairs[arrays.binary[arrays.pairs].any(axis=1)]
    wanted = np.isin(np.arange(arrays.num_variables), factors)
    bounded = bounds.with_missing_bounds(arrays, wanted, bounds.by_single_rows)
    return _with_bounds_of(bounded, arrays, wanted)


def linearize(arrays: ProgramArrays, chosen: Mask) -> ProgramArrays:
    """The program with a new variable z for each chosen product of a binary b and a y in [L, U].

    ``L·b ≤ z ≤ U·b`` and ``L·(1 − b) ≤ y − z ≤ U·(1 − b)`` hold only where z = b·y (McCormick).
    """
    size, width, pairs = arrays.num_variables, len(arrays.costs), arrays.pairs[chosen]
    if not (count := len(pairs)):
        return arrays
    bit, other = np.where(arrays.binary[pairs[:, :1]], pairs, pairs[:, ::-1]).T
    low, high = arrays.lower[other], arrays.upper[other]
    b, y, z = (selection(c, width).T for c in (bit, other, size + np.arange(count)))
    low_b, high_b = sparse.diags_array(low) @ b, sparse.diags_array(high) @ b
    links = sparse.csr_array(sparse.vstack([low_b - z, z - high_b, z - y - low_b, y - z + high_b]))
    links.eliminate_zeros()
    names = arrays.names[bit] + "*" + arrays.names[other]
    order = np.r_[:size, size + np.argsort(~chosen, kind="stable")]
    linear = replace(
        arrays,
        names=np.r_[arrays.names, names],
        lower=np.r_[arrays.lower, np.minimum(low, 0)],
        upper=np.r_[arrays.upper, np.maximum(high, 0)],
        integral=np.r_[arrays.integral, arrays.integral[other]],
        pairs=arrays.pairs[~chosen],
        costs=arrays.costs[order],
        rows=arrays.rows[:, order],
    )
    ceilings, labels = np.r_[np.zeros(2 * count), -low, high], [names + f"@{k}" for k in range(4)]
    return linear.with_rows(links, [-np.inf] * 4 * count, ceilings, np.ravel(labels))


def implied_integers(arrays: ProgramArrays) -> Mask:
    """The general integers that are whole at the best point even if they are taken as continuous.

    They are the flows of a network with whole data, and those that an equality defines. Binaries
    stay, since rows on them shape the circuits.
    """
    size, (first, second) = arrays.num_variables, arrays.pairs.T
    spans, in_rows = arrays.upper - arrays.lower, np.diff(arrays.columns.indptr)[size:] > 0
    is_open = arrays.integral & (spans > 1) & (spans < _MAX_IMPLIED_SPAN) & (not arrays.functions)
    is_open[arrays.pairs[(first != second) | in_rows | (arrays.costs[size:] < 0)]] = False
    if not is_open.any():
        return is_open
    # Only the simplex method is sure to end at a vertex, and only a linear program goes to it.
    has_vertices = not (~arrays.integral[arrays.pairs]).any()
    is_implied = _flows(arrays, is_open & has_vertices & ~np.isin(np.arange(size), arrays.pairs))
    is_open &= ~is_implied
    rows, is_usable = arrays.rows, ~arrays.rows_with(arrays.terms_touching(is_implied))
    is_usable &= ~arrays.mixed_rows & arrays.rows_with(arrays.terms_touching(is_open))
    for row in np.flatnonzero(is_usable & (arrays.row_lower == arrays.row_upper)):
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        terms, sizes = rows.indices[span], np.abs(rows.data[span])
        own = terms[(terms < size) & (sizes == sizes.min())]
        in_units = np.r_[sizes, arrays.row_lower[row]] / sizes.min()
        if is_open[own].any() and _is_whole(in_units).all():
            is_implied[own[np.argmax(spans[own] * is_open[own])]] = True
            # What a definition rests on is defined no more, so that none goes in a circle.
            is_open[terms[terms < size]] = False
            is_open[arrays.pairs[terms[terms >= size] - size]] = False
    return is_implied


def _is_whole(values: Floats) -> Mask:
    return (np.round(values) == values) | np.isinf(values)


def _flows(arrays: ProgramArrays, candidates: Mask) -> Mask:
    """Candidates whose columns are totally unimodular, by the test of Heller and Tompkins (1956).

    In units of its smallest coefficient on a flow, each row has whole numbers and ±1 on the flows.
    A flow is in at most two rows that hold other flows, and those rows can be signed so that its
    two entries cancel.
    """
    rows, owner, count = arrays.rows, entry_rows(arrays.rows), arrays.num_rows
    is_flow, sizes = np.r_[candidates, np.zeros(len(arrays.pairs), bool)], np.abs(rows.data)
    for _ in range(_CONTINUOUS_ROUNDS):
        held, unit = is_flow[rows.indices], np.full(count, np.finfo(float).max)
        np.minimum.at(unit, owner[held], sizes[held])
        is_odd = arrays.mixed_rows | (
            np.bincount(owner, ~_is_whole(sizes / unit[owner]), count) > 0
        )
        is_odd |= ~_is_whole(np.divide(arrays.limits, unit)).all(axis=0)
        failed = rows.indices[held & (is_odd[owner] | (sizes != unit[owner]))]
        shared = np.flatnonzero(held & (np.bincount(owner, held, count) > 1)[owner])
        shared = shared[np.argsort(rows.indices[shared], kind="stable")]
        degree = np.bincount(rows.indices[shared])[rows.indices[shared]]
        if not len(failed):
            failed = rows.indices[shared[degree > 2]]
        if not len(failed):
            # Each row is there with either sign, and a flow joins the signs that suit it.
            one, other = shared[degree == 2].reshape(-1, 2).T
            flips = count * (rows.data[one] * rows.data[other] > 0)
            ends = np.r_[owner[one], owner[one] + count], np.r_[flips, count - flips]
            links = np.ones(2 * len(one)), (ends[0], ends[1] + np.tile(owner[other], 2))
            graph = sparse.csr_array(links, shape=(2 * count,) * 2)
            labels = connected_components(graph, directed=False)[1]
            is_flow[rows.indices[one[labels[owner[one]] == labels[owner[one] + count]]]] = False
            return is_flow[: len(candidates)]
        is_flow[failed] = False
    return candidates & False


class Rewrite(NamedTuple):
    """A program over other variables, and the ways between its points and the former ones."""

    arrays: ProgramArrays
    restore: Callable[[Floats], Floats]  # Takes points back, one per column.
    project: Callable[[Floats], Floats]  # Gives the new point that is nearest to a former one.


class _Line(NamedTuple):
    """``Σ terms + constant`` is at least 0, or exactly 0. A bound has no name."""

    terms: dict[int, float]
    constant: float
    name: str | None = None
    is_equality: bool = False

    def without(self, variable: int, pivot: "_Line") -> "_Line":
        """This line plus the multiple of ``pivot`` that cancels ``variable``."""
        # Multiplying, not dividing, keeps whole coefficients whole.
        other = -self.terms[variable] * np.sign(pivot.terms[variable])
        return self.combined(abs(pivot.terms[variable]), pivot, other)

    def combined(self, own: float, line: "_Line", other: float) -> "_Line":
        terms = {term: own * value for term, value in self.terms.items()}
        for term, value in line.terms.items():
            terms[term] = terms.get(term, 0.0) + other * value
            if abs(terms[term]) <= _CANCELLED * abs(other * value) and terms[term] % 1:
                terms[term] = 0.0
        kept = {term: value for term, value in terms.items() if value}
        constant = own * self.constant + other * line.constant
        return _Line(kept, constant, self.name or line.name, self.is_equality)


def eliminate(arrays: ProgramArrays, seconds_left: Clock, *, folds: bool) -> Rewrite:
    """Remove each group of continuous variables that can go without adding many rows.

    Slacks, credit lines and variables defined by an equality go by Fourier–Motzkin elimination.
    What is left are rows on the bits, which are far cheaper to cost than a linear program.
    With ``folds``, a free variable that one row defines as a cost goes from other groups too.
    """
    # For each variable that is removed, the lines that decide its value.
    formulas: dict[int, list[_Line]] = {}
    new_rows: list[_Line] = []
    replaced, size = np.zeros(arrays.num_rows, dtype=bool), arrays.num_variables
    costs, constant, columns = arrays.costs.copy(), arrays.constant, arrays.columns
    in_products = np.bincount(arrays.pairs.ravel(), minlength=size) > 0

    def remove(group: Indices, *, may_leave_rows: bool) -> bool:
        nonlocal constant
        held = [columns.indices[columns.indptr[j] : columns.indptr[j + 1]] for j in group]
        touched = np.unique(np.concatenate(held)).astype(np.intp)
        if len(group) > _MAX_GROUP or in_products[group].any() or replaced[touched].any():
            return False
        cost = _Line({int(j): float(costs[j]) for j in group if costs[j]}, 0.0)
        lines, removed = _lines(arrays, touched, group), dict[int, list[_Line]]()
        while left := [variable for variable in group.tolist() if variable not in removed]:
            if not (outcome := next(filter(None, (_remove(j, lines, cost) for j in left)), None)):
                return False
            variable, formula, lines, cost = outcome
            removed[variable] = formula
        if lines and not may_leave_rows:
            return False
        formulas.update(removed)
        new_rows.extend(lines)
        replaced[touched], costs[group] = True, 0.0
        costs[list(cost.terms)] += list(cost.terms.values())
        constant += cost.constant
        return True

    continuous = np.flatnonzero(~arrays.integral & (arrays.functions is None))
    is_free = np.isinf(arrays.bounds).all(axis=0)
    stands_for_cost = folds & is_free & (np.diff(columns.indptr) == 1)[:size]
    is_open = not in_products[continuous].all() and seconds_left() > 0
    for group in independent_groups(arrays, continuous) if is_open else ():
        if seconds_left() <= 0:
            break
        if not remove(group, may_leave_rows=True):
            for variable in group[stands_for_cost[group] & (costs[group] != 0)]:
                remove(np.array([variable]), may_leave_rows=False)
    kept, reduced = np.setdiff1d(np.arange(size), list(formulas)), arrays
    if formulas:
        floors = np.array([-line.constant for line in new_rows])
        ceilings = np.where([line.is_equality for line in new_rows], floors, np.inf)
        matrix = sparse_rows([line.terms for line in new_rows], len(costs))
        reduced = replace(arrays.take_rows(~replaced), costs=costs, constant=constant)
        reduced = reduced.with_rows(matrix, floors, ceilings, [str(line.name) for line in new_rows])
        reduced = reduced.restrict(kept, np.zeros(size))

    def restore(points: Floats) -> Floats:
        terms = arrays.terms(selection(kept, size) @ points)
        for variable, lines in reversed(formulas.items()):
            terms[variable] = _value(variable, lines, terms)
        return np.clip(terms[:size].T, arrays.lower, arrays.upper).T

    return Rewrite(reduced, restore, lambda point: point[kept])


def _lines(arrays: ProgramArrays, rows: Indices, group: Indices) -> list[_Line]:
    """A line for each finite bound of the ``group``, and each finite limit of the ``rows``."""
    matrix, lines = arrays.rows, []
    limited = [({int(j): 1.0}, arrays.lower[j], arrays.upper[j], None) for j in group]
    for row in rows:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        limited.append((terms, arrays.row_lower[row], arrays.row_upper[row], arrays.row_names[row]))
    for terms, lower, upper, name in limited:
        if lower > -np.inf:
            lines.append(_Line(terms, -lower, name, is_equality=bool(lower == upper)))
        if lower < upper < np.inf:
            lines.append(_Line({term: -value for term, value in terms.items()}, upper, name))
    return lines


def _remove(
    variable: int, lines: list[_Line], cost: _Line
) -> tuple[int, list[_Line], list[_Line], _Line] | None:
    """The variable, the lines that decide it, and the lines and cost without it, if it can go."""
    holding = [line for line in lines if variable in line.terms]
    floors = [line for line in holding if line.terms[variable] > 0]
    ceilings = [line for line in holding if line.terms[variable] < 0]
    # At the best point an equality is tight, and so is the only line that stops a gain.
    tight = [line for line in holding if line.is_equality]
    if not tight and variable in cost.terms:
        tight = floors if cost.terms[variable] > 0 else ceilings
        if len(tight) != 1:
            return None
    if tight:
        pivot = max(tight, key=lambda line: abs(line.terms[variable]))
        new = [line.without(variable, pivot) for line in holding if line is not pivot]
        cost = cost.combined(1.0, pivot, -cost.terms.get(variable, 0.0) / pivot.terms[variable])
        cost.terms.pop(variable, None)
        holding = [pivot._replace(is_equality=True)]
    elif len(floors) * len(ceilings) <= len(holding) + _EXTRA_ROWS:
        new = [floor.without(variable, ceiling) for floor in floors for ceiling in ceilings]
    else:
        return None
    rest = [line for line in lines if variable not in line.terms]
    return variable, holding, rest + [line for line in new if line.terms or line.name], cost


def _value(variable: int, lines: list[_Line], terms: Floats) -> Floats:
    """The value nearest to 0 that the lines allow. The variable's entry in ``terms`` is still 0."""
    value = np.zeros(terms.shape[1])
    # Bounds go last, so that they hold even where the rows cannot.
    for line in sorted(lines, key=lambda line: line.name is None):
        limit = np.maximum if line.terms[variable] > 0 else np.minimum
        total = np.fromiter(line.terms.values(), float) @ terms[list(line.terms)] + line.constant
        tight = -total / line.terms[variable]
        value = tight if line.is_equality else limit(value, tight)
    return value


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
    bounded = with_bounded_factors(arrays)
    if np.isinf(bounded.upper - bounded.lower)[other].any():
        return None
    lifted = bounds.tighten_big_m(linearize(bounded, chosen))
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
    bounded = bound_integers(source)
    if message := unsupported_integers(bounded):
        raise UnsupportedModelError(message)
    # An infeasible program stays whole, so that the search finds its least violating point.
    presolved = (decide and fix_variables(bounded, seconds_left)) or bounded
    relaxed, is_latest = presolved, folds >= REVISION
    if is_latest and seconds_left() > 0:
        relaxed = presolved = bounds.tighten_big_m(presolved)
        if decide and substitute:
            is_implied = implied_integers(presolved)
            relaxed = replace(presolved, integral=presolved.integral & ~is_implied)
    steps = [_encode(relaxed, links_wide=is_latest and substitute)]
    if substitute and not steps[-1].arrays.integral.all():
        mixed = bounds.drop_idle_limits(steps[-1].arrays)
        steps.append(eliminate(mixed, seconds_left, folds=folds > 0))
        if decide and (decided := fix_variables(steps[-1].arrays, seconds_left)):
            steps.append(_encode(decided))
    if count_alike and (counted := _bundle(bounds.drop_idle_limits(steps[-1].arrays))):
        steps += [counted, _encode(counted.arrays)]
    if is_latest and substitute and (lifted := _lift(bounds.drop_idle_limits(steps[-1].arrays))):
        steps.append(lifted)
    arrays = bounds.drop_idle_limits(steps[-1].arrays)
    saved = count_bits(bounded) - int(arrays.integral.sum())
    return Reduction(source, bounds.drop_idle_limits(presolved), arrays, tuple(steps), saved)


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
    bounded = bound_integers(source)
    return int(np.frexp((bounded.upper - bounded.lower)[bounded.integral])[1].sum())
