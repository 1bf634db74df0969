# cython: infer_types=True
"""Simulated annealing over the bits, with the subproblem solved at each step.

The temperature is steered to a target acceptance, so it needs no scale. A pool of Benders cuts
from earlier solves rejects most moves with no solve.
"""

import numpy as np

from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.problems.form.structure import cost_hessian

cimport cython
from libc.math cimport INFINITY, fabs, log
from libc.stdint cimport uint8_t, uint64_t

from qiskit_mbo._runtime cimport Deadline, below, uniform
from qiskit_mbo.problems.subproblem.simplex cimport (
    CUT_OFF, OPTIMAL, Index, Simplex, SparseLines, Subproblem,
)


@cython.dataclasses.dataclass(frozen=True)
cdef class AnnealingParameters:
    work_per_second: cython.double = 6e8
    # The target acceptance of losing moves begins in this range, as no value suits all models.
    least_acceptance: cython.double = 0.003
    most_acceptance: cython.double = 0.1
    # That share ends this much lower, where the chain is all but frozen.
    cooling: cython.double = 0.01
    # Such a move lowers the temperature by this share: quickly enough for short runs.
    response: cython.double = 0.05
    # The most flips that repair the rows which one flip broke, and the candidates for each.
    chain_length: cython.int = 10
    candidates: cython.int = 24
    # Checking a move against more cuts than these takes longer than a solve.
    max_cuts: cython.int = 1024


cdef AnnealingParameters TUNING = AnnealingParameters()


class BendersAnnealer:
    """Searches the evaluator's program, whose variables are bits and then continuous ones."""

    def __init__(self, evaluator, *, until_feasible=False):
        self._evaluator, self._until_feasible, self._form = evaluator, until_feasible, None

    def search(self, start, work, rng, seconds_left):
        evaluator = self._evaluator
        arrays, solver = evaluator.arrays, evaluator.compiled
        bits = np.round(start[: evaluator.num_bits]).astype(np.uint8)
        if arrays.quadratic_rows.any():
            start = evaluator.complete(bits)  # This adds tangents near the start.
        if solver.outer.form(elastic=True) is not self._form:
            self._form = solver.outer.form(elastic=True)
            self._chain = MarkovChain(self._form, solver.outer.relaxed)
        with Deadline(seconds_left()) as deadline:
            point = self._chain.run(bits, work, rng.integers(2**63), self._until_feasible, deadline)
        if point is None:
            return start
        point = np.clip(point * solver.scaling.columns, arrays.lower, arrays.upper)
        if seconds_left() > 0 and not arrays.is_feasible(point):
            return evaluator.complete(point[: len(bits)].astype(np.uint8))
        return point


