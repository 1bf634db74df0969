"""Simulated annealing over the bits, with the subproblem solved at each step.

The temperature is steered to a target acceptance, so it needs no scale. Most moves are rejected
with no solve, by a pool of the Benders cuts of earlier solves.
"""

import numpy as np

from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.curvature import cost_hessian

cimport cython
from libc.math cimport INFINITY, fabs, log
from libc.stdint cimport uint8_t, uint64_t

from qiskit_mbo._runtime cimport Deadline, below, uniform
from qiskit_mbo.problems.subproblem.simplex cimport (
    CUT_OFF, OPTIMAL, Index, Simplex, SparseLines, Subproblem,
)


@cython.dataclasses.dataclass(frozen=True)
cdef class AnnealingParameters:
    # The units of counted work in a second.
    work_per_second: cython.double = 7e8
    # The share of moves taken uphill begins in this range, as no one value suits all models.
    least_acceptance: cython.double = 0.003
    most_acceptance: cython.double = 0.1
    # That share ends this much lower, where the walk is all but frozen.
    cooling: cython.double = 0.01
    # How strongly one move steers the temperature.
    response: cython.double = 0.05
    # The most work for moves that go on by the duals: no cut can spare them their first solve.
    chain_share: cython.double = 0.9
    # The most flips that mend the rows which one flip broke, and the candidates for each.
    mends: cython.int = 10
    candidates: cython.int = 24
    # Checking a move against more cuts than these takes longer than a small solve.
    max_cuts: cython.int = 1024
    # The chance that a move which a cut rules out goes on, by the flip that the cuts favor.
    persistence: cython.double = 0.6


class Annealer:
    """A heuristic for a program whose variables are its bits and then its continuous ones."""

    def __init__(self, arrays, *, until_feasible=False, parameters=AnnealingParameters()):
        self._evaluator = Evaluator(arrays, lambda: self._seconds_left())
        self._until_feasible, self._parameters, self._form = until_feasible, parameters, None

    def search(self, start, work, rng, seconds_left):
        self._seconds_left, evaluator, solver = seconds_left, self._evaluator, self._evaluator.compiled
        bits = np.round(start[: evaluator.num_bits]).astype(np.uint8)
        if evaluator.arrays.quadratic_rows.any():
            start = evaluator.complete(bits)  # This adds tangents near the start.
        if solver.elastic_form is not self._form:
            self._form = solver.elastic_form
            self._chain = Chain(self._form, solver.outer.relaxed, self._parameters)
        with Deadline(seconds_left()) as deadline:
            point = self._chain.run(bits, work, rng.integers(2**63), self._until_feasible, deadline)
        if point is None:
            return start
        arrays = evaluator.arrays
        point = np.clip(point * solver.scaling.columns, arrays.lower, arrays.upper)
        if seconds_left() > 0 and not arrays.is_feasible(point):
            return evaluator.complete(point[: len(bits)].astype(np.uint8))
        return point


