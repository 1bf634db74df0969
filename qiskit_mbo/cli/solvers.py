"""What the commands that search share: the optimizer of the flags, a dry run, and the answer."""

import logging
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult, OptimizationResultStatus

from qiskit_mbo import algorithms
from qiskit_mbo._atomic import require_writable
from qiskit_mbo.algorithms import DecompositionOptimizer, MixedBinaryResult, RunPlan
from qiskit_mbo.algorithms.exact.reference import ExactResult, Gap, known
from qiskit_mbo.algorithms.results.result import labelled_lines, search_summary
from qiskit_mbo.algorithms.search.limits import Allowance
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.algorithms.search.solving import StagedOptimizer
from qiskit_mbo.cli.terminal import EXIT_ANSWER, note, show, show_json
from qiskit_mbo.exceptions import InputError

Result = MixedBinaryResult | ExactResult

_EXACT = {"highs": algorithms.HighsOptimizer, "scip": algorithms.ScipOptimizer}
# Flags that are passed to SlackCyclingOptimizer under their own names.
_CIRCUIT_FLAGS = ["backend", "mitigate_readout", "ansatz", "slack", "reps", "alpha", "shots"]
_CIRCUIT_FLAGS += ["sets_per_job", "max_shots", "max_jobs", "max_qpu_seconds", "retries"]
_CONNECTION_SECONDS, _DRY_RUN_SECONDS, _COMPARISON_SECONDS = 10, 10.0, 60.0
# Auditing and printing take about this many times as long as reading did, and exiting a moment.
_CLOSING_FACTOR, _EXIT_SECONDS = 1.5, 1.0
# What the search gets even if starting up has used all of the limit.
_LEAST_SECONDS = 0.5


def check_flags(arguments: Namespace) -> None:
    """Refuse bad settings before any file is read, and name those that will have no effect."""
    if arguments.checkpoint:
        require_writable(arguments.checkpoint, "checkpoint")
    if arguments.solver == "quantum":
        _quantum_optimizer(arguments)
        return
    _EXACT[arguments.solver]()
    if arguments.dry_run:
        raise InputError(f"--dry-run counts circuits, and --solver {arguments.solver} runs none.")
    for name in (*_CIRCUIT_FLAGS, "checkpoint", "max_qubits", "workers", "scheduler"):
        if vars(arguments)[name]:
            flag = name.replace("_", "-")
            note(f"warning: --{flag} has no effect with --solver {arguments.solver}.")


def _quantum_optimizer(arguments: Namespace, **controls: Any) -> DecompositionOptimizer:
    """It hands a problem that fits the sampler straight to ``SlackCyclingOptimizer``."""
    flags = vars(arguments)
    inner = {name: flags[name] for name in _CIRCUIT_FLAGS if flags[name] is not None}
    for name in ("warm_start", "repair", "diving", "neighborhoods"):
        inner[name] = False if flags[f"no_{name}"] else None
    outer = {name: flags[name] for name in ("max_qubits", "workers", "checkpoint", "seed")}
    for name in ("presolve", "greedy_start", "local_search"):
        outer[name] = not flags[f"no_{name}"]
    return DecompositionOptimizer(algorithms.SlackCyclingOptimizer(**inner), **outer | controls)


@contextmanager
def solver(arguments: Namespace, task: str) -> Iterator[StagedOptimizer]:
    """The optimizer for the time that is left, with its progress on show and its cluster ready."""
    limit, address, is_exact = arguments.time_limit, arguments.scheduler, arguments.solver in _EXACT
    with (
        _cluster(address) if address and not is_exact else nullcontext() as client,
        watched(None, not arguments.quiet, limit, task) as report,
    ):
        if limit:
            left = limit - (time.monotonic() - arguments.started)
            closing = _EXIT_SECONDS + _CLOSING_FACTOR * (time.monotonic() - arguments.loaded)
            limit = max(left - closing, left / 2, min(limit / 2, _LEAST_SECONDS))
        if is_exact:
            yield _EXACT[arguments.solver](limit, arguments.seed)
        else:
            yield _quantum_optimizer(arguments, time_limit=limit, executor=client, callback=report)


