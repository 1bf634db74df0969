"""Solving a block at the present bits, and what its prices say of other bits.

With ``d`` the reduced slope of a variable and ``D`` its spare curvature, a convex block's cost at
other bits is at least the present one plus the least of ``d·Δ + D·Δ²/2`` within each variable's
new bounds. That bound screens samples and moves, and ranks the flips.
"""

import numpy as np

from qiskit_mbo._compile import inner_kernel
from qiskit_mbo._types import Floats
from qiskit_mbo.problems.best_y.pivoting.layout import (
    COST,
    DUAL,
    EXCESS,
    LEVEL,
    MANY_BITS,
    SPENT,
    VALUE,
    WORTH,
    Layout,
    Work,
)
from qiskit_mbo.problems.best_y.pivoting.simplex import (
    CUT_OFF,
    DUAL_TOLERANCE,
    FAILED,
    PRIMAL_TOLERANCE,
    SOLVED,
    UNBOUNDED,
    dual,
    is_spent,
    primal,
    reprice,
    shift,
)

# Rounding errors build up in a table, so it is made afresh after this many pivots for each row.
_LIFETIME = 100
_CLASH = 1e-10


@inner_kernel
def flip(layout: Layout, work: Work, bit: int) -> float:
    """Flip a bit. Returns the change in the cost of the bits alone."""
    effects, sign = layout.effects, 1.0 - 2.0 * work.bits[bit]
    work.bits[bit] ^= 1
    for entry in range(effects.starts[bit], effects.starts[bit + 1]):
        work.sums[effects.others[entry]] += sign * effects.values[entry]
    work.meter[SPENT] += 15 + effects.starts[bit + 1] - effects.starts[bit]
    return sign * work.sums[len(work.sums) - len(work.bits) + bit]


@inner_kernel
def bounds_of(layout: Layout, sums: Floats, k: int, turn: float) -> tuple[float, float, float]:
    """A variable's bounds, and by how much its limits clash. ``turn`` is a step of its only bit."""
    low, high, limits = layout.lower[k], layout.upper[k], layout.limits
    for entry in range(limits.starts[k], limits.starts[k + 1]):
        row = limits.others[entry]
        used = sums[row] + turn * layout.step[row]
        low, high = max(low, layout.floor[row] - used), min(high, layout.ceiling[row] - used)
    if low <= high:
        return low, high, 0.0
    middle = min(max((low + high) / 2, layout.lower[k]), layout.upper[k])
    return middle, middle, low - high if low - high > _CLASH * (1 + abs(middle)) else 0.0


@inner_kernel
def level_of(layout: Layout, work: Work, k: int, turn: float) -> float:
    """A variable's term of the bound, at the present bits or a ``turn`` from them."""
    low, high, clash = bounds_of(layout, work.sums, k, turn)
    line, value, bend = len(layout.floor) + k, work.found[k, VALUE], layout.curvature[k]
    dearer = work.sums[line] + turn * layout.step[line] - work.found[k, COST]
    slope, level = work.found[k, DUAL] + dearer, dearer * value + clash * layout.price[k]
    if bend > 0:
        move = min(max(-slope / bend, low - value), high - value)
        return level + move * (slope + bend * move / 2)
    return level if slope == 0 else level + slope * ((low if slope > 0 else high) - value)


