"""The heuristics that work on the relaxation: projection, dives, and dives in neighborhoods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.algorithms.heuristics.relaxation import LinearProgram, Meter, Relaxation
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import pass_model, silent_highs
from qiskit_mbo.problems.form.structure import ties

P = dict(back=20, disc=3, rule=-1)
_WHOLE = 1e-6


def dive(
    program: LinearProgram,
    rule: int,
    guide: Floats,
    cutoff: float,
    rises: Floats,
    rng: np.random.Generator,
) -> tuple[Floats | None, bool]:
    """Round one integer after another, solving the LP again each time, until all are whole.

    At a dead end it takes back a rounding and goes the other way, but only a few times, and at
    most a few times on one path (limited discrepancy: Harvey and Ginsberg, 1995). It ends at its
    first point below ``cutoff``, and proves nothing.

    Args:
        program: Its domain is narrowed.
        guide: The point that roundings lean toward.
        cutoff: The cost to beat.
        rises: For each variable, down and up, how the cost rose per unit (pseudocosts). Updated.
        rng: Picks the rule of rounding.

    Returns:
        The point, if any, and whether the dive ran out of patience before it ran out of ways.
    """
    domain, integers = program.domain, program.integers
    columns = program.free[integers]
    forks: list[tuple[Floats, Floats, int, float, bool, float, int]] = []
    retreats = discrepancies = 0
    values = program.solve(cutoff, 3) if domain.propagate() else None
    while True:
        if values is None:
            if not forks or retreats >= P["back"] or program.meter.seconds_left() <= 0:
                return None, bool(forks)
            retreats += 1
            at = (
                -1
                if rng.random() < P.get("last", 0.5)
                else int(np.argmin([fork[5] for fork in forks]))
            )
            domain.lower[:], domain.upper[:], column, value, up, before, discrepancies = forks.pop(
                at
            )
        else:
            share = values[integers] - np.floor(values[integers])
            open_ = np.flatnonzero(np.abs(share - 0.5) < 0.5 - _WHOLE)
            if not len(open_):
                if program.separate(program.whole(values)):
                    values = program.solve(cutoff, 10)
                    if (
                        values is None
                        or np.abs(values - np.round(values))[integers].max(initial=0) > _WHOLE
                    ):
                        continue
                return program.whole(np.where(program.integral, np.round(values), values)), False
            share, chosen = share[open_], columns[open_]
            toward = guide[chosen] > values[integers[open_]]
            scores, ups = _rounding(rule, share, toward, rises[:, chosen], rng)
            order = np.argsort(-scores)
            column, up = int(integers[open_[order[0]]]), bool(ups[order[0]])
            value, before = values[column], program.value
            if discrepancies < P["disc"]:
                bounds = domain.lower.copy(), domain.upper.copy()
                forks.append((*bounds, column, value, not up, before, discrepancies + 1))
        ends = (np.ceil(value), np.inf) if up else (-np.inf, np.floor(value))
        values = program.solve(cutoff, 1) if domain.narrow(column, *ends) else None
        reached = cutoff if values is None else program.value
        if np.isfinite(reached):
            place = int(up), program.free[column]
            rise = max(reached - before, 0.0) / max(abs(ends[not up] - value), 0.01)
            rises[place] = rise if np.isnan(rises[place]) else 0.7 * rises[place] + 0.3 * rise


def _rounding(
    rule: int, share: Floats, toward: Mask, rises: Floats, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """How urgent each fractional variable is, and whether it goes up."""
    noise = rng.uniform(0.8, 1.2, len(share))
    if rule == 0:  # Guided: the nearest to the guide goes there (Danna et al., 2005).
        return np.where(toward, share, 1 - share) * noise, toward
    if rule == 1:  # Raising the largest share decides most in rows that cover or switch on.
        return share * noise, np.ones(len(share), bool)
    known = ~np.isnan(rises)
    usual = rises[known].mean() + 1e-9 if known.any() else 1.0
    down, up = (np.where(known, rises, usual) + 1e-3 * usual) * [share, 1 - share]
    return down * up * noise, (up < down) | (share > 0.7)


def nearest(
    program: LinearProgram, target: Floats, weights: Floats, rng: np.random.Generator, nodes: int
) -> Floats | None:
    """A point that keeps the rows, with its integers near to ``target``.

    HiGHS gets the rows and the weighted distance, and nothing of the model's objective. Rows that
    only approximate the model's may be broken, at a price.
    """
    (matrix, floor, ceiling), size = program.rows, len(program.free)
    lower, upper = program.domain.lower, program.domain.upper
    integers = program.integers
    wanted = np.clip(target[program.free[integers]], lower[integers], upper[integers])
    weights = weights[program.free[integers]]
    costs = np.zeros(size)
    side = 1.0 * (wanted == lower[integers]) - (wanted == upper[integers])
    costs[integers] = side * weights
    # An integer that is wanted between its bounds gets a soft row that holds it there.
    inner = side == 0
    holds = sparse.eye_array(size, format="csr")[integers[inner]]
    matrix = sparse.vstack([matrix, holds])
    is_soft = np.r_[program.is_soft, np.ones(inner.sum(), bool)]
    slacks = sparse.eye_array(len(is_soft), format="csc")[:, is_soft]
    prices = np.tile(np.r_[np.full(program.is_soft.sum(), 1e3), weights[inner]], 2)
    highs = silent_highs(
        time_limit=max(program.meter.seconds_left(), 1e-3),
        random_seed=int(rng.integers(2**31)),
        mip_max_nodes=nodes,
        mip_rel_gap=0.5,
        mip_max_improving_sols=2**31 - 1 if program.is_soft.any() else 1,
    )
    pass_model(
        highs,
        costs=np.r_[costs, prices],
        lower=np.r_[lower, np.zeros(len(prices))],
        upper=np.r_[upper, np.full(len(prices), np.inf)],
        rows=sparse.hstack([matrix, slacks, -slacks]),
        row_lower=np.r_[floor, wanted[inner]],
        row_upper=np.r_[ceiling, wanted[inner]],
        integral=np.r_[program.integral, np.zeros(len(prices), bool)],
    )
    highs.changeObjectiveOffset(-costs[integers] @ wanted)
    highs.run()
    program.meter.spent += 0.01 + 1e-4 * max(highs.getInfo().simplex_iteration_count, 0)
    if not highs.getSolution().value_valid:
        return None
    values = np.array(highs.getSolution().col_value[:size])
    return program.whole(np.where(program.integral, np.round(values), values))


@dataclass(frozen=True)
class Neighborhood:
    """Which integers a dive may change.

    Attributes:
        against: Those stay free first on which the start differs from the relaxation (RINS:
            Danna, Rothberg and Le Pape, 2005) or from another good point (crossover: Rothberg,
            2007). Otherwise they are those near a few random ones, along the rows.
        products: How products that are not convex become linear: by their envelope, with one
            factor held (Undercover: Berthold and Gleixner, 2014), or expanded in a trust region.
        kicks: One integer is forced to change.
    """

    against: Literal["relaxation", "mate", None] = None
    products: Literal["envelope", "held", "expanded"] = "envelope"
    kicks: bool = False


class Diver:
    """The searches on one model's relaxation, for one thread. ``complete`` solves for ``y``."""

    def __init__(
        self,
        model: ProgramArrays,
        relaxation: Relaxation,
        complete: Callable[[Floats, Meter], Floats],
    ) -> None:
        self._model, self._relaxation, self._complete = model, relaxation, complete
        arrays = self._arrays = relaxation.arrays
        self._domain, self._integers = relaxation.domain(), np.flatnonzero(arrays.integral)
        self._box = self._domain.lower.copy(), self._domain.upper.copy()
        self._members = sparse.csr_array(ties(arrays) != 0, dtype=float)
        self._holders = sparse.csr_array(self._members.T)
        self._pseudocosts = np.full((2, arrays.num_variables), np.nan)
        self._wins, self._tries = np.array([1.0, 2.0, 1.0]), np.full(3, 2.0)

    def project(
        self, sample: Floats, work: float, rng: np.random.Generator, meter: Meter
    ) -> Floats | None:
        """The sample projected onto the rows, and again from where the products then stand."""
        relaxation, domain, best = self._relaxation, self._domain, None
        target = relaxation.lift(sample)
        weights = rng.uniform(0.5, 1.5, len(target))
        if relaxation.optimum is not None:
            weights *= 1.1 - np.minimum(np.abs(target - relaxation.optimum), 1)
        for turn in range(1 if relaxation.is_linear else 4):
            domain.lower[:], domain.upper[:] = self._box
            if turn and not relaxation.is_exact and rng.random() < 0.5:
                self._hold_factors(target, rng)
            program = relaxation.program(
                domain.lower, domain.upper, target, meter, expands=turn > 0
            )
            if (found := nearest(program, target, weights, rng, 200 + int(1e4 * work))) is None:
                break
            best = self._complete(relaxation.lower(found), meter)
            if self._model.is_feasible(best):
                break
            target = relaxation.lift(best)
        return best

    def search(
        self,
        where: Neighborhood,
        start: Floats,
        mate: Floats,
        share: float,
        cutoff: float,
        rng: np.random.Generator,
        meter: Meter,
    ) -> tuple[Floats | None, bool]:
        """Fix and propagate all but a ``share`` of the integers as in ``start``, and dive."""
        relaxation, integers, domain = self._relaxation, self._integers, self._domain
        domain.lower[:], domain.upper[:] = self._box
        base, leave = relaxation.lift(start), max(2, round(share * len(integers)))
        if where.against is None or rng.random() < 0.5:
            freedom = self._closeness(base, leave, rng)
        else:
            # Fixing first what is in use leaves whole groups free, where rows choose one of many.
            freedom = (rng.random(len(base)) + rng.integers(2) * (base <= domain.lower)) / 2
        other = relaxation.lift(mate) if where.against == "mate" else relaxation.optimum
        if where.against and other is not None:
            freedom += np.abs(base - other) > _WHOLE
        order = integers[np.argsort(freedom[integers])]
        for kicked in order[::-1][: 20 * where.kicks]:
            values = base[kicked] + rng.permutation([-1, 1])
            if any(domain.narrow(kicked, value, value) for value in values):
                break
        domain.fix(order, base, leave)
        if where.products == "held":
            self._hold_factors(base, rng)
        if expands := where.products == "expanded":
            self._trust(base, rng)
        program = relaxation.program(domain.lower, domain.upper, base, meter, expands=expands)
        if not len(program.free):
            return relaxation.lower(domain.lower), False
        # Thompson sampling picks the rule of rounding.
        rule = int(np.argmax(rng.gamma(self._wins) / self._tries))
        cutoff = relaxation.scaled_cost(cutoff)
        found, is_hard = dive(program, rule, base, cutoff, self._pseudocosts, rng)
        if np.isfinite(cutoff) and not where.kicks:
            self._wins[rule] += found is not None
            self._tries[rule] += is_hard or found is not None
        if found is None:
            return None, is_hard
        point = relaxation.lower(found)
        is_final = relaxation.is_linear and self._model.is_feasible(point)
        return point if is_final else self._complete(point, meter), False

    def _closeness(self, base: Floats, leave: int, rng: np.random.Generator) -> Floats:
        """How much of a random walk along the rows, from a few integers, reaches each variable."""
        integers, mass = self._integers, np.zeros(len(base))
        used = integers[base[integers] > self._box[0][integers]]
        seeds = used if len(used) and rng.random() < 0.7 else integers
        mass[rng.choice(seeds, rng.integers(1, 5))] = 1
        lengths, degrees = (np.diff(m.indptr).clip(1) for m in (self._members, self._holders))
        passes = rng.lognormal(0, 1, len(lengths)) / lengths
        for turn in range(20):
            mass += 0.3 * (self._holders @ (passes * (self._members @ (mass / degrees))))
            if turn > 2 and np.count_nonzero(mass[integers]) > 2 * leave:
                break
        return (mass * rng.uniform(0.9, 1, len(mass)) + 1e-30 * rng.random(len(mass))) / mass.max()

    def _hold_factors(self, near: Floats, rng: np.random.Generator) -> None:
        """Fix one factor of each product, which makes the rest linear."""
        domain, pairs = self._domain, self._arrays.pairs
        # The envelope of a product with a bit is exact already.
        pairs = pairs[((domain.lower < domain.upper) & ~self._arrays.binary)[pairs].all(axis=1)]
        ranks = np.bincount(pairs.ravel(), minlength=len(near)) * rng.choice([-1, 1])
        ranks = ranks + rng.random(len(near))
        held = np.where(ranks[pairs[:, 0]] > ranks[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
        domain.lower[held] = domain.upper[held] = np.clip(near, domain.lower, domain.upper)[held]

    def _trust(self, near: Floats, rng: np.random.Generator) -> None:
        """Keep the continuous factors within a random share of their ranges."""
        lower, upper, factors = self._domain.lower, self._domain.upper, self._arrays.pairs.ravel()
        factors, middle = factors[~self._arrays.integral[factors]], np.clip(near, lower, upper)
        reach = np.minimum(upper - lower, 2 + 2 * np.abs(near)) * 10 ** rng.uniform(-1.3, 0.3)
        lower[factors] = np.maximum(lower, middle - reach)[factors]
        upper[factors] = np.minimum(upper, middle + reach)[factors]
