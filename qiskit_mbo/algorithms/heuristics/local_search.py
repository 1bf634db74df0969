"""The general local search: weighted tabu search and annealing on a model's own variables.

The row weights and the moves to a row's limit follow Feasibility Jump (Luteberget and Sartor,
2023) and Local-MIP (Lin, Zou and Cai, 2024). The annealing moves by ejection chains.
"""

from dataclasses import asdict, astuple, dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Bits, Clock, Floats, Indices, Mask
from qiskit_mbo.algorithms.heuristics._walk import Walk
from qiskit_mbo.algorithms.search.incumbent import best_column, is_better
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.polynomial import Polynomial
from qiskit_mbo.problems.form.structure import SparseLists

# The swaps tried at a local minimum, and where each one costs a numerical solve.
_MAX_SWAPS = 2048
_MAX_COSTLY_SWAPS = 256


@dataclass(frozen=True)
class WalkRates:
    """How a walk adapts. No values suit all models, so each run draws them from a range.

    Attributes:
        increment: What a violated row's weight rises by, in typical costs for a typical step.
        growth: The share of itself that it also rises by, so that any scale is soon reached.
        pressure: How fast all weights fade while the point is both infeasible and too dear.
        relief: How fast they fade while it is feasible.
        tilt: The step of an equality's Lagrange multiplier, relative to that of its weight.
        uphill: The share of moves that are random in a tabu search, or uphill as annealing begins.
        tenure: The most turns for which a variable that has moved is tabu.
        tries: The most moves compared for one link of an ejection chain.
        links: About the most links in a chain.
        fills: The share of chains that go on to use the room that they have made.
    """

    increment: float
    growth: float
    pressure: float
    relief: float
    tilt: float
    uphill: float
    tenure: float = 1
    tries: float = 1
    links: float = 1
    fills: float = 1

    def drawn(self, most: "WalkRates", rng: np.random.Generator) -> dict[str, float]:
        """Values between these and ``most``, uniform in their logarithms."""
        ends = np.log([astuple(self), astuple(most)])
        return dict(zip(asdict(self), np.exp(rng.uniform(*ends)).tolist(), strict=True))


_TABU = (
    WalkRates(1e-4, 0.002, 0.002, 0.005, 0.7, 3e-4, 2),
    WalkRates(0.02, 0.02, 0.05, 0.1, 5, 0.03, 6),
)
_ANNEALING = (
    WalkRates(1e-4, 0.004, 1e-5, 0.002, 0.2, 0.005, tries=20, links=6, fills=0.2),
    WalkRates(3e-3, 0.03, 1e-4, 0.03, 2, 0.3, tries=200, links=24, fills=1),
)
# The shares of annealings that start hot enough for the largest costs, and that keep all rows.
_HOT, _STRICT = 0.35, 0.2
# A nominal second, as measured on the benchmarks' models.
_WORK_PER_SECOND = 4e8
# Past this length, updating a row's cached penalties costs more than working a few out.
_LONG_ROW = 4000
# A dense Hessian of this size takes 50 MB.
_DENSE_SIZE = 2500
# Longer chains of definitions would make each move too slow.
_DEFINITION_DEPTH = 50


