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
    # The final sampling, and the one that a wrapped solver adds to each step 3.
    evaluations = run.planned_evaluations + 1 + (effort.cycles if settings.solver else 0)
    each = run.device.billed_shots(effort.shots)
    jobs = shots = math.inf
    if run.planned_evaluations < UNLIMITED:
        jobs = evaluations + cost.calibration_jobs
        shots = evaluations * each + cost.calibration_shots
    if settings.max_jobs:
        jobs = min(jobs, settings.max_jobs)
        if settings.follows_tail or settings.sets_per_job == 1:
            shots = min(shots, jobs * each * settings.sets_per_job + cost.calibration_shots)
    if settings.max_shots:
        shots = min(shots, settings.max_shots)
        jobs = min(jobs, shots // each + cost.calibration_jobs)
    return RunPlan(
        run.device.description,
        run.num_bits,
        cost.depth,
        cost.two_qubit_gates,
        None if jobs == math.inf else int(jobs),
        None if shots == math.inf else int(shots),
    )
