"""Annealing a batch by chains of changes, class by class, against a budget of work and a clock."""

import math
import time

import numpy as np

from qiskit_mbo._compile import can_wait_for
from qiskit_mbo._types import Clock, Floats, Indices, no_deadline
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.aids.chains import MAX_CHAIN, Walk, move_to, try_chains
from qiskit_mbo.settlement.model.aids.network import Network, build_network

# Beside the class that is being improved, what the classes above and below it count for.
_ABOVE, _BELOW = 1e4, 1e-2
# In units of the class's mean worth. Rounds take turns with the first heats.
_FIRST_HEATS, _LAST_HEAT = (1.0, 3.0, 10.0), 0.015
_USUAL_CHAIN = 6.0
# Work is counted in changes tried, of which a core does about two million in a second.
_WORK_PER_ITEM = (1_500, 16_000)
_USUAL_WORK = 3e6
_PATIENCE_WITH_TIME_LIMIT = 6
# A small batch does better with several rounds from the start than with one slow one.
_ITEMS_IN_ALL_ROUNDS = 5_000
_LEAST_WORK_PER_ITEM = 1_000
_HEATS_PER_ROUND = 100
_ROOTS_PER_CALL = 10_000
# The clock takes over the schedule only when the work is behind by this much.
_LAG = 0.05
_SWEEPS_TO_FILL = 8
_SWEEPS_TO_WIN_BACK = 300


