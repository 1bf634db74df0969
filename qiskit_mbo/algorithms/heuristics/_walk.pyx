"""Tabu search and annealing on a model's own variables, with a weight on each side of each row.

Both are made of the same moves. A move is first only tried, which updates the rows' activities
and nothing else, and is then committed or taken back. Every loop counts its work, so that a seed
gives one answer.
"""

cimport cython
from libc.math cimport INFINITY, ceil, copysign, fabs, floor, log, rint, sqrt
from libc.stdint cimport int64_t, uint64_t

from qiskit_mbo._runtime cimport Deadline, below, uniform

import numpy as np

# The work between two looks at the clock.
cdef int64_t WORK_PER_LOOK = 200000
# The most work for one scan of the tabu search. Small models are scanned whole.
cdef int64_t WORK_PER_SCAN = 3000
# The share of moves made uphill falls by this factor during an annealing.
cdef double COOLING = 0.02
# Past this many times its first weight, a row's weight would drown the objective in rounding.
cdef double HEAVIEST = 1e7


cdef struct Row:
    double activity, settled  # with the move that is being tried, and without it
    double lower, upper  # both include the tolerance
    double weight_below, weight_above, tolerance
    double unit  # the first weight: one over a typical coefficient


cdef struct Move:
    Py_ssize_t variable
    double step, score


cdef struct Totals:
    double cost, penalty
    Py_ssize_t broken


cdef struct Rates:
    # See `WalkRates`.
    double increment, growth, pressure, relief, tilt, tenure, tries, links, uphill, fills


cdef inline double positive(double value) noexcept nogil:
    return value if value > 0 else 0.0


cdef inline double excess(const Row* row, double activity) noexcept nogil:
    return positive(row.lower - activity) + positive(activity - row.upper)


cdef inline double penalty(const Row* row, double activity) noexcept nogil:
    return (
        row.weight_below * positive(row.lower - activity)
        + row.weight_above * positive(activity - row.upper)
    )


