"""Running a general optimizer within a step's limits, so that it can also resume."""

import copy
import inspect
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.search.costs import cvar
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.settings import Aggregation

# Takes a point in each row, and returns a value for each.
Objective = Callable[[Floats], list[float]]


@dataclass(frozen=True)
class Region:
    """A start, with bounds and constraints in SciPy's form. The constraints repeat the bounds."""

    start: Floats
    bounds: Sequence[tuple[float | None, ...]] = ()
    constraints: Sequence[Any] = ()


class _StepOver(Exception):
    """Leaves an optimizer that has used up its evaluations."""


@dataclass(frozen=True)
class Minimizer:
    """The user's optimizer, or SciPy's COBYLA, and what makes one value of a circuit's costs."""

    optimizer: Any
    aggregation: Aggregation | None

    @property
    def takes_constraints(self) -> bool:
        optimizer = self.optimizer
        if optimizer is None or hasattr(optimizer, "minimize"):
            return optimizer is None or type(optimizer).__name__ in ("COBYLA", "SLSQP")
        return "constraints" in inspect.signature(optimizer).parameters

    def aggregate(self, costs: Floats, weights: Floats | None, alpha: float) -> float:
        if self.aggregation is None:
            return cvar(costs, weights, alpha)
        values, place = np.unique(costs, return_inverse=True)
        masses = np.bincount(place, weights)
        measurements = zip((masses / masses.sum()).tolist(), values.tolist(), strict=True)
        return float(np.real(self.aggregation(list(measurements))))

    def minimize(
        self, objective: Objective, region: Region, limit: int, experiment: Experiment
    ) -> Floats:
        """The point that the optimizer ends on, or its best if it has to be stopped."""
        state, step = experiment.state, experiment.state.within
        asked, best = 0, (np.inf, region.start)

        def function(flat: Floats) -> float | Floats:
            nonlocal asked, best
            points = np.array(flat, dtype=float).reshape(-1, len(region.start))
            if not asked and len(points) > limit:
                function(points[:limit])
                state.stop_reason = "maxiter"
                raise _StepOver
            digests = [zlib.crc32(point.tobytes()) for point in points]
            known = step.tape[asked : asked + len(points)]
            if [digest for digest, _ in known] == digests:
                values = [value for _, value in known]
            else:
                if step.evaluations + len(points) > limit:
                    state.stop_reason = "maxiter"
                    raise _StepOver
                if experiment.must_end_step():
                    raise _StepOver
                values = objective(points)
                step.tape[asked:] = zip(digests, values, strict=True)
                experiment.record(values)
            asked += len(points)
            if min(values) < best[0]:
                best = min(values), points[int(np.argmin(values))]
            return values[0] if len(values) == 1 else np.array(values)

        try:
            with _seeded_globals(step.seed):
                found = self._call(function, region, limit, experiment.effort.sets_per_job)
        except _StepOver:
            return best[1]
        state.stop_reason = "maxiter" if step.evaluations >= limit else "converged"
        return np.asarray(found.x, dtype=float)

    def _call(self, function: Any, region: Region, limit: int, sets: int) -> Any:
        optimizer, start, constraints = self.optimizer, region.start.copy(), [*region.constraints]
        bounds = region.bounds or [(None, None)] * len(start)
        if optimizer is None:
            # COBYLA warns below the size of its first simplex; `function` stops it sooner.
            options: Any = {"maxiter": max(limit, len(start) + 2)}
            return scipy.optimize.minimize(
                function, start, method="COBYLA", constraints=constraints, options=options
            )
        is_constrained = bool(constraints) and self.takes_constraints
        if not hasattr(optimizer, "minimize"):
            extra = {"constraints": constraints} if is_constrained else {}
            return optimizer(fun=function, x0=start, jac=None, bounds=bounds, **extra)
        if is_constrained:
            optimizer = type(optimizer)(**{**optimizer.settings, "constraints": constraints})
        else:
            optimizer = copy.copy(optimizer)
        if sets > 1:
            optimizer.set_max_evals_grouped(sets)
        return optimizer.minimize(fun=function, x0=start, bounds=bounds)


@contextmanager
def _seeded_globals(seed: int | None) -> Iterator[None]:
    """Seed the global streams that optimizers such as SPSA draw from, and put them back after."""
    modules = (sys.modules.get(f"qiskit_{name}.utils") for name in ("optimization", "algorithms"))
    streams = [module.algorithm_globals.random.bit_generator for module in modules if module]
    before = [stream.state for stream in streams]
    for stream in streams:
        stream.state = type(stream)(seed).state
    try:
        yield
    finally:
        for stream, state in zip(streams, before, strict=True):
            stream.state = state
