"""Solving a wide problem window by window."""

from .optimizer import DecompositionOptimizer

__all__ = ["DecompositionOptimizer"]
