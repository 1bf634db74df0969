"""What a user gives to ``solve``: a model of any kind, its missing bounds, and its starts."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from docplex.mp.dvar import Var
from docplex.mp.model import Model
from docplex.mp.solution import SolveSolution
from numpy.typing import ArrayLike
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult
from scipy import optimize, sparse

from qiskit_mbo._text import unique_names
from qiskit_mbo._types import Clock, FilePath, Floats, Indices, no_deadline
from qiskit_mbo.converters.reduction import bound_integers
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form import bounds as derive
from qiskit_mbo.problems.form.arrays import EXACT_BELOW, Bounds, ProgramArrays
from qiskit_mbo.problems.form.structure import Products
from qiskit_mbo.translators import from_docplex_mp, from_opt_mapper
from qiskit_mbo.translators.builder import Translation
from qiskit_mbo.translators.files.model_file import read_in_time
from qiskit_mbo.translators.rows import Priority

if TYPE_CHECKING:
    from qiskit_addon_opt_mapper.problems import OptimizationProblem

Problem: TypeAlias = "QuadraticProgram | Model | OptimizationProblem | FilePath"
Solution: TypeAlias = ArrayLike | Mapping[Any, float] | OptimizationResult | SolveSolution

# By how much an assumed range grows each time. A solve for each has its part of the caps.
WIDENINGS = (16, 256, 4096)
# A bound from the objective that is looser than this many assumed ranges is not worth its bits.
_USEFUL_BOUND = 1024
# Completing a start takes at most so many seconds, such a share of the time, and so many nodes.
_COMPLETION_SECONDS, _COMPLETION_SHARE, _COMPLETION_NODES = 5.0, 0.1, 200
# In a larger program, a feasible point is worth no time before the search.
_PROBED_ENTRIES = 5000


def as_program(problem: Problem, seconds_left: Clock = no_deadline) -> QuadraticProgram:
    if isinstance(problem, QuadraticProgram):
        return problem
    if isinstance(problem, Model):
        return from_docplex_mp(problem)
    if isinstance(problem, str | os.PathLike):
        return read_in_time(problem, None, seconds_left)
    if any(kind.__name__ == "OptimizationProblem" for kind in type(problem).__mro__):
        return from_opt_mapper(problem)
    raise InputError(
        "The problem must be a QuadraticProgram, a docplex.mp Model, an OptimizationProblem or the "
        f"path of an LP or MPS file, not {type(problem).__name__}."
    )


class Ranges:
    """Bounds for the variables that need one to become bits, or to give a row its big-M.

    They are derived if they can be, from the rows, the costs and the best point so far. The rest
    are assumed to be at most ``size``. Arrays of shape (2, n) hold lower and then upper sides.
    """

    def __init__(
        self,
        arrays: ProgramArrays,
        translation: Translation,
        seconds_left: Clock = no_deadline,
        takes_integers: bool = False,
    ) -> None:
        self.translation, self._seconds_left = translation, seconds_left
        needed = np.tile(arrays.integral & (not takes_integers), (2, 1))
        for row in translation.open_rows.values():
            for index, weight in row.weights.items():
                needed[int(weight > 0), index] = True
        self.missing = needed & (abs(_bounds(arrays)) >= EXACT_BELOW)
        is_plain = not (translation.open_rows or translation.objectives)
        if is_plain and self.missing.any():
            # What presolve can bound is left to it, so that old checkpoints keep their bits.
            is_left_open = abs(_bounds(bound_integers(arrays))) >= EXACT_BELOW
            self.missing &= is_left_open[self.missing].any()
        self.size, self.may_widen = translation.big_m or 0.0, False
        self._last: tuple[ProgramArrays, ProgramArrays] | None = None
        self._probes: list[Floats] = []
        if self.missing.any() and not self.size:
            self._guess(arrays)

    def _guess(self, arrays: ProgramArrays) -> None:
        """Choose the first ``size``, and find out whether any priority has to assume it."""
        translation = self.translation
        lower, upper = bounds = _bounds(self._without_incumbent(arrays))
        held = translation.switched_on(replace(arrays, lower=lower, upper=upper))
        self.size = derive.likely_size(held)
        is_open = np.isinf(bounds[self.missing]).any() or translation.objectives
        if is_open and arrays.rows.nnz <= _PROBED_ENTRIES:
            # Any feasible point limits the objective. It serves for nothing else.
            probe = self.completed(np.full(len(lower), np.nan), arrays)
            self._probes = [probe] * translation.allows(arrays, probe)
        self.may_widen = bool(self.narrowed(arrays)[1])
        for pair in pairwise(translation.objectives):
            if self._probes:
                arrays = next_priority(arrays, self._probes[0], *pair)
            self.may_widen |= not self._probes or bool(self.narrowed(arrays)[1])

    @property
    def most_solves(self) -> int:
        """One for each priority, and one for each widening that may be needed."""
        return max(len(self.translation.objectives), 1) + len(WIDENINGS) * self.may_widen

    def widen(self, factor: float) -> None:
        self.size = (self.size + 1) * factor - 1

    def narrowed(
        self, arrays: ProgramArrays, best: Floats | None = None
    ) -> tuple[ProgramArrays, dict[str, float]]:
        """The program with the bounds that it needs, and those of them that are assumed."""
        if not self.missing.any():
            return arrays, {}
        derived = self._without_incumbent(arrays)
        bounds = _bounds(derived)
        known = [each for each in self._probes if self.translation.allows(arrays, each)]
        known += [] if best is None else [best]
        if known and np.isinf(bounds[self.missing]).any() and not arrays.functions:
            limited = _with_cost_limit(derived, min(map(arrays.cost, known)))
            better = _bounds(self._derived(arrays, limited))
            is_useful = abs(better) <= (self.translation.big_m or _USEFUL_BOUND * self.size)
            bounds = np.where(is_useful, better, bounds)
        is_assumed = (self.missing & np.isinf(bounds)).any(axis=0)
        narrowed = self._within(arrays, bounds, self.size)
        sizes = abs(_bounds(narrowed)).max(axis=0, where=self.missing, initial=0.0)[is_assumed]
        return narrowed, dict(zip(arrays.names[is_assumed], sizes.tolist(), strict=True))

    def roomy(self, arrays: ProgramArrays, values: Floats) -> ProgramArrays:
        """The program in wide ranges that hold ``values``, whatever its rows or costs imply."""
        if not self.missing.any():
            return arrays
        size = derive.likely_size(self.translation.switched_on(arrays))
        size = max(size, self.size, 4 * np.nanmax(abs(values), initial=0.0))
        return self._within(arrays, _bounds(self._opened(arrays)), size)

    def completed(self, values: Floats, arrays: ProgramArrays) -> Floats:
        """A feasible point with these values where they are not NaN, if one is found.

        A variable that was left out is first tried at 0, as docplex leaves out zeros. If that
        fails, HiGHS looks for values near 0 that keep the rows, and is not given the objective.
        """
        arrays, size = self.roomy(arrays, values), len(values)
        is_auxiliary = np.arange(size) >= (self.translation.num_own or size)
        is_auxiliary[self.translation.generated] = True
        resting = np.where(np.isnan(values), arrays.resting_point(), values)
        if not np.isnan(values[is_auxiliary]).any() and arrays.is_feasible(resting):
            return resting
        is_missing = np.isnan(values) & ~is_auxiliary
        away = np.where(arrays.lower >= 0, 1.0, np.where(arrays.upper > 0, 0.0, -1.0))
        distance = np.where(is_missing, away, 0.0)
        # Auxiliary variables get their costs, since at a jump of a function they have a choice.
        attempts = [(is_auxiliary, arrays.costs[:size]), (is_auxiliary | is_missing, distance)]
        for is_free, costs in attempts[: 1 + is_missing.any()]:
            seconds = min(_COMPLETION_SECONDS, _COMPLETION_SHARE * self._seconds_left())
            point = _on_linear_rows(arrays, resting, np.flatnonzero(is_free), costs, seconds)
            if products := Products.of(arrays):
                products.fill(point)
            if arrays.is_feasible(point := self.translation.definitions.tightened(point)):
                return point
        return resting

    def _within(self, arrays: ProgramArrays, bounds: Floats, size: float) -> ProgramArrays:
        sizes = np.where(arrays.integral, np.floor(size), size)
        guess = np.array([np.minimum(-sizes, bounds[1]), np.maximum(sizes, bounds[0])])
        bounds = np.where(np.isinf(bounds), guess, bounds)
        lower, upper = np.where(self.missing, bounds, _bounds(arrays))
        return self.translation.covering(replace(arrays, lower=lower, upper=upper), lower, upper)

    def _opened(self, arrays: ProgramArrays) -> ProgramArrays:
        lower, upper = np.where(self.missing, [[-np.inf], [np.inf]], _bounds(arrays))
        return replace(arrays, lower=lower, upper=upper)

    def _without_incumbent(self, arrays: ProgramArrays) -> ProgramArrays:
        if self._last is None or self._last[0] is not arrays:
            relaxed = self._opened(self.translation.switched_off(arrays))
            self._last = arrays, self._derived(arrays, relaxed)
        return self._last[1]

    def _derived(self, arrays: ProgramArrays, relaxed: ProgramArrays) -> ProgramArrays:
        wanted, held = self.missing[0] | self.missing[1], self.translation.switched_on(arrays)

        def by_cost(now: ProgramArrays, sign: int) -> Bounds:
            return derive.by_cost(replace(held, lower=now.lower, upper=now.upper), sign)

        return derive.with_missing_bounds(
            relaxed,
            wanted,
            derive.by_single_rows,
            self.translation.definitions.bounds,
            derive.by_ellipsoids,
            partial(by_cost, sign=1),
            partial(by_cost, sign=-1),
            partial(derive.by_all_rows, wanted=wanted),
        )


def _bounds(arrays: ProgramArrays) -> Floats:
    return np.array(arrays.bounds)


def _with_cost_limit(arrays: ProgramArrays, limit: float) -> ProgramArrays:
    """The program with one more row, which keeps its cost at or below ``limit``."""
    row, names = sparse.csr_array(arrays.costs[None]), [*arrays.row_names, "objective"]
    return arrays.with_rows(row, -np.inf, limit - arrays.constant, unique_names(names, "c")[-1:])


def next_priority(
    arrays: ProgramArrays, best: Floats, done: Priority, objective: Priority
) -> ProgramArrays:
    """The program for ``objective``, in which the one before keeps what it has at ``best``."""
    reached = float(arrays.cost(best))
    allowed = max(done.absolute_tolerance, done.relative_tolerance * abs(reached))
    costs = np.zeros(len(arrays.costs))
    for (index,), value in objective.expression.terms.items():
        costs[index] = arrays.sense * value
    kept = _with_cost_limit(arrays, reached + allowed)
    return replace(kept, costs=costs, constant=arrays.sense * objective.expression.constant)


def starts_of(solution: Solution | None, arrays: ProgramArrays, ranges: Ranges) -> Iterator[Floats]:
    """A whole point for the given start, and for each of the model's own."""
    for start in [solution] * (solution is not None) + [*ranges.translation.starts]:
        point = ranges.completed(_values(start, arrays, ranges.translation), arrays)
        # The ranges widen until the start no longer presses on them.
        largest = abs(point[ranges.missing.any(axis=0)]).max(initial=0.0)
        while ranges.may_widen and ranges.size < min(2 * largest, 2**32):
            ranges.widen(2)
        yield point


