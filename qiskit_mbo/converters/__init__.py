"""Rewriting programs: the slack-penalty form, integers as bits, and presolve."""

from qiskit_mbo.converters.penalties import InequalityToSlackPenalty

__all__ = ["InequalityToSlackPenalty"]
