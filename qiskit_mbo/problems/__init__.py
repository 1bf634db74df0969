"""Mixed binary programs, their array form, and the best continuous values for given bits."""

from qiskit_mbo.problems.mixed_binary_program import MixedBinaryProgram

__all__ = ["MixedBinaryProgram"]
