"""The general local search: weighted tabu search and annealing on a model's own variables.

The row weights and the moves to a row's limit follow Feasibility Jump (Luteberget and Sartor,
2023) and Local-MIP (Lin, Zou and Cai, 2024). The annealing moves by ejection chains.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Clock, Floats, Indices, Mask
from qiskit_mbo.algorithms.heuristics.moves import WeightedSearch
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.structure import Polynomial
from qiskit_mbo.problems.subproblem.simplex import SparseLines

Range = tuple[float, float]


@dataclass(frozen=True)
class RateRanges:
    """How a search adapts. No values suit all models, so each run draws them from these ranges."""

    increment: Range  # What a violated row's weight rises by, in typical costs for a typical step,
    growth: Range  # and the share of itself that it also rises by, so that any scale is reached.
    pressure: Range  # How fast all weights fade while the point is both infeasible and too dear,
    relief: Range  # and while it is feasible.
    multiplier_step: Range  # For an equality's Lagrange multiplier, beside its weight's step.
    acceptance: Range  # The share of losing moves: random ones if tabu, or as annealing begins.
    tenure: Range = (1, 1)  # The most iterations for which a variable that has moved is tabu.
    tries: Range = (1, 1)  # The most moves compared for one link of an ejection chain.
    links: Range = (1, 1)  # About the most links in a chain.
    fills: Range = (1, 1)  # The share of chains that go on to use the room that they have made.

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        """Values that are uniform in their logarithms."""
        return {name: np.exp(rng.uniform(*np.log(ends))) for name, ends in vars(self).items()}


TABU = RateRanges(
    (1e-4, 0.02), (0.002, 0.02), (0.002, 0.05), (0.005, 0.1), (0.7, 5), (3e-4, 0.03), tenure=(2, 6)
)
ANNEALING = RateRanges(
    increment=(1e-4, 3e-3),
    growth=(0.004, 0.03),
    pressure=(1e-5, 1e-4),
    relief=(0.002, 0.03),
    multiplier_step=(0.2, 2),
    acceptance=(0.005, 0.3),
    tries=(20, 200),
    links=(6, 24),
    fills=(0.2, 1),
)


@dataclass(frozen=True)
class LocalSearchTuning:
    work_per_second: float = 4e8  # A nominal second, as measured on the benchmarks' models.
    long_row: int = 4000  # Past this, updating cached penalties costs more than working a few out.
    dense_size: int = 2500  # A dense Hessian of this size takes 50 MB.
    definition_depth: int = 50  # Longer chains of definitions would make each move too slow.


TUNING = LocalSearchTuning()


class Incidence:
    """A model as the kernel reads it. An *entry* is a variable's place in a row.

    Attributes:
        variables: Those of the model that the kernel sees: all but the products of bits.
        columns: Each variable's rows and linear coefficients. Entries are numbered in this order,
            and the objective's entries follow, one for each variable.
        rows: Each row's variables, with the cached ones first, up to ``cached_ends``.
        links: For each variable, the rows' entries whose slope changes with it, and how fast.
        couplings: The objective's Hessian, which is also in ``dense`` where that is quicker.
        factors: Those of each monomial of degree three or more, with their ``factor_entry``.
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
        self.integral = integral = arrays.integral[kept]
        lower, upper = np.clip([arrays.lower[kept], arrays.upper[kept]], -(2.0**53), 2.0**53)
        self.lower = np.where(integral, np.ceil(lower - 1e-9), lower)
        self.upper = np.where(integral, np.floor(upper + 1e-9), upper)
        self.target = np.where(np.isfinite(arrays.row_lower), arrays.row_lower, arrays.row_upper)
        variable, row, linear, is_curved = self._read_terms(arrays)
        is_equality = arrays.row_lower == arrays.row_upper
        is_inexact = np.bincount(row, is_curved | ~integral[variable], count) > 0
        self.is_priced = is_equality & ~is_inexact & self._is_cost_linear
        self._define(is_equality, variable, row, np.where(is_curved, np.nan, np.abs(linear)))
        is_slow = is_curved | (self.follower[row] >= 0) | (np.bincount(row)[row] > TUNING.long_row)
        self.is_cached = (self.lower == 0) & (self.upper == 1) & integral
        self.is_cached[variable[is_slow]] = False
        keys = 2 * row + ~self.is_cached[variable]
        self.row_entry = order = np.argsort(keys, kind="stable")
        self.columns = _lines(variable, row, linear, (len(kept), count))
        self.rows = _lines(row[order], variable[order], linear[order], (count, len(kept)))
        self.cached_ends = keys[order].searchsorted(2 * np.arange(count) + 1)
        self.reach = np.zeros(count)
        np.maximum.at(self.reach, row, np.abs(linear))

    def _read_terms(self, arrays: ProgramArrays) -> tuple[Indices, Indices, Floats, Mask]:
        """Returns each entry's variable, row and coefficient, and whether its slope can change."""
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
        sides = np.flatnonzero(degree[owner] == 2)
        facing = entry[sides.reshape(-1, 2)[:, ::-1].ravel()]
        links = sparse.csr_array((weight[owner[sides]], (factor[sides], facing)), (size, width))
        hessian = links[:, len(keys) :]
        self.links, self.couplings = SparseLines(links[:, : len(keys)]), SparseLines(hessian)
        long = np.flatnonzero(degree[owner] > 2)
        monomial = np.cumsum(degree > 2)[owner[long]] - 1
        shape = int((degree > 2).sum()), size
        self.factors = _lines(monomial, factor[long], weight[owner[long]], shape)
        members = sparse.csr_array((weight[owner[long]], (factor[long], monomial)), shape[::-1])
        self.members, self.factor_entry = SparseLines(members), entry[long]
        is_dense = count and not len(long) and size <= TUNING.dense_size and hessian.nnz > 12 * size
        self.dense = hessian.toarray() if is_dense else np.zeros((0, 0))
        self._is_cost_linear = not hessian.nnz

        logs = np.bincount(row, np.log(np.abs(weight)), count + 1)
        unit = np.exp(-logs / np.bincount(row, minlength=count + 1).clip(1))[:count]
        zero, tolerance = np.zeros(count), arrays.row_tolerance
        limits = arrays.row_lower - tolerance, arrays.row_upper + tolerance
        # In the order of the kernel's `RowState`.
        self.states = np.rec.fromarrays([zero, zero, *limits, unit, unit, tolerance, unit])
        sizes = np.abs(weight[row == count])
        self.cost_unit = float(sizes.sum() / min(len(sizes), size)) if len(sizes) else 1.0
        self.resolution = 1e-9 * float(sizes.min(initial=self.cost_unit))
        is_curved = np.bincount(entry[degree[owner] > 1], minlength=width)[: len(keys)] > 0
        return *np.divmod(keys, max(count, 1)), linear[: len(keys)], is_curved

    def _define(self, is_equality: Mask, variable: Indices, row: Indices, slope: Floats) -> None:
        """Let equalities define variables where the ``slope`` is a number, in no circle."""
        size, count, is_open = len(self.lower), len(is_equality), is_equality.copy()
        self.follower, self.defining_entry = np.full((2, count), -1, np.intp)
        span, is_whole = (self.upper - self.lower)[variable], self.integral[variable]
        stays_whole = (slope <= 1) & (np.bincount(row, ~is_whole, count) == 0)[row]
        suits = np.isfinite(slope) & np.where(is_whole, stays_whole & (span > 1), span > 0)
        for _ in range(TUNING.definition_depth):
            uses = np.bincount(variable[is_open[row]], minlength=size)
            entries = np.flatnonzero(suits & is_open[row] & (uses[variable] == 1))
            if not len(entries):
                break
            # Of a row's candidates, the last is kept: the one that can absorb the most.
            entries = entries[np.argsort(span[entries] * slope[entries], kind="stable")]
            self.defining_entry[row[entries]] = entries
            is_open[row[entries]] = False
        is_defining = self.defining_entry >= 0
        self.follower[is_defining] = variable[self.defining_entry[is_defining]]
        is_input = is_defining[row] & (self.follower[row] != variable)
        self.follows = np.isin(np.arange(size), self.follower)
        self.leads = np.isin(np.arange(size), variable[is_input])


