"""Moved."""

from qiskit_mbo.settlement.model.mending import interpret

__all__ = ["interpret"]
