"""One solve: what its steps share, and the bookkeeping around each evaluation."""

from functools import cached_property
from typing import Any

import numpy as np
from qiskit_optimization import QuadraticProgram

from .._types import Bits, Floats, Seed
from ..exceptions import InputError
from ..problems.arrays import ProgramArrays
from ..problems.evaluation import Evaluation
from ..sampling.device import Device
from ..sampling.drawing import Draw, Shots
from ..sampling.ledger import Ledger
from .ansatz import Ansatz, build_ansatz
from .checkpoint import Checkpoint
from .effort import UNLIMITED, Effort, choose_effort
from .formulation import Formulation
from .hamiltonian import Hamiltonian
from .limits import Limits, OutOfTime
from .local_search import ChainSearch, FlipSearch, searcher
from .penalized_cost import PenalizedCost
from .records import HistoryEntry
from .settings import Settings
from .state import Sampled, State


class Run:
    """The problem, circuit, device and state of one solve."""

    def __init__(self, problem: QuadraticProgram | ProgramArrays, settings: Settings) -> None:
        self.settings = settings
        self.ledger = Ledger(max_shots=settings.max_shots, max_jobs=settings.max_jobs)
        self.limits = Limits(settings.time_limit, self.ledger)
        # Without a seed of its own, a run on a seeded sampler should still be repeatable.
        borrowed = getattr(settings.sampler, "seed", None)
        borrows = settings.seed is None and isinstance(borrowed, int)
        self.rng = generator(borrowed if borrows else settings.seed)
        self.is_closing = False
        self.formulation = Formulation(problem, settings, self._check_time)
        self.evaluator = self.formulation.evaluator
        self.num_bits = self.formulation.num_bits
        self.cost = PenalizedCost(self.evaluator, settings.penalty)
        y = self.formulation.arrays.resting_point()[self.num_bits :]
        weights = np.ones(len(self.evaluator.row_names))
        self.state = State(np.zeros(0), y, np.zeros(0), weights)
        self._checkpoint: Checkpoint | None = None
        self.is_cut_short = False
        # The random state, while the run stands between two evaluations.
        self._resting_random_state: Any = None

    @cached_property
    def device(self) -> Device:
        settings = self.settings
        return Device(
            sampler=settings.sampler,
            backend=settings.backend,
            pass_manager=settings.pass_manager,
            mitigate_readout=settings.mitigate_readout,
            retries=settings.retries,
            ledger=self.ledger,
            rng=self.rng,
        )

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        arrays, settings = self.formulation.arrays, self.settings
        return Hamiltonian(arrays, settings.penalty, dominant=settings.follows_tail)

    @cached_property
    def ansatz(self) -> Ansatz:
        return build_ansatz(self.settings, self.device, self.hamiltonian, self.num_bits)

    @cached_property
    def effort(self) -> Effort:
        unknowns = self.ansatz.num_angles
        if self.settings.is_joint:
            unknowns += len(self.state.y) + int(self.hamiltonian.form.has_slack.sum())
        return choose_effort(
            self.settings,
            self.device,
            num_bits=self.num_bits,
            num_unknowns=unknowns,
            is_costly=self.evaluator.is_costly,
        )

    @cached_property
    def planned_evaluations(self) -> int:
        effort = self.effort
        per_cycle = effort.search_evaluations + effort.polish_evaluations
        return min(UNLIMITED, effort.cycles * per_cycle or effort.search_evaluations)

    @cached_property
    def search(self) -> ChainSearch | FlipSearch:
        return searcher(self.evaluator)

    @cached_property
    def _draw(self) -> Draw:
        return self.device.prepare(self.ansatz.circuit)

    def draw(self, values: Floats) -> list[Shots]:
        """Run one job, with a row of parameter values for each circuit."""
        return self._draw(values, self.effort.shots)

    def observe(self, shots: Shots, angles: Floats, values: Floats) -> Evaluation:
        """Cost a circuit's samples, and keep them as the latest."""
        evaluation = self.offer(shots.bits, "circuits")
        self.state.last = Sampled(angles, values, shots.bits, shots.weights)
        return evaluation

    def offer(self, bits: Bits, source: str) -> Evaluation:
        """Cost strings, and keep the best if it beats the answer so far."""
        self._resting_random_state = None
        evaluation = self.evaluator.evaluate(bits)
        column, violation, cost = self.formulation.best_of(bits, evaluation)
        self.state.best.offer(bits[:, column], violation, cost, source)
        return evaluation

    def record(self, costs: list[float]) -> None:
        """Close a job whose evaluations are all in the state: log them, save, and call back."""
        state, formulation = self.state, self.formulation
        best = formulation.original.sense * state.best.cost + 0.0
        for cost in costs:
            state.within.evaluations += 1
            number = len(state.history) + 1
            state.history.append(
                HistoryEntry(
                    number,
                    state.cycle,
                    state.step,
                    formulation.arrays.sense * cost + 0.0,
                    best if state.best.is_feasible else None,
                    min(1.0, number / self.planned_evaluations),
                )
            )
        self.rest()
        if self.settings.callback:
            for entry in state.history[-len(costs) :]:
                self.settings.callback(entry)

    def must_end_step(self) -> bool:
        """Whether time or budget leave no room for another job in this step."""
        state, effort = self.state, self.effort
        if state.last is None:
            return False
        polishes = state.step == 1 and effort.cycles > 0
        reason = self.limits.nearly_reached(
            effort.shots * self.settings.sets_per_job, 1 + polishes * effort.polish_evaluations
        )
        if reason:
            # What follows is a short cut, so a resumed run must go on from here.
            self.save()
            self.is_cut_short = True
            state.stop_reason = reason
        return bool(reason)

    def _check_time(self) -> None:
        if not self.is_closing and self.limits.time_share >= 1 and self.state.last is not None:
            raise OutOfTime

    def resume(self) -> bool:
        """Take over the checkpoint's state, if there is one."""
        settings = self.settings
        if settings.checkpoint is None:
            return False
        identity = {
            "slack": settings.slack,
            "ansatz": "ry" if settings.is_ry else "qaoa" if settings.is_qaoa else "circuit",
            "trainer": "built-in" if settings.follows_tail else "optimizer",
            "qubits": self.num_bits,
            "continuous": len(self.state.y),
            "rows": len(self.state.weights),
            "angles": self.ansatz.num_angles if self.num_bits else 0,
            "converters": [type(converter).__name__ for converter in settings.converters],
            "seed": None if isinstance(settings.seed, np.random.Generator) else settings.seed,
        } | {name: getattr(settings, name) for name in ("alpha", "shots", "penalty", "cycles")}
        self._checkpoint = Checkpoint(settings.checkpoint, self.formulation.original, identity)
        if self.num_bits:
            self._draw  # noqa: B018 - set-up may use the generator, which is restored next
        stored = self._checkpoint.load(State, self.rng, self.ledger)
        self.state = stored or self.state
        return stored is not None

    def rest(self) -> None:
        """Mark a point from which the run could resume, and save if it is time."""
        if self._checkpoint:
            self._resting_random_state = self.rng.bit_generator.state
            if self._checkpoint.is_due or not (self.num_bits and self.device.is_builtin):
                self.save()

    def save(self) -> None:
        """Write the checkpoint: the state if it is at rest, and else only what was spent."""
        if self._checkpoint and not self.is_cut_short and self._resting_random_state:
            self._checkpoint.save(self.state, self._resting_random_state, self.ledger)
        elif self._checkpoint and (self.is_cut_short or not self.device.is_builtin):
            self._checkpoint.save_spending(self.ledger)

    def given_angles(self) -> Floats | None:
        """The user's initial point, checked."""
        if self.settings.initial_point is None:
            return None
        angles = np.array(self.settings.initial_point, dtype=float)
        if angles.shape != (self.ansatz.num_angles,) or not np.isfinite(angles).all():
            raise InputError(
                f"initial_point must be {self.ansatz.num_angles} finite angles, "
                f"but has shape {angles.shape}."
            )
        return angles


def generator(seed: Seed) -> np.random.Generator:
    """A stream of the run's own, which a checkpoint can store."""
    if isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed.integers(2**63))
    return np.random.default_rng(seed)
