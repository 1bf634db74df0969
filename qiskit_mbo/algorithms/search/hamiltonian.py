from qiskit_mbo.algorithms.search.costs import Hamiltonian  # noqa: F401
