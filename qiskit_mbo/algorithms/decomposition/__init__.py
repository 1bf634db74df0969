"""Solving a wide problem window by window."""

from qiskit_mbo.algorithms.decomposition.optimizer import DecompositionOptimizer

__all__ = ["DecompositionOptimizer"]
