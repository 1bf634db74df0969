"""Moved to ``problems.form.structure``."""

from qiskit_mbo.problems.form.structure import distinct_columns

__all__ = ["distinct_columns"]
