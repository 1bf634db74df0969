"""The variables that the heuristics search, and the warm start from their relaxation."""

from functools import cached_property
from threading import Lock

import numpy as np

from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Clock, Floats, Indices
from qiskit_mbo.algorithms.heuristics.local_search import Incidence
from qiskit_mbo.algorithms.heuristics.relaxation import Relaxation
from qiskit_mbo.converters.reduction import Reduction
from qiskit_mbo.problems.form.bounds import drop_idle_limits
from qiskit_mbo.problems.form.structure import has_free_y

# The relaxation may take this share of the time that is left.
_RELAXATION_SHARE = 0.25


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

    def suggest(self) -> Floats | None:
        """A probability for each bit, from the relaxation (Egger, Mareček and Woerner, 2021)."""
        if self.model.functions:
            return None
        run_together([self.relaxation])  # In a thread, so that Ctrl-C is heard.
        if (relaxation := self.relaxation()).optimum is None:
            return None
        point = relaxation.unscaled(relaxation.optimum)
        size, integral = self.reduction.num_bits, self.model.integral
        if self._free is not None:
            roundings = [np.where(integral, np.floor(point + k / 8), point) for k in range(1, 8)]
            point = np.mean([self.leave(each) for each in roundings], axis=0)
        doubt = min(0.25, 2 / max(size, 1))
        return np.clip(point[:size], doubt, 1 - doubt)
