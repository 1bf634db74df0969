"""Shots as plain arrays, and the shortest way from parameter values to them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, SamplerPubResult

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.checks import whole_number
from qiskit_mbo.sampling.jobs import unpack
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler

MITIGATED = "mitigated_shots"
"""The key in a result's metadata under which mitigation keeps its list of `Shots`."""

_BUILTIN_RUN = AnsatzSampler.run


@dataclass(frozen=True, eq=False)
class Shots:
    """What one circuit gave at one set of parameter values.

    Attributes:
        bits: A C-contiguous uint8 array (qubits, count). Row `i` is logical qubit `i`, and each
            column is a string that was measured.
        weights: `None` if each column is one shot. After readout mitigation, the probability
            of each column, some of which may be 0.
        num_shots: The shots that the sampler spent.
    """

    bits: np.ndarray
    weights: np.ndarray | None
    num_shots: int

    @classmethod
    def from_result(cls, pub_result: SamplerPubResult) -> list["Shots"]:
        """Read a pub's result, with one entry for each parameter set. Row `i` is clbit `i`."""
        if MITIGATED in pub_result.metadata:
            return list(pub_result.metadata[MITIGATED])
        registers = list(pub_result.data.values())
        found = []
        for index in np.ndindex(pub_result.data.shape):
            bits = np.concatenate([unpack(register[index]) for register in registers])
            found.append(cls(bits, None, bits.shape[1]))
        return found


Draw = Callable[[np.ndarray, int], list[Shots]]
"""Takes `k` rows of values in the order of `circuit.parameters` and the shots for each row."""


def is_plain_builtin(sampler: BaseSamplerV2) -> bool:
    """Whether `sampler` is an `AnsatzSampler` whose `run` nobody has replaced."""
    return (
        isinstance(sampler, AnsatzSampler)
        and getattr(sampler.run, "__func__", None) is _BUILTIN_RUN
    )


def prepare_jobs(sampler: BaseSamplerV2, circuit: QuantumCircuit) -> Draw:
    """Draw all qubits of `circuit` through `sampler.run`, one job for each call."""
    measured = with_measurements(circuit)

    def draw(values: np.ndarray, shots: int) -> list[Shots]:
        shots = whole_number("shots", shots, least=1)
        pub: Any = measured, _rows(values, measured.num_parameters)
        return Shots.from_result(sampler.run([pub], shots=shots).result()[0])

    return draw


def with_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy of `circuit` that measures qubit `i` into clbit `i` of its only register."""
    measured = circuit.copy()
    if circuit.num_clbits:
        # Registers that nothing writes to would add rows of zeros.
        measured = QuantumCircuit(circuit.qubits, name=circuit.name)
        for item in circuit.data:
            if item.clbits:
                raise InputError(f"The circuit {circuit.name!r} must come without measurements.")
            measured.append(item)
    measured.measure_all()
    return measured


def _rows(values: np.ndarray, num_parameters: int) -> np.ndarray:
    rows = np.asarray(values, dtype=float)
    if rows.ndim != 2 or rows.shape[1] != num_parameters:
        raise InputError(
            f"The circuit needs rows of {num_parameters} values, not the shape {rows.shape}."
        )
    return rows
