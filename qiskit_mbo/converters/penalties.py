"""The paper's penalty form, λ(activity + sign·s − target)² for each row, and the weights λ."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.converters import QuadraticProgramConverter
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.extraction import to_arrays, unused_name
from qiskit_mbo.problems.form.activity import activity_bounds, drop_idle_limits, term_bounds
from qiskit_mbo.problems.form.arrays import ProgramArrays, entry_rows, selection
from qiskit_mbo.problems.form.ising import add_to_objective
from qiskit_mbo.problems.form.products import merge_pairs, require_few_products
from qiskit_mbo.problems.mixed_binary_program import to_program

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
        on_y = arrays.mixed_rows
        rows = np.flatnonzero(arrays.rows_with(arrays.terms_touching(arrays.integral)) | ~on_y)
        lower, upper = arrays.row_lower[rows], arrays.row_upper[rows]
        lowest, highest = (ends[rows] for ends in activity_bounds(arrays))
        capped = np.isfinite(upper)
        room = np.where(capped, upper - np.maximum(lower, lowest), highest - lower)
        return cls(
            rows,
            sign=np.where(capped, 1.0, -1.0),
            target=np.where(capped, upper, lower),
            room=np.where(room > arrays.row_tolerance[rows], room, 0.0),
        )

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
    size = arrays.num_variables
    longest = float(np.diff(lines.indptr).max(initial=0))
    require_few_products(longest * (longest + 1) / 2, "With its rows squared, the model")
    weighted = sparse.diags_array(weights) @ lines
    # Taken from the pattern, so that the pairs do not depend on what happens to cancel.
    pattern = sparse.coo_array(sparse.triu(abs(lines).T @ abs(lines)))
    pairs = merge_pairs(pattern.row.astype(np.intp), pattern.col.astype(np.intp), size)[0]
    gram = sparse.csr_array(lines.T @ weighted)
    first, second = pairs.T
    products = np.where(first == second, 1, 2) * gram[first, second] if len(pairs) else np.zeros(0)
    linear = 2 * (constants @ weighted)
    folded = (first == second) & arrays.binary[first]
    linear[first[folded]] += products[folded]
    costs = np.r_[linear, products[~folded]]
    return add_to_objective(arrays, float(weights @ constants**2), costs, pairs[~folded])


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


def term_reach(arrays: ProgramArrays) -> Floats:
    """How far each term can move, taken as 1 where it has no bound."""
    lowest, highest = term_bounds(arrays)
    return np.where(np.isfinite(highest - lowest), highest - lowest, 1.0)


def objective_scale(arrays: ProgramArrays) -> float:
    """The mean size of an objective term."""
    sizes = np.abs(arrays.costs) * term_reach(arrays)
    return float(sizes[sizes > 0].mean()) if sizes.any() else 1.0


def row_scales(arrays: ProgramArrays) -> Floats:
    """The mean size of a coefficient in each row: of those on bits, where it has any."""
    owner, sizes = entry_rows(arrays.rows), np.abs(arrays.rows.data)
    on_bits = arrays.terms_touching(arrays.integral)[arrays.rows.indices]
    counted = on_bits | (np.bincount(owner, on_bits, arrays.num_rows) == 0)[owner]
    total = np.bincount(owner, sizes * counted, arrays.num_rows)
    count = np.bincount(owner, counted, arrays.num_rows)
    return np.where(count > 0, total / np.maximum(count, 1), 1.0)


def dominant_penalties(arrays: ProgramArrays) -> Floats:
    """Weights λ at which breaking a row by one step costs more than the whole objective can gain.

    A row's step is the greatest common divisor of its numbers, read to six decimals at most,
    and otherwise a thousandth of its smallest coefficient.
    """
    gain = float(np.abs(arrays.costs) @ term_reach(arrays)) + objective_scale(arrays)
    rows, steps = arrays.rows, np.ones(arrays.num_rows)
    for row in np.flatnonzero(np.diff(rows.indptr)):
        sizes = np.abs(rows.data[rows.indptr[row] : rows.indptr[row + 1]])
        limits = np.array([arrays.row_lower[row], arrays.row_upper[row]])
        numbers = np.r_[sizes, np.abs(limits[np.isfinite(limits)])]
        steps[row] = common_step(numbers) or sizes.min() / 1000
    return gain / steps**2


def common_step(numbers: Floats) -> float:
    """The greatest common divisor of numbers with up to six decimals, and otherwise 0."""
    for decimals in range(7):
        scaled = numbers * 10.0**decimals
        whole = np.round(scaled)
        if scaled.max(initial=0) < 2.0**53 and (np.abs(scaled - whole) <= 1e-12 * scaled).all():
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals
    return 0.0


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
        form = SlackForm.of(arrays)
        size = arrays.num_variables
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
        widened = _with_slacks(kept, penalized.row_names[slack_rows], form.room[slack_rows])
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


def _with_slacks(arrays: ProgramArrays, row_names: ArrayLike, room: Floats) -> ProgramArrays:
    names = dict.fromkeys(arrays.names)
    for row_name in np.asarray(row_names):
        names[unused_name(f"{row_name}@slack", names)] = None
    size = arrays.num_variables
    return arrays.substitute(
        sparse.csr_array(sparse.eye_array(size, len(names))),
        np.zeros(size),
        names=np.array(list(names), dtype=object),
        lower=np.r_[arrays.lower, np.zeros(len(room))],
        upper=np.r_[arrays.upper, room],
        integral=np.r_[arrays.integral, np.zeros(len(room), dtype=bool)],
    )
