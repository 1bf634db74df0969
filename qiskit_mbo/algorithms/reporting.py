"""From a finished run to its result."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import SolutionSample

from .._types import Floats
from ..converters.activity import drop_idle_limits
from ..converters.penalties import given_penalties
from ..converters.slack_form import SlackForm
from ..problems.arrays import ProgramArrays
from ..problems.bit_strings import distinct_columns
from .formulation import total_violation
from .records import Contribution
from .result import Details, MixedBinaryResult, status_of
from .run import Run


def build_result(run: Run, problem: QuadraticProgram) -> MixedBinaryResult:
    """The result, with its status checked afresh against the user's own problem."""
    state, original, x = run.state, run.formulation.original, answer(run)
    last = state.last
    details = Details(
        num_qubits=run.num_bits,
        shots_used=run.ledger.shots,
        jobs_used=run.ledger.jobs,
        job_ids=list(run.ledger.job_ids),
        sampler=run.device.description if run.num_bits else "none",
        stop_reason=state.stop_reason,
        found_by=state.best.found_by,
        contributions=contributions(run),
        history=state.history,
        seconds=run.limits.seconds,
        slacks=slacks_at(original, x),
        penalties=_penalties(run),
        violations=violations_at(original, x),
        angles=last.angles if last else state.angles,
        qubit_names=list(run.formulation.arrays.names[: run.num_bits]),
    )
    return MixedBinaryResult(
        x=x,
        fval=float(original.objective(x)),
        variables=problem.variables,
        feasible=original.is_feasible(x),
        details=details,
        samples=_samples(run),
        make_circuit=partial(_bound, run.ansatz.circuit, last.values) if last else None,
    )


def answer(run: Run) -> Floats:
    """The best point, in the user's variables."""
    assert run.state.best.bits is not None
    return run.formulation.restore(run.state.best.bits[:, None])[:, 0]


def contributions(run: Run) -> dict[str, Contribution]:
    """An entry for the circuits and for each aid that was on, even if it gained nothing."""
    parts = {"presolve": Contribution(qubits_saved=run.formulation.reduction.qubits_saved)}
    parts |= dict.fromkeys(("circuits", "repair", "local_search"), Contribution())
    listed = {
        name: part for name, part in parts.items() if name == "circuits" or run.settings.uses(name)
    }
    for name, earned in run.state.best.contributions.items():
        listed[name] = listed.get(name, Contribution()) + earned
    return listed


def slacks_at(arrays: ProgramArrays, x: Floats) -> dict[str, float]:
    arrays = drop_idle_limits(arrays)
    form = SlackForm.of(arrays)
    names, slacks = arrays.row_names[form.rows], form.best_slacks(arrays.activities(x))
    return dict(zip(names[form.has_slack], slacks[form.has_slack].tolist(), strict=True))


def violations_at(arrays: ProgramArrays, x: Floats) -> dict[str, float]:
    amounts = arrays.violations(x)
    return dict(zip(arrays.row_names[amounts > 0], amounts[amounts > 0].tolist(), strict=True))


def _penalties(run: Run) -> dict[str, float]:
    source = drop_idle_limits(run.formulation.reduction.source)
    names = list(source.row_names[SlackForm.of(source).rows])
    given = np.nan_to_num(given_penalties(run.settings.penalty, names))
    penalties = dict(zip(names, given.tolist(), strict=True))
    if run.settings.is_joint:
        form = run.hamiltonian.form
        used = zip(
            run.formulation.arrays.row_names[form.rows], run.hamiltonian.weights, strict=True
        )
    else:
        used = zip(run.evaluator.row_names, run.cost.in_own_units(run.state.weights), strict=True)
    # Substituting a continuous variable can turn one constraint into several rows.
    for name, weight in used:
        penalties[name] = max(penalties.get(name, 0.0), float(weight))
    return penalties


def _samples(run: Run) -> list[SolutionSample] | None:
    last, original = run.state.last, run.formulation.original
    if last is None:
        return None
    first, place = distinct_columns(last.bits)
    masses = np.bincount(place, last.weights)
    points = run.formulation.restore(last.bits[:, first[masses > 0]])
    # Different bits can stand for the same integer.
    distinct, place = np.unique(points.T, axis=0, return_inverse=True)
    probabilities = np.bincount(place.ravel(), masses[masses > 0]) / masses.sum()
    violation, cost = total_violation(original, distinct.T), original.cost(distinct.T)
    return [
        SolutionSample(
            distinct[index],
            float(original.sense * cost[index]) + 0.0,
            float(probabilities[index]),
            status_of(violation[index] == 0),
        )
        for index in np.lexsort((-probabilities, cost, violation))
    ]


def _bound(circuit: QuantumCircuit, values: Floats) -> QuantumCircuit:
    return circuit.assign_parameters(values, inplace=False)
