from qiskit_mbo.problems.form.structure import Polynomial, Products, has_free_y  # noqa: F401
