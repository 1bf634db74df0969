# cython: infer_types=True
"""The compiled subproblem solver: simplex methods, and Benders bounds on the bits.

A library solves one LP about as quickly. But a search solves millions that differ in a few bounds,
and rules out most of them by a bound before any pivot. ``compiled.StandardForm`` is the input.

``Simplex`` has the pricing (``choose_leaving``, ``choose_entering``), the two ratio tests and the
``pivot``. ``Subproblem`` has the Benders bounds (``benders_term``, ``find_cut``), and
``SampleBatch`` screens samples by them.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from qiskit_mbo._runtime cimport uniform_at

# A sum this much smaller than its terms is what rounding has left of zero.
cdef double CANCELLED = 1e-11
cdef double ROUNDING = 1e-14
# Relative to the terms of a column's own reduced cost, so that one large cost hides no other.
cdef double DUAL_TOLERANCE = 1e-12
# How many times that the slope of a superbasic variable may be at an optimum.
cdef double NEWTON_ALLOWANCE = 1e4
# The least pivot of a solve, and of the second one that follows a failure.
cdef double LEAST_PIVOT = 1e-7, LAST_RESORT_PIVOT = 1e-12
# A Benders bound is lowered by this share of each of its terms before it rules a sample out.
cdef double SAFETY = 1e-9
# Rounding errors build up in an inverse, so it is made afresh after this many pivots for each row.
cdef Index LIFETIME = 100
cdef Index MANY_BITS = -2


cdef inline double cancel(double one, double other) noexcept nogil:
    return one + other if fabs(one + other) > CANCELLED * fabs(one) else 0.0


cdef class SparseLines:
    """Line ``i`` of a compressed sparse matrix is from ``start[i]`` to ``start[i + 1]``."""

    def __init__(self, matrix):
        self.start, self.index = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        self.entry = np.array(matrix.data, dtype=float)


cdef class Simplex:
    """The revised simplex method with bounds, on one block at a time, from its last basis.

    The dual simplex method makes the point feasible, and solves a linear program. An active-set
    method with superbasic variables (Murtagh and Saunders, 1978) then minimizes a quadratic cost.
    Values and duals are refined against the matrix itself, so an inverse that has drifted can
    cause a failure but no wrong answer.

    The selected block has the variables from ``first`` to ``stop`` and the rows from ``top`` to
    ``bottom``. Entry ``(i, c)`` of its basis inverse is at ``origin + c * height + i``.
    ``work`` counts about a unit for each nanosecond, and is the same on every machine.
    """

    def __init__(self, form):
        num_rows, count = form.matrix.shape
        heights, sizes = np.diff(form.first_row), np.abs(np.r_[form.cost, form.hessian.data])
        self.columns, self.rows = form.columns, form.rows
        capacity = int(form.num_curved.max(initial=0)) + 16
        self.first_variable, self.first_row = form.first_variable, form.first_row
        self.inverse_at, self.starts = np.r_[0, np.cumsum(heights**2)], form.starts
        self.band, self.envelope, self.is_curved = form.band, form.envelope, form.num_curved > 0
        self.primal_tolerance, self.least_cost = form.tolerance, sizes[sizes > 0].min(initial=1.0)
        self.lower, self.upper, self.cost, self.value, self.pivot_row = np.zeros((5, count))
        self.gradient, self.reduced, self.dual_tolerance, self.ray = np.zeros((4, count))
        self.duals, self.edge_weight, self.column, self.residual = np.zeros((4, num_rows))
        self.basic, self.column_support, self.curved_rows = np.zeros((3, num_rows), np.intp)
        self.inverse, self.pulled = np.empty((heights**2).sum()), np.zeros(num_rows)
        self.slope, self.slope_tolerance, self.step = np.zeros((3, capacity))
        self.factor = np.empty((capacity, capacity))
        self.directions = np.empty((capacity, heights.max(initial=1)))
        self.superbasic, self.row_support = np.zeros(capacity, np.intp), np.zeros(count, np.intp)
        self.role, self.is_priced = np.zeros(count, np.uint8), np.zeros(len(heights), np.uint8)
        self.age, self.leeway = np.full(len(heights), -1, np.intp), form.leeway

    cdef bint is_spent(self) noexcept nogil:
        if self.work > self.next_check:
            self.next_check = self.work + 1e5
            if self.deadline.passed():
                self.budget = -1
        return self.work > self.budget

    cdef void select(self, Index block) noexcept nogil:
        self.first, self.stop = self.first_variable[block], self.first_variable[block + 1]
        self.top, self.bottom = self.first_row[block], self.first_row[block + 1]
        self.block, self.height = block, self.bottom - self.top
        self.origin = self.inverse_at[block] - self.top * (self.height + 1)

    cdef void reset(self, Index start) noexcept nogil:
        """Return to the slack basis, with the values of a numbered starting point.

        Those are zero, the middle of the bounds, the lower ones, the upper ones, and then random.
        """
        cdef double lower, upper, share = 0.5 if start == 1 else start - 2.0
        for i in range(self.inverse_at[self.block], self.inverse_at[self.block + 1]):
            self.inverse[i] = 0.0
        for k in range(self.first, self.stop):
            self.role[k], self.value[k] = NONBASIC, 0.0
            if start:
                share = 2 * uniform_at(start, k) - 0.5 if start > 3 else share
                lower = self.lower[k] if self.lower[k] > -INFINITY else min(self.upper[k], 0) - 10
                upper = self.upper[k] if self.upper[k] < INFINITY else max(lower, 0) + 10
                self.value[k] = upper if share >= 1 else lower + max(share, 0) * (upper - lower)
        for i in range(self.top, self.bottom):
            k = self.stop - self.bottom + i
            self.basic[i], self.role[k], self.duals[i], self.edge_weight[i] = k, BASIC, 0.0, 1.0
            self.inverse[self.origin + i * self.height + i] = 1.0
        self.age[self.block], self.is_priced[self.block] = 0, False
        self.work += 0.2 * self.height * self.height + 2 * (self.stop - self.first)

    cdef Status solve(self, double cutoff) noexcept nogil:
        """Solve at the present bounds and costs. A linear block gives up above ``cutoff``."""
        if not 0 <= self.age[self.block] < LIFETIME * (self.height + 10):
            self.reset(0)
        self.least_pivot = LEAST_PIVOT
        cdef Status status = self.iterate(cutoff)
        if (status == FAILED or status == UNBOUNDED) and not self.is_spent():
            self.reset(0)
            self.least_pivot = LAST_RESORT_PIVOT
            status = self.iterate(cutoff)
        return status

    cdef Status iterate(self, double cutoff) noexcept nogil:
        """Run both methods until their answer passes the primal and the dual residual check."""
        # In a curved block the reduced costs only guide the way to a feasible point.
        cdef bint old_will_do = self.is_curved[self.block] and self.age[self.block]
        if not (self.is_priced[self.block] or old_will_do):
            self.price()
        self.place_nonbasics()
        self.refine_values()
        for _ in range(4):
            status = self.dual_simplex(INFINITY if self.is_curved[self.block] else cutoff)
            if status == OPTIMAL:
                status = self.active_set()
            if status != OPTIMAL or (self.refine_values() and self.choose_leaving() < 0):
                return status
        return FAILED

    cdef double objective(self) noexcept nogil:
        # The gradient is c + Hv, and is up to date once the block is priced.
        cdef double total = 0.0
        for k in range(self.first, self.stop):
            total += (self.cost[k] + self.gradient[k]) * self.value[k]
        return total / 2

    cdef void place_nonbasics(self) noexcept nogil:
        """Put them within bounds: in a linear block, at the bound that is dual feasible."""
        cdef bint is_linear = not self.is_curved[self.block]
        for k in range(self.first, self.stop):
            if self.role[k] != BASIC:
                wanted = self.lower[k] if self.reduced[k] > 0 else self.upper[k]
                if not is_linear or self.reduced[k] == 0 or fabs(wanted) == INFINITY:
                    wanted = min(max(self.value[k], self.lower[k]), self.upper[k])
                self.value[k], self.role[k] = wanted, NONBASIC

    cdef bint refine_values(self) noexcept nogil:
        """Correct the basic values by the rows' residuals. Returns whether those were small."""
        cdef double value, allowed, largest = 1.0
        cdef bint was_small = True
        for i in range(self.top, self.bottom):
            self.residual[i], self.column[i] = 0.0, 0.0
        for k in range(self.first, self.stop):
            value = self.value[k]
            if value != 0:
                largest = max(largest, fabs(value))
                for e in range(self.columns.start[k], self.columns.start[k + 1]):
                    self.residual[self.columns.index[e]] -= self.columns.entry[e] * value
        self.rounding = ROUNDING * largest
        for c in range(self.top, self.bottom):
            value, at = self.residual[c], self.origin + c * self.height
            allowed = self.primal_tolerance[self.stop - self.bottom + c]
            if fabs(value) > 1e-4 * allowed:
                was_small &= fabs(value) <= allowed + self.rounding
                for i in range(self.top, self.bottom):
                    self.column[i] += value * self.inverse[at + i]
                self.work += 0.3 * self.height
        for i in range(self.top, self.bottom):
            self.value[self.basic[i]] += self.column[i]
        self.work += 60 + 3 * (self.stop - self.first) + 10 * self.height
        return was_small

    cdef bint price(self) noexcept nogil:
        """Compute the duals and reduced costs. Returns whether those of the basis came to zero."""
        cdef Index i, c, k, j, at, count, _
        cdef double total
        for k in range(self.first, self.stop):
            self.gradient[k] = self.cost[k]
        for k in range(self.first, self.stop if self.is_curved[self.block] else 0):
            total, at = self.value[k], self.band[k, 2]
            if total != 0:
                for j in range(self.band[k, 0], self.band[k, 1]):
                    self.gradient[j] += total * self.envelope[at + j]
                self.work += 5 + 0.3 * (self.band[k, 1] - self.band[k, 0])
        for _ in range(5):
            count = 0
            for i in range(self.top, self.bottom):
                total = self.reduced_cost(self.basic[i])
                self.column_support[count], self.residual[count] = i, total
                count += total != 0
            self.work += self.height * (6 + 0.7 * count)
            if not count:
                break
            for c in range(self.top, self.bottom):
                # A row whose slack is basic has no dual.
                total, at, k = 0.0, self.origin + c * self.height, self.stop - self.bottom + c
                for j in range(0 if self.role[k] == BASIC else count):
                    total += self.residual[j] * self.inverse[at + self.column_support[j]]
                self.duals[c] = 0.0 if self.role[k] == BASIC else cancel(self.duals[c], total)
        for k in range(self.first, self.stop):
            self.reduced[k] = 0.0 if self.role[k] == BASIC else self.reduced_cost(k)
        self.work += 40 + 3 * (self.columns.start[self.stop] - self.columns.start[self.first])
        self.is_priced[self.block] = True
        return not count

    cdef inline double reduced_cost(self, Index k) noexcept nogil:
        """It is zero if it is within the column's dual tolerance, which is set here too."""
        cdef double term, total = self.gradient[k]
        cdef double size = self.least_cost + fabs(self.cost[k]) + fabs(total)
        for e in range(self.columns.start[k], self.columns.start[k + 1]):
            term = self.columns.entry[e] * self.duals[self.columns.index[e]]
            total, size = total - term, size + fabs(term)
        self.dual_tolerance[k] = DUAL_TOLERANCE * size
        return total if fabs(total) > DUAL_TOLERANCE * size else 0.0

    cdef void compute_column(self, Index k) noexcept nogil:
        """The basis inverse times a column: how far each basic value falls as its value rises."""
        cdef Index i, e, at, count = 0, top = self.top, bottom = self.bottom
        for i in range(top, bottom):
            self.column[i] = 0.0
        for e in range(self.columns.start[k], self.columns.start[k + 1]):
            entry, at = self.columns.entry[e], self.origin + self.columns.index[e] * self.height
            for i in range(top, bottom):
                self.column[i] = cancel(self.column[i], entry * self.inverse[at + i])
            self.work += 10 + 0.7 * self.height
        for i in range(top, bottom):
            self.column_support[count] = i
            count += self.column[i] != 0
        self.column_size = count

    cdef void compute_row(self, Index row) noexcept nogil:
        """A row of the basis inverse times the matrix, for the variables that can move."""
        cdef Index c, e, k, count = 0
        for e in range(self.row_size):
            self.pivot_row[self.row_support[e]] = 0.0
        for c in range(self.top, self.bottom):
            weight = self.inverse[self.origin + c * self.height + row]
            if weight == 0:
                continue
            for e in range(self.rows.start[c], self.rows.start[c + 1]):
                k = self.rows.index[e]
                if self.lower[k] < self.upper[k] and self.role[k] != BASIC:
                    self.row_support[count] = k
                    count += self.pivot_row[k] == 0
                    total = cancel(self.pivot_row[k], weight * self.rows.entry[e])
                    self.pivot_row[k] = total if total != 0 else 1e-300
            self.work += 10 + 2 * (self.rows.start[c + 1] - self.rows.start[c])
        self.row_size = count
        self.work += self.height + 5 * count

    cdef void pivot(self, Index row, Index entering) noexcept nogil:
        """Make the variable whose column was computed last the basic one of ``row``."""
        cdef double share, old, new, norm = 0.0, reciprocal = 1 / self.column[row]
        for c in range(self.top, self.bottom):
            at = self.origin + c * self.height
            share = self.inverse[at + row] * reciprocal
            if share == 0:
                continue
            for e in range(self.column_size):
                i = self.column_support[e]
                old = self.inverse[at + i]
                new = cancel(old, -share * self.column[i])
                self.inverse[at + i] = new
                self.edge_weight[i] += new * new - old * old
            self.inverse[at + row], norm = share, norm + share * share
            self.work += 8 + 1.5 * self.column_size
        self.role[self.basic[row]], self.role[entering] = NONBASIC, BASIC
        self.basic[row], self.edge_weight[row] = entering, norm
        self.age[self.block] += 1
        self.is_priced[self.block] = False
        self.work += 50 + 3 * self.height

    cdef Status dual_simplex(self, double cutoff) noexcept nogil:
        """Bring the basic variables within bounds, unless the cost then passes ``cutoff``."""
        cdef double bound, sign, move, ratio, objective = self.objective()
        for _ in range(100 + 10 * (self.stop - self.first)):
            row = self.choose_leaving()
            if row < 0:
                return OPTIMAL
            if objective > cutoff:
                # The cost is a lower bound only if the true reduced costs are dual feasible.
                if self.price() and self.choose_entering(0) < 0 and self.refine_values():
                    if self.objective() > cutoff:
                        return CUT_OFF
                cutoff = INFINITY
                continue
            if self.is_spent():
                break
            leaving = self.basic[row]
            sign = 1.0 if self.value[leaving] < self.lower[leaving] else -1.0
            bound = self.lower[leaving] if sign > 0 else self.upper[leaving]
            self.compute_row(row)
            entering = self.dual_ratio_test(sign)
            if entering < 0:
                return INFEASIBLE if self.proves_infeasible(row, sign) else FAILED
            self.compute_column(entering)
            if not fabs(self.column[row] / self.pivot_row[entering] - 1) < 1e-6:
                break
            move = (self.value[leaving] - bound) / self.column[row]
            for e in range(self.column_size):
                i = self.column_support[e]
                self.value[self.basic[i]] -= move * self.column[i]
            self.value[entering] += move
            objective += self.reduced[entering] * move
            ratio = self.reduced[entering] / self.column[row]
            for e in range(self.row_size):
                self.reduced[self.row_support[e]] -= ratio * self.pivot_row[self.row_support[e]]
            self.value[leaving], self.reduced[leaving], self.reduced[entering] = bound, -ratio, 0.0
            self.pivot(row, entering)
        return FAILED

    cdef Index choose_leaving(self) noexcept nogil:
        """Dual steepest-edge pricing (Forrest and Goldfarb, 1992). −1 means primal feasible."""
        best, most = -1, 0.0
        for i in range(self.top, self.bottom):
            k = self.basic[i]
            excess = max(self.lower[k] - self.value[k], self.value[k] - self.upper[k])
            if excess > self.primal_tolerance[k] + self.rounding:
                merit = excess * excess / max(self.edge_weight[i], 1e-6)
                if merit > most:
                    best, most = i, merit
        return best

    cdef Index dual_ratio_test(self, double sign) noexcept nogil:
        """The variable that raises (``sign`` 1) or lowers the leaving one most cheaply, or −1.

        Its cost is shifted so that the step is never zero, which prevents cycling and favors large
        pivots. A reduced cost of the wrong sign is shifted to zero. Pricing undoes all shifts.
        """
        best, least = -1, INFINITY
        for e in range(self.row_size):
            k = self.row_support[e]
            rate = -sign * self.pivot_row[k]
            if fabs(rate) < self.least_pivot:
                continue
            if self.value[k] < self.upper[k] if rate > 0 else self.value[k] > self.lower[k]:
                if self.reduced[k] * rate < 0:
                    self.reduced[k] = 0.0
                gap = fabs(self.reduced[k]) + 0.1 * self.dual_tolerance[k]
                if gap < least * fabs(rate):
                    best, least = k, gap / fabs(rate)
        if best >= 0:
            self.reduced[best] = -sign * self.pivot_row[best] * least
        return best

    cdef bint proves_infeasible(self, Index row, double sign) noexcept nogil:
        """Whether this row gives a Farkas ray: the rows make ``ray·v`` 0, the bounds more."""
        cdef double term, total, size, largest = 0.0
        for c in range(self.top, self.bottom):
            self.residual[c] = sign * self.inverse[self.origin + c * self.height + row]
            largest = max(largest, fabs(self.residual[c]))
        self.infeasibility = 0.0
        for k in range(self.first, self.stop):
            total, size = 0.0, 0.0
            for e in range(self.columns.start[k], self.columns.start[k + 1]):
                term = self.residual[self.columns.index[e]]
                term = term * self.columns.entry[e] if fabs(term) > ROUNDING * largest else 0.0
                total, size = total + term, size + fabs(term)
            self.ray[k] = total if fabs(total) > CANCELLED * size else 0.0
            if self.ray[k] != 0:
                term = total * (self.lower[k] if total > 0 else self.upper[k])
                self.infeasibility += term - ROUNDING * fabs(term) - fabs(total) * self.leeway[k]
        self.work += 8 * (self.stop - self.first)
        return self.infeasibility > 0

    cdef Status active_set(self) noexcept nogil:
        """Descend from a feasible point to a local minimum. With no ``H`` it is primal simplex."""
        cdef Index k, turn, entering, newton_steps = 0, stalls = 0
        self.num_superbasic = self.num_factored = 0
        for k in range(self.first, self.stop if self.is_curved[self.block] else 0):
            if self.role[k] != BASIC and self.lower[k] < self.value[k] < self.upper[k]:
                if self.band[k, 1]:
                    self.role[k], self.superbasic[self.num_superbasic] = SUPERBASIC, k
                    self.slope_tolerance[self.num_superbasic] = 0.0
                    self.num_superbasic += 1
        for turn in range(1, 200 + 20 * (self.stop - self.first)):
            if not self.price():
                break
            slope, entering = self.largest_slope(), -1
            if newton_steps or slope == 0:
                entering = self.choose_entering(turn if stalls > 20 else 0)
                if entering < 0 and slope <= NEWTON_ALLOWANCE:
                    for k in range(self.num_superbasic):
                        self.role[self.superbasic[k]] = NONBASIC
                        self.reduced[self.superbasic[k]] = 0.0
                    return OPTIMAL
            if self.is_spent() or self.num_superbasic == self.superbasic.shape[0]:
                break
            if entering >= 0:
                self.role[entering], self.superbasic[self.num_superbasic] = SUPERBASIC, entering
                self.num_superbasic += 1
            step = self.primal_ratio_test(self.find_direction(entering >= 0))
            if step.length == INFINITY:
                return UNBOUNDED
            self.take_step(step)
            newton_steps = newton_steps + 1 if step.row < 0 and step.superbasic < 0 else 0
            stalls = stalls + 1 if step.length <= self.rounding else 0
        return FAILED

    cdef Index choose_entering(self, Index scramble) noexcept nogil:
        """Dantzig's pricing, or a scrambled choice to end a stall. −1 means dual feasible."""
        best, most = -1, 0.0
        for k in range(self.first, self.stop):
            reduced = self.reduced[k]
            if (reduced < 0) & (self.value[k] < self.upper[k]) | (
                (reduced > 0) & (self.value[k] > self.lower[k])
            ):
                merit = 1 + uniform_at(scramble, k) if scramble else fabs(reduced)
                if merit > most and self.role[k] == NONBASIC:
                    best, most = k, merit
        return best

    cdef double largest_slope(self) noexcept nogil:
        """The optimality check of the superbasic variables, in multiples of their tolerances."""
        cdef double allowed, largest = 0.0
        for a in range(self.num_superbasic):
            k = self.superbasic[a]
            allowed = self.dual_tolerance[k] + self.slope_tolerance[a] * (a < self.num_factored)
            largest = max(largest, fabs(self.reduced[k]) / allowed)
        return largest

    cdef inline double hessian(self, Index k, Index j) noexcept nogil:
        return self.envelope[self.band[k, 2] + j] if self.band[k, 0] <= j < self.band[k, 1] else 0

    cdef inline double hessian_times_direction(self, Index k, Index own) noexcept nogil:
        """Entry ``k`` of ``H`` times the direction of ``own``, whose column was computed last."""
        cdef double total = self.hessian(k, own)
        for e in range(self.num_curved_rows):
            i = self.curved_rows[e]
            if self.column[i] != 0:
                total -= self.hessian(k, self.basic[i]) * self.column[i]
        return total

    cdef void extend_factor(self) noexcept nogil:
        """Add the next superbasic variable's line to the reduced Hessian's LDLᵀ factors.

        The diagonal holds D, with infinity where the cost is flat.
        """
        cdef Index a = self.num_factored, own = self.superbasic[a], c, e, i, count = 0
        cdef double total, share, size = fabs(self.hessian(own, own)), noise = 0.0
        self.compute_column(own)
        for i in range(self.top, self.bottom):
            self.directions[a, i - self.top] = -self.column[i]
            noise += fabs(self.column[i]) * self.dual_tolerance[self.basic[i]]
            self.curved_rows[count] = i
            count += self.band[self.basic[i], 1] > 0
        self.num_curved_rows, self.slope_tolerance[a] = count, noise
        for e in range(count):
            i = self.curved_rows[e]
            self.pulled[e] = self.hessian_times_direction(self.basic[i], own)
            size += fabs(self.hessian(self.basic[i], self.basic[i])) * self.column[i] ** 2
        for c in range(a + 1):
            total = self.hessian_times_direction(self.superbasic[c], own)
            for e in range(count):
                total += self.pulled[e] * self.directions[c, self.curved_rows[e] - self.top]
            for e in range(c if c < a else 0):
                total -= self.factor[a, e] * self.factor[c, e]
            self.factor[a, c] = total
        for c in range(a):
            share = self.factor[a, c] / self.factor[c, c]
            total, self.factor[a, c] = total - share * self.factor[a, c], share
        size = CANCELLED * (size + fabs(self.factor[a, a]))
        if total <= size and (total >= -100 * size or self.starts[self.block] == 1):
            total = INFINITY
        self.factor[a, a], self.num_factored = total, a + 1
        self.work += 30 + 2 * self.height + 1.5 * (count + 2) * (count + a) + 0.4 * a * a

    cdef double find_direction(self, bint is_stationary) noexcept nogil:
        """Set ``step`` to Newton's and return 1, or to a ray with no upward bend and return ∞.

        With ``is_stationary``, all superbasic variables but the last have no slope.
        """
        cdef Index a, c, k, count = self.num_superbasic
        cdef double slope, size, longest = 1.0
        for a in range(count):
            if a == self.num_factored:
                self.extend_factor()
            k = self.superbasic[a]
            slope = 0.0 if is_stationary and a < count - 1 else self.reduced[k]
            size = self.dual_tolerance[k] + self.slope_tolerance[a] + CANCELLED * fabs(slope)
            for c in range(0 if is_stationary else a):
                slope -= self.factor[a, c] * self.slope[c]
            self.slope[a], self.step[a] = slope, -slope / self.factor[a, a]
            if self.factor[a, a] < 0 or (self.factor[a, a] == INFINITY and fabs(slope) > size):
                for c in range(count):
                    self.step[c] = 0.0
                self.step[a], longest, count = -1.0 if slope > 0 else 1.0, INFINITY, a + 1
                break
        for a in range(count - 1, 0, -1):
            slope = self.step[a]
            for c in range(a):
                self.step[c] -= slope * self.factor[a, c]
        return longest

    cdef Step primal_ratio_test(self, double longest) noexcept nogil:
        """How far the step can go. Leaves the moves of the basic variables in ``residual``."""
        step, largest = Step(longest, 0.0, -1, -1), 0.0
        for i in range(self.top, self.bottom):
            self.residual[i] = 0.0
        for a in range(self.num_superbasic):
            k, move = self.superbasic[a], self.step[a]
            if move != 0:
                largest = max(largest, fabs(move))
                bound = self.upper[k] if move > 0 else self.lower[k]
                if (bound - self.value[k]) / move < step.length:
                    step = Step(max((bound - self.value[k]) / move, 0), bound, -1, a)
                for i in range(self.top, self.bottom):
                    self.residual[i] += move * self.directions[a, i - self.top]
        loosest = step.length
        for i in range(self.top, self.bottom):
            k, move = self.basic[i], self.residual[i]
            if fabs(move) > self.least_pivot * largest:
                bound = self.upper[k] if move > 0 else self.lower[k]
                gap = max((bound - self.value[k]) / move, 0)
                # Of the rows that block within their tolerance, this prefers a large pivot.
                if gap + 0.1 * self.primal_tolerance[k] / fabs(move) < loosest:
                    loosest = gap + 0.1 * self.primal_tolerance[k] / fabs(move)
                    step = Step(gap, bound, i, -1)
        self.work += 60 + 0.5 * (self.height + self.num_superbasic + 4) * (self.num_superbasic + 8)
        return step

    cdef void take_step(self, Step step) noexcept nogil:
        """Move. A variable that reaches a bound becomes nonbasic, by a pivot if it was basic."""
        gone, strongest = step.superbasic, 0.0
        for i in range(self.top, self.bottom):
            self.value[self.basic[i]] += step.length * self.residual[i]
        for a in range(self.num_superbasic):
            self.value[self.superbasic[a]] += step.length * self.step[a]
            if step.row >= 0 and self.step[a] != 0:
                if fabs(self.directions[a, step.row - self.top]) > strongest:
                    gone, strongest = a, fabs(self.directions[a, step.row - self.top])
        if gone < 0:
            return
        i = self.superbasic[gone]
        if step.row >= 0:
            self.value[self.basic[step.row]], self.num_factored = step.bound, 0
            self.compute_column(i)
            self.pivot(step.row, i)
        else:
            self.value[i], self.role[i], self.num_factored = step.bound, NONBASIC, gone
        self.num_superbasic -= 1
        for a in range(gone, self.num_superbasic):
            self.superbasic[a] = self.superbasic[a + 1]


