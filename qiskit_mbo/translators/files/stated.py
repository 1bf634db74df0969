"""A model as a file states it, which is what the reader of each format makes."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from qiskit_optimization import INFINITY

from qiskit_mbo.exceptions import UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.draft import Draft
from qiskit_mbo.translators.pieces import Row, Terms, on_line

NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
# A row with no limit short of this is left out. From 1e20 it stays, and never binds.
_NO_LIMIT = 1e30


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

    variables: dict[str, Declared] = field(default_factory=dict)
    objective: Terms = field(default_factory=dict)
    constant: float = 0.0
    maximize: bool = False
    rows: list[Row] = field(default_factory=list)
    conditions: dict[int, Condition] = field(default_factory=dict)
    sets: list[OrderedSet] = field(default_factory=list)
    strangers: list[str] = field(default_factory=list)

    def declare(self, name: str, line: int) -> Declared:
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

    def program(self, name: str) -> MixedBinaryProgram:
        draft = Draft()
        for label, variable in self.variables.items():
            lower = variable.lower or 0.0
            upper = math.inf if variable.upper is None else variable.upper
            if variable.binary:
                lower, upper = max(lower, 0), min(upper, 1)
            integral = variable.integral or variable.binary
            draft.add_variable(label, lower, upper, integral, variable.line)
        for variable in self.variables.values():
            if variable.semi:
                draft.allow_zero(variable.index, variable.line)
        for position, row in enumerate(self.rows):
            if -math.inf < row.lower <= -_NO_LIMIT:
                row = row._replace(lower=-math.inf)
            if _NO_LIMIT <= row.upper < math.inf:
                row = row._replace(upper=math.inf)
            if position in self.conditions:
                self._add_conditional(draft, row, self.conditions[position])
            else:
                draft.add_row(row)
        for ordered_set in self.sets:
            draft.add_ordered_set(*ordered_set)
        return draft.finish(name, self.objective, self.constant, maximize=self.maximize)

    def _add_conditional(self, draft: Draft, row: Row, condition: Condition) -> None:
        switch = self.variables.get(condition.switch)
        is_linear = all(len(key) == 1 for key in row.terms)
        if not (switch and draft.columns[switch.index].is_binary and is_linear):
            need = "needs a binary variable and a linear constraint"
            raise UnsupportedModelError(
                on_line(condition.line, f"the indicator on {quoted(condition.switch)} {need}.")
            )
        add = draft.add_equivalence if condition.both_ways else draft.add_indicator
        add(row._replace(line=condition.line), switch.index, condition.active)


def too_large(text: str) -> str:
    """What to say of a coefficient that the packages underneath would take for infinity."""
    return f"the coefficient {quoted(text)} is not below {INFINITY:g} in size. Rescale it."


def quoted(text: str) -> str:
    """The start of a piece of the file, safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:60] + "…")
