"""The heuristics that work on the relaxation: projection, dives, and dives in neighborhoods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Mask
from qiskit_mbo.algorithms.heuristics.relaxation import LinearProgram, Relaxation, WorkMeter
from qiskit_mbo.problems.form.structure import ties


@dataclass(frozen=True)
class DiveTuning:
    retreats: int = 20  # The dead ends that a dive backs out of. More pay less than a new dive.
    discrepancies: int = 3  # How many roundings on one path may go against the rule.
    projections: int = 4  # Rounds of projection and local solve, where products make rows inexact.
    crowd: int = 40  # For every so many fractional values, one more is rounded before each solve.
    wide: int = 16  # An integer of a wider range is nearly continuous, so it is rounded last.
    whole: float = 1e-6  # A value this near to a whole number is whole.


TUNING = DiveTuning()

Solve = Callable[[Floats], Floats]


class Neighborhood(NamedTuple):
    """Which integers a search may change.

    Attributes:
        frees: Which stay free first: where the start differs from the relaxation (RINS: Danna,
            Rothberg and Le Pape, 2005) or from another good point (crossover: Rothberg, 2007),
            those with small reduced costs, or those near a few random ones along the rows.
        expands: Products are expanded in a trust region, and not replaced by their envelope.
        kicks: One integer is forced to change.
    """

    frees: Literal["rins", "crossover", "core", "nearby"] = "nearby"
    expands: bool = False
    kicks: bool = False


class _Rounding(NamedTuple):
    """One way to round a variable, with the cost of the LP before it."""

    cost: float
    column: int
    value: float
    is_up: bool
    discrepancies: int


class Diver:
    """The searches on one model's relaxation, for one thread. ``complete`` solves for ``y``."""

    def __init__(
        self, relaxation: Relaxation, complete: Solve, meter: WorkMeter, rng: np.random.Generator
    ) -> None:
        self._meter, self._rng = meter, rng
        self._relaxation, self._complete, self._arrays = relaxation, complete, relaxation.arrays
        self._domain, self._integers = relaxation.domain(), np.flatnonzero(self._arrays.integral)
        self._box = self._domain.lower.copy(), self._domain.upper.copy()
        self._is_wide = self._box[1] - self._box[0] > TUNING.wide
        self._members = ties(self._arrays).astype(bool).astype(float)
        self._holders = sparse.csr_array(self._members.T)
        self._pseudocosts = np.full((2, self._arrays.num_variables), np.nan)
        self._wins, self._tries = np.array([1.0, 2.0, 1.0]), np.full(3, 2.0)

    def project(self, sample: Floats, work: float) -> Floats | None:
        """The sample projected onto the rows, and again from where the products then stand."""
        relaxation, domain, point = self._relaxation, self._domain, None
        target, nodes = relaxation.scaled(sample), 200 + int(1e4 * work)
        weights = self._rng.uniform(0.5, 1.5, len(target))
        if relaxation.optimum is not None:
            weights *= 1.1 - np.minimum(np.abs(target - relaxation.optimum), 1)
        for turn in range(1 if relaxation.is_linear else TUNING.projections):
            domain.lower[:], domain.upper[:] = self._box
            program = relaxation.program(domain, target, self._meter, expands=turn > 0)
            if (found := program.nearest(target, weights, nodes, self._rng)) is None:
                break
            point = self._complete(relaxation.unscaled(found))
            if relaxation.model.is_feasible(point):
                break
            target = relaxation.scaled(point)
        return point

    def project_within(self, start: Floats) -> Floats | None:
        """Project within the latest bounds, and follow with Newton's steps at those integers."""
        relaxation, point = self._relaxation, self._relaxation.scaled(start)
        for _ in range(TUNING.projections):
            program = relaxation.program(self._domain, point, self._meter, expands=True)
            if (found := program.nearest(point, np.ones(len(point)), 5, self._rng)) is None:
                return None
            self._domain.fix(self._integers, point := found, 0)
        # A local solve is slow, and only pays where the rows are all but met.
        point = relaxation.unscaled(point)
        return point if relaxation.model.violations(point).sum() > 1e-4 else self._complete(point)

    def narrow(
        self, where: Neighborhood, start: Floats, mate: Floats, share: float
    ) -> tuple[Floats, Floats]:
        """Fix and propagate all but a ``share`` of the integers as in ``start``. Returns bounds."""
        relaxation, integers, domain = self._relaxation, self._integers, self._domain
        domain.lower[:], domain.upper[:] = self._box
        if 0 < self._is_wide[integers].mean() < 1 and self._rng.random() < 0.7:
            integers = integers[~self._is_wide[integers]]
        base, leave = relaxation.scaled(start), max(2, round(share * len(integers)))
        if where.frees == "core":
            freedom = -np.abs(relaxation.reduced_costs) * self._rng.lognormal(0, 0.5, len(base))
            freedom += 1e-9 * self._rng.random(len(base))
        elif where.frees == "nearby" or self._rng.random() < 0.5:
            freedom = self._closeness(base, leave)
        else:
            # Fixing first what is in use leaves whole groups free, where rows choose one of many.
            is_unused = base <= domain.lower
            freedom = (self._rng.random(len(base)) + self._rng.integers(2) * is_unused) / 2
        other = relaxation.scaled(mate) if where.frees == "crossover" else relaxation.optimum
        if where.frees != "nearby" and other is not None:
            freedom += np.abs(base - other) > TUNING.whole
        order = integers[np.argsort(freedom[integers])]
        for kicked in order[::-1] if where.kicks else ():
            values = base[kicked] + self._rng.permutation([-1, 1])
            if any(domain.narrow(kicked, value, value) for value in values):
                break
        domain.fix(order, base, leave)
        if where.expands:
            self._trust(base)
        return relaxation.unscaled(domain.lower), relaxation.unscaled(domain.upper)

    def search(
        self, where: Neighborhood, start: Floats, cutoff: float
    ) -> tuple[Floats | None, bool]:
        """Dive within the latest bounds. Returns a point, and whether patience ran out."""
        relaxation, base = self._relaxation, self._relaxation.scaled(start)
        program = relaxation.program(self._domain, base, self._meter, where.expands)
        if not len(program.free):
            return relaxation.unscaled(self._domain.lower), False
        # Thompson sampling picks the rule of rounding.
        rule = int(np.argmax(self._rng.gamma(self._wins) / self._tries))
        found, is_hard = self._dive(program, rule, base, cutoff * relaxation.scaling.objective)
        if np.isfinite(cutoff) and not where.kicks:
            self._wins[rule] += found is not None
            self._tries[rule] += is_hard or found is not None
        if found is None:
            return None, is_hard
        point = relaxation.unscaled(found)
        is_final = relaxation.is_linear and relaxation.model.is_feasible(point)
        return point if is_final else self._complete(point), False

    def _dive(
        self, program: LinearProgram, rule: int, guide: Floats, cutoff: float
    ) -> tuple[Floats | None, bool]:
        """Round one integer after another, solving the LP again each time, until all are whole.

        At a dead end it takes a rounding back and goes the other way, but only a few times (limited
        discrepancy: Harvey and Ginsberg, 1995). It ends at its first point, and proves nothing.
        """
        domain, retreats, discrepancies = program.domain, 0, 0
        forks: list[tuple[_Rounding, Floats, Floats]] = []
        values = program.solve(cutoff, 3) if domain.propagate() else None
        while True:
            if values is None:
                if not forks or retreats >= TUNING.retreats or self._meter.is_spent:
                    return None, bool(forks)
                cheapest = int(np.argmin([fork[0].cost for fork in forks]))
                step, domain.lower[:], domain.upper[:] = forks.pop(self._rng.choice([-1, cheapest]))
                retreats, discrepancies = retreats + 1, step.discrepancies
            elif len(split := program.fractional(values, TUNING.whole)):
                places, shares = program.free[split], values[split] % 1
                toward, rises = guide[places] > values[split], self._pseudocosts[:, places]
                scores, ups = _priorities(rule, shares, toward, rises)
                scores = scores * self._rng.uniform(0.8, 1.2, len(split))
                first, *others = np.lexsort((-scores, self._is_wide[places]))
                column = int(split[first])
                step = _Rounding(program.value, column, values[column], bool(ups[first]), 0)
                if discrepancies < TUNING.discrepancies:
                    other = step._replace(is_up=not step.is_up, discrepancies=discrepancies + 1)
                    forks.append((other, domain.lower.copy(), domain.upper.copy()))
                for each in others[: len(split) // TUNING.crowd * (not retreats)]:
                    domain.narrow(split[each], *_ends(values[split[each]], ups[each]))
            else:
                values = program.solve(cutoff, 10) if program.separate(values) else values
                if values is None or len(program.fractional(values, TUNING.whole)):
                    continue
                return program.whole(np.where(program.integral, np.round(values), values)), False
            values = self._round(program, step, cutoff)

    def _round(self, program: LinearProgram, step: _Rounding, cutoff: float) -> Floats | None:
        """Solve after one rounding, and note how the cost rose for each unit (its pseudocost)."""
        ends = _ends(step.value, step.is_up)
        values = program.solve(cutoff, 1) if program.domain.narrow(step.column, *ends) else None
        if np.isfinite(reached := cutoff if values is None else program.value):
            place = int(step.is_up), program.free[step.column]
            rise = max(reached - step.cost, 0.0) / max(abs(ends[not step.is_up] - step.value), 0.01)
            known = self._pseudocosts[place]
            self._pseudocosts[place] = rise if np.isnan(known) else 0.7 * known + 0.3 * rise
        return values

    def _closeness(self, base: Floats, leave: int) -> Floats:
        """How much of a random walk along the rows, from a few integers, reaches each variable."""
        integers, mass = self._integers, np.zeros(len(base))
        used = integers[base[integers] > self._box[0][integers]]
        seeds = used if len(used) and self._rng.random() < 0.7 else integers
        mass[self._rng.choice(seeds, self._rng.integers(1, 5))] = 1
        lengths, degrees = (np.diff(m.indptr).clip(1) for m in (self._members, self._holders))
        passes = self._rng.lognormal(0, 1, len(lengths)) / lengths
        for turn in range(20):
            mass += 0.3 * (self._holders @ (passes * (self._members @ (mass / degrees))))
            if turn > 2 and np.count_nonzero(mass[integers]) > 2 * leave:
                break
        return (mass + 1e-30) * self._rng.uniform(0.9, 1, len(mass)) / mass.max()

    def _trust(self, near: Floats) -> None:
        """Keep the continuous factors within a random share of their ranges."""
        lower, upper, factors = self._domain.lower, self._domain.upper, self._arrays.pairs.ravel()
        factors, middle = factors[~self._arrays.integral[factors]], np.clip(near, lower, upper)
        reach = np.minimum(upper - lower, 2 + 2 * np.abs(near)) * 10 ** self._rng.uniform(-1.3, 0.3)
        lower[factors] = np.maximum(lower, middle - reach)[factors]
        upper[factors] = np.minimum(upper, middle + reach)[factors]


def _ends(value: float, is_up: bool) -> tuple[float, float]:
    return (np.ceil(value), np.inf) if is_up else (-np.inf, np.floor(value))


def _priorities(rule: int, shares: Floats, toward: Mask, rises: Floats) -> tuple[Floats, Mask]:
    """How urgent each fractional variable is, and whether it goes up."""
    if rule == 0:  # Guided: the nearest to the start goes there.
        return np.where(toward, shares, 1 - shares), toward
    if rule == 1:  # Raising the largest share decides most in rows that cover or switch on.
        return shares, shares > 0
    # By pseudocosts: the weightiest choice goes first, the cheaper way.
    known = ~np.isnan(rises)
    usual = rises[known].mean() + 1e-9 if known.any() else 1.0
    down, up = (np.where(known, rises, usual) + 1e-3 * usual) * [shares, 1 - shares]
    return down * up, (up < down) | (shares > 0.7)
