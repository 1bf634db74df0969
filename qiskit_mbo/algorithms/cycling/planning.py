"""The dry run."""

import math
import warnings

from qiskit import QuantumCircuit

from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.search.effort import UNLIMITED, Effort
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.job_log import JobLog, usual_seconds

_FREE_SECONDS = 600
_NEGLIGIBLE_SHARE = 0.01


def plan_run(
    circuit: QuantumCircuit, device: Device, effort: Effort, solver_runs: int, sets: int | None
) -> RunPlan:
    """The most jobs and shots, given the most ``sets`` in a job and a wrapped solver's runs."""
    cost, job_log = device.estimate(circuit), device.job_log
    # A wrapped solver ends each step 3 with a sampling of its own. It also brings up to two
    # circuits of its own, which may be placed on qubits that are not calibrated yet.
    evaluations: float = effort.planned_evaluations + solver_runs + 1
    calibrations = 1 + 2 * solver_runs if device.calibration_shots else 0
    each = device.billed_shots(effort.shots)
    if effort.planned_evaluations >= UNLIMITED:
        evaluations = math.inf
    # Every run pays for the first calibration. The rest may go to training in their place.
    first, calibration_shots = min(calibrations, 1), calibrations * device.calibration_shots
    room = job_log.caps().after(first, device.calibration_shots)
    training = min(evaluations, max(1, room.jobs_of(each)))
    jobs = training + calibrations
    shots = min(evaluations, training * (sets or math.inf)) * each + calibration_shots
    size = circuit.num_qubits, cost.depth, cost.two_qubit_gates
    bounds = within_caps(job_log, jobs, shots)
    return RunPlan(device.description, *size, *bounds, error_free_share=cost.error_free_share)


def warn_of(plan: RunPlan, settings: Settings) -> None:
    """Before the first job on a device, warn of a run that is costly or would give noise."""
    seconds, share = plan.qpu_seconds, plan.error_free_share
    is_capped = settings.max_qpu_seconds or settings.max_jobs or settings.max_shots
    if not is_capped and (seconds is None or seconds > _FREE_SECONDS):
        cost = "has no fixed limit" if seconds is None else f"may take {seconds:,.0f} QPU seconds"
        warnings.warn(
            f"This run {cost}, and IBM's Open Plan gives {_FREE_SECONDS} QPU seconds in 28 days. "
            "Cap it with max_qpu_seconds, max_jobs or max_shots.",
            RuntimeWarning,
            stacklevel=2,
        )
    if share is not None and share < _NEGLIGIBLE_SHARE:
        warnings.warn(
            f"With {plan.two_qubit_gates:,} two-qubit gates on {plan.num_qubits} qubits, a share "
            f"of only {share:.1g} of the shots is expected to be error-free, so the samples may "
            "be mostly noise. Use fewer reps, or fewer qubits with DecompositionOptimizer.",
            RuntimeWarning,
            stacklevel=2,
        )


def within_caps(
    job_log: JobLog, jobs: float, shots: float
) -> tuple[int | None, int | None, float | None]:
    """Bounds on the jobs, shots and QPU seconds, lowered to the caps. ``None`` is no bound."""
    caps = job_log.caps()
    jobs, shots = min(jobs, caps.jobs), min(shots, caps.shots)
    seconds = usual_seconds(jobs, shots) if job_log.is_timed else 0.0
    if job_log.max_qpu_seconds and seconds > job_log.max_qpu_seconds:
        seconds = job_log.max_qpu_seconds
        jobs = min(jobs, seconds / usual_seconds(1, 0))
        shots = min(shots, seconds / usual_seconds(0, 1))
    return (
        None if jobs == math.inf else int(jobs),
        None if shots == math.inf else int(shots),
        # Rounded up, so that a sum of the same terms in another order stays below it.
        None if seconds == math.inf else min(_up(seconds), job_log.max_qpu_seconds or math.inf),
    )


def _up(seconds: float) -> float:
    return seconds and math.floor(10 * seconds + 1 + 1e-6) / 10
