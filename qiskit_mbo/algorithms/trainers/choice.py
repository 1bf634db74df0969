"""The one choice among all trainers, and the settings that a user's solver brings along."""

from typing import Any

from qiskit_mbo._upstream import pass_manager_of
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.qaoa import RampTrainer
from qiskit_mbo.algorithms.trainers.tail import FixedByTail, TailFollowingVQE, TailTrainer
from qiskit_mbo.algorithms.trainers.variational import JointTrainer, OptimizerTrainer, SolverTrainer
from qiskit_mbo.exceptions import InputError

_ALWAYS_FROM_SOLVER = (
    *("sampler", "backend", "ansatz", "reps", "entanglement"),
    *("alpha", "optimizer", "initial_point"),
)
_SOLVER_PARTS = ("sampler", "ansatz", "optimizer", "aggregation", "compute_minimum_eigenvalue")


class _JointThenTail(FixedByTail, JointTrainer):
    pass


class _JointThenSolver(SolverTrainer, JointTrainer):
    pass


def choose_trainer(settings: Settings, resumed: object = None) -> type[Trainer]:
    """``resumed`` is the trainer that a checkpoint names: QAOA once had an optimizer by default."""
    is_joint, is_open = settings.slack == "joint", settings.optimizer is None
    if isinstance(settings.solver, TailFollowingVQE):
        return _JointThenTail if is_joint else TailTrainer
    if settings.solver is not None:
        return _JointThenSolver if is_joint else SolverTrainer
    if is_joint:
        return JointTrainer
    if is_open and settings.family in ("ry", "constrained"):
        return TailTrainer
    is_ramp = is_open and settings.family == "qaoa" and settings.initial_point is None
    return RampTrainer if is_ramp and resumed != OptimizerTrainer.name else OptimizerTrainer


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
