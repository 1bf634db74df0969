"""Showing a search: its progress, its answer, how that was found, and the exact one beside it."""

import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict

from qiskit_mbo.algorithms import MixedBinaryResult
from qiskit_mbo.algorithms.exact.reference import ExactResult, Gap, known
from qiskit_mbo.algorithms.results.result import labelled_lines, search_summary
from qiskit_mbo.algorithms.search.progress import Callback, watched
from qiskit_mbo.cli.terminal import show, show_json

Result = MixedBinaryResult | ExactResult

_COMPARISON_SECONDS = 60.0


def progress(
    task: str, time_limit: float | None, *, quiet: bool
) -> AbstractContextManager[Callback]:
    """A callback for an optimizer, which shows how far ``task`` has come."""
    return watched(None, not quiet, time_limit, task)


def search_text(result: Result) -> str:
    if isinstance(result, MixedBinaryResult):
        lines = search_summary(result)
    else:
        lines = [
            ("solver", f"{result.solver}, classical"),
            ("stopped", f"{result.stop_reason} after {result.seconds:.2f} s"),
        ]
        if math.isfinite(result.bound) and not result.proven_optimal:
            lines.append(("bound", f"{result.bound:.15g}"))
    return labelled_lines(lines, indent="  ")


def search_dict(result: Result) -> dict[str, object]:
    shared = {"stop_reason": result.stop_reason, "seconds": result.seconds}
    if isinstance(result, ExactResult):
        return {"solver": result.solver.lower(), **shared, "bound": known(result.bound)}
    names = (
        "sampler",
        "num_qubits",
        "shots_used",
        "jobs_used",
        "qpu_seconds",
        "job_ids",
        "found_by",
        "kept_constraints",
    )
    return {
        "solver": "quantum",
        **shared,
        **{name: getattr(result, name) for name in names},
        "strategy": result.strategy and asdict(result.strategy),
        "contributions": {name: asdict(part) for name, part in result.contributions.items()},
    }


def show_answer(
    arguments: Namespace,
    as_dict: Callable[[], dict[str, object]],
    as_text: Callable[[], str],
    compare: Callable[[float], Gap],
    first: Callable[[], None] = lambda: None,
) -> None:
    """Print an answer, even if ``first`` fails or ``compare``, which takes a time limit."""
    gap = None
    try:
        first()
        if arguments.compare:
            with progress("Comparing with an exact solver", None, quiet=arguments.quiet):
                gap = compare(arguments.time_limit or _COMPARISON_SECONDS)
    finally:
        if arguments.json:
            show_json(as_dict() | {"comparison": gap and gap.to_dict()})
        else:
            show(as_text(), str(gap or ""))
