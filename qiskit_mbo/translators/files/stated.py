"""A model as a file states it, which is what the reader of each format makes."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.builder import ModelBuilder
from qiskit_mbo.translators.rows import Expression, Priority, Row, Terms, on_line

NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
# A row with no limit short of this is left out. From 1e20 it stays, and never binds.
_NO_LIMIT = 1e30
# Each takes about a kilobyte, and a list of names has neither signs nor lines to count.
MAX_VARIABLES = 2_000_000
_STEPS_PER_LOOK = 20_000


@dataclass(slots=True)
class Declared:
    """A variable. A bound is ``None`` until the file gives it, and ``line`` is where it did."""

    index: int
    line: int
    lower: float | None = None
    upper: float | None = None
    integral: bool = False
    binary: bool = False
    semi: bool = False


class Condition(NamedTuple):
    switch: str
    active: int
    both_ways: bool
    line: int


class OrderedSet(NamedTuple):
    name: str | None
    kind: int
    members: list[tuple[int, float]]
    line: int


@dataclass
class StatedModel:
    """Variables are in order of first mention. ``conditions`` goes by the position of the row.

    ``strangers`` are the variables first met where a file usually names known ones.
    """

    seconds_left: Clock
    variables: dict[str, Declared] = field(default_factory=dict)
    objective: Terms = field(default_factory=dict)
    constant: float = 0.0
    maximize: bool = False
    rows: list[Row] = field(default_factory=list)
    conditions: dict[int, Condition] = field(default_factory=dict)
    sets: list[OrderedSet] = field(default_factory=list)
    strangers: list[str] = field(default_factory=list)
    _steps: int = 0

    def step(self) -> None:
        """Count a small piece of reading, and now and then look at the clock."""
        self._steps += 1
        if not self._steps % _STEPS_PER_LOOK:
            require_time(self.seconds_left)

    def declare(self, name: str, line: int) -> Declared:
        if len(self.variables) >= MAX_VARIABLES:
            raise InputError(f"the file has more than the limit of {MAX_VARIABLES:,} variables.")
        variable = self.variables[name] = Declared(len(self.variables), line)
        return variable

    def unused_strangers(self) -> list[str]:
        """The strangers that nothing else mentions. They may be slips for other names."""
        if not self.strangers:
            return []
        expressions = [self.objective, *(row.terms for row in self.rows)]
        used = {index for terms in expressions for key in terms for index in key}
        used |= {index for ordered_set in self.sets for index, _ in ordered_set.members}
        used |= {self.variables[c.switch].index for c in self.conditions.values()}
        return [name for name in self.strangers if self.variables[name].index not in used]

    def program(self, name: str, big_m: float | None) -> MixedBinaryProgram:
        builder = ModelBuilder(big_m)
        for label, variable in self.variables.items():
            self.step()
            lower = variable.lower or 0.0
            upper = math.inf if variable.upper is None else variable.upper
            if variable.binary:
                lower, upper = max(lower, 0), min(upper, 1)
            integral = variable.integral or variable.binary
            builder.add_variable(label, lower, upper, integral, variable.line)
        for variable in self.variables.values():
            if variable.semi:
                builder.allow_zero(variable.index)
        for position, row in enumerate(self.rows):
            self.step()
            if -math.inf < row.lower <= -_NO_LIMIT:
                row = row._replace(lower=-math.inf)
            if _NO_LIMIT <= row.upper < math.inf:
                row = row._replace(upper=math.inf)
            if position in self.conditions:
                self._add_conditional(builder, row, self.conditions[position])
            else:
                builder.add_row(row)
        for ordered_set in self.sets:
            builder.add_ordered_set(*ordered_set)
        return builder.finish(
            name, [Priority(Expression(self.objective, self.constant))], maximize=self.maximize
        )

    def _add_conditional(self, builder: ModelBuilder, row: Row, condition: Condition) -> None:
        switch = self.variables.get(condition.switch)
        is_linear = all(len(key) == 1 for key in row.terms)
        if not (switch and builder.columns[switch.index].is_binary and is_linear):
            need = "needs a binary variable and a linear constraint"
            raise UnsupportedModelError(
                on_line(condition.line, f"the indicator on {quoted(condition.switch)} {need}.")
            )
        add = builder.add_equivalence if condition.both_ways else builder.add_indicator
        add(row._replace(line=condition.line), switch.index, condition.active)


def require_time(seconds_left: Clock) -> None:
    if seconds_left() <= 0:
        raise InputError("the time limit passed before the file was read. Allow more time.")


def too_large(text: str) -> str:
    """What to say of a coefficient that the packages underneath would take for infinity."""
    return f"the coefficient {quoted(text)} is not below {INFINITY:g} in size. Rescale it."


def quoted(text: str) -> str:
    """The start of a piece of the file, safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "…")
