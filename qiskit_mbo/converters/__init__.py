"""Rewriting programs: the slack-penalty form, integers as bits, and presolve."""

from qiskit_mbo.converters.slack_penalty import InequalityToSlackPenalty

__all__ = ["InequalityToSlackPenalty"]
