"""Moved."""

from qiskit_mbo.sampling.circuits.ansatzes import Count as Count
from qiskit_mbo.sampling.circuits.ansatzes import constrained_ansatz as constrained_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import other_qubits as other_qubits