def _values(solution: Solution, arrays: ProgramArrays, translation: Translation) -> Floats:
    """The value of each variable, or NaN where the start has none."""
    size = arrays.num_variables
    if isinstance(solution, SolveSolution):
        solution = dict(solution.iter_var_values())
    solution = solution.x if isinstance(solution, OptimizationResult) else solution
    places: list[int] | None = None
    if isinstance(solution, Mapping):
        by_name = {name: index for index, name in enumerate(arrays.names)}
        places = [_place(key, by_name, arrays) for key in solution]
        solution = list(solution.values())
    try:
        given = np.array(solution, dtype=float)
    except (TypeError, ValueError):
        given = np.full(1, np.nan)
    if places is None:
        own = np.arange(translation.num_own or size)
        choices = [own, np.setdiff1d(own, translation.generated)]
        places = list(next((each for each in choices if each.shape == given.shape), range(size)))
    if given.shape != (len(places),) or not np.isfinite(given).all():
        raise InputError(
            f"initial_solution must hold a finite number for each of the {len(places)} variables."
        )
    values = np.full(size, np.nan)
    values[places] = given
    return values


def _place(key: str | int | Var, by_name: dict[str, int], arrays: ProgramArrays) -> int:
    # A repeated name has gained a suffix.
    if isinstance(key, Var) and key.index < len(by_name):
        if arrays.names[key.index].startswith(key.name or "x"):
            return int(key.index)
    elif key in by_name or key in range(len(by_name)):
        return by_name[key] if isinstance(key, str) else int(key)
    raise InputError(f"initial_solution names {str(key)!r}, which is not a variable.")


def _on_linear_rows(
    arrays: ProgramArrays, point: Floats, free: Indices, costs: Floats, seconds: float
) -> Floats:
    """``point`` with the ``free`` variables moved to keep the rows that are linear in them."""
    rest, point = arrays.restrict(free, point), point.copy()
    if not len(free):
        return point
    rest = rest.take_rows(~rest.rows_with(np.arange(len(rest.costs)) >= len(free)))
    found = optimize.milp(
        costs[free],
        integrality=rest.integral.astype(int),
        bounds=optimize.Bounds(*rest.bounds),
        constraints=optimize.LinearConstraint(rest.rows[:, : len(free)], *rest.limits),
        options={"time_limit": max(seconds, 0.1), "node_limit": _COMPLETION_NODES},
    ).x
    if found is not None:
        point[free] = np.where(rest.integral, np.round(found), found) + 0.0
    return point