@cython.final
cdef class Chain:
    """The Markov chain. A move flips the bits of ``trail``, and is then committed or undone.

    ``field`` is what each bit costs at 1 given the others, and ``penalty`` the price of the broken
    rows on bits. ``gains`` has the Benders cut of the present state, and of the move under way.
    ``cut_gains`` has the pool's coefficients, and ``cut_levels`` their values at the present state.
    """

    cdef AnnealingParameters parameters
    cdef Subproblem subproblem
    cdef Simplex simplex
    cdef SparseLines rows, columns, couplings
    cdef const double[::1] floor, ceiling, price
    cdef double[::1] activity, field, cut_levels, trial_levels, best
    cdef double[:, ::1] gains, cut_gains
    cdef uint8_t[::1] bits, is_locked
    cdef Index[::1] trail
    cdef Index size, length, num_passed, num_broken, num_cuts
    cdef double cost, penalty, least
    cdef bint has_y, has_answer
    cdef uint64_t random

    def __init__(self, form, arrays, AnnealingParameters parameters):
        self.parameters, self.subproblem = parameters, Subproblem(form)
        self.simplex, self.size = self.subproblem.simplex, form.shifts.shape[1]
        size, count, self.has_y = self.size, len(form.block), len(form.block) > 0
        own = arrays.take_rows(~arrays.mixed_rows)
        rows, products = own.rows[:, :size], cost_hessian(arrays)[:size, :size]
        self.rows, self.columns = SparseLines(rows), SparseLines(rows.tocsc())
        self.couplings, self.field = SparseLines(products), arrays.costs[:size].copy()
        self.floor = own.row_lower - own.row_tolerance
        self.ceiling = own.row_upper + own.row_tolerance
        self.price, self.activity = form.violation_price / row_scales(own), np.zeros(own.num_rows)
        cuts = min(parameters.max_cuts, count // 2, 2**21 // size) * form.has_cuts
        self.cut_gains, self.gains = np.zeros((size, cuts)), np.zeros((2, size))
        self.cut_levels, self.trial_levels = np.full((2, cuts), -np.inf)
        self.bits, self.is_locked = np.zeros((2, size), np.uint8)
        self.trail, self.best = np.zeros(size, np.intp), np.zeros(arrays.num_variables)
        broken = np.maximum(0, np.maximum(self.floor, np.negative(self.ceiling)))
        self.penalty, self.num_broken = broken @ self.price, np.count_nonzero(broken)

    def run(self, const uint8_t[::1] start, double work, seed, bint until_feasible, deadline):
        """The best point of a walk from ``start``, or ``None`` if that could not be solved."""
        cdef Index bit
        self.random, self.least, self.simplex.deadline = seed, INFINITY, deadline
        self.simplex.work = self.simplex.next_check = 0.0
        self.simplex.budget, self.subproblem.has_anchors, self.has_answer = INFINITY, False, False
        with nogil:
            for bit in range(self.size):
                if self.bits[bit] != start[bit]:
                    self.push(bit)
            self.end_move(self.solve(INFINITY))
            if self.least < INFINITY:
                self.simplex.budget = self.simplex.work + work * self.parameters.work_per_second
                self.anneal(True)
                if not until_feasible and self.is_feasible():
                    self.anneal(False)
        return np.array(self.best) if self.least < INFINITY else None

    cdef bint is_feasible(self) noexcept nogil:
        return not (self.num_broken or self.subproblem.excess)

    cdef double total(self) noexcept nogil:
        return self.cost + self.penalty + self.subproblem.objective

    cdef void anneal(self, bint repairs) noexcept nogil:
        """Walk until feasible if it ``repairs``, and otherwise among feasible strings."""
        cdef double began = self.simplex.work, span = self.simplex.budget - began, chain_work = 0
        cdef double ratio = self.parameters.most_acceptance / self.parameters.least_acceptance
        cdef double initial = self.parameters.least_acceptance * ratio ** uniform(&self.random)
        cdef double target = initial, temperature = INFINITY, total, limit, before
        cdef double chain_share = self.parameters.chain_share * uniform(&self.random) ** 2
        cdef Index turn = 0, links
        cdef bint is_taken
        while not self.simplex.is_spent() and not (repairs and self.is_feasible()):
            total, before, links = self.total(), self.simplex.work, 0
            if chain_work < chain_share * (before - began):
                links = 1 + <Index>(4 * uniform(&self.random) ** 2)
            limit = total + 1e-11 * fabs(total) - temperature * log(1 - 0.999999 * uniform(&self.random))
            is_taken = self.try_move(limit, links if self.has_y else 0, repairs)
            total = self.total() - total - 1e-11 * fabs(total) if is_taken else 0.0
            turn += 1
            if turn < 200 and self.simplex.work - began < 0.05 * span:
                # The first moves only show how small a step uphill can be.
                temperature = min(temperature, total) if total > 0 else temperature
                is_taken &= total <= 0
            elif temperature == INFINITY:
                temperature, is_taken = 1e-3 * fabs(self.least) + 1e-9, False
            else:
                temperature *= 1 + self.parameters.response * (target - (total > 0))
                temperature = min(temperature, 1e100)
            self.end_move(is_taken)
            self.simplex.work += 80
            chain_work += self.simplex.work - before if links else 0.0
            if turn % 32 == 0 and not repairs:
                target = initial * self.parameters.cooling ** ((before - began) / span)

    cdef bint try_move(self, double limit, Index links, bint repairs) noexcept nogil:
        """Flip one to three bits, then up to ``links`` that the duals suggest, to get to ``limit``."""
        cdef double kind = uniform(&self.random)
        cdef Index bit = self.promising(below(&self.random, 2)) if kind < 0.7 else -1
        cdef bint is_chain = links > 0
        bit = below(&self.random, self.size) if bit < 0 else bit
        self.flip_and_mend(bit, 0)
        kind = 1.0 if is_chain else uniform(&self.random)
        if kind < 0.6:
            self.flip_and_mend(self.promising(self.bits[bit]), 0)
        if kind < 0.2 and self.num_cuts:
            self.flip_and_mend(self.promising(below(&self.random, 2)), 0)
        while not is_chain and self.num_cuts and uniform(&self.random) < self.parameters.persistence:
            if not self.is_screened(limit - self.cost - self.penalty):
                break
            self.flip_and_mend(self.favored_by_cuts(), 0)
        while repairs or not self.num_broken:
            if not self.solve(INFINITY if links else limit - self.cost - self.penalty):
                break
            if is_chain and self.drop_idle() and not self.solve(INFINITY):
                break
            if self.total() <= limit and (repairs or not self.subproblem.excess):
                return True
            bit = self.suggested() if links else -1
            if bit < 0:
                break
            self.flip_and_mend(bit, 1)
            links -= 1
        return False

    cdef inline double violation(self, Index row, double added) noexcept nogil:
        added += self.activity[row]
        return max(0.0, self.floor[row] - added, added - self.ceiling[row])

    cdef inline double flip_cost(self, Index bit) noexcept nogil:
        return (1.0 - 2.0 * self.bits[bit]) * self.field[bit]

    cdef double flip_penalty(self, Index bit) noexcept nogil:
        cdef Index e, row
        cdef double added, total = 0.0
        for e in range(self.columns.start[bit], self.columns.start[bit + 1]):
            row, added = self.columns.index[e], (1.0 - 2.0 * self.bits[bit]) * self.columns.entry[e]
            total += self.price[row] * (self.violation(row, added) - self.violation(row, 0.0))
        self.simplex.work += 6 + 3 * (self.columns.start[bit + 1] - self.columns.start[bit])
        return total

    cdef void flip(self, Index bit) noexcept nogil:
        cdef Index e, row
        cdef double sign = 1.0 - 2.0 * self.bits[bit]
        self.cost += self.flip_cost(bit)
        self.penalty += self.flip_penalty(bit)
        self.bits[bit] ^= 1
        for e in range(self.columns.start[bit], self.columns.start[bit + 1]):
            row = self.columns.index[e]
            self.num_broken -= self.violation(row, 0.0) > 0
            self.activity[row] += sign * self.columns.entry[e]
            self.num_broken += self.violation(row, 0.0) > 0
        self.penalty = self.penalty if self.num_broken else 0.0
        for e in range(self.couplings.start[bit], self.couplings.start[bit + 1]):
            self.field[self.couplings.index[e]] += sign * self.couplings.entry[e]
        self.simplex.work += 15 + self.couplings.start[bit + 1] - self.couplings.start[bit]

    cdef void push(self, Index bit) noexcept nogil:
        self.flip(bit)
        self.trail[self.length], self.is_locked[bit] = bit, True
        self.length += 1

    cdef void flip_and_mend(self, Index bit, Index cut) noexcept nogil:
        """Flip a bit, and then others until the rows that this broke hold again, if a few will do."""
        cdef Index e, mended = self.length, last = self.length + 1 + self.parameters.mends
        cdef double greed = 0.1 + uniform(&self.random) ** 2
        while bit >= 0 and self.length < last:
            self.push(bit)
            bit = -1
            while bit < 0 and mended < self.length and self.num_broken:
                for e in range(
                    self.columns.start[self.trail[mended]], self.columns.start[self.trail[mended] + 1]
                ):
                    if bit < 0 and self.violation(self.columns.index[e], 0.0):
                        bit = self.mender(self.columns.index[e], greed, cut)
                mended += bit < 0

    cdef Index mender(self, Index row, double greed, Index cut) noexcept nogil:
        """The best of some flips that help a broken row, from a random place on, or −1."""
        cdef Index _, bit, best = -1, first = self.rows.start[row], stop = self.rows.start[row + 1]
        cdef Index e = first + below(&self.random, stop - first)
        cdef double left = 2 * greed * min(stop - first, self.parameters.candidates)
        cdef double score, least = INFINITY, need = self.floor[row] - self.activity[row]
        left *= uniform(&self.random)
        for _ in range(stop - first):
            e = e + 1 if e + 1 < stop else first
            bit = self.rows.index[e]
            self.simplex.work += 2
            if need * self.rows.entry[e] * (1 - 2 * self.bits[bit]) > 0 and not self.is_locked[bit]:
                score = self.flip_penalty(bit) + self.flip_cost(bit) + self.gains[cut, bit]
                if score < least:
                    best, least = bit, score
                left -= 1
                if left < 0:
                    break
        return best

    cdef Index promising(self, Index value) noexcept nogil:
        """Of a few random free bits with this value, the one that looks cheapest to flip, or −1."""
        cdef Index _, bit, best = -1, left = 1 + <Index>(6 * uniform(&self.random) ** 2)
        cdef double least = INFINITY
        for _ in range(4 * self.size):
            bit = below(&self.random, self.size)
            self.simplex.work += 4
            if self.bits[bit] == value and not self.is_locked[bit]:
                if self.gains[0, bit] + self.flip_cost(bit) < least:
                    best, least = bit, self.gains[0, bit] + self.flip_cost(bit)
                left -= 1
                if not left:
                    break
        return best

    cdef Index suggested(self) noexcept nogil:
        """The free bit whose flip the move's duals favor, among a random share of them, or −1."""
        cdef Index bit, best = -1
        cdef double gain, least = INFINITY, share = 0.15 + uniform(&self.random)
        cdef double excess = self.subproblem.excess
        self.find_gains(1)
        for bit in range(self.size):
            gain = self.gains[1, bit]
            if gain < (-1e-6 * excess if excess else self.gains[0, bit]) and not self.is_locked[bit]:
                # A flip can do no more for a violation than end it.
                gain = (max(gain, -excess) if excess else gain) + self.flip_cost(bit)
                if gain < least and uniform(&self.random) < share:
                    best, least = bit, gain
        return best

    cdef bint drop_idle(self) noexcept nogil:
        """Flip the bits that cost something and that ``y`` does not need. Returns whether any."""
        cdef Index bit, length = self.length
        for bit in range(self.size):
            if self.flip_cost(bit) < 0 and not self.is_locked[bit] and self.subproblem.is_idle(bit):
                if self.flip_penalty(bit) <= 0:
                    self.push(bit)
        self.simplex.work += 4 * self.size
        return self.length > length

    cdef void find_gains(self, Index cut) noexcept nogil:
        cdef Index bit
        for bit in range(self.size):
            self.gains[cut, bit] = 0.0
        self.subproblem.add_cut(&self.gains[cut, 0], False)
        self.simplex.work += 3 * self.size

    cdef bint is_screened(self, double cutoff) noexcept nogil:
        """Set ``trial_levels`` to the pool's cuts after the move, and see if one passes ``cutoff``."""
        cdef Index e, c, bit, count = min(self.num_cuts, self.cut_levels.shape[0])
        cdef double sign
        for c in range(count):
            self.trial_levels[c] = self.cut_levels[c]
        for e in range(self.length if count else 0):
            bit = self.trail[e]
            sign = 2.0 * self.bits[bit] - 1.0
            for c in range(count):
                self.trial_levels[c] += sign * self.cut_gains[bit, c]
        self.simplex.work += 0.25 * count * (self.length + 2)
        for c in range(count):
            if self.trial_levels[c] > cutoff:
                return True
        return False

    cdef Index favored_by_cuts(self) noexcept nogil:
        """Of some free bits, the one whose flip leaves the lowest bound on the cost, or −1."""
        cdef Index _, bit, c = 0, best = -1, count = min(self.num_cuts, self.cut_levels.shape[0])
        cdef double own, sign, bound, least = INFINITY
        for _ in range(self.parameters.candidates):
            bit = below(&self.random, self.size)
            own, sign, bound = self.flip_cost(bit), 1.0 - 2.0 * self.bits[bit], -INFINITY
            for c in range(0 if self.is_locked[bit] else count):
                bound = max(bound, own + self.trial_levels[c] + sign * self.cut_gains[bit, c])
                if bound >= least:
                    break
            self.simplex.work += 10 + 0.8 * c
            if bound < least and not self.is_locked[bit]:
                best, least = bit, bound
        return best

    cdef void pool_cut(self) noexcept nogil:
        """Put the cut of the last solve in place of the oldest."""
        cdef Index e, bit, slot = self.num_cuts % self.cut_levels.shape[0]
        cdef double level = self.subproblem.objective, size = 0.0
        self.find_gains(1)
        for e in range(self.length):
            level += self.gains[1, self.trail[e]]
        for bit in range(self.size):
            self.cut_gains[bit, slot] = (1.0 - 2.0 * self.bits[bit]) * self.gains[1, bit]
            size += fabs(self.gains[1, bit])
        self.cut_levels[slot] = level - 1e-12 * size if size < INFINITY else -INFINITY
        self.num_cuts += 1

    cdef bint solve(self, double cutoff) noexcept nogil:
        """Whether the subproblem after the move has a solution that may be within ``cutoff``."""
        if cutoff < INFINITY and (self.is_screened(cutoff) if self.has_y else cutoff < 0):
            return False
        while self.num_passed < self.length:
            self.subproblem.flip(self.trail[self.num_passed])
            self.num_passed += 1
        cdef int status = self.subproblem.solve(cutoff)
        if status <= CUT_OFF and self.cut_levels.shape[0] and self.subproblem.num_solved:
            self.pool_cut()
        return status == OPTIMAL

    cdef void end_move(self, bint commits) noexcept nogil:
        cdef Index e
        if commits:
            self.is_screened(INFINITY)
            for e in range(min(self.num_cuts, self.cut_levels.shape[0])):
                self.cut_levels[e] = self.trial_levels[e]
        for e in range(self.length):
            self.is_locked[self.trail[e]] = False
            if not commits:
                self.flip(self.trail[e])
                if e < self.num_passed:
                    self.subproblem.flip(self.trail[e])
        if commits or self.num_passed:
            self.subproblem.end_trial(commits)
        self.length = self.num_passed = 0
        if commits and self.has_y:
            self.find_gains(0)
        if commits and (self.total() < self.least or self.is_feasible() > self.has_answer):
            self.record()

    cdef void record(self) noexcept nogil:
        cdef Index k
        self.least, self.has_answer = self.total(), self.is_feasible()
        for k in range(self.size):
            self.best[k] = self.bits[k]
        for k in range(self.subproblem.place.shape[0]):
            self.best[self.size + k] = self.subproblem.anchors[self.subproblem.place[k]].value
