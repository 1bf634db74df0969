"""A model as a file states it, which is what the reader of each format makes."""

import math
from collections import defaultdict
from typing import NamedTuple

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.builder import ModelBuilder
from qiskit_mbo.translators.rows import Expression, ModelVariable, Priority, Row, on_line

NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
# The packages underneath would take such a coefficient for infinity.
TOO_LARGE = f"the coefficient {{}} is not below {INFINITY:g} in size. Rescale it."
# A row with no limit short of this is left out. From 1e20 it stays, and never binds.
_NO_LIMIT = 1e30
# Each takes about a kilobyte, and a list of names has neither signs nor lines to count.
MAX_VARIABLES = 2_000_000
_STEPS_PER_LOOK = 20_000


class Condition(NamedTuple):
    switch: str
    active: int
    both_ways: bool
    line: int


class StatedModel:
    """The base of both readers. Variables are in order of first mention."""

    def __init__(self, seconds_left: Clock) -> None:
        self.variables: list[ModelVariable] = []
        self.index: dict[str, int] = {}
        # The "lower" and "upper" bound of a variable, as far as the file gives them.
        self.bounds: dict[int, dict[str, float]] = defaultdict(dict)
        self.objective, self.maximize = Expression({}, 0.0), False
        self.rows: list[tuple[Row, Condition | None]] = []
        # The name, type, weighted members and line of each SOS set.
        self.sets: list[tuple[str | None, int, list[tuple[int, float]], int]] = []
        # The variables that were first met where a file usually names known ones.
        self.strangers: list[int] = []
        self._seconds_left, self._steps = seconds_left, 0

    def step(self) -> None:
        """Count a small piece of reading, and now and then look at the clock."""
        self._steps += 1
        if not self._steps % _STEPS_PER_LOOK:
            require_time(self._seconds_left)

    def declare(self, name: str, line: int) -> int:
        if len(self.variables) >= MAX_VARIABLES:
            raise InputError(f"the file has more than the limit of {MAX_VARIABLES:,} variables.")
        self.variables.append(ModelVariable(name, line=line))
        return self.index.setdefault(name, len(self.index))

    def unused_strangers(self) -> list[ModelVariable]:
        """The strangers that nothing else mentions. They may be slips for other names."""
        expressions = [self.objective.terms, *(row.terms for row, _ in self.rows)]
        used = {index for terms in expressions for key in terms for index in key}
        used |= {index for _, _, members, _ in self.sets for index, _ in members}
        used |= {self.index[condition.switch] for _, condition in self.rows if condition}
        return [self.variables[index] for index in self.strangers if index not in used]

    def program(self, name: str, big_m: float | None) -> MixedBinaryProgram:
        for index, given in self.bounds.items():
            self.variables[index].lower = given.get("lower") or 0.0
            self.variables[index].upper = given.get("upper", math.inf)
        builder = ModelBuilder(self.variables, big_m)
        for row, condition in self.rows:
            self.step()
            if -math.inf < row.lower <= -_NO_LIMIT:
                row = row._replace(lower=-math.inf)
            if _NO_LIMIT <= row.upper < math.inf:
                row = row._replace(upper=math.inf)
            if condition is None:
                builder.add_row(row)
                continue
            switch, active, both_ways, line = condition
            is_binary = switch in self.index and self.variables[self.index[switch]].binary
            if not (is_binary and all(len(key) == 1 for key in row.terms)):
                need = f"{quoted(switch)} needs a binary variable and a linear constraint"
                raise UnsupportedModelError(on_line(line, f"the indicator on {need}."))
            builder.add_indicator(row._replace(line=line), self.index[switch], active, both_ways)
        for label, kind, members, line in self.sets:
            builder.add_ordered_set(label, kind, members, line)
        return builder.finish(name, [Priority(self.objective)], maximize=self.maximize)


def require_time(seconds_left: Clock) -> None:
    if seconds_left() <= 0:
        raise InputError("the time limit passed before the file was read. Allow more time.")


def quoted(text: str) -> str:
    """The start of a piece of the file, safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "…")
