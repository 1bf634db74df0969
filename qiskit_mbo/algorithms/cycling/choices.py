"""The trainer and the circuit of a run, from the settings or from a solver of the user's."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from qiskit import QuantumCircuit

from qiskit_mbo._upstream import pass_manager_of
from qiskit_mbo.algorithms.results.storage import Json
from qiskit_mbo.algorithms.search.costs import Hamiltonian
from qiskit_mbo.algorithms.search.counting import CountingRow, choose_disjoint, counting_rows
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.strategy import either
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz, DickeAnsatz, QaoaFamily, RyAnsatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.algorithms.trainers.qaoa import RampAnsatz, RampTrainer
from qiskit_mbo.algorithms.trainers.tail import FixedByTail, TailFollowingVQE, TailTrainer
from qiskit_mbo.algorithms.trainers.variational import JointTrainer, OptimizerTrainer, SolverTrainer
from qiskit_mbo.converters.reduction import Reduction
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.circuits.ansatzes import QaoaAnsatz, other_qubits, ry_ansatz
from qiskit_mbo.sampling.circuits.gates import own_copy
from qiskit_mbo.sampling.devices.device import Device

_ALWAYS_FROM_SOLVER = (
    *("sampler", "backend", "ansatz", "reps", "entanglement"),
    *("alpha", "optimizer", "initial_point"),
)
_SOLVER_PARTS = ("sampler", "ansatz", "optimizer", "aggregation", "compute_minimum_eigenvalue")

# Windows ask for the same few circuits again and again, and nothing here changes one.
_window_ansatz = lru_cache(maxsize=128)(ry_ansatz)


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


def reduce_to_fit(
    source: ProgramArrays, settings: Settings, reduce: Callable[..., Reduction]
) -> Reduction:
    """Presolve, unless the user's circuits, pairs or angles are for the whole problem."""
    reduction = reduce(source)
    parts = {name: vars(settings)[name] for name in ("ansatz", "mixer", "initial_state")}
    widths = {name: getattr(part, "num_qubits", 0) for name, part in parts.items()}
    is_open = settings.initial_point is None and isinstance(settings.entanglement, str | None)
    is_whole = settings.family in ("ry", "constrained") and not is_open
    if settings.family == "circuit" and type(parts["ansatz"]).num_qubits.fset:
        # A circuit that can be resized, as a TwoLocal can, stays as it is if it fits the whole.
        is_whole |= widths.pop("ansatz") == reduction.num_bits + reduction.qubits_saved
    if reduction.qubits_saved and (is_whole or set(widths.values()) - {0, reduction.num_bits}):
        reduction = reduce(source, decide=False)
    for name, width in widths.items():
        if width not in (0, reduction.num_bits) and reduction.num_bits:
            raise InputError(
                f"The {name} has {width} qubits, but the problem needs {reduction.num_bits}: "
                "one for each binary that is not fixed, and the bits of each integer."
            )
    return reduction


def rows_to_keep(
    arrays: ProgramArrays, settings: Settings, device: Device, stored: Json
) -> list[CountingRow]:
    """The rows that the circuit keeps. A run resumes with those in its ``stored`` settings."""
    given = settings.ansatz, settings.reps, settings.entanglement, settings.initial_point
    is_open = all(part is None for part in given) and stored.get("ansatz") != "ry"
    if settings.family != "constrained" and not is_open:
        return []
    rows = counting_rows(arrays)
    if before := stored.get("kept"):
        # What a device affords changes with its daily calibration.
        return sorted((row for row in rows if list(row.rows) in before), key=lambda row: row.rows)
    if is_open and not any(row.is_plain for row in rows):
        return []
    kept = choose_disjoint(rows, device.affords)
    while is_open and kept and (gaps := device.gaps([row.count for row in kept])):
        kept = kept[: len(kept) - (gaps + 1) // 2]
    return kept


def choose_ansatz(
    hamiltonian: Hamiltonian,
    kept: list[CountingRow],
    settings: Settings,
    trainer: type[Trainer],
    device: Device,
    stored: Json,
) -> Ansatz:
    width = int(hamiltonian.arrays.integral.sum())
    device.check_width(width)
    if isinstance(settings.ansatz, QuantumCircuit):
        return trainer.family_of(own_copy(settings.ansatz, width))
    if trainer is RampTrainer:
        return RampAnsatz(hamiltonian, settings.reps, device, stored.get("max_gates"))
    reps, pairs = either(settings.reps, trainer.reps), settings.entanglement
    if settings.family == "qaoa":
        qaoa = QaoaAnsatz(width, hamiltonian.pairs, reps, settings.mixer, settings.initial_state)
        return QaoaFamily(qaoa, reps, hamiltonian)
    if counts := [row.count for row in kept]:
        pairs = either(pairs, device.entanglement(width, counts))
        others = len(other_qubits(width, counts))
        rest = RyAnsatz(ry_ansatz(others, reps, pairs)) if others else None
        return DickeAnsatz(width, counts, rest)
    if pairs is None:
        usual = None if device.is_device else trainer.entanglement
        pairs = usual or device.entanglement(width)
    build = _window_ansatz if settings.is_window and isinstance(pairs, str) else ry_ansatz
    return RyAnsatz(build(width, reps, pairs))
