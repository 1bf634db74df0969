from qiskit_mbo.problems.vectorized import ClosedForm

__all__ = ["ClosedForm"]
