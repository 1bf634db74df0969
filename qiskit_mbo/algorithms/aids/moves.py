"""The moves of the annealing: a flip, what mends the rows it breaks, and what prices suggest."""

from typing import NamedTuple

import numpy as np

from qiskit_mbo._compile import inner_kernel
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.best_y.pivoting.layout import (
    COST,
    EXCESS,
    LEVEL,
    SPENT,
    VALUE,
    WORTH,
    Layout,
    Work,
)
from qiskit_mbo.problems.best_y.pivoting.simplex import SOLVED
from qiskit_mbo.problems.best_y.pivoting.solving import (
    add_gains,
    bounds_of,
    flip,
    level_of,
    solve_block,
)
from qiskit_mbo.problems.form.sparse_lists import SparseLists

MAX_FLIPS = 48
#: The entries of ``Walk.tally``: the cost of the bits, the price of the rows on bits that are
#: broken, how many those are, and how many of them a circuit keeps.
OWN, PENALTY, BROKEN, UNKEPT = range(4)
#: The entries of ``Walk.counts``.
LENGTH, NUM_SOLVED, STAMP, RANDOM = range(4)

_MENDS = 10
_TRIES = 24


class Rules(NamedTuple):
    """The rows on bits alone, by bit; their limits, with tolerance, and their prices."""

    columns: SparseLists
    floor: Floats
    ceiling: Floats
    price: Floats
    is_kept: Mask


class Walk(NamedTuple):
    """The move that is being tried, and what is needed to take it back.

    Attributes:
        trail: The bits flipped, which are ``locked`` until the move ends.
        solved: The blocks that were solved, which are marked in ``is_solved``.
        found: As in ``Work``, before the move, and so is ``totals``.
        gains: What flipping each bit would add to the cost of ``y``, before the move and in it.
        due: Blocks that have to be solved, and ``rise`` the least that each gets dearer by.
    """

    trail: Indices
    locked: Mask
    solved: Indices
    is_solved: Mask
    found: Floats
    totals: Floats
    gains: Floats
    due: Indices
    rise: Floats
    stamps: Indices
    probes: Floats
    tally: Floats
    counts: Indices


@inner_kernel
def chance(walk: Walk) -> float:
    """The next number of a SplitMix64 stream, in [0, 1)."""
    mixed = np.uint64(walk.counts[RANDOM]) + np.uint64(0x9E3779B97F4A7C15)
    walk.counts[RANDOM] = np.int64(mixed)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@inner_kernel
def past(rules: Rules, row: int, activity: float) -> float:
    return max(0.0, rules.floor[row] - activity, activity - rules.ceiling[row])


@inner_kernel
def toggle(layout: Layout, work: Work, rules: Rules, walk: Walk, bit: int) -> None:
    columns, sign = rules.columns, 1.0 - 2.0 * work.bits[bit]
    for entry in range(columns.starts[bit], columns.starts[bit + 1]):
        row = columns.others[entry]
        before = past(rules, row, work.sums[row])
        after = past(rules, row, work.sums[row] + sign * columns.values[entry])
        change = int(after > 0) - int(before > 0)
        walk.tally[PENALTY] += rules.price[row] * (after - before)
        walk.tally[BROKEN] += change
        walk.tally[UNKEPT] += change * rules.is_kept[row]
    if not walk.tally[BROKEN]:
        walk.tally[PENALTY] = 0.0
    walk.tally[OWN] += flip(layout, work, bit)
    work.meter[SPENT] += 5 * (columns.starts[bit + 1] - columns.starts[bit])


@inner_kernel
def _saving(work: Work, bit: int) -> float:
    """What flipping a bit takes off the cost of the bits."""
    return (2.0 * work.bits[bit] - 1.0) * work.sums[len(work.sums) - len(work.bits) + bit]


@inner_kernel
def _strain(work: Work, rules: Rules, bit: int) -> float:
    """What flipping a bit adds to the price of the broken rows."""
    columns, sign, total = rules.columns, 1.0 - 2.0 * work.bits[bit], 0.0
    for entry in range(columns.starts[bit], columns.starts[bit + 1]):
        row = columns.others[entry]
        after = past(rules, row, work.sums[row] + sign * columns.values[entry])
        total += rules.price[row] * (after - past(rules, row, work.sums[row]))
    work.meter[SPENT] += 8 + 4 * (columns.starts[bit + 1] - columns.starts[bit])
    return total