class Incidence:
    """A model as the kernel reads it. An *entry* is a variable's place in a row.

    Attributes:
        variables: Those of the model that the kernel sees: all but the products of bits.
        columns: Each variable's rows and linear coefficients. Entries are numbered in this order,
            and the objective's entries follow, one for each variable.
        rows: Each row's variables, with the cached ones first, up to ``cached_ends``.
        links: For each variable, the rows' entries whose slope changes with it, and how fast.
        couplings: The objective's Hessian, which is also in ``dense`` where that is quicker.
        monomials: The starts, factors and entries of the terms of degree three and more.
        members: For each variable, the monomials that hold it, with their coefficients.
        is_cached: The bits whose penalties the tabu search updates instead of working them out.
        is_priced: The equalities that get a Lagrange multiplier, if the objective is linear.
        follower: The variable that each row defines, or -1. It keeps the row at ``target``.
        leads: The variables that have followers, which are marked in ``follows``.
    """

    def __init__(self, arrays: ProgramArrays) -> None:
        self.polynomial, count = Polynomial.of(arrays), arrays.num_rows
        products = self.polynomial.products
        every = np.arange(arrays.num_variables)
        self.variables = kept = np.setdiff1d(every, products.variables) if products else every
        integral = arrays.integral[kept]
        lower, upper = np.clip([arrays.lower[kept], arrays.upper[kept]], -(2.0**53), 2.0**53)
        self.lower = np.where(integral, np.ceil(lower - 1e-9), lower)
        self.upper = np.where(integral, np.floor(upper + 1e-9), upper)
        self.integral, self.row_tolerance = integral.astype(np.uint8), arrays.row_tolerance
        self.row_lower = arrays.row_lower - arrays.row_tolerance
        self.row_upper = arrays.row_upper + arrays.row_tolerance
        self.target = np.where(np.isfinite(arrays.row_lower), arrays.row_lower, arrays.row_upper)
        is_curved = self._read_terms(arrays)

        _, row, linear = self.columns
        variable = np.repeat(np.arange(len(kept)), np.diff(self.columns.starts))
        is_equality = arrays.row_lower == arrays.row_upper
        is_inexact = np.bincount(row, is_curved | ~integral[variable], count) > 0
        self.is_priced = (is_equality & ~is_inexact & (len(self.couplings.others) == 0)).astype(
            np.uint8
        )
        self._define(is_equality, variable, is_curved)
        is_slow = is_curved | (self.follower[row] >= 0) | (np.bincount(row)[row] > _LONG_ROW)
        is_cached = (self.lower == 0) & (self.upper == 1) & integral
        is_cached[variable[is_slow]] = False
        self.is_cached = is_cached.astype(np.uint8)
        self.row_entry = np.argsort(2 * row + ~is_cached[variable], kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(row, minlength=count))]
        self.rows = SparseLists(starts, variable[self.row_entry], linear[self.row_entry])
        self.cached_ends = starts[:-1] + np.bincount(row[is_cached[variable]], minlength=count)
        self.reach = np.zeros(count)
        np.maximum.at(self.reach, row, np.abs(linear))

    def _read_terms(self, arrays: ProgramArrays) -> Mask:
        """Lay out the entries and products. Returns which entries have a slope that can change."""
        polynomial, size, count = self.polynomial, len(self.variables), arrays.num_rows
        lines = sparse.vstack([polynomial.rows, sparse.csr_array(polynomial.costs[None])], "coo")
        row, term, weight = (part[lines.data != 0] for part in (*lines.coords, lines.data))
        every = np.arange(arrays.num_variables)
        term_starts = np.r_[every, len(every) + polynomial.starts]
        factors = np.searchsorted(self.variables, np.concatenate([every, polynomial.factors]))
        degree, first = np.diff(term_starts)[term], term_starts[term]
        # The square of a bit is the bit.
        is_square = (degree == 2) & (factors[first] == factors[first + degree - 1])
        degree[is_square & arrays.binary[self.variables][factors[first]]] = 1
        starts = np.r_[0, np.cumsum(degree)]
        owner = np.repeat(np.arange(len(term)), degree)
        factor = factors[first[owner] + np.arange(len(owner)) - starts[owner]]
        is_cost = row[owner] == count
        keys, places = np.unique((factor * count + row[owner])[~is_cost], return_inverse=True)
        entry, width = len(keys) + factor, len(keys) + size
        entry[~is_cost] = places

        heads = entry[starts[:-1]]
        linear = np.bincount(heads, weight * (degree == 1), width).astype(float)
        squares = np.bincount(heads, weight * (is_square & (degree == 2)), width).astype(float)
        self.costs, self.curvature = linear[len(keys) :], squares[len(keys) :]
        self.square = squares[: len(keys)]
        column_starts = np.searchsorted(keys, np.arange(size + 1) * count)
        self.columns = SparseLists(column_starts, keys % max(count, 1), linear[: len(keys)])
        sides = np.flatnonzero(degree[owner] == 2)
        facing = entry[sides.reshape(-1, 2)[:, ::-1].ravel()]
        links = sparse.csr_array((weight[owner[sides]], (factor[sides], facing)), (size, width))
        self.links = SparseLists.of(links[:, : len(keys)])
        self.couplings = SparseLists.of(hessian := links[:, len(keys) :])
        long = np.flatnonzero(degree[owner] > 2)
        monomial = np.cumsum(degree > 2)[owner[long]] - 1
        self.monomials = np.r_[0, np.cumsum(degree[degree > 2])], factor[long], entry[long]
        shape = size, len(self.monomials[0])
        self.members = SparseLists.of(
            sparse.csr_array((weight[owner[long]], (factor[long], monomial)), shape)
        )
        is_dense = count and not len(long) and size <= _DENSE_SIZE and hessian.nnz > 12 * size
        self.dense = hessian.toarray() if is_dense else np.zeros((0, 0))

        logs = np.bincount(row, np.log(np.abs(weight)), count + 1)
        self.row_unit = np.exp(-logs / np.bincount(row, minlength=count + 1).clip(1))[:count]
        sizes = np.abs(weight[row == count])
        self.cost_unit = float(sizes.sum() / min(len(sizes), size)) if len(sizes) else 1.0
        self.resolution = 1e-9 * float(sizes.min(initial=self.cost_unit))
        return np.bincount(entry[degree[owner] > 1], minlength=width)[: len(keys)] > 0

    def _define(self, is_equality: Mask, variable: Indices, is_curved: Mask) -> None:
        """Let equalities define variables, so that no definition goes round in a circle."""
        _, row, linear = self.columns
        size, count, is_open = len(self.lower), len(is_equality), is_equality.copy()
        self.follower, self.defining_entry = np.full((2, count), -1, np.intp)
        span, is_whole = (self.upper - self.lower)[variable], self.integral[variable] > 0
        stays_whole = (np.abs(linear) <= 1) & (np.bincount(row, ~is_whole, count) == 0)[row]
        suits = ~is_curved & np.where(is_whole, stays_whole & (span > 1), span > 0)
        for _ in range(_DEFINITION_DEPTH):
            uses = np.bincount(variable[is_open[row]], minlength=size)
            entries = np.flatnonzero(suits & is_open[row] & (uses[variable] == 1))
            if not len(entries):
                break
            # Of a row's candidates, the last is kept: the one that can absorb the most.
            entries = entries[np.argsort(span[entries] * np.abs(linear[entries]), kind="stable")]
            self.defining_entry[row[entries]] = entries
            is_open[row[entries]] = False
        is_defining = self.defining_entry >= 0
        self.follower[is_defining] = variable[self.defining_entry[is_defining]]
        is_input = is_defining[row] & (self.follower[row] != variable)
        self.follows = np.isin(np.arange(size), self.follower).astype(np.uint8)
        self.leads = (np.bincount(variable[is_input], minlength=size) > 0).astype(np.uint8)


