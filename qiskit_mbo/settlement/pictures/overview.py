"""Moved."""

from qiskit_mbo.settlement.pictures.summary import draw_overview

__all__ = ["draw_overview"]
