"""Moved to ``converters.penalties``."""

from qiskit_mbo.converters.penalties import SlackForm, add_squares

__all__ = ["SlackForm", "add_squares"]
