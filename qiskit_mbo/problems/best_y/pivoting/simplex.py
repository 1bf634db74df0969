"""The dual simplex method for linear blocks, and a primal active-set method for any block.

Both work on one dense table. A variable's cost has a kink at each bound, where its price begins.
"""

import numpy as np

from qiskit_mbo._compile import inner_kernel
from qiskit_mbo.problems.best_y.pivoting.layout import SPENT, STOP, Layout, Work

SOLVED, CUT_OFF, UNBOUNDED, FAILED = range(4)
#: Relative to the largest value in a block, and to its steepest slope.
PRIMAL_TOLERANCE, DUAL_TOLERANCE = 1e-11, 1e-9

_LEAST_PIVOT = 1e-8
_NOISE = 1e-13
_FLAT = 1e-11


@inner_kernel
def is_spent(work: Work) -> bool:
    return work.meter[SPENT] > work.meter[STOP]


@inner_kernel
def pivot(layout: Layout, work: Work, block: int, row: int, column: int, side: float) -> None:
    """Exchange a row's variable, which stands at a bound, for a column's, priced at ``side``."""
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    height, table, order = layout.first[block + 1] - first - width, work.table, work.order
    leaving, entering = order[first + width + row], order[first + column]
    line, reduced = table[at + row * width :][:width], work.reduced[first:][:width]
    inverse = 1 / line[column]
    line[column] = -1.0
    for j in range(width):
        line[j] = -line[j] * inverse if abs(line[j]) > _NOISE else 0.0
    touched = 2
    for i in range(height):
        other = table[at + i * width :][:width]
        share = other[column]
        if i != row and share != 0:
            other[column] = 0.0
            if abs(share) > _NOISE:
                touched += 1
                for j in range(width):
                    other[j] += share * line[j]
    share = reduced[column] + side * layout.price[entering]
    reduced[column] = -work.side[leaving] * layout.price[leaving]
    for j in range(width):
        reduced[j] += share * line[j]
    order[first + width + row], order[first + column] = entering, leaving
    work.side[leaving], work.side[entering] = 0.0, side
    work.age[block] += 1
    work.meter[SPENT] += 60 + touched * (5 + 0.25 * width) + 2 * height


@inner_kernel
def shift(layout: Layout, work: Work, block: int, column: int, step: float) -> None:
    """Move the basic variables along with a step of a column's variable."""
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    basic = work.order[first + width : layout.first[block + 1]]
    for i in range(len(basic)):
        work.value[basic[i]] += step * work.table[at + i * width + column]
    work.meter[SPENT] += 20 + 1.5 * len(basic)


@inner_kernel
def _side_towards(value: float, low: float, high: float, rising: bool) -> float:
    if rising:
        return 1.0 if value >= high else -1.0 if value < low else 0.0
    return -1.0 if value <= low else 1.0 if value > high else 0.0


@inner_kernel
def _segment(side: float, low: float, high: float) -> tuple[float, float]:
    return (-np.inf, low) if side < 0 else (high, np.inf) if side > 0 else (low, high)


@inner_kernel
def reprice(layout: Layout, work: Work, block: int) -> float:
    """Work out the reduced slopes afresh. Returns the size below which a slope is noise."""
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    count, order, curved = layout.first[block + 1] - first, work.order, layout.hessian_at[block]
    slopes, reduced, done = work.numbers[0], work.reduced[first:][:width], 4.0 * count
    steepest = 0.0
    for k in range(count):
        slopes[k] = work.cost[first + k]
        steepest = max(steepest, abs(slopes[k]))
    for k in range(width if curved >= 0 else 0):
        value = work.value[first + k]
        start = layout.band[first + k, 0]
        stop = layout.band[first + k, 1]
        if value != 0:
            line, part = layout.hessian[curved + k * width + start :], slopes[start:stop]
            for j in range(len(part)):
                part[j] += value * line[j]
            steepest = max(steepest, abs(value * layout.hessian[curved + k * width + k]))
            done += 5 + 0.25 * len(part)
    for j in range(width):
        reduced[j] = slopes[order[first + j] - first]
    for i in range(count - width):
        k = order[first + width + i]
        slope = slopes[k - first] + work.side[k] * layout.price[k]
        if slope != 0:
            steepest = max(steepest, abs(slope) * (1e-4 if work.side[k] else 1.0))
            line = work.table[at + i * width :]
            for j in range(width):
                reduced[j] += slope * line[j]
            done += 5 + 0.25 * width
    work.meter[SPENT] += 40 + done
    return DUAL_TOLERANCE * steepest


