"""Slack cycling, as in the paper."""

from collections.abc import Callable

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.state import State, Step
from qiskit_mbo.algorithms.trainers.interface import Trainer


def cycle(
    state: State,
    trainer: Trainer,
    best_y: Callable[[Bits], tuple[Floats, Floats]],
    cycles: int,
    experiment: Experiment,
) -> None:
    """Run the cycles that are left. A resumed ``state`` may stand in the middle of one."""
    while state.step < Step.FINAL_SAMPLING:
        if state.step is Step.FREE_Y:
            trainer.with_free_y(state)  # Step 1
            if not cycles:
                experiment.enter(Step.FINAL_SAMPLING)
                break
            state.y, state.slacks = best_y(trainer.best_sample(state))  # Step 2
            experiment.enter(Step.FIXED_Y)
        trainer.at_fixed_y(state)  # Step 3
        is_last = state.cycle >= cycles or experiment.is_cut_short
        state.cycle += not is_last
        experiment.enter(Step.FINAL_SAMPLING if is_last else Step.FREE_Y)
    if state.step is Step.FINAL_SAMPLING:
        trainer.sample_final_circuit(state)
        experiment.enter(Step.DONE)
