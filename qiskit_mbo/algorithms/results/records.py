"""Small facts about a run."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add

from qiskit_mbo._text import counted

#: How many of the best distinct answers a run keeps.
POOL_SIZE = 100


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """One evaluation of a circuit, or one window of a decomposition.

    Attributes:
        evaluation: Its number in the run, from 1.
        cycle: Its cycle, from 1.
        step: 1 or 3, the step of the cycle. Step 2 runs no circuit.
        cost: What the trainer saw, such as the CVaR, penalties included, in the problem's sense.
        best: The best feasible objective so far, or ``None``.
        progress: The share of the planned work that is done. A run may stop well short of 1.
    """

    evaluation: int
    cycle: int
    step: int
    cost: float
    best: float | None
    progress: float


Callback = Callable[[HistoryEntry], None]


@dataclass(frozen=True)
class Contribution:
    """What one part of the method added.

    Attributes:
        improvements: How often it gave a better feasible point than any before, the first included.
        gain: By how much those points raised the objective over the best before them, in total.
        qubits_saved: How many binaries it decided or made unnecessary.
    """

    improvements: int = 0
    gain: float = 0.0
    qubits_saved: int = 0

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(*map(add, vars(self).values(), vars(other).values()))

    def __str__(self) -> str:
        parts = [f"{counted(self.qubits_saved, 'qubit')} saved"] if self.qubits_saved else []
        if self.improvements == 1 and not self.gain:
            parts.append("first feasible point")
        elif self.improvements:
            parts.append(f"{counted(self.improvements, 'improvement')}, gain {self.gain:,.10g}")
        return "; ".join(parts) or "no gain"


@dataclass(frozen=True)
class Strategy:
    """How a problem is solved, and why.

    Attributes:
        circuit: ``"ry"``, ``"constrained"``, ``"qaoa"``, ``"circuit"`` for your own, or ``"none"``.
        heuristics: The classical heuristics that are on, by their keys in ``contributions``.
        decomposition: ``"windows"`` or ``"none"``.
        reasons: A sentence for each choice.
    """

    circuit: str
    heuristics: tuple[str, ...]
    decomposition: str
    reasons: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join(self.reasons)


@dataclass(frozen=True)
class RunPlan:
    """What a run would ask of its sampler, at most.

    Attributes:
        sampler: What would run the circuits.
        num_qubits: The width of the circuit.
        depth: Its depth, after transpiling.
        two_qubit_gates: Its two-qubit gates, after transpiling.
        jobs: The most jobs, calibration included and retries not; ``None`` if only time limits it.
        shots: The most shots, likewise.
        qpu_seconds: What those would take on one of IBM's devices, at 2 s a job and 0.35 ms a shot.
            It is 0 on the built-in sampler.
        error_free_share: The share of shots in which no gate or measurement is expected to go
            wrong, by the device's calibration. It is ``None`` without a device.
        coupling_share: The share of the couplings' weight that QAOA's cost layer keeps on a chip.
        strategy: The circuit, heuristics and decomposition that the run would use.
    """

    sampler: str
    num_qubits: int
    depth: int
    two_qubit_gates: int
    jobs: int | None
    shots: int | None
    qpu_seconds: float | None = 0.0
    strategy: Strategy | None = None
    error_free_share: float | None = None
    coupling_share: float = 1.0

    def __str__(self) -> str:
        def at_most(count: float | None) -> str:
            return "no fixed limit" if count is None else f"at most {count:,}"

        seconds = "none" if self.qpu_seconds == 0 else at_most(self.qpu_seconds)
        shares = ""
        if self.error_free_share is not None:
            shares += f"error-free shots: {100 * self.error_free_share:.2g}%\n"
        if self.coupling_share < 1:
            shares += f"couplings kept: {self.coupling_share:.0%} by weight\n"
        return (
            f"sampler: {self.sampler}\nqubits: {self.num_qubits}\ndepth: {self.depth}\n"
            f"two-qubit gates: {self.two_qubit_gates}\n{shares}"
            f"jobs: {at_most(self.jobs)}\nshots: {at_most(self.shots)}\nQPU seconds: {seconds}"
        )
