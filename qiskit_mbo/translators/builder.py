"""A program being put together, and what it carries of a model beyond variables and rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import cast

import numpy as np
from qiskit_optimization import INFINITY, QuadraticProgram
from qiskit_optimization.problems import QuadraticObjective
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.extraction import fill_program
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.missing_bounds import likely_size
from qiskit_mbo.problems.form.tolerances import DISCRETE
from qiskit_mbo.translators.piecewise import Definitions
from qiskit_mbo.translators.rows import (
    LARGEST_BIG_M,
    BigM,
    ModelVariable,
    Priority,
    Row,
    Switched,
    Terms,
    build_arrays,
    highest,
    on_line,
    sides_of,
)


@dataclass
class Translation:
    """The optimizers of this package read these. A plain program has none of them.

    Attributes:
        num_own: How many variables the model had. The auxiliary ones follow them.
        generated: Those of the model's variables that docplex made, and not the user.
        spins: Those that are ±1.
        objectives: One for each priority, if there are several. The first is the program's own.
        open_rows: By name, the rows whose big-M is assumed, since no bound could be derived.
        big_m: The bound that the user wants assumed.
        labels: What the user calls the rule that a row comes from, where that is not its name.
        starts: The model's MIP starts, as values by index.
    """

    num_own: int | None = None
    generated: list[int] = field(default_factory=list)
    spins: list[int] = field(default_factory=list)
    objectives: list[Priority] = field(default_factory=list)
    open_rows: dict[str, Switched] = field(default_factory=dict)
    big_m: float | None = None
    labels: dict[str, str] = field(default_factory=dict)
    starts: list[dict[int, float]] = field(default_factory=list)
    definitions: Definitions = field(default_factory=Definitions)

    @staticmethod
    def of(program: QuadraticProgram) -> "Translation":
        return program.translation if isinstance(program, TranslatedProgram) else Translation()

    def covering(self, arrays: ProgramArrays, lower: Floats, upper: Floats) -> ProgramArrays:
        """The program with each open big-M just large enough for the points within the bounds."""
        reaches = ((n, r, highest(r.weights, lower, upper)) for n, r in self.open_rows.items())
        return _with_rows(arrays, {name: row.plain(reach) for name, row, reach in reaches})

    def allows(self, arrays: ProgramArrays, point: Floats) -> bool:
        """Whether ``point`` is feasible, however far out it lies."""
        return bool(self.covering(arrays, point, point).is_feasible(point))

    def switched_on(self, arrays: ProgramArrays) -> ProgramArrays:
        """The program in which the open rows always hold."""
        return _with_rows(arrays, {name: each.row for name, each in self.open_rows.items()})

    def switched_off(self, arrays: ProgramArrays) -> ProgramArrays:
        """The program without the open rows, which assumes nothing."""
        return _with_rows(arrays, dict.fromkeys(self.open_rows, Row(None, {}, -math.inf, math.inf)))


def _with_rows(arrays: ProgramArrays, rows: dict[str, Row]) -> ProgramArrays:
    """Replace the rows of these names by linear ones."""
    if not rows:
        return arrays
    lower, upper, kept = arrays.row_lower.copy(), arrays.row_upper.copy(), np.ones(arrays.num_rows)
    entries: list[tuple[int, int, float]] = []
    for place, name in enumerate(arrays.row_names):
        if row := rows.get(name):
            lower[place], upper[place], kept[place] = row.lower, row.upper, 0
            entries += [(place, index, value) for (index,), value in row.terms.items()]
    places, indices, values = np.reshape(entries, (-1, 3)).T
    new = sparse.csr_array((values, (places.astype(int), indices.astype(int))), arrays.rows.shape)
    matrix = sparse.csr_array(sparse.diags_array(kept) @ arrays.rows + new)
    matrix.sort_indices()
    arrays = replace(arrays, rows=matrix, row_lower=lower, row_upper=upper)
    return replace(arrays, row_tolerance=arrays.fixed_tolerances())


class TranslatedProgram(MixedBinaryProgram):
    """The program of a model from docplex, opt-mapper or a file."""

    def __init__(self, name: str = "") -> None:
        self.translation = Translation()
        super().__init__(name)

    @property
    def objective(self) -> QuadraticObjective:
        """The objective, or that of the highest priority."""
        objective, translation = super().objective, self.translation
        lost = ["the objectives of lower priority"] if translation.objectives else []
        if translation.open_rows and not translation.big_m:
            lost.append(f"that the big-M of {next(iter(translation.open_rows))!r} is a guess")
        return cast(QuadraticObjective, _WarningObjective(objective, lost)) if lost else objective

    def _drop_objective(self) -> None:
        self.translation.objectives = []

    def clear(self) -> None:
        """Remove all variables, constraints and objectives."""
        self.translation = Translation()
        super().clear()

    def _arrays_for(self, point: Floats) -> ProgramArrays:
        finite = np.nan_to_num(point, posinf=0.0, neginf=0.0)
        return self.translation.covering(super()._arrays_for(point), finite, finite)


class _WarningObjective:
    """Warns other packages' optimizers, converters and exporters, which all read ``linear``."""

    def __init__(self, objective: QuadraticObjective, lost: list[str]) -> None:
        vars(self).update(explicit_part=objective, lost=lost)

    def __getattr__(self, name: str) -> object:
        if name == "linear":
            lost = ", and ".join(vars(self)["lost"])
            warnings.warn(f"Only the optimizers of qiskit-mbo know {lost}.", stacklevel=2)
        return getattr(vars(self)["explicit_part"], name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.explicit_part, name, value)

    def __str__(self) -> str:
        return str(self.explicit_part)


