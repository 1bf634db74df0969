# cython: infer_types=True
"""Tabu search and annealing on a model's own variables, with a weight on each side of each row.

Both are made of the same moves. A move is first only tried, which updates the rows' activities
and nothing else, and is then committed or taken back. Every loop counts its work, so that a seed
gives one answer.
"""

cimport cython
from libc.math cimport INFINITY, ceil, copysign, fabs, floor, log, rint, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t

from qiskit_mbo._runtime cimport Deadline, below, uniform
from qiskit_mbo.problems.subproblem.simplex cimport Index, SparseLines

import numpy as np

# The work between two looks at the clock.
cdef int64_t WORK_PER_LOOK = 200000
# The most work for one scan of the tabu search. Small models are scanned whole.
cdef int64_t WORK_PER_SCAN = 3000
# The target acceptance falls by this factor during an annealing.
cdef double COOLING = 0.02
# Past this many times its first weight, a row's weight would drown the objective in rounding.
cdef double HEAVIEST = 1e7


cdef struct RowState:
    double activity, committed  # with the move that is being tried, and without it
    double lower, upper  # both include the tolerance
    double weight_below, weight_above, tolerance
    double unit  # the first weight: one over a typical coefficient


cdef struct Move:
    Index variable
    double step, score


cdef struct Totals:
    double cost, penalty
    Index broken


cdef struct Rates:
    # See `RateRanges`.
    double increment, growth, pressure, relief, multiplier_step, acceptance
    double tenure, tries, links, fills


cdef inline double excess(const RowState* row, double activity) noexcept nogil:
    return max(0.0, row.lower - activity) + max(0.0, activity - row.upper)


cdef inline double penalty(const RowState* row, double activity) noexcept nogil:
    under, over = max(0.0, row.lower - activity), max(0.0, activity - row.upper)
    return row.weight_below * under + row.weight_above * over


