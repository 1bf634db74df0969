"""The paper's penalty form, λ(activity + sign·s − target)² for each row, and the weights λ."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.converters import QuadraticProgramConverter
from scipy import sparse

from qiskit_mbo._text import unique_names
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form.arrays import ProgramArrays, require_few_products, row_sums, selection
from qiskit_mbo.problems.form.bounds import activity_bounds, drop_idle_limits, term_bounds
from qiskit_mbo.problems.mixed_binary_program import MixedBinaryProgram, to_arrays, to_program

Penalty = float | Mapping[str, float] | None


@dataclass(frozen=True)
class SlackForm:
    """Which rows are penalized, and the slack ``0 ≤ s ≤ room`` of each.

    Rows on continuous variables alone are not penalized: they stay constraints. Equalities and
    rows whose slack could only be 0 have no room.
    """

    rows: Indices
    sign: Floats
    target: Floats
    room: Floats

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "SlackForm":
        """The form of a program that has no idle rows."""
        on_bits = arrays.rows_with(arrays.terms_touching(arrays.integral))
        rows = np.flatnonzero(on_bits | ~arrays.mixed_rows)
        lower, upper = arrays.row_lower[rows], arrays.row_upper[rows]
        lowest, highest = (ends[rows] for ends in activity_bounds(arrays))
        capped = np.isfinite(upper)
        room = np.where(capped, upper - np.maximum(lower, lowest), highest - lower)
        room[room <= arrays.row_tolerance[rows]] = 0.0
        return cls(rows, np.where(capped, 1.0, -1.0), np.where(capped, upper, lower), room)

    @property
    def has_slack(self) -> Mask:
        return self.room > 0

    def best_slacks(self, activities: Floats) -> Floats:
        """The slack that brings each penalized row nearest to its target."""
        return np.clip(self.sign * (self.target - activities[self.rows]), 0.0, self.room) + 0.0

    def residuals(self, activities: Floats, slacks: Floats) -> Floats:
        """What is squared, from the activities of all rows."""
        return activities[self.rows] + self.sign * slacks - self.target


def add_squares(
    arrays: ProgramArrays, lines: sparse.csr_array, constants: Floats, weights: Floats
) -> ProgramArrays:
    """Add Σ weight·(line @ variables + constant)² to the objective."""
    longest = float(np.diff(lines.indptr).max(initial=0))
    require_few_products(longest * (longest + 1) / 2, "With its rows squared, the model")
    weighted = sparse.diags_array(weights) @ lines
    # Taken from the pattern, so that the pairs do not depend on what happens to cancel.
    pairs = np.transpose(sparse.triu(abs(lines).T @ abs(lines)).nonzero())
    gram, (first, second) = sparse.csr_array(lines.T @ weighted), pairs.T
    products = np.where(first == second, 1, 2) * gram[first, second] if len(pairs) else np.zeros(0)
    # The order of these sums decides the last digits, by which a checkpoint knows its problem.
    linear, is_square = 2 * (constants @ weighted), (first == second) & arrays.binary[first]
    linear[first[is_square]] += products[is_square]
    costs = np.r_[linear, products[~is_square]]
    return arrays.with_costs_added(float(weights @ constants**2), costs, pairs[~is_square])


def check_penalty(penalty: Penalty, known: Collection[str] | None = None) -> None:
    """Refuse a weight that is not a positive number, or that names no constraint."""
    named = penalty if isinstance(penalty, Mapping) else {}
    single = [] if penalty is None or named is penalty else [("penalty", penalty)]
    for label, value in [*single, *((f"penalty[{name!r}]", named[name]) for name in named)]:
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{label} must be a positive number, not {value!r}.")
    for name in named:
        if known is not None and name not in known:
            raise InputError(f"penalty names {name!r}, but the problem has no such constraint.")


def given_penalties(penalty: Penalty, row_names: Sequence[str]) -> Floats:
    """The user's weight for each row, and NaN where there is none."""
    if isinstance(penalty, Mapping):
        return np.array([penalty.get(name, np.nan) for name in row_names], dtype=float)
    return np.full(len(row_names), np.nan if penalty is None else penalty, dtype=float)


def _term_reach(arrays: ProgramArrays) -> Floats:
    """How far each term can move, taken as 1 where it has no bound."""
    lowest, highest = term_bounds(arrays)
    return np.where(np.isfinite(highest - lowest), highest - lowest, 1.0)


def objective_scale(arrays: ProgramArrays) -> float:
    """The mean size of an objective term."""
    sizes = np.abs(arrays.costs) * _term_reach(arrays)
    return float(sizes[sizes > 0].mean()) if sizes.any() else 1.0


def row_scales(arrays: ProgramArrays) -> Floats:
    """The mean size of a coefficient in each row: of those on bits, where it has any."""
    rows, on_bits = arrays.rows, arrays.terms_touching(arrays.integral)
    counted = on_bits[rows.indices] | np.repeat(~arrays.rows_with(on_bits), np.diff(rows.indptr))
    total, count = row_sums(rows, np.abs(rows.data) * counted), row_sums(rows, counted)
    return np.where(count > 0, total / np.maximum(count, 1), 1.0)


