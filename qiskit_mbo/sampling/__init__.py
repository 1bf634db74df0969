"""Circuits and the samplers that run them."""

from qiskit_mbo.sampling.circuits.ansatzes import constrained_ansatz, ry_ansatz
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler

__all__ = ["AnsatzSampler", "constrained_ansatz", "ry_ansatz"]