@cython.final
cdef class WeightedSearch:
    """A point that moves, and the best one that it has passed. See ``Incidence`` for the model."""

    cdef SparseLines columns, rows, links, couplings, members, factors
    cdef const Index[::1] row_entry, factor_entry, defining_entry, follower, cached_ends
    cdef const double[::1] square, curvature, lower, upper, reach, target
    cdef const double[:, ::1] dense
    cdef const uint8_t[::1] integral, is_cached, leads, follows, is_priced
    cdef Index size, num_rows, num_violated, num_unsaved, cursor
    cdef Rates rates
    cdef RowState[::1] states
    cdef double[::1] costs, slope, gradient, direction, cached_penalty
    cdef int64_t[::1] tabu_until
    cdef Index[::1] violated, violated_place
    cdef double temperature, cost, constant, scale, cost_unit, resolution
    cdef int64_t work, iteration, next_refresh, next_look
    cdef bint is_dense, keeps_cache, until_feasible
    cdef uint64_t random

    # The move that is being tried: what it shifted, from where, and what that adds up to.
    cdef Index[::1] trail
    cdef double[::1] trail_value, trail_step
    cdef Index length
    cdef Totals tried

    # The variables in which the point may differ from the best.
    cdef Index[::1] unsaved
    cdef uint8_t[::1] is_unsaved
    cdef readonly double[::1] point, best
    cdef readonly double best_cost, best_violation

    def __init__(self, model, bint until_feasible=False):
        self.columns, self.rows, self.links = model.columns, model.rows, model.links
        self.couplings, self.members, self.factors = model.couplings, model.members, model.factors
        self.row_entry, self.factor_entry = model.row_entry, model.factor_entry
        self.costs, self.curvature, self.square = model.costs.copy(), model.curvature, model.square
        self.lower, self.upper, self.integral = model.lower, model.upper, model.integral
        self.follower, self.leads, self.follows = model.follower, model.leads, model.follows
        self.defining_entry, self.target = model.defining_entry, model.target
        self.is_cached, self.cached_ends = model.is_cached, model.cached_ends
        self.reach, self.is_priced, self.states = model.reach, model.is_priced, model.states.copy()
        self.dense, self.is_dense = model.dense, model.dense.size > 0
        self.cost_unit, self.resolution = model.cost_unit, model.resolution
        self.size, self.num_rows = size, count = len(model.lower), len(model.reach)
        self.slope = np.zeros(len(model.square) + size)
        self.gradient = self.slope[len(model.square):]
        self.point, self.best, self.direction, self.cached_penalty = np.zeros((4, size))
        self.violated, self.violated_place = np.zeros((2, count), np.intp)
        self.tabu_until, self.trail = np.zeros(size, np.int64), np.zeros(2 * size + 64, np.intp)
        self.trail_value, self.trail_step = np.zeros((2, len(self.trail)))
        self.unsaved, self.is_unsaved = np.zeros(size, np.intp), np.zeros(size, np.uint8)
        self.scale, self.temperature, self.until_feasible = 1.0, self.cost_unit / 10, until_feasible

    def restart(self, const double[::1] start, uint64_t seed):
        """Go to ``start``, which becomes the best point. The weights are kept."""
        self.point[:], self.best[:], self.random = start, start, seed
        self.best_cost = self.best_violation = INFINITY
        self.refresh()
        self.record()

    # Trying moves

    cdef inline double cost_change(self, Index variable, double step) noexcept nogil:
        cdef double slope = self.gradient[variable]
        if self.is_dense:
            # Dense couplings reach the gradient only when a move is committed.
            for place in range(self.length):
                slope += self.dense[self.trail[place], variable] * self.trail_step[place]
        return step * (slope + self.curvature[variable] * step)

    cdef inline double penalty_change(self, Index variable, double step) noexcept nogil:
        cdef Index first = self.columns.start[variable]
        cdef double total = 0.0
        for entry in range(first, self.columns.start[variable + 1]):
            row = &self.states[self.columns.index[entry]]
            after = row.activity + step * (self.slope[entry] + self.square[entry] * step)
            total += penalty(row, after) - penalty(row, row.activity)
        self.work += 4 + 2 * (self.columns.start[variable + 1] - first)
        return total

    cdef inline void add_to_gradient(self, Index variable, double step) noexcept nogil:
        cdef Index first = self.couplings.start[variable]
        cdef double* gradient = &self.gradient[0]
        for place in range(first, self.couplings.start[variable + 1]):
            gradient[self.couplings.index[place]] += step * self.couplings.entry[place]
        self.work += self.couplings.start[variable + 1] - first

    cdef inline void add_to_slopes(self, Index variable, double step) noexcept nogil:
        for link in range(self.links.start[variable], self.links.start[variable + 1]):
            self.slope[self.links.index[link]] += step * self.links.entry[link]
        self.work += self.links.start[variable + 1] - self.links.start[variable]
        if not self.is_dense:
            self.add_to_gradient(variable, step)
        for link in range(self.members.start[variable], self.members.start[variable + 1]):
            self.add_to_factors(self.members.index[link], variable, step * self.members.entry[link])

    cdef void add_to_factors(self, Index monomial, Index moved, double change) noexcept nogil:
        # Each other factor's slope changes by `change` times the product of the remaining ones.
        cdef Index first = self.factors.start[monomial], end = self.factors.start[monomial + 1]
        cdef const Index* factor = &self.factors.index[0]
        cdef Index zero = 0, zeros = 0
        self.work += end - first
        for place in range(first, end):
            value = 1.0 if factor[place] == moved else self.point[factor[place]]
            zeros, zero = zeros + (value == 0), zero + place * (value == 0)
            change *= value + (value == 0)
        if zeros == 1:
            self.slope[self.factor_entry[zero]] += change
        elif not zeros:
            for place in range(first, end):
                if factor[place] != moved:
                    self.slope[self.factor_entry[place]] += change / self.point[factor[place]]

    cdef void shift(self, Index variable, double step) noexcept nogil:
        cdef Index first = self.columns.start[variable], broken = 0
        cdef double total = 0.0
        self.tried.cost += self.cost_change(variable, step)
        for entry in range(first, self.columns.start[variable + 1]):
            row = &self.states[self.columns.index[entry]]
            before = penalty(row, row.activity)
            row.activity += step * (self.slope[entry] + self.square[entry] * step)
            after = penalty(row, row.activity)
            total += after - before
            broken += (after > 0) - (before > 0)
        self.tried.penalty += total
        self.tried.broken += broken
        self.add_to_slopes(variable, step)
        self.trail[self.length] = variable
        self.trail_value[self.length], self.trail_step[self.length] = self.point[variable], step
        self.length += 1
        self.point[variable] += step
        self.work += 16 + 4 * (self.columns.start[variable + 1] - first)

    cdef inline double within_bounds(self, Index variable, double step) noexcept nogil:
        cdef double value = self.point[variable]
        return min(max(step, self.lower[variable] - value), self.upper[variable] - value)

    cdef void attempt(self, Index variable, double step) noexcept nogil:
        # Shift a variable, and with it those that rows define in terms of it.
        cdef Index place = self.length
        self.shift(variable, step)
        while place < self.length:
            moved = self.trail[place]
            place += 1
            if not self.leads[moved]:
                continue
            for entry in range(self.columns.start[moved], self.columns.start[moved + 1]):
                row = self.columns.index[entry]
                other = self.follower[row]
                if other < 0 or other == variable or self.length > 2 * self.size:
                    continue
                step = self.target[row] - self.states[row].activity
                step /= self.slope[self.defining_entry[row]]
                step = self.within_bounds(other, rint(step) if self.integral[other] else step)
                if step != 0 and other != moved:
                    self.shift(other, step)

    cdef void take_back(self, Index length) noexcept nogil:
        # Undo the trail down to `length`. The caller restores `tried`.
        while self.length > length:
            self.length -= 1
            variable, step = self.trail[self.length], self.trail_step[self.length]
            self.point[variable] = self.trail_value[self.length]
            self.add_to_slopes(variable, -step)
            for entry in range(self.columns.start[variable], self.columns.start[variable + 1]):
                row = &self.states[self.columns.index[entry]]
                if length:
                    row.activity -= step * (self.slope[entry] + self.square[entry] * step)
                else:
                    row.activity = row.committed

    cdef inline Totals outcome(self, Index variable, double step) noexcept nogil:
        # What a move would add to the cost and to the penalty.
        cdef Index length = self.length
        if self.leads[variable]:
            before, self.tried = self.tried, Totals(0.0, 0.0, 0)
            self.attempt(variable, step)
            self.take_back(length)
            change, self.tried = self.tried, before
            return change
        return Totals(self.cost_change(variable, step), self.penalty_change(variable, step), 0)

    cdef double repair_step(self, const RowState* row, Index variable, Index entry) noexcept nogil:
        # The shortest step that makes a violated row hold, or comes nearest to that.
        cdef double slope = self.slope[entry], square = self.square[entry]
        cdef double need = (row.lower if row.activity < row.lower else row.upper) - row.activity
        if not self.integral[variable]:
            need += copysign(row.tolerance, need)
        if square:
            root = slope * slope + 4 * square * need
            if root < 0:
                step = -slope / (2 * square)
            else:
                step = 2 * need / (slope + copysign(sqrt(root), slope))
        elif slope:
            step = need / slope
        else:
            return 0.0
        if self.integral[variable]:
            step = copysign(ceil(fabs(step)), step)
            overshoot = excess(row, row.activity + step * (slope + square * step))
            if fabs(step) > 1 and overshoot > 0.5 * fabs(slope):
                step -= copysign(1.0, step)
        return self.within_bounds(variable, step)

    cdef double free_step(self, Index variable) noexcept nogil:
        # A step that no row asks for: a flip, one unit, or as far as a row or the cost allows.
        cdef double value = self.point[variable]
        cdef double lower = self.lower[variable], upper = self.upper[variable]
        if self.integral[variable] and upper - lower <= 1:
            return lower + upper - 2 * value
        if self.follows[variable]:
            return 0.0
        cdef double sign = 1.0 if uniform(&self.random) < 0.5 else -1.0
        sign = 1.0 if value <= lower else -1.0 if value >= upper else sign
        if self.integral[variable] and uniform(&self.random) < 0.6:
            return sign
        step = upper - value if sign > 0 else value - lower
        if self.curvature[variable] > 0 and sign * self.gradient[variable] < 0:
            step = min(step, fabs(self.gradient[variable]) / (2 * self.curvature[variable]))
        for entry in range(self.columns.start[variable], self.columns.start[variable + 1]):
            row, slope = &self.states[self.columns.index[entry]], sign * self.slope[entry]
            room = row.upper - row.activity if slope > 0 else row.activity - row.lower
            if slope and room > 2 * row.tolerance:
                step = min(step, (room - row.tolerance) / fabs(slope))
        self.work += 10 + 3 * (self.columns.start[variable + 1] - self.columns.start[variable])
        step = min(step, 1e3 * (1 + fabs(value))) if step < 1e14 else 1 + fabs(value)
        if uniform(&self.random) < 0.5:
            step *= uniform(&self.random) ** 2
        return sign * (max(1.0, floor(step + 1e-9)) if self.integral[variable] else step)

    # Committing them

    cdef void update_cache(self, Index index, RowState old) noexcept nogil:
        # Bring the cached penalties of a row's bits from the row as it was to the row as it is.
        cdef RowState new = self.states[index]
        cdef double reach = self.reach[index]
        cdef double base = penalty(&new, new.committed) - penalty(&old, old.committed)
        least, most = min(new.committed, old.committed), max(new.committed, old.committed)
        if least - reach >= new.lower and most + reach <= new.upper:
            return
        for place in range(self.rows.start[index], self.cached_ends[index]):
            variable = self.rows.index[place]
            change = self.direction[variable] * self.rows.entry[place]
            self.cached_penalty[variable] += (
                penalty(&new, new.committed + change) - penalty(&old, old.committed + change) - base
            )
        self.work += 8 + 3 * (self.cached_ends[index] - self.rows.start[index])

    cdef inline void list_if_violated(self, Index index) noexcept nogil:
        cdef Index place = self.violated_place[index]
        if excess(&self.states[index], self.states[index].activity) > 0:
            if place < 0:
                self.violated[self.num_violated] = index
                self.violated_place[index] = self.num_violated
                self.num_violated += 1
        elif place >= 0:
            self.num_violated -= 1
            last = self.violated[self.num_violated]
            self.violated[place], self.violated_place[last] = last, place
            self.violated_place[index] = -1

    cdef inline void cache(self, Index variable) noexcept nogil:
        if self.keeps_cache and self.is_cached[variable]:
            self.direction[variable] = self.free_step(variable)
            self.cached_penalty[variable] = self.penalty_change(variable, self.direction[variable])

    cdef void commit(self) noexcept nogil:
        for place in range(self.length):
            variable = self.trail[place]
            if self.is_dense:
                self.add_to_gradient(variable, self.trail_step[place])
            for entry in range(self.columns.start[variable], self.columns.start[variable + 1]):
                index = self.columns.index[entry]
                old = self.states[index]
                if old.activity != old.committed:
                    self.states[index].committed = old.activity
                    self.list_if_violated(index)
                    if self.keeps_cache:
                        self.update_cache(index, old)
            self.work += 10 + 4 * (self.columns.start[variable + 1] - self.columns.start[variable])
            if not self.is_unsaved[variable]:
                self.is_unsaved[variable], self.unsaved[self.num_unsaved] = True, variable
                self.num_unsaved += 1
        for place in range(self.length):
            self.cache(self.trail[place])
        self.cost += self.tried.cost
        self.length, self.tried = 0, Totals(0.0, 0.0, 0)
        self.record()

    cdef void record(self) noexcept nogil:
        cdef double violation = 0.0
        if self.num_violated and not self.best_violation:
            return
        for place in range(self.num_violated):
            row = &self.states[self.violated[place]]
            violation += row.unit * excess(row, row.activity)
            if violation > self.best_violation:
                break
        self.work += place if self.num_violated else 0
        if violation < self.best_violation or (not violation and self.cost < self.cutoff()):
            self.best_violation, self.best_cost = violation, self.cost
            for place in range(self.num_unsaved):
                variable = self.unsaved[place]
                self.best[variable], self.is_unsaved[variable] = self.point[variable], False
            self.num_unsaved = 0

    cdef inline double cutoff(self) noexcept nogil:
        return self.best_cost - self.resolution - 1e-11 * fabs(self.best_cost)

    cdef void refresh(self) noexcept nogil:
        # Work everything out from the point, which sheds the rounding errors of the updates.
        cdef int64_t before = self.work
        self.slope[:self.columns.entry.shape[0]], self.gradient[:] = self.columns.entry, self.costs
        self.trail_value[1:self.size + 1] = self.point
        self.point[:] = 0.0
        for index in range(self.num_rows):
            self.states[index].activity = 0.0
        for variable in range(self.size):
            value = self.trail_value[variable + 1]
            if value:
                self.shift(variable, value)
                self.length = 0
                if self.is_dense:
                    self.add_to_gradient(variable, value)
        self.cost, self.num_violated = self.constant + self.tried.cost, 0
        self.tried, self.violated_place[:] = Totals(0.0, 0.0, 0), -1
        for index in range(self.num_rows):
            self.states[index].committed = self.states[index].activity
            self.list_if_violated(index)
        for variable in range(self.size):
            self.cache(variable)
        self.work += self.slope.shape[0] + 5 * (self.size + self.num_rows)
        self.next_refresh = self.work + 200 * (self.work - before)

    cdef inline bint may_go_on(self, int64_t end, Deadline deadline) noexcept nogil:
        if self.work >= self.next_refresh:
            self.refresh()
        if self.work >= self.next_look:
            if deadline.passed():
                return False
            self.next_look = self.work + WORK_PER_LOOK
        return self.work < end and not (self.until_feasible and not self.best_violation)

    # Weights. That of the objective is `scale / cost_unit`, so raising `scale` fades all others.

    cdef void reweigh(self) noexcept nogil:
        # Raise the weights of the violated rows, and the objective's if the cost is an obstacle.
        if not self.best_violation and self.cost >= self.cutoff():
            self.scale *= 1 + (self.rates.pressure if self.num_violated else self.rates.relief)
        for place in range(self.num_violated):
            index = self.violated[place]
            row, old = &self.states[index], self.states[index]
            sign = -1.0 if row.activity < row.lower else 1.0
            weight = &row.weight_below if sign < 0 else &row.weight_above
            rise = self.rates.increment * self.scale * row.unit + self.rates.growth * weight[0]
            weight[0] += rise
            if self.is_priced[index]:
                rise = min(self.rates.multiplier_step * rise / self.scale, 0.1 * row.unit)
                self.add_to_multiplier(index, sign * rise * self.cost_unit)
            if self.keeps_cache:
                self.update_cache(index, old)
            if weight[0] > HEAVIEST * self.scale * row.unit:
                self.scale *= 2
        self.work += 10 + 6 * self.num_violated
        if self.scale > 1e3:
            for index in range(self.num_rows):
                row = &self.states[index]
                row.weight_below = max(row.weight_below / self.scale, row.unit / HEAVIEST)
                row.weight_above = max(row.weight_above / self.scale, row.unit / HEAVIEST)
            self.scale = 1.0
            self.refresh()

    cdef void add_to_multiplier(self, Index index, double change) noexcept nogil:
        # Add a multiple of an equality to the cost, which changes no feasible point's cost.
        for place in range(self.rows.start[index], self.rows.start[index + 1]):
            self.costs[self.rows.index[place]] += change * self.rows.entry[place]
            self.gradient[self.rows.index[place]] += change * self.rows.entry[place]
        self.constant -= change * self.target[index]
        self.cost += change * (self.states[index].activity - self.target[index])
        self.work += self.rows.start[index + 1] - self.rows.start[index]

    # Tabu search

    cdef inline void consider(self, Move* best, Index variable, double step) noexcept nogil:
        if self.is_cached[variable]:
            change = Totals(step * self.gradient[variable], self.cached_penalty[variable], 0)
        else:
            change = self.outcome(variable, step)
        cdef double score = change.cost * self.scale / self.cost_unit + change.penalty
        # Ties go to the variable that has rested longest.
        if score < best.score + 1e-9 and (
            score < best.score - 1e-9 or self.tabu_until[variable] < self.tabu_until[best.variable]
        ):
            best[0] = Move(variable, step, score)

    cdef void scan_row(self, Move* best, Index index) noexcept nogil:
        cdef Index first = self.rows.start[index], end = self.rows.start[index + 1]
        cdef Index place = first + below(&self.random, end - first)
        cdef int64_t limit = self.work + WORK_PER_SCAN
        cdef RowState* row = &self.states[index]
        cdef double sign = 1.0 if row.activity < row.lower else -1.0
        for _count in range(end - first):
            place = place + 1 if place + 1 < end else first
            variable = self.rows.index[place]
            self.work += 3
            if self.tabu_until[variable] > self.iteration:
                continue
            if self.is_cached[variable]:
                step = self.direction[variable]
                step = step if sign * step * self.rows.entry[place] > 0 else 0.0
            else:
                step = self.repair_step(row, variable, self.row_entry[place])
            if step:
                self.consider(best, variable, step)
                if self.work > limit:
                    break

    cdef void scan_variables(self, Move* best, Move* gaining) noexcept nogil:
        # The best moves, of all and of those that lower the cost, in the next stretch of variables.
        cdef Index variable = self.cursor
        cdef int64_t limit = self.work + WORK_PER_SCAN
        cdef double weight = self.scale / self.cost_unit
        for count in range(self.size):
            variable = variable + 1 if variable + 1 < self.size else 0
            self.work += 1
            if self.is_cached[variable]:
                step = self.direction[variable]
                change = step * self.gradient[variable]
                rival = gaining.score if change < 0 else best.score
                score = weight * change + self.cached_penalty[variable]
                if score > rival + 1e-9 and self.work <= limit:
                    continue
            else:
                step = self.free_step(variable)
            if step and self.tabu_until[variable] <= self.iteration:
                change = step * self.gradient[variable]
                self.consider(gaining if change < 0 else best, variable, step)
            if self.work > limit and count >= 64:
                break
        self.cursor = variable
        if gaining.score < best.score:
            best[0] = gaining[0]

    cdef void tabu_move(self) noexcept nogil:
        cdef Move best = Move(-1, 0.0, INFINITY), gaining = best, forced = best
        self.iteration += 1
        self.work += 30
        self.scan_variables(&best, &gaining)
        if best.score > -1e-7 * self.scale and self.num_rows:
            self.reweigh()
            if self.num_violated:
                self.scan_row(&forced, self.violated[below(&self.random, self.num_violated)])
            else:
                forced = gaining
            best = forced if forced.variable >= 0 else best
        if uniform(&self.random) < self.rates.acceptance:
            best.variable = below(&self.random, self.size)
            best.step = self.free_step(best.variable)
        if best.variable >= 0:
            self.attempt(best.variable, best.step)
            self.commit()
            tenure = <int64_t>(self.rates.tenure * uniform(&self.random))
            self.tabu_until[best.variable] = self.iteration + 2 + tenure

    def tabu_search(self, int64_t work, Rates rates, Deadline deadline):
        """Make the best move that is not tabu. At a local minimum, reweigh and force a move."""
        cdef int64_t end = self.work + work
        self.rates, self.keeps_cache = rates, True
        with nogil:
            self.refresh()
            while self.may_go_on(end, deadline):
                self.tabu_move()
        self.keeps_cache, self.iteration = False, self.iteration + <int64_t>rates.tenure + 2

    # Annealing

    cdef Move best_in_row(self, Index index, double price) noexcept nogil:
        # The best of a few moves that help a violated row, with the penalty at this price.
        # If the row holds, the best of those that lower the cost and use the room made in it.
        cdef Index first = self.rows.start[index], end = self.rows.start[index + 1]
        cdef Index place = first + below(&self.random, end - first)
        cdef Index tries = 1 + <Index>(self.rates.tries * uniform(&self.random) ** 2)
        cdef RowState* row = &self.states[index]
        cdef double sign = 1.0 if row.activity < row.lower else -1.0
        cdef Move best = Move(-1, 0.0, INFINITY)
        cdef bint holds = not excess(row, row.activity)
        sign = copysign(1.0, row.committed - row.activity) if holds else sign
        for _count in range(end - first):
            place = place + 1 if place + 1 < end else first
            variable = self.rows.index[place]
            self.work += 2
            if self.is_cached[variable]:
                step = 1 - 2 * self.point[variable]
                if sign * step * self.rows.entry[place] < 0:
                    continue
            elif holds:
                step = self.free_step(variable)
            else:
                step = self.repair_step(row, variable, self.row_entry[place])
            if holds and step * self.gradient[variable] >= 0:
                continue
            if step and self.tabu_until[variable] <= self.iteration:
                change = self.outcome(variable, step)
                score = change.cost + price * change.penalty
                if score < best.score:
                    best = Move(variable, step, score)
                self.work += 4 + self.length
                tries -= 1
                if not tries:
                    break
        self.work += 20
        return best

    cdef inline Index worsened_row(self, Index variable) noexcept nogil:
        for entry in range(self.columns.start[variable], self.columns.start[variable + 1]):
            row = &self.states[self.columns.index[entry]]
            if excess(row, row.activity) > excess(row, row.committed):
                return self.columns.index[entry]
        return -1

    cdef Move fill(self, double price) noexcept nogil:
        # A move that the chain has made room for in a row, or has made cheaper through a product.
        cdef Index moved = self.trail[below(&self.random, self.length)]
        cdef Index first = self.columns.start[moved], end = self.columns.start[moved + 1]
        cdef Move best = Move(-1, 0.0, INFINITY)
        if first < end:
            place = first + below(&self.random, end - first)
            return self.best_in_row(self.columns.index[place], price)
        moved = self.trail[self.length - 1]
        for place in range(self.couplings.start[moved], self.couplings.start[moved + 1]):
            variable = self.couplings.index[place]
            step = self.free_step(variable)
            pull = step * self.couplings.entry[place] * self.trail_step[self.length - 1]
            score = self.cost_change(variable, step) + 2 * pull
            if score < best.score and pull < 0 and self.tabu_until[variable] <= self.iteration:
                best = Move(variable, step, score)
        self.work += 3 * (self.couplings.start[moved + 1] - self.couplings.start[moved])
        return best

    cdef double chain(self, Move move, double threshold, bint fills) noexcept nogil:
        # An ejection chain: make a move, and repair the rows that it breaks until the whole adds
        # at most `threshold`. Returns what it adds, or infinity if it was taken back.
        cdef double price = self.cost_unit / self.scale
        cdef Index place = 0, links = 2 + below(&self.random, <Index>self.rates.links)
        while move.variable >= 0 and self.length <= 2 * self.size:
            self.attempt(move.variable, move.step)
            self.tabu_until[move.variable] = self.iteration + 1
            change = self.tried.cost + price * self.tried.penalty
            if change <= threshold:
                self.commit()
                return change
            move.variable, index, links = -1, -1, links - 1
            while links and index < 0 and place < self.length:
                if self.num_violated + self.tried.broken:
                    index = self.worsened_row(self.trail[place])
                place += index < 0
            if index >= 0:
                move = self.best_in_row(index, price)
            elif links and fills:
                move = self.fill(price)
        self.take_back(0)
        self.tried = Totals(0.0, 0.0, 0)
        return INFINITY

    cdef inline bint annealing_move(self) noexcept nogil:
        # Returns whether a losing move was accepted.
        cdef double chance = uniform(&self.random)
        cdef bint fills = chance < self.rates.fills
        variable = self.cursor = self.cursor + 1 if self.cursor + 1 < self.size else 0
        cdef Move move = Move(variable, self.free_step(variable), 0.0)
        self.iteration += 1
        self.work += 8
        if self.num_rows and not self.iteration & 15:
            self.reweigh()
            if self.num_violated:
                index = self.violated[below(&self.random, self.num_violated)]
                move = self.best_in_row(index, self.cost_unit / self.scale)
        elif self.columns.start[variable] == self.columns.start[variable + 1]:
            # Without rows a chain costs far more than a flip, so it is seldom tried.
            fills = 25 * chance < self.rates.fills
            if not fills and self.cost_change(variable, move.step) > 12 * self.temperature:
                return False
        if not move.step:
            return False
        self.work += 20
        cdef double threshold = -self.temperature * log(1 - uniform(&self.random))
        return 1e-6 * self.temperature < self.chain(move, threshold, fills) < INFINITY

    def anneal(self, int64_t work, Rates rates, Deadline deadline):
        """Steer the temperature so that the share of losing moves accepted follows its target."""
        cdef int64_t start = self.work, count = 0
        cdef double target = rates.acceptance, response = 0.1
        self.rates = rates
        with nogil:
            while self.may_go_on(start + work, deadline):
                if self.annealing_move():
                    self.temperature /= 1 + response
                count += 1
                if not count & 31:
                    progress = <double>(self.work - start) / work
                    if not count & 255:
                        target = rates.acceptance * COOLING ** progress
                    # Respond within about a hundredth of the run, however many moves it has.
                    response = min(0.1, 80 * progress / (target * count))
                    self.temperature *= 1 + 32 * target * response
                    self.temperature = min(max(self.temperature, 1e-100), 1e100)