@inner_kernel
def dual(layout: Layout, work: Work, block: int, room: float, noise: float, slack: float) -> int:
    """Bring the basic variables within bounds, unless that raises the cost by over ``room``."""
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    count, order, value = layout.first[block + 1] - first, work.order, work.value
    reduced, low, high, price = work.reduced[first:][:width], work.low, work.high, layout.price
    for _ in range(100 + 10 * count):
        if room <= 0:
            return CUT_OFF
        row, worst, target = -1, slack, 0.0
        for i in range(count - width):
            k = order[first + width + i]
            floor, ceiling = _segment(work.side[k], low[k], high[k])
            if floor - value[k] > worst:
                row, worst, target = i, floor - value[k], floor
            elif value[k] - ceiling > worst:
                row, worst, target = i, value[k] - ceiling, ceiling
        work.meter[SPENT] += 40 + 2.5 * count
        if row < 0 or is_spent(work):
            return SOLVED if row < 0 else FAILED
        leaving, line = order[first + width + row], work.table[at + row * width :][:width]
        sign = 1.0 if target > value[leaving] else -1.0
        column, least, side, slope = -1, price[leaving], 0.0, 0.0
        for j in range(width):
            rate = sign * line[j]
            if abs(rate) > _LEAST_PIVOT:
                k = order[first + j]
                own = _side_towards(value[k], low[k], high[k], rate > 0)
                gap = (reduced[j] + own * price[k]) * (1.0 if rate > 0 else -1.0)
                # A column that could gain as it stands is left to the primal method.
                if gap > -2 * noise and max(gap, 0.0) + 0.01 * noise < least * abs(rate):
                    least = (max(gap, 0.0) + 0.01 * noise) / abs(rate)
                    column, side, slope = j, own, max(gap, 0.0) / abs(rate)
        if column < 0:
            # Nothing is cheaper than paying the variable's own price.
            for j in range(width):
                reduced[j] -= sign * least * line[j]
            work.side[leaving] -= sign
            room -= least * worst
            continue
        step = (target - value[leaving]) / line[column]
        shift(layout, work, block, column, step)
        value[order[first + column]] += step
        value[leaving] = target
        pivot(layout, work, block, row, column, side)
        room -= slope * worst
    return FAILED


@inner_kernel
def primal(layout: Layout, work: Work, block: int, noise: float, slack: float) -> int:
    """Descend from the present values, whose reduced slopes are known, to a local minimum."""
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    count, order, value = layout.first[block + 1] - first, work.order, work.value
    low, high, is_curved = work.low, work.high, layout.hessian_at[block] >= 0
    free, slopes, steps, moves = work.columns[0], work.numbers[1], work.numbers[2], work.numbers[3]
    is_settled, stalls = False, 0
    for turn in range(200 + 20 * count):
        size, best, most, best_slope, is_level = 0, -1, 0.0, 0.0, True
        for j in range(width):
            k = order[first + j]
            reduced = work.reduced[first + j]
            slope = (
                reduced + _side_towards(value[k], low[k], high[k], reduced < 0) * layout.price[k]
            )
            if value[k] < low[k] or value[k] > high[k]:
                slope = reduced + (layout.price[k] if value[k] > high[k] else -layout.price[k])
            elif (value[k] == low[k] or value[k] == high[k]) and slope * reduced <= 0:
                continue
            if is_curved and value[k] != low[k] and value[k] != high[k]:
                free[size], slopes[size] = j, slope
                size, is_level = size + 1, is_level and abs(slope) <= noise
            elif abs(slope) > noise:
                # After many steps of no length, a scrambled choice breaks the circle.
                appeal = abs(slope) if stalls < 20 else 1.0 + (j * 7919 + turn * 104729) % 1009
                if appeal > most:
                    best, most, best_slope = j, appeal, slope
        work.meter[SPENT] += 40 + 3 * width
        if is_settled or is_level:
            if best < 0:
                return SOLVED
            free[size], slopes[size] = best, best_slope
            size += 1
        if is_spent(work):
            break
        longest, steps[0] = np.inf, -1.0 if slopes[0] > 0 else 1.0
        if is_curved:
            longest = _direction(layout, work, block, size, noise)
        if (is_settled or is_level) and steps[size - 1] * best_slope >= 0 and longest == 1:
            return SOLVED

        largest = 0.0
        for a in range(size):
            largest = max(largest, abs(steps[a]))
        length, stopper, target = longest, -1, 0.0
        for a in range(size):
            k = order[first + free[a]]
            if steps[a] != 0:
                side = _side_towards(value[k], low[k], high[k], steps[a] > 0)
                floor, ceiling = _segment(side, low[k], high[k])
                end = ceiling if steps[a] > 0 else floor
                if (end - value[k]) / steps[a] < length:
                    length, stopper, target = (end - value[k]) / steps[a], free[a], end
        loosest = length
        for i in range(count - width):
            move, k = 0.0, order[first + width + i]
            for a in range(size):
                move += work.table[at + i * width + free[a]] * steps[a]
            moves[i] = move
            if abs(move) > _LEAST_PIVOT * largest:
                floor, ceiling = _segment(work.side[k], low[k], high[k])
                end = ceiling if move > 0 else floor
                gap = max(0.0, end - value[k] if move > 0 else value[k] - end)
                if (gap + 0.1 * slack) / abs(move) < loosest:
                    loosest = (gap + 0.1 * slack) / abs(move)
                    length, stopper, target = gap / abs(move), width + i, end
        work.meter[SPENT] += 60 + (count - width) * (4 + size)
        if length == np.inf:
            return UNBOUNDED

        column, side, strongest = -1, 0.0, 0.0
        for a in range(size):
            k = order[first + free[a]]
            entry = (
                abs(work.table[at + (stopper - width) * width + free[a]])
                if stopper >= width
                else 0.0
            )
            if steps[a] != 0 and entry > strongest:
                column, strongest = free[a], entry
                side = _side_towards(value[k], low[k], high[k], steps[a] > 0)
            value[k] += length * steps[a]
        for i in range(count - width):
            value[order[first + width + i]] += length * moves[i]
        if stopper >= 0:
            value[order[first + stopper]] = target
        if stopper >= width:
            pivot(layout, work, block, stopper - width, column, side)
        is_settled, stalls = stopper < 0, stalls + 1 if length * largest <= slack else 0
        noise = reprice(layout, work, block)
    return FAILED


