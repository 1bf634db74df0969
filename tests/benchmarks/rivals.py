"""The other methods in the tables, and the controls."""

import time
import warnings
from itertools import cycle
from unittest.mock import patch

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler
from qiskit_optimization import QuadraticProgram
from qiskit_optimization.algorithms import ADMMOptimizer, MinimumEigenOptimizer
from qiskit_optimization.converters import InequalityToEquality, IntegerToBinary
from qiskit_optimization.minimum_eigensolvers import NumPyMinimumEigensolver

from qiskit_mbo import MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.algorithms.trainers.ansatz import DickeAnsatz, RyAnsatz
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.mixed_binary_program import to_arrays

# What passing a row by its mean coefficient costs, in mean objective terms. Each gets equal time.
_STRENGTHS = (1, 4, 16, 64, 256)


def unentangled(program: QuadraticProgram, shots: int | None, **options) -> MixedBinaryResult:
    """``reps=0``, starting again until the shots are spent."""
    options = {"seed": 0, "reps": 0} | options
    return SlackCyclingOptimizer(max_shots=shots, restarts=10**9, **options).solve(program)


def untrained():
    return patch.multiple(RyAnsatz, moved=_untrained, angles_for=_untrained)


def uniform(program: QuadraticProgram, shots: int | None, **options) -> MixedBinaryResult:
    """The same loop, with every qubit held in an equal superposition."""
    with untrained():
        return unentangled(program, shots, **options)


def uniform_within_rows(program: QuadraticProgram, shots: int, **options) -> MixedBinaryResult:
    """Likewise, with all strings that keep the counting rows equally likely."""
    with patch.multiple(DickeAnsatz, moved=_untrained, angles_for=_untrained):
        return unentangled(program, shots, ansatz="constrained", **options)


def _untrained(ansatz: RyAnsatz | DickeAnsatz, *_, **__) -> np.ndarray:
    return np.full(ansatz.num_angles, np.pi / 2)


def admm(program: QuadraticProgram) -> float | None:
    """ADMM with its defaults, whose QUBO solver holds all 2ⁿ energies."""
    with warnings.catch_warnings(action="ignore"):
        x = ADMMOptimizer().solve(program).x
    return program.objective.evaluate(x) if program.is_feasible(x) else None


def stock_qubits(program: QuadraticProgram) -> int | None:
    """The qubits that ``MinimumEigenOptimizer`` needs, or ``None`` if it refuses the program."""
    if MinimumEigenOptimizer(NumPyMinimumEigensolver()).get_compatibility_msg(program):
        return None
    return IntegerToBinary().convert(InequalityToEquality().convert(program)).get_num_vars()


def annealed(program: QuadraticProgram, seconds: float) -> float | None:
    """The best feasible read of simulated annealing on the slack-bit QUBO of ``rows @ x ≥ b``."""
    arrays = to_arrays(program)
    size, best = arrays.num_variables, None
    models = [_slack_bit_qubo(arrays, strength) for strength in _STRENGTHS]
    deadline = time.perf_counter() + seconds
    for seed, model in enumerate(cycle(models)):
        if time.perf_counter() > deadline:
            break
        reads = SimulatedAnnealingSampler().sample(model, num_reads=2, seed=seed)
        for read in reads.samples():
            x = np.array([read[index] for index in range(size)], dtype=float)
            if arrays.is_feasible(x):
                best = max(best or 0.0, float(arrays.objective(x)))
    return best


def _slack_bit_qubo(arrays: ProgramArrays, strength: float) -> dimod.BinaryQuadraticModel:
    costs = arrays.costs / np.abs(arrays.costs).mean()
    model = dimod.BinaryQuadraticModel(dict(enumerate(costs)), {}, 0.0, "BINARY")
    for number, (row, floor) in enumerate(
        zip(arrays.rows.toarray(), arrays.row_lower, strict=True)
    ):
        scale = np.abs(row[row != 0]).mean()
        width = max(0, int(row[row > 0].sum() - floor)).bit_length()
        terms = [(int(index), row[index] / scale) for index in np.flatnonzero(row)]
        terms += [(f"slack{number}@{bit}", -(2.0**bit) / scale) for bit in range(width)]
        model.add_linear_equality_constraint(terms, strength, -floor / scale)
    return model
