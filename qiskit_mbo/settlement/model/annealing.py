"""Simulated annealing over ejection chains, class by class, within a budget of work and time."""

import math
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.chains import EjectionChains
from qiskit_mbo.settlement.model.network import Network


@dataclass(frozen=True)
class CoolingSchedule:
    """Temperatures are in a class's mean worth. Work is in moves tried, some millions a second."""

    above: float = 1e4  # What a higher class counts for in the choices: it must not lose.
    below: float = 1e-2  # A lower class only breaks ties.
    first_temperatures: tuple[float, ...] = (1.0, 0.4, 3.0, 0.4, 1.0, 10.0)  # Rounds take turns.
    last_temperature: float = 0.015  # Hardly a loss is accepted below it.
    chain_length: float = 6.0  # Longer chains are seldom accepted.
    work: float = 3e6  # About a second, which the next two bound by the size of the batch.
    least_work_per_item: float = 1_500
    most_work_per_item: float = 20_000
    patience: float = 12  # A time limit invites this many times the work.
    round_work_per_item: float = 700  # A small batch does better with many rounds than a slow one,
    items_in_all_rounds: int = 30_000  # and a large one with a single round.
    lag: float = 0.05  # The clock takes over the cooling when the work is behind by this share.
    sweeps_to_fill: int = 8  # Chains are random, so an item that fits gets several tries,
    sweeps_to_win_back: int = 300  # and one that is known to be wanted gets many.


TUNING = CoolingSchedule()


class BatchAnnealer:
    """Holds the best answer found, which at every moment is feasible as far as floats can tell."""

    def __init__(self, batch: Batch, objective: Objective, rng: np.random.Generator) -> None:
        self._network = network = Network(batch, objective)
        self._worth, self._sizes, self._classes = (
            network.worth,
            network.size,
            len(objective.classes),
        )
        self._chains = EjectionChains(network, int(rng.integers(2**63)))
        self._steps, self._best = np.asarray(self._chains.steps), np.asarray(self._chains.best)

    @property
    def answer(self) -> Answer:
        return self._network.answer(self._best)

    def start_near(self, answer: Answer | None = None, loyalty: float = 0.0) -> None:
        """Cut an answer until it fits, the lowest classes first, and add what fits after all.

        By default everything settles in it. What does is from now on worth ``1 + loyalty`` times.
        """
        steps = self._sizes if answer is None else self._network.steps(answer)
        self._worth.data *= np.repeat(1 + loyalty * (steps > 0), np.diff(self._worth.indptr))
        ratio = min(1 / TUNING.below, 1e12 ** (1 / max(self._classes, 1)))
        self._chains.weight = weights = self._worth @ ratio ** np.arange(self._classes)[::-1]
        self._chains.restart(steps)
        roots = np.argsort(-weights, kind="stable")
        self._descend(roots[(self._steps < self._sizes)[roots]], 0, 0.0)

    def anneal(self, seconds: float, effort: float = 1.0) -> None:
        """Heat the best answer and cool it again, in one round or several."""
        count, deadline = max(len(self._sizes), 1), Deadline(seconds)
        each = max(TUNING.work / count, TUNING.least_work_per_item)
        patience = 1 if math.isinf(seconds) else TUNING.patience
        each = effort * min(patience * each, TUNING.most_work_per_item)
        rounds = min(int(each / TUNING.round_work_per_item), TUNING.items_in_all_rounds // count)
        rounds = max(rounds, 1)
        for number, temperature in zip(range(rounds), cycle(TUNING.first_temperatures)):
            share = Deadline(deadline.seconds_left() / (rounds - number))
            self._round(temperature, each * count / rounds, share)

    def win_back(self, shares: Floats, seconds: float) -> None:
        """Try chains from just the transactions that settle less than these ``shares``."""
        wanted, deadline = np.zeros(len(self._sizes) + 1), Deadline(seconds)
        wanted[self._network.item_of] = shares
        steps = wanted[:-1] * self._sizes
        for place in range(self._classes):
            members = self._focus(place)
            for _ in range(TUNING.sweeps_to_win_back):
                lost = members[self._steps[members] + 1 <= steps[members] + 1e-6]
                if not len(lost) or deadline.seconds_left() <= 0:
                    break
                self._chains.sweep(lost, place, 0.0, TUNING.chain_length, deadline)
            self._chains.restart(self._best)

    def _round(self, temperature: float, work: float, deadline: Deadline) -> None:
        for place in range(self._classes):
            if (seconds := deadline.seconds_left()) <= 0:
                break
            # A class with few left out still has to move the whole batch to make room for them.
            needs = np.sqrt((self._best < self._sizes).astype(float) @ (self._worth > 0))[place:]
            if needs[0]:
                share = needs[0] / needs.sum()
                work -= self._cool(place, temperature, share * work, share * seconds)

    def _cool(self, place: int, hottest: float, work: float, seconds: float) -> float:
        """Anneal one class, and stop early if all of it settles. Returns the work done."""
        members, sizes, deadline = self._focus(place), self._sizes, Deadline(seconds)
        roots = np.flatnonzero((np.asarray(self._chains.is_above) == 0) | (self._steps < sizes))
        count = int(np.clip(work / 100, 100, 10_000))  # The roots tried at each temperature.
        ring, first, done, progress = np.resize(roots, len(roots) + count), 0, 0, 0.0
        while progress < 1:
            temperature = hottest * (TUNING.last_temperature / hottest) ** progress
            some = ring[first : first + count]
            done += 1 + self._chains.sweep(some, place, temperature, TUNING.chain_length, deadline)
            first = (first + count) % len(roots)
            if first < count and (self._best[members] == sizes[members]).all():
                break
            elapsed = 1 - deadline.seconds_left() / seconds if seconds < math.inf else 0
            progress = max(done / max(work, 1.0), (elapsed - TUNING.lag) / (1 - TUNING.lag))
        self._chains.restart(self._best)
        # Even the last temperature leaves small items out that would fit.
        self._descend(np.flatnonzero(self._steps < sizes), place, 1.0)
        self._chains.restart(self._best)
        return done

    def _descend(self, roots: Indices, place: int, length: float) -> None:
        self._chains.sweep(np.tile(roots, TUNING.sweeps_to_fill), place, 0.0, length, Deadline())

    def _focus(self, place: int) -> Indices:
        """Make one class count in the choices, and return its items."""
        worth, places = self._worth, np.arange(self._classes)
        factors = np.select([places < place, places > place], [TUNING.above, TUNING.below], 1)
        self._chains.weight = worth @ factors
        self._chains.is_above = worth @ (places < place) > 0
        return np.flatnonzero(worth @ (places == place))
