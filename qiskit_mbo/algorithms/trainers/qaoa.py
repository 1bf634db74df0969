"""QAOA in a few jobs: the angles lie on a fixed ramp, and a warm start follows the tail.

The warm start and its mixer are those of Egger, Mareček and Woerner, Quantum 5, 479 (2021).
"""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.algorithms.search.costs import Hamiltonian, lower_tail
from qiskit_mbo.algorithms.search.counting import choose_disjoint, counting_rows
from qiskit_mbo.algorithms.search.settings import Settings
from qiskit_mbo.algorithms.search.state import State
from qiskit_mbo.algorithms.search.strategy import Effort, Size, either, tail_effort
from qiskit_mbo.algorithms.trainers.ansatz import Ansatz
from qiskit_mbo.algorithms.trainers.interface import Trainer
from qiskit_mbo.sampling.circuits.ansatzes import ERROR_BUDGET, CostLayer, Link, WarmQaoa, fit_layer
from qiskit_mbo.sampling.devices.device import Device
from qiskit_mbo.sampling.devices.transpiling import pairs_in
from qiskit_mbo.sampling.simulators.ansatz_sampler import MAX_QAOA_QUBITS
from qiskit_mbo.sampling.simulators.kernels import DickeRows


@dataclass(frozen=True)
class RampTuning:
    """Chosen on random problems of 16 bits, none of which is in the benchmarks."""

    #: γ at both ends of the ramp, for an H whose standard deviation is √n.
    gammas: tuple[float, float] = (0.25, 0.85)
    #: β at the start. It falls to 0.
    beta: float = 0.7
    #: The tail holds this many times √shots samples. With fewer, frustrated problems get trapped.
    tail: float = 1.4
    #: The share of the way to the tail's means that one job moves the warm start.
    rate: float = 0.25
    #: How far it may lean toward them. A bit that starts at 0 or 1 would never change.
    lean: float = 0.8
    #: Where the circuit holds the exact cost, it gains less from a lean, and a wrong one traps it.
    exact_lean: float = 0.5
    #: A row's penalty settles where this share of all samples breaks it.
    tolerated: float = 0.25
    #: Ten jobs must be enough to raise a penalty a hundredfold.
    adaption: float = 3.0
    #: Samples are ranked with heavier penalties than the circuit has, so the tail is feasible.
    ranking: float = 3.0


TUNING = RampTuning()


class RampAnsatz(Ansatz):
    """Warm-started QAOA. It keeps one-hot rows on a simulator, and fits its layer to a chip."""

    def __init__(
        self, hamiltonian: Hamiltonian, reps: int | None, device: Device, max_gates: int | None
    ) -> None:
        width, chip = int(hamiltonian.arrays.integral.sum()), device.chip
        self.uniform = np.full(width, 0.5)
        if chip:
            # A resumed run brings its own limit, as the chip's calibration changes daily.
            self.max_gates = either(max_gates, int(ERROR_BUDGET / max(chip.usual_error, 1e-6)))
            weights = np.abs(hamiltonian.expansion(self.uniform, None, None)[1])
            (line,) = chip.lines([width])
            gaps = {place for place in range(width - 1) if chip.gaps([line[place : place + 2]])}
            layer = fit_layer(weights, self.max_gates, reps, gaps)
        else:
            links = [Link(*pair) for pair in hamiltonian.pairs.tolist()]
            layer = CostLayer(list(range(width)), links, either(reps, Trainer.reps))
            if width <= MAX_QAOA_QUBITS and not device.is_device:
                self.kept = choose_disjoint(
                    counting_rows(hamiltonian.arrays), lambda count: count.least == count.most == 1
                )
        counts = [row.count for row in self.kept]
        self._qaoa, self._rows = WarmQaoa(layer, counts), DickeRows(counts) if counts else None
        super().__init__(self._qaoa.circuit)
        if chip:
            device.transpiler.place([line[k] for k in self._qaoa.places], pairs_in(self.circuit))
        if self._rows:
            self.uniform[self._rows.qubits] = self._rows.spread(np.zeros(len(self._rows.qubits)))[1]
        ramp = (np.arange(layer.reps) + 0.5) / layer.reps
        #: The β and then the γ, as in Qiskit's ``QAOAAnsatz``.
        self.angles = np.r_[TUNING.beta * (ramp - 1), np.interp(ramp, [0, 1], TUNING.gammas)]
        self.num_angles, self.coupling_share = len(self.angles), layer.share

    def bound(self, means: Floats, slopes: Floats, products: Floats) -> Floats:
        """The circuit's values, for a start at ``means`` and a cost expanded about them."""
        # A coupling that the chip cannot afford acts through the mean of the other bit.
        couplings, turns = products * self._qaoa.is_coupled / 4, 2 * np.arcsin(np.sqrt(means))
        fields, row_turns = -slopes / 2 - couplings @ (1 - 2 * means), np.zeros(0)
        if rows := self._rows:
            ones = np.where(rows.signs < 0, 1 - means[rows.qubits], means[rows.qubits])
            row_turns = rows.spread(rows.signs * np.log(ones))[0]
            # What all fields of a one-hot row share is a constant.
            fields[rows.qubits] -= rows.shared(fields[rows.qubits])
        unit = np.sqrt((fields @ fields + (couplings**2).sum() / 2) / len(means)) or 1.0
        ising = (couplings + np.diag(fields)) / unit
        return self._qaoa.values(np.r_[turns, row_turns], self.angles, ising)


