"""The variables that the heuristics search, and the warm start from their relaxation."""

from collections.abc import Callable
from functools import cached_property
from threading import Lock

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats, Indices
from qiskit_mbo.algorithms.heuristics.local_search import Incidence
from qiskit_mbo.algorithms.heuristics.relaxation import Relaxation, WorkMeter
from qiskit_mbo.converters.reduction import Reduction
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.problems.form.structure import has_free_y

#: Takes a random stream to vary the answer, or ``None``. Gives the mean of each bit, if it can.
Suggest = Callable[[np.random.Generator | None], Floats | None]

# The relaxation may take this share of the time that is left.
_RELAXATION_SHARE = 0.25
# Slope scaling seldom changes after this many rounds, and stops early after this much work.
_SCALING_ROUNDS = 8
_SCALING_WORK = 0.1


def no_suggestion(rng: np.random.Generator | None) -> None:
    return None


class SearchSpace:
    """The program that the circuits search, but with each general integer as one variable."""

    def __init__(self, reduction: Reduction, seconds_left: Clock, *, anneals: bool = False) -> None:
        self.reduction, self._seconds_left, self.anneals = reduction, seconds_left, anneals
        self.model, self._lock, source = reduction.arrays, Lock(), reduction.presolved
        self._relaxation: Relaxation | None = None
        self._free: Indices | None = None
        if not set(self.model.names[: reduction.num_bits]) <= set(source.names[source.binary]):
            self._free = np.flatnonzero(source.lower < source.upper)
            self.model = drop_idle_limits(source.restrict(self._free, source.resting_point()))
        self.has_y = has_free_y(self.model)
        costs, on_y = self.model.costs, self.model.terms_touching(~self.model.integral)
        is_whole = not ((costs % 1).any() or costs[on_y].any() or (np.abs(costs) > 2**53).any())
        self._least_gain = 0.999 * np.gcd.reduce(costs.astype(np.int64)) if is_whole else 0.0

    def to_beat(self, cost: float) -> float:
        """What a better point costs at most. Whole costs fall by their common divisor or more."""
        return cost - max(self._least_gain, 1e-6 * abs(cost) + 1e-9)

    def is_unbeatable(self, cost: float) -> bool:
        """Whether the objective is constant, or a linear relaxation leaves nothing to gain."""
        relaxation = self._relaxation
        if not (relaxation and relaxation.is_linear and relaxation.optimum is not None):
            return not self.model.costs.any()
        bound = self.model.cost(relaxation.unscaled(relaxation.optimum))
        return bool(cost - max(self._least_gain, 1e-9 * abs(cost)) < bound)

    def enter(self, point: Floats) -> Floats:
        """Bits and their ``y`` as a point of ``model``."""
        if self._free is not None:
            point = self.reduction.restore(point[:, None])[self._free, 0]
        return np.clip(np.where(self.model.integral, np.round(point), point), *self.model.bounds)

    def leave(self, point: Floats) -> Floats:
        """A point of ``model`` as bits and their ``y``."""
        if self._free is None:
            return point
        whole = self.reduction.presolved.resting_point()
        whole[self._free] = point
        return self.reduction.project(whole)

    @cached_property
    def incidence(self) -> Incidence:
        return Incidence(self.model)

    def relaxation(self) -> Relaxation:
        """Solved once, by the first thread that asks."""
        with self._lock:
            if self._relaxation is None:
                kept = min((1 - _RELAXATION_SHARE) * self._seconds_left(), 1e300)
                self._relaxation = Relaxation(self.model, lambda: self._seconds_left() - kept)
            return self._relaxation

    @cached_property
    def _switches(self) -> Indices:
        """The bits that cost something, and that only ever make room for ``y``."""
        model, size = self.model, self.model.num_variables
        entries = model.rows[:, :size].tocoo()
        limit = np.array(model.limits)[1 * (entries.data > 0), entries.row]
        is_mixed = np.bincount(entries.col, model.mixed_rows[entries.row], size) > 0
        hurts = np.bincount(entries.col, np.isfinite(limit), size) > 0
        return np.flatnonzero(model.binary & is_mixed & ~hurts & (model.costs[:size] > 0))

    def suggest(self, rng: np.random.Generator | None) -> Floats | None:
        """A probability for each bit, from the relaxation (Egger, Mareček and Woerner, 2021)."""
        if self.model.functions:
            return None
        run_together([self.relaxation])  # In a thread, so that Ctrl-C is heard.
        if (relaxation := self.relaxation()).optimum is None:
            return None
        point = relaxation.unscaled(relaxation.optimum)
        if relaxation.is_linear and relaxation.work < _SCALING_WORK:
            point = self._slope_scaled(relaxation.optimum, rng)
        size, integral = self.reduction.num_bits, self.model.integral
        if self._free is not None:
            roundings = [np.where(integral, np.floor(point + k / 8), point) for k in range(1, 8)]
            point = np.mean([self.leave(each) for each in roundings], axis=0)
        doubt = min(0.25, 2 / max(size, 1))
        return np.clip(point[:size], doubt, 1 - doubt)

    def _slope_scaled(self, optimum: Floats, rng: np.random.Generator | None) -> Floats:
        """The relaxation with each switch's cost spread over what it carries, again and again.

        A bit that switches a big-M row would else stay only a little above 0.
        """
        relaxation, meter, points = self.relaxation(), WorkMeter(self._seconds_left), [optimum]
        program = relaxation.program(relaxation.domain(), optimum, meter)
        costs, is_switch = program.costs.copy(), np.isin(program.free, self._switches)
        if rng is not None:
            costs *= rng.lognormal(0, rng.uniform(0.05, 0.5), len(costs)) ** program.integral
        charges = costs.copy()
        for _ in range(_SCALING_ROUNDS if is_switch.any() else 1):
            program.highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
            if meter.spent > _SCALING_WORK or (values := program.solve()) is None:
                break
            is_used = is_switch & (values > 1e-7)
            costs[is_used] = charges[is_used] / values[is_used]
            points.append(program.whole(np.where(is_switch, is_used, values)))
            if len(points) > 2 and np.allclose(points[-2], points[-1]):
                break
        points = points[1:] or points
        return relaxation.unscaled(np.average(points, 0, 3.0 ** np.arange(len(points))))
