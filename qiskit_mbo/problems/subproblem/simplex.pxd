cimport cython
from libc.stdint cimport uint8_t

from qiskit_mbo._runtime cimport Deadline

ctypedef Py_ssize_t Index

# SCREENED is ruled out by a Benders bound with no solve, and CUT_OFF in the course of one.
cpdef enum Status:
    OPTIMAL, CUT_OFF, SCREENED, INFEASIBLE, UNBOUNDED, FAILED, UNSOLVED

cdef enum Role:
    NONBASIC, BASIC, SUPERBASIC

# Where a step ends: at a bound of the variable of this row, or else of this superbasic one.
cdef struct Step:
    double length, bound
    Index row, superbasic

# A variable's bounds and cost at some bits, and by how much its limits contradict each other.
cdef struct Terms:
    double lower, upper, cost, clash

# A variable at its block's last solve.
cdef struct Anchor:
    double value, reduced, cost, clash

# A block's cost at its last solve, and how far it passes its limits in the elastic form.
cdef struct Totals:
    double cost, excess


@cython.final
cdef class SparseLines:
    cdef const Index[::1] start, index
    cdef const double[::1] entry


@cython.final
cdef class Simplex:
    cdef SparseLines columns, rows
    cdef const Index[::1] first_variable, first_row, inverse_at, starts
    cdef const Index[:, ::1] band
    cdef const double[::1] envelope, primal_tolerance, leeway
    cdef const uint8_t[::1] is_curved
    cdef double[::1] lower, upper, cost, value, gradient, reduced, dual_tolerance, ray
    cdef double[::1] inverse, duals, edge_weight, column, residual, pivot_row
    cdef double[::1] slope, slope_tolerance, step, pulled
    cdef double[:, ::1] factor, directions
    cdef Index[::1] basic, age, column_support, row_support, superbasic, curved_rows
    cdef uint8_t[::1] role, is_priced
    cdef Index block, first, stop, top, bottom, height, origin
    cdef Index column_size, row_size, num_superbasic, num_factored, num_curved_rows
    cdef double least_cost, least_pivot, rounding, infeasibility, work, budget, next_check
    cdef Deadline deadline

    cdef bint is_spent(self) noexcept nogil
    cdef void select(self, Index block) noexcept nogil
    cdef void reset(self, Index start) noexcept nogil
    cdef Status solve(self, double cutoff) noexcept nogil
    cdef Status iterate(self, double cutoff) noexcept nogil
    cdef double objective(self) noexcept nogil
    cdef void place_nonbasics(self) noexcept nogil
    cdef bint refine_values(self) noexcept nogil
    cdef bint price(self) noexcept nogil
    cdef inline double reduced_cost(self, Index k) noexcept nogil
    cdef void compute_column(self, Index k) noexcept nogil
    cdef void compute_row(self, Index row) noexcept nogil
    cdef void pivot(self, Index row, Index entering) noexcept nogil
    cdef Status dual_simplex(self, double cutoff) noexcept nogil
    cdef Index choose_leaving(self) noexcept nogil
    cdef Index dual_ratio_test(self, double sign) noexcept nogil
    cdef bint proves_infeasible(self, Index row, double sign) noexcept nogil
    cdef Status active_set(self) noexcept nogil
    cdef Index choose_entering(self, Index scramble) noexcept nogil
    cdef double largest_slope(self) noexcept nogil
    cdef inline double hessian(self, Index k, Index j) noexcept nogil
    cdef inline double hessian_times_direction(self, Index k, Index own) noexcept nogil
    cdef void extend_factor(self) noexcept nogil
    cdef double find_direction(self, bint is_stationary) noexcept nogil
    cdef Step primal_ratio_test(self, double longest) noexcept nogil
    cdef void take_step(self, Step step) noexcept nogil


@cython.final
cdef class Subproblem:
    cdef Simplex simplex
    cdef SparseLines shifts, shifts_by_bit, dependents
    cdef const Index[::1] block, place, first_limit, only_bit
    cdef const double[::1] lower, upper, floor, ceiling, only_shift, spare_curvature
    cdef const uint8_t[::1] is_elastic
    cdef double[::1] sums, sum_errors, clash, rise
    cdef Totals[::1] totals, saved_totals
    cdef Anchor[::1] anchors, saved_anchors
    cdef uint8_t[::1] bits, is_changed, is_due, is_solved
    cdef Index[::1] changed, due, solved
    cdef Index num_changed, num_solved
    cdef double violation_price, objective, excess
    cdef bint has_cuts, has_anchors, is_optimal

    cdef Terms terms(self, Index k, double turn) noexcept nogil
    cdef inline void load(self, Index k) noexcept nogil
    cdef void flip(self, Index bit) noexcept nogil
    cdef double benders_term(self, Index k, Terms terms) noexcept nogil
    cdef void find_cut(self, double* gains, bint is_ray) noexcept nogil
    cdef void add_limit_gains(self, Index k, double slope, double* gains) noexcept nogil
    cdef Index find_due_blocks(self) noexcept nogil
    cdef Status solve(self, double cutoff) noexcept nogil
    cdef void sum_blocks(self) noexcept nogil
    cdef Status solve_block(self, Index block, double cutoff) noexcept nogil
    cdef void set_anchors(self, double objective) noexcept nogil
    cdef void end_trial(self, bint commits) noexcept nogil