class LocalSearch:
    """A :class:`Heuristic` for any model without Python functions. Its weights outlive a call.

    Args:
        arrays: The model.
        until_feasible: Return the first feasible point.
    """

    def __init__(self, arrays: ProgramArrays, *, until_feasible: bool = False) -> None:
        self._model, self._until_feasible = Incidence(arrays), until_feasible
        # Each keeps weights of its own, which settle at different values.
        self._tabu, self._annealing = Walk(self._model), Walk(self._model)
        self._tabu.until_feasible = self._annealing.until_feasible = until_feasible
        self._tabu_share = 0.3

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        """Run both methods from ``start``. The one that does better gets more of the next call."""
        model, found = self._model, start.astype(float)
        point = found[model.variables]
        point = np.clip(np.where(model.integral, np.round(point), point), model.lower, model.upper)
        if len(point):
            with Deadline(seconds_left()) as deadline:
                best = self._race(point, work * _WORK_PER_SECOND, rng, deadline)
            found[model.variables] = np.clip(best, model.lower, model.upper)
        model.polynomial.fill(found)
        return found

    def _race(
        self, point: Floats, work: float, rng: np.random.Generator, deadline: Deadline
    ) -> Floats:
        tabu, annealing, share = self._tabu, self._annealing, self._tabu_share
        rates = _TABU[0].drawn(_TABU[1], rng)
        if not len(self._model.row_entry) or self._model.leads.any():
            # Where no weights change, only a longer tenure stops cycling.
            rates["tenure"] *= max(1.0, len(point) / 8) ** rng.random()
        tabu.restart(point, int(rng.integers(2**63)))
        tabu.tabu_search(int(share * work), rates, deadline)
        if self._until_feasible and not tabu.best_violation:
            return tabu.best
        heat, is_strict = (rng.random() < _HOT) * 0.5 * 0.03 ** rng.random(), rng.random() < _STRICT
        rates = _ANNEALING[0].drawn(_ANNEALING[1], rng)
        for name in ("increment", "growth", "relief"):
            # Weights must settle early in the run, however short it is.
            rates[name] *= np.clip(np.sqrt(1e8 / (work + 1)), 1, 8)
        annealing.restart(np.array(tabu.best) if is_strict else point, int(rng.integers(2**63)))
        annealing.anneal(int((1 - share) * work), rates, heat, is_strict, deadline)
        ours, theirs = ((walk.best_violation, walk.best_cost) for walk in (tabu, annealing))
        if not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            self._tabu_share += 0.25 * ((0.9 if ours < theirs else 0.1) - share)
        return tabu.best if ours < theirs else annealing.best


