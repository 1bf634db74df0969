"""Solving: the optimizer of the flags, a dry run, the answer, and the command on model files."""

import logging
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self, cast

from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import OptimizationResult, SolutionSample
from qiskit_optimization.algorithms import OptimizationResultStatus as Status

from qiskit_mbo import algorithms
from qiskit_mbo._text import counted, printable
from qiskit_mbo._types import Floats
from qiskit_mbo._writing import require_writable
from qiskit_mbo.algorithms import DecompositionOptimizer, MixedBinaryResult, RunPlan
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, ExactResult, Gap, known
from qiskit_mbo.algorithms.results.result import labelled_lines, search_summary
from qiskit_mbo.algorithms.search.progress import watched
from qiskit_mbo.algorithms.search.settings import Allowance
from qiskit_mbo.algorithms.search.solving import StagedOptimizer
from qiskit_mbo.cli.reports import Picture, check_plot_path, save_pictures
from qiskit_mbo.cli.terminal import EXIT_ANSWER, EXIT_NO_ANSWER, note, show, show_json
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.translators.builder import chosen_big_m
from qiskit_mbo.translators.files.model_file import read_in_time

Result = MixedBinaryResult | ExactResult

_EXACT = {"highs": algorithms.HighsOptimizer, "scip": algorithms.ScipOptimizer}
# Flags that are passed to SlackCyclingOptimizer under their own names.
_CIRCUIT_FLAGS = ["backend", "mitigate_readout", "ansatz", "slack", "reps", "alpha", "shots"]
_CIRCUIT_FLAGS += ["sets_per_job", "max_shots", "max_jobs", "max_qpu_seconds", "retries"]
_CONNECTION_SECONDS, _DRY_RUN_SECONDS, _COMPARISON_SECONDS = 10, 10.0, 60.0
# Auditing and printing take about this many times as long as reading did, and exiting a moment.
_CLOSING_FACTOR, _EXIT_SECONDS = 1.5, 1.0
# What reading a model gets, and then the search, even if starting up has used all of the limit.
_GRACE_SECONDS = 0.5
_MAX_ROWS = 20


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
            limit = max(left - closing, left / 2, min(limit / 2, _GRACE_SECONDS))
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
    def _allowance(self) -> Allowance:
        """A batch's own heuristics run as they would, since they decide which solves follow."""
        limit = self.arguments.time_limit and min(self.arguments.time_limit, _DRY_RUN_SECONDS)
        return _quantum_optimizer(self.arguments, time_limit=limit, checkpoint=None)._allowance

    def for_stage(self, index: int, count: int, share: Allowance | None = None) -> Self:
        return replace(self, index=index, count=count)

    def solve(self, problem: QuadraticProgram) -> OptimizationResult:
        # What presolve decides in a later stage depends on the answers to those before it.
        limit, presolve = self.arguments.time_limit, not (self.arguments.no_presolve or self.index)
        optimizer = _quantum_optimizer(self.arguments, time_limit=limit, presolve=presolve)
        self.plans.append(optimizer.for_stage(self.index, self.count).dry_run(problem))
        return OptimizationResult(None, None, problem.variables, Status.FAILURE)


def search_text(result: Result) -> str:
    """How a result was found."""
    if isinstance(result, MixedBinaryResult):
        return labelled_lines(search_summary(result), indent="  ")
    stopped = f"{result.stop_reason} after {result.seconds:.2f} s"
    lines = [("solver", f"{result._solver}, classical"), ("stopped", stopped)]
    if math.isfinite(result.bound) and not result.proven_optimal:
        lines.append(("bound", f"{result.bound:.15g}"))
    return labelled_lines(lines, indent="  ")


def search_dict(result: Result) -> dict[str, object]:
    shared = {"stop_reason": result.stop_reason, "seconds": result.seconds}
    if isinstance(result, ExactResult):
        return {"solver": result._solver.lower(), **shared, "bound": known(result.bound)}
    work = ["sampler", "num_qubits", "shots_used", "jobs_used", "qpu_seconds", "job_ids"]
    return {
        "solver": "quantum",
        **shared,
        **{name: getattr(result, name) for name in [*work, "found_by", "kept_constraints"]},
        "strategy": result.strategy and asdict(result.strategy),
        "contributions": {name: asdict(part) for name, part in result.contributions.items()},
    }


def search_pictures(result: OptimizationResult | None) -> dict[str, Picture]:
    """The pictures that ``result`` has the data for."""
    if not isinstance(result, MixedBinaryResult):
        return {}
    from qiskit_mbo.visualization import plot_convergence, plot_states  # Slow, and seldom needed.

    pictures: dict[str, Picture] = {"convergence": partial(plot_convergence, result)}
    return pictures | ({} if result.circuit is None else {"states": partial(plot_states, result)})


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


