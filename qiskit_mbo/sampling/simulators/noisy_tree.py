"""Moved."""

from qiskit_mbo.sampling.simulators.noisy import sample_tree as sample_tree