class Annealer:
    """Holds the best answer found, as ``best``, which is sound at every moment."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self._network = network
        count, self._classes = network.worth.shape
        self._by_class = network.worth.tocsc()
        self._order = np.argsort(np.diff(network.rows.sides.starts[::2]), kind="stable")
        self._walk = Walk(
            steps=np.zeros(count),
            room=network.room.copy(),
            appeal=np.zeros(count),
            is_above=np.zeros(count, dtype=bool),
            held=np.zeros(count, dtype=bool),
            trail=np.zeros(MAX_CHAIN, dtype=np.intp),
            before=np.zeros(MAX_CHAIN),
            best=np.zeros(count),
            strayed=np.zeros(count + 1, dtype=np.intp),
            has_strayed=np.zeros(count, dtype=bool),
            lead=np.zeros(self._classes),
            random=rng.integers(1, 2**63, 1, dtype=np.uint64),
        )
        self._kept = np.zeros(count)

    @property
    def best(self) -> Floats:
        """The steps of each item."""
        gains = (self._walk.best - self._kept) / self._network.items.size @ self._network.worth
        decisive = gains[np.abs(gains) > 1e-11]
        return self._kept if len(decisive) and decisive[0] < 0 else self._walk.best.copy()

    def start_greedily(self) -> None:
        """Settle everything, cut until it fits, and add what fits after all."""
        self.start_near(self._network.items.size)
        roots = np.argsort(-self._walk.appeal, kind="stable")
        self._try(np.tile(roots[self._walk.steps[roots] < self._sizes(roots)], _SWEEPS_TO_FILL), 0)

    def start_near(self, steps: Floats) -> None:
        """Cut ``steps`` until they fit, the lowest classes first."""
        ratio = min(1 / _BELOW, 1e12 ** (1 / self._classes))
        self._walk.appeal[:] = self._network.worth @ ratio ** np.arange(self._classes)[::-1]
        self._restart(steps)

    def anneal(self, seconds: float) -> None:
        """Improve on the start, in one round or several."""
        count, start = len(self._walk.steps), self._walk.best.copy()
        work = float(np.clip(_USUAL_WORK, *(count * np.array(_WORK_PER_ITEM))))
        work *= _PATIENCE_WITH_TIME_LIMIT if seconds < math.inf else 1
        rounds = max(1, int(min(work / _LEAST_WORK_PER_ITEM, _ITEMS_IN_ALL_ROUNDS) / max(count, 1)))
        seconds_left = countdown(seconds)
        for number in range(rounds):
            if seconds_left() <= 0 or not self._needs(self.best).any():
                break
            self._kept = self.best
            self._restart(start)
            heat = _FIRST_HEATS[number % len(_FIRST_HEATS)]
            self._round(heat, work / rounds, countdown(seconds_left() / (rounds - number)))

    def win_back(self, shares: Floats, seconds_left: Clock) -> None:
        """Try chains from just the items that settle less than these shares of them."""
        for place in range(self._classes):
            members = self._focus(place)
            for _ in range(_SWEEPS_TO_WIN_BACK):
                lost = members[
                    self._walk.steps[members] + 1 <= (shares[members] * self._sizes(members) + 1e-6)
                ]
                if not len(lost) or seconds_left() <= 0:
                    break
                self._try(lost, place, 0.0, _USUAL_CHAIN)
            self._restart(self._walk.best.copy())

    def _round(self, heat: float, work: float, seconds_left: Clock) -> None:
        for place in range(self._classes):
            if seconds_left() <= 0:
                break
            # A class with few left out still has to move the whole batch to make room for them.
            needs = np.sqrt(self._needs(self._walk.best)[place:])
            if needs[0]:
                share = needs[0] / needs.sum()
                work -= self._cool(place, heat, share * work, share * seconds_left())

    def _cool(self, place: int, first_heat: float, work: float, seconds: float) -> float:
        """Anneal one class, and stop early if all of it settles. Returns the work done."""
        walk, members, seconds_left = self._walk, self._focus(place), countdown(seconds)
        sizes = self._network.items.size
        roots = np.flatnonzero(~walk.is_above | (walk.steps < sizes))
        count = int(np.clip(work / _HEATS_PER_ROUND, 100, _ROOTS_PER_CALL))
        ring, first, done, progress = np.resize(roots, len(roots) + count), 0, 0, 0.0
        while progress < 1:
            heat = first_heat * (_LAST_HEAT / first_heat) ** progress
            done += 1 + self._try(ring[first : first + count], place, heat, _USUAL_CHAIN)
            first = (first + count) % len(roots)
            if first < count and (walk.best[members] == sizes[members]).all():
                break
            late = (1 - seconds_left() / seconds - _LAG) / (1 - _LAG) if seconds < math.inf else 0
            progress = max(done / max(work, 1.0), late)
        self._restart(walk.best.copy())
        # The heat leaves small items out that would fit.
        left = np.flatnonzero(walk.steps < sizes)
        self._try(np.tile(left, _SWEEPS_TO_FILL), place, 0.0, 1.0)
        self._restart(walk.best.copy())
        return done

    def _focus(self, place: int) -> Indices:
        """Make one class count in the choices, and return its items."""
        worth, places = self._network.worth, np.arange(self._classes)
        self._walk.appeal[:] = worth @ np.select(
            [places < place, places > place], [_ABOVE, _BELOW], 1
        )
        self._walk.is_above[:] = worth @ (places < place) > 0
        return self._by_class.indices[slice(*self._by_class.indptr[place : place + 2])].astype(
            np.intp
        )

    def _needs(self, steps: Floats) -> Floats:
        """How many items of each class are left out."""
        return (steps < self._network.items.size).astype(float) @ (self._network.worth > 0)

    def _sizes(self, items: Indices) -> Floats:
        return self._network.items.size[items]

    def _try(self, roots: Indices, place: int, heat: float = 0.0, usual: float = 0.0) -> int:
        network = self._network
        return try_chains(network.items, network.rows, self._walk, roots, place, heat, usual)

    def _restart(self, steps: Floats) -> None:
        network, walk = self._network, self._walk
        if not move_to(network.items, network.rows, walk, steps, self._order):
            walk.steps[:], walk.room[:] = 0.0, network.room
        walk.best[:], walk.lead[:], walk.has_strayed[:], walk.strayed[-1] = walk.steps, 0, False, 0


def countdown(seconds: float) -> Clock:
    deadline = time.monotonic() + seconds
    return no_deadline if seconds == math.inf else lambda: deadline - time.monotonic()


def is_ready(seconds: float) -> bool:
    """Whether the chains are compiled, or there is time for that."""
    return can_wait_for(try_chains, seconds)


def won_back(
    batch: Batch, objective: Objective, rounded: Answer, shares: Floats, seconds: float
) -> Floats | None:
    """Shares in whole units that fit, as close to a solver's as short chains can bring them."""
    if not is_ready(seconds):
        return None
    seconds_left, network = countdown(seconds), build_network(batch, objective)
    wanted = np.zeros(len(network.items.size) + 1)
    wanted[network.item_of] = shares
    annealer = Annealer(network, np.random.default_rng(0))
    annealer.start_near(network.steps(rounded))
    annealer.win_back(wanted[:-1], seconds_left)
    return network.answer(annealer.best).shares()