@inner_kernel
def add_gains(layout: Layout, work: Work, gains: Floats) -> None:
    """Add to each bit's entry a bound on what flipping it adds to the cost of ``y``."""
    limits, rows = layout.limits, layout.rows
    for k in range(len(layout.block)):
        bit, price = layout.only_bit[k], work.found[k, DUAL]
        if bit >= 0:
            gains[bit] += (
                level_of(layout, work, k, 1.0 - 2.0 * work.bits[bit]) - work.found[k, LEVEL]
            )
        elif bit == MANY_BITS:
            # Of several limits only the tightest counts, which keeps the bound linear.
            low, high, floor_row, ceiling_row = layout.lower[k], layout.upper[k], -1, -1
            for row in limits.others[limits.starts[k] : limits.starts[k + 1]]:
                if layout.floor[row] - work.sums[row] > low:
                    low, floor_row = layout.floor[row] - work.sums[row], row
                if layout.ceiling[row] - work.sums[row] < high:
                    high, ceiling_row = layout.ceiling[row] - work.sums[row], row
            clash = layout.price[k] if low - high > _CLASH * (1 + abs(low)) else 0.0
            for row, own in (
                (floor_row, max(price, 0.0) + clash),
                (ceiling_row, min(price, 0.0) - clash),
            ):
                for entry in range(
                    rows.starts[row], rows.starts[row + 1] if row >= 0 and own else 0
                ):
                    bit = rows.others[entry]
                    gains[bit] -= own * rows.values[entry] * (1.0 - 2.0 * work.bits[bit])
    work.meter[SPENT] += 30 + 8 * len(layout.block)


@inner_kernel
def solve_block(layout: Layout, work: Work, block: int, cutoff: float) -> int:
    """Fill in the block's ``found`` and ``totals``. A linear one gives up at ``cutoff``."""
    first, count = layout.first[block], layout.first[block + 1] - layout.first[block]
    starts, status = layout.starts[block], FAILED
    work.totals[block, WORTH] = np.inf
    for attempt in range(max(starts, 2)):
        height = count - layout.width[block]
        is_fresh = starts + attempt > 0 or not 0 <= work.age[block] < _LIFETIME * (height + 10)
        if is_fresh:
            _start_afresh(layout, work, block)
        room, noise, slack, clash = _follow_bits(
            layout, work, block, attempt + 1 if starts else 0, is_fresh
        )
        outcome = SOLVED
        if layout.hessian_at[block] < 0:
            outcome = dual(layout, work, block, cutoff - room - clash, noise, slack)
        else:
            for k in work.order[first + layout.width[block] : first + count]:
                value = work.value[k]
                work.side[k] = 1.0 * (value > work.high[k] + slack) - (value < work.low[k] - slack)
            noise = reprice(layout, work, block)
        if outcome == SOLVED:
            outcome = primal(layout, work, block, noise, slack)
        if outcome == FAILED:
            work.age[block] = -1
        elif _record(layout, work, block, outcome, noise, slack, clash):
            status = outcome
        if is_spent(work) or outcome == UNBOUNDED or (outcome != FAILED and not starts):
            return UNBOUNDED if outcome == UNBOUNDED else status
    return status


@inner_kernel
def _start_afresh(layout: Layout, work: Work, block: int) -> None:
    start, stop = layout.table_at[block], layout.table_at[block + 1]
    for entry in range(start, stop):
        work.table[entry] = layout.matrix[entry]
    for k in range(layout.first[block], layout.first[block + 1]):
        work.order[k], work.value[k], work.side[k] = k, 0.0, 0.0
    work.age[block] = 0
    work.meter[SPENT] += 0.3 * (stop - start)