@cython.final
cdef class Walk:
    """A point that moves, and the best one that it has passed. See ``Incidence`` for the model."""

    cdef const Py_ssize_t[::1] column_starts, entry_row, row_starts, row_entry, row_variable
    cdef const Py_ssize_t[::1] link_starts, link_entry, pair_starts, pair_variable
    cdef const Py_ssize_t[::1] defining_entry, follower, cached_ends
    cdef const Py_ssize_t[::1] member_starts, member_of, factor_starts, factor, factor_entry
    cdef const double[::1] member_weight, linear, square, link_value, pair_value, curvature
    cdef const double[::1] lower, upper, row_coefficient, reach, target
    cdef const double[:, ::1] dense
    cdef const unsigned char[::1] integral, is_cached, leads, follows, is_priced
    cdef Rates rates
    cdef Py_ssize_t size, num_rows
    cdef bint is_dense

    cdef Row[::1] rows
    cdef double[::1] costs, slope, gradient, direction, cached_penalty
    cdef int64_t[::1] tabu_until
    cdef Py_ssize_t[::1] violated, violated_place
    cdef Py_ssize_t num_violated, cursor
    cdef double temperature, cost, constant, scale, cost_unit, resolution
    cdef int64_t turn, next_refresh, next_look
    cdef bint keeps_cache
    cdef uint64_t random

    # The move that is being tried: what it shifted, from where, and what that adds up to.
    cdef Py_ssize_t[::1] trail
    cdef double[::1] trail_value, trail_step
    cdef Py_ssize_t length
    cdef Totals tried

    cdef Py_ssize_t[::1] unsaved
    cdef unsigned char[::1] is_unsaved
    cdef Py_ssize_t num_unsaved

    cdef readonly double[::1] point, best
    cdef readonly double best_cost, best_violation
    cdef readonly int64_t work
    cdef public bint until_feasible

    def __init__(self, model):
        self.column_starts, self.entry_row, self.linear = model.columns
        self.row_starts, self.row_variable, self.row_coefficient = model.rows
        self.link_starts, self.link_entry, self.link_value = model.links
        self.pair_starts, self.pair_variable, self.pair_value = model.couplings
        self.member_starts, self.member_of, self.member_weight = model.members
        self.factor_starts, self.factor, self.factor_entry = model.monomials
        self.row_entry, self.square, self.reach = model.row_entry, model.square, model.reach
        self.costs, self.curvature, self.dense = model.costs.copy(), model.curvature, model.dense
        self.lower, self.upper, self.integral = model.lower, model.upper, model.integral
        self.follower, self.defining_entry = model.follower, model.defining_entry
        self.cached_ends = model.cached_ends
        self.target, self.leads, self.follows = model.target, model.leads, model.follows
        self.is_cached, self.is_priced = model.is_cached, model.is_priced
        self.is_dense, self.cost_unit = model.dense.size > 0, model.cost_unit
        self.size, self.num_rows = size, count = len(model.lower), len(model.reach)
        fields = "activity settled lower upper weight_below weight_above tolerance unit".split()
        rows = np.zeros(count, [(name, float) for name in fields])
        rows["lower"], rows["upper"] = model.row_lower, model.row_upper
        rows["tolerance"], rows["unit"] = model.row_tolerance, model.row_unit
        rows["weight_below"] = rows["weight_above"] = model.row_unit
        self.rows, self.slope = rows, np.zeros(len(model.square) + size)
        self.gradient = self.slope[len(model.square):]
        self.point, self.best = np.zeros((2, size))
        self.direction, self.cached_penalty = np.zeros((2, size))
        self.violated, self.violated_place = np.zeros((2, count), np.intp)
        self.tabu_until = np.zeros(size, np.int64)
        self.trail = np.zeros(2 * size + 64, np.intp)
        self.trail_value, self.trail_step = np.zeros((2, len(self.trail)))
        self.unsaved, self.is_unsaved = np.zeros(size, np.intp), np.zeros(size, np.uint8)
        self.scale, self.temperature, self.resolution = 1.0, model.cost_unit / 10, model.resolution

    def restart(self, const double[::1] start, uint64_t seed):
        """Go to ``start``, which becomes the best point. The weights are kept."""
        self.point[:], self.best[:], self.random = start, start, seed
        self.best_cost = self.best_violation = INFINITY
        self.refresh()
        self.record()

    # Trying moves

    cdef inline double cost_change(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef double slope = self.gradient[variable]
        cdef Py_ssize_t place
        if self.is_dense:
            # Dense couplings reach the gradient only when a move is committed.
            for place in range(self.length):
                slope += self.dense[self.trail[place], variable] * self.trail_step[place]
        return step * (slope + self.curvature[variable] * step)

    cdef inline double penalty_change(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef Py_ssize_t entry, first = self.column_starts[variable]
        cdef double total = 0.0, after
        cdef Row* row
        for entry in range(first, self.column_starts[variable + 1]):
            row = &self.rows[self.entry_row[entry]]
            after = row.activity + step * (self.slope[entry] + self.square[entry] * step)
            total += penalty(row, after) - penalty(row, row.activity)
        self.work += 4 + 2 * (self.column_starts[variable + 1] - first)
        return total

    cdef inline void add_to_gradient(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef Py_ssize_t place, first = self.pair_starts[variable]
        cdef double* gradient = &self.gradient[0]
        for place in range(first, self.pair_starts[variable + 1]):
            gradient[self.pair_variable[place]] += step * self.pair_value[place]
        self.work += self.pair_starts[variable + 1] - first

    cdef inline void add_to_slopes(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef Py_ssize_t link
        for link in range(self.link_starts[variable], self.link_starts[variable + 1]):
            self.slope[self.link_entry[link]] += step * self.link_value[link]
        self.work += self.link_starts[variable + 1] - self.link_starts[variable]
        if not self.is_dense:
            self.add_to_gradient(variable, step)
        for link in range(self.member_starts[variable], self.member_starts[variable + 1]):
            self.add_to_factors(self.member_of[link], variable, step * self.member_weight[link])

    cdef inline void add_to_factors(
        self, Py_ssize_t monomial, Py_ssize_t moved, double change
    ) noexcept nogil:
        # Each other factor's slope changes by `change` times the product of the remaining ones.
        cdef Py_ssize_t first = self.factor_starts[monomial], end = self.factor_starts[monomial + 1]
        cdef Py_ssize_t place, zero = 0, zeros = 0
        cdef double value
        self.work += end - first
        for place in range(first, end):
            value = 1.0 if self.factor[place] == moved else self.point[self.factor[place]]
            zeros, zero = zeros + (value == 0), zero + place * (value == 0)
            change *= value + (value == 0)
        if zeros == 1:
            self.slope[self.factor_entry[zero]] += change
        elif not zeros:
            for place in range(first, end):
                if self.factor[place] != moved:
                    self.slope[self.factor_entry[place]] += change / self.point[self.factor[place]]

    cdef void shift(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef Py_ssize_t entry, first = self.column_starts[variable], broken = 0
        cdef double before, after, total = 0.0
        cdef Row* row
        self.tried.cost += self.cost_change(variable, step)
        for entry in range(first, self.column_starts[variable + 1]):
            row = &self.rows[self.entry_row[entry]]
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
        self.work += 16 + 4 * (self.column_starts[variable + 1] - first)

    cdef inline double within_bounds(self, Py_ssize_t variable, double step) noexcept nogil:
        cdef double value = self.point[variable]
        return min(max(step, self.lower[variable] - value), self.upper[variable] - value)

    cdef void attempt(self, Py_ssize_t variable, double step) noexcept nogil:
        # Shift a variable, and with it those that rows define in terms of it.
        cdef Py_ssize_t place = self.length, moved, entry, row, other
        self.shift(variable, step)
        while place < self.length:
            moved = self.trail[place]
            place += 1
            if not self.leads[moved]:
                continue
            for entry in range(self.column_starts[moved], self.column_starts[moved + 1]):
                row = self.entry_row[entry]
                other = self.follower[row]
                if other < 0 or other == variable or self.length > 2 * self.size:
                    continue
                step = self.target[row] - self.rows[row].activity
                step /= self.slope[self.defining_entry[row]]
                step = self.within_bounds(other, rint(step) if self.integral[other] else step)
                if step != 0 and other != moved:
                    self.shift(other, step)

    cdef void take_back(self, Py_ssize_t length) noexcept nogil:
        # Undo the trail down to `length`. The caller restores `tried`.
        cdef Py_ssize_t variable, entry
        cdef double step
        cdef Row* row
        while self.length > length:
            self.length -= 1
            variable, step = self.trail[self.length], self.trail_step[self.length]
            self.point[variable] = self.trail_value[self.length]
            self.add_to_slopes(variable, -step)
            for entry in range(self.column_starts[variable], self.column_starts[variable + 1]):
                row = &self.rows[self.entry_row[entry]]
                if length:
                    row.activity -= step * (self.slope[entry] + self.square[entry] * step)
                else:
                    row.activity = row.settled

    cdef inline Totals outcome(self, Py_ssize_t variable, double step) noexcept nogil:
        # What a move would add to the cost and to the penalty.
        cdef Totals before, change
        cdef Py_ssize_t length = self.length
        if self.leads[variable]:
            before, self.tried = self.tried, Totals(0.0, 0.0, 0)
            self.attempt(variable, step)
            self.take_back(length)
            change, self.tried = self.tried, before
            return change
        return Totals(self.cost_change(variable, step), self.penalty_change(variable, step), 0)

    cdef inline double mending_step(
        self, const Row* row, Py_ssize_t variable, Py_ssize_t entry
    ) noexcept nogil:
        # The shortest step that makes a violated row hold, or comes nearest to that.
        cdef double slope = self.slope[entry], square = self.square[entry], step, root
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
            if fabs(step) > 1 and (
                excess(row, row.activity + step * (slope + square * step)) > 0.5 * fabs(slope)
            ):
                step -= copysign(1.0, step)
        return self.within_bounds(variable, step)

    cdef double free_step(self, Py_ssize_t variable) noexcept nogil:
        # A step that no row asks for: a flip, one unit, or as far as a row or the cost allows.
        cdef double value = self.point[variable], step, slope, room
        cdef double lower = self.lower[variable], upper = self.upper[variable]
        cdef Py_ssize_t entry
        cdef Row* row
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
        for entry in range(self.column_starts[variable], self.column_starts[variable + 1]):
            row, slope = &self.rows[self.entry_row[entry]], sign * self.slope[entry]
            room = row.upper - row.activity if slope > 0 else row.activity - row.lower
            if slope and room > 2 * row.tolerance:
                step = min(step, (room - row.tolerance) / fabs(slope))
        self.work += 10 + 3 * (self.column_starts[variable + 1] - self.column_starts[variable])
        step = min(step, 1e3 * (1 + fabs(value))) if step < 1e14 else 1 + fabs(value)
        if uniform(&self.random) < 0.5:
            step *= uniform(&self.random) ** 2
        return sign * (max(1.0, floor(step + 1e-9)) if self.integral[variable] else step)

    # Committing them

    cdef void update_cache(self, Py_ssize_t index, Row old) noexcept nogil:
        # Bring the cached penalties of a row's bits from the row as it was to the row as it is.
        cdef Row new = self.rows[index]
        cdef double reach = self.reach[index], change
        cdef double base = penalty(&new, new.settled) - penalty(&old, old.settled)
        cdef Py_ssize_t place, variable
        if (
            min(new.settled, old.settled) - reach >= new.lower
            and max(new.settled, old.settled) + reach <= new.upper
        ):
            return
        for place in range(self.row_starts[index], self.cached_ends[index]):
            variable = self.row_variable[place]
            change = self.direction[variable] * self.row_coefficient[place]
            self.cached_penalty[variable] += (
                penalty(&new, new.settled + change) - penalty(&old, old.settled + change) - base
            )
        self.work += 8 + 3 * (self.cached_ends[index] - self.row_starts[index])

    cdef inline void list_if_violated(self, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t place = self.violated_place[index], last
        if excess(&self.rows[index], self.rows[index].activity) > 0:
            if place < 0:
                self.violated[self.num_violated] = index
                self.violated_place[index] = self.num_violated
                self.num_violated += 1
        elif place >= 0:
            self.num_violated -= 1
            last = self.violated[self.num_violated]
            self.violated[place], self.violated_place[last] = last, place
            self.violated_place[index] = -1

    cdef inline void cache(self, Py_ssize_t variable) noexcept nogil:
        if self.keeps_cache and self.is_cached[variable]:
            self.direction[variable] = self.free_step(variable)
            self.cached_penalty[variable] = self.penalty_change(variable, self.direction[variable])

    cdef void commit(self) noexcept nogil:
        cdef Py_ssize_t place, variable, entry, index
        cdef Row old
        for place in range(self.length):
            variable = self.trail[place]
            if self.is_dense:
                self.add_to_gradient(variable, self.trail_step[place])
            for entry in range(self.column_starts[variable], self.column_starts[variable + 1]):
                index = self.entry_row[entry]
                old = self.rows[index]
                if old.activity != old.settled:
                    self.rows[index].settled = old.activity
                    self.list_if_violated(index)
                    if self.keeps_cache:
                        self.update_cache(index, old)
            self.work += 10 + 4 * (self.column_starts[variable + 1] - self.column_starts[variable])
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
        cdef Py_ssize_t place, variable
        cdef Row* row
        if self.num_violated and not self.best_violation:
            return
        for place in range(self.num_violated):
            row = &self.rows[self.violated[place]]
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
        cdef Py_ssize_t variable, index
        cdef int64_t before = self.work
        cdef double value
        self.slope[:self.linear.shape[0]], self.gradient[:] = self.linear, self.costs
        self.trail_value[1:self.size + 1] = self.point
        self.point[:] = 0.0
        for index in range(self.num_rows):
            self.rows[index].activity = 0.0
        for variable in range(self.size):
            value = self.trail_value[variable + 1]
            if value:
                self.shift(variable, value)
                self.length = 0
                if self.is_dense:
                    self.add_to_gradient(variable, value)
        self.cost, self.num_violated = self.constant + self.tried.cost, 0
        self.tried = Totals(0.0, 0.0, 0)
        for index in range(self.num_rows):
            self.rows[index].settled, self.violated_place[index] = self.rows[index].activity, -1
            self.list_if_violated(index)
        for variable in range(self.size):
            self.cache(variable)
        self.work += self.slope.shape[0] + 5 * (self.size + self.num_rows)
        self.next_refresh = self.work + 200 * (self.work - before)

    cdef inline bint goes_on(self, int64_t end, Deadline deadline) noexcept nogil:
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
        cdef Py_ssize_t place, index
        cdef double rise, sign
        cdef double* weight
        cdef Row old
        cdef Row* row
        if not self.best_violation and self.cost >= self.cutoff():
            self.scale *= 1 + (self.rates.pressure if self.num_violated else self.rates.relief)
        for place in range(self.num_violated):
            index = self.violated[place]
            row, old = &self.rows[index], self.rows[index]
            sign = -1.0 if row.activity < row.lower else 1.0
            weight = &row.weight_below if sign < 0 else &row.weight_above
            rise = self.rates.increment * self.scale * row.unit + self.rates.growth * weight[0]
            weight[0] += rise
            if self.is_priced[index]:
                rise = min(self.rates.tilt * rise / self.scale, 0.1 * row.unit)
                self.add_to_multiplier(index, sign * rise * self.cost_unit)
            if self.keeps_cache:
                self.update_cache(index, old)
            if weight[0] > HEAVIEST * self.scale * row.unit:
                self.scale *= 2
        self.work += 10 + 6 * self.num_violated
        if self.scale > 1e3:
            for index in range(self.num_rows):
                row = &self.rows[index]
                row.weight_below = max(row.weight_below / self.scale, row.unit / HEAVIEST)
                row.weight_above = max(row.weight_above / self.scale, row.unit / HEAVIEST)
            self.scale = 1.0
            self.refresh()

    cdef void add_to_multiplier(self, Py_ssize_t index, double change) noexcept nogil:
        # Add a multiple of an equality to the cost, which changes no feasible point's cost.
        cdef Py_ssize_t place
        for place in range(self.row_starts[index], self.row_starts[index + 1]):
            self.costs[self.row_variable[place]] += change * self.row_coefficient[place]
            self.gradient[self.row_variable[place]] += change * self.row_coefficient[place]
        self.constant -= change * self.target[index]
        self.cost += change * (self.rows[index].activity - self.target[index])
        self.work += self.row_starts[index + 1] - self.row_starts[index]

    # Tabu search

    cdef inline void consider(self, Move* best, Py_ssize_t variable, double step) noexcept nogil:
        cdef Totals change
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

    cdef void scan_row(self, Move* best, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t first = self.row_starts[index], end = self.row_starts[index + 1]
        cdef Py_ssize_t place = first + below(&self.random, end - first), variable, _count
        cdef int64_t limit = self.work + WORK_PER_SCAN
        cdef Row* row = &self.rows[index]
        cdef double step, sign = 1.0 if row.activity < row.lower else -1.0
        for _count in range(end - first):
            place = place + 1 if place + 1 < end else first
            variable = self.row_variable[place]
            self.work += 3
            if self.tabu_until[variable] > self.turn:
                continue
            if self.is_cached[variable]:
                step = self.direction[variable]
                step = step if sign * step * self.row_coefficient[place] > 0 else 0.0
            else:
                step = self.mending_step(row, variable, self.row_entry[place])
            if step:
                self.consider(best, variable, step)
                if self.work > limit:
                    break

    cdef void scan_variables(self, Move* best, Move* gaining) noexcept nogil:
        # The best moves, of all and of those that lower the cost, in the next stretch of variables.
        cdef Py_ssize_t variable = self.cursor, count
        cdef int64_t limit = self.work + WORK_PER_SCAN
        cdef double step, change, weight = self.scale / self.cost_unit
        for count in range(self.size):
            variable = variable + 1 if variable + 1 < self.size else 0
            self.work += 1
            if self.is_cached[variable]:
                step = self.direction[variable]
                change = step * self.gradient[variable]
                if weight * change + self.cached_penalty[variable] > 1e-9 + (
                    gaining.score if change < 0 else best.score
                ) and self.work <= limit:
                    continue
            else:
                step = self.free_step(variable)
            if step and self.tabu_until[variable] <= self.turn:
                change = step * self.gradient[variable]
                self.consider(gaining if change < 0 else best, variable, step)
            if self.work > limit and count >= 64:
                break
        self.cursor = variable
        if gaining.score < best.score:
            best[0] = gaining[0]

    cdef void tabu_move(self) noexcept nogil:
        cdef Move best = Move(-1, 0.0, INFINITY), gaining = best, forced = best
        self.turn += 1
        self.work += 30
        self.scan_variables(&best, &gaining)
        if best.score > -1e-7 * self.scale and self.num_rows:
            self.reweigh()
            if self.num_violated:
                self.scan_row(&forced, self.violated[below(&self.random, self.num_violated)])
            else:
                forced = gaining
            best = forced if forced.variable >= 0 else best
        if uniform(&self.random) < self.rates.uphill:
            best.variable = below(&self.random, self.size)
            best.step = self.free_step(best.variable)
        if best.variable >= 0:
            self.attempt(best.variable, best.step)
            self.commit()
            self.tabu_until[best.variable] = (
                self.turn + 2 + <int64_t>(self.rates.tenure * uniform(&self.random))
            )

    def tabu_search(self, int64_t work, Rates rates, Deadline deadline):
        """Make the best move that is not tabu. At a local minimum, reweigh and force a move."""
        cdef int64_t end = self.work + work
        self.rates, self.keeps_cache = rates, True
        with nogil:
            self.refresh()
            while self.goes_on(end, deadline):
                self.tabu_move()
        self.keeps_cache, self.turn = False, self.turn + <int64_t>rates.tenure + 2

    # Annealing

    cdef Move mend(self, Py_ssize_t index, double price) noexcept nogil:
        # The best of a few moves that help a violated row, with the penalty at this price.
        # If the row holds, the best of those that lower the cost and use the room made in it.
        cdef Py_ssize_t first = self.row_starts[index], end = self.row_starts[index + 1]
        cdef Py_ssize_t place = first + below(&self.random, end - first), variable, _count
        cdef Py_ssize_t tries = 1 + <Py_ssize_t>(self.rates.tries * uniform(&self.random) ** 2)
        cdef Row* row = &self.rows[index]
        cdef double step, score, sign = 1.0 if row.activity < row.lower else -1.0
        cdef Move best = Move(-1, 0.0, INFINITY)
        cdef Totals change
        cdef bint holds = not excess(row, row.activity)
        sign = copysign(1.0, row.settled - row.activity) if holds else sign
        for _count in range(end - first):
            place = place + 1 if place + 1 < end else first
            variable = self.row_variable[place]
            self.work += 2
            if self.is_cached[variable]:
                step = 1 - 2 * self.point[variable]
                if sign * step * self.row_coefficient[place] < 0:
                    continue
            elif holds:
                step = self.free_step(variable)
            else:
                step = self.mending_step(row, variable, self.row_entry[place])
            if holds and step * self.gradient[variable] >= 0:
                continue
            if step and self.tabu_until[variable] <= self.turn:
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

    cdef inline Py_ssize_t worsened_row(self, Py_ssize_t variable) noexcept nogil:
        cdef Py_ssize_t entry
        cdef Row* row
        for entry in range(self.column_starts[variable], self.column_starts[variable + 1]):
            row = &self.rows[self.entry_row[entry]]
            if excess(row, row.activity) > excess(row, row.settled):
                return self.entry_row[entry]
        return -1

    cdef Move fill(self, double price) noexcept nogil:
        # A move that the chain has made room for in a row, or has made cheaper through a product.
        cdef Py_ssize_t moved = self.trail[below(&self.random, self.length)], place, variable
        cdef Py_ssize_t first = self.column_starts[moved], end = self.column_starts[moved + 1]
        cdef Move best = Move(-1, 0.0, INFINITY)
        cdef double step, pull, score
        if first < end:
            return self.mend(self.entry_row[first + below(&self.random, end - first)], price)
        moved = self.trail[self.length - 1]
        for place in range(self.pair_starts[moved], self.pair_starts[moved + 1]):
            variable = self.pair_variable[place]
            step = self.free_step(variable)
            pull = step * self.pair_value[place] * self.trail_step[self.length - 1]
            score = self.cost_change(variable, step) + 2 * pull
            if score < best.score and pull < 0 and self.tabu_until[variable] <= self.turn:
                best = Move(variable, step, score)
        self.work += 3 * (self.pair_starts[moved + 1] - self.pair_starts[moved])
        return best

    cdef double chain(self, Move move, double threshold, bint is_strict, bint fills) noexcept nogil:
        # An ejection chain: make a move, and mend the rows that it breaks until the whole adds
        # at most `threshold`. Returns what it adds, or infinity if it was taken back.
        cdef double price = self.cost_unit / self.scale, change
        cdef Py_ssize_t place = 0, index
        cdef Py_ssize_t links = 2 + below(&self.random, <Py_ssize_t>self.rates.links)
        if is_strict and uniform(&self.random) < 0.5:
            price *= 100
        while move.variable >= 0 and self.length <= 2 * self.size:
            self.attempt(move.variable, move.step)
            self.tabu_until[move.variable] = self.turn + 1
            change = self.tried.cost + price * self.tried.penalty
            if change <= threshold and not (is_strict and self.tried.broken > 0):
                self.commit()
                return change
            move.variable, links = -1, links - 1
            index = -1
            while links and index < 0 and place < self.length:
                if self.num_violated + self.tried.broken:
                    index = self.worsened_row(self.trail[place])
                place += index < 0
            if index >= 0:
                move = self.mend(index, price)
            elif links and fills:
                move = self.fill(price)
        self.take_back(0)
        self.tried = Totals(0.0, 0.0, 0)
        return INFINITY

    cdef inline bint annealing_move(self, bint is_strict) noexcept nogil:
        # Returns whether a move uphill was made.
        cdef Py_ssize_t variable, index
        cdef double chance = uniform(&self.random)
        cdef bint fills = chance < self.rates.fills
        variable = self.cursor = self.cursor + 1 if self.cursor + 1 < self.size else 0
        cdef Move move = Move(variable, self.free_step(variable), 0.0)
        self.turn += 1
        self.work += 8
        if self.num_rows and not self.turn & 15 and (self.num_violated or not is_strict):
            self.reweigh()
            if self.num_violated:
                index = self.violated[below(&self.random, self.num_violated)]
                move = self.mend(index, self.cost_unit / self.scale)
        elif self.column_starts[variable] == self.column_starts[variable + 1]:
            # Without rows a chain costs far more than a flip, so it is seldom tried.
            fills = 25 * chance < self.rates.fills
            if not fills and self.cost_change(variable, move.step) > 12 * self.temperature:
                return False
        if not move.step:
            return False
        self.work += 20
        cdef double threshold = -self.temperature * log(1 - uniform(&self.random))
        return 1e-6 * self.temperature < self.chain(move, threshold, is_strict, fills) < INFINITY

    def anneal(
        self, int64_t work, Rates rates, double heat, bint is_strict, Deadline deadline
    ):
        """Steer the temperature so that the share of moves made uphill falls.

        Where costs differ widely, small moves alone make up that share. So the temperature also
        stays above a floor, which falls from ``heat`` times the steepest slope.
        With ``is_strict`` no move adds to the number of violated rows.
        """
        cdef int64_t start = self.work, count = 0
        cdef double wanted = rates.uphill, response = 0.1, progress, cold = self.temperature
        cdef double hot = max(cold * 1e-9, heat * np.abs(self.gradient).max()), least = 0.0
        self.rates = rates
        with nogil:
            while self.goes_on(start + work, deadline):
                if self.annealing_move(is_strict):
                    self.temperature /= 1 + response
                count += 1
                if not count & 31:
                    progress = <double>(self.work - start) / work
                    if not count & 255:
                        wanted = rates.uphill * COOLING ** progress
                        least = hot * (cold / hot) ** (progress / 0.8) if heat else 0.0
                    # Respond within about a hundredth of the run, however many moves it has.
                    response = min(0.1, 80 * progress / (wanted * count))
                    self.temperature *= 1 + 32 * wanted * response
                    self.temperature = min(max(self.temperature, least, 1e-100), 1e100)
