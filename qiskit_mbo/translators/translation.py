"""What a model says beyond its variables and rows, and the program that carries it."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.problems import QuadraticObjective
from scipy import sparse

from qiskit_mbo._types import Floats
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.translators.piecewise import Definitions
from qiskit_mbo.translators.rows import Objective, Row, Switched, highest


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
    objectives: list[Objective] = field(default_factory=list)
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