@cython.final
cdef class MarkovChain:
    """A move flips the bits of ``trail``, and is then committed or undone.

    ``field`` is what each bit costs at 1 given the others, and ``penalty`` the price of the broken
    rows on bits. ``gains`` is the Benders cut of the present state. The pool's cuts have the
    coefficients ``cut_gains``, the values ``levels`` before the move, and ``trial_levels`` in it.
    """

    cdef Subproblem subproblem
    cdef Simplex simplex
    cdef SparseLines rows, columns, couplings
    cdef const double[::1] floor, ceiling, price
    cdef double[::1] activity, field, gains, trial_gains, levels, trial_levels, best
    cdef double[:, ::1] cut_gains
    cdef uint8_t[::1] bits, is_locked
    cdef Index[::1] trail
    cdef Index size, length, num_broken, num_cuts, oldest
    cdef double cost, penalty, least
    cdef bint has_y, has_answer, is_passed_on
    cdef uint64_t random

    def __init__(self, form, arrays):
        size, own = form.shifts.shape[1], arrays.take_rows(~arrays.mixed_rows)
        self.subproblem = Subproblem(form)
        self.simplex, self.size, self.has_y = self.subproblem.simplex, size, len(form.block) > 0
        self.rows, self.columns = SparseLines(own.rows), SparseLines(own.columns)
        self.couplings = SparseLines(cost_hessian(arrays)[:size, :size])
        self.floor = own.row_lower - own.row_tolerance
        self.ceiling = own.row_upper + own.row_tolerance
        self.price, self.activity = form.violation_price / row_scales(own), np.zeros(own.num_rows)
        cuts = min(TUNING.max_cuts, (len(form.block) + 1) // 2, 2**21 // size) * form.has_cuts
        self.cut_gains, self.field = np.zeros((size, cuts)), arrays.costs[:size].copy()
        self.levels, self.trial_levels = np.zeros((2, cuts))
        self.gains, self.trial_gains = np.zeros((2, size))
        self.bits, self.is_locked = np.zeros((2, size), np.uint8)
        self.trail, self.best = np.zeros(size, np.intp), np.zeros(arrays.num_variables)
        broken = np.maximum(0, np.maximum(self.floor, np.negative(self.ceiling)))
        self.penalty, self.num_broken = broken @ self.price, np.count_nonzero(broken)

    def run(self, const uint8_t[::1] start, double work, seed, bint until_feasible, deadline):
        """The best point of a run from ``start``, or ``None`` if that could not be solved."""
        self.random, self.least, self.has_answer = seed, INFINITY, False
        self.simplex.deadline, self.simplex.budget = deadline, INFINITY
        with nogil:
            for bit in range(self.size):
                if self.bits[bit] != start[bit]:
                    self.push(bit)
            self.end_move(self.solve(INFINITY))
            self.simplex.budget = self.simplex.work + work * TUNING.work_per_second
            if self.least < INFINITY:
                self.anneal(True)
            if self.has_answer and not until_feasible:
                self.anneal(False)
        return np.array(self.best) if self.least < INFINITY else None

    cdef bint is_feasible(self) noexcept nogil:
        return not (self.num_broken or self.subproblem.excess)

    cdef double total(self) noexcept nogil:
        return self.cost + self.penalty + self.subproblem.objective

    cdef void anneal(self, bint repairs) noexcept nogil:
        """Move until feasible if it ``repairs``, and otherwise among feasible strings."""
        cdef double began = self.simplex.work, span = self.simplex.budget - began
        cdef double ratio = TUNING.most_acceptance / TUNING.least_acceptance
        cdef double initial = TUNING.least_acceptance * ratio ** uniform(&self.random)
        cdef double target = initial, temperature = INFINITY
        cdef Index turn = 0
        cdef bint is_taken
        while not self.simplex.is_spent() and not (repairs and self.is_feasible()):
            total, done = self.total(), (self.simplex.work - began) / span
            total += 1e-11 * fabs(total)
            rise = -temperature * log(uniform(&self.random))
            is_taken = self.try_move(total + rise, repairs)
            rise, turn = self.total() - total if is_taken else 0.0, turn + 1
            if turn < 200 and done < 0.05:
                # The first moves only show how small a loss can be.
                temperature = min(temperature, rise) if rise > 0 else temperature
                is_taken &= rise <= 0
            elif temperature == INFINITY:
                temperature, is_taken = 1e-3 * fabs(self.least) + 1e-9, False
            else:
                temperature *= 1 + TUNING.response * (target - (rise > 0))
                temperature = min(temperature, 1e100)
            self.end_move(is_taken)
            if turn % 32 == 0 and not repairs:
                target = initial * TUNING.cooling**done

    cdef bint try_move(self, double limit, bint repairs) noexcept nogil:
        """Flip a bit or swap two, and say whether the total is then at most ``limit``."""
        cdef Index bit = -1
        if uniform(&self.random) < 0.7:
            bit = self.promising(below(&self.random, 2))
        bit = below(&self.random, self.size) if bit < 0 else bit
        self.flip_and_repair(bit)
        if self.length == 1 and uniform(&self.random) < 0.6:
            self.flip_and_repair(self.promising(self.bits[self.trail[0]]))
        self.simplex.work += 80
        if (self.num_broken and not repairs) or not self.solve(limit - self.cost - self.penalty):
            return False
        return self.total() <= limit and (repairs or not self.subproblem.excess)

    cdef inline double violation(self, Index row, double added) noexcept nogil:
        added += self.activity[row]
        return max(0.0, self.floor[row] - added, added - self.ceiling[row])

    cdef inline double flip_cost(self, Index bit) noexcept nogil:
        return (1.0 - 2.0 * self.bits[bit]) * self.field[bit]

    cdef double flip_penalty(self, Index bit) noexcept nogil:
        cdef double total = 0.0
        for e in range(self.columns.start[bit], self.columns.start[bit + 1]):
            row, added = self.columns.index[e], (1.0 - 2.0 * self.bits[bit]) * self.columns.entry[e]
            total += self.price[row] * (self.violation(row, added) - self.violation(row, 0.0))
        self.simplex.work += 6 + 3 * (self.columns.start[bit + 1] - self.columns.start[bit])
        return total

    cdef void flip(self, Index bit) noexcept nogil:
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

    cdef void flip_and_repair(self, Index bit) noexcept nogil:
        """An ejection chain: flip a bit, and a few others to repair the rows that this broke."""
        cdef Index checked = self.length, last = checked + TUNING.chain_length
        cdef double greed = 0.1 + uniform(&self.random) ** 2
        while bit >= 0 and self.length <= last:
            self.push(bit)
            bit = -1
            while bit < 0 and checked < self.length and self.num_broken:
                flipped = self.trail[checked]
                for e in range(self.columns.start[flipped], self.columns.start[flipped + 1]):
                    if bit < 0 and self.violation(self.columns.index[e], 0.0):
                        bit = self.best_repair(self.columns.index[e], greed)
                checked += bit < 0

    cdef Index best_repair(self, Index row, double greed) noexcept nogil:
        """The best of some flips that help a broken row, from a random place on, or −1."""
        cdef Index best = -1, first = self.rows.start[row], stop = self.rows.start[row + 1]
        cdef Index e = first + below(&self.random, stop - first)
        cdef double left = 2 * greed * min(stop - first, TUNING.candidates)
        cdef double least = INFINITY, need = self.floor[row] - self.activity[row]
        left *= uniform(&self.random)
        for _ in range(stop - first):
            e = e + 1 if e + 1 < stop else first
            bit = self.rows.index[e]
            self.simplex.work += 2
            if need * self.rows.entry[e] * (1 - 2 * self.bits[bit]) > 0 and not self.is_locked[bit]:
                score = self.flip_penalty(bit) + self.flip_cost(bit) + self.gains[bit]
                left -= 1
                if score < least:
                    best, least = bit, score
                if left < 0:
                    break
        return best

    cdef Index promising(self, Index value) noexcept nogil:
        """Of a few random free bits with this value, the one that looks cheapest to flip, or −1."""
        cdef Index best = -1, left = 1 + <Index>(6 * uniform(&self.random) ** 2)
        cdef double least = INFINITY
        for _ in range(4 * self.size):
            bit = below(&self.random, self.size)
            self.simplex.work += 4
            if self.bits[bit] == value and not self.is_locked[bit]:
                score, left = self.gains[bit] + self.flip_cost(bit), left - 1
                if score < least:
                    best, least = bit, score
                if not left:
                    break
        return best

    cdef bint is_screened(self, double cutoff) noexcept nogil:
        """Bring ``trial_levels`` up to date, and see whether one passes ``cutoff``."""
        for c in range(self.num_cuts):
            self.trial_levels[c] = self.levels[c]
        for e in range(self.length):
            bit, sign = self.trail[e], 2.0 * self.bits[self.trail[e]] - 1.0
            for c in range(self.num_cuts):
                self.trial_levels[c] += sign * self.cut_gains[bit, c]
        self.simplex.work += 0.25 * self.num_cuts * (self.length + 2)
        for c in range(self.num_cuts):
            if self.trial_levels[c] > cutoff:
                return True
        return not self.has_y and cutoff < 0

    cdef void pool_cut(self) noexcept nogil:
        """Put the cut of the last solve in place of the oldest."""
        cdef Index slot = self.oldest
        cdef double level = self.subproblem.objective, size = 0.0
        self.subproblem.find_cut(&self.trial_gains[0], False)
        for bit in range(self.size):
            size += fabs(self.trial_gains[bit])
        if not size < INFINITY:
            return
        self.trial_levels[slot] = level = level - 1e-12 * size
        for bit in range(self.size):
            gain = self.trial_gains[bit]
            self.cut_gains[bit, slot] = -gain if self.bits[bit] else gain
            level += gain * self.is_locked[bit]
        self.levels[slot], self.num_cuts = level, max(self.num_cuts, slot + 1)
        self.oldest = (slot + 1) % self.levels.shape[0]

    cdef bint solve(self, double cutoff) noexcept nogil:
        """Whether the subproblem after the move has a solution that may be within ``cutoff``."""
        if self.is_screened(cutoff):
            return False
        for e in range(self.length):
            self.subproblem.flip(self.trail[e])
        self.is_passed_on = True
        cdef int status = self.subproblem.solve(cutoff)
        if status <= CUT_OFF and self.levels.shape[0] and self.subproblem.num_solved:
            self.pool_cut()
        return status == OPTIMAL

    cdef void end_move(self, bint commits) noexcept nogil:
        for e in range(self.length):
            self.is_locked[self.trail[e]] = False
            if not commits:
                self.flip(self.trail[e])
                if self.is_passed_on:
                    self.subproblem.flip(self.trail[e])
        if self.is_passed_on:
            self.subproblem.end_trial(commits)
        self.length, self.is_passed_on = 0, False
        if not commits:
            return
        for e in range(self.num_cuts):
            self.levels[e] = self.trial_levels[e]
        if self.has_y:
            self.subproblem.find_cut(&self.gains[0], False)
        if self.total() < self.least or self.is_feasible() > self.has_answer:
            self.least, self.has_answer = self.total(), self.is_feasible()
            for e in range(self.size):
                self.best[e] = self.bits[e]
            for e in range(self.subproblem.place.shape[0]):
                self.best[self.size + e] = self.subproblem.anchors[self.subproblem.place[e]].value
