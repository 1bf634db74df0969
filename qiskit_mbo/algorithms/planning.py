"""The dry run."""

import math

from .effort import UNLIMITED
from .records import RunPlan
from .run import Run


def plan_run(run: Run) -> RunPlan:
    """The size of the circuit, and the most jobs and shots that ``run`` could use."""
    if not run.num_bits:
        return RunPlan("none", 0, 0, 0, 0, 0)
    settings, effort = run.settings, run.effort
    cost = run.device.estimate(run.ansatz.circuit)
    # A wrapped solver ends each step 3 with a sampling of its own. It also brings up to two
    # circuits of its own, which may be placed on qubits that are not calibrated yet.
    solver_runs = effort.cycles if settings.solver else 0
    evaluations = run.planned_evaluations + solver_runs + 1
    calibrations = 1 + 2 * solver_runs if cost.calibration_shots else 0
    calibration_shots = calibrations * cost.calibration_shots
    each = run.device.billed_shots(effort.shots)
    jobs = shots = math.inf
    if run.planned_evaluations < UNLIMITED:
        jobs = evaluations + calibrations
        shots = evaluations * each + calibration_shots
    if settings.max_jobs:
        jobs = min(jobs, settings.max_jobs)
        # The user's own optimizer decides for itself how many points it asks for at once.
        if settings.optimizer is None:
            sets = settings.sets_per_job if settings.follows_tail else 1
            shots = min(shots, jobs * sets * each + calibration_shots)
    if settings.max_shots:
        shots = min(shots, settings.max_shots)
        jobs = min(jobs, shots // each + calibrations)
    return RunPlan(
        run.device.description,
        run.num_bits,
        cost.depth,
        cost.two_qubit_gates,
        None if jobs == math.inf else int(jobs),
        None if shots == math.inf else int(shots),
    )