@contextmanager
def _cluster(address: str) -> Iterator[object]:
    try:
        from distributed import Client

        # The search warns of a lost scheduler in one line, where Dask would log tracebacks.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install distributed") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}. {error}") from None
    try:
        yield client
    finally:
        # Taking leave of a scheduler that is lost must cost neither the time nor the answer.
        with suppress(OSError):
            client.close(timeout=_EXIT_SECONDS)


def dry_run(arguments: Namespace, task: Callable[[StagedOptimizer], object]) -> int:
    """Print the plan of ``task``: the widest circuit, and the bill of all its solves."""
    plans: list[RunPlan] = []
    task(_DryRun(arguments, plans))
    plan = max(plans, key=lambda plan: plan.num_qubits, default=RunPlan("none", 0, 0, 0, 0, 0))
    bills = [[vars(each)[name] for each in plans] for name in ("jobs", "shots", "qpu_seconds")]
    jobs, shots, seconds = (None if None in bill else round(sum(bill), 6) for bill in bills)
    plan = replace(plan, jobs=jobs, shots=shots, qpu_seconds=seconds)
    show_json(asdict(plan)) if arguments.json else show(str(plan))
    return EXIT_ANSWER


@dataclass
class _DryRun(StagedOptimizer):
    """Notes the plan for each problem that it is given, and solves none."""

    arguments: Namespace
    plans: list[RunPlan]
    index: int = 0
    count: int = 1

    @property
    def allowance(self) -> Allowance:
        """A batch's own heuristics run as they would, since they decide which solves follow."""
        limit = self.arguments.time_limit and min(self.arguments.time_limit, _DRY_RUN_SECONDS)
        return _quantum_optimizer(self.arguments, time_limit=limit, checkpoint=None).allowance

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> Self:
        return replace(self, index=index, count=count)

    def get_compatibility_msg(self, problem: QuadraticProgram) -> str:
        return ""

    def solve(self, problem: QuadraticProgram) -> OptimizationResult:
        # What presolve decides in a later stage depends on the answers to those before it.
        limit, presolve = self.arguments.time_limit, not (self.arguments.no_presolve or self.index)
        optimizer = _quantum_optimizer(self.arguments, time_limit=limit, presolve=presolve)
        self.plans.append(optimizer.for_stage(self.index, self.count).dry_run(problem))
        return OptimizationResult(None, None, problem.variables, OptimizationResultStatus.FAILURE)


def search_text(result: Result) -> str:
    """How a result was found."""
    if isinstance(result, MixedBinaryResult):
        return labelled_lines(search_summary(result), indent="  ")
    stopped = f"{result.stop_reason} after {result.seconds:.2f} s"
    lines = [("solver", f"{result.solver}, classical"), ("stopped", stopped)]
    if math.isfinite(result.bound) and not result.proven_optimal:
        lines.append(("bound", f"{result.bound:.15g}"))
    return labelled_lines(lines, indent="  ")


def search_dict(result: Result) -> dict[str, object]:
    shared = {"stop_reason": result.stop_reason, "seconds": result.seconds}
    if isinstance(result, ExactResult):
        return {"solver": result.solver.lower(), **shared, "bound": known(result.bound)}
    work = ["sampler", "num_qubits", "shots_used", "jobs_used", "qpu_seconds", "job_ids"]
    return {
        "solver": "quantum",
        **shared,
        **{name: getattr(result, name) for name in [*work, "found_by", "kept_constraints"]},
        "strategy": result.strategy and asdict(result.strategy),
        "contributions": {name: asdict(part) for name, part in result.contributions.items()},
    }


def compared(arguments: Namespace, compare: Callable[..., Gap]) -> Gap | None:
    """The gap to an exact solver, if ``--compare`` asks for it."""
    if not arguments.compare:
        return None
    with watched(None, not arguments.quiet, None, "Comparing with an exact solver"):
        return compare(time_limit=arguments.time_limit or _COMPARISON_SECONDS)


def show_answer(answer: str | dict[str, object], gap: Gap | None) -> None:
    if isinstance(answer, str):
        show(answer, str(gap or ""))
    else:
        show_json(answer | {"comparison": gap and gap.to_dict()})