class ModelBuilder:
    """Variables and rows in the order they are added. Add the user's variables first.

    A ``line`` is the place in a file, for errors. ``big_m`` is the bound to assume of a variable
    that needs one and has none.
    """

    def __init__(self, big_m: float | None = None) -> None:
        self.columns: list[ModelVariable] = []
        self.translation = Translation(big_m=big_m)
        self._rows: list[Row | Switched] = []
        self._num_auxiliary = 0
        # For a variable, the binary that must be 1 for it to leave 0.
        self._gates: dict[int, int] = {}
        self._products: dict[tuple[int, ...], int] = {}

    def label(self, index: int) -> str:
        return self.columns[index].name or f"x{index}"

    def add_variable(
        self, name: str | None, lower: float, upper: float, integral: bool, line: int = 0
    ) -> int:
        """Add a variable and return its index. Bounds of ±1e20 and beyond are infinite."""
        low = -math.inf if lower <= -INFINITY else float(lower)
        high = math.inf if upper >= INFINITY else float(upper)
        if integral:
            low = math.ceil(low - DISCRETE) if math.isfinite(low) else low
            high = math.floor(high + DISCRETE) if math.isfinite(high) else high
        self.columns.append(ModelVariable(name, low, high, integral))
        index = len(self.columns) - 1
        if not (low <= high and low < INFINITY and high > -INFINITY):
            message = (
                f"Variable {self.label(index)!r} can take no {'whole ' * integral}value: "
                f"its lower bound is {lower:g} and its upper bound is {upper:g}."
            )
            raise InputError(on_line(line, message))
        return index

    def add_switch(self, name: str) -> int:
        """Add an auxiliary binary."""
        self._num_auxiliary += 1
        return self.add_variable(name, 0, 1, integral=True)

    def add_product(self, bits: tuple[int, ...]) -> int:
        """The variable that is the product of distinct ``bits``, in rising order."""
        if len(bits) > 1 and bits not in self._products:
            half = len(bits) // 2
            pair = tuple(sorted([self.add_product(bits[:half]), self.add_product(bits[half:])]))
            name = "_times_".join(map(self.label, bits))
            index = self._products[bits] = self.add_variable(name, 0, 1, integral=False)
            self._num_auxiliary += 1
            self.add_row(Row(name, {(index,): 1, pair: -1}, 0, 0))
        return self._products.get(bits, bits[0])

    def add_row(self, row: Row) -> None:
        self._require_numbers(row)
        self._rows.append(row)

    def is_whole(self, terms: Terms) -> bool:
        """Whether a linear expression can only take whole values."""
        columns = ((self.columns[index], value) for (index,), value in terms.items() if value)
        return all(not value % 1 and (each.integral or each.whole) for each, value in columns)

    def allow_zero(self, index: int) -> None:
        """Make a variable semi-continuous or semi-integer: ``lower·on ≤ x ≤ upper·on``."""
        column, name = self.columns[index], self.label(index)
        lower, upper = column.lower, column.upper
        column.lower, column.upper = min(lower, 0), max(upper, 0)
        step = 1 if column.integral else 0
        if lower <= step and upper >= -step:
            return
        on = self._gates[index] = self.add_switch(f"{name}_on")
        floor = Row(f"{name}_min", {(index,): 1}, max(lower, 0), math.inf, label=name)
        ceiling = Row(f"{name}_max", {(index,): 1}, -math.inf, min(upper, 0), label=name)
        self._rows.append(Switched(floor, (on,), int(lower > 0)))
        self._rows.append(Switched(ceiling, (on,), int(upper < 0)))

    def add_indicator(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold whenever the binary ``switch`` equals ``active``."""
        row = _named(row, f"indicator{len(self._rows)}")
        self._require_numbers(row)
        sides = sides_of(row)
        for side, suffix in zip(sides, ("_lower", "_upper"), strict=False):
            named = side._replace(name=f"{row.name}{suffix if len(sides) > 1 else ''}")
            self._rows.append(Switched(named, (switch,), active))

    def add_equivalence(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold exactly when the binary ``switch`` equals ``active``."""
        row = _named(row, f"equivalence{len(self._rows)}")
        if not self.is_whole(row.terms):
            need = "needs whole coefficients on binary or integer variables"
            raise UnsupportedModelError(on_line(row.line, f"Equivalence {row.label!r} {need}."))
        self.add_indicator(row, switch, active)
        ways_out = []
        if row.lower > -math.inf:
            below = math.ceil(row.lower) - 1
            ways_out.append(row._replace(name=f"{row.name}_below", lower=-math.inf, upper=below))
        if row.upper < math.inf:
            above = math.floor(row.upper) + 1
            ways_out.append(row._replace(name=f"{row.name}_above", lower=above, upper=math.inf))
        if len(ways_out) == 1:
            self.add_indicator(ways_out[0], switch, 1 - active)
            return
        choice: Terms = {(switch,): 1 if active else -1}
        for way in ways_out:
            chosen = self.add_switch(str(way.name))
            self.add_indicator(way, chosen, 1)
            choice[chosen,] = 1
        self.add_row(Row(f"{row.name}_choice", choice, active, active, label=row.label))

    def add_ordered_set(
        self, name: str | None, kind: int, members: Sequence[tuple[int, float]], line: int = 0
    ) -> None:
        """Let one member differ from 0 (SOS1), or two that are neighbours by weight (SOS2)."""
        name = name or f"sos{len(self._rows)}"
        subject = f"SOS set {name!r}"
        order = [index for index, _ in sorted(members, key=lambda member: member[1])]
        if kind not in (1, 2):
            raise UnsupportedModelError(on_line(line, f"{subject} must be of type 1 or 2."))
        if len(set(order)) < len(order):
            raise InputError(on_line(line, f"{subject} holds a variable twice."))
        if len(order) <= kind:
            return
        if kind == 1:
            switches = [self._gate(index, name) for index in order]
        elif len({weight for _, weight in members}) < len(order):
            raise InputError(on_line(line, f"{subject} has equal weights, so it has no order."))
        else:
            switches = [self.add_switch(f"{name}_pair{pair}") for pair in range(1, len(order))]
            for place, index in enumerate(order):
                pairs = tuple(switches[max(place - 1, 0) : place + 1])
                self._zero_unless(pairs, index, f"{name}_{self.label(index)}", name)
        self.add_row(Row(name, {(switch,): 1 for switch in switches}, -math.inf, 1))

    def _gate(self, index: int, label: str) -> int:
        if self.columns[index].is_binary:
            return index
        if index not in self._gates:
            self._gates[index] = self.add_switch(f"{self.label(index)}_on")
            self._zero_unless((self._gates[index],), index, self.label(index), label)
        return self._gates[index]

    def _zero_unless(self, switches: tuple[int, ...], index: int, name: str, label: str) -> None:
        if self.columns[index].lower < 0:
            floor = Row(f"{name}_min", {(index,): 1}, 0, math.inf, label=label)
            self._rows.append(Switched(floor, switches, 0))
        if self.columns[index].upper > 0:
            ceiling = Row(f"{name}_max", {(index,): 1}, -math.inf, 0, label=label)
            self._rows.append(Switched(ceiling, switches, 0))

    def _require_numbers(self, row: Row) -> None:
        finite = all(map(math.isfinite, row.terms.values()))
        if not (finite and row.lower < INFINITY and row.upper > -INFINITY):
            name = row.name or f"c{len(self._rows)}"
            message = f"Constraint {name!r} holds a NaN or infinite number."
            raise InputError(on_line(row.line, message))

    def finish(
        self, name: str, objectives: Sequence[Priority], *, maximize: bool
    ) -> TranslatedProgram:
        """The program with these objectives, from the highest priority to the lowest."""
        translation, sense, first = (
            self.translation,
            -1 if maximize else 1,
            objectives[0].expression,
        )
        numbers = (v for (terms, constant), *_ in objectives for v in [constant, *terms.values()])
        if not all(map(math.isfinite, numbers)):
            raise InputError("The objective holds a NaN or infinite number.")
        translation.num_own = len(self.columns) - self._num_auxiliary
        translation.objectives = list(objectives) if len(objectives) > 1 else []
        translation.definitions.write(self.columns, self._rows, objectives, sense)
        rows, open_rows = self._plain_rows(first.terms)
        rows += self._fixed_binary_rows()
        arrays = build_arrays(self.columns, rows, first.terms, first.constant, sense)
        names = arrays.row_names.tolist()
        translation.open_rows = {names[place]: row for place, row in open_rows.items()}
        for row, given in zip(rows, names, strict=True):
            label, is_range = row.label or row.name, -math.inf < row.lower < row.upper < math.inf
            for written in (f"{given}_lower", f"{given}_upper") if is_range else (given,):
                if label and label != written:
                    translation.labels[written] = label
        program = TranslatedProgram(name)
        fill_program(program, arrays)
        program.translation = translation
        return program

    def _plain_rows(self, objective: Terms) -> tuple[list[Row], dict[int, Switched]]:
        """The rows with their big-M, and by position those whose M had to be assumed."""
        big_m = BigM(self.columns, self._rows)
        rows, open_rows = [], {}
        for place, row in enumerate(self._rows):
            if isinstance(row, Row):
                rows.append(row)
            elif (reach := big_m.reach(row)) < math.inf:
                rows.append(row.plain(reach))
            else:
                rows.append(row.row)
                open_rows[place] = row
        if open_rows:
            arrays = build_arrays(self.columns, rows, objective)
            size = self.translation.big_m or likely_size(arrays)
            bounds = np.array(big_m.implied_bounds)
            bounds = np.where(abs(bounds) < LARGEST_BIG_M, bounds, np.copysign(size, bounds))
            for place, row in open_rows.items():
                rows[place] = row.plain(highest(row.weights, *bounds))
        return rows, open_rows

    def _fixed_binary_rows(self) -> list[Row]:
        # The stock converters and optimizers ignore a binary's bounds, but not a row.
        return [
            Row(f"{self.label(index)}_fixed", {(index,): 1}, column.lower, column.upper)
            for index, column in enumerate(self.columns)
            if column.is_binary and column.lower == column.upper
        ]


def chosen_big_m(big_m: float | None, indicator_big_m: float | None = None) -> float | None:
    """The one setting that both names stand for, checked."""
    if None not in (big_m, indicator_big_m) and big_m != indicator_big_m:
        raise InputError("big_m and indicator_big_m are one setting. Give one of them.")
    chosen = indicator_big_m if big_m is None else big_m
    if not (chosen is None or (isinstance(chosen, Real) and 0 < chosen < LARGEST_BIG_M)):
        raise InputError(f"big_m must be a positive number below 2^53, not {chosen!r}.")
    return chosen and float(chosen)


def _named(row: Row, default: str) -> Row:
    """The row with a name, and with limits from ±1e20 infinite."""
    return row._replace(
        name=row.name or default,
        label=row.label or row.name or default,
        lower=-math.inf if row.lower <= -INFINITY else row.lower,
        upper=math.inf if row.upper >= INFINITY else row.upper,
    )
