"""Finding instances, timing, and writing tables."""

import csv
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from qiskit_mbo import HighsOptimizer
from qiskit_mbo.settlement import TransactionSettlement, generate_batch

MIXED_KINDS = (
    *("portfolio", "regression", "bilinear", "congested", "simplex"),
    *("floor_plan", "commitment", "facilities", "fixed_charge", "lot_sizing"),
)
COUNTING_KINDS = ("dispersion", "assignment", "layout")
NO_HEURISTICS = {"repair": False, "local_search": False, "warm_start": False}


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


def made_batches(size: int, count: int) -> Iterator[tuple[TransactionSettlement, str, float]]:
    """Generated batches by count and by value, with the best that HiGHS finds in a minute."""
    for seed, objective in product(range(count), ("count", "value")):
        made = generate_batch(size, seed=seed)
        batch = TransactionSettlement(made.transactions, made.accounts, objective=objective)
        yield batch, objective, HighsOptimizer(60).solve(batch.to_quadratic_program()).fval


def is_optimal(value: float | None, optimum: float) -> bool:
    return value is not None and abs(value - optimum) <= 1e-9 * max(1.0, abs(optimum))


def feasible_value(result: Any) -> float | None:
    return result.fval if result.status.name == "SUCCESS" else None


def optimum_probability(result: Any, optimum: float) -> float:
    """The weight that the final circuit puts on optimal points."""
    return sum(s.probability for s in result.samples if is_optimal(feasible_value(s), optimum))