@inner_kernel
def _follow_bits(
    layout: Layout, work: Work, block: int, start: int, is_fresh: bool
) -> tuple[float, float, float, float]:
    """Take over the bounds and costs, and put the columns' variables within them.

    Returns a bound on a linear block's cost, the two tolerances, and the price of clashing limits.
    """
    first, width, stop = layout.first[block], layout.width[block], layout.first[block + 1]
    value, low, high, is_linear = work.value, work.low, work.high, layout.hessian_at[block] < 0
    clash = steepest = 0.0
    for k in range(first, stop):
        low[k], high[k], amount = bounds_of(layout, work.sums, k, 0.0)
        cost = work.sums[len(layout.floor) + k]
        is_fresh |= cost != work.cost[k]
        work.cost[k] = cost
        steepest = max(steepest, abs(cost), 1e-5 * abs(work.side[k]) * layout.price[k])
        clash += amount * layout.price[k]
    noise, bound = DUAL_TOLERANCE * max(steepest, 1e-8 * layout.price[first]), 0.0
    if is_linear and is_fresh:
        reprice(layout, work, block)
    for j in range(width):
        k = work.order[first + j]
        target, slope = min(max(value[k], low[k]), high[k]), work.reduced[first + j]
        if is_linear and abs(slope) > noise:
            wanted = low[k] if slope > 0 else high[k]
            target = wanted if abs(wanted) < np.inf else target
            bound = bound if wanted == target and abs(slope) <= layout.price[k] else -np.inf
        elif start and low[k] < high[k]:
            target = _spread(low[k], high[k], start, j)
        if target != value[k]:
            shift(layout, work, block, j, target - value[k])
            value[k] = target
    largest = 1.0
    for k in range(first, stop):
        largest = max(largest, abs(value[k]))
        bound += work.cost[k] * value[k]
        if work.side[k]:
            end = high[k] if work.side[k] > 0 else low[k]
            bound += work.side[k] * layout.price[k] * (value[k] - end)
    work.meter[SPENT] += 80 + 9 * (stop - first)
    return bound, noise, PRIMAL_TOLERANCE * largest, clash


@inner_kernel
def _spread(low: float, high: float, start: int, column: int) -> float:
    """Where a start puts a variable: the middle, all low, all high, and then scattered."""
    centre = min(max(0.0, low), high)
    low, high = low if low > -np.inf else centre - 10, high if high < np.inf else centre + 10
    share = 0.5 if start == 1 else start - 2.0
    if start > 3:
        share = 2 * (start * (column + 1.7) ** 1.5 * 0.6180339887 % 1) - 0.5
    return low if share <= 0 else high if share >= 1 else low + share * (high - low)


@inner_kernel
def _record(
    layout: Layout, work: Work, block: int, outcome: int, noise: float, slack: float, excess: float
) -> bool:
    """Keep the block's values if they beat those of its earlier starts."""
    first, width, stop = layout.first[block], layout.width[block], layout.first[block + 1]
    value, curved, worth = work.value, layout.hessian_at[block], 0.0
    for k in range(first, stop):
        past = max(work.low[k] - value[k], value[k] - work.high[k])
        if outcome == CUT_OFF:
            past = value[k] - work.high[k] if work.side[k] > 0 else work.low[k] - value[k]
            excess += past * layout.price[k] if work.side[k] else 0.0
        elif past > 10 * slack:
            excess += past * layout.price[k]
        worth += work.cost[k] * value[k]
        if curved >= 0 and k < first + width and value[k] != 0:
            start, total = layout.band[k, 0], 0.0
            line = layout.hessian[curved + (k - first) * width + start :]
            others = value[first + start : first + layout.band[k, 1]]
            for j in range(len(others)):
                total += line[j] * others[j]
            worth += value[k] * total / 2
    work.meter[SPENT] += 60 + 14 * (stop - first)
    if not worth + excess < work.totals[block, WORTH] and outcome != UNBOUNDED:
        return False
    work.totals[block, WORTH], work.totals[block, EXCESS] = worth + excess, excess
    for place in range(first, stop):
        k = work.order[place]
        slope = work.reduced[place] if place < first + width else -work.side[k] * layout.price[k]
        end = work.low[k] if slope > 0 else work.high[k]
        is_inside = place < first + width and work.low[k] < value[k] < work.high[k]
        is_noise = abs(slope) <= noise or is_inside or abs(end) == np.inf
        work.found[k, VALUE], work.found[k, COST] = value[k], work.cost[k]
        work.found[k, DUAL] = 0.0 if is_noise else slope
        is_plain = layout.only_bit[k] != MANY_BITS and excess == 0 and outcome == SOLVED
        work.found[k, LEVEL] = 0.0 if is_plain else level_of(layout, work, k, 0.0)
    return True
