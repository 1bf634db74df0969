"""A program being put together, and the rewriting of what a ``QuadraticProgram`` lacks."""

import math
from collections.abc import Sequence

from qiskit_optimization import INFINITY

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.tolerances import DISCRETE
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.translators.big_m import BigM, Switched
from qiskit_mbo.translators.pieces import Column, Row, Terms, build_arrays, on_line


class Draft:
    """Variables and rows in the order they are added. Add the user's variables first.

    A ``line`` is the place in a file, for errors.
    """

    def __init__(self) -> None:
        self.columns: list[Column] = []
        self._rows: list[Row | Switched] = []
        # For a variable, the binary that must be 1 for it to leave 0.
        self._gates: dict[int, int] = {}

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
        self.columns.append(Column(name, low, high, integral))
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
        return self.add_variable(name, 0, 1, integral=True)

    def add_row(self, row: Row) -> None:
        self._require_numbers(row)
        self._rows.append(row)

    def allow_zero(self, index: int, line: int = 0) -> None:
        """Make a variable semi-continuous or semi-integer: ``lower·on ≤ x ≤ upper·on``."""
        column, name = self.columns[index], self.label(index)
        lower, upper = column.lower, column.upper
        column.lower, column.upper = min(lower, 0), max(upper, 0)
        step = 1 if column.integral else 0
        if lower <= step and upper >= -step:
            return
        subject = f"Semi-{'integer' if column.integral else 'continuous'} variable {name!r}"
        on = self._gates[index] = self.add_switch(f"{name}_on")
        floor = Row(f"{name}_min", {(index,): 1}, max(lower, 0), math.inf, line)
        ceiling = Row(f"{name}_max", {(index,): 1}, -math.inf, min(upper, 0), line)
        self._rows.append(Switched(floor, (on,), int(lower > 0), subject))
        self._rows.append(Switched(ceiling, (on,), int(upper < 0), subject))

    def add_indicator(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold whenever the binary ``switch`` equals ``active``."""
        row = row._replace(name=row.name or f"indicator{len(self._rows)}")
        self._require_numbers(row)
        sides = {}
        if row.lower > -INFINITY:
            sides["_lower"] = row._replace(upper=math.inf)
        if row.upper < INFINITY:
            sides["_upper"] = row._replace(lower=-math.inf)
        for suffix, side in sides.items():
            named = side._replace(name=f"{row.name}{suffix if len(sides) > 1 else ''}")
            subject = f"Indicator constraint {row.name!r}"
            self._rows.append(Switched(named, (switch,), active, subject))

    def add_equivalence(self, row: Row, switch: int, active: int) -> None:
        """Make a linear ``row`` hold exactly when the binary ``switch`` equals ``active``."""
        name = row.name or f"equivalence{len(self._rows)}"
        if any(c and (c % 1 or not self.columns[i].integral) for (i,), c in row.terms.items()):
            need = "needs whole coefficients on binary or integer variables"
            raise UnsupportedModelError(on_line(row.line, f"Equivalence {name!r} {need}."))
        self.add_indicator(row._replace(name=name), switch, active)
        ways_out = []
        if row.lower > -INFINITY:
            below = math.ceil(row.lower) - 1
            ways_out.append(Row(f"{name}_below", row.terms, -math.inf, below, row.line))
        if row.upper < INFINITY:
            above = math.floor(row.upper) + 1
            ways_out.append(Row(f"{name}_above", row.terms, above, math.inf, row.line))
        if len(ways_out) == 1:
            self.add_indicator(ways_out[0], switch, 1 - active)
            return
        choice: Terms = {(switch,): 1 if active else -1}
        for way in ways_out:
            chosen = self.add_switch(str(way.name))
            self.add_indicator(way, chosen, 1)
            choice[chosen,] = 1
        self.add_row(Row(f"{name}_choice", choice, active, active))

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
            switches = [self._gate(index, subject, line) for index in order]
        elif len({weight for _, weight in members}) < len(order):
            raise InputError(on_line(line, f"{subject} has equal weights, so it has no order."))
        else:
            switches = [self.add_switch(f"{name}_pair{pair}") for pair in range(1, len(order))]
            for place, index in enumerate(order):
                pairs = tuple(switches[max(place - 1, 0) : place + 1])
                self._zero_unless(pairs, index, f"{name}_{self.label(index)}", subject, line)
        self.add_row(Row(name, {(switch,): 1 for switch in switches}, -math.inf, 1))

    def _gate(self, index: int, subject: str, line: int) -> int:
        if self.columns[index].is_binary:
            return index
        if index not in self._gates:
            self._gates[index] = self.add_switch(f"{self.label(index)}_on")
            self._zero_unless((self._gates[index],), index, self.label(index), subject, line)
        return self._gates[index]

    def _zero_unless(
        self, switches: tuple[int, ...], index: int, name: str, subject: str, line: int
    ) -> None:
        if self.columns[index].lower < 0:
            floor = Row(f"{name}_min", {(index,): 1}, 0, math.inf, line)
            self._rows.append(Switched(floor, switches, 0, subject))
        if self.columns[index].upper > 0:
            ceiling = Row(f"{name}_max", {(index,): 1}, -math.inf, 0, line)
            self._rows.append(Switched(ceiling, switches, 0, subject))

    def _require_numbers(self, row: Row) -> None:
        finite = all(map(math.isfinite, row.terms.values()))
        if not (finite and row.lower < INFINITY and row.upper > -INFINITY):
            name = row.name or f"c{len(self._rows)}"
            message = f"Constraint {name!r} holds a NaN or infinite number."
            raise InputError(on_line(row.line, message))

    def finish(
        self, name: str, objective: Terms, constant: float, *, maximize: bool
    ) -> MixedBinaryProgram:
        """The program with this objective."""
        if not all(map(math.isfinite, [constant, *objective.values()])):
            raise InputError("The objective holds a NaN or infinite number.")
        big_m = BigM(self.columns, self._rows)
        rows = [row if isinstance(row, Row) else big_m.plain(row) for row in self._rows]
        rows += self._fixed_binary_rows()
        sense = -1 if maximize else 1
        return to_program(build_arrays(self.columns, rows, objective, constant, sense), name)

    def _fixed_binary_rows(self) -> list[Row]:
        # The stock converters and optimizers ignore a binary's bounds, but not a row.
        return [
            Row(f"{self.label(index)}_fixed", {(index,): 1}, column.lower, column.upper)
            for index, column in enumerate(self.columns)
            if column.is_binary and column.lower == column.upper
        ]