cdef class Subproblem:
    """The best ``y`` as the bits change, and Benders bounds on its cost at other bits.

    A block's last solve *anchors* each variable, with a value and a reduced cost ``d``. With ``D``
    the spare curvature, a convex block's cost at any bits is at least its anchored cost plus, for
    each variable, the least of ``d·Δ + D·Δ²/2`` over the moves Δ into its new bounds.

    Flips and solves form a trial, which :meth:`end_trial` commits or rolls back.
    """

    def __init__(self, form):
        count, blocks = len(form.block), len(form.starts)
        self.simplex, self.dependents = Simplex(form), form.dependents
        self.shifts, self.shifts_by_bit = form.shifts_by_line, form.shifts_by_bit
        self.block, self.place, self.first_limit = form.block, form.place, form.first_limit
        self.only_bit, self.only_shift = form.only_bit, form.only_shift
        self.lower, self.upper = form.lower, form.upper
        self.floor, self.ceiling = form.floor.copy(), form.ceiling.copy()
        self.spare_curvature, self.is_elastic = form.spare_curvature, form.is_elastic
        self.violation_price, self.has_cuts = form.violation_price, form.has_cuts
        self.sums = np.r_[np.zeros(len(form.floor)), form.cost]
        self.sum_errors, self.clash = np.zeros(len(self.sums)), np.zeros(count)
        self.totals, self.saved_totals = np.zeros((2, blocks), "f8,f8")
        self.anchors, self.saved_anchors = np.zeros((2, count), "f8,f8,f8,f8")
        self.bits, self.rise = np.zeros(form.shifts.shape[1], np.uint8), np.zeros(blocks)
        self.changed, self.is_changed = np.zeros(count, np.intp), np.zeros(count, np.uint8)
        self.due, self.solved = np.zeros((2, blocks), np.intp)
        self.is_due, self.is_solved = np.zeros((2, blocks), np.uint8)
        for k in range(count):
            self.load(k)

    cdef Terms terms(self, Index k, double turn) noexcept nogil:
        """At the present bits, or with the variable's only bit moved by ``turn``."""
        cdef Index limit, line = self.floor.shape[0] + k
        cdef double used, cost = self.sums[line] + turn * self.only_shift[line]
        cdef double lower = self.lower[k], upper = self.upper[k]
        for limit in range(self.first_limit[k], self.first_limit[k + 1]):
            used = self.sums[limit] + turn * self.only_shift[limit]
            lower = max(lower, self.floor[limit] - used)
            upper = min(upper, self.ceiling[limit] - used)
        if lower <= upper:
            return Terms(lower, upper, cost, 0.0)
        used = min(max((lower + upper) / 2, self.lower[k]), self.upper[k])
        if lower - upper <= self.simplex.leeway[k] + ROUNDING * (1 + fabs(used)):
            lower = upper
        return Terms(used, used, cost, lower - upper)

    cdef inline void load(self, Index k) noexcept nogil:
        cdef Terms terms = self.terms(k, 0.0)
        if terms.cost != self.simplex.cost[k]:
            self.simplex.is_priced[self.block[k]] = False
        self.simplex.lower[k], self.simplex.upper[k] = terms.lower, terms.upper
        self.simplex.cost[k], self.clash[k] = terms.cost, terms.clash

    cdef void flip(self, Index bit) noexcept nogil:
        cdef double old, added, new, error, sign = 1.0 - 2.0 * self.bits[bit]
        self.bits[bit] ^= 1
        for e in range(self.shifts_by_bit.start[bit], self.shifts_by_bit.start[bit + 1]):
            # Knuth's two-sum keeps the rounding error, so a big-M comes and goes without a trace.
            line, added = self.shifts_by_bit.index[e], sign * self.shifts_by_bit.entry[e]
            old = self.sums[line]
            new = old + added
            error = (old - (new - (new - old))) + (added - (new - old)) + self.sum_errors[line]
            self.sums[line] = new + error
            self.sum_errors[line] = error - (self.sums[line] - new)
        for e in range(self.dependents.start[bit], self.dependents.start[bit + 1]):
            k = self.dependents.index[e]
            self.load(k)
            if not self.is_changed[k]:
                self.is_changed[k], self.changed[self.num_changed] = True, k
                self.num_changed += 1
        self.simplex.work += 10 + 12 * (self.dependents.start[bit + 1] - self.dependents.start[bit])

    cdef double benders_term(self, Index k, Terms terms) noexcept nogil:
        """The least that a variable with these terms adds to the anchored cost."""
        cdef Anchor anchor = self.anchors[k]
        cdef double move, dearer = terms.cost - anchor.cost, slope = anchor.reduced + dearer
        cdef double rise = dearer * anchor.value, bend = self.spare_curvature[k]
        rise += (terms.clash - anchor.clash) * self.violation_price
        if bend > 0:
            move = min(max(-slope / bend, terms.lower - anchor.value), terms.upper - anchor.value)
            return rise + move * (slope + bend * move / 2)
        if slope == 0:
            return rise
        return rise + slope * ((terms.lower if slope > 0 else terms.upper) - anchor.value)

    cdef void find_cut(self, double* gains, bint is_ray) noexcept nogil:
        """Set each bit's gain to its coefficient in the Benders cut of the last solve.

        The gains of flipped bits sum to a lower bound on the rise in the cost (an optimality cut),
        or with ``is_ray``, in the infeasibility of the selected block (a feasibility cut).
        """
        cdef Index k, bit, first = self.simplex.first if is_ray else 0
        cdef Index stop = self.simplex.stop if is_ray else self.block.shape[0]
        for bit in range(self.bits.shape[0]):
            gains[bit] = 0.0
        for k in range(first, stop):
            bit = self.only_bit[k]
            slope = self.simplex.ray[k] if is_ray else self.anchors[k].reduced
            if bit == MANY_BITS and (slope != 0 or self.clash[k] > 0):
                self.add_limit_gains(k, slope, gains)
            elif bit >= 0:
                other = self.terms(k, 1.0 - 2.0 * self.bits[bit])
                if not is_ray:
                    gains[bit] += self.benders_term(k, other)
                elif slope > 0:
                    gains[bit] += slope * (other.lower - self.simplex.lower[k])
                elif slope < 0:
                    gains[bit] += slope * (other.upper - self.simplex.upper[k])
        self.simplex.work += 20 + 6 * (stop - first) + 3 * self.bits.shape[0]

    cdef void add_limit_gains(self, Index k, double slope, double* gains) noexcept nogil:
        # Of several limits only the tightest counts, which keeps the cut linear.
        cdef double end, bound, dual
        for side in range(2):
            tightest, bound = -1, -self.upper[k] if side else self.lower[k]
            dual = max(-slope if side else slope, 0) + (self.clash[k] > 0) * self.violation_price
            for limit in range(self.first_limit[k], self.first_limit[k + 1] if dual else 0):
                end = self.floor[limit] - self.sums[limit]
                end = self.sums[limit] - self.ceiling[limit] if side else end
                if end > bound:
                    tightest, bound = limit, end
            if tightest >= 0:
                for e in range(self.shifts.start[tightest], self.shifts.start[tightest + 1]):
                    bit = self.shifts.index[e]
                    gains[bit] += (-dual if side == self.bits[bit] else dual) * self.shifts.entry[e]

    cdef Index find_due_blocks(self) noexcept nogil:
        """List the blocks whose anchors are not optimal now, with a bound on each one's rise."""
        cdef Index e, k, block, count = 0
        if not self.is_optimal:
            self.sum_blocks()
            for block in range(self.due.shape[0]):
                self.due[block], self.rise[block] = block, -INFINITY
            return self.due.shape[0]
        for e in range(self.num_changed):
            k = self.changed[e]
            terms, block = self.terms(k, 0.0), self.block[k]
            rise = self.benders_term(k, terms) if self.simplex.starts[block] == 1 else -INFINITY
            if rise == 0 and terms.cost == self.anchors[k].cost and not terms.clash:
                if terms.lower <= self.anchors[k].value <= terms.upper:
                    continue
            if not self.is_due[block]:
                self.is_due[block], self.rise[block], self.due[count] = True, 0.0, block
                count += 1
            self.rise[block] += rise - SAFETY * fabs(rise)
        for e in range(count):
            self.is_due[self.due[e]] = False
        self.simplex.work += 20 + 8 * self.num_changed + self.due.shape[0]
        return count

    cdef Status solve(self, double cutoff) noexcept nogil:
        """Solve the blocks that flips have changed, unless ``objective`` must pass ``cutoff``."""
        cdef Index e, block, count = self.find_due_blocks()
        cdef Status status = OPTIMAL
        cdef double room = cutoff - self.objective
        cdef bint is_unbounded = False
        # Each block's rise becomes the sum of its own and those of the blocks after it.
        for e in range(count - 1, 0, -1):
            self.rise[self.due[e - 1]] += self.rise[self.due[e]]
        for e in range(count):
            block = self.due[e]
            if self.rise[block] > room or status == CUT_OFF:
                return SCREENED
            room, self.is_optimal = room + self.totals[block].cost, False
            status = self.solve_block(block, room if e == count - 1 else INFINITY)
            if status == INFEASIBLE or status == FAILED:
                return status
            is_unbounded |= status == UNBOUNDED
            room = INFINITY if is_unbounded else room - self.totals[block].cost
        self.sum_blocks()
        self.is_optimal = status == OPTIMAL and not is_unbounded
        return UNBOUNDED if is_unbounded else status

    cdef void sum_blocks(self) noexcept nogil:
        """Add up the blocks' totals, and forget which variables have changed."""
        for e in range(self.num_changed):
            self.is_changed[self.changed[e]] = False
        self.num_changed, self.objective, self.excess = 0, 0.0, 0.0
        for e in range(self.totals.shape[0]):
            self.objective += self.totals[e].cost
            self.excess += self.totals[e].excess

    cdef Status solve_block(self, Index block, double cutoff) noexcept nogil:
        starts, clash = self.simplex.starts[block], 0.0
        cdef Status status, best = FAILED
        self.simplex.select(block)
        if not self.is_solved[block]:
            self.is_solved[block], self.solved[self.num_solved] = True, block
            self.num_solved += 1
        for k in range(self.simplex.first, self.simplex.stop):
            clash += self.clash[k]
        if clash and not self.violation_price:
            self.simplex.infeasibility = 0.0
            return INFEASIBLE
        clash *= self.violation_price
        for start in range(starts):
            if starts > 1:
                self.simplex.reset(start + 1)
            status = self.simplex.solve(cutoff - clash)
            if status == INFEASIBLE or status == UNBOUNDED:
                return status
            objective = self.simplex.objective() + clash
            if status != FAILED and (best == FAILED or objective < self.totals[block].cost):
                self.set_anchors(objective)
                best = status
        return best

    cdef void set_anchors(self, double objective) noexcept nogil:
        excess = 0.0
        for k in range(self.simplex.first, self.simplex.stop):
            value, reduced = self.simplex.value[k], self.simplex.reduced[k]
            self.anchors[k] = Anchor(value, reduced, self.simplex.cost[k], self.clash[k])
            excess += self.clash[k]
            if self.is_elastic[k] and value > 10 * self.simplex.primal_tolerance[k]:
                excess += value if value > self.simplex.rounding else 0.0
        self.totals[self.simplex.block] = Totals(objective, excess)
        self.simplex.work += 40 + 7 * (self.simplex.stop - self.simplex.first)

    cdef void end_trial(self, bint commits) noexcept nogil:
        """Keep the anchors of an optimal solve, or restore them once the bits are flipped back."""
        for e in range(self.num_solved):
            block = self.solved[e]
            self.simplex.select(block)
            self.totals[block] = self.totals[block] if commits else self.saved_totals[block]
            self.saved_totals[block], self.is_solved[block] = self.totals[block], False
            for k in range(self.simplex.first, self.simplex.stop):
                self.anchors[k] = self.anchors[k] if commits else self.saved_anchors[k]
                self.saved_anchors[k] = self.anchors[k]
        self.sum_blocks()
        self.num_solved = 0
        self.is_optimal = self.has_anchors = self.has_anchors or commits


