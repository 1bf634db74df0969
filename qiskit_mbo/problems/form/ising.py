from qiskit_mbo.problems.mixed_binary_program import Ising, fix_continuous  # noqa: F401
