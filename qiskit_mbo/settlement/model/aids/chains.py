"""Chains of changes that lead from one answer that fits to another, compiled.

A chain changes one item, mends each row that this overdraws by cutting a debit or adding a credit,
and fills the room that is left. Rows hold whole numbers, so undoing a chain leaves no trace.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_mbo._compile import bare_kernel, inner_kernel
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.problems.form.sparse_lists import SparseLists

MAX_CHAIN = 64

# How many entries of a long row are tried to mend it, and to fill it.
_MENDS = 12
_FILLS = 24
# Each chain draws what overdrafts cost it, as a multiple of their price, and its noise.
_RIGOUR = (1.0, 4.0)
_MOST_NOISE = 1.5
# A chain is given up when it has lost this many times what its first item is worth.
_HOPE = 3.0
_SHARE_OF_CUTS = 0.25
_PASSES_THAT_ADD = 6
_MOST_MENDS_PER_ITEM = 1000
_TIE = 1e-11


class Items(NamedTuple):
    """An item settles 0 steps, from ``least`` to ``most``, or all ``size`` of them.

    Attributes:
        moves: What all of it adds to each row.
        worth: What all of it is worth in each class.
    """

    moves: SparseLists
    worth: SparseLists
    size: Floats
    least: Floats
    most: Floats


class Rows(NamedTuple):
    """The limits. A facility follows its accounts, and its own entries only guide the choices.

    Attributes:
        sides: The debits of row r in line 2r and its credits in the next, smallest first.
        price: What a unit that is missing is likely to cost.
        grain: What a part's move is rounded to.
        pool_of: The row of an account's facility, or -1.
        empty: The room that an account has at a balance of 0.
        debt: What a unit below that counts for in the facility, and ``credit`` one above.
    """

    sides: SparseLists
    price: Floats
    grain: Floats
    is_pool: Mask
    pool_of: Indices
    empty: Floats
    debt: Floats
    credit: Floats


class Walk(NamedTuple):
    """An answer that is being changed.

    Attributes:
        appeal: What each item counts for in the choices.
        is_above: Which items are worth something in a class that must not lose.
        held: Which items the present chain has changed.
        trail: Those items in order, and in ``before`` the steps that each had.
        best: The steps of the best answer. It differs only in the items ``strayed``, of which
            ``has_strayed`` marks each and the last entry holds the number.
        lead: How far the answer is ahead of the best, in each class.
    """

    steps: Floats
    room: Floats
    appeal: Floats
    is_above: Mask
    held: Mask
    trail: Indices
    before: Floats
    best: Floats
    strayed: Indices
    has_strayed: Mask
    lead: Floats
    random: NDArray[np.uint64]


@inner_kernel
def _uniform(walk: Walk) -> float:
    """Xorshift, as NumPy's generators cannot be called from code that counts no references."""
    state = walk.random[0]
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    state ^= state << np.uint64(17)
    walk.random[0] = state
    return (np.int64(state >> np.uint64(11)) + 0.5) * 2.0**-53


@inner_kernel
def _moved(whole: float, steps: float, size: float, grain: float) -> float:
    if steps == size:
        return whole
    return grain * np.rint(whole * steps / (size * grain)) if steps else 0.0


@inner_kernel
def _pledged(rows: Rows, account: int, room: float) -> float:
    balance = room - rows.empty[account]
    return np.rint(balance * (rows.credit[account] if balance > 0 else rows.debt[account]))


@inner_kernel
def _set(items: Items, rows: Rows, walk: Walk, item: int, steps: float) -> None:
    moves, size, old = items.moves, items.size[item], walk.steps[item]
    walk.steps[item] = steps
    for entry in range(moves.starts[item], moves.starts[item + 1]):
        row, whole = moves.others[entry], moves.values[entry]
        if rows.is_pool[row]:
            continue
        before, grain = walk.room[row], rows.grain[row]
        change = _moved(whole, steps, size, grain) - _moved(whole, old, size, grain)
        walk.room[row] = after = before + change
        if rows.pool_of[row] >= 0:
            walk.room[rows.pool_of[row]] += _pledged(rows, row, after) - _pledged(rows, row, before)


@inner_kernel
def _at_most(items: Items, item: int, steps: float) -> float:
    if steps >= items.size[item]:
        return items.size[item]
    steps = min(np.floor(steps), items.most[item])
    return steps if steps >= items.least[item] else 0.0


@inner_kernel
def _at_least(items: Items, item: int, steps: float) -> float:
    steps = max(np.ceil(steps), items.least[item])
    return steps if steps <= items.most[item] else items.size[item]


@inner_kernel
def _most_that_fits(items: Items, walk: Walk, item: int) -> float:
    moves, share = items.moves, 1.0
    for entry in range(moves.starts[item], moves.starts[item + 1]):
        if moves.values[entry] < 0:
            share = min(share, (walk.room[moves.others[entry]] + 0.49) / -moves.values[entry])
    return _at_most(items, item, walk.steps[item] + share * items.size[item])