class FlipSearch:
    """A :class:`Heuristic` that tries every flip, and when none helps, swaps of a 1 with a 0.

    It calls the ``evaluator``, so no other thread may use that meanwhile.
    """

    def __init__(self, evaluator: Evaluator, *, until_feasible: bool = False) -> None:
        self._evaluator, self._until_feasible = evaluator, until_feasible
        self._max_swaps = _MAX_COSTLY_SWAPS if evaluator.is_costly else _MAX_SWAPS

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        size = self._evaluator.num_bits
        bits, standing = self._best(np.round(start[:size, None]).astype(np.uint8))
        flips = np.eye(size, dtype=np.uint8)
        while size and (standing[0] or not self._until_feasible) and seconds_left() > 0:
            moved, reached = self._best(bits[:, None] ^ flips)
            if not is_better(*reached, *standing) and 0 < bits.sum() < size:
                moved, reached = self._best(self._swaps(bits, rng))
            if not is_better(*reached, *standing):
                break
            bits, standing = moved, reached
        return np.r_[bits, start[size:]].astype(float)

    def _swaps(self, bits: Bits, rng: np.random.Generator) -> Bits:
        ones, zeros = np.flatnonzero(bits), np.flatnonzero(bits == 0)
        total = len(ones) * len(zeros)
        count = min(total, self._max_swaps)
        off, on = np.divmod(rng.choice(total, count, replace=False), len(zeros))
        swapped = np.repeat(bits[:, None], count, axis=1)
        swapped[ones[off], np.arange(count)] = 0
        swapped[zeros[on], np.arange(count)] = 1
        return swapped

    def _best(self, candidates: Bits) -> tuple[Bits, tuple[float, float]]:
        evaluation = self._evaluator.evaluate(candidates)
        column = best_column(evaluation.violation, evaluation.cost)
        standing = evaluation.violation[column], evaluation.cost[column]
        return evaluation.among(candidates)[0][:, column], standing