@inner_kernel
def _direction(layout: Layout, work: Work, block: int, size: int, noise: float) -> float:
    """Newton's step in the free columns, of length 1, or a ray on which the cost is not convex.

    It factors the Hessian of those columns as LDLᵀ, a line at a time.
    """
    first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
    height, order, table = layout.first[block + 1] - first - width, work.order, work.table
    hessian, factor = layout.hessian[layout.hessian_at[block] :], work.factor
    free, bent = work.columns[0], work.columns[1]
    pulled = work.numbers[0]
    slopes = work.numbers[1]
    steps = work.numbers[2]
    forward = work.numbers[4]
    num_bent = 0
    for i in range(height):
        if layout.band[order[first + width + i], 1]:
            bent[num_bent] = i
            num_bent += 1
    work.meter[SPENT] += (
        60 + height + size * (2.5 * (num_bent + 1) * (num_bent + size) + 0.15 * size**2)
    )
    for a in range(size):
        line, largest = factor[a * size :][: a + 1], 0.0
        own = order[first + free[a]] - first
        # The Hessian times column a's direction: at the curved basic variables, then at the free.
        for target in range(num_bent + a + 1):
            place = width + bent[target] if target < num_bent else free[target - num_bent]
            k, total = order[first + place] - first, 0.0
            if k < width:
                total = hessian[k * width + own] if own < width else 0.0
                largest = max(largest, abs(total))
                for i in bent[:num_bent]:
                    term = hessian[k * width + order[first + width + i] - first]
                    term *= table[at + i * width + free[a]]
                    total, largest = total + term, max(largest, abs(term))
            if target < num_bent:
                pulled[target] = total
                continue
            for p in range(num_bent):
                total += pulled[p] * table[at + bent[p] * width + place]
            line[target - num_bent] = total
        for c in range(a):
            earlier, total = factor[c * size :], line[c]
            for e in range(c):
                total -= line[e] * earlier[e]
            line[c] = total
        pivot, slope = line[a], slopes[a]
        for c in range(a):
            share = line[c] / factor[c * size + c]
            pivot, slope, line[c] = pivot - share * line[c], slope - share * forward[c], share
        flat = _FLAT * max(largest, abs(line[a]))
        if pivot <= flat and (abs(slope) > noise or pivot < -100 * flat):
            for c in range(size):
                steps[c] = 0.0
            steps[a] = -1.0 if slope > 0 else 1.0
            _back_substitute(work, size, a + 1)
            return np.inf
        # A direction with neither curvature nor slope is left alone.
        line[a], forward[a] = pivot if pivot > flat else np.inf, slope
    for a in range(size):
        steps[a] = -forward[a] / factor[a * size + a]
    _back_substitute(work, size, size)
    return 1.0


@inner_kernel
def _back_substitute(work: Work, size: int, count: int) -> None:
    steps = work.numbers[2]
    for a in range(count - 1, 0, -1):
        line, step = work.factor[a * size :], steps[a]
        for c in range(a):
            steps[c] -= step * line[c]