@inner_kernel
def _score(items: Items, rows: Rows, walk: Walk, item: int, steps: float, rigour: float) -> float:
    """What a change gains, less the likely cost of mending the rows after it."""
    moves, relief = items.moves, 0.0
    share = (steps - walk.steps[item]) / items.size[item]
    for entry in range(moves.starts[item], moves.starts[item + 1]):
        row = moves.others[entry]
        room = walk.room[row]
        relief += rows.price[row] * (min(room + share * moves.values[entry], 0.0) - min(room, 0.0))
    return share * walk.appeal[item] + rigour * relief


@inner_kernel
def _first_above(sizes: Floats, low: int, high: int, size: float) -> int:
    while low < high:
        middle = (low + high) // 2
        if sizes[middle] > size:
            high = middle
        else:
            low = middle + 1
    return low


@inner_kernel
def _best_mend(
    items: Items, rows: Rows, walk: Walk, row: int, sides: int, rigour: float, noise: float
) -> tuple[int, float]:
    """An item and its new steps: a debit to cut or, with two ``sides``, a credit to add."""
    lists, missing = rows.sides, -walk.room[row]
    best, best_steps, best_score = -1, 0.0, -np.inf
    noise *= rows.price[row] * missing
    for side in range(sides):
        low, high = lists.starts[2 * row + side], lists.starts[2 * row + side + 1]
        entry, left = low, high - low
        if left > 2 * _MENDS:
            # A long row is tried only around the size that is missing.
            wanted = missing * (1 + 2 * _uniform(walk) ** 3)
            entry = max(low, min(_first_above(lists.values, low, high, wanted) - 2, high - _MENDS))
            left = _MENDS
        for seen in range(high - low):
            if not left or (seen > 4 * _MENDS and best >= 0):
                break
            item, whole = lists.others[entry], lists.values[entry]
            entry = entry + 1 if entry + 1 < high else low
            old, size = walk.steps[item], items.size[item]
            if old == side * size or (walk.held[item] and (size == 1 or item == walk.trail[0])):
                continue
            steps = side * size
            if items.most[item] and side:
                steps = _at_least(items, item, old + max(missing / whole * size, 1.0))
            elif items.most[item]:
                steps = _at_most(items, item, old - max(missing / whole * size, 1e-3))
            left -= 1
            score = _score(items, rows, walk, item, steps, rigour) + noise * _uniform(walk)
            if score > best_score:
                best, best_steps, best_score = item, steps, score
    return best, best_steps


@inner_kernel
def _best_fill(
    items: Items, rows: Rows, walk: Walk, row: int, rigour: float
) -> tuple[int, float, float]:
    """The debit of a row that gains most, its new steps, and its score."""
    lists = rows.sides
    low, high = lists.starts[2 * row], lists.starts[2 * row + 1]
    if high - low > _FILLS:
        high = _first_above(lists.values, low, high, walk.room[row])
        low = max(low, high - _FILLS)
    best, best_steps, best_score = -1, 0.0, 0.0
    for item in lists.others[low:high]:
        steps = items.size[item]
        if walk.steps[item] == steps or item == walk.trail[0]:
            continue
        if items.most[item]:
            steps = _most_that_fits(items, walk, item)
        if steps > walk.steps[item]:
            # What a higher class has left out is not worth a gamble.
            score = _score(items, rows, walk, item, steps, 1e12 if walk.is_above[item] else rigour)
            if score > best_score:
                best, best_steps, best_score = item, steps, score
    return best, best_steps, best_score


@inner_kernel
def _overdrawn(items: Items, rows: Rows, walk: Walk, first: int, length: int) -> tuple[int, int]:
    """The overdrawn row with the fewest ways to mend it, and the first change that has any."""
    moves, starts, found, fewest = items.moves, rows.sides.starts, -1, np.inf
    for place in range(first, length):
        item = walk.trail[place]
        for row in moves.others[moves.starts[item] : moves.starts[item + 1]]:
            if walk.room[row] >= 0 and rows.pool_of[row] >= 0:
                row = rows.pool_of[row]
            if walk.room[row] < 0 and starts[2 * row + 2] - starts[2 * row] < fewest:
                found, fewest = row, starts[2 * row + 2] - starts[2 * row]
        if found < 0:
            first = place + 1
    return found, first


