"""Finding instances, timing, and writing tables."""

import csv
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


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


def batch_files(folder: Path) -> list[Path]:
    return [folder / "transactions.csv", folder / "accounts.csv"]


def is_optimal(value: float | None, optimum: float) -> bool:
    return value is not None and abs(value - optimum) <= 1e-9 * max(1.0, abs(optimum))


def feasible_value(result: Any) -> float | None:
    return result.fval if result.status.name == "SUCCESS" else None


def optimum_probability(result: Any, optimum: float) -> float:
    """The weight that the final circuit puts on optimal points."""
    return sum(s.probability for s in result.samples if is_optimal(feasible_value(s), optimum))
