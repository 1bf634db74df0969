"""Moved."""

from qiskit_mbo.sampling.circuits.ansatzes import Entanglement as Entanglement
from qiskit_mbo.sampling.circuits.ansatzes import ry_ansatz as ry_ansatz
