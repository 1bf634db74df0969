from qiskit_mbo.problems.form.arrays import CONTINUOUS, DISCRETE, EXACT_BELOW, ROUNDING  # noqa: F401
