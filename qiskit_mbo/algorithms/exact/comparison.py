"""An answer beside that of the classical solver, and the bound that it proves."""

import math
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal

from qiskit_mbo._text import json_number, short_figure


@dataclass(frozen=True)
class Gap:
    """Two answers to one problem. An objective is ``None`` where no feasible point was found."""

    objective: Decimal | float | None
    highs_objective: Decimal | float | None
    bound: float | None
    proven_optimal: bool
    _: KW_ONLY
    maximizes: bool = True
    solver: str = "HiGHS"

    @property
    def gap(self) -> float | None:
        """The share by which the answer falls short of HiGHS's; negative when it is better."""
        return self._short_of(self.highs_objective)

    @property
    def gap_to_bound(self) -> float | None:
        """The most by which it can fall short of the optimum, as a share."""
        gap = self._short_of(self.bound)
        return gap and max(0.0, gap)

    def _short_of(self, other: Decimal | float | None) -> float | None:
        if self.objective is None or other is None:
            return None
        ours, theirs = float(self.objective), float(other)
        shortfall = theirs - ours if self.maximizes else ours - theirs
        return shortfall / (max(abs(ours), abs(theirs)) or 1.0)

    def to_dict(self) -> dict[str, object]:
        """The figures in JSON's types."""
        names = "objective", "highs_objective", "bound", "gap", "gap_to_bound", "proven_optimal"
        figures = {name: json_number(getattr(self, name)) for name in names}
        # The other answer is under its solver's name.
        figures[f"{self.solver.lower()}_objective"] = figures.pop("highs_objective")
        return {"solver": self.solver.lower(), **figures}

    def __str__(self) -> str:
        return self._text("")

    def _text(self, scope: str) -> str:
        def shown(value: Decimal | float | None, gap: float | None = None, note: str = "") -> str:
            text = "none" if value is None else short_figure(value) + note
            return text if gap is None else f"{text}, gap {round(gap, 4) + 0.0:.2%}"

        proof = " (proven optimal)" if self.proven_optimal else " (not proven optimal)"
        side = "Upper" if self.maximizes else "Lower"
        return (
            f"Compared with {self.solver}{scope}\n"
            f"  This answer: {shown(self.objective)}\n"
            f"  {self.solver + ':':13}{shown(self.highs_objective, self.gap, proof)}\n"
            f"  {side} bound: {shown(self.bound, self.gap_to_bound)}"
        )


def known(bound: float) -> float | None:
    """A solver's bound, or ``None`` if it has none."""
    return bound if math.isfinite(bound) else None