def dominant_penalties(arrays: ProgramArrays) -> Floats:
    """Weights λ at which breaking a row by one step costs more than the whole objective can gain.

    A row's step is the greatest common divisor of its numbers, read to six decimals at most,
    and otherwise a thousandth of its smallest coefficient.
    """
    gain = float(np.abs(arrays.costs) @ _term_reach(arrays)) + objective_scale(arrays)
    rows, steps = arrays.row_sizes, np.ones(arrays.num_rows)
    limits = np.nan_to_num(np.abs(arrays.limits), posinf=0.0)
    for row in np.flatnonzero(np.diff(rows.indptr)):
        sizes = rows.data[rows.indptr[row] : rows.indptr[row + 1]]
        numbers, steps[row] = np.r_[sizes, limits[:, row]], sizes.min() / 1000
        for decimals in range(7):
            scaled = numbers * 10.0**decimals
            whole = np.round(scaled)
            if scaled.max() < 2.0**53 and (np.abs(scaled - whole) <= 1e-12 * scaled).all():
                steps[row] = np.gcd.reduce(whole.astype(np.int64)) / 10.0**decimals
                break
    return gain / steps**2


class InequalityToSlackPenalty(QuadraticProgramConverter):
    """Turns each constraint ``uᵀx + v ≤ 0`` into the penalty ``λ(uᵀx + v + s)²``, with ``s ≥ 0``.

    The slack ``s`` is a continuous variable named ``<constraint>@slack``, placed after the
    program's own, so it takes no qubit and coefficients may be any floats. Equalities are
    penalized with no slack, rows that can never bind are dropped, and constraints on continuous
    variables alone stay constraints. The sense is kept.

    Args:
        penalty: λ for every row, or by constraint name. A row without one gets a λ at which its
            smallest possible violation outweighs the range of the objective.

    >>> program = QuadraticProgram()
    >>> _ = program.binary_var_list(2)
    >>> _ = program.linear_constraint([0.5, 1.5], "<=", 1.75, name="budget")
    >>> converter = InequalityToSlackPenalty(penalty=1000)
    >>> [variable.name for variable in converter.convert(program).variables]
    ['x0', 'x1', 'budget@slack']
    >>> converter.interpret([0, 1, 0.25])
    array([0., 1.])
    """

    def __init__(self, penalty: Penalty = None) -> None:
        check_penalty(penalty)
        self.penalty = penalty
        #: The λ of each penalized constraint in the last conversion.
        self.penalties: dict[str, float] = {}
        self._sizes: tuple[int, int] | None = None

    def convert(self, problem: QuadraticProgram) -> MixedBinaryProgram:
        """The program in penalty form."""
        source = to_arrays(problem)
        check_penalty(self.penalty, set(source.row_names))
        arrays = drop_idle_limits(source)
        form, size = SlackForm.of(arrays), arrays.num_variables
        penalized = arrays.take_rows(form.rows)
        for name in penalized.row_names[penalized.quadratic_rows]:
            raise UnsupportedModelError(
                f"Constraint {name!r} is quadratic, so its square has no place in a quadratic "
                "objective. SlackCyclingOptimizer solves the program without this converter."
            )
        weights = given_penalties(self.penalty, list(penalized.row_names))
        weights = np.where(np.isnan(weights), dominant_penalties(penalized), weights)

        slack_rows = np.flatnonzero(form.has_slack)
        slack_columns = selection(slack_rows, len(form.rows)) * form.sign[slack_rows]
        lines = sparse.csr_array(sparse.hstack([penalized.rows[:, :size], slack_columns]))
        kept = arrays.take_rows(np.setdiff1d(np.arange(arrays.num_rows), form.rows))
        names = unique_names([*arrays.names, *penalized.row_names[slack_rows] + "@slack"], "x")
        widened = kept.substitute(
            sparse.csr_array(sparse.eye_array(size, len(names))),
            np.zeros(size),
            names=np.array(names, dtype=object),
            lower=np.r_[arrays.lower, np.zeros(len(slack_rows))],
            upper=np.r_[arrays.upper, form.room[slack_rows]],
            integral=np.r_[arrays.integral, np.zeros(len(slack_rows), dtype=bool)],
        )
        self.penalties = dict(zip(penalized.row_names, weights.tolist(), strict=True))
        self._sizes = size, widened.num_variables
        return to_program(add_squares(widened, lines, -form.target, weights), problem.name)

    def interpret(self, x: ArrayLike) -> Floats:
        """The values of the original variables, from those of the converted program."""
        if self._sizes is None:
            raise InputError("Call convert before interpret.")
        own, converted = self._sizes
        point = np.array(x, dtype=float)
        if point.shape != (converted,):
            raise InputError(f"x has shape {point.shape}, but there are {converted} variables.")
        return point[:own]
