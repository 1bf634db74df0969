"""Moved."""

from qiskit_mbo.algorithms.exact.reference import Gap, known

__all__ = ["Gap", "known"]