@inner_kernel
def _chain(
    items: Items, rows: Rows, walk: Walk, item: int, steps: float, least: float, longest: int
) -> tuple[int, int]:
    """Follow one chain. Returns its length, and that of its best start that fits, or 0.

    Only a start that gains at least ``least`` counts.
    """
    moves, noise = items.moves, _MOST_NOISE * _uniform(walk)
    rigour = _RIGOUR[0] + (_RIGOUR[1] - _RIGOUR[0]) * _uniform(walk) ** 2
    hopeless = least - _HOPE * walk.appeal[item]
    gain = 0.0
    length = kept = sound = filled = 0
    while item >= 0:
        gain += (steps - walk.steps[item]) / items.size[item] * walk.appeal[item]
        walk.trail[length], walk.before[length], walk.held[item] = item, walk.steps[item], True
        _set(items, rows, walk, item, steps)
        length += 1
        row, sound = _overdrawn(items, rows, walk, sound, length)
        if row < 0 and gain >= least:
            kept, least = length, gain
        if length == longest or gain < hopeless:
            break
        if row >= 0:
            item, steps = _best_mend(items, rows, walk, row, 2, rigour, noise)
            continue
        item, best_score = -1, 0.0
        while item < 0 and filled < length:
            changed = walk.trail[filled]
            change = walk.steps[changed] - walk.before[filled]
            for entry in range(moves.starts[changed], moves.starts[changed + 1]):
                if change * moves.values[entry] > 0:
                    fill = _best_fill(items, rows, walk, moves.others[entry], 2 * rigour)
                    if fill[2] > best_score:
                        item, steps, best_score = fill
            filled += item < 0
    return length, kept


@inner_kernel
def _undo(items: Items, rows: Rows, walk: Walk, first: int, length: int) -> None:
    for place in range(length - 1, first - 1, -1):
        _set(items, rows, walk, walk.trail[place], walk.before[place])
        walk.held[walk.trail[place]] = False


@inner_kernel
def _book(items: Items, walk: Walk, length: int, sign: float) -> None:
    """Add what the chain gains to the lead, counting each item once, and let the items go."""
    worth = items.worth
    for item in walk.trail[:length]:
        walk.held[item] = True
    for at, item in enumerate(walk.trail[:length]):
        if walk.held[item]:
            share = sign * (walk.steps[item] - walk.before[at]) / items.size[item]
            for entry in range(worth.starts[item], worth.starts[item + 1]):
                walk.lead[worth.others[entry]] += share * worth.values[entry]
        walk.held[item] = False


@inner_kernel
def _judge(items: Items, walk: Walk, length: int, place: int) -> bool:
    """Take a chain unless a class above ``place`` loses by it, and keep track of the best."""
    _book(items, walk, length, 1.0)
    first = 0
    while first < len(walk.lead) - 1 and abs(walk.lead[first]) <= _TIE:
        first += 1
    if first < place and walk.lead[first] < 0:
        _book(items, walk, length, -1.0)
        return False
    for item in walk.trail[:length]:
        if not walk.has_strayed[item]:
            walk.strayed[walk.strayed[-1]], walk.has_strayed[item] = item, True
            walk.strayed[-1] += 1
    if walk.lead[first] > _TIE:
        for item in walk.strayed[: walk.strayed[-1]]:
            walk.best[item], walk.has_strayed[item] = walk.steps[item], False
        walk.strayed[-1] = 0
        for at in range(len(walk.lead)):
            walk.lead[at] = 0.0
    return True


@bare_kernel
def try_chains(
    items: Items, rows: Rows, walk: Walk, roots: Indices, place: int, heat: float, usual: float
) -> int:
    """Start a chain at each root, and take it by Metropolis's rule. Returns the changes tried.

    Args:
        place: The class that is being improved. No class above it loses anything.
        usual: Chains may have this many changes, and now and then far more.
    """
    work = 0
    for item in roots:
        old, size = walk.steps[item], items.size[item]
        if old == size and _uniform(walk) > _SHARE_OF_CUTS:
            continue
        steps = size if old < size else 0.0
        if items.most[item]:
            draw = _uniform(walk)
            if draw < 0.5:
                steps = _at_most(items, item, 2 * draw * size)
            elif draw < 0.75 and old < size:
                steps = max(_most_that_fits(items, walk, item), _at_least(items, item, old + 1))
        least = heat * np.log(_uniform(walk))
        longest = min(int(usual / np.sqrt(_uniform(walk))) + 1, MAX_CHAIN)
        length, kept = _chain(items, rows, walk, item, steps, least, longest)
        work += length
        _undo(items, rows, walk, kept, length)
        if kept and not _judge(items, walk, kept, place):
            _undo(items, rows, walk, 0, kept)
    return work


@bare_kernel
def move_to(items: Items, rows: Rows, walk: Walk, steps: Floats, order: Indices) -> bool:
    """Go to ``steps``, and mend the rows in this order until all fit. Returns whether they do."""
    for item in range(len(steps)):
        if steps[item] != walk.steps[item]:
            _set(items, rows, walk, item, steps[item])
    walk.trail[0], passes, fits, left = -1, 0, False, _MOST_MENDS_PER_ITEM * len(steps)
    while not fits:
        # Adding credits could go round in circles, and cuts alone cannot.
        sides, passes, fits = 2 if passes < _PASSES_THAT_ADD else 1, passes + 1, True
        for row in order:
            while walk.room[row] < 0:
                item, mended = _best_mend(items, rows, walk, row, sides, _RIGOUR[0] + 0.5, 0.0)
                if item < 0 or not left:
                    return False
                _set(items, rows, walk, item, mended)
                fits, left = False, left - 1
    return True
