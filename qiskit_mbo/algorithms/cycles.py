"""The main loop: slack cycling."""

import warnings
from typing import Any

import numpy as np

from .._types import Bits
from ..exceptions import InputError
from ..sampling.ledger import BudgetExhausted, SamplingFailed
from .limits import OutOfTime
from .polish import polish
from .run import Run
from .training import tail, variational, wrapped

_FINAL_SAMPLING, _DONE = 4, 5

STOP_REASONS: dict[type[BaseException], str] = {
    OutOfTime: "time_limit",
    BudgetExhausted: "budget",
    SamplingFailed: "sampler_failed",
    KeyboardInterrupt: "interrupted",
    StopIteration: "callback",
}


def stop_reason(error: BaseException) -> str:
    """Why ``error`` ends a run that has an answer. A failed sampler is also warned of."""
    if isinstance(error, SamplingFailed):
        message = f"Sampling failed, so the result is the best so far. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return next(reason for kind, reason in STOP_REASONS.items() if isinstance(error, kind))


def execute(run: Run, initial_solution: Any = None) -> None:
    """Run to the end, or as far as time, budget, the sampler and the user allow."""
    try:
        if not run.resume():
            _begin(run, initial_solution)
        _cycle(run)
    except tuple(STOP_REASONS) as error:
        run.save()
        if run.state.best.bits is None:
            if isinstance(error, BudgetExhausted):
                raise InputError(f"The budget is too small for the first job. {error}") from error
            raise
        run.state.stop_reason = stop_reason(error)
    except Exception:
        run.save()
        raise
    run.is_closing = True


def _begin(run: Run, initial_solution: Any) -> None:
    state = run.state
    start = None if initial_solution is None else run.formulation.bits_of(initial_solution)
    if not run.num_bits:
        run.offer(np.zeros((0, 1), dtype=np.uint8), "presolve")
        state.step, state.stop_reason = _DONE, "no_qubits"
        return
    state.slacks = np.zeros(len(run.hamiltonian.weights))
    if start is not None:
        run.offer(start[:, None], "initial_solution")
        _fix_at(run, start)
    if not run.settings.follows_tail:
        state.weights *= variational.STEADY_WEIGHT
    given = run.given_angles()
    if given is not None:
        state.angles = given
    elif not run.settings.follows_tail or not (start is None or run.settings.leaves_warm_start):
        state.angles = run.ansatz.first_angles(run.rng, start)
    # Saving now finds an unwritable path before any job is paid for.
    run.rest()


def _cycle(run: Run) -> None:
    state = run.state
    while state.step < _FINAL_SAMPLING:
        if state.step == 1:
            _train_with_slack(run)
            if run.effort.cycles:
                _choose_slack(run)
            state.enter(3 if run.effort.cycles else _FINAL_SAMPLING)
        else:
            _train_at_fixed_slack(run)
            is_last = state.cycle >= run.effort.cycles or run.is_cut_short
            state.cycle += not is_last
            state.enter(_FINAL_SAMPLING if is_last else 1)
        run.rest()
    if state.step == _FINAL_SAMPLING:
        values = run.ansatz.values(state.angles, state.y, state.slacks)
        run.observe(run.draw(values[None])[0], state.angles, values)
        state.enter(_DONE)
    run.rest()
    run.save()


def _train_with_slack(run: Run) -> None:
    """Step 1."""
    if run.settings.follows_tail:
        tail.search(run)
        return
    (variational.train_jointly if run.settings.is_joint else variational.train_per_sample)(run)
    _polish_latest(run)


def _choose_slack(run: Run) -> None:
    """Step 2: fix ``y`` and the slacks at their best values for the best sample."""
    state = run.state
    bits = state.best.bits
    if run.settings.is_joint and state.last:
        evaluation = run.evaluator.evaluate(state.last.bits)
        weights = run.hamiltonian.row_weights
        costs = evaluation.cost + weights @ evaluation.violations[: len(weights)] ** 2
        costs += np.max(weights, initial=1e3) * evaluation.violations[len(weights) :].sum(axis=0)
        # Among equals the first is taken, which favours the more frequent.
        bits = state.last.bits[:, costs.argmin()]
    if bits is not None:
        _fix_at(run, bits)
        if run.settings.follows_tail:
            state.angles = tail.angles_near(run, bits)


def _train_at_fixed_slack(run: Run) -> None:
    """Step 3."""
    if run.settings.follows_tail:
        tail.concentrate(run)
        return
    (variational.train_fixed if run.settings.solver is None else wrapped.run_solver)(run)
    _polish_latest(run)


def _fix_at(run: Run, bits: Bits) -> None:
    point = run.evaluator.complete(bits[:, None])[:, 0]
    run.state.y = point[run.num_bits :]
    run.state.slacks = run.hamiltonian.form.best_slacks(run.formulation.arrays.activities(point))


def _polish_latest(run: Run) -> None:
    state = run.state
    if state.last and state.best.bits is not None:
        bits = np.column_stack([state.best.bits, state.last.bits])
        polish(run, bits, run.cost(run.evaluator.evaluate(bits), state.weights))