@inner_kernel
def push(layout: Layout, work: Work, rules: Rules, walk: Walk, bit: int, stage: int) -> None:
    """Flip a bit, and then others until the rows that this broke hold again, if a few will do."""
    columns, rows, mended = rules.columns, layout.rows, walk.counts[LENGTH]
    last, share = min(MAX_FLIPS, mended + 1 + _MENDS), 0.1 + chance(walk) ** 2
    while bit >= 0 and walk.counts[LENGTH] < last:
        toggle(layout, work, rules, walk, bit)
        walk.trail[walk.counts[LENGTH]], walk.locked[bit] = bit, True
        walk.counts[LENGTH] += 1
        bit = -1
        while bit < 0 and mended < walk.counts[LENGTH] and walk.tally[BROKEN]:
            flipped = walk.trail[mended]
            for row in columns.others[columns.starts[flipped] : columns.starts[flipped + 1]]:
                if bit >= 0 or not past(rules, row, work.sums[row]):
                    continue
                need = 1.0 if work.sums[row] < rules.floor[row] else -1.0
                start = rows.starts[row]
                size = rows.starts[row + 1] - rows.starts[row]
                least = np.inf
                # The best of the flips that help, among some from a random place on.
                place = int(chance(walk) * size)
                left = 1 + int(share * min(size, _TRIES) * chance(walk) * 2)
                for _ in range(size):
                    place = place + 1 if place + 1 < size else 0
                    other = rows.others[start + place]
                    helps = need * rows.values[start + place] * (1.0 - 2.0 * work.bits[other]) > 0
                    if helps and not walk.locked[other]:
                        score = (
                            _strain(work, rules, other)
                            - _saving(work, other)
                            + walk.gains[stage, other]
                        )
                        if score < least:
                            bit, least = other, score
                        left -= 1
                        if not left:
                            break
                work.meter[SPENT] += 20 + size
            mended += bit < 0


@inner_kernel
def partner(work: Work, walk: Walk, value: int) -> int:
    """A free bit of this value: the most promising of a few."""
    size, best, least, left = len(work.bits), -1, np.inf, 1 + int(6 * chance(walk) ** 2)
    for _ in range(4 * size):
        bit = int(chance(walk) * size)
        work.meter[SPENT] += 5
        if work.bits[bit] == value and not walk.locked[bit]:
            if walk.gains[0, bit] - _saving(work, bit) < least:
                best, least = bit, walk.gains[0, bit] - _saving(work, bit)
            left -= 1
            if not left:
                break
    return best


@inner_kernel
def suggested(layout: Layout, work: Work, rules: Rules, walk: Walk, excess: float) -> int:
    """The free bit whose flip the prices within the move favour, among a random share of them."""
    gains, best, least, share = walk.gains[1], -1, np.inf, 0.15 + chance(walk)
    for bit in range(len(gains)):
        gains[bit] = 0.0
    add_gains(layout, work, gains)
    for bit in range(len(gains)):
        if gains[bit] < (-1e-6 * excess if excess else walk.gains[0, bit]) and not walk.locked[bit]:
            # A flip can do no more for a violation than end it.
            score = (max(gains[bit], -excess) if excess else gains[bit]) - _saving(work, bit)
            if score < least and chance(walk) < share:
                best, least = bit, score
    work.meter[SPENT] += 4 * len(gains)
    return best


@inner_kernel
def drop_idle(layout: Layout, work: Work, rules: Rules, walk: Walk) -> None:
    """Flip the bits that cost something, and that the present ``y`` does not need."""
    touches = layout.touches
    for bit in range(len(work.bits)):
        if _saving(work, bit) <= 0 or walk.counts[LENGTH] == MAX_FLIPS:
            continue
        is_idle = touches.starts[bit] < touches.starts[bit + 1]
        for k in touches.others[touches.starts[bit] : touches.starts[bit + 1]]:
            is_idle = layout.only_bit[k] == bit and not layout.step[len(layout.floor) + k]
            if is_idle:
                low, high, clash = bounds_of(layout, work.sums, k, 1.0 - 2.0 * work.bits[bit])
                is_idle = low - 1e-12 <= work.found[k, VALUE] <= high + 1e-12 and not clash
                is_idle &= abs(level_of(layout, work, k, 1.0 - 2.0 * work.bits[bit])) < 1e-12
            work.meter[SPENT] += 15
            if not is_idle:
                break
        if is_idle and _strain(work, rules, bit) <= 0:
            toggle(layout, work, rules, walk, bit)
            walk.trail[walk.counts[LENGTH]], walk.locked[bit] = bit, True
            walk.counts[LENGTH] += 1
    work.meter[SPENT] += 2 * len(work.bits)


