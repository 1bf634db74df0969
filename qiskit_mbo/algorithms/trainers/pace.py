"""How far one evaluation moves a start of the built-in trainer."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from qiskit_mbo._types import Floats
from qiskit_mbo.algorithms.search.experiment import Experiment
from qiskit_mbo.algorithms.search.state import Chain

_WAY = 3.0
_LONGEST_REACH = 4.0
_TOLERATED = (0.25, 0.08)
_ADAPTION = 0.5
_REHEARSALS = 8
# With only this share of its jobs to go, a start without a feasible sample tolerates no broken row.
_LAST_CHANCE = 0.4


@dataclass(frozen=True)
class Stride:
    """One move.

    Attributes:
        reach: How many times the way from all samples to the tail it goes, in log-odds.
        doubt: How many bits of a sample may still differ from the tail's choice.
        tolerated: A row's weight settles where this share of the tail breaks it.
        adaption: How fast the weights get there.
        rehearsals: How often they adapt to this evaluation's own samples before the tail is taken.
    """

    reach: float = 1.0
    doubt: float = 1.5
    tolerated: float = 0.1
    adaption: float = 0.15
    rehearsals: int = 0

    def target(self, overall: Floats, in_tail: Floats, tail_size: float) -> Floats:
        """The means to move toward."""
        if self.reach == 1:
            return in_tail
        overall = np.clip(overall, 1e-4, 1 - 1e-4)
        # A bit on which the whole tail agrees must not get infinite odds.
        shrunk = (tail_size * np.clip(in_tail, 0, 1) + overall) / (tail_size + 1)
        return expit(logit(overall) + self.reach * (logit(shrunk) - logit(overall)))


class Pace(Protocol):
    #: Whether each evaluation costs so much that none of its samples may go unused.
    is_thrifty: bool

    def stride(self, chain: Chain, num_bits: int) -> Stride:
        """The move that follows the chain's next evaluation."""


class SmallSteps:
    """For a sampler whose jobs cost nothing: many small moves, all alike."""

    is_thrifty = False
    _stride = Stride()

    def stride(self, chain: Chain, num_bits: int) -> Stride:
        return self._stride


@dataclass
class FewJobs:
    """Covers the whole way in the jobs that are left: the fewer, the longer each stride.

    Rows start lenient, so that the objective shapes the distribution, and end strict.
    """

    experiment: Experiment
    is_thrifty = True

    def stride(self, chain: Chain, num_bits: int) -> Stride:
        effort = self.experiment.effort
        later = min(self.experiment.jobs_left_in_step(), effort.lifetime - chain.age - 1)
        jobs = chain.age + 1 + later
        # Taking the tail moves n bits by about √(log(1/α) / n) each.
        way = _WAY * math.sqrt(num_bits / max(-math.log(effort.alpha), 1.0))
        tolerated = float(np.interp(chain.age, [0, max(jobs - 2, 1)], _TOLERATED))
        if later <= max(2, _LAST_CHANCE * jobs) and not chain.best.is_feasible:
            tolerated = 0.0
        reach = min(max(way / jobs, 1.0), _LONGEST_REACH)
        doubt = min(2.5, 0.08 * max(num_bits, 6))
        return Stride(reach, doubt, tolerated, _ADAPTION, _REHEARSALS)


def pace_of(experiment: Experiment) -> Pace:
    return FewJobs(experiment) if experiment.effort.has_few_jobs else SmallSteps()
