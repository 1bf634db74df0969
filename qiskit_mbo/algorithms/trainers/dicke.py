from qiskit_mbo.algorithms.trainers.ansatz import DickeAnsatz  # noqa: F401
