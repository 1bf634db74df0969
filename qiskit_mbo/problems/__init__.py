"""Mixed binary programs, their array form, and the best continuous values for given bits."""

from .mixed_binary_program import MixedBinaryProgram

__all__ = ["MixedBinaryProgram"]