def solve(arguments: Namespace) -> int:
    check_flags(arguments)
    check_plot_path(arguments.plot, [arguments.model])
    if arguments.plot and (name := arguments.solver) != "quantum":
        raise InputError(f"--plot shows the circuits' work, and --solver {name} runs none.")
    deadline = arguments.started + (arguments.time_limit or math.inf) + _GRACE_SECONDS
    big_m = chosen_big_m(arguments.big_m)
    program = read_in_time(arguments.model, big_m, lambda: deadline - time.monotonic())
    if arguments.dry_run:
        return dry_run(arguments, lambda planner: planner.solve(program))
    reference = _reference(program) if arguments.compare else algorithms.HighsOptimizer
    task = f"Solving for {counted(program.get_num_vars(), 'variable')}"
    with solver(arguments, task) as optimizer:
        result = cast(Result, optimizer.solve(program))
    is_feasible, pool = result.status is Status.SUCCESS, _pool(result, arguments.solutions)

    def compare(time_limit: float) -> Gap:
        exact, maximizes = reference(time_limit).solve(program), program.objective.sense.value < 0
        ours = result.fval if is_feasible else None
        bound, proven = known(exact.bound), exact.proven_optimal
        return Gap(ours, exact.fval, bound, proven, maximizes=maximizes, solver=exact._solver)

    gap, rows = None, None if arguments.all_rows else _MAX_ROWS
    try:
        gap = compared(arguments, compare)
    finally:
        answer = _as_dict(result, pool) if arguments.json else _as_text(result, pool, rows)
        show_answer(answer, gap)
    if arguments.plot:
        save_pictures(arguments.plot, search_pictures(result))
    return EXIT_ANSWER if is_feasible else EXIT_NO_ANSWER


def _pool(result: Result, count: int | None) -> list[SolutionSample]:
    """The best answers, if ``--solutions`` asks for them."""
    if count and isinstance(result, MixedBinaryResult):
        return result.pool(count)
    if count and count > 1:
        note("warning: an exact solver keeps one answer, so --solutions shows no other.")
    return result.samples if count and result.x is not None else []


def _values(result: Result, x: Floats | None) -> dict[str, float]:
    return {} if x is None else dict(zip(result.variable_names, x.tolist(), strict=True))


def _as_dict(result: Result, pool: list[SolutionSample]) -> dict[str, object]:
    solutions = [{"objective": each.fval, "variables": _values(result, each.x)} for each in pool]
    return {
        "status": result.status.name,
        "objective": result.fval,
        "variables": _values(result, result.x),
        "violations": result.violations,
        "assumed_bounds": result.assumed_bounds,
        "searches": [search_dict(result)],
        "solutions": solutions,
    }


def _as_text(result: Result, pool: list[SolutionSample], rows: int | None) -> str:
    tables = {"Variables": _values(result, result.x)}
    if rows and len(tables["Variables"]) > rows:
        tables = {"Variables that are not 0": {n: x for n, x in tables["Variables"].items() if x}}
    for place, each in enumerate(pool[1:], 2):
        differences = {name: x for name, x in _values(result, each.x).items() if x != result[name]}
        tables[f"Answer {place}: objective {each.fval:.15g}, and where it differs"] = differences
    tables["Constraints passed, and by how much"] = result.violations
    tables["Bounds assumed, in size"] = result.assumed_bounds
    if result.status is Status.SUCCESS:
        headline = f"SUCCESS: objective {result.fval:.15g}"
    elif result.stop_reason == "infeasible":
        headline = "INFEASIBLE: no feasible point exists"
    else:
        headline = f"{result.status.name}: no feasible point was found, though one may exist"
    blocks = [_table(title, values, rows) for title, values in tables.items() if values]
    return "\n\n".join([*blocks, headline, f"Search\n{search_text(result)}"])


def _table(title: str, values: dict[str, float], rows: int | None) -> str:
    lines = [(printable(name), f"{value:.10g}") for name, value in list(values.items())[:rows]]
    more = f"\n  ... and {len(values) - len(lines):,} more" if len(values) > len(lines) else ""
    return f"{title}\n{labelled_lines(lines, indent='  ')}{more}"


def _reference(program: QuadraticProgram) -> type[ExactOptimizer]:
    """HiGHS, or where that refuses the program, SCIP."""
    if not (obstacle := algorithms.HighsOptimizer().get_compatibility_msg(program)):
        return algorithms.HighsOptimizer
    try:
        return type(algorithms.ScipOptimizer())
    except InputError as error:
        raise InputError(f"--compare: {obstacle} {error}") from None
