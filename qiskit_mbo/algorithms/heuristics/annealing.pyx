"""Simulated annealing over the bits, with the subproblem solved at each step.

The temperature is steered to a target acceptance, so it needs no scale. Most moves are rejected
with no solve, by a pool of the Benders cuts of earlier solves.
"""

import numpy as np

from qiskit_mbo.converters.penalties import row_scales
from qiskit_mbo.problems.evaluation import Evaluator
from qiskit_mbo.problems.form.curvature import cost_hessian

cimport cython
from libc.math cimport INFINITY, exp, fabs, log
from libc.stdint cimport uint8_t, uint64_t

from qiskit_mbo._runtime cimport Deadline, below, uniform
from qiskit_mbo.problems.subproblem.simplex cimport (
    BASIC, CUT_OFF, OPTIMAL, Index, Simplex, SparseLines, Subproblem, Terms,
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
    # The share of the work for moves that go on by the duals, whose first solve has no cutoff.
    chain_share: cython.double = 0.5
    # The most flips that mend the rows which one flip broke, and the candidates for each.
    mends: cython.int = 10
    candidates: cython.int = 24
    # Checking a move against more cuts than these takes longer than a small solve.
    max_cuts: cython.int = 512
    # Neighboring vertices are closer in cost than neighboring strings, so more are accepted.
    vertex_acceptance: cython.double = 0.25
    vertex_cooling: cython.double = 0.07
    # An unused variable in the basis counts this much, so the cheap ones are those at hand.
    idle_share: cython.double = 0.15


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
    cdef double[::1] activity, field, cut_levels, trial_levels, best, charge, rest
    cdef double[:, ::1] gains, cut_gains
    cdef uint8_t[::1] bits, is_locked
    cdef Index[::1] trail
    cdef Index size, length, num_passed, num_broken, num_cuts
    cdef double cost, penalty, least
    cdef bint has_answer
    cdef uint64_t random

    def __init__(self, form, arrays, AnnealingParameters parameters):
        self.parameters, self.subproblem = parameters, Subproblem(form)
        self.simplex, self.size = self.subproblem.simplex, form.shifts.shape[1]
        size, count = self.size, len(form.block)
        own = arrays.take_rows(~arrays.mixed_rows)
        rows, products = own.rows[:, :size], cost_hessian(arrays)[:size]
        self.rows, self.columns = SparseLines(rows), SparseLines(rows.tocsc())
        self.couplings, self.field = SparseLines(products[:, :size]), arrays.costs[:size].copy()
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
        # A fixed charge is a bit that does nothing but let one linear variable leave its bound.
        is_alone = np.diff(self.columns.start) + np.diff(products.indptr) == 0
        is_alone &= (np.diff(form.dependents.indptr) == 1) & (arrays.costs[:size] >= 0)
        self.charge, self.rest = np.zeros(count), np.full(count, np.nan)
        cdef Terms off, on
        cdef Index k
        for k in np.flatnonzero((form.only_bit >= 0) & is_alone[form.only_bit.clip(0)]):
            off, on = self.subproblem.terms(k, 0.0), self.subproblem.terms(k, 1.0)
            if off.lower == off.upper and off.lower in (on.lower, on.upper) and not off.clash:
                self.charge[k], self.rest[k] = self.field[form.only_bit[k]], off.lower

    def run(self, const uint8_t[::1] start, double work, seed, bint until_feasible, deadline):
        """The best point of a walk from ``start``, or ``None`` if that could not be solved."""
        cdef Index bit
        cdef double charged = np.isfinite(self.rest).sum() / self.size
        self.random, self.least, self.simplex.deadline = seed, INFINITY, deadline
        self.simplex.work = self.simplex.next_check = 0.0
        self.simplex.budget, self.subproblem.has_anchors, self.has_answer = INFINITY, False, False
        with nogil:
            for bit in range(self.size):
                if self.bits[bit] != start[bit]:
                    self.push(bit)
            if self.settle():
                self.simplex.budget = self.simplex.work + work * self.parameters.work_per_second
                self.anneal(True)
                if not until_feasible and self.is_feasible():
                    if charged > 0.25 + 0.75 * uniform(&self.random):
                        self.anneal_vertices()
                    else:
                        self.anneal(False)
        return np.array(self.best) if self.least < INFINITY else None

    cdef bint is_feasible(self) noexcept nogil:
        return not (self.num_broken or self.subproblem.excess)

    cdef double total(self) noexcept nogil:
        return self.cost + self.penalty + self.subproblem.objective

    cdef bint settle(self) noexcept nogil:
        cdef bint is_solved = self.solve(INFINITY)
        self.end_move(is_solved)
        return is_solved

    cdef void anneal(self, bint repairs) noexcept nogil:
        """Walk until feasible if it ``repairs``, and otherwise among feasible strings."""
        cdef double began = self.simplex.work, span = self.simplex.budget - began, chain_work = 0
        cdef double ratio = self.parameters.most_acceptance / self.parameters.least_acceptance
        cdef double initial = self.parameters.least_acceptance * ratio ** uniform(&self.random)
        cdef double target = initial, temperature = INFINITY, total, limit, before
        cdef Index turn = 0, links
        cdef bint is_taken
        while not self.simplex.is_spent() and not (repairs and self.is_feasible()):
            total, before, links = self.total(), self.simplex.work, 0
            if chain_work < self.parameters.chain_share * (before - began):
                links = 1 + <Index>(4 * uniform(&self.random) ** 2)
            limit = total + 1e-11 * fabs(total) - temperature * log(1 - 0.999999 * uniform(&self.random))
            is_taken = self.try_move(limit, links if self.charge.shape[0] else 0, repairs)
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
        if cutoff < INFINITY and (self.is_screened(cutoff) if self.charge.shape[0] else cutoff < 0):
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
        if commits and self.charge.shape[0]:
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

    cdef void anneal_vertices(self) noexcept nogil:
        """Anneal by single pivots, where most bits are fixed charges, and move to the best found.

        With such bits set by need the cost is concave in ``y``, so the optimum is at a vertex. A
        pivot's whole effect is read from one column, a hundred times faster than a solve.
        """
        cdef Index k, count = self.charge.shape[0]
        cdef double began = self.simplex.work, span = self.simplex.budget - began, change
        cdef double initial = self.parameters.vertex_acceptance * exp(-2 * uniform(&self.random))
        cdef double target = initial, temperature = 1e-9, cost = 0.0, least = INFINITY
        self.subproblem.has_anchors = False
        if not self.settle():
            return
        for k in range(count):
            if self.rest[k] == self.rest[k] and not self.bits[self.subproblem.only_bit[k]]:
                self.push(self.subproblem.only_bit[k])
                self.subproblem.flip(self.subproblem.only_bit[k])
            temperature = max(temperature, 0.02 * self.charge[k])
        self.num_passed = self.length
        while not self.simplex.is_spent():
            if cost < least:
                least = cost - 1e-9 * temperature
                for k in range(count):
                    if self.rest[k] == self.rest[k]:
                        self.gains[1, self.subproblem.only_bit[k]] = self.is_used(k, 0.0)
                self.simplex.work += 2 * count
            k = below(&self.random, count)
            self.simplex.work += 8
            if self.simplex.role[k] != BASIC and not self.subproblem.is_elastic[k]:
                change = self.try_pivot(k, temperature)
                cost += change
                temperature *= 1 + 0.01 * (target - (change > 1e-9 * temperature))
                if change:
                    target = initial * self.parameters.vertex_cooling ** ((self.simplex.work - began) / span)
        self.end_move(False)
        for k in range(count):
            if self.rest[k] == self.rest[k]:
                if self.gains[1, self.subproblem.only_bit[k]] != self.bits[self.subproblem.only_bit[k]]:
                    self.push(self.subproblem.only_bit[k])
        self.simplex.budget, self.subproblem.has_anchors = INFINITY, False
        self.settle()

    cdef inline bint is_used(self, Index k, double move) noexcept nogil:
        return fabs(self.simplex.value[k] + move - self.rest[k]) > 1e-9

    cdef double try_pivot(self, Index entering, double temperature) noexcept nogil:
        """Move a nonbasic variable as far as it can go if that is accepted, and return the change."""
        cdef Index e, i, k, row = -1
        cdef double sign = 1.0 if self.simplex.value[entering] < self.simplex.upper[entering] else -1.0
        cdef double end = self.simplex.upper[entering] if sign > 0 else self.simplex.lower[entering]
        cdef double length = fabs(end - self.simplex.value[entering]), rate, bound, room, change, idle
        self.simplex.select(self.subproblem.block[entering])
        if length == 0 or self.simplex.is_curved[self.simplex.block]:
            return 0.0
        self.simplex.compute_column(entering)
        self.simplex.work += 20 + 12 * self.simplex.column_size
        for e in range(self.simplex.column_size):
            i = self.simplex.column_support[e]
            k, rate = self.simplex.basic[i], -sign * self.simplex.column[i]
            bound = self.simplex.upper[k] if rate > 0 else self.simplex.lower[k]
            bound = 0.0 if self.subproblem.is_elastic[k] else bound
            room = max((bound - self.simplex.value[k]) / rate, 0.0) if fabs(rate) > 1e-9 else INFINITY
            # Chance chooses among the variables that reach a bound together.
            if room < length - 1e-9 or (room < length + 1e-9 and below(&self.random, 2)):
                length, row, end = room, i, bound
        if length == INFINITY:
            return 0.0
        length *= sign
        change = self.move_cost(entering, length)
        idle = self.charge[entering] * (row >= 0 and not self.is_used(entering, length))
        for e in range(self.simplex.column_size):
            i = self.simplex.column_support[e]
            k, rate = self.simplex.basic[i], -length * self.simplex.column[i]
            change += self.move_cost(k, rate)
            idle += self.charge[k] * ((i != row and not self.is_used(k, rate)) - (not self.is_used(k, 0)))
        room = change + self.parameters.idle_share * idle
        if room > 20 * temperature or room > -temperature * log(1 - uniform(&self.random)):
            return 0.0
        for e in range(self.simplex.column_size):
            i = self.simplex.column_support[e]
            self.simplex.value[self.simplex.basic[i]] -= length * self.simplex.column[i]
        self.simplex.value[entering] += length
        self.simplex.value[self.simplex.basic[row] if row >= 0 else entering] = end
        if row >= 0:
            self.simplex.pivot(row, entering)
        return change

    cdef inline double move_cost(self, Index k, double move) noexcept nogil:
        return self.simplex.cost[k] * move + self.charge[k] * (self.is_used(k, move) - self.is_used(k, 0))
