"""Moved."""

from qiskit_mbo.algorithms.trainers.dicke import DickeAnsatz

KeepingAnsatz = DickeAnsatz
