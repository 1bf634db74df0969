"""Moved."""

from qiskit_mbo.sampling.simulators.ansatz_sampler import entangled_method as entangled_method
from qiskit_mbo.sampling.simulators.ansatz_sampler import unroller as unroller