@inner_kernel
def resolve(layout: Layout, work: Work, walk: Walk, start: int, room: float) -> tuple[float, float]:
    """Solve the blocks that the flips from ``start`` on change.

    Returns how much dearer they get, or infinity once that must pass ``room``, and likewise for
    the price of their violations.
    """
    touches, count, rise, excess, num_variables = layout.touches, 0, 0.0, 0.0, len(layout.block)
    walk.counts[STAMP] += 1
    for bit in walk.trail[start : walk.counts[LENGTH]]:
        work.meter[SPENT] += 10 + 15 * (touches.starts[bit + 1] - touches.starts[bit])
        for k in touches.others[touches.starts[bit] : touches.starts[bit + 1]]:
            if walk.stamps[k] == walk.counts[STAMP]:
                continue
            walk.stamps[k], block = walk.counts[STAMP], layout.block[k]
            change = level_of(layout, work, k, 0.0) - work.found[k, LEVEL]
            if layout.starts[block]:
                change = -np.inf
            elif change == 0 and work.sums[len(layout.floor) + k] == work.found[k, COST]:
                low, high, _ = bounds_of(layout, work.sums, k, 0.0)
                if low <= work.found[k, VALUE] <= high and not work.totals[block, EXCESS]:
                    continue
            if walk.stamps[num_variables + block] != walk.counts[STAMP]:
                walk.stamps[num_variables + block], walk.rise[block] = walk.counts[STAMP], 0.0
                walk.due[count] = block
                count += 1
            walk.rise[block] += change
    for index in range(count):
        block, later = walk.due[index], 0.0
        for other in walk.due[index + 1 : count]:
            later += walk.rise[other]
        if rise + walk.rise[block] + later > room:
            return np.inf, 0.0
        if not walk.is_solved[block]:
            walk.is_solved[block], walk.solved[walk.counts[NUM_SOLVED]] = True, block
            walk.counts[NUM_SOLVED] += 1
        worth, before = work.totals[block, WORTH], work.totals[block, EXCESS]
        if solve_block(layout, work, block, worth + room - rise - later) != SOLVED:
            return np.inf, 0.0
        rise = rise + work.totals[block, WORTH] - worth
        excess = excess + work.totals[block, EXCESS] - before
    return rise, excess


@inner_kernel
def end_move(layout: Layout, work: Work, rules: Rules, walk: Walk, keeps: bool) -> None:
    """Make the move the new standing, or take it back."""
    for index in range(walk.counts[LENGTH] - 1, -1, -1):
        walk.locked[walk.trail[index]] = False
        if not keeps:
            toggle(layout, work, rules, walk, walk.trail[index])
    found, totals = (work.found, work.totals) if keeps else (walk.found, walk.totals)
    found_copy, totals_copy = (walk.found, walk.totals) if keeps else (work.found, work.totals)
    for block in walk.solved[: walk.counts[NUM_SOLVED]]:
        walk.is_solved[block] = False
        totals_copy[block, WORTH] = totals[block, WORTH]
        totals_copy[block, EXCESS] = totals[block, EXCESS]
        for k in range(layout.first[block], layout.first[block + 1]):
            for column in range(4):
                found_copy[k, column] = found[k, column]
        work.meter[SPENT] += 2 * (layout.first[block + 1] - layout.first[block])
    if keeps and len(layout.block):
        for bit in range(len(work.bits)):
            walk.gains[0, bit] = 0.0
        add_gains(layout, work, walk.gains[0])
    walk.counts[LENGTH] = walk.counts[NUM_SOLVED] = 0