def _lines(line: Indices, index: Indices, entry: Floats, shape: tuple[int, int]) -> SparseLines:
    """From entries that are sorted by line. Their order and their zeros are kept."""
    starts = line.searchsorted(np.arange(shape[0] + 1))
    return SparseLines(sparse.csr_array((entry, index, starts), shape))


class LocalSearch:
    """Searches any model without Python functions, on one thread. Its weights outlive a call."""

    def __init__(self, model: ProgramArrays | Incidence, *, until_feasible: bool = False) -> None:
        self._model = model if isinstance(model, Incidence) else Incidence(model)
        self._until_feasible, self._tabu_share = until_feasible, 0.3
        # Each keeps weights of its own, which settle at different values.
        self._tabu = WeightedSearch(self._model, until_feasible)
        self._annealing = WeightedSearch(self._model, until_feasible)

    def search(
        self, start: Floats, work: float, rng: np.random.Generator, seconds_left: Clock
    ) -> Floats:
        """The cheapest or else least violating point, after ``work`` counted, nominal seconds."""
        model, found = self._model, start.astype(float)
        point = found[model.variables]
        point = np.clip(np.where(model.integral, np.round(point), point), model.lower, model.upper)
        if len(point):
            with Deadline(seconds_left()) as deadline:
                best = self._race(point, work * TUNING.work_per_second, rng, deadline)
            found[model.variables] = np.clip(best, model.lower, model.upper)
        if products := model.polynomial.products:
            products.fill(found)
        return found

    def _race(
        self, point: Floats, work: float, rng: np.random.Generator, deadline: Deadline
    ) -> Floats:
        """Run both methods. The one that does better gets more of the next call."""
        tabu, annealing, share = self._tabu, self._annealing, self._tabu_share
        rates = TABU.draw(rng)
        if not len(self._model.row_entry) or self._model.leads.any():
            # Where no weights change, only a longer tenure stops cycling.
            rates["tenure"] *= max(1.0, len(point) / 8) ** rng.random()
        tabu.restart(point, int(rng.integers(2**63)))
        tabu.tabu_search(int(share * work), rates, deadline)
        if self._until_feasible and not tabu.best_violation:
            return tabu.best
        rates = ANNEALING.draw(rng)
        for name in ("increment", "growth", "relief"):
            # Weights must settle early in the run, however short it is.
            rates[name] *= np.clip(np.sqrt(1e8 / (work + 1)), 1, 8)
        annealing.restart(point, int(rng.integers(2**63)))
        annealing.anneal(int((1 - share) * work), rates, deadline)
        ours, theirs = ((each.best_violation, each.best_cost) for each in (tabu, annealing))
        if not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            self._tabu_share += 0.25 * ((0.9 if ours < theirs else 0.1) - share)
        return tabu.best if ours < theirs else annealing.best
