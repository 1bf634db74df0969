"""Annealing from vertex to vertex, for bits that are fixed charges on linear flows.

Such a bit is needed just when its variable is off zero. With all of them on, the cost is concave
in ``y``, so the optimum is at a vertex, and a move is one pivot. Its whole effect can be read from
one column of the table, a hundred times faster than a solve.
"""

from typing import NamedTuple

import numpy as np

from qiskit_mbo._compile import inner_kernel
from qiskit_mbo._types import Bits, Floats, Indices, Mask
from qiskit_mbo.algorithms.aids.moves import Walk, chance
from qiskit_mbo.problems.best_y.pivoting.layout import SPENT, STOP, Laid, Layout, Work
from qiskit_mbo.problems.best_y.pivoting.simplex import is_spent, pivot, shift

#: The share of pivots that are taken uphill at the start is drawn from this range, and then falls.
UPHILL = (0.03, 0.25)

_COOLING = 0.07
_RESPONSE = 0.01
_IDLE_SHARE = 0.15
_ZERO = 1e-9


class Charges(NamedTuple):
    """By variable: its bit or −1, that bit's cost, its value without it, and its bounds with."""

    bit: Indices
    cost: Floats
    rest: Floats
    low: Floats
    high: Floats


def find_charges(laid: Laid, is_alone: Mask) -> Charges:
    """Of the bits ``is_alone``, those that only let one linear variable leave a bound."""
    layout, size = laid.layout, len(is_alone)
    owner = np.repeat(np.arange(len(layout.block)), np.diff(layout.limits.starts))
    rows, ends = layout.limits.others, []
    for value in (0, 1):
        low, high = layout.lower.copy(), layout.upper.copy()
        np.maximum.at(low, owner, layout.floor[rows] - value * layout.step[rows])
        np.minimum.at(high, owner, layout.ceiling[rows] - value * layout.step[rows])
        ends += [low, high]
    rest, closed, low, high = ends
    bit, costs = layout.only_bit.clip(0), laid.sums[-size:]
    is_charge = (layout.only_bit >= 0) & (layout.hessian_at[layout.block] < 0) & (low < high)
    is_charge &= (rest == closed) & ((rest == low) | (rest == high))
    is_charge &= (is_alone & (np.diff(layout.touches.starts) == 1) & (costs >= 0))[bit]
    return Charges(np.where(is_charge, bit, -1), costs[bit] * is_charge, rest, low, high)


@inner_kernel
def exchange(
    layout: Layout, work: Work, walk: Walk, charges: Charges, best: Bits, uphill: float
) -> None:
    """Walk from the vertex that ``work`` holds, and leave the best string in ``best``."""
    value, low, high, order, count = work.value, work.low, work.high, work.order, len(layout.block)
    cost, rest, heat, largest = charges.cost, charges.rest, 0.0, 1.0
    for k in range(count):
        if charges.bit[k] >= 0:
            low[k], high[k], heat = charges.low[k], charges.high[k], max(heat, 0.02 * cost[k])
        largest = max(largest, abs(value[k]))
    zero = _ZERO * largest
    effort = work.meter[STOP]
    wanted = uphill
    worth = 0.0
    least = np.inf
    turn = 0
    while not is_spent(work):
        if worth < least:
            least = worth - 1e-9 * heat
            for k in range(count):
                if charges.bit[k] >= 0:
                    best[charges.bit[k]] = abs(value[k] - rest[k]) > zero
            work.meter[SPENT] += count
        place, turn = int(chance(walk) * count), turn + 1
        block, entering = layout.block[place], order[place]
        first, width, at = layout.first[block], layout.width[block], layout.table_at[block]
        work.meter[SPENT] += 8
        if (
            place >= first + width
            or low[entering] == high[entering]
            or layout.hessian_at[block] >= 0
        ):
            continue
        basic, column = order[first + width : layout.first[block + 1]], place - first
        sign = 1.0 if value[entering] < high[entering] else -1.0
        target = high[entering] if sign > 0 else low[entering]
        length, row, moved = abs(target - value[entering]), -1, 0
        for i in range(len(basic)):
            rate = sign * work.table[at + i * width + column]
            if abs(rate) > _ZERO:
                k, work.columns[0, moved], work.numbers[0, moved] = basic[i], i, rate
                moved += 1
                end = high[k] if rate > 0 else low[k]
                # A little noise chooses among the variables that reach a bound together.
                room = max((end - value[k]) / rate, 0.0)
                if room < length - zero or (room < length + zero and chance(walk) < 0.5):
                    length, row, target = room, i, end
        work.meter[SPENT] += 25 + 0.6 * len(basic) + 8 * moved
        if length == np.inf:
            continue
        step = sign * length
        was_used = abs(value[entering] - rest[entering]) > zero
        is_used = abs(value[entering] + step - rest[entering]) > zero
        change = work.reduced[place] * step + cost[entering] * (int(is_used) - int(was_used))
        # An unused variable in the basis counts a little, so the cheap ones are those at hand.
        idle = cost[entering] if row >= 0 and not is_used else 0.0
        for index in range(moved):
            k = basic[work.columns[0, index]]
            was_used = abs(value[k] - rest[k]) > zero
            is_used = abs(value[k] + length * work.numbers[0, index] - rest[k]) > zero
            change += cost[k] * (int(is_used) - int(was_used))
            idle += cost[k] * (
                int(not is_used and work.columns[0, index] != row) - int(not was_used)
            )
        if turn % 256 == 0:
            wanted = uphill * _COOLING ** (work.meter[SPENT] / effort)
        felt = change + _IDLE_SHARE * idle
        keeps = felt <= 0 or (felt < 20 * heat and felt < -heat * np.log(1 - chance(walk)))
        heat *= 1 + _RESPONSE * (wanted - (keeps and change > 1e-9 * heat))
        if keeps:
            shift(layout, work, block, column, step)
            value[entering] += step
            value[basic[row] if row >= 0 else entering] = target
            if row >= 0:
                pivot(layout, work, block, row, column, 0.0)
            worth += change
