"""A program being put together, and what it carries of a model beyond variables and rows."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import cast

import numpy as np
from qiskit_optimization import INFINITY, QuadraticProgram
from qiskit_optimization.problems import QuadraticObjective

from qiskit_mbo._types import Floats, Terms
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems.form.arrays import DISCRETE, EXACT_BELOW, ProgramArrays, sparse_rows
from qiskit_mbo.problems.form.bounds import likely_size
from qiskit_mbo.problems.mixed_binary_program import MixedBinaryProgram, fill_program
from qiskit_mbo.translators.piecewise import Definitions
from qiskit_mbo.translators.rows import BigM, ModelVariable, Priority, Row, build_arrays, on_line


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
    open_rows: dict[str, Row] = field(default_factory=dict)
    big_m: float | None = None
    labels: dict[str, str] = field(default_factory=dict)
    starts: list[dict[int, float]] = field(default_factory=list)
    definitions: Definitions = field(default_factory=Definitions)

    @staticmethod
    def of(program: QuadraticProgram) -> "Translation":
        return program.translation if isinstance(program, TranslatedProgram) else Translation()

    def covering(self, arrays: ProgramArrays, lower: Floats, upper: Floats) -> ProgramArrays:
        """The program with each open big-M just large enough for the points within the bounds."""
        rows = [row.with_big_m(row.reach(lower, upper)) for row in self.open_rows.values()]
        return self._with_open_rows(arrays, rows)

    def allows(self, arrays: ProgramArrays, point: Floats) -> bool:
        """Whether ``point`` is feasible, however far out it lies."""
        return bool(self.covering(arrays, point, point).is_feasible(point))

    def switched_on(self, arrays: ProgramArrays) -> ProgramArrays:
        """The program in which the open rows always hold."""
        return self._with_open_rows(arrays, list(self.open_rows.values()))

    def switched_off(self, arrays: ProgramArrays) -> ProgramArrays:
        """The program without the open rows, which assumes nothing."""
        return self._with_open_rows(arrays, [Row(None, {})] * len(self.open_rows))

    def _with_open_rows(self, arrays: ProgramArrays, rows: list[Row]) -> ProgramArrays:
        if not rows:
            return arrays
        lines = [{i: value for (i,), value in sorted(row.terms.items()) if value} for row in rows]
        lower, upper = [row.lower for row in rows], [row.upper for row in rows]
        matrix = sparse_rows(lines, len(arrays.costs))
        longer = arrays.with_rows(matrix, lower, upper, list(self.open_rows))
        # Each new row takes the place of the old one of its name.
        new = {name: place for place, name in enumerate(self.open_rows, arrays.num_rows)}
        return longer.take_rows(np.array([new.get(n, i) for i, n in enumerate(arrays.row_names)]))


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
        vars(self).update(objective=objective, lost=lost)

    def __getattr__(self, name: str) -> object:
        if name == "linear":
            lost = ", and ".join(vars(self)["lost"])
            warnings.warn(f"Only the optimizers of qiskit-mbo know {lost}.", stacklevel=2)
        return getattr(vars(self)["objective"], name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.objective, name, value)

    def __str__(self) -> str:
        return str(self.objective)


class ModelBuilder:
    """Starts from the user's variables, and turns each kind of constraint into plain rows.

    ``big_m`` is the bound to assume of a variable that needs one and has none.
    """

    def __init__(self, variables: Iterable[ModelVariable], big_m: float | None = None) -> None:
        self.variables: list[ModelVariable] = []
        self._rows: list[Row] = []
        # For a variable, the binary that must be 1 for it to leave 0.
        self._gates: dict[int, int] = {}
        for variable in variables:
            self.add_variable(variable)
        self.translation = Translation(num_own=len(self.variables), big_m=big_m)
        for index in [index for index, variable in enumerate(self.variables) if variable.semi]:
            self._allow_zero(index)

    def name(self, index: int) -> str:
        return self.variables[index].name or f"x{index}"

    def add_variable(self, variable: ModelVariable) -> int:
        """Add a variable and return its index. Bounds of ±1e20 and beyond are infinite."""
        lower, upper, index = variable.lower, variable.upper, len(self.variables)
        self.variables.append(variable)
        if variable.binary:
            lower, upper, variable.integral = max(lower, 0), min(upper, 1), True
        low = -math.inf if lower <= -INFINITY else float(lower)
        high = math.inf if upper >= INFINITY else float(upper)
        if variable.integral:
            low = math.ceil(low - DISCRETE) if math.isfinite(low) else low
            high = math.floor(high + DISCRETE) if math.isfinite(high) else high
        if not (low <= high and low < INFINITY and high > -INFINITY):
            message = (
                f"Variable {self.name(index)!r} can take no {'whole ' * variable.integral}value: "
                f"its lower bound is {lower:g} and its upper bound is {upper:g}."
            )
            raise InputError(on_line(variable.line, message))
        variable.lower, variable.upper = low, high
        variable.binary = variable.integral and low >= 0 and high <= 1
        return index

    def add_switch(self, name: str) -> int:
        return self.add_variable(ModelVariable(name, binary=True))

    def add_row(self, row: Row) -> None:
        self._require_numbers(row)
        self._rows.append(row)

    def _require_numbers(self, row: Row) -> None:
        finite = all(map(math.isfinite, row.terms.values()))
        if not (finite and row.lower < INFINITY and row.upper > -INFINITY):
            name = row.name or f"c{len(self._rows)}"
            message = f"Constraint {name!r} holds a NaN or infinite number."
            raise InputError(on_line(row.line, message))

    def is_whole(self, terms: Terms) -> bool:
        """Whether a linear expression can only take whole values."""
        parts = ((self.variables[index], value) for (index,), value in terms.items() if value)
        return all(not value % 1 and (each.integral or each.whole) for each, value in parts)

    def _allow_zero(self, index: int) -> None:
        """Make a variable semi-continuous or semi-integer: ``lower·on ≤ x ≤ upper·on``."""
        variable, name = self.variables[index], self.name(index)
        lower, upper, step = variable.lower, variable.upper, int(variable.integral)
        variable.lower, variable.upper = min(lower, 0), max(upper, 0)
        if lower > step or upper < -step:
            on = self._gates[index] = self.add_switch(f"{name}_on")
            floor = Row(f"{name}_min", {(index,): 1}, lower=max(lower, 0), label=name)
            ceiling = Row(f"{name}_max", {(index,): 1}, upper=min(upper, 0), label=name)
            self._rows += [floor.when((on,), int(lower > 0)), ceiling.when((on,), int(upper < 0))]

    def add_indicator(self, row: Row, switch: int, active: int, both_ways: bool = False) -> None:
        """Make a linear ``row`` hold if the binary ``switch`` is ``active``, or if and only if."""
        name = row.name or f"{'equivalence' if both_ways else 'indicator'}{len(self._rows)}"
        lower = -math.inf if row.lower <= -INFINITY else row.lower
        upper = math.inf if row.upper >= INFINITY else row.upper
        row = Row(name, row.terms, lower, upper, row.line, row.label or name)
        if both_ways and not self.is_whole(row.terms):
            need = "needs whole coefficients on binary or integer variables"
            raise UnsupportedModelError(on_line(row.line, f"Equivalence {row.label!r} {need}."))
        self._require_numbers(row)
        sides = row.when((switch,), active).sides()
        for side, suffix in zip(sides, ("_lower", "_upper"), strict=False):
            self._rows.append(side._replace(name=name + suffix) if len(sides) > 1 else side)
        if not both_ways:
            return

        # While the switch is not active, the row must be broken on one of its sides.
        below = row._replace(name=f"{name}_below", lower=-math.inf, upper=np.ceil(lower) - 1)
        above = row._replace(name=f"{name}_above", lower=np.floor(upper) + 1, upper=math.inf)
        ways_out = [way for way in (below, above) if way.lower < way.upper]
        if len(ways_out) == 1:
            self._rows.append(ways_out[0].when((switch,), 1 - active))
            return
        choice: Terms = {(switch,): 1 if active else -1}
        for way in ways_out:
            chosen = self.add_switch(str(way.name))
            self._rows.append(way.when((chosen,), 1))
            choice[chosen,] = 1
        self._rows.append(Row(f"{name}_choice", choice, active, active, label=row.label))

    def add_ordered_set(
        self, name: str | None, kind: int, members: Sequence[tuple[int, float]], line: int = 0
    ) -> None:
        """Let one member differ from 0 (SOS1), or two that are neighbours by weight (SOS2)."""
        name = name or f"sos{len(self._rows)}"
        subject = on_line(line, f"SOS set {name!r}")
        order = [index for index, _ in sorted(members, key=lambda member: member[1])]
        if kind not in (1, 2):
            raise UnsupportedModelError(f"{subject} must be of type 1 or 2.")
        if len(set(order)) < len(order):
            raise InputError(f"{subject} holds a variable twice.")
        if len(order) <= kind:
            return
        if kind == 1:
            switches = [self._gate(index, name) for index in order]
        elif len({weight for _, weight in members}) < len(order):
            raise InputError(f"{subject} has equal weights, so it has no order.")
        else:
            switches = [self.add_switch(f"{name}_pair{pair}") for pair in range(1, len(order))]
            for place, index in enumerate(order):
                pairs = tuple(switches[max(place - 1, 0) : place + 1])
                self._zero_unless(pairs, index, f"{name}_{self.name(index)}", name)
        self._rows.append(Row(name, {(switch,): 1 for switch in switches}, upper=1))

    def _gate(self, index: int, label: str) -> int:
        if not (self.variables[index].binary or index in self._gates):
            self._gates[index] = self.add_switch(f"{self.name(index)}_on")
            self._zero_unless((self._gates[index],), index, self.name(index), label)
        return self._gates.get(index, index)

    def _zero_unless(self, switches: tuple[int, ...], index: int, name: str, label: str) -> None:
        row = Row(None, {(index,): 1}, label=label).when(switches, 0)
        if self.variables[index].lower < 0:
            self._rows.append(row._replace(name=f"{name}_min", lower=0))
        if self.variables[index].upper > 0:
            self._rows.append(row._replace(name=f"{name}_max", upper=0))

    def finish(self, name: str, objectives: list[Priority], *, maximize: bool) -> TranslatedProgram:
        """The program with these objectives, from the highest priority to the lowest."""
        translation, sense = self.translation, -1 if maximize else 1
        numbers = (v for (terms, constant), *_ in objectives for v in [constant, *terms.values()])
        if not all(map(math.isfinite, numbers)):
            raise InputError("The objective holds a NaN or infinite number.")
        translation.objectives = objectives if len(objectives) > 1 else []
        costs = (objective.expression.times(sense) for objective in objectives)
        translation.definitions.write(self.variables, self._rows, costs)
        rows, open_places = self._plain_rows(objectives[0])
        # The stock converters and optimizers ignore a binary's bounds, but not a row.
        rows += [
            Row(f"{self.name(index)}_fixed", {(index,): 1}, variable.lower, variable.upper)
            for index, variable in enumerate(self.variables)
            if variable.binary and variable.lower == variable.upper
        ]
        arrays = build_arrays(self.variables, rows, objectives[0].expression, sense)
        translation.open_rows = {arrays.row_names[i]: self._rows[i] for i in open_places}
        for row, given in zip(rows, arrays.row_names, strict=True):
            label, is_range = row.label or row.name, -math.inf < row.lower < row.upper < math.inf
            for written in (f"{given}_lower", f"{given}_upper") if is_range else (given,):
                if label and label != written:
                    translation.labels[written] = label
        program = TranslatedProgram(name)
        fill_program(program, arrays)
        program.translation = translation
        return program

    def _plain_rows(self, objective: Priority) -> tuple[list[Row], list[int]]:
        """The rows with their big-M, and the places of those whose M had to be assumed."""
        big_m = BigM(self.variables, self._rows)
        rows = [big_m.applied(row) if row.switches else row for row in self._rows]
        if open_places := [place for place, row in enumerate(rows) if row.switches]:
            arrays = build_arrays(self.variables, rows, objective.expression)
            size, bounds = self.translation.big_m or likely_size(arrays), big_m.implied_bounds
            lower, upper = np.where(abs(bounds) < EXACT_BELOW, bounds, np.copysign(size, bounds))
            for place in open_places:
                rows[place] = rows[place].with_big_m(rows[place].reach(lower, upper))
        return rows, open_places


def chosen_big_m(big_m: float | None, indicator_big_m: float | None = None) -> float | None:
    """The one setting that both names stand for, checked."""
    if None not in (big_m, indicator_big_m) and big_m != indicator_big_m:
        raise InputError("big_m and indicator_big_m are one setting. Give one of them.")
    chosen = indicator_big_m if big_m is None else big_m
    if not (chosen is None or (isinstance(chosen, Real) and 0 < chosen < EXACT_BELOW)):
        raise InputError(f"big_m must be a positive number below 2^53, not {chosen!r}.")
    return chosen and float(chosen)
