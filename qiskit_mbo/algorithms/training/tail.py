"""Tail-following: one circuit per evaluation, however many angles it has.

Each evaluation turns the last layer so that the mean of every bit moves toward its mean over the
best share α of the samples. It needs only the samples, so it runs on hardware as it stands.
"""

from typing import cast

import numpy as np

from ..._compile import kernel
from ..._types import Bits, Floats, Indices
from ...sampling.drawing import Shots
from ..ansatz import RyAnsatz, leaning
from ..cvar import lower_tail
from ..incumbent import best_column, is_better
from ..polish import polish
from ..run import Run
from ..state import Chain

# How many bits of a sample may still differ from the tail's choice: while searching, and at last.
_SEARCH_DOUBT = 1.5
_FINAL_DOUBT = 0.1
# A start near the answer reopens a share of the bits drawn from this range.
_REOPENED = (0.2, 0.6)
_FRESH_SHARE = 0.3
# Learned penalties lead each start into the same basin, so this share draws its own.
_REWEIGHED_SHARE = 0.5


def search(run: Run) -> None:
    """Step 1: train on each sample's own best slack, starting again whenever that stalls."""
    state, effort = run.state, run.effort
    step = state.within
    while not run.must_end_step():
        while len(step.chains) < run.settings.sets_per_job and _may_start(run):
            step.chains.append(_start(run))
        chains = step.chains[: effort.search_evaluations - step.evaluations]
        if not chains:
            state.stop_reason = "maxiter" if step.chains else "converged"
            break
        drawn = run.draw(np.array([chain.angles for chain in chains]))
        run.record([_advance(run, *pair) for pair in zip(chains, drawn, strict=True)])
    for chain in list(step.chains):
        _finish(run, chain, None)
    if step.leader:
        state.angles, state.weights = step.leader.angles, step.leader.weights


def concentrate(run: Run) -> None:
    """Step 3: train on H(y), from the best point, until most of the weight is on its minimum."""
    state, effort, ansatz = run.state, run.effort, cast(RyAnsatz, run.ansatz)
    while state.within.evaluations < effort.polish_evaluations and not run.must_end_step():
        (shots,) = run.draw(state.angles[None])
        run.observe(shots, state.angles, state.angles)
        energies = run.hamiltonian.energies(shots.bits, state.y, state.slacks)
        tail, shares = lower_tail(energies, shots.weights, effort.alpha)
        means = _means(shots, tail, shares, _FINAL_DOUBT)
        state.angles = ansatz.moved(state.angles, *means, rate=0.5)
        run.record([float(energies[tail] @ shares)])


def angles_near(run: Run, bits: Bits) -> Floats:
    """Angles that put about half of the weight on ``bits``."""
    doubt = min(0.25, 0.7 / len(bits))
    return cast(RyAnsatz, run.ansatz).angles_for(leaning(bits, doubt), run.rng)


def _may_start(run: Run) -> bool:
    step, effort = run.state.within, run.effort
    return step.starts <= effort.restarts and step.fruitless_starts < effort.restart_patience


def _start(run: Run) -> Chain:
    state, rng, size = run.state, run.rng, run.num_bits
    step, best = state.within, state.best.bits
    step.starts += 1
    weights = (step.leader.weights if step.leader else state.weights).copy()
    if step.starts == 1 and len(state.angles):
        return Chain(state.angles, weights)
    if step.starts > 1 and rng.random() < _REWEIGHED_SHARE:
        weights = rng.lognormal(size=len(weights))
    means = np.full(size, 0.5)
    if best is not None and state.best.is_feasible and rng.random() >= _FRESH_SHARE:
        reopened = rng.random(size) < rng.uniform(*_REOPENED)
        means = leaning(best, np.where(reopened, 0.5, min(0.25, _SEARCH_DOUBT / size)))
    return Chain(cast(RyAnsatz, run.ansatz).angles_for(means, rng), weights)


def _advance(run: Run, chain: Chain, shots: Shots) -> float:
    """Learn from one evaluation, and return its CVaR."""
    effort, best = run.effort, run.state.best
    before = best.violation, best.cost
    evaluation = run.observe(shots, chain.angles, chain.angles)
    costs = run.cost(evaluation, chain.weights)
    # The last digits of a numerical solve depend on earlier ones, and must not break ties.
    ranks = costs if run.evaluator.is_pure else costs.astype(np.float32)
    tail, shares = lower_tail(ranks, shots.weights, effort.alpha)  # type: ignore[arg-type]
    column = best_column(evaluation.violation, evaluation.cost)
    standing = float(evaluation.violation[column]), float(evaluation.cost[column])
    if chain.best.bits is None and run.state.within.starts > 1:
        # A new start's first samples are the most varied that repair and local search will see.
        polish(run, shots.bits[:, tail], costs[tail])
    improved = chain.best.offer(shots.bits[:, column], *standing, "circuits")
    chain.stalled = 0 if improved else chain.stalled + 1
    if chain.stalled < effort.patience:
        means = _means(shots, tail, shares, _SEARCH_DOUBT)
        chain.angles = cast(RyAnsatz, run.ansatz).moved(chain.angles, *means, effort.rate)
        chain.weights = run.cost.adapted(chain.weights, evaluation, tail, shares)
    else:
        _finish(run, chain, (shots.bits[:, tail], costs[tail]))
    if is_better(best.violation, best.cost, *before):
        run.state.within.fruitless_starts = 0
    return float(costs[tail] @ shares)


def _finish(run: Run, chain: Chain, tail: tuple[Bits, Floats] | None) -> None:
    step, best = run.state.within, chain.best
    step.chains = [other for other in step.chains if other is not chain]
    step.fruitless_starts += 1
    if best.bits is None:
        return
    leader = step.leader
    if not leader or is_better(best.violation, best.cost, leader.best.violation, leader.best.cost):
        step.leader = chain
    bits, costs = tail or (np.zeros((run.num_bits, 0), dtype=np.uint8), np.zeros(0))
    polish(run, np.column_stack([best.bits, bits]), np.r_[-np.inf, costs])


def _means(shots: Shots, tail: Indices, shares: Floats, doubt: float) -> tuple[Floats, Floats]:
    """Each bit's mean over all samples, and over the tail but kept away from 0 and 1."""
    bits = shots.bits
    overall = _count_ones(bits) / bits.shape[1] if shots.weights is None else bits @ shots.weights
    margin = doubt / max(len(bits), 6)
    return overall, np.minimum(np.maximum(_tail_means(bits, tail, shares), margin), 1 - margin)


@kernel
def _count_ones(bits: Bits) -> Floats:
    counts = np.empty(len(bits))
    for qubit in range(len(bits)):
        line, count = bits[qubit], 0
        for s in range(len(line)):
            count += line[s]
        counts[qubit] = count
    return counts


@kernel
def _tail_means(bits: Bits, tail: Indices, shares: Floats) -> Floats:
    means = np.zeros(len(bits))
    for index in range(len(tail)):
        for qubit in range(len(bits)):
            means[qubit] += shares[index] * bits[qubit, tail[index]]
    return means