class RampTrainer(Trainer):
    """Every job learns in the same way. ``state.angles`` holds the means of the warm start."""

    name = "ramp"
    ansatz: RampAnsatz

    @staticmethod
    def effort(settings: Settings, shots: int, size: Size) -> Effort:
        settings, size = replace(settings, sets_per_job=1), replace(size, is_builtin=False)
        plan = tail_effort(settings, shots, size)
        return replace(plan, alpha=either(settings.alpha, min(0.5, TUNING.tail * plan.shots**-0.5)))

    def begin(self, state: State, near: Bits | None) -> None:
        state.angles = self.ansatz.uniform
        if near is not None:
            self._lean(state, near.astype(float))

    def with_free_y(self, state: State) -> None:
        experiment, effort, step = self.experiment, self.experiment.effort, state.within
        while step.evaluations < effort.search_evaluations and not experiment.must_end_step():
            if step.evaluations and step.evaluations % effort.lifetime == 0:
                self.begin(state, None)
            if state.best.bits is not None:
                state.y, state.slacks = self.best_y(state.best.bits)
            experiment.record([self._learn(state)])
        if step.evaluations >= effort.search_evaluations:
            state.stop_reason = "maxiter"
        self.improve_latest(state)

    def at_fixed_y(self, state: State) -> None:
        experiment, limit = self.experiment, self.experiment.effort.fixed_y_evaluations
        while state.within.evaluations < limit and not experiment.must_end_step():
            experiment.record([self._learn(state)])

    def sample_final_circuit(self, state: State) -> None:
        self._learn(state)
        self.report_last_step(state)

    def _learn(self, state: State) -> float:
        """Run one job, move the warm start and the penalties, and return the CVaR."""
        ansatz, experiment = self.ansatz, self.experiment
        y, alpha = None if state.best.bits is None else state.y, experiment.effort.alpha
        cost = self.hamiltonian.expansion(state.angles, y, state.weights)
        values = ansatz.bound(state.angles, *cost)
        (shots,) = experiment.draw(values[None])
        evaluation = experiment.observe(shots, ansatz.angles, values, 1.0)
        bits, masses = evaluation.among(shots.bits, shots.weights)
        costs = self.cost(evaluation, TUNING.ranking * np.maximum(state.weights, 1))
        tail, shares = lower_tail(self.cost.ranks(costs), masses, alpha)
        self._lean(state, bits[:, tail] @ shares)
        is_broken = evaluation.violations > 0
        broken = is_broken.mean(axis=1) if masses is None else is_broken @ masses
        state.weights = self.cost.adapted(
            state.weights, broken, tolerated=TUNING.tolerated, rate=TUNING.adaption
        )
        self.improve(bits[:, tail], costs[tail], 0)
        return float(costs[tail] @ shares)

    def _lean(self, state: State, means: Floats) -> None:
        ansatz = self.ansatz
        is_exact = ansatz.coupling_share == 1 and not (len(state.weights) or len(state.y))
        lean = TUNING.exact_lean if is_exact else TUNING.lean
        target = ansatz.uniform + lean * (means - ansatz.uniform)
        state.angles = state.angles + TUNING.rate * (target - state.angles)
