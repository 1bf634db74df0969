"""Moved."""

from qiskit_mbo.problems.form.structure import SparseLists

__all__ = ["SparseLists"]
