"""The ejection chains, against an audit in fractions and against enumeration."""

import numpy as np
import pytest

from qiskit_mbo._runtime import Deadline
from qiskit_mbo.settlement import generate_batch
from qiskit_mbo.settlement.model.annealing import Network
from qiskit_mbo.settlement.model.chains import EjectionChains
from support.batches import best_by_enumeration, is_allowed


def started(batch, seed):
    network = Network(batch._batch, batch._objective)
    chains = EjectionChains(network, seed)
    chains.weight = network.worth.sum(axis=1)
    chains.restart(network.size)
    return network, chains, np.tile(np.arange(len(network.size)), 20)


@pytest.mark.parametrize("seed", range(5))
def test_every_state_is_feasible_and_the_best_never_falls(seed):
    batch = generate_batch(80, seed=seed, rules=True, liquidity=0.6)
    (network, chains, roots), ranks = started(batch, seed), []
    for temperature in (10.0, 1.0, 0.1, 0.0):
        chains.sweep(roots, 1, temperature, 6.0, Deadline())
        now, best = (network.answer(np.asarray(steps)) for steps in (chains.steps, chains.best))
        parts = {t.id: now[at] for at, t in enumerate(batch.transactions) if at in now}
        assert is_allowed(batch, parts)
        assert batch._objective.rank(best) >= batch._objective.rank(now)
        ranks.append(batch._objective.rank(best))
    assert ranks == sorted(ranks)


@pytest.mark.parametrize("seed", range(5))
def test_the_chains_reach_the_optimum_and_a_seed_repeats(seed):
    batch, found = generate_batch(8, seed=seed), []
    for _ in range(2):
        _, chains, roots = started(batch, seed)
        found.append(chains.sweep(np.tile(roots, 10), 0, 1.0, 6.0, Deadline()))
    assert [np.sum(chains.best)] == best_by_enumeration(batch)
    assert found[0] == found[1]


def test_a_deadline_that_has_passed_ends_a_sweep():
    _, chains, roots = started(generate_batch(80, seed=0), 0)
    assert chains.sweep(np.tile(roots, 1000), 0, 1.0, 6.0, Deadline(0.0)) <= 256 * 64
