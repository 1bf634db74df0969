"""A user's ``SamplingVQE`` or ``QAOA``: reading its settings, and running it as step 3."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit_optimization.optimizers import OptimizerResult

from qiskit_mbo._types import Floats
from qiskit_mbo._upstream import pass_manager_of, remove_pass_manager
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.state import State
from qiskit_mbo.algorithms.trainers.ansatz import QaoaFamily
from qiskit_mbo.algorithms.trainers.variational import OptimizerTrainer
from qiskit_mbo.algorithms.trainers.vqe import TailFollowingVQE
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.jobs import FinishedJob, Shots, to_result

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
    is_built_in = isinstance(solver, TailFollowingVQE)
    own |= solver._settings() if is_built_in else {}
    own = {name: value for name, value in own.items() if value is not None}
    for name in (*(("optimizer",) if is_built_in else _ALWAYS_FROM_SOLVER), *own):
        if given.get(name) is not None:
            raise InputError(
                f"{name} is given both directly and through min_eigen_solver. "
                "Set it on the solver alone."
            )
    if is_built_in:
        return given | own | {"solver": solver, "callback": given["callback"]}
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


class SolverTrainer(OptimizerTrainer):
    """Step 3 is the solver's own ``compute_minimum_eigenvalue`` on H(y), run on a copy of it."""

    def at_fixed_y(self, state: State) -> None:
        operator, offset = self.hamiltonian.operator(state.y, state.slacks)
        unit, device = self.ansatz.unit, self.experiment.device

        def minimizer(fun: Callable[[Floats], Floats], x0: Floats, **_: object) -> OptimizerResult:
            def objective(points: Floats) -> list[float]:
                return (np.atleast_1d(fun(points.ravel())) * unit + offset).tolist()

            result, limit = OptimizerResult(), self.experiment.effort.fixed_y_evaluations
            result.x = self._minimize(objective, np.asarray(x0, dtype=float), limit)
            result.nfev, tape = state.within.evaluations, state.within.tape
            result.fun = (min((value for _, value in tape), default=0.0) - offset) / unit
            return result

        if operator.paulis.z.any():
            solver = copy.copy(self.solver)
            remove_pass_manager(solver)
            solver.sampler = _Watcher(self.experiment, self.ansatz.num_qubits)
            solver.optimizer, solver.initial_point = minimizer, state.angles
            if not isinstance(self.ansatz, QaoaFamily):
                solver.ansatz = self.ansatz.circuit.copy()
            try:
                self.result = found = solver.compute_minimum_eigenvalue(operator / unit)
            except KeyboardInterrupt:
                # The solver waits for its job in another thread, which Ctrl-C does not reach.
                device.cancel()
                raise
            state.angles = np.asarray(found.optimal_point, dtype=float)
        self.improve_latest(state)


class _Watcher(BaseSamplerV2):
    """The experiment's sampler, with every sample also offered as an answer."""

    def __init__(self, experiment: Experiment, num_qubits: int) -> None:
        self._experiment, self._num_qubits = experiment, num_qubits

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> FinishedJob:
        experiment, results = self._experiment, []
        coerced = [SamplerPub.coerce(pub, shots or experiment.effort.shots) for pub in pubs]
        for pub, sets in zip(coerced, experiment.device.run(coerced), strict=True):
            for drawn in sets:
                # qiskit-algorithms measures twice, into a second register.
                experiment.offer(drawn.bits[: self._num_qubits], "circuits", 0.0)
            results.append(to_result(pub, map(Shots.unweighted, sets), sets[0].num_shots))
        return FinishedJob(results)
