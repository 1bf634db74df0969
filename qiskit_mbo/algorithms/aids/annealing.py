"""Repair and local search by annealing, for mixed programs and for those with kept rows.

The temperature is steered by how often a move uphill is taken, so it needs no scale. The effort is
counted in work done and never by the clock, so a seed gives the same result on any machine.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from qiskit_mbo._compile import bare_kernel, can_wait_for, inner_kernel
from qiskit_mbo._references import lend
from qiskit_mbo._threads import run_together
from qiskit_mbo._types import Bits
from qiskit_mbo.algorithms.aids.exchanges import UPHILL as PIVOTS_UPHILL
from qiskit_mbo.algorithms.aids.exchanges import Charges, exchange, find_charges
from qiskit_mbo.algorithms.aids.moves import (
    BROKEN,
    LENGTH,
    MAX_FLIPS,
    NUM_SOLVED,
    OWN,
    PENALTY,
    UNKEPT,
    Rules,
    Walk,
    chance,
    drop_idle,
    end_move,
    partner,
    past,
    push,
    resolve,
    suggested,
    toggle,
)
from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.problems.best_y.pivoting.layout import (
    EXCESS,
    SPENT,
    STOP,
    WORTH,
    Laid,
    Layout,
    Work,
)
from qiskit_mbo.problems.best_y.pivoting.simplex import SOLVED, is_spent
from qiskit_mbo.problems.best_y.pivoting.solving import solve_block
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.sparse_lists import SparseLists

_METERED_PER_SECOND = 4.5e8
# Seconds of work for 100 bits, and the most times that later starts multiply it.
_UNIT_EFFORT = 0.08
_LONGEST = 16
_PROBES = 48
# The share of moves that are taken uphill at the start is drawn from this range, and then falls.
_UPHILL = (0.003, 0.1)
_COOLING = 0.01
_RESPONSE = 0.05
_VIOLATION_PRICE = 1e3


def effort_for(num_bits: int, start: int) -> float:
    """Every second start gets twice the effort, every fourth four times, and 0 little."""
    return _UNIT_EFFORT * (min(num_bits, 200) / 100) ** 1.5 * min(start & -start or 0.1, _LONGEST)


def can_anneal(evaluator: Evaluator) -> bool:
    return evaluator.laid is not None and can_wait_for(_anneal, evaluator.seconds_left())


class Annealer:
    """Walks from several strings at once, each in a thread. ``kept`` rows are never broken."""

    def __init__(self, laid: Laid, kept: Sequence[int], is_late: Callable[[], bool]) -> None:
        arrays = laid.arrays
        self._laid, self._is_late, size = laid, is_late, int(arrays.integral.sum())
        on_bits = sparse.csr_array(arrays.rows[:, :size] * laid.is_on_bits[:, None])
        on_bits.eliminate_zeros()
        steepest = max(np.abs(arrays.costs).max(initial=0.0), 1e-300) * _VIOLATION_PRICE
        self._rules = Rules(
            SparseLists.of(on_bits.T),
            np.where(laid.is_on_bits, arrays.row_lower - arrays.row_tolerance, -np.inf),
            np.where(laid.is_on_bits, arrays.row_upper + arrays.row_tolerance, np.inf),
            laid.layout.price.min(initial=np.inf if len(laid.place) else steepest)
            / row_scales(arrays),
            np.isin(np.arange(arrays.num_rows), kept),
        )
        in_products = np.isin(np.arange(size), arrays.pairs)
        self._charges = find_charges(
            laid, (np.diff(self._rules.columns.starts) == 0) & ~in_products
        )
        self._charged = int((self._charges.bit >= 0).sum()) / max(size, 1)

    def walk(
        self, strings: Bits, effort: float, rng: np.random.Generator, *, repairs: bool
    ) -> Bits:
        """The best string that each column leads to in about ``effort`` seconds of work.

        With ``repairs`` a walk ends at its first feasible string, and else it stays feasible.
        """
        best = strings.T.copy(order="C")
        works = [Work.of(self._laid) for _ in best]
        jobs = []
        for index, (string, work) in enumerate(zip(best, works, strict=True)):
            exchanges = not repairs and self._charged > (0.25, 0.9)[index % 2]
            work.meter[STOP] = _METERED_PER_SECOND * effort
            uphill = np.exp(rng.uniform(*np.log(PIVOTS_UPHILL if exchanges else _UPHILL)))
            given = self._laid.layout, work, self._rules, _new_walk(work, rng), self._charges
            jobs.append(partial(_anneal, given, string, uphill, repairs, exchanges))

        def stop() -> None:
            for work in works:
                work.meter[STOP] = 0

        run_together(jobs, stop, self._is_late)
        return np.ascontiguousarray(best.T)


def _new_walk(work: Work, rng: np.random.Generator) -> Walk:
    size, blocks = len(work.bits), len(work.totals)
    return Walk(
        trail=np.zeros(MAX_FLIPS, np.intp),
        locked=np.zeros(size, bool),
        solved=np.zeros(blocks, np.intp),
        is_solved=np.zeros(blocks, bool),
        found=work.found.copy(),
        totals=work.totals.copy(),
        gains=np.zeros((2, size)),
        due=np.zeros(blocks, np.intp),
        rise=np.zeros(blocks),
        stamps=np.zeros(len(work.value) + blocks, np.intp),
        probes=np.zeros(_PROBES),
        tally=np.zeros(4),
        counts=np.array([0, 0, 0, rng.integers(2**63)]),
    )


@inner_kernel
def _standing(work: Work, walk: Walk) -> tuple[float, float]:
    """The cost with the price of all violations, and the price of those of ``y``."""
    worth, excess = walk.tally[OWN] + walk.tally[PENALTY], 0.0
    for block in range(len(work.totals)):
        worth, excess = worth + work.totals[block, WORTH], excess + work.totals[block, EXCESS]
    return worth, excess


@inner_kernel
def _attempt(
    layout: Layout, work: Work, rules: Rules, walk: Walk, excess: float, room: float, repairs: bool
) -> float:
    """Make a move, and return its change in cost, or infinity where that would pass ``room``."""
    tally, counts = walk.tally, walk.counts
    before, unkept, kind = tally[OWN] + tally[PENALTY], tally[UNKEPT], chance(walk)
    bit = partner(work, walk, int(chance(walk) < 0.5)) if kind < 0.7 else -1
    bit = int(chance(walk) * len(work.bits)) if bit < 0 else bit
    kind = chance(walk)
    push(layout, work, rules, walk, bit, 0)
    if kind < 0.3:
        push(layout, work, rules, walk, partner(work, walk, int(work.bits[bit])), 0)
    links = 1 + int(4 * chance(walk) ** 2) if kind > 0.6 and len(layout.block) else 0
    is_chain, rise, start = links > 0, 0.0, 0
    while tally[UNKEPT] <= unkept and (repairs or not tally[BROKEN]):
        own = tally[OWN] + tally[PENALTY] - before
        more, worse = resolve(layout, work, walk, start, np.inf if links else room - own - rise)
        rise, excess = rise + more, excess + worse
        if more == np.inf:
            break
        excess = _standing(work, walk)[1] if worse else excess
        if is_chain:
            drop_idle(layout, work, rules, walk)
        change = tally[OWN] + tally[PENALTY] - before + rise
        if change <= room and (repairs or not excess):
            return change
        bit = suggested(layout, work, rules, walk, excess) if links else -1
        if bit < 0:
            break
        start, links = counts[LENGTH], links - 1
        push(layout, work, rules, walk, bit, 1)
    return np.inf


@bare_kernel
def _anneal(
    parts: tuple[Layout, Work, Rules, Walk, Charges],
    best: Bits,
    uphill: float,
    repairs: bool,
    exchanges: bool,
) -> None:
    layout, work, rules, walk = lend(parts[0]), lend(parts[1]), lend(parts[2]), lend(parts[3])
    for row in range(len(rules.floor)):
        amount = past(rules, row, 0.0)
        walk.tally[PENALTY] += rules.price[row] * amount
        walk.tally[BROKEN] += amount > 0
        walk.tally[UNKEPT] += amount > 0 and rules.is_kept[row]
    for bit in range(len(best)):
        if best[bit]:
            toggle(layout, work, rules, walk, bit)
    for block in range(len(layout.width)):
        if solve_block(layout, work, block, np.inf) != SOLVED:
            return
        walk.solved[block] = block
    walk.counts[NUM_SOLVED] = len(layout.width)
    end_move(layout, work, rules, walk, len(best) > 0)
    least, excess = _standing(work, walk)
    if exchanges and not excess:
        exchange(layout, work, walk, lend(parts[4]), best, uphill)
        return
    rises, num_rises, turn = walk.probes, 0, 0
    heat, wanted, effort, noise = 0.0, uphill, work.meter[STOP], 1e-11 * abs(least)
    while not is_spent(work) and not (repairs and not excess and not walk.tally[BROKEN]):
        # The first moves only show how large the steps uphill are.
        is_probe = not heat and work.meter[SPENT] < 0.1 * effort and turn < 20 * _PROBES
        if not (heat or (is_probe and num_rises < _PROBES)):
            heat, is_probe = np.inf, False
            for index in range(min(num_rises, 4)):
                for other in range(index, num_rises):
                    if rises[other] < rises[index]:
                        rises[index], rises[other] = rises[other], rises[index]
                heat = rises[index]
            heat = heat * 0.5 if num_rises else 1e-3 * abs(least) + 1e-300
            # With time for few moves, there is none to climb far.
            heat *= min(1.0, turn * effort / work.meter[SPENT] / (30 * len(best)))
        room = np.inf if is_probe else noise - heat * np.log(1 - chance(walk))
        change = _attempt(layout, work, rules, walk, excess, room, repairs)
        keeps = change < (noise if is_probe else np.inf)
        end_move(layout, work, rules, walk, keeps)
        turn += 1
        work.meter[SPENT] += 100
        if is_probe and noise < change < np.inf:
            rises[num_rises] = change
            num_rises += 1
        if turn % 32 == 0:
            wanted = uphill * _COOLING ** (0.0 if repairs else work.meter[SPENT] / effort)
        heat = min(heat * (1 + _RESPONSE * (wanted - (keeps and change > noise))), 1e300)
        if keeps:
            worth, excess = _standing(work, walk)
            if worth < least - noise or (repairs and not excess and not walk.tally[BROKEN]):
                least, noise = worth, 1e-11 * abs(worth)
                for bit in range(len(best)):
                    best[bit] = work.bits[bit]
    if repairs and excess:
        # Paying every fixed charge can only help, and the local search takes back what it can.
        for bit in parts[4].bit:
            if bit >= 0:
                best[bit] = 1