cdef class SampleBatch:
    """Solves samples, the lowest Benders bound first, until the best of mass ``wanted`` are known.

    ``bits`` has a sample in each column, and ``costs`` are theirs at ``y = 0``. Afterwards
    ``status`` says what became of each. ``bounds`` has its cost if it is ``OPTIMAL``, and then
    ``values`` has its ``y``. For the others ``bounds`` has a lower bound.
    """

    cdef readonly object status, bounds, values
    cdef readonly bint is_cut
    cdef Subproblem subproblem
    cdef const uint8_t[:, ::1] samples, packed
    cdef const double[::1] costs, masses
    cdef double[::1] bound, gains
    cdef double[:, ::1] y, byte_gains
    cdef uint8_t[::1] outcome
    cdef Index[::1] waiting, ranking
    cdef Index num_waiting, num_ranked, base
    cdef double wanted, threshold

    def __init__(self, form, bits, costs, masses, double wanted, Deadline deadline):
        count = bits.shape[1]
        self.subproblem, self.samples = Subproblem(form), np.ascontiguousarray(bits.T)
        self.subproblem.simplex.deadline, self.subproblem.simplex.budget = deadline, INFINITY
        self.packed = np.packbits(self.samples, axis=1, bitorder="little")
        self.costs, self.masses, self.wanted, self.threshold = costs, masses, wanted, INFINITY
        self.outcome, self.bound = np.full(count, UNSOLVED, np.uint8), np.full(count, -np.inf)
        self.y = np.zeros((count, len(form.place)))
        self.status, self.bounds, self.values = map(np.asarray, (self.outcome, self.bound, self.y))
        self.gains = np.zeros(8 * self.packed.shape[1] + 1)
        self.byte_gains = np.zeros((self.packed.shape[1], 256))
        self.waiting, self.ranking = np.arange(count)[::-1].copy(), np.zeros(count, np.intp)
        self.num_waiting = count
        with nogil:
            while self.num_waiting and not self.is_cut:
                self.num_waiting -= 1
                self.solve(self.waiting[self.num_waiting])
                self.is_cut = self.num_waiting and self.subproblem.simplex.is_spent()

    cdef void move_to(self, Index sample) noexcept nogil:
        for bit in range(self.samples.shape[1]):
            if self.subproblem.bits[bit] != self.samples[sample, bit]:
                self.subproblem.flip(bit)

    cdef void solve(self, Index sample) noexcept nogil:
        cdef double own = self.costs[sample], level, began = self.subproblem.simplex.work
        cdef double cutoff = self.threshold - own + SAFETY * (fabs(self.threshold) + fabs(own))
        self.move_to(sample)
        cdef Status status = self.subproblem.solve(cutoff)
        if status == FAILED and self.subproblem.simplex.is_spent():
            status, self.is_cut = UNSOLVED, True
        self.outcome[sample], level = status, self.subproblem.objective
        if status == OPTIMAL:
            self.bound[sample], self.base = own + level, sample
            for j in range(self.y.shape[1]):
                self.y[sample, j] = self.subproblem.anchors[self.subproblem.place[j]].value
            if self.wanted < INFINITY:
                self.rank(sample)
        elif status <= INFEASIBLE:
            self.bound[sample] = INFINITY if status == INFEASIBLE else self.threshold
        # Among very many samples, a cut can take longer to apply than the solves that it saves.
        if self.wanted < INFINITY and (
            self.subproblem.simplex.work - began > 0.1 * self.num_waiting * self.packed.shape[1]
            or self.num_ranked < 8
        ):
            if status <= CUT_OFF and self.subproblem.has_cuts:
                self.apply_cut(sample, level - SAFETY * fabs(level), False)
            elif status == INFEASIBLE and self.subproblem.simplex.infeasibility > 0:
                self.apply_cut(sample, self.subproblem.simplex.infeasibility * (1 - SAFETY), True)
        if status != OPTIMAL:
            self.move_to(self.base)
        self.subproblem.end_trial(status == OPTIMAL)

    cdef void rank(self, Index sample) noexcept nogil:
        """Set ``threshold`` to the cost within which the solved samples have the wanted mass."""
        place, mass = self.num_ranked, 0.0
        while place and self.bound[self.ranking[place - 1]] > self.bound[sample]:
            self.ranking[place], place = self.ranking[place - 1], place - 1
        self.ranking[place], self.num_ranked = sample, self.num_ranked + 1
        for place in range(self.num_ranked):
            mass += self.masses[self.ranking[place]]
            if mass >= self.wanted:
                self.threshold = self.bound[self.ranking[place]]
                break

    cdef void apply_cut(self, Index sample, double level, bint is_ray) noexcept nogil:
        """Raise the waiting samples' bounds, drop those ruled out, and put the lowest last."""
        cdef Index e, j, bit, other, count = 0, lowest = 0
        self.subproblem.find_cut(&self.gains[0], is_ray)
        # A table of the gains of each pattern of eight flips.
        for j in range(self.packed.shape[1]):
            for bit in range(8):
                gain = self.gains[8 * j + bit] - SAFETY * fabs(self.gains[8 * j + bit])
                for e in range(1 << bit):
                    self.byte_gains[j, (1 << bit) + e] = self.byte_gains[j, e] + gain
        for e in range(self.num_waiting):
            other, total = self.waiting[e], level
            for j in range(self.packed.shape[1]):
                total += self.byte_gains[j, self.packed[other, j] ^ self.packed[sample, j]]
            if is_ray and total > 0:
                self.outcome[other], self.bound[other] = INFEASIBLE, INFINITY
                continue
            if not is_ray and self.costs[other] + total > self.bound[other]:
                self.bound[other] = self.costs[other] + total
            if self.bound[other] > self.threshold:
                self.outcome[other] = SCREENED
                continue
            self.waiting[count] = other
            lowest = count if self.bound[other] <= self.bound[self.waiting[lowest]] else lowest
            count += 1
        self.num_waiting = count
        last = max(count - 1, 0)
        self.waiting[lowest], self.waiting[last] = self.waiting[last], self.waiting[lowest]
