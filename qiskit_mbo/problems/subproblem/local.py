"""Local solvers: successive linear programs for products, and SLSQP for Python functions."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import numpy as np
from qiskit_optimization import INFINITY
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from qiskit_mbo._types import Clock, Floats
from qiskit_mbo.problems.form import CONTINUOUS
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.highs_model import Elastic, WarmHighs
from qiskit_mbo.problems.form.structure import gradient, jacobian


@dataclass(frozen=True)
class LocalParameters:
    """The constants of the local solvers, in scaled units."""

    #: The first step bound, as a share of a variable's range or size. Less is slower, no better.
    reach: float = 0.5
    #: A bound grows by this while its variable keeps its direction, and shrinks when it turns.
    growth: float = 1.5
    shrinkage: float = 0.5
    #: After so many steps, a bound that has shrunk grows no more. This ends cycles.
    patience: int = 25
    max_steps: int = 80
    #: Below this step, Newton's method is the quicker way to the last digits.
    final_step: float = 2e-4
    #: The first price of breaking a row, beside costs near 1, and how it rises while it is paid.
    price: float = 10.0
    price_growth: float = 3.0
    max_price: float = 1e6
    #: The cost of moving at all, which keeps still the variables that nothing pulls on.
    damping: float = 1e-6
    #: A descent that ends this far out is checked for a ray.
    runaway: float = 1e4
    #: Without a given start, so many points are costed and the best that lie apart are starts.
    screened_points: int = 96
    starts: int = 4
    #: With more variables than this, one start has to do.
    max_multistart_variables: int = 60


LOCAL = LocalParameters()


def successive_lp(
    arrays: ProgramArrays, start: Floats, highs: WarmHighs, seconds_left: Clock
) -> tuple[Floats, bool]:
    """Where the descent from ``start`` ends, and whether the linear rows can be kept at all.

    Each step solves the program linearized at the present point, with a bound on the step of each
    variable in a product and elastic quadratic rows (Griffith and Stewart, 1961; Zhang, Kim and
    Lasdon, 1985). The first step only moves onto the linear rows.
    """
    size, curved, is_soft = len(start), np.unique(arrays.pairs), arrays.quadratic_rows
    prices, spans = np.full(arrays.num_rows, LOCAL.price), (arrays.upper - arrays.lower)[curved]
    # To pay for moving either way, a variable in a product has a second column for its step down.
    second = np.zeros(size, int)
    second[curved] = size + np.arange(len(curved))

    def solve(at: Floats, slopes: Floats, box: Floats, limits: Floats) -> Elastic | None:
        """The best move within ``box`` on the linearized rows, and how far it passes each."""
        rows, costs = jacobian(arrays, at), np.append(slopes, -slopes[curved])
        twice = second[rows.col] > 0
        row, column = np.hstack([rows.coords, (rows.row[twice], second[rows.col[twice]])])
        values = np.append(rows.data, -rows.data[twice])
        rows = sparse.coo_array((values, (row, column)), shape=(len(prices), len(costs)))
        low, high = np.maximum(arrays.lower - at, -box), np.minimum(arrays.upper - at, box)
        lower, upper = np.append(low, np.zeros(len(curved))), np.append(high, -low[curved])
        lower[curved], damping = 0.0, LOCAL.damping / np.maximum(np.abs(at[curved]), 1.0)
        costs[np.append(curved, second[curved])] += np.tile(damping, 2)
        floors, ceilings = limits - arrays.activities(at)
        if found := highs.solve_elastic(costs, (lower, upper), rows, (floors, ceilings), prices):
            found[0][curved] -= found[0][size:]
        return found and (found[0][:size], found[1])

    linear_limits = np.where(is_soft, [[-np.inf], [np.inf]], arrays.limits)
    if not (found := solve(start, 0 * start, np.full(size, np.inf), linear_limits)):
        return start, True
    point, prices[~is_soft] = np.clip(start + found[0], arrays.lower, arrays.upper), np.inf
    if (found[1] > 1e-8).any():
        return point, False
    reach, last = np.full(len(curved), LOCAL.reach), np.zeros(len(curved))
    has_turned = np.zeros(len(curved), bool)
    for step in range(1, LOCAL.max_steps):
        units, slopes = np.maximum(np.abs(point), 1.0), gradient(arrays, arrays.costs, point)
        unit, box = np.minimum(units[curved], spans), 1e3 * units
        box[curved] = reach * unit
        if not (found := solve(point, slopes, box, np.array(arrays.limits))):
            break
        move, slack = found
        point, own = np.clip(point + move, arrays.lower, arrays.upper), move[curved] / unit
        is_paid, longest = slack > 1e-9, np.abs(own).max(initial=0.0)
        ceiling = LOCAL.max_price * max(np.abs(slopes).max(), 1.0)
        is_stalled = longest < LOCAL.final_step and (np.abs(move) < 999 * units).all()
        if (is_stalled and (prices[is_paid] >= ceiling).all()) or seconds_left() <= 0:
            break
        factor = LOCAL.price_growth * (30 if is_stalled else 1)
        prices[is_paid] = np.minimum(prices[is_paid] * factor, ceiling)
        turns, presses = own * last < 0, (own * last > 0) & (np.abs(own) > 0.99 * reach)
        has_turned |= turns
        reach[turns] = LOCAL.shrinkage * np.minimum(reach, np.abs(own) + np.abs(last))[turns]
        grows = presses & (~has_turned | (step < LOCAL.patience) | is_paid.any())
        reach[grows] = np.minimum(reach[grows] * LOCAL.growth, 4.0)
        last = np.where(np.abs(own) > 1e-12, own, last)
    return point, True


def spread_starts(arrays: ProgramArrays, seconds_left: Clock) -> list[Floats]:
    """The middle of the bounds, and the best of a fixed spread of points that lie well apart."""
    size, rest = arrays.num_variables, arrays.resting_point()
    # Beyond a missing bound, only the starts are limited. The search is not.
    room = 10.0 if arrays.functions else 2.0
    low = np.where(np.isinf(arrays.lower), rest - room, arrays.lower)
    high = np.where(np.isinf(arrays.upper), rest + room, arrays.upper)
    if not arrays.functions:
        low, high = np.maximum(low, rest - 16), np.minimum(high, rest + 16)
    if size > LOCAL.max_multistart_variables:
        return [(low + high) / 2]
    even = np.linspace(-0.1, 1.1, min(LOCAL.screened_points, 32 * size))
    shuffled = np.random.default_rng(0).permuted(np.tile(even[:, None], size), axis=0)
    unit = np.vstack([np.full(size, 0.5), np.clip(shuffled, 0, 1)])
    points = low + unit * (high - low)
    if arrays.functions:
        in_time = takewhile(lambda _: seconds_left() > 0, points)
        ranks = [standing(arrays, point) for point in in_time] or [(0.0, 0.0)]
        order = sorted(range(len(ranks)), key=ranks.__getitem__)
    else:
        merit = arrays.cost(points.T) + LOCAL.price * arrays.violations(points.T).sum(axis=0)
        order = np.argsort(merit, kind="stable").tolist()
    chosen: list[int] = []
    for index in order:
        if len(chosen) < LOCAL.starts and (abs(unit[chosen] - unit[index]).max(axis=1) > 0.2).all():
            chosen.append(index)
    return list(points[chosen])


def standing(arrays: ProgramArrays, point: Floats) -> tuple[float, float]:
    """The total violation and the cost, by which points are ranked."""
    broken = arrays.functions.violation(point, CONTINUOUS / 2) if arrays.functions else 0.0
    return float(arrays.violations(point).sum() + broken), float(arrays.cost(point))


def minimize_functions(
    arrays: ProgramArrays, start: Floats | None, seconds_left: Clock
) -> tuple[Floats, bool]:
    """The best point that SLSQP meets, and whether the cost falls on from there to infinity."""
    starts = spread_starts(arrays, seconds_left) if start is None else [start]
    seen = [((np.inf, np.inf), starts[0])]

    def in_time(point: Floats) -> Floats:
        # One call of a user's function may be slow.
        if seconds_left() <= 0:
            raise TimeoutError
        return np.clip(np.nan_to_num(point), arrays.lower, arrays.upper)

    def note(point: Floats) -> None:
        seen.append((standing(arrays, point := in_time(point)), point))

    def margins(point: Floats) -> Floats:
        return arrays.margins(in_time(point))

    def shortfall(point: Floats) -> float:
        return float((np.minimum(margins(point), 0) ** 2).sum() + (arrays.gaps(point) ** 2).sum())

    def descend(cost: Callable[[Floats], float], *limits: NonlinearConstraint) -> None:
        bounds, scale = Bounds(arrays.lower, arrays.upper), max(1.0, abs(cost(seen[-1][1])))
        slsqp = partial(minimize, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12)
        note(slsqp(lambda point: cost(in_time(point)) / scale, seen[-1][1], callback=note).x)

    # Steps toward a bound can overflow on the way. Each result is checked afterwards.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), suppress(TimeoutError):
        rules = [(f, top) for f, top in ((margins, np.inf), (arrays.gaps, 0)) if len(f(starts[0]))]
        for point in starts:
            note(point)
            if seen[-1][0][0]:
                descend(shortfall)
            descend(arrays.cost, *(NonlinearConstraint(f, 0.0, top) for f, top in rules))
    (_, cost), best = min(seen, key=lambda pair: pair[0])
    is_open = np.isinf(np.where(best > starts[0], arrays.upper, arrays.lower))
    step, fall = (best - starts[0]) * (is_open & (np.abs(best - starts[0]) > 1e6)), 0.0
    while step.any() and np.abs(step).max() < INFINITY:
        violation, further = standing(arrays, best + step)
        if violation or not cost - further > fall / 2:
            return best, False
        cost, fall, step = further, cost - further, 10 * step
    return best, bool(step.any())
