"""The dry run."""

import math

from qiskit import QuantumCircuit

from qiskit_mbo.algorithms.results.records import RunPlan
from qiskit_mbo.algorithms.search.effort import UNLIMITED, Effort
from qiskit_mbo.sampling.devices.device import Device


def plan_run(
    circuit: QuantumCircuit, device: Device, effort: Effort, solver_runs: int, sets: int | None
) -> RunPlan:
    """The most jobs and shots, given the most ``sets`` in a job and a wrapped solver's runs."""
    cost, caps = device.estimate(circuit), device.ledger
    # A wrapped solver ends each step 3 with a sampling of its own. It also brings up to two
    # circuits of its own, which may be placed on qubits that are not calibrated yet.
    evaluations = effort.planned_evaluations + solver_runs + 1
    calibrations = 1 + 2 * solver_runs if cost.calibration_shots else 0
    calibration_shots = calibrations * cost.calibration_shots
    each = device.billed_shots(effort.shots)
    jobs = shots = math.inf
    if effort.planned_evaluations < UNLIMITED:
        jobs = evaluations + calibrations
        shots = evaluations * each + calibration_shots
    if caps.max_jobs:
        jobs = min(jobs, caps.max_jobs)
        if sets:
            shots = min(shots, jobs * sets * each + calibration_shots)
    if caps.max_shots:
        shots = min(shots, caps.max_shots)
        jobs = min(jobs, shots // each + calibrations)
    return RunPlan(
        device.description,
        circuit.num_qubits,
        cost.depth,
        cost.two_qubit_gates,
        None if jobs == math.inf else int(jobs),
        None if shots == math.inf else int(shots),
    )
