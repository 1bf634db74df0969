"""Finding instances, timing, and writing tables."""

import csv
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from qiskit_mbo import read_model

MIXED_KINDS = (
    *("portfolio", "regression", "bilinear", "congested", "simplex"),
    *("floor_plan", "commitment", "facilities", "fixed_charge", "lot_sizing"),
)
COUNTING_KINDS = ("dispersion", "assignment", "layout")
NO_AIDS = NO_HEURISTICS = {"repair": False, "local_search": False, "warm_start": False}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def optima(folder: Path) -> list[list[str]]:
    """The rows of the folder's ``optima.csv``."""
    with (folder / "optima.csv").open(newline="") as stream:
        return list(csv.reader(stream))[1:]


def family(instances: Path, kind: str, number: int) -> tuple[Any, float]:
    """A model of this kind, and its best known value."""
    folder, name = instances / "models" / "families", f"{kind}_{number}.lp"
    with (folder / "best.csv").open(newline="") as stream:
        best = next(row["best"] for row in csv.DictReader(stream) if row["model"] == name)
    return read_model(folder / name), float(best)


def gap_text(value: float | None, best: float) -> str:
    return "no answer" if value is None else f"{abs(value / best - 1):.2%}"


def batch_files(folder: Path) -> list[Path]:
    return [folder / "transactions.csv", folder / "accounts.csv"]


def is_optimal(value: float | None, optimum: float) -> bool:
    return value is not None and abs(value - optimum) <= 1e-9 * max(1.0, abs(optimum))


def feasible_value(result: Any) -> float | None:
    return result.fval if result.status.name == "SUCCESS" else None


def optimum_probability(result: Any, optimum: float) -> float:
    """The weight that the final circuit puts on optimal points."""
    return sum(s.probability for s in result.samples if is_optimal(feasible_value(s), optimum))
