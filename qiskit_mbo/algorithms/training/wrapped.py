"""A user's ``SamplingVQE`` or ``QAOA``: reading its settings, and running it as step 3."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_optimization.optimizers import OptimizerResult

from ..._types import Floats
from ..._upstream import pass_manager_of, remove_pass_manager
from ...exceptions import InputError
from ...sampling.drawing import Shots
from ..ansatz import QaoaFamily
from ..run import Run
from .minimizers import Domain, minimize

_ALWAYS_FROM_SOLVER = (
    *("sampler", "backend", "ansatz", "reps", "entanglement"),
    *("alpha", "optimizer", "initial_point"),
)
_SOLVER_PARTS = ("sampler", "ansatz", "optimizer", "aggregation", "compute_minimum_eigenvalue")


def with_solver_settings(solver: Any, given: dict[str, Any]) -> dict[str, Any]:
    """``given``, with the circuit settings of ``solver`` filled in."""
    if not all(hasattr(solver, part) for part in _SOLVER_PARTS):
        raise InputError(
            f"min_eigen_solver must be a SamplingVQE or a QAOA, not {type(solver).__name__}."
        )
    pass_manager = pass_manager_of(solver)
    own = {"pass_manager": pass_manager, "callback": solver.callback}
    for name in (*_ALWAYS_FROM_SOLVER, *(name for name in own if own[name] is not None)):
        if given.get(name) is not None:
            raise InputError(
                f"{name} is given both directly and through min_eigen_solver. "
                "Set it on the solver alone."
            )
    aggregation = solver.aggregation
    taken = {
        "solver": solver,
        "sampler": solver.sampler,
        "ansatz": solver.ansatz,
        "optimizer": solver.optimizer,
        "initial_point": solver.initial_point,
        "pass_manager": given.get("pass_manager") if pass_manager is None else pass_manager,
    }
    if callable(aggregation):
        taken["aggregation"] = aggregation
    else:
        taken["alpha"] = 1.0 if aggregation is None else aggregation
    if hasattr(solver, "mixer"):
        taken |= {name: getattr(solver, name) for name in ("reps", "mixer", "initial_state")}
        taken["ansatz"] = "qaoa"
    elif solver.ansatz is None:
        raise InputError("min_eigen_solver has no ansatz.")
    return given | taken


def run_solver(run: Run) -> None:
    """Step 3: the solver's own ``compute_minimum_eigenvalue`` on H(y), run on a copy of it."""
    state, ansatz = run.state, run.ansatz
    operator, offset = run.hamiltonian.operator(state.y, state.slacks)
    if not operator.paulis.z.any():
        return
    unit = ansatz.unit if isinstance(ansatz, QaoaFamily) else 1.0

    def minimizer(fun: Any, x0: Floats, **_: Any) -> OptimizerResult:
        def objective(points: Floats) -> list[float]:
            return (np.atleast_1d(fun(points.ravel())) * unit + offset).tolist()

        start, limit = np.asarray(x0, dtype=float), run.effort.polish_evaluations
        result = OptimizerResult()
        result.x = minimize(run, objective, start, Domain.whole(len(start)), limit)
        result.nfev = state.within.evaluations
        result.fun = (min((value for _, value in state.within.tape), default=0.0) - offset) / unit
        return result

    solver = copy.copy(run.settings.solver)
    remove_pass_manager(solver)
    solver.sampler, solver.optimizer, solver.initial_point = _Watcher(run), minimizer, state.angles
    if not isinstance(ansatz, QaoaFamily):
        solver.ansatz = ansatz.circuit.copy()
    try:
        found = solver.compute_minimum_eigenvalue(operator / unit)
    except KeyboardInterrupt:
        # The solver waits for its job in another thread, which Ctrl-C does not reach.
        run.device.cancel()
        raise
    state.angles = np.asarray(found.optimal_point, dtype=float)


class _Watcher(BaseSamplerV2):
    """The run's sampler, with every sample also offered as an answer."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        run = self._run
        coerced = [SamplerPub.coerce(pub, shots or run.effort.shots) for pub in pubs]
        job: Any = run.device.sampler.run(coerced)
        for result in job.result():
            for drawn in Shots.from_result(result):
                # qiskit-algorithms measures twice, into a second register.
                run.offer(drawn.bits[: run.num_bits], "circuits")
        return job
